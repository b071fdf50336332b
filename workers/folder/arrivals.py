"""One record for each file that has arrived: what it is, where its bytes lie, and how it stands.

A record changes by one atomic write. All else follows from it, in `filing.py`. From just before a
change until all that follows from it is done, and for as long as it waits, an arrival is marked as
*unsettled*. So after any interruption the marks say what to finish.
"""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path

from dprep.archive.deliveries import Delivery, Origin
from dprep.codes import Code
from dprep.errors import DprepError, printable
from dprep.files import durable, stored
from dprep.files.stored import Damaged, sha256
from dprep.formats.daac.pdr import Listed
from dprep.intake.listings import Original
from dprep.streams import Pge
from workers.folder.root import Root

UNSENT = ".unsent"  # beside a PDR: its reply, until one rename delivers that
_NAME_BYTES = 200
_MOST_OF_A_NAME = 24  # senders use names again, and only so many of the latest are looked at


class Kind(StrEnum):
    DELIVERY = "delivery"
    CONSTRUCTION = "construction"  # these two make claims about other files
    MANIFEST = "manifest"
    NOTIFICATION = "notification"  # a CNM, whose files are to be fetched
    TABLE = "table"  # of Earth orientation or of leap seconds
    OTHER = "other"  # no delivery; or rejected before it was known to be one


class Standing(StrEnum):
    IN_USE = "in use"
    HELD = "held"  # a delivery that waits for its construction record to pass it
    REPEAT = "repeat"  # its content had come under another name
    WAITING = "waiting"  # a claim that waits for its files, or metadata that waits for a claim
    KEPT = "kept"  # a claim that has been answered, metadata that one lists, or a table
    CUT = "cut"  # rejected for now, since its sender may yet finish it
    REJECTED = "rejected"  # by our own checks
    CONDEMNED = "condemned"  # by a claim, which may be wrong and can be overruled
    FOREIGN = "foreign"  # another spacecraft's, which is left in a shared drop folder
    DROPPED = "dropped"  # it was only the first part of a file that has since come


class Event(StrEnum):
    RELEASE = "release"
    KEEP = "keep"
    REJECT = "reject"
    CONDEMN = "condemn"
    COMPLETE = "complete"


# A file that comes again, or is restored, is judged afresh, and may then stand in any way.
_STEPS: dict[Event, tuple[Collection[Standing], Standing]] = {
    Event.RELEASE: ([Standing.HELD], Standing.IN_USE),
    Event.KEEP: ([Standing.WAITING, Standing.CUT, Standing.REJECTED], Standing.KEPT),
    Event.REJECT: ([Standing.WAITING, Standing.CUT], Standing.REJECTED),
    Event.CONDEMN: (
        [Standing.IN_USE, Standing.HELD, Standing.WAITING, Standing.KEPT],
        Standing.CONDEMNED,
    ),
    Event.COMPLETE: ([Standing.CUT, Standing.REJECTED], Standing.DROPPED),
}
REFUSED = Standing.CUT, Standing.REJECTED, Standing.CONDEMNED  # these lie under `rejected/`
_WAITS = Standing.HELD, Standing.WAITING, Standing.CUT


@dataclass(frozen=True)
class Fault:
    code: Code
    cause: str
    is_cut: bool = False

    @classmethod
    def of(cls, error: DprepError) -> "Fault":
        return cls(error.code, error.cause, error.cut)


@dataclass(frozen=True)
class Claims:
    """What an arrival says of other files, and what is still to be done about that."""

    files: tuple[Listed, ...] = ()  # of a manifest; none if it is invalid
    reply_stem: str = ""
    reply: str = ""  # its name, once it has one. It lies beside the manifest's `home`
    condemns: tuple[tuple[str, str], ...] = ()  # the name and id of each arrival
    brought: tuple[tuple[str, str], ...] = ()  # the same, of those that a CNM has had fetched
    is_owed: bool = False  # that reply has yet to be sent, or those arrivals to be condemned


@dataclass(frozen=True)
class Arrival:
    id: str
    name: str
    folder: str | None  # in which it came, from the inbox; None if that is not known
    sha256: str  # empty if it was not read
    rank: tuple[float, int, str]  # its place in the order of deliveries
    came: float  # Unix time at which it last did
    is_complete: bool = False  # its sender has said so
    kind: Kind = Kind.OTHER
    standing: Standing = Standing.WAITING
    home: str = ""  # from ROOT: where its bytes lie, unless it is refused
    earlier_places: tuple[str, ...] = ()
    pge: Pge | None = None
    segments: tuple[int, ...] = ()  # of a delivery
    original: Original | None = None  # if only a part of it is kept, which `sha256` is of
    fault: Fault | None = None
    is_failure: bool = False  # its refusal is to be mailed, with a FAILPGE file if it has a PGE
    claims: Claims = field(default_factory=Claims)
    # What others have said of it.
    vouched_by: str = ""  # the checksum of a manifest that it agrees with, or a person's word
    is_verified: bool = False  # by a construction record
    blamed: Listed | None = None  # what a manifest said, and it was not
    is_answered: bool = False  # its sender has been told, so a later claim awaits a new copy

    @property
    def place(self) -> str:
        """Where its bytes belong, from ROOT."""
        return f"rejected/{self.id}/{self.name}" if self.standing in REFUSED else self.home

    @property
    def is_open(self) -> bool:
        """Whether more is to come of it, with no word from anyone."""
        return self.standing in _WAITS or self.claims.is_owed

    @property
    def is_stray(self) -> bool:
        """Whether it is no delivery, and so may be metadata that a manifest has yet to list."""
        is_judged = self.standing is not Standing.CONDEMNED and self.fault is not None
        return is_judged and self.kind is Kind.OTHER and self.pge is None

    @property
    def origin(self) -> Origin:
        return Origin(self.name, self.home, self.sha256, self.rank, self.came, self.folder or "")

    @property
    def error(self) -> DprepError:
        assert self.fault, "only an arrival with a fault is asked"
        return DprepError(self.fault.code, self.fault.cause, self.name)

    def after(self, event: Event) -> "Arrival | None":
        """None if that event means nothing to one that stands as this does."""
        standings, then = _STEPS[event]
        return replace(self, standing=then) if self.standing in standings else None


def plain_name(name: str) -> str:
    """As it is kept and shown: printable, no path, and short enough to take a suffix."""
    whole = re.sub(r"/|^\.", "_", printable(name)).encode()
    if len(whole) > _NAME_BYTES:
        whole = b"~".join([whole[: _NAME_BYTES - 34], sha256(whole)[:8].encode(), whole[-24:]])
    return whole.decode(errors="ignore")


def id_of(name: str, mark: str) -> str:
    """`mark` tells files of one name apart: the checksum, where it has been worked out."""
    return sha256(f"{name} {mark}".encode())[:12]


def arrival_of(delivery: Delivery) -> Arrival:
    """As it stands while it is in use."""
    origin = delivery.origin
    return Arrival(
        id=id_of(origin.name, origin.sha256),
        name=origin.name,
        folder=origin.folder,
        sha256=origin.sha256,
        rank=origin.rank,
        came=origin.arrived,
        kind=Kind.DELIVERY,
        standing=Standing.IN_USE,
        home=origin.path,
        pge=delivery.pge,
        segments=tuple(delivery.segments),
    )


class Arrivals:
    def __init__(self, root: Root) -> None:
        self.folder = root.state / "arrivals"
        self.marks = root.state / "unsettled"  # each holds a second copy of its record

    def get(self, name: str, id: str) -> Arrival | None:
        """Raises `Damaged`, unless its mark still has a copy."""
        return self._read(f"{_key_of(name)}-{id}")

    def named(self, name: str) -> list[Arrival]:
        """In any letter case, the latest first."""
        key = _key_of(name)
        bucket = self._path(key).parent
        stems = [one for one in durable.visible(bucket) if one.startswith(key)]
        if len(stems) > _MOST_OF_A_NAME:
            stems.sort(key=lambda stem: (bucket / stem).stat().st_mtime)
        found = filter(None, map(self._read_if_valid, stems[-_MOST_OF_A_NAME:]))
        return sorted(found, key=lambda one: one.came, reverse=True)

    def unsettled(self, kind: Kind | None = None) -> Iterator[Arrival]:
        for mark in durable.visible(self.marks):
            marked_kind, _, stem = mark.partition(".")
            if kind in (None, marked_kind) and (arrival := self._read_if_valid(stem)):
                yield arrival

    def is_unsettled(self, arrival: Arrival) -> bool:
        return durable.exists(self._mark(arrival))

    def change(
        self, name: str, id: str, how: Callable[[Arrival | None], Arrival | None]
    ) -> Arrival | None:
        """Store what `how` makes of the record as it stands, unless that is None."""
        stem = f"{_key_of(name)}-{id}"
        with self._lock(stem):
            old = self._read_if_valid(stem)
            new = how(old)
            if new is None:
                return None
            new = replace(new, earlier_places=_places_left(old, new))
            # One that is not open has the job at hand to finish it, even after a power cut.
            with durable.replacing(self._mark(new), syncs=new.is_open or bool(old)) as mark:
                mark.write_bytes(stored.dumps(new))
            if old and old.kind is not new.kind:
                self._mark(old).unlink(missing_ok=True)
            stored.save(self._path(stem), new)
        return new

    def settle(self, arrival: Arrival) -> Arrival | None:
        """Say that all which follows from it is done. Returns the record if that has changed."""
        stem = _stem_of(arrival)
        with self._lock(stem):
            now = self._read_if_valid(stem)
            if now != arrival:
                return now
            if not arrival.is_open:
                self._mark(arrival).unlink(missing_ok=True)
        return None

    def _read(self, stem: str) -> Arrival | None:
        try:
            return stored.load(Arrival, self._path(stem))
        except Damaged:
            copies = (stored.load_if_valid(Arrival, self.marks / f"{one}.{stem}") for one in Kind)
            if not (copy := next(filter(None, copies), None)):
                raise
            stored.save(self._path(stem), copy)
            return copy

    def _read_if_valid(self, stem: str) -> Arrival | None:
        with suppress(Damaged):
            return self._read(stem)
        return None

    def _path(self, stem: str) -> Path:
        return self.folder / stem[:2] / stem

    def _mark(self, arrival: Arrival) -> Path:
        return self.marks / f"{arrival.kind}.{_stem_of(arrival)}"

    def _lock(self, stem: str) -> AbstractContextManager[None]:
        return durable.file_lock(self._path(stem).with_name(".lock"))


def _key_of(name: str) -> str:
    return sha256(name.upper().encode())[:12]


def _stem_of(arrival: Arrival) -> str:
    return f"{_key_of(arrival.name)}-{arrival.id}"


def _places_left(old: Arrival | None, new: Arrival) -> tuple[str, ...]:
    """A repeat has no bytes of its own."""
    places = list(new.earlier_places)
    if old:
        places += old.earlier_places
    if old and old.standing not in (Standing.REPEAT, Standing.FOREIGN):
        places.append(old.place)
    return tuple(place for place in dict.fromkeys(places) if place and place != new.place)
