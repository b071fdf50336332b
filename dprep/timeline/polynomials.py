"""Queries, fast: every value of a state as a cubic in time, in a table with a row for each span.

A query is then one search and one product, whatever its times. The rows are fitted to the exact
answer, and an interval that is noisy or turning fast simply gets more of them. The exact answer
is given directly only where a row would not repay its making, or no cubic can follow it: at a
seam, in a gap, or where an angle wraps.
"""

import math
from collections import Counter
from functools import lru_cache
from itertools import islice, pairwise
from threading import Lock
from typing import NamedTuple

import numpy as np

from dprep import rotations, segments
from dprep.orbit.interpolation import NO_DATA, SAME_TIME_SECONDS
from dprep.records import Flags, Floats, Integers, Mask, Records, product_on_one_core
from dprep.segments import Span
from dprep.timeline import signs, threads
from dprep.timeline.interpolation import NO_VALUE, QUATERNION, Interpolator, Tables
from dprep.timescale import REAL_TIMES

MOST_ROWS = 300_000  # 160 MB once full: 28 hours with FDD's attitude, or 83 with EDOS's
_LARGEST_SMALL_QUERY = 4096  # such queries come by the thousand, so their rows are kept
_POINTS_A_RECORD = 32  # in a larger one, rows repay their making from this many
_FEWEST_FOR_ROWS = 1024
_SHARED_SECONDS = 128  # the parts of a swath come one after another, and share a table this long
_MOST_NEW_SEGMENTS = 14  # for one query
_MISSES_WHEN_FULL = 8
_LONGEST_FIRST_SECONDS = 1800.0
_MOST_PARTS = 8  # of one interval
_NODES = np.array([0, 1 / 3, 2 / 3, 1, 0.13])  # shares of a span; the last is the check
_FIT = np.pad(np.linalg.inv(np.vander(_NODES[:4], increasing=True)), ((0, 0), (0, 1)))
_FIT[0] = 1, 0, 0, 0, 0  # exactly, so that a record's own time gives that record
_CHECK = _NODES[4] ** np.arange(4) @ _FIT - np.eye(5)[4]
_TOLERANCES = np.repeat([1e-6, 1e-7, 5e-10, 1e-13, 5e-10], [3, 3, 3, 3, 4])[:, None]
_FIT_BLOCK = 800
_FEWEST_FOR_THREADS = 30_000
_LARGEST_JOB = 125_000  # rows that lie a power of two apart would share places in the cache
_LEAST_RUN = 100
_SAME_TIME = np.array(SAME_TIME_SECONDS)  # NumPy takes longer over a plain float
_BRIEF_SECONDS = 30.0  # nothing turns half way round in this
_SEAM_SECONDS = 70.0  # more than that and all leap seconds


class _Rows(NamedTuple):
    """Replaced whole, so that a reader in another thread always sees a consistent one."""

    starts: Floats  # of the spans, in order
    rows: Integers  # for each place among the starts; row 0 means none
    origins: Floats  # by row, as are the rest
    words_at_origin: Records  # both flags as one number
    words_after: Records
    terms: Floats  # (row, power, value)

    @classmethod
    def empty(cls, rows: int = 1) -> "_Rows":
        """No memory is taken until it is written to."""
        at_origin, after = np.zeros((2, rows), np.uint64)
        by_row = np.zeros(rows), at_origin, after, np.zeros((rows, 4, 16))
        return cls(np.zeros(0), np.zeros(1, np.int64), *by_row)

    @property
    def by_row(self) -> tuple[Records, ...]:
        return self.origins, self.words_at_origin, self.words_after, self.terms

    def at(self, tai93: Floats, rows: Integers) -> tuple[Floats, Records]:
        powers, words = self._powers_and_words(tai93, rows)
        return np.einsum("kn,nkj->nj", powers, self.terms.take(rows, 0)), words

    def at_many(self, tai93: Floats, values: Floats, flags: Flags) -> Mask:
        """The same by columns, for sorted times that far outnumber the rows. Returns which of
        them have no row."""
        low, high = self.starts.searchsorted(tai93[[0, -1]], "right").tolist()
        edges = np.r_[0, tai93.searchsorted(self.starts[low:high]), len(tai93)]
        own = self.rows[low : high + 1]
        rows = own.repeat(np.diff(edges))
        powers, words = self._powers_and_words(tai93, rows)
        for row, (start, stop) in zip(own.tolist(), pairwise(edges.tolist()), strict=True):
            product_on_one_core(self.terms[row].T, powers[:, start:stop], values[:, start:stop])
        flags[:] = words.view(np.uint32).reshape(-1, 2).T
        lacking: Mask = rows == 0
        return lacking

    def _powers_and_words(self, tai93: Floats, rows: Integers) -> tuple[Floats, Records]:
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


class Polynomials:
    def __init__(self, interpolator: Interpolator) -> None:
        self._interpolator = interpolator
        self._lock = Lock()
        self._kept = _Rows.empty()
        self._held: dict[int, tuple[Floats, Integers]] = {}
        self._used = 1
        self._whole: set[int] = set()  # of the segments that are held
        self._misses: Counter[int] | None = None  # counted only once it has been full
        self._shared = lru_cache(maxsize=2)(self._tabulated)

    def at(self, tai93: Floats, keeps_sign: bool = True) -> tuple[Floats, Records, bool]:
        """Values by rows, both flags as one number, and whether any time may have no answer."""
        if len(tai93) > _LARGEST_SMALL_QUERY:
            return *self.once(tai93, at_once=True), True
        kept = self._kept
        places = kept.starts.searchsorted(tai93, "right")
        # Plain numbers are much quicker than arrays of one.
        if len(places) == 1 and (row := kept.rows.item(places.item())):
            t = tai93.item() - kept.origins.item(row)
            words, t = (
                (kept.words_after, t) if t >= SAME_TIME_SECONDS else (kept.words_at_origin, 0)
            )
            values = np.array(((1.0, t, t * t, t * t * t),)).dot(kept.terms[row])
            return values, words[row : row + 1].copy(), False
        rows = kept.rows.take(places)
        if np.count_nonzero(rows) < len(rows):
            if self._keep(tai93[rest := rows == 0]):
                return self.at(tai93, keeps_sign)
            values, words = kept.at(np.where(rest, 0.0, tai93), rows)
            values[rest], words[rest] = self.once(tai93[rest])
            order = tai93.argsort()
            signs.keep_one(values[:, QUATERNION], order[values[order, -1] != NO_VALUE])
            return values, words, True
        values, words = kept.at(tai93, rows)
        if keeps_sign and len(rows) and not _is_brief_and_in_one_segment(tai93):
            signs.keep_one(values[:, QUATERNION], tai93.argsort())
        return values, words, False

    def once(
        self, tai93: Floats, *, at_once: bool = False, by_columns: bool = False
    ) -> tuple[Floats, Records]:
        """In any order and any number, with nothing kept. `at_once` may use every core.

        Each time's values lie together, as C libraries need, unless `by_columns`, which is faster.
        """
        ordered, places = _in_order(tai93)
        values = np.empty((len(ordered), 16), order="F" if by_columns else "C")
        words = np.empty(len(ordered), np.uint64)
        flags = words.view(np.uint32).reshape(-1, 2).T
        first, last = np.searchsorted(ordered, REAL_TIMES).tolist()
        for unreal in (slice(first), slice(last, None)):
            values[unreal] = NO_VALUE
            flags[:, unreal] = NO_DATA

        at_once = at_once and last - first >= _FEWEST_FOR_THREADS
        size = min(math.ceil((last - first) / threads.cores()), _LARGEST_JOB) if at_once else last
        parts = [
            (segment, slice(first + start, first + min(start + size, part.stop)))
            for segment, part in segments.split(ordered[first:last])
            for start in range(part.start, part.stop, size)
        ]
        relay = signs.Relay(len(parts))

        def answer(rank: int) -> None:
            segment, part = parts[rank]
            with relay.turn(rank) as keep_one_sign:
                columns = values[part].T if by_columns else np.empty((16, part.stop - part.start))
                self._answer(segment, ordered[part], columns, flags[:, part])
                keep_one_sign(columns[QUATERNION].T)
            if not by_columns:
                values[part] = columns.T

        threads.for_each(answer, range(len(parts)), at_once=at_once)
        if places is None:
            return values, words
        found = values.T.take(places, axis=1).T if by_columns else values.take(places, axis=0)
        return found, words.take(places)

    def _answer(self, segment: int, times: Floats, values: Floats, flags: Flags) -> None:
        """Fill in the columns of sorted times of one segment."""
        span = Span(times[0], times[-1])
        is_many = len(times) > _FEWEST_FOR_ROWS
        if not (
            is_many and len(times) > _POINTS_A_RECORD * self._interpolator.count(segment, span)
        ):
            self._interpolator.answer(segment, times, values, flags)
            return
        start = span.start - span.start % _SHARED_SECONDS
        if span.end < start + _SHARED_SECONDS:
            table = self._shared(segment, Span(start, start + _SHARED_SECONDS))
        else:
            table = self._tabulated(segment, span)
        lacking = table.at_many(times, values, flags)
        if lacking.any():
            values[:, lacking], flags[:, lacking] = self._interpolator.exact(
                segment, times[lacking]
            )

    def _keep(self, tai93: Floats) -> bool:
        """Take in the segments of those times. False if there is none to take.

        A segment's first query may be its only one, so that gets only the rows that it needs.
        """
        real = np.sort(tai93[(tai93 > REAL_TIMES[0]) & (tai93 < REAL_TIMES[1])])
        with self._lock, np.errstate(all="ignore"):
            touched = (one for one in segments.split(real) if one[0] not in self._whole)
            new = dict(islice(touched, _MOST_NEW_SEGMENTS + 1))
            if self._misses is not None:  # queries that roam must not pay for a table each
                self._misses.update(new.keys())
                new = {at: new[at] for at in new if self._misses[at] >= _MISSES_WHEN_FULL}
            if not 0 < len(new) <= _MOST_NEW_SEGMENTS:
                return False
            for segment, part in new.items():
                span = Span(real[part][0], real[part][-1])
                is_whole = segment in self._held or span.seconds > _LONGEST_FIRST_SECONDS
                table = self._tabulated(segment, segments.span(segment) if is_whole else span)
                self._add(segment, _of_one_sign(table))
                if is_whole:
                    self._whole.add(segment)
        return True

    def _add(self, segment: int, new: _Rows) -> None:
        kept = self._kept
        count = len(new.origins)
        if self._used + count > MOST_ROWS:
            kept = _Rows.empty()
            self._held = {}
            self._used = 1
            self._misses = Counter()
            self._whole = set()
        used = self._used
        needed = self._used + count
        if needed > len(kept.origins):
            old = kept
            kept = _Rows.empty(min(3 * needed, max(MOST_ROWS, needed)))
            for target, source in zip(kept.by_row, old.by_row, strict=True):
                target[:used] = source[:used]
        for target, source in zip(kept.by_row, new.by_row, strict=True):
            target[used:needed] = source
        self._held[segment] = new.starts, np.where(new.rows[1:], new.rows[1:] + used, 0)
        parts = [self._held[one] for one in sorted(self._held)]
        starts, rows = (np.concatenate(column) for column in zip(*parts, strict=True))
        self._kept = kept._replace(starts=starts, rows=np.r_[0, rows])
        self._used = needed

    def _tabulated(self, segment: int, span: Span) -> _Rows:
        tables = self._interpolator.tables(segment, span)
        knots = _knots(tables, segments.span(segment)) if tables else np.zeros(0)
        if not (tables and 1 < len(knots) < MOST_ROWS // 2):
            return _Rows.empty()
        room = min(4 * len(knots), MOST_ROWS - 1)
        table = _Rows.empty(room)
        count = len(knots) - 1
        excess = _fit(tables, knots[:-1], knots[1:], table, 1)
        after_origins = table.words_after[1 : count + 1].view(np.uint32)
        excess[self._interpolator.may_give_way(after_origins[1::2])] = np.nan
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
        return _Rows(
            np.r_[table.origins[rows], knots[-1]] - SAME_TIME_SECONDS,
            np.r_[0, rows * holds[rows - 1], 0],
            *(column[:used] for column in table.by_row),
        )


def _is_brief_and_in_one_segment(tai93: Floats) -> bool:
    """Such a series is of one sign already, as a segment's rows are."""
    first, last = tai93.item(0), tai93.item(-1)
    is_far_from_a_seam = _SEAM_SECONDS < first % segments.SECONDS < segments.SECONDS - _SEAM_SECONDS
    return is_far_from_a_seam and abs(last - first) < _BRIEF_SECONDS


def _in_order(tai93: Floats) -> tuple[Floats, Integers | None]:
    """The times, sorted; and unless they were so, the place of each among those."""
    falls = len(tai93) - 1 - np.count_nonzero(tai93[1:] >= tai93[:-1])
    if falls <= 0:
        return tai93, None
    # With an index NumPy sorts by merging, which is far quicker for a scanner's long runs.
    if falls < len(tai93) / _LEAST_RUN:
        ordered, _, places = np.unique(tai93, return_index=True, return_inverse=True)
        return ordered, places
    return np.unique(tai93, return_inverse=True)


def _of_one_sign(table: _Rows) -> _Rows:
    in_order = table.rows[table.rows > 0]
    is_flipped = rotations.sign_flips(table.terms[in_order, 0, QUATERNION])
    table.terms[in_order[is_flipped], :, QUATERNION] *= -1
    return table


def _fit(tables: Tables, starts: Floats, ends: Floats, out: _Rows, row: int) -> Floats:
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
