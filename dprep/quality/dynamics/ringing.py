"""Ringing, as of a solar panel after a kick: a dying wave, which a median cannot follow."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dprep.records import Floats, Mask

_RECORDS = 18  # over twice the terms of a fit, so that noise does not fit by chance
# In cycles a record. A median follows a slower wave, and a faster one is like a fault in every
# second or third record.
_FREQUENCIES = np.linspace(0.08, 0.3, 20)
_UNEXPLAINED = 0.15  # of the wave. A square wave, as of a fault that comes and goes, leaves more
_LEAST_DECAY = 0.02  # from half to half, beyond noise: ringing dies away, and a fault need not


def swing(turns: Floats, sizes: Floats, could_ring: Mask, limits: Floats) -> Floats:
    """For each step, the largest residual (`sizes`) of any ringing that it is part of or starts.
    It is sought only where it could break their `limits`."""
    steps = _RECORDS - 1
    half = _RECORDS // 2
    found = np.zeros(len(sizes))
    if len(sizes) < steps:
        return found
    in_half = sliding_window_view(np.where(could_ring, sizes, np.nan), half).max(axis=1)
    early = in_half[: 1 - half]
    late = in_half[half - 1 :]
    limit = limits[: len(early)]
    lasts = (early > limit / 2) & (late > limit / 4)
    first = np.flatnonzero(lasts & (early - late > _LEAST_DECAY * early + limit / 8))
    if not len(first):
        return found
    angles = np.cumsum(np.pad(turns, ((0, 0), (1, 0))), axis=1)
    windows = sliding_window_view(angles, _RECORDS, axis=1)[:, first]
    left = (np.square(windows @ rest).sum(axis=0) for rest in _what_fits_leave())
    wave = np.sqrt(next(left).reshape(-1, 2, half).max(axis=2).min(axis=1))
    misfit = np.sqrt(np.min([one.max(axis=1) for one in left], axis=0))
    first = first[misfit < _UNEXPLAINED * np.minimum(wave, early[first])]
    np.maximum.at(found, np.maximum(first[:, None] + np.arange(-1, steps), 0), early[first, None])
    return found


@cache
def _what_fits_leave() -> list[Floats]:
    """As matrices: for a slew's cubic alone, and then with each wave, which may die away."""
    at = np.arange(_RECORDS)
    slew = np.vander(at, 4)
    waves = (np.exp(2j * np.pi * one * at)[:, None] * np.vander(at, 2) for one in _FREQUENCIES)
    fits = slew, *(np.hstack([slew, wave.real, wave.imag]) for wave in waves)
    return [np.eye(_RECORDS) - terms @ np.linalg.pinv(terms) for terms in fits]
