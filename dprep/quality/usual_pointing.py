"""Which side of a break of attitude is the wrong one, for a spacecraft that points at the Earth."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress, pairwise

import numpy as np

from dprep.orbit.interpolation import LONGEST_GAP_SECONDS
from dprep.quality.dynamics.pointing import Break
from dprep.records import Floats, Mask, magnitude
from dprep.segments import Span

LONGEST_SLEW_SECONDS = 1800.0  # a spacecraft is back at the Earth within this
_NEARLY_ALL = 0.98
_LEAST_SHARE_OUT = 0.1
_CLEARLY_MORE = 4.0
_MARGIN_SECONDS = 1e-3  # so that a span holds the records at its ends
_LARGEST_OFFSET = 1.25  # of the break: what is further out than that has another cause


@dataclass(frozen=True)
class Sides:
    wrong: list[Span]
    right: list[Span]  # the other side of a break from one that is wrong

    def is_wrong(self, time: Floats) -> Mask:
        wrong = np.zeros(len(time), bool)
        for span in self.wrong:
            wrong |= (time > span.start) & (time < span.end)
        return wrong

    def is_right(self, first: float, last: float) -> bool:
        return any(span.start < first and last < span.end for span in self.right)


def beyond(offsets: Floats, usual: Floats) -> Floats:
    """How far each of the `offsets`, (3, n), lies outside the `usual` roll, pitch and yaw."""
    return magnitude(np.maximum(np.abs(offsets) - usual[:, None], 0).T)


def sides_of(breaks: Sequence[Break], time: Floats, offsets: Floats, usual: Floats | None) -> Sides:
    """`offsets` is the turn from the orbital frame to the body at each `time`, as a vector.

    With no `usual` pointing, a side is on target if it is far nearer that frame than the break is
    large.
    """
    edges = [-np.inf, *((one.before + one.after) / 2 for one in breaks), np.inf]
    stretches = [Span(start, end) for start, end in pairwise(edges)]
    wrong, right = [], []
    for step, whole in zip(breaks, pairwise(stretches), strict=True):
        outside = beyond(offsets, np.full(3, step.radians / 4) if usual is None else usual)
        is_off = partial(_is_off, time, outside, step.radians)
        # The step may have been undone in a gap, so what lies past one is judged by itself.
        since = max(whole[0].start, step.since - _MARGIN_SECONDS)
        until = min(whole[1].end, step.until + _MARGIN_SECONDS)
        near = Span(since, whole[0].end), Span(whole[1].start, until)
        far = Span(whole[0].start, since), Span(until, whole[1].end)
        for this, other in ((0, 1), (1, 0)):
            if is_off(near[this], near[other]):
                wrong.append(whole[this] if is_off(far[this], near[other]) else near[this])
                right.append(whole[other])
            elif is_off(whole[this], whole[other]):
                wrong.append(whole[this])
                right.append(whole[other])
    is_sound = [not any(one.start <= bad.start < one.end for bad in wrong) for one in right]
    return Sides(wrong, list(compress(right, is_sound)))


def _is_off(time: Floats, outside: Floats, radians: float, side: Span, other: Span) -> bool:
    """Whether a side is off target by about the break's `radians`, though the other is on it."""
    ours, theirs = (outside[(time > one.start) & (time < one.end)] for one in (side, other))
    if not (len(ours) and len(theirs)):
        return False
    share, other_share = (
        np.mean((one > 0) & (one <= _LARGEST_OFFSET * radians)) for one in (ours, theirs)
    )
    is_other_on_target = np.mean(theirs == 0) > 0.5
    return bool(is_other_on_target and share > max(_LEAST_SHARE_OUT, _CLEARLY_MORE * other_share))


def off_target(breaks: Sequence[Break], time: Floats, offsets: Floats, usual: Floats) -> list[Span]:
    """The stretches that are off the `usual` pointing throughout, for longer than any slew.

    The break that led there may lie in a gap, or hours before.
    """
    after_gaps = np.flatnonzero(np.diff(time) > 2 * LONGEST_GAP_SECONDS) + 1
    after_breaks = time.searchsorted([one.after for one in breaks])
    starts = np.unique(np.r_[0, after_gaps, after_breaks, len(time)]).astype(int)
    edges = np.r_[-np.inf, (time[1:] + time[:-1]) / 2, np.inf]
    for one, at in zip(breaks, after_breaks, strict=True):
        edges[at] = (one.before + one.after) / 2
    is_outside = beyond(offsets, usual) > 0
    return [
        Span(float(edges[first]), float(edges[stop]))
        for first, stop in pairwise(starts.tolist())
        if time[stop - 1] - time[first] >= LONGEST_SLEW_SECONDS
        and is_outside[first:stop].mean() >= _NEARLY_ALL
    ]
