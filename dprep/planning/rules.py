"""The production rules (paper 1.4): wait, run or halt. A pure function, with no clock or I/O."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

from dprep import segments
from dprep.files.stored import sha256
from dprep.orbit.numbering import Anchor, Reference
from dprep.planning.counting import Count
from dprep.planning.sources import Source
from dprep.streams import Pge, Stream
from dprep.timescale import iso

ORBIT_NUMBER = "an orbit number"  # among the reasons of a wait


class Supply(Enum):
    """How far the ephemeris of a segment has come, for attitude that needs it."""

    ABSENT = auto()
    HELD = auto()  # its input is here, but it waits or has halted
    DUE = auto()
    SETTLED = auto()


@dataclass(frozen=True)
class Situation:
    stream: Stream
    own: Source
    preceding: Source | None  # the nearest earlier input within the look-back
    following: Source | None  # the next segment's
    count: Count | None
    needs_count: bool
    wait_over: bool = False  # released by the operator, or already waited out once
    following_is_poor: bool = False  # it is EDOS data with a long gap
    redo: float = 0.0
    ephemeris: tuple[tuple[int, Supply, str], ...] = ()  # segment, supply and product name


@dataclass(frozen=True)
class Wait:
    reasons: tuple[str, ...]
    until: float | None  # Unix time; None while the cause is work that is still to be done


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
    count: Count | None
    ephemeris: tuple[tuple[int, str], ...]
    redo: float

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
        keys = [source.key if source else "" for source in sources]
        origin = "None"
        if self.count and self.stream is Stream.EPHEMERIS:
            origin = _origin_text(self.count.origin)
        return sha256(f"{keys}{origin}{self.ephemeris}{self.redo}".encode())[:16]


def _origin_text(origin: Anchor | Reference) -> str:
    if isinstance(origin, Anchor):
        return f"{origin.number}@{iso(origin.tai93)}"
    return f"orbit {origin.number}, from {iso(origin.phase.ascending[0])}"


Decision = Wait | Halt | Recipe


def decide(situation: Situation, now: float, wait_seconds: float) -> Decision:
    s, segment = situation, situation.own.segment
    deadline = s.own.arrived + wait_seconds
    adjacent = s.preceding is not None and s.preceding.segment == segment - 1

    wanted = []
    if not adjacent and not (s.count and s.count.boots):
        wanted.append(f"the preceding segment, {segments.iso(segment - 1)}")
    if s.following is None:
        wanted.append(f"the following segment, {segments.iso(segment + 1)}")
    elif s.own.pge is Pge.FDD_EPHEMERIS and s.following_is_poor:
        wanted.append(f"FDD ephemeris for the following segment, {segments.iso(segment + 1)}")
    if s.needs_count and s.count is None:
        wanted.append(ORBIT_NUMBER)
    required = []
    for at, supply, _ in s.ephemeris:
        if supply is Supply.DUE or (supply is Supply.HELD and at == segment):
            required.append(f"the ephemeris product of {segments.iso(at)}")
        elif supply is not Supply.SETTLED:
            wanted.append(f"the ephemeris product of {segments.iso(at)}")

    if wanted and now < deadline and not s.wait_over:
        return Wait((*wanted, *required), deadline)
    if required:
        return Wait(tuple(required), None)
    if s.needs_count and s.count is None:
        return Halt()
    # FDD attitude has no orbits to count, so it does not look back past its neighbour.
    preceding = s.preceding if adjacent or s.stream is not Stream.FDD_ATTITUDE else None
    products = tuple((at, name) for at, _, name in s.ephemeris if name)
    return Recipe(s.stream, s.own, preceding, s.following, s.count, products, s.redo)
