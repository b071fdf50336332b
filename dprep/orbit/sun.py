"""Where the Sun is seen, and whether the Earth hides it. Vectors are (3, n), in J2000."""

import erfa
import numpy as np

from dprep import rotations
from dprep.orbit import frames
from dprep.orbit.frames import KNOT_SECONDS
from dprep.orbit.motion import EARTH_RADIUS
from dprep.orbit.sighting import STRETCH
from dprep.records import Floats, Mask
from dprep.timescale import REAL_TIMES


def position(tai93: Floats) -> Floats:
    """From the Earth's centre, in metres, with the aberration of the Earth's own motion.

    It is a straight line between knots, to 0.01 arcseconds. NaN where a time is no real one.
    """
    is_real = (tai93 > REAL_TIMES[0]) & (tai93 < REAL_TIMES[1])
    if not is_real.any():
        return np.full((3, len(tai93)), np.nan)
    before = np.unique(tai93[is_real] // KNOT_SECONDS)
    knots = np.union1d(before, before + 1) * KNOT_SECONDS
    earth, _, _ = erfa.ufunc.epv00(*frames.terrestrial_time(knots))  # with no warning past 2100
    light_days = np.linalg.norm(earth["p"], axis=1, keepdims=True) / erfa.DC
    seen = (earth["v"] * light_days - earth["p"]) @ frames.frame_bias().T * erfa.DAU
    return np.array([np.interp(tai93, knots, one, np.nan, np.nan) for one in seen.T])


def is_hidden(origin: Floats, direction: Floats) -> Mask:
    """Whether the ellipsoid lies that way. The air is not counted."""
    to_sphere = np.array([[1], [1], [STRETCH]])
    origin = origin * to_sphere
    along = rotations.dot(origin, rotations.unit(direction * to_sphere))
    hidden: Mask = (along < 0) & (rotations.dot(origin, origin) - along**2 < EARTH_RADIUS**2)
    return hidden
