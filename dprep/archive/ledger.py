"""The record of what has been made for one segment. Writing it is what publishes a product."""

from dataclasses import dataclass, field
from typing import Any

from dprep.archive.changes import Change
from dprep.archive.deliveries import SourceKey
from dprep.archive.tables_used import TablesUsed
from dprep.codes import Code
from dprep.orbit import iers
from dprep.quality.findings import Finding, LongGap
from dprep.quality.paper.summary import Summary
from dprep.streams import Pge, Stream

NOT_RECORDED = "not recorded"


@dataclass(frozen=True)
class Version:
    """One product: a native granule and an HDF one, each with its `.met`."""

    files: dict[str, str]  # name to SHA-256, the native granule first
    produced: float  # Unix time
    pge: Pge
    profile: int
    source: SourceKey | None  # the segment's own input; None if it is recovered
    urs: tuple[str, ...]
    summary: Summary
    replace: bool
    orbits: tuple[int, ...]
    log: str
    findings: tuple[Finding, ...]
    rests_on: tuple[str, ...]  # those of that input's deliveries that gave a record
    long_gaps: tuple[LongGap, ...]
    iers_table: iers.TableUsed | None  # None unless its input came Earth-fixed
    is_provisional: bool
    # These are known once it is written.
    sizes: tuple[int, ...] = ()  # of its files, in bytes
    hand_off: bool = False  # it was made while the hand-off to the archive was on
    cause: str = NOT_RECORDED
    software: str = NOT_RECORDED
    settings: dict[str, Any] | None = None  # those that differ from the spacecraft's defaults
    has_inputs: bool = True  # False if the folder was never given what it was made from
    change: Change | None = None  # from the version before, if that could be read

    @property
    def is_recovered(self) -> bool:
        """Whether it was read back from its files, and no run has yet confirmed it."""
        return self.source is None

    @property
    def is_only_a_fill(self) -> bool:
        """Whether its segment never came."""
        return self.source is not None and not self.source.deliveries

    @property
    def name(self) -> str:
        return next(iter(self.files))

    @property
    def granules(self) -> list[str]:
        return [name for name in self.files if not name.endswith(".met")]


@dataclass(frozen=True)
class Basis:
    """What a run was given, part by part, so that the next can tell what has changed."""

    own: SourceKey
    preceding: SourceKey | None
    following: SourceKey | None
    orbit_number: int | None
    ephemeris: tuple[str, ...]
    last_order: float  # when the latest of its recipe's orders was given
    hole_from: int | None = None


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
    error_file: str = ""  # the file that the error names
    error_code: Code | None = None
    provisional: bool = False  # the last run did not wait for the rest of the data
    has_context: bool = False  # it looked past its neighbours, for the sides of a long gap
    tables: TablesUsed | None = None  # by the last run, if there was one
    basis: Basis | None = None  # of the last run that did not fail, if there was one

    @property
    def has_inputs(self) -> bool:
        return self.current is None or self.current.has_inputs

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
