"""Whether the attitude of a spacecraft that points at the Earth does so.

Quaternions that are the wrong way round still move smoothly, so no other check sees them.
"""

import numpy as np

from dprep import rotations
from dprep.records import Floats, Mask
from dprep.streams import EULER_ORDER

ELSEWHERE_DEGREES = 10.0  # from the nadir
_ON_TARGET_DEGREES = 1.0
_LEAST_DWELL = 60  # records on target, which no tumbling or reversed attitude has by chance


def points_elsewhere(euler: Floats) -> bool:
    """Whether most records do. `euler` is (n, 3): yaw, roll and pitch against the orbital frame."""
    return _most(~_is_within(euler, ELSEWHERE_DEGREES))


def is_on_target_for_a_while(euler: Floats) -> bool:
    return bool(np.count_nonzero(_is_within(euler, _ON_TARGET_DEGREES)) >= _LEAST_DWELL)


def conjugate_fits(euler: Floats, delivered: Floats) -> bool:
    """Whether it would point at the Earth if each delivered quaternion were turned round.

    `delivered` is (4, n), body to the frame of delivery, and `euler` is what came of it.
    """
    to_frame = rotations.from_euler(euler.T, EULER_ORDER)
    delivery_to_orbit = rotations.multiply(to_frame, rotations.inverse(delivered))
    turned_round = rotations.multiply(delivery_to_orbit, rotations.inverse(delivered))
    return not points_elsewhere(rotations.to_euler(turned_round, EULER_ORDER).T)


def _is_within(euler: Floats, degrees: float) -> Mask:
    """Yaw leaves the +Z axis where it is."""
    is_within: Mask = np.cos(euler[:, 1]) * np.cos(euler[:, 2]) > np.cos(np.radians(degrees))
    return is_within


def _most(records: Mask) -> bool:
    return bool(2 * np.count_nonzero(records) > len(records))
