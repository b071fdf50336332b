"""The record of what has been made for one segment. Writing it is what publishes a product."""

from dataclasses import dataclass, field
from typing import Any

from dprep.archive.changes import Change
from dprep.orbit import iers
from dprep.quality.findings import Finding, LongGap
from dprep.quality.paper.summary import Summary
from dprep.streams import Pge, Stream


@dataclass(frozen=True)
class Version:
    """One product: a native granule and an HDF one, each with its `.met`."""

    files: dict[str, str]  # name to SHA-256, the native granule first
    produced: float  # Unix time
    pge: Pge
    profile: int
    source_key: str  # of the segment's own input
    urs: tuple[str, ...]
    summary: Summary
    replace: bool
    orbits: tuple[int, ...]
    log: str
    findings: tuple[Finding, ...] = ()
    hand_off: bool = False  # it was made while the hand-off to the archive was on
    rests_on: tuple[str, ...] = ()  # those of that input's deliveries that gave a record
    long_gaps: tuple[LongGap, ...] = ()
    iers_table: iers.TableUsed | None = None
    # For `dprep history`. Releases before 0.4.0 kept none of these.
    cause: str = ""
    software: str = ""
    settings: dict[str, Any] | None = None  # those that differ from the spacecraft's defaults
    change: Change | None = None  # from the version before
    sizes: tuple[int, ...] = ()  # of its files, in bytes

    @property
    def is_recovered(self) -> bool:
        """Whether it was read back from its files, and no run has yet confirmed it."""
        return not self.source_key

    @property
    def sources(self) -> list[str]:
        """How the checksum of each of its segment's own deliveries begins."""
        if self.rests_on:
            return list(self.rests_on)
        return [one for one in self.source_key.partition(":")[2].split("+") if one]

    @property
    def is_only_a_fill(self) -> bool:
        """Whether its segment never came."""
        return self.source_key.endswith(":")

    @property
    def name(self) -> str:
        return next(iter(self.files))

    @property
    def granules(self) -> list[str]:
        return [name for name in self.files if not name.endswith(".met")]


@dataclass(frozen=True)
class Basis:
    """What a run was given, part by part, so that the next can tell what has changed."""

    own: str
    preceding: str
    following: str
    orbit_number: int | None
    ephemeris: tuple[str, ...]
    last_order: float  # when the latest of its recipe's orders was given


@dataclass(frozen=True)
class Slot:
    """One stream's place in a segment."""

    fingerprint: str = ""  # of the last recipe that was tried
    pge: Pge | None = None  # which tried it
    redo: float = 0.0  # the last reprocess order that was met
    error: str = ""  # why that try failed; an older product may still stand
    log: str = ""
    current: Version | None = None
    superseded: tuple[Version, ...] = ()
    orbit: int | None = None  # the count that the last run was given, to start a new index from
    error_file: str | None = None  # the file that the error names; an older release kept none
    error_code: str = ""  # likewise
    provisional: bool = False  # the last run did not wait for the rest of the data
    has_context: bool = False  # it looked past its neighbours, for the sides of a long gap
    basis: Basis | None = None  # of the last run that did not fail

    @property
    def versions(self) -> list[Version]:
        """The latest first."""
        return [one for one in (self.current, *reversed(self.superseded)) if one]


@dataclass(frozen=True, slots=True)
class Ledger:
    segment: int
    revision: int = 0
    slots: dict[Stream, Slot] = field(default_factory=dict)

    def slot(self, stream: Stream) -> Slot:
        return self.slots.get(stream, _EMPTY)

    def asks(self, stream: Stream) -> bool:
        """Whether a product still wants replacing. Any attitude from FDD answers for EDOS's."""
        product = self.slot(stream).current
        answered = stream is Stream.EDOS_ATTITUDE and self.slot(Stream.FDD_ATTITUDE).current
        return bool(product and product.replace and not answered)


_EMPTY = Slot()
