"""A station's folder, and its format version."""

import secrets
from dataclasses import dataclass
from pathlib import Path

from dprep import durable, stored
from dprep.archive.orders import Order
from dprep.archive.products import Archive
from dprep.errors import DprepError
from dprep.stored import sha256

FORMAT = 1
_FOLDERS = ("inbox", "raw", "archive", "superseded", "rejected", "failed", "outbox")


@dataclass(frozen=True)
class _Marker:
    format: int
    id: str  # sets this station's Redis keys and Message-IDs apart from another's


class Root:
    def __init__(self, path: Path, *, create: bool = False) -> None:
        self.path = path = path.absolute()
        marker_path = path / "format.json"
        if create and not marker_path.exists():
            stored.save(marker_path, _Marker(FORMAT, secrets.token_hex(6)), keep_existing=True)
        marker = stored.load(_Marker, marker_path)
        if marker is None:
            cause = "not a station's folder; `dprep serve` makes one"
            raise DprepError("DPREP_E_FILE_ACCESS", cause, str(path))
        if marker.format != FORMAT:
            cause = (
                f"the folder has format {marker.format} and this DPREP reads {FORMAT}; upgrade it"
            )
            raise DprepError("DPREP_E_FILE_ACCESS", cause, str(marker_path))
        self.id = marker.id
        self.inbox, self.raw = path / "inbox", path / "raw"
        self.rejected, self.failed, self.outbox = (
            path / "rejected",
            path / "failed",
            path / "outbox",
        )
        self.cache, self.run, self.state = path / "cache", path / "run", path / "state"
        self.archive = Archive(
            path / "archive",
            path / "superseded",
            path / "logs",
            self.state / "ledgers",
            path / "work",
        )
        self.order_folder = self.state / "orders"
        if create:
            for name in _FOLDERS:
                (path / name).mkdir(exist_ok=True)

    def give(self, order: Order, *, once: bool = False) -> None:
        """Store an operator's decision. With `once`, repeating it later changes nothing."""
        name = sha256(repr(order.anchor if once else order).encode())[:16]
        stored.save(self.order_folder / f"{order.kind}-{name}.json", order, keep_existing=True)

    def orders(self) -> list[Order]:
        return sorted(stored.load_all(Order, self.order_folder), key=lambda order: order.given)

    @property
    def plain_orbit(self) -> Path:
        """Holds a plain `--initial-orbit N` until there is a segment to anchor it on."""
        return self.state / "initial-orbit"

    def give_plain_orbit(self, number: int) -> None:
        if not any(order.anchor for order in self.orders()):
            durable.write(self.plain_orbit, str(number).encode())
