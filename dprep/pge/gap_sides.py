"""Choosing the records on each side of a long gap from which its fill is fitted.

A side ends at the nearest *cut*: a burn, a large update, a break, or a change of source.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from dprep.filling import fill
from dprep.filling.fill import Fill, Refusal, TooLittleData
from dprep.records import EPHEMERIS, Records
from dprep.segments import Span

_LEAST_SHORTENED_SIDE_SECONDS = 1800.0


def best_fill(
    records: Records, gap: Span, cuts: Sequence[Span], other_gaps: Sequence[Span], interval: float
) -> Fill:
    """Raises `Refusal` if no choice of sides gives one."""
    try:
        made = _fill_between(records, gap, cuts, interval)
    except TooLittleData:
        # What cut a side so short may be an update that the fit can bear.
        return _fill_between(records, gap, [], interval)
    except Refusal:
        # A burn may lie unseen in another gap, so the sides now end at those too.
        first = gap.start - _LEAST_SHORTENED_SIDE_SECONDS
        last = gap.end + _LEAST_SHORTENED_SIDE_SECONDS
        far_enough = [one for one in other_gaps if one.end < first or one.start > last]
        return _fill_between(records, gap, [*cuts, *far_enough], interval)
    with suppress(Refusal):  # longer sides may be worth more than an update costs
        uncut = _fill_between(records, gap, [], interval)
        if uncut.bound_metres < made.bound_metres:
            return uncut
    return made


def _fill_between(records: Records, gap: Span, cuts: Sequence[Span], interval: float) -> Fill:
    earlier_ends = [cut.end for cut in cuts if cut.end <= gap.start]
    later_starts = [cut.start for cut in cuts if cut.start >= gap.end]
    first = max([gap.start - fill.LONGEST_SIDE_SECONDS, *earlier_ends])
    last = min([gap.end + fill.LONGEST_SIDE_SECONDS, *later_starts])
    time = records["time"]
    before = records[time.searchsorted(first) : time.searchsorted(gap.start, "right")]
    after = records[time.searchsorted(gap.end) : time.searchsorted(last, "right")]
    made = _fill_once(before.tobytes(), after.tobytes(), interval)
    if isinstance(made, Refusal):
        raise made
    return made


@lru_cache(maxsize=8)
def _fill_once(before: bytes, after: bytes, interval: float) -> Fill | Refusal:
    """Each granule near a gap asks for its fill, and so does their attitude."""
    try:
        return fill.fill(
            np.frombuffer(before, EPHEMERIS), np.frombuffer(after, EPHEMERIS), interval
        )
    except Refusal as refusal:
        return refusal
    except np.linalg.LinAlgError:
        return Refusal("the fit does not converge")
