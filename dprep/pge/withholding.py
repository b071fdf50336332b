"""Making a granule that no reader can take a wrong answer from, whether or not it reads a flag.

NASA's Toolkit masks a pixel only if both streams are flagged, and in HDF it interpolates over any
gap. What it cannot use is NaN. So a wrong record holds NaN, and an interval that must not be
interpolated over holds *posts*: rows of NaN just inside its ends.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dprep.flags import Flag, bits
from dprep.formats.toolkit.granule import Granule
from dprep.orbit.interpolation import LONGEST_GAP_SECONDS, SAME_TIME_SECONDS
from dprep.records import Floats, picked, values_of
from dprep.segments import Span

_POST_SECONDS = 1e-3  # from the record that a post guards


def guarded(granule: Granule, span: Span, near: Floats, cuts: Sequence[Span] = ()) -> Granule:
    """The granule with its wrong records withheld, and with posts in its long gaps and `cuts`.

    `span` is the time that no other granule covers. `near` has the times of the neighbours'
    records, in order, and may have the granule's own too.
    """
    time = granule.records["time"]
    posts = _posts([*_gaps_within(time), *_gaps_at_ends(time, span, near)], time, span)
    for cut in cuts:
        is_ours = cut.start >= time[0]
        posts.add(cut.start + _POST_SECONDS if is_ours else cut.end - _POST_SECONDS)
    granule = replace(granule, posts=tuple(sorted(posts)))
    is_wrong = granule.records["flags"] & bits(Flag.DYNAMICS_FAILED) != 0
    if not is_wrong.any():
        return granule
    records = granule.records.copy()
    values_of(records)[is_wrong] = np.nan
    return replace(granule, records=records, withheld=picked(granule.records, is_wrong))


def _gaps_within(time: Floats) -> list[Span]:
    long = np.flatnonzero(np.diff(time) > LONGEST_GAP_SECONDS + SAME_TIME_SECONDS)
    return list(map(Span, time[long].tolist(), time[long + 1].tolist()))


def _gaps_at_ends(time: Floats, span: Span, near: Floats) -> list[Span]:
    """With no neighbour on a side, only what the granule itself lacks is known to be a gap."""
    first, last = time[[0, -1]].tolist()
    earlier = near[near < first]
    later = near[near > last]
    before = Span(float(earlier[-1]) if len(earlier) else span.start - _POST_SECONDS, first)
    after = Span(last, float(later[0]) if len(later) else span.end)
    # In HDF a seam of exactly the longest gap fails the Toolkit's whole call.
    return [one for one in (before, after) if one.seconds > LONGEST_GAP_SECONDS - SAME_TIME_SECONDS]


def _posts(closed: Sequence[Span], time: Floats, span: Span) -> set[float]:
    """At both ends of the granule's part of each interval.

    So a post stands on each side of a boundary that a gap crosses, and the two headers leave no
    time between them, at which the Toolkit would fail a whole call.
    """
    start = min(span.start, float(time[0]))
    end = max(span.end - _POST_SECONDS, float(time[-1]))
    posts: set[float] = set()
    for one in closed:
        first = max(one.start + _POST_SECONDS, start)
        last = min(one.end - _POST_SECONDS, end)
        if first <= last:
            posts |= {first, last} if last - first > _POST_SECONDS else {first}
    return posts
