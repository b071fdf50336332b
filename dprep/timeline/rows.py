"""Every value of a state as a cubic in time, in a table with a row for each span.

A query is then one search and one product, whatever its times. The rows are fitted to the exact
answer, and an interval that is noisy or turning fast simply gets more of them. There is none where
no cubic can follow it: at a seam, in a gap, or where an angle wraps.
"""

from typing import NamedTuple

import numpy as np

from dprep import segments
from dprep.orbit.interpolation import NO_DATA, SAME_TIME_SECONDS
from dprep.records import Floats, Integers, Mask, Records
from dprep.segments import Span
from dprep.timeline.interpolation import Interpolator, Tables

MOST_ROWS = 300_000  # 160 MB once full: 28 hours with FDD's attitude, or 83 with EDOS's
_MOST_PARTS = 8  # of one interval
_NODES = np.array([0, 1 / 3, 2 / 3, 1, 0.13])  # shares of a span; the last is the check
_FIT = np.pad(np.linalg.inv(np.vander(_NODES[:4], increasing=True)), ((0, 0), (0, 1)))
_FIT[0] = 1, 0, 0, 0, 0  # exactly, so that a record's own time gives that record
_CHECK = _NODES[4] ** np.arange(4) @ _FIT - np.eye(5)[4]
_TOLERANCES = np.repeat([1e-6, 1e-7, 5e-10, 1e-13, 5e-10], [3, 3, 3, 3, 4])[:, None]
_FIT_BLOCK = 800
_SAME_TIME = np.array(SAME_TIME_SECONDS)  # NumPy takes longer over a plain float


class Rows(NamedTuple):
    """Replaced whole, so that a reader in another thread always sees a consistent one."""

    starts: Floats  # of the spans, in order
    rows: Integers  # for each place among the starts; row 0 means none
    origins: Floats  # by row, as are the rest
    words_at_origin: Records  # both flags as one number
    words_after: Records
    terms: Floats  # (row, power, value)

    @classmethod
    def empty(cls, rows: int = 1) -> "Rows":
        """No memory is taken until it is written to."""
        at_origin, after = np.zeros((2, rows), np.uint64)
        by_row = np.zeros(rows), at_origin, after, np.zeros((rows, 4, 16))
        return cls(np.zeros(0), np.zeros(1, np.int64), *by_row)

    @property
    def by_row(self) -> tuple[Records, ...]:
        return self.origins, self.words_at_origin, self.words_after, self.terms

    def at(self, tai93: Floats, rows: Integers) -> tuple[Floats, Records]:
        powers, words = self.powers_and_words(tai93, rows)
        return np.einsum("kn,nkj->nj", powers, self.terms.take(rows, 0)), words

    def powers_and_words(self, tai93: Floats, rows: Integers) -> tuple[Floats, Records]:
        """The powers of the time into each row, and the flags there."""
        powers = np.empty((4, len(rows)))
        into = np.subtract(tai93, self.origins.take(rows), powers[1])
        words = self.words_after.take(rows)
        found = (into < _SAME_TIME).nonzero()[0]
        if len(found):
            at_origin = found.item() if len(found) == 1 else found  # a plain number is quicker
            into[at_origin] = 0
            words[at_origin] = self.words_at_origin[rows[at_origin]]
        powers[0] = 1
        np.multiply(np.multiply(into, into, powers[2]), into, powers[3])
        return powers, words


def tabulated(interpolator: Interpolator, segment: int, span: Span) -> Rows:
    tables = interpolator.tables(segment, span)
    knots = _knots(tables, segments.span(segment)) if tables else np.zeros(0)
    if not (tables and 1 < len(knots) < MOST_ROWS // 2):
        return Rows.empty()
    room = min(4 * len(knots), MOST_ROWS - 1)
    table = Rows.empty(room)
    count = len(knots) - 1
    excess = _fit(tables, knots[:-1], knots[1:], table, 1)
    after_origins = table.words_after[1 : count + 1].view(np.uint32)
    excess[interpolator.may_give_way(after_origins[1::2])] = np.nan
    # A cubic's error falls with the fourth power of its span.
    parts = np.ceil(1.3 * excess**0.25)
    split = np.flatnonzero((excess > 1) & (parts <= _MOST_PARTS))
    split = split[np.cumsum(parts[split]) < room - 1 - count]
    parts = parts[split].astype(np.int64)
    of = np.repeat(split, parts)
    share = np.repeat(1 / parts, parts)
    rank = np.arange(len(of)) - np.repeat(np.cumsum(parts) - parts, parts)
    starts, ends = (knots[of] + np.diff(knots)[of] * share * (rank + end) for end in (0, 1))
    holds = np.r_[excess, _fit(tables, starts, ends, table, 1 + count)] <= 1
    used = 1 + len(holds)
    rows = np.delete(np.arange(1, used), split)
    rows = rows[np.argsort(table.origins[rows], kind="stable")]
    return Rows(
        np.r_[table.origins[rows], knots[-1]] - SAME_TIME_SECONDS,
        np.r_[0, rows * holds[rows - 1], 0],
        *(column[:used] for column in table.by_row),
    )


def _fit(tables: Tables, starts: Floats, ends: Floats, out: Rows, row: int) -> Floats:
    """Fill in a row for each span. Returns each one's error, in tolerances; NaN in a gap."""
    excess = np.empty(len(starts))
    for first in range(0, len(starts), _FIT_BLOCK):
        block = slice(first, first + _FIT_BLOCK)
        count = len(starts[block])
        width = ends[block] - starts[block]
        at_start, after = np.empty((2, 2, count), np.uint32)
        places = tables.locate(starts[block], at_start)
        for flags, table, (at, _) in zip(after, tables, places, strict=True):
            flags[:] = table.between.take(at) if table else NO_DATA
        flat = np.empty((16, len(_NODES) * count))
        steps = _NODES[:, None] * width
        tables.evaluate([(np.tile(at, len(_NODES)), (t + steps).ravel()) for at, t in places], flat)
        samples = flat.reshape(16, len(_NODES), count)
        rows = slice(row + first, row + first + count)
        terms = _FIT @ samples
        terms[:, 1:] *= np.cumprod(np.broadcast_to(1 / width, (3, count)), axis=0)
        out.origins[rows] = starts[block]
        out.terms[rows] = terms.T
        out.words_at_origin[rows].view(np.uint32).reshape(count, 2)[:] = at_start.T
        out.words_after[rows].view(np.uint32).reshape(count, 2)[:] = after.T
        lost: Mask = tables.lost(after)
        excess[block] = np.where(lost, np.nan, (np.abs(_CHECK @ samples) / _TOLERANCES).max(axis=0))
    return excess


def _knots(tables: Tables, span: Span) -> Floats:
    """The record times of both streams, where both have records and within the segment."""
    times = [table.time for table in tables if table]
    first = max(span.start, *(t[0] for t in times))
    last = min(span.end, *(t[-1] for t in times))
    knots = np.sort(np.concatenate(times), kind="stable")
    knots = knots[(knots >= first) & (knots <= last)]
    return knots[np.diff(knots, prepend=-np.inf) > SAME_TIME_SECONDS]
