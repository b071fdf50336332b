"""Gap analysis (paper 1.2.1.4): which records are lacking, and the flags on either side."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dprep.flags import Flag
from dprep.records import Flags, Floats, Integers, Mask
from dprep.segments import Cadence, Span

_LONGEST_PASS_SECONDS = 960.0


class Seam(NamedTuple):
    """The nearest record of a neighbouring granule."""

    time: float
    # Where EDOS and FDD meet, the seam is judged by EDOS's cadence with this allowance.
    edos: Cadence | None = None
    allowance: float = 0.0


@dataclass(frozen=True)
class Gaps:
    """For n records, the n + 1 intervals before, between and after them."""

    missing: Integers  # the whole length of the gap, in records; 0 where none is seen
    long: Mask
    lacking: Integers  # how many of those records belong inside the segment

    def flags(self) -> Flags:
        # With a spare place at each end, since a gap at a seam has a record on one side only.
        flags = np.zeros(len(self.missing) + 1, np.uint32)
        at = np.flatnonzero(self.missing > 0)
        for side, if_long, if_short in (
            (at, Flag.LONG_GAP_FOLLOWS, Flag.SHORT_GAP_FOLLOWS),
            (at + 1, Flag.LONG_GAP_PRECEDES, Flag.SHORT_GAP_PRECEDES),
        ):
            flags[side] |= np.where(self.long[at], np.uint32(if_long), np.uint32(if_short))
        return flags[1:-1]

    def lie_between_passes(self, interval: float) -> Mask:
        """Those that are longer than any pass, or have no record beyond them."""
        is_open_ended = (self.missing == 0) & (self.lacking > 0)
        between: Mask = is_open_ended | (self.missing * interval > _LONGEST_PASS_SECONDS)
        return between

    @property
    def lacks_long(self) -> bool:
        """Whether the segment itself lacks records by a long gap."""
        return bool((self.long & (self.lacking > 0)).any())


def missing_between(times: Floats, interval: float) -> Integers:
    missing: Integers = np.maximum(np.rint(np.diff(times) / interval).astype(np.int64) - 1, 0)
    return missing


def find(
    times: Floats, span: Span, cadence: Cadence, before: Seam | None, after: Seam | None
) -> Gaps:
    missing = np.concatenate([[0], missing_between(times, cadence.interval), [0]])
    long = missing >= cadence.long_gap
    lacking = missing.copy()
    # A record due exactly at the start belongs here; one due at the end does not.
    room_before = max(math.floor((times[0] - span.start + 1e-5) / cadence.interval), 0)
    room_after = math.ceil((span.end - times[-1] - cadence.epsilon) / cadence.interval) - 1
    for at, seam, room in ((0, before, room_before), (-1, after, max(room_after, 0))):
        if seam is None:
            lacking[at] = room
            long[at] = room >= cadence.long_gap
            continue
        width = abs(seam.time - times[at])
        if width > seam.allowance + cadence.epsilon:
            expected = seam.edos or cadence
            missing[at] = max(round(width / expected.interval) - 1, 1 if seam.edos else 0)
            long[at] = missing[at] >= expected.long_gap
            lacking[at] = room if missing[at] else 0
            if not seam.edos:
                lacking[at] = min(room, missing[at])
    return Gaps(missing, long, lacking)
