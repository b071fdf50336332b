"""Small queries, fast: every value of a state as a cubic, between each two record times.

A query is then one search, one gather and one product, whatever its times. An interval that a
cubic does not follow to within rounding is left out, and is answered the long way.
"""

from collections import Counter
from itertools import islice
from threading import Lock
from typing import NamedTuple

import numpy as np

from dprep import segments
from dprep.orbit.interpolation import NO_DATA, SAME_TIME_SECONDS
from dprep.records import Floats, Integers, Mask, Records
from dprep.segments import Span
from dprep.timeline.interpolation import Interpolator, Tables
from dprep.timescale import REAL_TIMES

MOST_ROWS = 300_000  # 160 MB once full: 28 hours with FDD's attitude, or 83 with EDOS's
_MOST_NEW_SEGMENTS = 14  # for one query
_MISSES_WHEN_FULL = 8
_NODES = np.array([0, 1 / 3, 2 / 3, 1, 0.13])  # shares of an interval; the last is the check
_FIT = np.linalg.inv(np.vander(_NODES[1:4], 4, increasing=True)[:, 1:])
_TOLERANCES = np.repeat([1e-7, 1e-8, 1e-10, 1e-13, 1e-10], [3, 3, 3, 3, 4])[:, None]
_BLOCK = 800


class _Index(NamedTuple):
    """Replaced whole, so that a reader in another thread always sees a consistent one."""

    starts: Floats  # of the intervals, in order
    rows: Integers  # for each place among the starts; row 0 means none
    origins: Floats  # by row, as are the rest
    words: Records  # both flags as one number: at the origin, and then after it
    terms: Floats  # (row, power, value)


def _empty() -> _Index:
    return _Index(
        np.zeros(0),
        np.zeros(1, np.int64),
        np.zeros(1),
        np.zeros(2, np.uint64),
        np.zeros((1, 4, 16)),
    )


def _grown(index: _Index, used: int, rows: int) -> _Index:
    """With room for that many rows. No memory is taken until it is written to."""
    origins, words, terms = np.zeros(rows), np.zeros(2 * rows, np.uint64), np.zeros((rows, 4, 16))
    origins[:used], words[: 2 * used] = index.origins[:used], index.words[: 2 * used]
    terms[:used] = index.terms[:used]
    return index._replace(origins=origins, words=words, terms=terms)


class Polynomials:
    def __init__(self, interpolator: Interpolator) -> None:
        self._interpolator, self._lock, self._index = interpolator, Lock(), _empty()
        self._held: dict[int, tuple[Floats, Integers]] = {}
        self._used = 1
        self._misses: Counter[int] | None = None  # counted only once it has been full

    def at(self, tai93: Floats) -> tuple[Floats, Records, Mask | None]:
        """Values by rows and flag words, and where they are not known, if anywhere."""
        starts, rows_at, origins, words, terms = self._index
        rows, unknown = rows_at.take(starts.searchsorted(tai93, "right")), None
        if np.count_nonzero(rows) < len(rows):
            if self._add(tai93[rows == 0]):
                return self.at(tai93)
            unknown = rows == 0
            tai93 = np.where(unknown, 0.0, tai93)
        if len(rows) == 1:  # plain numbers are much quicker than arrays of one
            row = rows.item()
            t = tai93.item() - origins.item(row)
            word, t = (2 * row + 1, t) if t >= SAME_TIME_SECONDS else (2 * row, 0.0)
            values = np.array(((1.0, t, t * t, t * t * t),)).dot(terms[row])
            return values, words[word : word + 1].copy(), unknown
        powers = np.empty((len(rows), 1, 4))
        into = tai93 - origins.take(rows)
        after = into >= SAME_TIME_SECONDS
        into *= after
        square = into * into
        powers[:, 0, 0], powers[:, 0, 1], powers[:, 0, 2], powers[:, 0, 3] = (
            1.0,
            into,
            square,
            square * into,
        )
        return (powers @ terms.take(rows, 0))[:, 0], words.take(rows + rows + after), unknown

    def _add(self, tai93: Floats) -> bool:
        """Take in the segments of those times. False if there is none to take."""
        real = np.sort(tai93[(tai93 > REAL_TIMES[0]) & (tai93 < REAL_TIMES[1])])
        with self._lock, np.errstate(all="ignore"):
            touched = (segment for segment, _ in segments.split(real) if segment not in self._held)
            new = list(islice(touched, _MOST_NEW_SEGMENTS + 1))
            if self._misses is not None:  # queries that roam must not pay for a table each
                self._misses.update(new)
                new = [segment for segment in new if self._misses[segment] >= _MISSES_WHEN_FULL]
            if not 0 < len(new) <= _MOST_NEW_SEGMENTS:
                return False
            for segment in new:
                self._tabulate(segment)
            parts = [self._held[segment] for segment in sorted(self._held)]
            starts, rows = (np.concatenate(column) for column in zip(*parts, strict=True))
            self._index = self._index._replace(starts=starts, rows=np.concatenate([[0], rows]))
        return True

    def _tabulate(self, segment: int) -> None:
        tables = self._interpolator.tables(segment)
        knots = _knots(tables, segments.span(segment)) if tables else np.zeros(0)
        if not (tables and 1 < len(knots) < MOST_ROWS // 2):
            self._held[segment] = np.zeros(0), np.zeros(0, np.int64)
            return
        if self._used + len(knots) > MOST_ROWS:
            self._index, self._held, self._used, self._misses = _empty(), {}, 1, Counter()
        if (needed := self._used + len(knots)) > len(self._index.origins):
            room = (
                needed if self._used == 1 else 3 * needed if 6 * needed < MOST_ROWS else MOST_ROWS
            )
            self._index = _grown(self._index, self._used, room)
        rows = np.arange(self._used, needed)
        for start in range(0, len(knots) - 1, _BLOCK):
            part = knots[start : start + _BLOCK + 1]
            rows[start : start + len(part) - 1] *= self._fit(tables, part, self._used + start)
        rows[-1] = 0
        self._held[segment] = knots - SAME_TIME_SECONDS, rows
        self._used += len(knots)

    def _fit(self, tables: Tables, knots: Floats, row: int) -> Mask:
        """Fill in the rows of the intervals between the knots. Returns which of them hold."""
        count, width = len(knots) - 1, np.diff(knots)
        at_knot, after = np.empty((2, 2, count), np.uint32)
        places = tables.locate(knots[:-1], at_knot)
        for flags, table, (at, _) in zip(after, tables, places, strict=True):
            flags[:] = table.between.take(at) if table else NO_DATA
        flat, steps = np.empty((16, len(_NODES) * count)), _NODES[:, None] * width
        tables.evaluate(
            [(np.tile(at, len(_NODES)), (into + steps).ravel()) for at, into in places], flat
        )
        samples = flat.reshape(16, len(_NODES), count)
        change = samples[:, 1:] - samples[:, :1]
        terms = _FIT @ change[:, :3]
        error = _NODES[4] ** np.arange(1, 4) @ terms - change[:, 3]
        terms /= width ** np.arange(1, 4)[:, None]

        index, rows = self._index, slice(row, row + count)
        index.origins[rows], index.terms[rows, 0], index.terms[rows, 1:] = (
            knots[:-1],
            samples[:, 0].T,
            terms.T,
        )
        words = index.words[2 * row : 2 * (row + count)].view(np.uint32).reshape(count, 2, 2)
        words[:, 0], words[:, 1] = at_knot.T, after.T
        holds: Mask = (np.abs(error) <= _TOLERANCES).all(axis=0) & ~tables.lost(after)
        return holds


def _knots(tables: Tables, span: Span) -> Floats:
    """The record times of both streams, where both have records and within the segment."""
    times = [table.time for table in tables if table]
    first, last = max(span.start, *(t[0] for t in times)), min(span.end, *(t[-1] for t in times))
    knots = np.sort(np.concatenate(times), kind="stable")
    knots = knots[(knots >= first) & (knots <= last)]
    return knots[np.diff(knots, prepend=-np.inf) > SAME_TIME_SECONDS]
