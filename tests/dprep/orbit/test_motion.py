"""Coasting under gravity."""

import numpy as np

from dprep.orbit import motion
from tests.harness.deliveries import APRIL, simulator


def test_one_state_coasts_alone_as_it_does_among_others():
    records = simulator.ancillary(APRIL)[::3000]
    states, axis = motion.states_of(records), motion.pole(records["time"][0])
    seconds = np.array([6000.0, -500.0, 90.0])
    together = motion.coast(states, seconds, axis)
    for at in range(3):
        alone = motion.coast(states[:, [at]], seconds[[at]], axis)
        assert np.abs(alone[:, 0] - together[:, at]).max() < 0.05
