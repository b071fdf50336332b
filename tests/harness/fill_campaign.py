"""Gaps cut out of flights, filled through the product's own checks, and compared with the cut."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dprep import segments
from dprep.intake import steps
from dprep.orbit import motion
from dprep.pge.long_gaps import Filler
from dprep.pge.run import Input
from dprep.settings.load import load
from dprep.streams import Pge
from tests.harness import orbit_campaign, terra_navigation
from tests.harness.command_line import BY_GPS
from tests.harness.deliveries import TERRA
from tests.harness.reference_data import SHARED

FILL = "edos.fill_seconds=14400"
MINUTES = (10, 30, 60, 120, 240)
TARGETS = {"JPSS-1": (1.5, 10, 25, 45, 70), "Fermi": (35, 35, 35, 35, 60)}
NAMES = (*TARGETS, "Terra-like")


@cache
def flights(name):
    """Packets, and the settings that they need."""
    if name == "Terra-like":
        healthy = ("large-updates", "one-short-contact", "two-contacts")
        folders = [SHARED / "terra" / name for name in healthy if SHARED.is_dir()]
        given = [b"".join(p.read_bytes() for p in sorted(one.iterdir())) for one in folders]
        found = [steps.packets_again(data, TERRA) for data in given]
        return [*found, *map(terra_navigation.flight, range(3))], load(None, [FILL])
    settings = load(None, [FILL, "edos.5050=1.0", *BY_GPS])
    if name == "JPSS-1":
        return [orbit_campaign.clean()], settings
    after_its_wander = orbit_campaign.clean("Fermi 06-12")[4800:]
    return [orbit_campaign.clean("Fermi 00-06"), after_its_wander], settings


@dataclass
class Case:
    packets: np.ndarray
    cut: slice
    settings: object

    def with_burn(self, rng, metres_a_second):
        """An impulse at any time in the gap, along one of the orbit's axes."""
        packets = self.packets.copy()
        at = rng.integers(self.cut.start, self.cut.stop)
        state = motion.states_of(packets[at : at + 1])[:, 0]
        way = [state[:3], state[3:], np.cross(state[:3], state[3:])][rng.integers(3)]
        impulse = np.r_[0, 0, 0, way * metres_a_second / np.linalg.norm(way)] * rng.choice([-1, 1])
        seconds = packets["time"][at + 1 :] - packets["time"][at]
        pole = motion.pole(packets["time"][0])
        change = motion.path(state + impulse, seconds, pole) - motion.path(state, seconds, pole)
        packets["position"][at + 1 :] += change[:3].T
        packets["velocity"][at + 1 :] += change[3:].T
        return Case(packets, self.cut, self.settings)

    def filled(self):
        """What became of the gap, and its records."""
        kept = np.delete(self.packets, self.cut)
        inputs = {at: Input(Pge.EDOS, kept[rows], ()) for at, rows in segments.split(kept["time"])}
        inside = self.packets["time"][self.cut.start + 1]
        filler = Filler(segments.containing(inside), inputs, inputs.get, self.settings)
        return next(one for one in filler.gaps_near(None, None).items() if one[0].holds(inside))

    def error_of(self, records):
        truth = self.packets[self.cut]
        at = records["time"].searchsorted(truth["time"] - 0.5).clip(0, len(records) - 1)
        seconds = (truth["time"] - records["time"][at])[:, None]
        position = records["position"][at] + records["velocity"][at] * seconds
        return np.linalg.norm(position - truth["position"], axis=1).max()

    def error_of_a_coast(self):
        """Under J2, from the nearer side."""
        truth = self.packets[self.cut]
        half = len(truth) // 2
        worst = 0.0
        for edge, part in ((self.cut.start - 1, truth[:half]), (self.cut.stop, truth[half:][::-1])):
            start = self.packets[edge : edge + 1]
            seconds = part["time"] - start["time"]
            path = motion.path(motion.states_of(start)[:, 0], seconds, motion.pole(part["time"][0]))
            worst = max(worst, np.linalg.norm(path[:3].T - part["position"], axis=1).max())
        return worst


def draw(name, minutes, rng):
    options, settings = flights(name)
    count = round(minutes * 60 / settings.edos.interval_seconds)
    side = max(900, 7 * minutes)
    options = [one for one in options if len(one) > count + 2 * side]
    packets = options[rng.integers(len(options))]
    first = rng.integers(side, len(packets) - count - side)
    stop = packets["time"].searchsorted(packets["time"][first - 1] + minutes * 60 + 0.5)
    return Case(packets, slice(first, stop), settings)
