"""What a decoder of ephemeris or attitude gives: the file's records, and what it says of them."""

import math
from dataclasses import dataclass

from dprep.orbit.elements import Elements
from dprep.records import Integers, Records
from dprep.streams import Form


@dataclass(frozen=True, slots=True)
class Part:
    """Records under one header: a whole file, or a block of a CCSDS message."""

    rows: slice
    stated: tuple[float, float] | None = None  # its first and last time, by the header
    frame: str = "j2000"
    frame_epoch: float | None = None  # if the frame is that of one instant
    covariances: tuple[float, ...] = ()  # their first and last time, which `stated` also covers
    useable: tuple[float, float] = (-math.inf, math.inf)
    interpolation: tuple[str, int] = ("", 0)  # the method and degree that it asks for
    has_quaternions: bool = False  # as delivered, and so perhaps not of length 1


@dataclass(frozen=True)
class Packets:
    offsets: Integers | None  # where each record's packet starts; None if any was set aside
    count: int  # of every APID
    stamped: tuple[float, float]  # the first and last packet time, as a construction record has


@dataclass(frozen=True)
class Decoded:
    records: Records
    parts: tuple[Part, ...]
    elements: Elements | None = None  # from an EPHEM header
    packets: Packets | None = None
    other_form: Form | None = None  # what else an NDM holds
