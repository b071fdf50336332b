"""Keeping one sign along a series of quaternions, (n, 4), in which some may have no value."""

from collections.abc import Iterator, Sequence

import numpy as np

from dprep import rotations
from dprep.records import Floats, Integers
from dprep.timeline.interpolation import NO_VALUE

_BLOCK = 4096  # which fits the processor's cache


def keep_one(quaternions: Floats, order: Integers | None) -> None:
    """In place. `order` sorts them by time, unless they are sorted already."""
    has_value = quaternions[:, 0] != NO_VALUE
    if not has_value.all():
        order = np.flatnonzero(has_value) if order is None else order[has_value[order]]
    is_flipped = rotations.sign_flips(quaternions if order is None else quaternions[order])
    if order is not None:
        quaternions[order[is_flipped]] *= -1
    elif is_flipped.any():
        quaternions *= np.where(is_flipped, -1.0, 1.0)[:, None]


def ends_of(quaternions: Floats) -> Floats:
    """The first and the last that have a value; no row if none has."""
    has_value = quaternions[:, 0] != NO_VALUE
    if not has_value.any():
        return np.zeros((0, 4))
    return quaternions[[has_value.argmax(), -1 - has_value[::-1].argmax()]]


def parts_to_negate(ends: Sequence[Floats]) -> Iterator[int]:
    """Given the ends of the parts of one series, each of which keeps one sign already."""
    last = None
    for at, own in enumerate(ends):
        if not len(own):
            continue
        is_opposed = last is not None and own[0].dot(last) < 0
        last = -own[1] if is_opposed else own[1]
        if is_opposed:
            yield at


def negate(quaternions: Floats) -> None:
    """In place, by columns, because NumPy is slow along an axis of four."""
    for start in range(0, len(quaternions), _BLOCK):
        block = quaternions[start : start + _BLOCK]
        factors = np.where(block[:, 0] == NO_VALUE, 1.0, -1.0)
        for column in block.T:
            column *= factors
