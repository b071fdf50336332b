"""What production must know of a delivery, noted once as it arrives: one piece a segment."""

from dataclasses import dataclass

from dprep import timescale
from dprep.orbit.elements import Elements
from dprep.orbit.phase import Phase
from dprep.streams import Form, Pge

Extent = tuple[float, float]
Sample = tuple[float, float, float, float, float, float, float]  # TAI93, position and velocity


@dataclass(frozen=True, slots=True)
class Origin:
    """The file that was delivered."""

    name: str
    path: str  # absolute, or from the station's ROOT
    sha256: str
    rank: tuple[float, int, str]  # of two files that overlap, the higher rank wins
    arrived: float  # Unix time
    folder: str = ""  # in which it came, from the inbox

    @property
    def short_sha256(self) -> str:
        """As ledgers and recipes name the delivery."""
        return self.sha256[:24]


@dataclass(frozen=True, slots=True)
class Track:
    """A few states of a piece of ephemeris: enough to judge a replacement with no file read."""

    samples: tuple[Sample, ...]  # at fixed times, the same for every piece of a segment
    ends: tuple[Sample, ...]  # the first and last good state, if it has any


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
    crc: int | None  # of those bytes
    track: Track | None  # None for attitude
    warnings: tuple[str, ...]
    doubtful: tuple[float, ...]  # times of packets that give way to any other copy
    salvaged: bool  # whether `edos.salvage` was on
    is_earth_fixed: bool
    is_on_board: bool  # an OEM of the spacecraft's own navigation

    @property
    def pge(self) -> Pge:
        return self.form.pge


@dataclass(frozen=True, slots=True)
class Delivery:
    origin: Origin
    size: int  # unpacked
    packets: int
    pieces: tuple[Piece, ...]
    stamped: Extent | None  # the first and last packet time, if it is Level 0
    has_strays: bool  # packets were dropped or moved, so some may have had wild times
    leap_count: int  # by which its last times were read

    @property
    def pge(self) -> Pge:
        return self.pieces[0].pge

    @property
    def packet_times(self) -> Extent:
        return self.stamped or self.pieces[0].covers

    @property
    def is_misdated(self) -> bool:
        """Whether a leap second has since become known that its times were read without."""
        last = max(piece.covers[1] for piece in self.pieces)
        return self.leap_count != timescale.leap_count_at(last)

    @property
    def segments(self) -> list[int]:
        return sorted({piece.segment for piece in self.pieces})

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(text for piece in self.pieces for text in piece.warnings))


@dataclass(frozen=True, slots=True)
class SourceKey:
    """Names the input of one segment and stream. Equal keys mean equal records."""

    segment: int
    deliveries: tuple[str, ...]  # their short checksums, from the lowest rank up; none for a fill

    def __str__(self) -> str:
        return f"{self.segment}:{'+'.join(self.deliveries)}"
