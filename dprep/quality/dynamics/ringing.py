"""Ringing, as of a solar panel after a kick: a dying wave, which a median cannot follow."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dprep.records import Floats, Integers, Mask

_RECORDS = 18  # over twice the terms of a fit, so that noise does not fit by chance
# In cycles a record. A median follows a slower wave, and a faster one is like a fault in every
# second or third record.
_FREQUENCIES = np.linspace(0.08, 0.3, 20)
_UNEXPLAINED = 0.15  # of the wave. A square wave, as of a fault that comes and goes, leaves more
_HALF = _RECORDS // 2
_LEAST_DECAY = 0.02  # from half to half, beyond noise: ringing dies away, and a fault need not


def swing(turns: Floats, sizes: Floats, could_ring: Mask, limits: Floats) -> Floats:
    """For each step, the largest residual (`sizes`) of any ringing that it is part of or starts.

    `turns` is (3, steps), in radians. Ringing is sought only where it could break the `limits`.
    """
    found = np.zeros(len(sizes))
    steps = _RECORDS - 1
    if len(sizes) < steps:
        return found
    # For each window of `_RECORDS`, the largest residual in each of its halves.
    in_half = sliding_window_view(np.where(could_ring, sizes, np.nan), _HALF).max(axis=1)
    early = in_half[: 1 - _HALF]
    late = in_half[_HALF - 1 :]
    limit = limits[: len(early)]
    lasts = (early > limit / 2) & (late > limit / 4)
    dies_away = early - late > _LEAST_DECAY * early + limit / 8
    first = np.flatnonzero(lasts & dies_away)  # the first step of each window worth a fit
    if not len(first):
        return found

    wave, misfit = _wave_and_misfit(turns, first)
    first = first[misfit < _UNEXPLAINED * np.minimum(wave, early[first])]
    with_the_kick_before = np.maximum(first[:, None] + np.arange(-1, steps), 0)
    np.maximum.at(found, with_the_kick_before, early[first, None])
    return found


def _wave_and_misfit(turns: Floats, first: Integers) -> tuple[Floats, Floats]:
    """For each window: what a slew leaves of its quieter half, and what the best wave leaves."""
    angles = np.cumsum(np.pad(turns, ((0, 0), (1, 0))), axis=1)
    windows = sliding_window_view(angles, _RECORDS, axis=1)[:, first]  # (3, windows, records)

    def squared_misses(what_fit_leaves: Floats) -> Floats:
        misses: Floats = np.square(windows @ what_fit_leaves).sum(axis=0)
        return misses

    slew_alone, *with_a_wave = _what_fits_leave()
    worst_in_halves = squared_misses(slew_alone).reshape(-1, 2, _HALF).max(axis=2)
    worst_of_waves = [squared_misses(one).max(axis=1) for one in with_a_wave]
    return np.sqrt(worst_in_halves.min(axis=1)), np.sqrt(np.min(worst_of_waves, axis=0))


@cache
def _what_fits_leave() -> list[Floats]:
    """As matrices: for a slew's cubic alone, and then with each wave, which may die away."""
    at = np.arange(_RECORDS)
    slew = np.vander(at, 4)
    waves = (np.exp(2j * np.pi * one * at)[:, None] * np.vander(at, 2) for one in _FREQUENCIES)
    fits = slew, *(np.hstack([slew, wave.real, wave.imag]) for wave in waves)
    return [np.eye(_RECORDS) - terms @ np.linalg.pinv(terms) for terms in fits]
