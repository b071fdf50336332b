"""How far a pixel of JPSS-1 lies from where its flown attitude puts it."""

import io
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from dprep import Timeline
from dprep.intake import steps
from dprep.settings.load import load
from dprep.spacecraft import known
from dprep.streams import Form
from dprep.timeline.location import Source, located
from tests.harness.reference_data import shared

LOOK = 0, np.sin(np.radians(55)), np.cos(np.radians(55))


def pixels_of(states):
    """Where `LOOK` meets the ground, for states that no timeline gave."""
    order = np.argsort(states.tai93)

    def at(times):
        return states[order[states.tai93[order].searchsorted(times)]]

    return located(Source(at, at, states.tables), states.tai93, (), LOOK, None)


def packets():
    data = b"".join(path.read_bytes() for path in shared("edos-jpss1/*01.PDS"))
    return steps.read(io.BytesIO(data), Form.LEVEL0, load(craft=known.built_in("jpss-1"))).records


def metres_out(archive, velocity):
    """At 100,000 times. The truth is the packets' own quaternion, which needs no orbital frame."""
    flown = packets()
    times = np.random.default_rng(0).uniform(*flown["time"][[1, -2]], 100_000)
    states = Timeline(archive, velocity=velocity).at(times)
    turned = Slerp(
        flown["attitude_time"], Rotation.from_quat(flown["quaternion"], scalar_first=True)
    )
    ours = pixels_of(states)
    true = pixels_of(replace(states, quaternion=turned(times).as_quat(scalar_first=True)))
    east = (ours.longitude - true.longitude + np.pi) % (2 * np.pi) - np.pi
    return 6.371e6 * np.hypot(ours.latitude - true.latitude, east * np.cos(true.latitude))
