"""Where in its orbit the spacecraft is, from a few raw states and no node.

Medians make this proof against spikes with no quality analysis, so it can run as a file
arrives. That is what lets orbits be numbered without waiting for the preceding product.
"""

import math
from dataclasses import dataclass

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


def estimate(records: Records) -> Phase | None:
    """The phase of up to a segment of records; None if none of them describes a low orbit."""
    time = records["time"]
    matrix = frames.true_of_date(float(time[0]))
    for count in (_SAMPLE, len(records)):
        spread = np.unique(np.linspace(0, len(records) - 1, count).astype(np.int64))
        sample = _nodes_of_each(picked(records, spread), matrix)
        if sample.shape[1] > len(spread) // 2:
            break
    if not sample.size:
        return None
    period, drift = _median(sample[3]), _median(sample[4])
    # The estimate that agrees best with the others, whatever whole orbits lie between them.
    trial = sample[0, :: max(sample.shape[1] // _SAMPLE, 1)]
    apart = np.abs((trial[:, None] - trial + period / 2) % period - period / 2)
    best = sample[0].tolist().index(trial[apart.sum(axis=1).argmin()])
    node, to_descending, right_ascension = sample[:3, best].tolist()
    first = node + period * math.floor((time[0] - node) / period)
    ascending = []
    for guess in np.arange(first, time[-1] + 1, period).tolist():
        at = int(np.searchsorted(time, guess))
        near = _nodes_of_each(records[max(at - _SAMPLE // 2, 0) : at + _SAMPLE // 2 + 1], matrix)
        close = near.size and np.abs(time[max(at - 1, 0) : at + 1] - guess).min() < period / 8
        offsets = (near[0] - guess + period / 2) % period - period / 2
        ascending.append(guess + _median(offsets) if close else guess)
    descending = ascending[0] + to_descending
    right_ascension += np.pi + drift * (descending - node)
    longitude = frames.wrapped(right_ascension - frames.sidereal_time(np.array([descending])))
    propagation = (drift - EARTH_RATE) * period
    return Phase(tuple(ascending), descending, float(longitude[0]), period, propagation)


def _median(values: Floats) -> float:
    return float(np.sort(values)[len(values) // 2])


def nodes_and_periods(records: Records) -> tuple[Floats, Floats]:
    """Each state's nearest ascending node and nodal period; NaN if it describes no low orbit."""
    table = _node_table(records, frames.true_of_date(float(np.median(records["time"]))))
    return table[0], table[3]


def _nodes_of_each(records: Records, matrix: Floats) -> Floats:
    table = _node_table(records, matrix)
    return table[:, np.isfinite(table).all(axis=0)]


def _node_table(records: Records, matrix: Floats) -> Floats:
    """By rows, for each record: its nearest ascending node, the time from there to
    the descending one, the node's right ascension, the nodal period and the node's drift."""
    with np.errstate(all="ignore"):
        position = records["position"] @ matrix.T
        velocity = records["velocity"] @ matrix.T
        (a, e, inclination, node, perigee, _), latitude = osculating(position, velocity)
        # First-order J2 theory: the mean axis, and the secular rates that follow from it.
        tilt = np.sin(inclination) ** 2
        flattening = 1.5 * J2 * (EARTH_RADIUS / a) ** 2
        motion = np.sqrt(GM / (a * (1 - flattening * tilt * np.cos(2 * latitude))) ** 3)
        rate = motion * (1 + flattening * (3 - 4 * tilt))

        def since_node(angle: Floats | float) -> Floats:
            seconds: Floats = (angle - 2 * e * (np.sin(angle - perigee) + np.sin(perigee))) / rate
            return seconds

        drift = -motion * flattening * np.cos(inclination)
        since = since_node(latitude)
        rows = [records["time"] - since, since_node(np.pi), node - drift * since]
        table = np.array([*rows, 2 * np.pi / rate, drift])
        plausible = (a > EARTH_RADIUS) & (a < 1.5 * EARTH_RADIUS) & (e < 0.1)
    return np.where(plausible, table, np.nan)
