"""What production must know of a delivery, noted once as it arrives: one piece a segment."""

import hashlib
from dataclasses import dataclass

import numpy as np

from dprep import segments
from dprep.formats import delivery
from dprep.formats.delivery import Content, Form
from dprep.formats.level0 import PACKET
from dprep.orbit import phase
from dprep.orbit.elements import Elements
from dprep.orbit.phase import Phase
from dprep.settings.station import Settings
from dprep.terra import Pge

PADDING_SHARE = 0.05
Run = tuple[float, float]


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
    covers: Run  # the first and last time of the whole delivery
    runs: tuple[Run, ...]  # this piece's unbroken runs of records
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
    def covers(self) -> Run:
        return self.pieces[0].covers


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def survey(content: Content, origin: Origin, size: int, settings: Settings) -> Delivery:
    pge = content.form.pge
    p = settings.of(pge)
    records = delivery.without_closing_record(content, p.clock_epsilon_seconds)
    time = np.ascontiguousarray(records["time"])
    steps = np.diff(time)
    step = float(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else p.interval_seconds
    parts = list(segments.split(time))
    shares = [(time[part][-1] - time[part][0]) / segments.SECONDS for _, part in parts]
    pieces = []
    for at, (segment, part) in enumerate(parts):
        breaks = np.flatnonzero(steps[part.start : part.stop - 1] > 1.5 * step) + part.start
        firsts, lasts = time[[part.start, *breaks + 1]], time[[*breaks, part.stop - 1]]
        sliver = at in (0, len(parts) - 1) and shares[at] < PADDING_SHARE <= max(shares)
        byte_range = None
        if content.offsets is not None:
            first, last = content.offsets[[part.start, part.stop - 1]].tolist()
            byte_range = first, last + PACKET.itemsize
        pieces.append(
            Piece(
                segment,
                origin,
                content.form,
                covers=(float(time[0]), float(time[-1])),
                runs=tuple(zip(firsts.tolist(), lasts.tolist(), strict=True)),
                step=step,
                padding=bool(sliver) and pge is not Pge.EDOS,
                phase=None if pge is Pge.FDD_ATTITUDE else phase.estimate(records[part]),
                elements=content.elements,
                byte_range=byte_range,
            )
        )
    return Delivery(origin, size, content.packets, tuple(pieces))
