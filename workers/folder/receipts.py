"""Accepted inputs: the copy under `raw/`, and the receipt that makes it count."""

import os
import re
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from dprep import segments, timescale
from dprep.archive.deliveries import Delivery, Piece
from dprep.archive.ledger import Version
from dprep.errors import unless_absent
from dprep.files import durable, stored
from dprep.files.stored import Damaged, sha256_of
from dprep.intake import steps
from dprep.intake.steps import Described, Refused
from dprep.settings.station import Settings
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Pge
from workers.folder.arrivals import Arrival, arrival_of
from workers.folder.root import Root
from workers.log import log

_PIECES_KEPT = 20_000


def raw_path(craft: Spacecraft, pge: Pge, first_tai93: float, digest: str, name: str) -> str:
    """From ROOT. The folder named for the checksum lets every version keep its own name."""
    day = segments.folder(segments.containing(first_tai93))
    return f"raw/{craft.esdt.input(pge)}/{day}/{digest[:16]}/{name}"


def is_intact(path: Path, digest: str) -> bool:
    with unless_absent(), path.open("rb") as file:
        return sha256_of(file) == digest
    return False


class Receipts:
    def __init__(self, root: Root, settings: Settings) -> None:
        self._root = root
        self._settings = settings
        self.folder = root.receipts
        self._kept: dict[str, tuple[object, dict[int, tuple[Piece, ...]]]] = {}
        self._kept_pieces = 0

    def path(self, digest: str) -> Path:
        return Path(f"{self.folder}/{digest[:2]}/{digest}.json")

    def digests(self, start: str = "") -> Iterator[str]:
        """The checksums of the deliveries, or of those that begin with `start`."""
        prefixes = [start[:2]] if start else durable.visible(self.folder)
        for prefix in prefixes:
            names = durable.visible(self.folder / prefix)
            yield from (n[:-5] for n in names if n.endswith(".json") and n.startswith(start))

    def read(self, digest: str) -> Delivery | None:
        """None if there is none. Raises `Damaged`."""
        return stored.load(Delivery, self.path(digest))

    def read_if_valid(self, digest: str) -> Delivery | None:
        return stored.load_if_valid(Delivery, self.path(digest))

    def has_raw_copy(self, delivery: Delivery) -> bool:
        return is_intact(self._root.path / delivery.origin.path, delivery.origin.sha256)

    def issue(self, delivery: Delivery) -> Delivery:
        """Returns the receipt that stands: of two for the same content, the first."""
        stored.save(self.path(delivery.origin.sha256), delivery, keep_existing=True)
        return self.read(delivery.origin.sha256) or delivery

    def renew(self, delivery: Delivery) -> None:
        """If it has a receipt, make that say what a new survey has found."""
        if self.read_if_valid(delivery.origin.sha256) not in (None, delivery):
            stored.save(self.path(delivery.origin.sha256), delivery)

    def mended(self, digest: str) -> Delivery | None:
        """The receipt, made again from the raw copy if it is damaged or gone. None if both are
        gone; raises `Damaged` if it is damaged past mending."""
        with suppress(Damaged):
            if found := self.read(digest):
                return self._dated_again(found) if found.is_misdated else found
        if isinstance(again := self.taken_again(digest), Delivery):
            log.warning("Made the receipt of %s again from its raw copy", again.origin.name)
            return self.issue(again)
        return self.read(digest)

    def _dated_again(self, old: Delivery) -> Delivery:
        """With the leap seconds as they are now known."""
        new = self.delivery_of(arrival_of(old))
        if new is None:
            return old
        pieces = tuple(replace(piece, origin=old.origin) for piece in new.pieces)
        self.renew(new := replace(new, origin=old.origin, pieces=pieces))
        return new

    def pieces(self, digest: str, segment: int) -> tuple[Piece, ...] | None:
        """A delivery's pieces in one segment, as `mended` finds them. A long file has thousands,
        so they are kept for as long as the receipt is unchanged."""
        stamp = None
        with suppress(OSError):
            status = os.stat(f"{self.folder}/{digest[:2]}/{digest}.json")
            stamp = status.st_ino, status.st_mtime_ns, status.st_size, timescale.leap_seconds()
        if not (stamp and digest in self._kept and self._kept[digest][0] == stamp):
            if (delivery := self.mended(digest)) is None:
                return None
            if self._kept_pieces > _PIECES_KEPT:
                self._kept = {}
                self._kept_pieces = 0
            by_segment: dict[int, tuple[Piece, ...]] = {}
            for piece in delivery.pieces:
                by_segment[piece.segment] = (*by_segment.get(piece.segment, ()), piece)
            self._kept[digest] = stamp, by_segment
            self._kept_pieces += len(delivery.pieces) + 4
        return self._kept[digest][1].get(segment, ())

    def taken_again(self, digest: str) -> Delivery | Described | None:
        """What the raw copy with this checksum holds, if there is a sound one."""
        if not re.fullmatch("[0-9a-f]{64}", digest):
            return None
        copies = self._root.raw.glob(f"*/*/*/{digest[:16]}/[!.]*")
        return next((self.survey(path) for path in copies if is_intact(path, digest)), None)

    def survey(self, path: Path) -> Delivery | Described | None:
        """A raw copy is dated with its place in the order of deliveries."""
        ordinal = path.stat().st_mtime
        place = str(path.relative_to(self._root.path))
        arrival = steps.Arrival(path.name, (ordinal, 0, path.name), min(ordinal, time.time()))
        with path.open("rb") as file:
            taken = steps.take(file, arrival, lambda *_: place, self._settings)
        return None if isinstance(taken, Refused) else taken

    def surveyed(self, arrival: Arrival) -> Delivery | Described | Refused:
        """What its bytes hold, with the place that they would have under `raw/`."""
        came = steps.Arrival(arrival.name, arrival.rank, arrival.came, arrival.folder or "")
        place = partial(raw_path, self._settings.craft, name=arrival.name)
        with (self._root.path / arrival.place).open("rb") as file:
            return steps.take(file, came, place, self._settings)

    def delivery_of(self, arrival: Arrival) -> Delivery | None:
        """None if its bytes are gone, or are no longer the delivery that they were."""
        with suppress(FileNotFoundError):
            found = self.surveyed(arrival)
            if isinstance(found, Delivery) and found.origin.sha256 == arrival.sha256:
                return found
        return None

    def are_in_use(
        self, version: Version, withdrawn: Collection[str], known: Sequence[str] = ()
    ) -> bool:
        """Whether no delivery that it was made from has been condemned or withdrawn.

        `known` are checksums of deliveries that need not be looked for on the disk.
        """
        for start in version.rests_on:
            digests = {one for one in known if one.startswith(start)} or set(self.digests(start))
            if not digests.difference(withdrawn):  # a condemned one has no receipt
                return False
        return True
