"""True-of-date equator crossings, measured between pairs of good records."""

import numpy as np

from dprep.orbit import frames
from dprep.records import Integers, Records

NODE = np.dtype([("time", "f8"), ("longitude", "f8"), ("ascending", "?")])
_WIDEST_BRACKET_SECONDS = 61.0


def sign_changes(records: Records) -> Integers:
    """The index of each record after which the spacecraft is on the equator's other side."""
    if not len(records):
        return np.zeros(0, np.int64)
    pole = frames.true_of_date(float(records["time"][len(records) // 2]))[2]
    x, y, z = records["position"].T
    with np.errstate(all="ignore"):
        north = x * pole[0] + y * pole[1] + z * pole[2] >= 0
    return np.flatnonzero(north[1:] != north[:-1])


def measure(good: Records, interval: float) -> Records:
    """The nodes that `good` records bracket closely enough for linear interpolation."""
    at = sign_changes(good)
    before, after = good[at], good[at + 1]
    close = after["time"] - before["time"] <= max(_WIDEST_BRACKET_SECONDS, 1.5 * interval)
    before, after = before[close], after[close]
    matrices = frames.true_of_date(before["time"])
    start, end = (np.einsum("nij,nj->in", matrices, side["position"]) for side in (before, after))
    share = start[2] / (start[2] - end[2])
    x, y, _ = start + share * (end - start)
    nodes = np.empty(len(before), NODE)
    nodes["time"] = before["time"] + share * (after["time"] - before["time"])
    nodes["longitude"] = frames.wrapped(np.arctan2(y, x) - frames.sidereal_time(nodes["time"]))
    nodes["ascending"] = end[2] > start[2]
    return nodes
