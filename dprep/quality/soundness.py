"""Which of two copies of a packet is the sound one: that which its neighbours agree with better."""

import numpy as np

from dprep import rotations
from dprep.orbit import motion
from dprep.records import Floats, Integers, Mask, Records, picked, stretches_of
from dprep.rotations import ARCSECOND
from dprep.settings.parameters import EdosParameters

_WORST = 1e12  # tolerances: the miss of a value that is no number
_LONGEST_BURST = 20  # packets
_CLEARLY = 1.0  # the cost of one miss of a tolerance or two
_MEDIAN_OF = 7


def are_sounder(
    held: Records, at: Integers, rivals: Records, differs: Mask, p: EdosParameters
) -> Mask:
    """For each of the `rivals`: whether it should take the place of the packet `held[at]`.

    Only those that `differs` marks may. A run of them is judged as one, and then packet by packet.
    """

    def costs_with(chosen: Mask) -> Floats:
        trial = held.copy()
        trial[at[chosen]] = picked(rivals, chosen)
        return _costs(trial, p)[at]

    wins = np.zeros(len(at), bool)
    is_damage = np.zeros(len(at), bool)
    gains = costs_with(wins) - costs_with(differs)
    for first, stop in stretches_of(differs):
        length = stop - first
        # A copy that differs throughout is another version, and then the later one is meant.
        is_damage[first:stop] = length < len(at)
        margin = _CLEARLY * (length > _LONGEST_BURST) if length < len(at) else length / 2
        wins[first:stop] = gains[first:stop].sum() > margin

    # Both copies may be damaged within one run.
    in_long_run = is_damage & (np.r_[False, differs[:-1]] | np.r_[differs[1:], False])
    for parity in (0, 1):
        tried = in_long_run & (at % 2 == parity)
        if tried.any():
            wins ^= tried & (costs_with(wins) - costs_with(wins ^ tried) > _CLEARLY)
    return wins


def _costs(packets: Records, p: EdosParameters) -> Floats:
    """For each packet: how badly it fits. A miss counts by its logarithm, so none outweighs all."""
    fields = packets.dtype.names or ()
    time = packets["time"].copy()
    costs: Floats = (packets["flags"] != 0) * _CLEARLY
    tolerance = p.tolerance_arcsec * ARCSECOND
    with np.errstate(all="ignore"):
        if "position" in fields:
            states = motion.states_of(packets)
            miss = motion.residuals(time, states, motion.pole(time[0]), motion.LONGEST_SHORT_STEP)
            of_steps = _cost(miss[:3] / p.tolerance_metres)
            of_steps += _cost(miss[3:] / p.tolerance_metres_a_second)
            costs += np.r_[0, of_steps] + np.r_[of_steps, 0]
        if "quaternion" in fields:
            q = packets["quaternion"].T
            costs += _cost((rotations.dot(q, q)[None] - 1) / tolerance)
            costs += _of_changes(time, rotations.turns(rotations.unit(q)) / tolerance)
        for name in {"axes", "rates"}.intersection(fields):
            costs += _of_changes(time, np.diff(packets[name].T) / tolerance)
        if "attitude_time" in fields:
            lead_change = np.diff(time - packets["attitude_time"])[None]
            costs += _of_changes(time, lead_change / p.clock_epsilon_seconds)
    return costs


def _of_changes(time: Floats, changes: Floats) -> Floats:
    """For each packet, by how far the `changes` on its two sides are from those near by."""
    from scipy.ndimage import median_filter

    if len(time) < 2:
        return np.zeros(len(time))
    seconds = np.diff(time)
    rates = np.nan_to_num(changes / seconds, nan=_WORST, posinf=_WORST, neginf=-_WORST)
    usual = np.array([median_filter(row, _MEDIAN_OF, mode="mirror") for row in rates])
    of_steps = _cost((rates - usual) * seconds) * (seconds <= motion.LONGEST_SHORT_STEP)
    costs: Floats = np.r_[0, of_steps] + np.r_[of_steps, 0]
    return costs


def _cost(misses: Floats) -> Floats:
    """`misses` is (rows, n), in tolerances."""
    squares = np.nan_to_num(np.square(misses).sum(axis=0), nan=np.inf)
    cost: Floats = np.log1p(np.minimum(squares, _WORST**2))
    return cost
