"""The life of one segment, from its ledger and the orders. It needs no Redis, and no product."""

from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from dprep import segments, timescale
from dprep.archive import changes
from dprep.archive.changes import Change
from dprep.archive.ledger import Version
from dprep.archive.orders import Order
from dprep.archive.products import Archive
from dprep.archive.recovery import ledger_of
from dprep.errors import DprepError
from dprep.formats.toolkit import reading
from dprep.streams import Stream
from workers.monitoring.overview import order_text
from workers.station import Station
from workers.store.index import FAR

_NOT_RECORDED = "not recorded"
_OLDER_SOFTWARE = "0.1.0, as every release before 0.4.0 called itself"


@dataclass(frozen=True)
class Entry:
    stream: Stream
    version: Version
    is_current: bool
    is_first: bool
    cause: str
    change: Change | None  # None for the first, or if it is not known

    @property
    def software(self) -> str:
        return self.version.software or (
            _NOT_RECORDED if self.version.is_recovered else _OLDER_SOFTWARE
        )

    def lines(self) -> list[tuple[str, str]]:
        """Each a label and its text."""
        settings = self.version.settings
        unusual = ", ".join(f"{name}={value}" for name, value in (settings or {}).items())
        lines = [("Cause", self.cause)]
        if not self.is_first:
            lines.append(("Change", str(self.change or _NOT_RECORDED)))
        lines += [
            ("Inputs", ", ".join(ur.split(":", 3)[-1] for ur in self.version.urs)),
            ("Software", self.software),
            ("Settings", _NOT_RECORDED if settings is None else unusual or "the defaults"),
        ]
        if self.version.iers_table:
            lines.append(("IERS", str(self.version.iers_table)))
        return lines

    def facts(self) -> dict[str, Any]:
        version = self.version
        facts: dict[str, Any] = {
            "product": version.name,
            "stream": self.stream,
            "current": self.is_current,
            "made": timescale.wall_iso(version.produced),
            "cause": self.cause,
            "inputs": version.urs,
            "software": self.software,
            "settings": version.settings,
            "iers_table": asdict(version.iers_table) if version.iers_table else None,
            "verdict": version.summary.verdict,
        }
        if not self.is_first:
            facts["change"] = (
                asdict(self.change) if self.change else {"records": None, "largest": None}
            )
        return facts


@dataclass(frozen=True)
class History:
    versions: list[Entry]  # oldest first, as are the orders
    orders: list[Order]

    def facts(self) -> dict[str, Any]:
        orders = [
            {
                "order": order_text(one),
                "kind": one.kind,
                "user": one.user or None,
                "time": timescale.wall_iso(one.given),
                "reason": one.reason or (one.why if one.kind == "cancel" else None),
            }
            for one in self.orders
        ]
        return {"versions": [one.facts() for one in self.versions], "orders": orders}


def history_of(station: Station, segment: int) -> History:
    archive = station.root.archive
    entries = []
    for stream, slot in ledger_of(archive, segment, station.settings.craft).slots.items():
        oldest_first = slot.versions[::-1]
        for earlier, version in zip([None, *oldest_first], oldest_first, strict=False):
            change = version.change
            if earlier and not version.software:
                change = _change_of_files(archive, segment, earlier, version)
            cause = version.cause or _likely_cause(earlier, version)
            entries.append(
                Entry(stream, version, version is slot.current, not earlier, cause, change)
            )
    entries.sort(key=lambda one: one.version.produced)
    return History(entries, _orders_about(segment, station.orders.every(), entries))


def _likely_cause(earlier: Version | None, version: Version) -> str:
    """For an older release's, from the inputs that it did record."""
    if version.is_recovered:
        return _NOT_RECORDED
    if earlier is None or earlier.source_key != version.source_key:
        return "a new delivery, or an order about one; no more was recorded"
    if earlier.urs != version.urs:
        return "a neighbour; no more was recorded"
    return "probably an order; no more was recorded"


def _change_of_files(archive: Archive, segment: int, old: Version, new: Version) -> Change | None:
    before = archive.find(segment, old.name)
    after = archive.find(segment, new.name)
    with suppress(DprepError):
        if before and after:
            return changes.between(reading.read(before), reading.read(after))
    return None


def _orders_about(segment: int, orders: list[Order], entries: list[Entry]) -> list[Order]:
    """Those that name it or a neighbour's deliveries, and the anchors that it counts from."""
    anchored = [one.first for one in orders if one.anchor]
    counts_from = max((at for at in anchored if at <= segment), default=min(anchored, default=None))
    stamp = segments.stamp(segment)

    def bears_on_it(order: Order) -> bool:
        if order.anchor:
            return order.first == segment or (bool(entries) and order.first == counts_from)
        if order.kind in ("withdraw", "restore"):
            return order.first - 1 <= segment <= order.last + 1
        if order.kind in ("dismiss", "remail"):
            return any(stamp in subject for subject in order.subjects)
        if order.kind in ("prune", "detach"):
            return bool(order.reason and entries and order.given > entries[0].version.produced)
        if order.first <= -FAR:  # a release of every wait
            return bool(entries) and order.given < entries[-1].version.produced + 1
        return order.first <= segment <= order.last

    return list(filter(bears_on_it, orders))
