"""What production must know of a delivery, noted once as it arrives: one piece a segment."""

from dataclasses import dataclass

from dprep.formats.delivery import Form
from dprep.orbit.elements import Elements
from dprep.orbit.phase import Phase
from dprep.terra import Pge

Extent = tuple[float, float]


@dataclass(frozen=True, slots=True)
class Origin:
    """The file that was delivered."""

    name: str
    path: str  # absolute, or from the station's ROOT
    sha256: str
    rank: tuple[float, int, str]  # of two files that overlap, the higher rank wins
    arrived: float  # Unix time


@dataclass(frozen=True, slots=True)
class Piece:
    """The part of a delivery that lies in one segment."""

    segment: int
    origin: Origin
    form: Form
    covers: Extent  # the first and last time of the whole delivery
    runs: tuple[Extent, ...]  # this piece's unbroken runs of records
    step: float  # the usual time between them
    padding: bool
    phase: Phase | None
    elements: Elements | None
    byte_range: tuple[int, int] | None

    @property
    def pge(self) -> Pge:
        return self.form.pge


@dataclass(frozen=True, slots=True)
class Delivery:
    origin: Origin
    size: int
    packets: int
    pieces: tuple[Piece, ...]

    @property
    def covers(self) -> Extent:
        return self.pieces[0].covers
