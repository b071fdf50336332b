"""Seeded faults and manoeuvres put into flight data. `benchmarks/dynamics.py` runs thousands."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from support import APRIL, TERRA, at, flown

from dprep import segments
from dprep.flags import Flag
from dprep.orbit import motion
from dprep.orbit.numbering import Anchor
from dprep.pge import ephemeris
from dprep.pge.run import Input, Run
from dprep.quality import steps
from dprep.records import magnitude
from dprep.runlog import RunLog
from dprep.settings.load import load
from dprep.streams import Pge

ONE_HERTZ = load(None, ["edos.5050=1.0"])
UNUSABLE = np.uint32(Flag.TOOLKIT_DEFAULT)
FIRST, LAST = 7200, 14400  # the records of the middle segment


@cache
def clean():
    records = np.concatenate(flown())
    records.flags.writeable = False
    return records


def made(records, settings=ONE_HERTZ, step=1):
    """The product of one segment, with both its neighbours."""
    parts = dict(segments.split(records["time"]))
    before, own, after = (
        Input(Pge.EDOS, records[parts[one]], (str(one),)) if one in parts else None
        for one in range(APRIL + step - 1, APRIL + step + 2)
    )
    run = Run(TERRA, segments.span(APRIL + step), own, before, after)
    return ephemeris.make(run, Anchor(17000, at(APRIL)), settings, RunLog("test"))


def errors(published, truth):
    """Each record's distance from the truth at its own time, in metres and m/s."""
    time = published["time"]
    near = np.clip(np.searchsorted(truth["time"], time - 0.5), 0, len(truth) - 1)
    true = motion.shifted(
        motion.states_of(truth[near]), time - truth["time"][near], motion.pole(time[0])
    )
    return steps.sizes(motion.states_of(published) - true)


def direction(rng):
    vector = rng.normal(size=3)
    return vector / np.linalg.norm(vector)


def orbit_axes(records):
    """Unit vectors up, along and across the track."""
    up = records["position"] / magnitude(records["position"])[:, None]
    across = np.cross(up, records["velocity"])
    across /= magnitude(across)[:, None]
    return up, np.cross(across, up), across


def manoeuvre(records, start, *, metres=(0, 0, 0), speed=(0, 0, 0), seconds=0.0):
    """From `start`, a fraction of a record on, add the real effect of an update or a burn."""
    time, first = records["time"] - records["time"][int(start)] - start % 1, int(start) + 1
    path, axis = CubicSpline(time[::20], records["position"][::20]), motion.pole(records["time"][0])

    def change(t, offset, push):
        here = path(t)
        pulls = motion.gravity(np.array([here + offset[:3], here]).T, axis)
        return [*offset[3:], *(pulls[:, 0] - pulls[:, 1] + push)]

    speed = np.array(speed, float)
    state, begin = np.r_[metres, speed * (not seconds)], 0.0
    for end, push in ((seconds, speed / (seconds or 1)), (time[-1], 0)):
        if end > begin:
            flight = solve_ivp(
                change,
                (begin, end),
                state,
                "DOP853",
                args=(push,),
                dense_output=True,
                rtol=1e-7,
                atol=1e-7,
            )
            these = np.flatnonzero((time > begin) & (time <= end) & (np.arange(len(time)) >= first))
            if len(these):
                records["position"][these] += flight.sol(time[these])[:3].T
                records["velocity"][these] += flight.sol(time[these])[3:].T
            state, begin = flight.y[:, -1], end
    return records


def random_manoeuvre(rng, records, start):
    if rng.random() < 0.3:
        size = 10 ** rng.uniform(0, 3)
        speed = direction(rng) * size * 1e-3 * (rng.random() < 0.5)
        return manoeuvre(records, start, metres=direction(rng) * size, speed=speed)
    seconds = rng.choice([0, rng.uniform(0.1, 30), rng.uniform(30, 600)])
    return manoeuvre(
        records, start, speed=direction(rng) * 10 ** rng.uniform(-3, 0.699), seconds=seconds
    )


def real_motion(rng):
    """A flight with one or two manoeuvres, perhaps at a boundary or beside a gap."""
    start = rng.choice(
        [rng.uniform(FIRST, LAST), FIRST + rng.uniform(-30, 30), LAST + rng.uniform(-30, 30)],
        p=[0.7, 0.15, 0.15],
    )
    records = random_manoeuvre(rng, clean().copy(), start)
    if rng.random() < 0.2:
        random_manoeuvre(rng, records, start + rng.uniform(30, 900))
    if rng.random() < 0.2:
        gap = int(start + rng.uniform(-80, 40))
        records = np.delete(records, slice(gap, gap + int(rng.choice([1, 10, 50]))))
    return records


def spoil(kind, rng, records, start):
    """Put one fault in at `start`. Returns which records it makes wrong."""
    count = {
        "offset": rng.integers(21, 601),
        "clock": rng.integers(2, 601),
        "frozen": rng.integers(2, 600),
        "noise": rng.integers(2, 100),
    }.get(kind, 1)
    these = slice(start, start + count)
    name = rng.choice(["position", "velocity"])
    least = 5 if name == "position" else 0.01
    if kind == "spike":
        records[name][these] += direction(rng) * least * 10 ** rng.choice([0, rng.uniform(0, 3.6)])
    elif kind == "offset":
        way = orbit_axes(records[these])[rng.integers(3)] if rng.random() < 0.5 else direction(rng)
        records[name][these] += way * least * 10 ** rng.uniform(0.3, 3)
    elif kind == "axes":
        records[name][these] = rng.choice(
            [records[name][start] * [1, 1, -1], records[name][start, [1, 0, 2]]]
        )
    elif kind in ("time", "clock"):
        records["time"][these] += rng.uniform(0.01, 0.4) * rng.choice([-1, 1])
    elif kind == "frozen":
        for name in ("position", "velocity"):
            records[name][these] = records[name][start - 1]
    else:
        records[name][these] += rng.normal(size=(count, 3)) * least * 10 ** rng.uniform(0.5, 2)
    return these


KINDS = ("spike", "spike", "axes", "time", "clock", "frozen", "offset", "noise")
BESIDE = ("nothing", "nothing", "boundary", "gap", "manoeuvre", "fault")


def trial(rng):
    """One fault, perhaps beside something else. Returns what it was, how many wrong records were
    published as usable, how many of the fault's were not caught, and how many good ones
    were hit."""
    kind, beside = str(rng.choice(KINDS)), str(rng.choice(BESIDE))
    start, truth = int(rng.integers(FIRST + 100, LAST - 1400)), clean().copy()
    if beside == "boundary":
        start = int(rng.choice([FIRST, LAST]) + rng.integers(-40, 3) * (rng.random() < 0.5) - 1)
    apart = int(rng.choice([0, 0, 1, 2, 4, 10, 100]))
    if beside == "manoeuvre":
        kind = "spike"
        random_manoeuvre(rng, truth, start + rng.choice([-1 - apart, apart]) + rng.random())
    records, wrong = truth.copy(), np.zeros(len(truth), bool)
    these = spoil(kind, rng, records, start)
    wrong[these] = True
    if beside == "fault":
        wrong[spoil(str(rng.choice(KINDS)), rng, records, these.stop + apart + 1)] = True
    kept = np.ones(len(truth), bool)
    if beside == "gap":
        count = int(rng.choice([1, 20, 57, 300]))
        gap = these.stop + apart if rng.random() < 0.5 else start - apart - count
        kept[gap : gap + count] = False
    published = made(records[kept]).granule.records
    usable = (published["flags"] & UNUSABLE) == 0
    metres, speed = errors(published, truth)
    given = np.isin(published["time"], records["time"][wrong & kept])
    sound = np.isin(published["time"], records["time"][~wrong & kept])
    touched = (published["flags"] & np.uint32(Flag.REPAIRED | Flag.OUT_OF_BOUNDS)) != 0
    size = errors(records[these], truth).max(axis=1)
    return Trial(
        kind, beside, start, size, truth, kept,
        int(np.count_nonzero(usable & ((metres > 5) | (speed > 0.02)))),
        int(np.count_nonzero(given & ~touched)) if kind == "spike" else 0,
        int(np.count_nonzero(sound & touched)),
    )  # fmt: skip


@dataclass
class Trial:
    kind: str
    beside: str
    start: int
    size: np.ndarray
    truth: np.ndarray = field(repr=False)
    kept: np.ndarray = field(repr=False)
    wrong_and_usable: int
    missed: int
    good_but_hit: int

    @property
    def cannot_be_told(self):
        """A velocity spike little larger than the impulse beside it; or a fault that borders a
        gap, and is smaller than a coast over that gap may miss by."""
        if self.beside == "gap":
            allowed = steps.allowance(np.array([np.count_nonzero(~self.kept) + 2.0]))[:, 0]
            return bool((self.size < allowed + 2 * steps.FLOORS).all())
        near = self.truth[self.start - 1 : self.start + 2]
        time, states = near["time"], motion.states_of(near)
        impulse = steps.sizes(motion.residuals(time, states, motion.pole(time[0]), 9)).max(axis=1)
        return self.beside == "manoeuvre" and self.size[0] < 1 and self.size[1] < 2 * impulse[1]
