"""Merging the deliveries of one segment: Level 0 packet by packet, and FDD's attitude by its gaps.

The later delivery is used wherever it has sound packets, and earlier ones give the rest. Two copies
whose clocks differ are never interleaved: there the later takes its whole span.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dprep import rotations
from dprep.archive.deliveries import Extent, Piece
from dprep.intake.misdated import seconds_between
from dprep.quality import soundness
from dprep.quality.dynamics import body_rates
from dprep.records import AttitudeFrame, Floats, Integers, Mask, Records, joined, magnitude, picked
from dprep.rotations import ARCSECOND
from dprep.settings.parameters import EdosParameters

_NEAR_STEPS = 10  # records of two copies that lie this near can be compared
_OFF_THE_GRID = 0.1  # of a step
_CLOCK_SECONDS = 0.1  # along the orbit this is 750 m, which is more than any routine update
_MOST_COMPARED = 4  # of the later copies, those that give the most; the rest share their clock
_SAMPLES = 200


@dataclass(frozen=True)
class DecodedPiece:
    piece: Piece
    records: Records


@dataclass(frozen=True)
class Merged:
    """The best of the copies so far, in time order."""

    records: Records
    owners: Integers  # the place of each record's copy, the latest first
    warnings: tuple[str, ...] = ()

    def with_more(self, records: Records, owner: int) -> "Merged":
        if not len(records):
            return self
        every = joined([self.records, records])
        order = np.argsort(every["time"], kind="stable")
        owners = np.r_[self.owners, np.full(len(records), owner)]
        return Merged(picked(every, order), owners[order], self.warnings)

    def warning(self, text: str) -> "Merged":
        return Merged(self.records, self.owners, (*self.warnings, text))


def _of_one(copy: DecodedPiece) -> Merged:
    return Merged(copy.records, np.zeros(len(copy.records), np.int64))


def by_spans(latest_first: Sequence[DecodedPiece], overruled: Sequence[Sequence[Extent]]) -> Merged:
    """Each copy gives what lies outside its `overruled` spans."""
    held = _of_one(latest_first[0])
    for place, copy in enumerate(latest_first[1:], 1):
        records = copy.records
        for start, end in overruled[place]:
            records = picked(records, (records["time"] < start) | (records["time"] > end))
        held = held.with_more(records, place)
    return held


def of_level0(latest_first: Sequence[DecodedPiece], p: EdosParameters) -> Merged:
    held = _of_one(latest_first[0])
    at_odds: set[int] = set()  # copies whose clock has differed from another's
    for place, copy in enumerate(latest_first[1:], 1):
        for owner in sorted(at_odds | _main_owners(held, copy)):
            later = latest_first[owner]
            if _clocks_differ(later, copy, p.clock_epsilon_seconds):
                at_odds.add(owner)
                held = held.warning(
                    f"The clocks of {copy.piece.origin.name} and {later.piece.origin.name} "
                    "differ, so the first does not fill the gaps of the second"
                )
                copy = DecodedPiece(copy.piece, _outside(copy.records, later))
        if len(copy.records):
            held = _with_copy(held, latest_first, copy, place, p)
    return held


def _main_owners(held: Merged, copy: DecodedPiece) -> set[int]:
    margin = _NEAR_STEPS * copy.piece.step
    first, stop = held.records["time"].searchsorted(
        copy.records["time"][[0, -1]] + [-margin, margin]
    )
    counts = np.bincount(held.owners[first:stop])
    return {int(one) for one in np.argsort(-counts)[:_MOST_COMPARED] if counts[one]}


def _with_copy(
    held: Merged, copies: Sequence[DecodedPiece], copy: DecodedPiece, place: int, p: EdosParameters
) -> Merged:
    """With the packets of `copy` that are new, and those that are sounder than their rivals."""
    time = copy.records["time"]

    def rivals_in(records: Records) -> tuple[Integers, Mask]:
        nearest = _nearest(records["time"], time)
        return nearest, np.abs(records["time"][nearest] - time) <= copy.piece.step / 2

    at, has_rival = rivals_in(held.records)
    if not has_rival.all():
        held = held.with_more(picked(copy.records, ~has_rival), place)
        at, _ = rivals_in(held.records)
    at = at[has_rival]
    theirs = picked(copy.records, has_rival)
    differs = ~_are_identical(picked(held.records, at), theirs)

    # A doubtful packet may have been cut short, and so gives way to any other copy of it.
    is_doubtful = np.isin(theirs["time"], copy.piece.doubtful)
    wins = np.zeros(len(at), bool)
    for owner in np.unique(held.owners[at]).tolist():
        if doubtful := copies[owner].piece.doubtful:
            wins |= (held.owners[at] == owner) & np.isin(held.records["time"][at], doubtful)
    wins &= ~is_doubtful
    is_contested = differs & ~wins & ~is_doubtful
    if p.dynamics_check and is_contested.any():
        wins |= soundness.are_sounder(held.records, at, theirs, is_contested, p)
    if not wins.any():
        return held
    records, owners = held.records.copy(), held.owners.copy()
    records[at[wins]] = theirs[wins]
    owners[at[wins]] = place
    return Merged(records, owners, held.warnings)


def _are_identical(one: Records, other: Records) -> Mask:
    same = np.ones(len(one), bool)
    for name in one.dtype.names or ():
        same &= (one[name] == other[name]).reshape(len(one), -1).all(axis=1) if len(one) else True
    return same


def of_attitude(latest_first: Sequence[DecodedPiece], tolerance_arcsec: float) -> Merged:
    """A file takes its whole span, but an earlier one that agrees with it fills its gaps."""
    held = _of_one(latest_first[0])
    for place, copy in enumerate(latest_first[1:], 1):
        time = copy.records["time"]
        held_time = held.records["time"]
        step = max(copy.piece.step, latest_first[0].piece.step)
        is_in_gap = np.abs(held_time[_nearest(held_time, time)] - time) > 0.75 * step
        wanted = np.ones(len(time), bool)
        for later in latest_first[:place]:
            wanted &= _is_outside(time, later, min(later.piece.step, 1.024) / 2)
        if (is_in_gap & ~wanted).any():
            if _arcsec_between(held.records, copy) <= tolerance_arcsec:
                wanted |= is_in_gap
            else:
                held = held.warning(
                    f"{copy.piece.origin.name} is not seen to agree with the later attitude, "
                    "so it does not fill its gaps"
                )
        held = held.with_more(picked(copy.records, wanted), place)
    return held


def _arcsec_between(held: Records, copy: DecodedPiece) -> float:
    """The median angle between the two, where they overlap in one frame; else infinite."""
    time = copy.records["time"]
    sample = held[:: len(held) // (10 * _SAMPLES) + 1]
    after = time.searchsorted(sample["time"]).clip(1, max(len(time) - 1, 1)) % len(time)
    start, end = copy.records[after - 1], copy.records[after]
    with np.errstate(all="ignore"):
        share = (sample["time"] - start["time"]) / (end["time"] - start["time"])
        first, second = body_rates.quaternions(start), body_rates.quaternions(end)
        second *= np.sign(rotations.dot(first, second))
        between = rotations.unit(first + share * (second - first))
        turn = rotations.multiply(rotations.inverse(between), body_rates.quaternions(sample))
        angles = np.nan_to_num(magnitude(rotations.rotation_vector(turn).T), nan=np.inf)
    overlaps = (share >= 0) & (share <= 1) & (end["time"] - start["time"] < 2.5 * copy.piece.step)
    overlaps &= (sample["frame"] == AttitudeFrame.J2000) == (start["frame"] == AttitudeFrame.J2000)
    return float(np.median(angles[overlaps])) / ARCSECOND if overlaps.any() else np.inf


def _nearest(times: Floats, wanted: Floats) -> Integers:
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def _outside(records: Records, other: DecodedPiece) -> Records:
    return picked(records, _is_outside(records["time"], other, other.piece.step / 2))


def _is_outside(time: Floats, other: DecodedPiece, margin: float) -> Mask:
    first, last = other.records["time"][[0, -1]]
    is_outside: Mask = (time < first - margin) | (time > last + margin)
    return is_outside


def _clocks_differ(later: DecodedPiece, earlier: DecodedPiece, epsilon: float) -> bool:
    if not (len(later.records) and len(earlier.records)):
        return False
    if _is_outside(earlier.records["time"], later, later.piece.step / 2).all():
        return False  # they are not interleaved anyway
    step = later.piece.step
    nearest = picked(later.records, _nearest(later.records["time"], earlier.records["time"]))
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
    at = np.flatnonzero(near)[:: np.count_nonzero(near) // _SAMPLES + 1]
    really_apart = seconds_between(nearest[at], earlier.records[at])
    is_in_orbit = np.abs(magnitude(earlier.records["position"][at]) - 7e6) < 2e6
    is_in_orbit &= np.abs(magnitude(nearest["position"][at]) - 7e6) < 2e6
    agrees = np.abs(really_apart - apart[at]) < _CLOCK_SECONDS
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
