"""Terra-like navigation, simulated: a Kalman filter on one-way Doppler, which coasts in between.

Only the filter's error is simulated, and added to the simulator's flight.
"""

import numpy as np

from dprep.orbit.motion import GM
from tests.harness.deliveries import APRIL, simulator

BATCH = 10  # packets from one measurement to the next
RELAYS = 4.2164e7 * np.array([[1.0, 0, 0], [-0.5, 0.866, 0], [-0.5, -0.866, 0]])


def flight(seed, segments=3):
    """Healthy packets, with a contact plan and an unmodelled force drawn from the seed."""
    rng = np.random.default_rng([29, seed])
    packets = np.concatenate([simulator.ancillary(APRIL + step) for step in range(segments)])
    seconds = packets["time"] - packets["time"][0]
    cycle, length = 5933 / rng.integers(1, 4), rng.uniform(480, 1200)
    in_contact = (seconds + rng.uniform(0, cycle)) % cycle < length
    strength, step = rng.uniform(0.5e-6, 3e-6), BATCH * 1.024

    covariance = np.diag([20.0**2] * 3 + [0.02**2] * 3 + [0.01**2])
    error = rng.normal(size=7) * np.sqrt(covariance.diagonal())
    noise = np.diag([0.0] * 3 + [2 * 200 * strength**2 * step] * 3 + [1e-9])
    force = np.zeros(3)
    for start in range(0, len(packets), BATCH):
        batch = packets[start : start + BATCH]
        position, velocity = batch["position"][0].copy(), batch["velocity"][0].copy()
        if in_contact[start]:
            line = position - RELAYS[(RELAYS @ position).argmax()]
            way = line / np.linalg.norm(line)
            sees = np.r_[(velocity - way * (way @ velocity)) / np.linalg.norm(line), way, 1]
            gain = covariance @ sees / (sees @ covariance @ sees + 0.003**2)
            error += gain * (rng.normal(0, 0.003) - sees @ error)
            covariance -= np.outer(gain, sees @ covariance)
        middle = position + velocity * step / 2
        up = middle / np.linalg.norm(middle)
        gradient = GM / np.linalg.norm(middle) ** 3 * (3 * np.outer(up, up) - np.eye(3))
        force += -force * step / 200 + rng.normal(size=3) * strength * np.sqrt(2 * step / 200)
        change = np.zeros((7, 7))
        change[:3, 3:6], change[3:6, :3] = np.eye(3) * step, gradient * step
        onward = np.eye(7) + change + change @ change / 2
        after = onward @ error + np.r_[force * step**2 / 2, force * step, 0]
        between = error + np.arange(len(batch))[:, None] / BATCH * (after - error)
        batch["position"] += between[:, :3]
        batch["velocity"] += between[:, 3:6]
        error, covariance = after, onward @ covariance @ onward.T + noise
    packets["position"] = np.rint(packets["position"] * 8) / 8
    packets["velocity"] = np.rint(packets["velocity"] * 4096) / 4096
    return packets
