"""Merging the Level-0 deliveries of one segment, packet by packet.

The later delivery is used wherever it has packets, and earlier ones fill its gaps. Two copies
whose clocks differ are never interleaved: there the later takes its whole span.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dprep.archive.deliveries import Piece
from dprep.intake.misdated import seconds_between
from dprep.records import Floats, Integers, Records, magnitude, picked

_NEAR_STEPS = 10  # records of two copies that lie this near can be compared
_OFF_THE_GRID = 0.1  # of a step
_CLOCK_SECONDS = 0.1  # along the orbit this is 750 m, which is more than any routine update


@dataclass(frozen=True)
class DecodedPiece:
    piece: Piece
    records: Records


def merged(
    latest_first: Sequence[DecodedPiece], epsilon: float
) -> tuple[list[DecodedPiece], list[str]]:
    """What each copy gives, and any warnings."""
    warnings = []
    eligible: list[DecodedPiece] = []
    for copy in latest_first:
        for later in eligible:
            if _clocks_differ(later, copy, epsilon):
                warnings.append(
                    f"The clocks of {copy.piece.origin.name} and {later.piece.origin.name} "
                    "differ, so the first does not fill the gaps of the second"
                )
                copy = DecodedPiece(copy.piece, _outside(copy.records, later))
        eligible.append(copy)

    # A doubtful packet may have been cut short, and so comes after every other copy of it.
    taken = np.zeros(0)
    chosen = [np.zeros(len(copy.records), bool) for copy in eligible]
    for doubtful in (False, True):
        for copy, is_chosen in zip(eligible, chosen, strict=True):
            time = copy.records["time"]
            is_new = np.isin(time, copy.piece.doubtful) == doubtful
            if len(taken):
                is_new &= np.abs(time - taken[_nearest(taken, time)]) > copy.piece.step / 2
            is_chosen |= is_new
            taken = np.sort(np.concatenate([taken, time[is_new]]))
    given = [
        DecodedPiece(c.piece, picked(c.records, mask))
        for c, mask in zip(eligible, chosen, strict=True)
    ]
    return given, warnings


def _nearest(times: Floats, wanted: Floats) -> Integers:
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def _outside(records: Records, other: DecodedPiece) -> Records:
    margin = other.piece.step / 2
    first, last = other.records["time"][[0, -1]]
    return picked(records, (records["time"] < first - margin) | (records["time"] > last + margin))


def _clocks_differ(later: DecodedPiece, earlier: DecodedPiece, epsilon: float) -> bool:
    if not (len(later.records) and len(earlier.records)):
        return False
    if len(_outside(earlier.records, later)) == len(earlier.records):
        return False  # they are not interleaved anyway
    step = later.piece.step
    nearest = later.records[_nearest(later.records["time"], earlier.records["time"])]
    apart = earlier.records["time"] - nearest["time"]

    # Two copies of one packet have the very same time, and its neighbours lie on one grid.
    overlap = np.abs(apart) <= step / 2
    near = overlap if overlap.any() else np.abs(apart) < _NEAR_STEPS * step
    if not near.any():
        return False
    off_grid = np.median(np.abs(apart[near] - step * np.rint(apart[near] / step)))
    if off_grid > (epsilon if overlap.any() else _OFF_THE_GRID * step):
        return True

    # A clock that is out by whole steps shows only in what the packets hold.
    if "position" not in (earlier.records.dtype.names or ()):
        return _same_attitude_at_other_times(later.records, earlier.records, epsilon)
    really_apart = seconds_between(nearest[near], earlier.records[near])
    is_in_orbit = np.abs(magnitude(earlier.records["position"][near]) - 7e6) < 2e6
    is_in_orbit &= np.abs(magnitude(nearest["position"][near]) - 7e6) < 2e6
    agrees = np.abs(really_apart - apart[near]) < _CLOCK_SECONDS
    return bool(2 * np.count_nonzero(is_in_orbit & ~agrees) > np.count_nonzero(is_in_orbit))


def _same_attitude_at_other_times(one: Records, other: Records, epsilon: float) -> bool:
    name = "quaternion" if "quaternion" in (one.dtype.names or ()) else "axes"
    values = [records[name].sum(axis=1) for records in (one, other)]
    _, in_one, in_other = np.intersect1d(*values, return_indices=True)
    nearest = _nearest(one["time"], other["time"])
    overlap = np.abs(one["time"][nearest] - other["time"]) <= epsilon
    alike = np.count_nonzero(overlap & (values[0][nearest] == values[1]))
    if 2 * alike > np.count_nonzero(overlap) or len(in_one) < _NEAR_STEPS:
        return False
    shift = one["time"][in_one] - other["time"][in_other]
    return bool(np.median(np.abs(shift - np.median(shift))) <= epsilon < abs(np.median(shift)))
