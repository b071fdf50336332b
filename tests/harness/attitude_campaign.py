"""Seeded faults and real motions put into flown attitude, on each path by which it can come."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from dprep import rotations
from dprep.formats.level0 import ancillary
from dprep.pge import edos_attitude, fdd_attitude
from dprep.pge.run import Input
from dprep.records import RAW_ATTITUDE, AttitudeFrame, ephemeris_records
from dprep.rotations import ARCSECOND
from dprep.runlog import RunLog
from dprep.settings.load import load
from dprep.spacecraft import known
from dprep.streams import Pge
from tests.harness.deliveries import TERRA
from tests.harness.orbit_campaign import (
    FIRST,
    FLIGHTS,
    LAST,
    UNUSABLE,
    Trial,
    between,
    clean,
    direction,
    fermi,
    run_of,
)

JPSS = known.built_in("jpss-1")
PATHS = ("quaternion packets", "Terra's packets", "AEM", "AEM with rates", "FDD's layout")
METRES_AN_ARCSEC = 3.5


def rotation(q):
    return Rotation.from_quat(q, scalar_first=True)


@cache
def frame(flight):
    states = clean(flight)
    return rotation(rotations.orbital_frame(states["position"].T, states["velocity"].T).T)


@cache
def flown(flight):
    """Body to J2000, and the body's rates."""
    if flight in ("JPSS-1", "simulated"):
        body = rotation(rotations.quaternions_of(clean(flight)["axes"]))
        return frame(flight) * body, clean(flight)["rates"]
    given = fermi(FLIGHTS.index(flight) - 1)
    return rotation(given["quaternion"]), given["gyro"]


def paths_of(flight):
    """Terra's packet holds angles of up to half a degree only."""
    return PATHS if flight == "JPSS-1" else tuple(one for one in PATHS if "Terra" not in one)


def delivered(path, flight, turned, rates):
    """As the decoder of that path would give it."""
    states, q = clean(flight), turned.as_quat(scalar_first=True)
    axes = rotations.axes_of((frame(flight).inv() * turned).as_quat(scalar_first=True))
    values = {name: states[name] for name in ("time", "position", "velocity", "flags")}
    values |= {"axes": axes, "rates": rates, "quaternion": q, "attitude_time": states["time"]}
    kind = RAW_ATTITUDE
    if path == "quaternion packets":
        kind, values["quaternion"] = ancillary.record_type(JPSS.packet), q.astype("f4")
    elif path == "Terra's packets":
        kind, values["axes"] = states.dtype, np.rint(axes / ARCSECOND) * ARCSECOND
    elif path != "FDD's layout":
        values |= {"frame": AttitudeFrame.J2000, "rates": rates if "rates" in path else np.nan}
    records = np.zeros(len(states), kind)
    for name in values.keys() & set(kind.names):
        records[name] = values[name]
    return records


def made(path, flight, records, step=1):
    craft, first = JPSS if path == "quaternion packets" else TERRA, clean(flight)["time"][0]
    craft = craft.model_copy(update={"points_at_earth": False})  # these slews never come back
    settings = load(None, ["edos.5050=1.0", "fdd_attitude.5050=1.0"], craft)
    if "packets" in path:
        run = run_of(records, step, craft=craft, first=first)
        return edos_attitude.make(run, settings, RunLog("test"))
    states = ephemeris_records(*(clean(flight)[name] for name in ("time", "position", "velocity")))
    run = run_of(records, step, Pge.FDD_ATTITUDE, craft, first)
    orbit = [Input(Pge.EDOS, states, ("orbit",))]
    return fdd_attitude.make(run, orbit, settings.fdd_attitude, RunLog("test"))


def moved(flight, angle, axis):
    """With a real turn added about a body axis. `angle` is a function of the seconds flown."""
    turned, rates = flown(flight)
    at = (clean(flight)["time"] - clean(flight)["time"][0]).round(3)
    extra = Rotation.from_rotvec(np.outer(angle(at), axis))
    rate = (angle(at + 1e-4) - angle(at - 1e-4)) / 2e-4
    return turned * extra, extra.inv().apply(rates.copy()) + np.outer(rate, axis)


def slew(start, degrees, seconds, shape="smooth"):
    def angle(at):
        s = np.clip((at - start) / seconds, 0, 1)
        bang = np.where(s < 0.5, 2 * s * s, 1 - 2 * (1 - s) ** 2)
        return np.radians(degrees) * {"smooth": s * s * (3 - 2 * s), "bang": bang, "even": s}[shape]

    return angle


def kick(start, arcsec_a_second, period, ringing=0.3):
    """A step of rate that the controller takes out again, with a panel ringing after it."""

    def angle(at):
        t, speed = np.maximum(at - start, 0), 2 * np.pi / period
        rings = ringing / speed * np.sin(speed * t) * np.exp(-t / (5 * period))
        return arcsec_a_second * ARCSECOND * (t * np.exp(-t / 30) + rings)

    return angle


def dead_band(start, arcsec, period):
    return lambda at: arcsec * ARCSECOND * np.arcsin(np.sin(2 * np.pi * (at - start) / period))


def real_motion(rng, small=False):
    """Its name, and its angle."""
    start, kind = rng.uniform(FIRST - 50, LAST - 50), str(rng.choice(["slew", "kick", "dead band"]))
    if kind == "slew":
        degrees = between(rng, 0.01, 0.3 if small else 360)
        seconds = max(degrees / between(rng, 0.01, 3), 10)
        return kind, slew(start, degrees, seconds, rng.choice(["smooth", "bang", "even"]))
    if kind == "kick":
        return kind, kick(start, between(rng, 5, 100 if small else 1000), between(rng, 2.5, 30))
    return kind, dead_band(start, between(rng, 10, 900 if small else 5000), between(rng, 20, 600))


LONGEST = {"offset": 7000, "noise": 300, "frozen": 3000, "stale": 1000, "rates": 1000}
KINDS = ("spike", "spike", "bit", "time", *LONGEST)
BESIDE = ("nothing", "nothing", "nothing", "boundary", "gap", "motion")


def spoil(kind, rng, records, start):
    """Put one fault in at `start`. Returns which records it makes wrong."""
    names = records.dtype.names
    name = "axes" if "axes" in names and records["axes"].any() else "quaternion"
    these = slice(start, start + (int(between(rng, 1, LONGEST[kind])) if kind in LONGEST else 1))
    count, size = these.stop - start, 22 * ARCSECOND * rng.choice([1, between(rng, 1, 3e3)])
    if kind == "rates":
        records["rates"][these] += direction(rng) * size
    elif kind == "frozen":
        records[name][these] = records[name][start - 1]
    elif kind in ("stale", "time"):
        delay = rng.integers(1, 30) if kind == "stale" else 1
        records[name][these] = records[name][start - delay : these.stop - delay].copy()
    elif kind == "bit":
        words = records[name][start].astype("f4").view("u4")
        words[rng.integers(len(words))] ^= 1 << rng.integers(8, 32)
        records[name][start] = words.view("f4")
    else:
        error = rng.normal(size=(count, 3)) if kind == "noise" else direction(rng)[None]
        error, part = Rotation.from_rotvec(error * size), records[name][these]
        was = rotation(rotations.quaternions_of(part) if name == "axes" else part)
        q = (was * error if rng.random() < 0.5 else error * was).as_quat(scalar_first=True)
        part[:] = rotations.axes_of(q) if name == "axes" else q
    return these


def trial(rng, path, flight="JPSS-1", kinds=KINDS, besides=BESIDE):
    has_rates = path not in ("quaternion packets", "AEM")
    kind = str(rng.choice([one for one in kinds if has_rates or one != "rates"]))
    beside, start = str(rng.choice(besides)), int(rng.integers(FIRST + 400, LAST - 400))
    if beside == "boundary":
        start = int(rng.choice([FIRST, LAST]) + rng.integers(-40, 3) * (rng.random() < 0.5) - 1)
    truth = flown(flight)
    if beside == "motion":
        shape = slew(start - rng.uniform(-5, 65), 0.3 if "Terra" in path else 20, 60)
        truth = moved(flight, shape, direction(rng))
    sound = delivered(path, flight, *truth)
    records, kept = sound.copy(), np.ones(len(sound), bool)
    these = spoil(kind, rng, records, start)
    if beside == "gap":
        count, apart = int(rng.choice([1, 20, 300])), int(rng.choice([0, 1, 4, 100]))
        gap = these.stop + apart if rng.random() < 0.5 else start - apart - count
        kept[gap : gap + count] = False
    with np.errstate(all="ignore"):
        published = made(path, flight, records[kept]).granule.records
    at, usable = (
        np.searchsorted(sound["time"], published["time"] - 0.01),
        published["flags"] & UNUSABLE == 0,
    )
    good, where = published[usable], at[usable]
    true = frame(flight)[where].inv() * truth[0][where]
    angle = (Rotation.from_euler("ZXY", good["euler"]).inv() * true).magnitude() / ARCSECOND
    rate = np.linalg.norm(good["rates"] - truth[1][where], axis=1) / ARCSECOND
    return Trial(
        kind, beside, these,
        int(np.count_nonzero((angle > 20) | (rate > 20))),
        (round(float(angle.max(initial=0)), 1), round(float(rate.max(initial=0)), 1)),
        int(np.count_nonzero(~usable & ((at < these.start) | (at >= these.stop)))),
    )  # fmt: skip
