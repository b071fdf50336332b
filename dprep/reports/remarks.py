"""A granule's gaps and its runs beyond a limit, in words, and why it passes or fails."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dprep import rotations, segments
from dprep.archive.ledger import Version
from dprep.errors import counted
from dprep.flags import Flag, bits, in_range
from dprep.formats.toolkit.granule import Granule
from dprep.records import Floats, Records, stretches_of
from dprep.settings.parameters import FddAttitudeParameters
from dprep.streams import EULER_ORDER, Stream

_AXES = "roll", "pitch", "yaw", "X rate", "Y rate", "Z rate"


@dataclass(frozen=True)
class Remark:
    start: float  # TAI93
    end: float
    text: str


def gaps(granule: Granule, product: Version, segment: int) -> Iterator[Remark]:
    """Each from the record before it, or the segment's start, to the record after, or its end."""
    records = granule.records
    time = records["time"]
    is_ours = records["flags"] & bits(Flag.REPAIRED, Flag.FILLED) != 0
    is_delivered = ~is_ours | (not granule.is_ephemeris)
    for bad in product.findings:
        is_delivered |= (time >= bad.start) & (time <= bad.end) & (bad.records > 0)
    interval = float(granule.header["interval"])
    span = segments.span(segment)
    edges = np.r_[span.start - interval / 2, time[is_delivered], span.end + interval / 2]
    widths = np.diff(edges)
    widths[[0, -1]] -= interval / 2  # so that a record just outside the segment is no gap
    for at in np.flatnonzero(widths > 1.5 * interval):
        start, end = np.clip(edges[at : at + 2], span.start, span.end).tolist()
        inside = records[is_ours & (time > start) & (time < end)]
        count = max(round(float(widths[at]) / interval) - 1, 1)
        text = f"A gap of {end - start:.1f} s, or {counted(count, 'record')}: {_outcome(inside)}"
        yield Remark(start, end, text)


def _outcome(inside: Records) -> str:
    if not len(inside):
        return "left open"
    is_filled = (inside["flags"] & bits(Flag.FILLED)).any()
    return "filled by orbit determination" if is_filled else "repaired by interpolation"


def beyond_limits(granule: Granule, limits: FddAttitudeParameters) -> Iterator[Remark]:
    """Of attitude. What only the dynamics check has caught is among the product's findings."""
    if granule.is_ephemeris:
        return
    records = granule.as_delivered().records
    flags = records["flags"]
    is_out_of_range = ~in_range(flags)
    is_real = flags & bits(Flag.DYNAMICS_FAILED) == 0
    is_beyond = is_out_of_range | (is_real & (flags & bits(Flag.OUT_OF_BOUNDS) != 0))
    for first, stop in stretches_of(is_beyond):
        run = records[first:stop]
        limit = "red" if (run["flags"] & bits(Flag.RED_LOW, Flag.RED_HIGH)).any() else "yellow"
        sizes = np.nan_to_num(np.abs(_axes_of(run, granule))).max(axis=1)
        axis = int(np.argmax(sizes / limits.limits(limit)))
        bound = "its range" if is_out_of_range[first:stop].any() else f"its {limit} limit"
        unit = "arcsec" if axis < 3 else "arcsec/s"
        text = (
            f"{counted(len(run), 'record')} with {_AXES[axis]} beyond {bound}, "
            f"at up to {sizes[axis] / rotations.ARCSECOND:.1f} {unit}"
        )
        yield Remark(run["time"][0], run["time"][-1], text)


def _axes_of(records: Records, granule: Granule) -> Floats:
    with np.errstate(all="ignore"):
        body = rotations.from_euler(records["euler"].T, granule.euler_order)
        return np.vstack([rotations.to_euler(body, EULER_ORDER)[[1, 2, 0]], records["rates"].T])


def verdict(product: Version, stream: Stream) -> str:
    summary = product.summary
    if summary.faults:
        text = f"It fails QA: {'; '.join(summary.faults)}."
        if stream is Stream.EDOS_ATTITUDE and not product.replace:
            text += " Gaps and slews are routine in on-board attitude, so nothing is asked for."
        return text
    reasons = []
    if summary.repaired:
        reasons.append("repaired records do not count as missing")
    if summary.between_passes:
        reasons.append("time between passes does not count as missing")
    if summary.missing > (summary.between_passes or 0):
        reasons.append("no gap is long, and under 0.5% of its records are missing")
    if summary.excused:
        reasons.append("motion that obeys the laws of motion is real, though it is beyond a limit")
    if summary.out_of_bounds > summary.excused:
        reasons.append("under 0.5% of its records are out of bounds")
    return f"It passes QA: {'; '.join(reasons) or 'nothing is missing or out of bounds'}."
