"""Keeping one sign along a series of quaternions, (n, 4), in which some may have no value."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event

import numpy as np

from dprep import rotations
from dprep.records import Floats, Integers
from dprep.timeline.interpolation import NO_VALUE

SignsOf = Callable[[Floats], Floats]  # for each of some quaternions, 1 or -1 to multiply it by

_ONE = np.array(1.0)  # NumPy takes longer over a plain float


def keep_one(quaternions: Floats, order: Integers) -> None:
    """In place, for a few. `order` has those with a value, sorted by time."""
    series = quaternions.take(order, 0)
    later = series[1:]
    products = np.vecdot(later, series[:-1])
    if len(products) and products.item(products.argmin()) < 0:  # sooner than `min`
        later *= np.multiply.accumulate(np.copysign(_ONE, products))[:, None]
        quaternions[order] = series


class Relay:
    """For the parts of one sorted series, which threads start in order and work out at once."""

    def __init__(self, parts: int) -> None:
        self._is_done = [Event() for _ in range(parts)]
        self._last = np.zeros(4)  # the latest quaternion that has its final sign

    @contextmanager
    def turn(self, rank: int) -> Iterator[SignsOf]:
        """Gives the function to call once for that part. The next waits for that, or a failure."""

        def signs_of(quaternions: Floats) -> Floats:
            has_value = quaternions[:, 0] != NO_VALUE
            rows = slice(None) if has_value.all() else np.flatnonzero(has_value)
            known = quaternions[rows]
            is_flipped = rotations.sign_flips(known)
            if rank:
                self._is_done[rank - 1].wait()
            factors = np.ones(len(quaternions))
            if len(known):
                is_flipped ^= known[0].dot(self._last) < 0
                factors[rows] = np.where(is_flipped, -1.0, 1.0)
                self._last = -known[-1] if is_flipped[-1] else known[-1].copy()
            self._is_done[rank].set()
            return factors

        try:
            yield signs_of
        finally:
            self._is_done[rank].set()
