"""Where in its orbit the spacecraft is, from a few raw states and no node.

Medians make this proof against spikes with no quality analysis, so it can run as a file
arrives. That is what lets orbits be numbered without waiting for the preceding product.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dprep.orbit import frames
from dprep.orbit.elements import osculating
from dprep.orbit.frames import EARTH_RATE
from dprep.orbit.motion import EARTH_RADIUS, GM, J2
from dprep.records import Floats, Records, picked

_SAMPLE = 41  # more than twice the longest burst


@dataclass(frozen=True, slots=True)
class Phase:
    ascending: tuple[float, ...]  # TAI93 of successive ascending nodes; at least one
    descending: float  # the descending node that follows the first of them
    longitude: float  # under it, in radians
    period: float  # node to node, in seconds
    propagation: float  # the change of longitude in one orbit

    def orbits_until(self, tai93: float) -> int:
        """How many orbits after the first of `ascending` the one in progress at `tai93` is."""
        at = max(sum(node <= tai93 for node in self.ascending) - 1, 0)
        further = math.floor((tai93 - self.ascending[at]) / self.period)
        return at + (further if at == len(self.ascending) - 1 else min(further, 0))


class _Nodes(NamedTuple):
    """What each of some states, by itself, says of the orbit."""

    ascending: Floats  # TAI93 of its nearest ascending node
    to_descending: Floats  # seconds from there to the descending one
    right_ascension: Floats  # of that ascending node
    period: Floats  # node to node
    drift: Floats  # of the right ascension, in rad/s


def estimate(records: Records) -> Phase | None:
    """The phase of up to a segment of records; None if none of them describes a low orbit."""
    time = records["time"]
    to_true_of_date = frames.true_of_date(float(time[0]))
    sample = _sample_nodes(records, to_true_of_date)
    if not len(sample.ascending):
        return None
    period = _median(sample.period)
    drift = _median(sample.drift)
    best = _most_typical(sample.ascending, period)
    node = float(sample.ascending[best])

    first_node = node + period * math.floor((time[0] - node) / period)
    guesses = np.arange(first_node, time[-1] + 1, period).tolist()
    ascending = [_refined(guess, period, records, to_true_of_date) for guess in guesses]

    descending = ascending[0] + float(sample.to_descending[best])
    right_ascension = float(sample.right_ascension[best]) + (np.pi + drift * (descending - node))
    longitude = frames.wrapped(right_ascension - frames.sidereal_time(np.array([descending])))
    return Phase(
        ascending=tuple(ascending),
        descending=descending,
        longitude=float(longitude[0]),
        period=period,
        propagation=(drift - EARTH_RATE) * period,
    )


def _sample_nodes(records: Records, to_true_of_date: Floats) -> _Nodes:
    """Of a few records spread evenly; or of all, if most of those few describe no low orbit."""
    for count in (_SAMPLE, len(records)):
        spread = np.unique(np.linspace(0, len(records) - 1, count).astype(np.int64))
        sample = _plausible_nodes(picked(records, spread), to_true_of_date)
        if len(sample.ascending) > len(spread) // 2:
            break
    return sample


def _most_typical(nodes: Floats, period: float) -> int:
    """The place of the node that agrees best with the others, whole orbits aside."""
    tried = nodes[:: max(len(nodes) // _SAMPLE, 1)]
    apart = np.abs(_less_whole_orbits(tried[:, None] - tried, period))
    place: int = nodes.tolist().index(tried[apart.sum(axis=1).argmin()])
    return place


def _refined(guess: float, period: float, records: Records, to_true_of_date: Floats) -> float:
    """The time of a node by the records around it. The guess stands if none is near."""
    time = records["time"]
    at = int(np.searchsorted(time, guess))
    around = records[max(at - _SAMPLE // 2, 0) : at + _SAMPLE // 2 + 1]
    nodes = _plausible_nodes(around, to_true_of_date).ascending
    if not len(nodes):
        return guess
    seconds_to_a_record = np.abs(time[max(at - 1, 0) : at + 1] - guess).min()
    if seconds_to_a_record >= period / 8:
        return guess
    return guess + _median(_less_whole_orbits(nodes - guess, period))


def _less_whole_orbits(seconds: Floats, period: float) -> Floats:
    return (seconds + period / 2) % period - period / 2


def _median(values: Floats) -> float:
    return float(np.sort(values)[len(values) // 2])


def nodes_and_periods(records: Records) -> tuple[Floats, Floats]:
    """Each state's nearest ascending node and nodal period; NaN if it describes no low orbit."""
    to_true_of_date = frames.true_of_date(float(np.median(records["time"])))
    nodes = _Nodes(*_node_table(records, to_true_of_date))
    return nodes.ascending, nodes.period


def _plausible_nodes(records: Records, to_true_of_date: Floats) -> _Nodes:
    """Of those records that describe a low orbit."""
    table = _node_table(records, to_true_of_date)
    return _Nodes(*table[:, np.isfinite(table).all(axis=0)])


def _node_table(records: Records, to_true_of_date: Floats) -> Floats:
    """(5, n): a row for each field of `_Nodes`. NaN for a record that describes no low orbit."""
    with np.errstate(all="ignore"):
        position = records["position"] @ to_true_of_date.T
        velocity = records["velocity"] @ to_true_of_date.T
        (a, e, inclination, node, perigee, _), latitude = osculating(position, velocity)

        # First-order J2 theory: the mean axis, and the secular rates that follow from it.
        tilt = np.sin(inclination) ** 2
        flattening = 1.5 * J2 * (EARTH_RADIUS / a) ** 2
        mean_motion = np.sqrt(GM / (a * (1 - flattening * tilt * np.cos(2 * latitude))) ** 3)
        rate = mean_motion * (1 + flattening * (3 - 4 * tilt))  # of the argument of latitude
        drift = -mean_motion * flattening * np.cos(inclination)

        def seconds_from_node(angle: Floats | float) -> Floats:
            seconds: Floats = (angle - 2 * e * (np.sin(angle - perigee) + np.sin(perigee))) / rate
            return seconds

        since_node = seconds_from_node(latitude)
        nodes = _Nodes(
            ascending=records["time"] - since_node,
            to_descending=seconds_from_node(np.pi),
            right_ascension=node - drift * since_node,
            period=2 * np.pi / rate,
            drift=drift,
        )
        is_low_orbit = (a > EARTH_RADIUS) & (a < 1.5 * EARTH_RADIUS) & (e < 0.1)
    return np.where(is_low_orbit, np.array(nodes), np.nan)
