"""What a decoder of ephemeris or attitude gives: the file's records, and what it says of them."""

import math
from dataclasses import dataclass

from dprep.orbit.elements import Elements
from dprep.records import Integers, Mask, Records
from dprep.streams import Form


@dataclass(frozen=True, slots=True)
class FilePart:
    """Records under one header: a whole file, or a block of a CCSDS message."""

    rows: slice
    stated: tuple[float, float] | None = None  # its first and last time, by the header
    frame: str = "j2000"
    attitude_frame: str = "orbital"  # of the attitude in packets
    frame_epoch: float | None = None  # if the frame is that of one instant
    covariances: tuple[float, ...] = ()  # their first and last time, which `stated` also covers
    useable: tuple[float, float] = (-math.inf, math.inf)
    interpolation: tuple[str, int] = ("", 0)  # the method and degree that it asks for
    has_quaternions: bool = False  # as delivered, and so perhaps not of length 1


@dataclass(frozen=True)
class Packets:
    """About the packets of Level 0. Each array has a value for each record."""

    offsets: Integers  # where its packet starts in the file
    size: int  # of one packet
    count: int  # of every APID
    stamped: tuple[float, float] | None  # first and last packet time, as in a construction record
    sequence_counts: Integers
    is_doubtful: Mask  # it may have been cut short, and made up by the junk or padding after it
    remarks: tuple[str, ...] = ()  # for the log
    is_salvaged: bool = False  # some were dropped or moved, so a range of bytes will not give them


@dataclass(frozen=True)
class Decoded:
    records: Records
    parts: tuple[FilePart, ...]
    elements: Elements | None = None  # from an EPHEM header
    packets: Packets | None = None
    other_form: Form | None = None  # what else an NDM holds
    is_on_board: bool = False  # an OEM of the spacecraft's own navigation, and no solution of FDD's
    warnings: tuple[str, ...] = ()
