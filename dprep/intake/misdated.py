"""Telling which packets bear a wrong time, by what they hold.

A *run* is packets that follow each other in the file at the usual interval. Two runs are *linked*
if the states on the two sides show how far apart they really are. Runs that are linked make a
*chain*, and where a chain's times jump and its states do not, one side is wrongly dated.
"""

from dataclasses import dataclass

import numpy as np

from dprep.formats.level0.packets import COUNTS
from dprep.orbit import frames, phase
from dprep.records import Floats, Integers, Mask, Records, ephemeris_records, magnitude
from dprep.timescale import DAY

LONGEST_LINK_SECONDS = 120.0
FEW_PACKETS = 10
_WILD_SECONDS = 60.0  # a lasting jump under this may be a clock's correction: either side is right
_SMALL_SHARE = 0.25  # of a chain
_PHASE_SECONDS = 8.0  # allowed in the orbit's phase
_PHASE_DRIFT = 1e-3  # and so much more each second
_FURTHEST_PHASE_SECONDS = 7 * DAY
_ENOUGH_ALONE = 300  # packets, to be believed where nothing can confirm their times


@dataclass(frozen=True)
class Chains:
    """Each array has a value for each packet, in the file's order."""

    chain: Integers
    clock: Floats  # seconds by which its time has jumped against its states, within its chain


def chains_of(records: Records, counts: Integers, interval: float) -> Chains:
    """`counts` are the packets' sequence counts. Every time must be a number."""
    by_time = np.diff(records["time"])
    is_regular = np.abs(by_time - interval) < interval / 2
    at = np.flatnonzero(~is_regular)
    if "position" in (records.dtype.names or ()):
        really = _seconds_by_states(records, at, is_regular)
    else:
        # Attitude cannot tell. The count can, but is believed only against a wild step.
        is_next = (counts[at + 1] - counts[at]) % COUNTS == 1
        is_wild = (by_time[at] < -interval) | (by_time[at] > 3600)
        really = np.where(is_next & is_wild, interval, np.nan)
    jump = by_time[at] - really
    starts_chain = np.zeros(len(records), bool)
    starts_chain[at + 1] = np.isnan(really)
    jumps = np.zeros(len(records))
    jumps[at + 1] = np.where(np.abs(jump) > interval / 2 + 0.002 * np.abs(really), jump, 0.0)
    return Chains(np.cumsum(starts_chain), np.cumsum(jumps))


def within_chains(chains: Chains, interval: float, *, only_sure: bool) -> Mask:
    """The packets whose clock is not that of most of their chain, or of both its ends.

    A small jump that lasts is left to the dynamics check, unless few packets lie beyond it.
    """
    wrong = np.zeros(len(chains.chain), bool)
    has_jump = (np.diff(chains.clock) != 0) & (np.diff(chains.chain) == 0)
    for chain in np.unique(chains.chain[1:][has_jump]).tolist():
        own = slice(*chains.chain.searchsorted([chain, chain + 1]))
        clock = chains.clock[own]
        comes_back = abs(clock[0] - clock[-1]) < interval / 2
        offset = np.abs(clock - (clock[0] if comes_back else _commonest(clock, interval)))
        is_off = offset > interval / 2
        most = FEW_PACKETS if only_sure else max(FEW_PACKETS, _SMALL_SHARE * len(clock))
        is_sure = comes_back or np.count_nonzero(is_off) <= most
        wrong[own] = is_off if is_sure else offset > _WILD_SECONDS
    return wrong


def between_chains(records: Records, chain: Integers, frame: str) -> Mask:
    """The packets of chains that are not where the largest chain says the spacecraft was."""
    _, first, sizes = np.unique(chain, return_index=True, return_counts=True)
    if len(sizes) < 2:
        return np.zeros(len(records), bool)
    time = records["time"]
    middle = time[first + sizes // 2]
    if "position" in (records.dtype.names or ()):
        is_right, is_unknown = _agree_in_phase(records, first, sizes, frame)
        reach = LONGEST_LINK_SECONDS
    else:
        is_right = sizes >= min(FEW_PACKETS, sizes.max())
        is_unknown = ~is_right
        reach = DAY
    if not is_right.any():
        return np.zeros(len(records), bool)
    # A chain that cannot show where it was is believed if it lies among those that can.
    sure = time[np.repeat(is_right, sizes)]
    is_among = (middle > sure.min() - reach) & (middle < sure.max() + reach)
    is_right |= is_unknown & (is_among | (sizes >= _ENOUGH_ALONE))
    return np.repeat(~is_right, sizes)


def _agree_in_phase(
    records: Records, first: Integers, sizes: Integers, frame: str
) -> tuple[Mask, Mask]:
    """For each chain: whether it agrees with the largest, and whether that cannot be told."""
    places = first[:, None] + (sizes[:, None] - 1) * np.arange(5) // 4  # five samples of each
    sample = records[places.ravel()]
    time = sample["time"]
    position, velocity = frames.to_j2000(frame, time, sample["position"], sample["velocity"])
    nodes, periods = phase.nodes_and_periods(ephemeris_records(time, position, velocity))
    nodes = nodes.reshape(places.shape)
    is_orbit = np.isfinite(nodes)
    if not is_orbit.any():
        return np.zeros(len(sizes), bool), np.ones(len(sizes), bool)
    largest = (sizes * is_orbit.any(axis=1)).argmax()
    period = np.nanmedian(periods.reshape(places.shape)[largest])
    # (chains, samples, samples of the largest): a few wrong states must not decide.
    apart = nodes[:, :, None] - nodes[largest]
    miss = np.abs((apart + period / 2) % period - period / 2)
    is_comparable = np.abs(apart) < _FURTHEST_PHASE_SECONDS
    agree = is_comparable & (miss < _PHASE_SECONDS + _PHASE_DRIFT * np.abs(apart))
    return agree.any(axis=(1, 2)), ~is_comparable.any(axis=(1, 2))


def seconds_between(before: Records, after: Records) -> Floats:
    """By their states alone, in any frame. NaN unless they are of one orbit, and near together."""
    with np.errstate(all="ignore"):
        velocity = (before["velocity"] + after["velocity"]) / 2
        travel = after["position"] - before["position"]
        speed = magnitude(velocity)
        seconds = np.einsum("ij,ij->i", travel, velocity) / speed**2
        aside = magnitude(travel - velocity * seconds[:, None])
        is_near = (np.abs(seconds) < LONGEST_LINK_SECONDS) & (speed > 1000) & (speed < 2e4)
        return np.where(is_near & (aside < 1000 + 1e-3 * magnitude(travel)), seconds, np.nan)


def _seconds_by_states(records: Records, at: Integers, is_regular: Mask) -> Floats:
    """Across each of the steps `at`. A state that is frozen within its own run tells nothing."""
    seconds = seconds_between(records[at], records[at + 1])
    for beside in (at - 1, at + 1):
        step = beside.clip(0, len(is_regular) - 1)
        moved = seconds_between(records[step], records[step + 1])
        seconds[is_regular[step] & ~(moved > 1e-3)] = np.nan
    return seconds


def _commonest(clock: Floats, interval: float) -> float:
    ordered = np.sort(clock)
    alike = ordered.searchsorted(ordered + interval / 2) - np.arange(len(ordered))
    return float(ordered[alike.argmax()])
