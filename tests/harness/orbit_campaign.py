"""Seeded faults and manoeuvres put into flown orbits. `benchmarks/dynamics.py` runs thousands.

They are drawn, and judged against the truth, with no regard to the check's own limits.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from dprep import segments
from dprep.flags import Flag
from dprep.formats.level0 import ancillary
from dprep.orbit import motion
from dprep.orbit.numbering import Anchor
from dprep.pge import ephemeris
from dprep.pge.run import Input, Run
from dprep.quality.dynamics import orbit_steps
from dprep.records import magnitude
from dprep.runlog import RunLog
from dprep.settings.load import load
from dprep.streams import Pge
from dprep.timeline.times import to_tai93
from tests.harness.command_line import BY_GPS
from tests.harness.deliveries import APRIL, TERRA, one_hertz
from tests.harness.reference_data import flown, shared

ONE_HERTZ = load(None, ["edos.5050=1.0", *BY_GPS])
UNUSABLE = np.uint32(Flag.TOOLKIT_DEFAULT)
FIRST, LAST = 7200, 14400  # the records of the middle segment
FLIGHTS = ("JPSS-1", "Fermi 00-06", "Fermi 06-12")


@cache
def fermi(half):
    """Six hours from an even hour: time, position, velocity, quaternion (scalar first), gyro."""
    with np.load(shared("other-flights/fermi-*.npz")[half]) as file:
        found = {name: file[name][-21600:].astype(float) for name in file if name != "utc"}
        found["time"] = to_tai93(file["utc"][-21600:])
    return found | {"quaternion": np.roll(found["quaternion"], 1, axis=1)}


@cache
def clean(flight="JPSS-1"):
    if flight == "simulated":
        records = np.concatenate([one_hertz.ancillary(APRIL + step) for step in range(3)])
    elif flight == "JPSS-1":
        records = np.concatenate(flown())
    else:
        given = fermi(FLIGHTS.index(flight) - 1)
        records = np.zeros(len(given["time"]), ancillary.record_type(TERRA.packet))
        for name in ("time", "position", "velocity"):
            records[name] = given[name]
    records.flags.writeable = False
    return records


def run_of(records, step=1, pge=Pge.EDOS, craft=TERRA, first=None):
    """Of one segment, counted from that of the time `first`, with both its neighbours."""
    parts = dict(segments.split(records["time"]))
    segment = segments.containing((first or records["time"][0]) + 60) + step
    before, own, after = (
        Input(pge, records[parts[one]], (str(one),)) if one in parts else None
        for one in range(segment - 1, segment + 2)
    )
    return Run(craft, segments.span(segment), own, before, after)


def made(records, settings=ONE_HERTZ, step=1):
    anchor = Anchor(17000, records["time"][0])
    return ephemeris.make(run_of(records, step), anchor, settings, RunLog("test"))


def errors(published, truth):
    """Each record's distance from the truth at its own time, in metres and m/s."""
    time = published["time"]
    near = np.clip(np.searchsorted(truth["time"], time - 0.5), 0, len(truth) - 1)
    true = motion.shifted(
        motion.states_of(truth[near]), time - truth["time"][near], motion.pole(time[0])
    )
    return orbit_steps.sizes(motion.states_of(published) - true)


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


def without_j2(records, these):
    """A receiver that has lost its fix, and coasts about a round Earth."""
    start, time = records[these.start - 1], records["time"][these]

    def change(_, state):
        return [*state[3:], *(-motion.GM * state[:3] / np.linalg.norm(state[:3]) ** 3)]

    state, span = np.r_[start["position"], start["velocity"]], (start["time"], time[-1])
    flight = solve_ivp(change, span, state, "DOP853", time, rtol=1e-11, atol=1e-6)
    records["position"][these], records["velocity"][these] = flight.y[:3].T, flight.y[3:].T


def run_late(records, these, seconds):
    """The same times, with the states of so many seconds before."""
    part = records[these]
    late = np.broadcast_to(-seconds, len(part))
    states = motion.shifted(motion.states_of(part), late, motion.pole(part["time"][0]))
    part["position"], part["velocity"] = states[:3].T, states[3:].T


def between(rng, low, high):
    """Evenly in the logarithm."""
    return low * (high / low) ** rng.random()


def random_manoeuvre(rng, records, start, metres=95, speed=5):
    """Returns its kind and size."""
    if rng.random() < 0.3:
        size = between(rng, 1, metres)
        change = direction(rng) * size * 1e-3 * (rng.random() < 0.5)
        manoeuvre(records, start, metres=direction(rng) * size, speed=change)
        return "update", size
    seconds = rng.choice([0, rng.uniform(0.1, 30), rng.uniform(30, 1800)])
    manoeuvre(
        records, start, speed=direction(rng) * (size := between(rng, 1e-3, speed)), seconds=seconds
    )
    return "burn", size


def real_motion(rng, flight="JPSS-1", **largest):
    """A flight with one or two manoeuvres, perhaps by a boundary or a gap; and what they are."""
    start = rng.choice(
        [rng.uniform(FIRST, LAST), FIRST + rng.uniform(-30, 30), LAST + rng.uniform(-30, 30)],
        p=[0.7, 0.15, 0.15],
    )
    records = clean(flight).copy()
    events = [random_manoeuvre(rng, records, start, **largest)]
    if rng.random() < 0.2:
        events += [random_manoeuvre(rng, records, start + between(rng, 30, 5000), **largest)]
    if rng.random() < 0.2:
        gap = int(start + rng.uniform(-80, 40))
        records = np.delete(records, slice(gap, gap + int(rng.choice([1, 10, 50]))))
    return records, events


LONGEST = {"offset": 7000, "clock": 7000, "frozen": 3000, "noise": 1000, "no J2": 7000}
KINDS = ("spike", "spike", "axes", "time", "drift", *LONGEST)
BESIDE = ("nothing", "nothing", "nothing", "boundary", "gap", "manoeuvre", "fault")


def spoil(kind, rng, records, start):
    """Put one fault in at `start`. Returns which records it makes wrong."""
    count = int(between(rng, 2, LONGEST[kind])) if kind in LONGEST else 1
    these = slice(start, len(records) if kind == "drift" else min(start + count, len(records) - 99))
    name = rng.choice(["position", "velocity"])
    least = 5.5 if name == "position" else 0.022
    if kind == "spike":
        records[name][these] += direction(rng) * least * rng.choice([1, between(rng, 1, 1e4)])
    elif kind == "offset":
        way = orbit_axes(records[these])[rng.integers(3)] if rng.random() < 0.5 else direction(rng)
        records[name][these] += way * least * between(rng, 1, 3e3)
    elif kind == "axes":
        old = records[name][start]
        records[name][these] = rng.choice([old * [1, 1, -1], old[[1, 0, 2]]])
    elif kind in ("time", "clock"):
        run_late(records, these, between(rng, 0.001, 1) * rng.choice([-1, 1]))
    elif kind == "drift":  # of a clock, by 6 to 300 ppm
        since = records["time"][these] - records["time"][start]
        run_late(records, these, since * between(rng, 6e-6, 3e-4) * rng.choice([-1, 1]))
    elif kind == "no J2":
        without_j2(records, these)
    elif kind == "frozen":
        for name in ("position", "velocity"):
            records[name][these] = records[name][start - 1]
    else:
        noise = rng.normal(size=(these.stop - start, 3))
        records[name][these] += noise * least * between(rng, 1, 100)
    return these


@dataclass
class Trial:
    kind: str
    beside: str
    these: slice
    wrong_and_usable: int
    worst: tuple  # of the usable records, in the units of the tolerances
    good_but_lost: int


def trial(rng, flight="JPSS-1", kinds=KINDS, besides=BESIDE):
    """One fault, perhaps beside something else."""
    kind, beside = str(rng.choice(kinds)), str(rng.choice(besides))
    start, truth = int(rng.integers(FIRST + 400, LAST - 1400)), clean(flight).copy()
    if beside == "boundary":
        start = int(rng.choice([FIRST, LAST]) + rng.integers(-40, 3) * (rng.random() < 0.5) - 1)
    apart = int(rng.choice([0, 0, 1, 2, 4, 10, 100]))
    if beside == "manoeuvre":
        random_manoeuvre(rng, truth, start + rng.choice([-1 - apart, apart]) + rng.random())
    records, wrong, kept = truth.copy(), np.zeros(len(truth), bool), np.ones(len(truth), bool)
    wrong[these := spoil(kind, rng, records, start)] = True
    if beside == "fault" and these.stop < LAST:
        wrong[spoil(str(rng.choice(kinds)), rng, records, these.stop + apart + 1)] = True
    if beside == "gap":
        count = int(rng.choice([1, 20, 57, 300]))
        gap = these.stop + apart if rng.random() < 0.5 else start - apart - count
        kept[gap : gap + count] = False
    published = made(records[kept]).granule.records
    usable = (published["flags"] & UNUSABLE) == 0
    # A repaired record is judged against a flown one, whose own noise is then counted as well.
    metres, speed = np.where(usable, errors(published, truth), 0)
    sound = np.isin(published["time"], records["time"][~wrong & kept])
    return Trial(
        kind, beside, these,
        int(np.count_nonzero((metres > 5) | (speed > 0.02))),
        (round(float(metres.max()), 1), round(float(speed.max()), 3)),
        int(np.count_nonzero(sound & ~usable)),
    )  # fmt: skip
