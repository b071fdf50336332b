"""Checks that are fatal to a delivery (paper 1.2.1.1)."""

import numpy as np

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.records import Floats
from dprep.segments import Span
from dprep.timescale import DAY, FIRST_DAY, LAST_DAY, iso

LONGEST_DELIVERY_DAYS = 200


def check_times(times: Floats, epsilon: float) -> None:
    """Times must be real, in order and distinct."""
    wild = np.flatnonzero(~((times > FIRST_DAY * DAY) & (times < LAST_DAY * DAY)))
    if wild.size:
        cause = f"record {wild[0] + 1} has no real time from 1972 to 2199"
        raise DprepError(Code.E_BAD_TIME_CONVERSION, cause)
    steps = np.diff(times)
    faults = np.flatnonzero(steps <= epsilon)
    if faults.size:
        at = int(faults[0])
        fault = "repeats the time of" if steps[at] >= -epsilon else "is earlier than"
        raise DprepError(
            Code.E_RECORD_ORDER_ERROR,
            f"record {at + 2} ({iso(times[at + 1], 3)}) {fault} record {at + 1} "
            f"({iso(times[at], 3)}); ask for the file again",
        )
    if times[-1] - times[0] > LONGEST_DELIVERY_DAYS * DAY:
        raise DprepError(
            Code.E_PROCESS_RANGE_ERROR,
            f"its records run from {iso(times[0])} to {iso(times[-1])}, "
            f"past the limit of {LONGEST_DELIVERY_DAYS} days for one file",
        )


def check_header_times(times: Floats, start: float, end: float, epsilon: float) -> None:
    for which, stated, found in (("first", start, times[0]), ("last", end, times[-1])):
        if abs(stated - found) > epsilon:
            raise DprepError(
                Code.E_FDD_DATA_ERROR,
                f"the {which} record is at {iso(found, 3)}, but the header says {iso(stated, 3)}",
                cut=which == "last" and bool(found < stated),
            )


def check_within(times: Floats, span: Span) -> None:
    outside = np.flatnonzero((times < span.start) | (times >= span.end))
    if outside.size:
        at = int(outside[0])
        raise DprepError(
            Code.E_PROCESS_RANGE_ERROR,
            f"record {at + 1} ({iso(times[at], 3)}) is outside the range to process, {span}",
        )


def check_no_overlap(earlier: Floats, later: Floats, code: Code, neighbour: str) -> None:
    if later[0] <= earlier[-1]:
        raise DprepError(
            code,
            f"the data overlap {neighbour}: one runs to {iso(earlier[-1], 3)} "
            f"and the next starts at {iso(later[0], 3)}",
        )
