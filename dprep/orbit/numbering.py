"""A granule's orbit records: measured nodes where there are any, projected ones elsewhere."""

import math
from dataclasses import dataclass

import numpy as np

from dprep import segments
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.flags import Flag, bits
from dprep.orbit import nodes, phase
from dprep.orbit.frames import wrapped
from dprep.orbit.phase import Phase
from dprep.records import ORBIT, Records, picked
from dprep.runlog import RunLog
from dprep.timescale import iso


@dataclass(frozen=True)
class Anchor:
    """The number of the orbit in progress at an instant."""

    number: int
    tai93: float

    def __str__(self) -> str:
        return f"{self.number}@{iso(self.tai93)}"


@dataclass(frozen=True, slots=True)
class Reference:
    """An orbit whose number is known: the first of `phase`."""

    number: int
    phase: Phase

    def number_of(self, ascending: float) -> int:
        """The number of the orbit that starts at about this time."""
        return self.number + round((ascending - self.phase.ascending[0]) / self.phase.period)

    def __str__(self) -> str:
        return f"orbit {self.number}, from {iso(self.phase.ascending[0])}"


@dataclass(frozen=True)
class Orbits:
    records: Records
    period: float
    propagation: float


def revolution(nodes: Records, limits: tuple[float, float]) -> tuple[float, float] | None:
    """The period and the longitude's change from successive like nodes, if any are credible."""
    periods = []
    changes = []
    for like in (nodes[nodes["ascending"]], nodes[~nodes["ascending"]]):
        apart = np.diff(like["time"])
        credible = (apart >= limits[0]) & (apart <= limits[1])
        periods += apart[credible].tolist()
        changes += wrapped(np.diff(like["longitude"]))[credible].tolist()
    return (sum(periods) / len(periods), sum(changes) / len(changes)) if periods else None


def count(
    granule: Records,
    good: Records,
    nodes: Records,
    *,
    known: tuple[float, float] | None,
    origin: Anchor | Reference,
    log: RunLog,
) -> Orbits:
    """One record for each orbit that `granule` touches.

    `nodes` are those measured in it and its neighbours, and `known` is the period and
    propagation, if nodes or an earlier granule gave them. The rest comes from its `good` states.
    """
    ups = nodes[nodes["ascending"]]
    downs = nodes[~nodes["ascending"]]
    if not (known and len(ups) and len(downs)):
        rough = _rough_phase(granule, good, origin)
        known = known or (rough.period, rough.propagation)
        if not len(ups):
            ups = np.array([(rough.ascending[-1], 0.0, True, False)], nodes.dtype)
        if not len(downs):
            downs = np.array([(rough.descending, rough.longitude, False, False)], nodes.dtype)
    period, propagation = known

    def nearest(like: Records, guess: float) -> tuple[float, float]:
        node = like[np.abs(like["time"] - guess).argmin()]
        turns = round((guess - node["time"]) / period)
        return node["time"] + turns * period, node["longitude"] + turns * propagation

    def start_of_orbit(time: float) -> float:
        node = nearest(ups, time)[0]
        return node if node <= time else nearest(ups, node - period)[0]

    starts = [start_of_orbit(granule["time"][0])]
    while (following := nearest(ups, starts[-1] + period)[0]) <= granule["time"][-1]:
        starts.append(following)
    if isinstance(origin, Reference):
        first = origin.number_of(starts[0])
    else:
        first = origin.number + round((starts[0] - start_of_orbit(origin.tai93)) / period)
    if first < 0:
        raise DprepError(
            Code.E_INVALID_ORBNUM, f"counting from {origin} gives orbit {first}; boot again"
        )
    orbits = np.zeros(len(starts), ORBIT)
    orbits["number"] = first + np.arange(len(starts))
    orbits["ascending"] = starts
    crossings = np.array([nearest(downs, start + period / 2) for start in starts])
    orbits["descending"] = crossings[:, 0]
    orbits["longitude"] = wrapped(crossings[:, 1])

    projected = sorted({*starts, *crossings[:, 0].tolist()} - set(nodes["time"].tolist()))
    if projected:
        log.add(Code.W_BEGIN_PROJECT_ORBIT, f"Projecting nodes with a period of {period:.3f} s")
        log.add(Code.W_END_PROJECT_ORBIT, "Projected " + ", ".join(map(iso, projected)))
    return Orbits(orbits, period, math.remainder(propagation, 2 * math.pi))


def share(orbit: Records, measured: Records, good: Records, boundary: float) -> None:
    """Give an orbit that crosses `boundary` the nodes that the granule on its other side does.

    A projected node rests on a period that the two granules work out differently, so a node that
    is not measured closely comes from a coast, from the original records that both can see.
    """
    close = measured["time"][measured["close"]].tolist()
    for name in ("ascending", "descending"):
        if (guess := float(orbit[name][0])) in close:
            continue
        seen = np.abs(good["time"] - boundary) < segments.SECONDS
        seen &= (good["flags"] & bits(Flag.REPAIRED)) == 0
        if node := nodes.coast_to(picked(good, seen), guess, name == "ascending", boundary):
            orbit[name] = node[0]
            if name == "descending":
                orbit["longitude"] = node[1]


def _rough_phase(granule: Records, good: Records, origin: Anchor | Reference) -> Phase:
    rough = phase.estimate(good) if len(good) else None
    if rough is None and isinstance(origin, Reference):
        return origin.phase
    # With nothing else to go by, even safe-mode states are better than no granule.
    rough = rough or phase.estimate(granule)
    if rough is None:
        raise DprepError(
            Code.E_ORB_ELEM_ERROR,
            "no record describes an orbit, and there is no earlier one to project from",
        )
    return rough
