"""The production rules (paper 1.4): wait, run or halt. A pure function, with no clock or I/O."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from dprep import segments
from dprep.archive.ledger import Slot
from dprep.archive.orders import Order
from dprep.archive.tables_used import TablesUsed
from dprep.files.stored import sha256
from dprep.orbit.numbering import Anchor, Reference
from dprep.planning.counting import OrbitCount
from dprep.planning.sources import Source
from dprep.streams import Pge, Stream
from dprep.timescale import iso


class EphemerisProgress(Enum):
    """How far the ephemeris of a segment has come, for attitude that needs it."""

    ABSENT = auto()
    HELD = auto()  # its input is here, but it waits or has halted
    DUE = auto()
    SETTLED = auto()


@dataclass(frozen=True)
class NeededEphemeris:
    segment: int
    progress: EphemerisProgress
    product: str  # the name of its current one; empty if there is none


class Redo(NamedTuple):
    """When the latest order to reprocess was given, and the latest that was forced; else 0."""

    given: float = 0.0
    forced: float = 0.0


NEVER = Redo()


@dataclass(frozen=True)
class Situation:
    stream: Stream
    own: Source
    preceding: Source | None  # the nearest earlier input within the look-back
    following: Source | None  # the next segment's
    count: OrbitCount | None
    needs_count: bool
    wait_over: bool = False  # released by the operator, or already waited out once
    following_is_poor: bool = False  # it is EDOS data with a long gap
    redo: Redo = NEVER
    ephemeris: tuple[NeededEphemeris, ...] = ()
    may_be_provisional: bool = False
    has_provisional_ephemeris: bool = False
    orders: tuple[Order, ...] = ()
    context: tuple[Source, ...] = ()
    tables: TablesUsed | None = None
    missed_leap: int | None = None  # the first segment after a leap second that no table lists


@dataclass(frozen=True)
class Wait:
    reasons: tuple[str, ...]
    until: float | None  # Unix time; None while the cause is work that is still to be done
    lacks_orbit_number: bool = False  # so it will halt, unless one is given


@dataclass(frozen=True)
class Halt:
    """No orbit number is within reach: only the operator can give one."""


@dataclass(frozen=True)
class Recipe:
    """All that a product depends on, but for the parameters."""

    stream: Stream
    own: Source
    preceding: Source | None
    following: Source | None
    count: OrbitCount | None
    ephemeris: tuple[tuple[int, str], ...]
    redo: Redo
    provisional_until: float | None = None  # Unix time at which the wait ends
    # With `edos.fill_seconds`, all the ephemeris within reach. Only a run near a gap reads it.
    context: tuple[Source, ...] = ()
    orders: tuple[Order, ...] = ()  # those that may have changed it; only for its history
    tables: TablesUsed | None = None
    follows_missed_leap: bool = False  # so all its times are a second out
    hole_from: int | None = None  # the first of the segments just before it that never came

    @property
    def is_provisional(self) -> bool:
        return self.provisional_until is not None

    @property
    def segment(self) -> int:
        return self.own.segment

    @property
    def pge(self) -> Pge:
        return self.own.pge

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the recipe. Ledgers store it, so the hashed text must never change."""
        sources = (self.own, self.preceding, self.following)
        keys = [str(source.key) if source else "" for source in sources]
        origin = "None"
        if self.count and self.stream is Stream.EPHEMERIS:
            origin = _origin_text(self.count.origin)
        text = f"{keys}{origin}{self.ephemeris}{self.redo.given}"
        if self.is_provisional:
            text += " provisional"
        if self.follows_missed_leap:
            text += " misdated"
        if self.hole_from is not None and self.preceding is None:  # else that input implies it
            text += f" after a hole from {self.hole_from}"
        return sha256(text.encode())[:16]

    @cached_property
    def fingerprint_with_context(self) -> str:
        keys = [str(source.key) for source in self.context]
        return sha256(f"{self.fingerprint}{keys}".encode())[:16]

    def is_met_by(self, slot: Slot) -> bool:
        """Whether the last run on that stream and segment was of this very recipe."""
        ours = self.fingerprint_with_context if slot.has_context else self.fingerprint
        return slot.fingerprint == ours and not self.news_of_tables(slot)

    def news_of_tables(self, slot: Slot) -> str:
        """Why the tables call for another run; empty if they do not."""
        return self.tables.why_better_than(slot.tables) if self.tables else ""


def _origin_text(origin: Anchor | Reference) -> str:
    if isinstance(origin, Anchor):
        return f"{origin.number}@{iso(origin.tai93)}"
    return f"orbit {origin.number}, from {iso(origin.phase.ascending[0])}"


Decision = Wait | Halt | Recipe


def decide(situation: Situation, now: float, wait_seconds: float) -> Decision:
    s = situation
    deadline = s.own.arrived + wait_seconds
    may_wait = now < deadline and not s.wait_over
    wanted = _wanted(s)
    required = _required(s)
    lacks_count = s.needs_count and s.count is None

    if may_wait and s.may_be_provisional and not (lacks_count or _lacks_own_ephemeris(s)):
        if required:
            return Wait(tuple(required), deadline)
        return _recipe(s, provisional_until=deadline if wanted or _is_in_part(s) else None)
    if may_wait and wanted:
        return Wait((*wanted, *required), deadline, lacks_orbit_number=lacks_count)
    if required:
        return Wait(tuple(required), None)
    if lacks_count:
        return Halt()
    return _recipe(s, provisional_until=None)


def _wanted(s: Situation) -> list[str]:
    """What is waited for, but only until the deadline."""
    segment = s.own.segment
    wanted = []
    if not _has_adjacent_preceding(s) and not (s.count and s.count.boots):
        wanted.append(f"the preceding segment, {segments.iso(segment - 1)}")
    if s.following is None:
        wanted.append(f"the following segment, {segments.iso(segment + 1)}")
    elif s.own.pge is Pge.FDD_EPHEMERIS and s.following_is_poor:
        wanted.append(f"FDD ephemeris for the following segment, {segments.iso(segment + 1)}")
    if s.needs_count and s.count is None:
        wanted.append("an orbit number")
    for needed in s.ephemeris:
        if needed.progress is EphemerisProgress.SETTLED or _is_required(needed, segment):
            continue
        # The segment with the anchor has no predecessor to wait for.
        is_before_boot = needed.segment < segment and s.count is not None and s.count.boots
        if not (is_before_boot and s.stream is Stream.EDOS_ATTITUDE):
            wanted.append(f"the ephemeris product of {segments.iso(needed.segment)}")
    return wanted


def _required(s: Situation) -> list[str]:
    """What is waited for however long it takes, since it is sure to come."""
    return [
        f"the ephemeris product of {segments.iso(needed.segment)}"
        for needed in s.ephemeris
        if _is_required(needed, s.own.segment)
    ]


def _is_required(needed: NeededEphemeris, own_segment: int) -> bool:
    if needed.progress is EphemerisProgress.HELD:
        return needed.segment == own_segment
    return needed.progress is EphemerisProgress.DUE


def _lacks_own_ephemeris(s: Situation) -> bool:
    return any(
        needed.segment == s.own.segment and needed.progress is EphemerisProgress.ABSENT
        for needed in s.ephemeris
    )


def _has_adjacent_preceding(s: Situation) -> bool:
    return s.preceding is not None and s.preceding.segment == s.own.segment - 1


def _is_in_part(s: Situation) -> bool:
    """Whether more may yet come of it, of a neighbour, or of the ephemeris that it is made with."""
    preceding = s.preceding if _has_adjacent_preceding(s) else None
    sources = (s.own, preceding, s.following)
    return s.has_provisional_ephemeris or any(one and not one.is_whole for one in sources)


def _recipe(s: Situation, provisional_until: float | None) -> Recipe:
    preceding = s.preceding
    hole_from = preceding.segment + 1 if preceding and not _has_adjacent_preceding(s) else None
    if s.stream is Stream.FDD_ATTITUDE and hole_from is not None:
        preceding = None  # it has no orbits to count, so it does not look further back
    # Across a missed leap second, each side would take the other for a break.
    following = None if s.missed_leap == s.own.segment + 1 else s.following
    follows_missed_leap = s.missed_leap is not None and s.missed_leap <= s.own.segment
    if follows_missed_leap and preceding and preceding.segment < (s.missed_leap or 0):
        preceding = None
    return Recipe(
        stream=s.stream,
        own=s.own,
        preceding=preceding,
        following=following,
        tables=s.tables,
        follows_missed_leap=follows_missed_leap,
        count=s.count,
        ephemeris=tuple((one.segment, one.product) for one in s.ephemeris if one.product),
        redo=s.redo,
        provisional_until=provisional_until,
        context=s.context,
        orders=s.orders,
        hole_from=hole_from,
    )
