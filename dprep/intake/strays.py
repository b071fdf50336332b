"""Packets with a wild time, known by their states: those still follow from their neighbours'."""

import numpy as np

from dprep.records import Floats, Integers, Mask, Records, magnitude
from dprep.segments import Cadence
from dprep.timescale import iso

_LONGEST_RUN = 10  # of strays at one end of a file
_SALVAGED_SHARE = 0.01
_MOST_WARNINGS = 200


def sort_out(
    records: Records, cadence: Cadence, salvage: bool
) -> tuple[Integers | None, tuple[str, ...]]:
    """The records to keep, in order, or None for all as they stand; and what to say of the rest."""
    count, interval = len(records), cadence.interval
    head = _at_end(records[: _LONGEST_RUN + 3], interval)
    tail = _at_end(records[: -_LONGEST_RUN - 4 : -1], -interval)
    if head + tail >= count:
        head = tail = 0
    kept = np.arange(head, count - tail)
    why = "its state follows its neighbour's by one interval, but its time does not"
    warnings = [
        _said(records, at, "dropped", why) for at in (*range(head), *range(count - tail, count))
    ]
    time = records["time"][head : count - tail]
    if salvage and not _is_orderly(time, cadence):
        order, dropped, moved = _salvaged(records[head : count - tail], cadence)
        if len(dropped) + len(moved) < _SALVAGED_SHARE * count:
            why = "its time is wild, or another packet has it"
            warnings += [_said(records, at, "dropped", why) for at in kept[dropped].tolist()]
            warnings += [
                _said(records, at, "moved", "it was out of order") for at in kept[moved].tolist()
            ]
            kept = kept[order]
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = [f"and {len(warnings) - _MOST_WARNINGS} more packets likewise"]
    return (kept if warnings else None), tuple(warnings)


def _is_orderly(time: Floats, cadence: Cadence) -> bool:
    return bool((np.diff(time) > cadence.epsilon).all())


def _said(records: Records, at: int, verb: str, why: str) -> str:
    time = float(records["time"][at])
    when = f", dated {iso(time, 3)}," if abs(time) < 6e9 else ""
    return f"Packet {at + 1}{when} is {verb} as a stray: {why}"


def _follows(before: Records, after: Records, seconds: Floats | float) -> Mask:
    """Whether one state is that many seconds after another. It holds in any frame."""
    with np.errstate(all="ignore"):
        travel = (before["velocity"] + after["velocity"]) / 2 * np.reshape(seconds, (-1, 1))
        miss = magnitude(after["position"] - before["position"] - travel)
        return miss < 0.1 * magnitude(travel)


def _at_end(records: Records, interval: float) -> int:
    """How many of the first records are strays. `interval` is negative for a file's end."""
    time = records["time"]
    regular = np.abs(np.diff(time) - interval) < abs(interval) / 2
    if len(records) < 4 or regular.all():
        return 0
    chained = _follows(records[:-1], records[1:], interval)
    # The strays end at the last irregular step, and at least two regular ones must follow it.
    count = int(np.flatnonzero(~regular)[-1]) + 1
    if count > len(regular) - 2 or not chained[:count].all():
        return 0
    error = np.abs(time[:count] - (time[count] - interval * np.arange(count, 0, -1)))
    return count if (error > abs(interval) / 2).all() else 0


def _salvaged(records: Records, cadence: Cadence) -> tuple[Integers, Integers, Integers]:
    """The order of the records to keep, those that are dropped, and those that are moved."""
    from scipy.ndimage import median_filter

    time = np.nan_to_num(records["time"], nan=-1e10)
    # Less its nominal growth, time is level but for steps at gaps, which a median keeps.
    level = time - cadence.interval * np.arange(len(time))
    astray = np.abs(level - median_filter(level, 21, mode="nearest")) > cadence.interval / 2
    rising = np.diff(time, prepend=-np.inf) > cadence.epsilon
    steady = np.flatnonzero(~astray)
    steady = steady[np.argsort(time[steady], kind="stable")]
    nearest = steady[np.searchsorted(time[steady], time).clip(0, len(steady) - 1)]
    apart = time[nearest] - time
    belongs = ~astray | ((np.abs(apart) < 120) & _follows(records, records[nearest], apart))
    order = np.flatnonzero(belongs)
    order = order[np.lexsort((astray[order], time[order]))]
    order = order[np.diff(time[order], prepend=-np.inf) > cadence.epsilon]
    dropped = np.setdiff1d(np.arange(len(time)), order)
    return order, dropped, order[(astray[order] | ~rising[order]) & (order != np.sort(order))]
