"""True-of-date equator crossings, measured between pairs of good records."""

import numpy as np

from dprep.orbit import frames, motion
from dprep.records import Floats, Integers, Records

# A `close` node lies between records near enough together for any granule to measure it.
NODE = np.dtype([("time", "f8"), ("longitude", "f8"), ("ascending", "?"), ("close", "?")])
WIDEST_BRACKET_SECONDS = 61.0
_LONGEST_COAST_SECONDS = 2.2 * 7200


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
    before = good[at]
    after = good[at + 1]
    close = after["time"] - before["time"] <= max(WIDEST_BRACKET_SECONDS, 1.5 * interval)
    before, after = before[close], after[close]
    matrices = frames.true_of_date(before["time"])
    start, end = (np.einsum("nij,nj->in", matrices, side["position"]) for side in (before, after))
    share = start[2] / (start[2] - end[2])
    x, y, _ = start + share * (end - start)
    nodes = np.empty(len(before), NODE)
    nodes["time"] = before["time"] + share * (after["time"] - before["time"])
    nodes["longitude"] = frames.wrapped(np.arctan2(y, x) - frames.sidereal_time(nodes["time"]))
    nodes["ascending"] = end[2] > start[2]
    nodes["close"] = after["time"] - before["time"] <= WIDEST_BRACKET_SECONDS
    return nodes


def coast_to(
    good: Records, guess: float, ascending: bool, epoch: float
) -> tuple[float, float] | None:
    """The time and longitude of a node that no records bracket, by a coast from the nearest.

    `guess` only says which node is meant. So two granules that have the same records, and give
    the same `epoch`, get the very same answer.
    """
    axis = frames.true_of_date(epoch)[2]
    time = good["time"]

    def from_record(at: int, way: int) -> tuple[float, Floats] | None:
        state = motion.states_of(good[at : at + 1])
        seconds, places = motion.crossings(state, way * _LONGEST_COAST_SECONDS, axis, ascending)
        near = np.flatnonzero(np.abs(time[at] + seconds - guess) < 1000)
        return (float(time[at] + seconds[near[0]]), places[near[0]]) if near.size else None

    if not len(good):
        return None
    # A first coast, from one end, takes the place of the guess in choosing the record.
    rough = from_record(0, 1 if time[0] < guess - 1000 else -1) or from_record(0, 1)
    if rough is None:
        return None
    nearest = int(np.abs(time - rough[0]).argmin())
    way = 1 if time[nearest] <= rough[0] else -1
    node, position = from_record(nearest, way) or from_record(nearest, -way) or rough
    x, y, _ = frames.true_of_date(node) @ position
    return node, float(frames.wrapped(np.arctan2(y, x) - frames.sidereal_time(np.array([node])))[0])
