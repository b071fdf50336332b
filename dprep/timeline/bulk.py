"""Queries of any size and order, answered a part at a time on every core, with little kept.

A part is answered exactly, unless its times so outnumber the records that a table of rows repays
its making. Values are (n, 16), and words have both of a time's flags as one number.
"""

import math
from functools import lru_cache, partial
from itertools import pairwise
from typing import Literal

import numpy as np

from dprep import segments
from dprep.orbit.interpolation import NO_DATA
from dprep.records import Flags, Floats, Integers, Records, product_on_one_core
from dprep.segments import Span
from dprep.timeline import signs, threads
from dprep.timeline.interpolation import NO_VALUE, QUATERNION, Interpolator
from dprep.timeline.rows import Rows, tabulated
from dprep.timescale import REAL_TIMES

_FEWEST_FOR_THREADS = 30_000
_LARGEST_PART = 125_000  # rows that lie a power of two apart would share places in the cache
_LEAST_RUN = 100  # of rising times, in a scanner's line
_FEWEST_FOR_ROWS = 1024
_POINTS_A_RECORD = 32  # from which rows repay their making
_POINTS_OF_A_LONG_RUN = 500  # in one row, which repay a step of Python for that row alone
_GROUP = 16
_SHARED_SECONDS = 128  # the parts of a swath come one after another, and share a table this long
_NO_DATA_WORD = np.array([NO_DATA, NO_DATA], np.uint32).view(np.uint64).item()


class Bulk:
    def __init__(self, interpolator: Interpolator) -> None:
        self._interpolator = interpolator
        self._shared = lru_cache(maxsize=2)(partial(tabulated, interpolator))

    def at(
        self, tai93: Floats, *, at_once: bool = False, by_columns: bool = False
    ) -> tuple[Floats, Records]:
        """`at_once` may use every core.

        Each time's values lie together, as C libraries need, unless `by_columns`, which is faster.
        """
        falls = max(len(tai93) - 1, 0) - np.count_nonzero(tai93[1:] >= tai93[:-1])
        if 0 < falls < len(tai93) / _LEAST_RUN:
            # A scanner's lines often share their times. With an index NumPy sorts by merging,
            # which is far quicker for such long runs.
            distinct, _, places = np.unique(tai93, return_index=True, return_inverse=True)
            values, words = self._in_order(distinct, None, at_once, by_columns)
            found = values.T.take(places, axis=1).T if by_columns else values.take(places, axis=0)
            return found, words.take(places)
        order = tai93.argsort() if falls else None
        return self._in_order(tai93 if order is None else tai93[order], order, at_once, by_columns)

    def _in_order(
        self, times: Floats, order: Integers | None, at_once: bool, by_columns: bool
    ) -> tuple[Floats, Records]:
        """For sorted times. `order` has the place of each in the answer, unless that is its own."""
        values = np.empty((len(times), 16), order="F" if by_columns else "C")
        words = np.empty(len(times), np.uint64)

        def place_of(part: slice) -> slice | Integers:
            return part if order is None else order[part]

        first, last = np.searchsorted(times, REAL_TIMES).tolist()
        for unreal in (slice(first), slice(last, None)):
            values[place_of(unreal)] = NO_VALUE
            words[place_of(unreal)] = _NO_DATA_WORD

        at_once = at_once and last - first >= _FEWEST_FOR_THREADS
        parts = _parts(times, slice(first, last), threads.cores() if at_once else 1)
        relay = signs.Relay(len(parts))

        def answer(rank: int) -> None:
            segment, part = parts[rank]
            own = times[part]
            with relay.turn(rank) as signs_of:
                table = self._table_that_repays(segment, own)
                # The exact answer is worked out by columns.
                is_in_place = order is None and (by_columns or table is not None)
                layout: Literal["C", "F"] = "F" if table is None else "C"
                found = values[part] if is_in_place else np.empty((len(own), 16), order=layout)
                if table is None:
                    words[place_of(part)] = self._exactly(segment, own, signs_of, found)
                else:
                    words[place_of(part)] = self._from_rows(table, segment, own, signs_of, found)
            if not is_in_place:
                values[place_of(part)] = found if order is None else np.ascontiguousarray(found)

        threads.for_each(answer, range(len(parts)), at_once=at_once)
        return values, words

    def _table_that_repays(self, segment: int, times: Floats) -> Rows | None:
        span = Span(times[0], times[-1])
        if len(times) <= _FEWEST_FOR_ROWS:
            return None
        if len(times) <= _POINTS_A_RECORD * self._interpolator.count(segment, span):
            return None
        start = span.start - span.start % _SHARED_SECONDS
        with self._interpolator.preparing:
            if span.end < start + _SHARED_SECONDS:
                return self._shared(segment, Span(start, start + _SHARED_SECONDS))
            return tabulated(self._interpolator, segment, span)

    def _exactly(
        self, segment: int, times: Floats, signs_of: signs.SignsOf, out: Floats
    ) -> Records:
        """Fill in the values of sorted times of one segment, and return their words."""
        words = np.empty(len(times), np.uint64)
        self._interpolator.answer(segment, times, out.T, _flags_in(words))
        quaternions = out[:, QUATERNION]
        if (factors := signs_of(quaternions)).min() < 0:
            quaternions *= factors[:, None]
        return words

    def _from_rows(
        self, table: Rows, segment: int, times: Floats, signs_of: signs.SignsOf, out: Floats
    ) -> Records:
        """The same by a table. A *run* is the times that share a row."""
        edges = np.unique(np.r_[0, times.searchsorted(table.starts), len(times)])
        firsts = edges[:-1]
        own = table.rows[table.starts.searchsorted(times[firsts], "right")]
        rows = own.repeat(np.diff(edges))
        terms = table.terms[own]
        lacking = np.flatnonzero(rows == 0)
        exact, flags = self._interpolator.exact(segment, times[lacking])

        # A row is of one sign, so the series to keep is of the rows and the times that have none.
        has_row = np.flatnonzero(own)
        series = np.vstack([terms[has_row, 0, QUATERNION], exact[QUATERNION].T])
        in_order = np.r_[firsts[has_row], lacking].argsort(kind="stable")
        factors = np.empty(len(series))
        factors[in_order] = signs_of(series[in_order])
        terms[has_row, :, QUATERNION] *= factors[: len(has_row), None, None]
        exact[QUATERNION] *= factors[len(has_row) :]

        powers, words = table.powers_and_words(times, rows)
        _products(terms, edges, powers, out)
        out[lacking] = exact.T
        _flags_in(words)[:, lacking] = flags
        return words


def _products(terms: Floats, edges: Integers, powers: Floats, out: Floats) -> None:
    """Of each run's terms with the powers, (4, n), between its edges."""
    if len(out) > _POINTS_OF_A_LONG_RUN * len(terms):
        for own, (start, stop) in zip(terms, pairwise(edges.tolist()), strict=True):
            product_on_one_core(own.T, powers[:, start:stop], out[start:stop].T)
        return
    # Each run is padded to whole groups, so that one product serves all.
    counts = np.diff(edges)
    groups = -(-counts // _GROUP)
    padding = _GROUP * (groups.cumsum() - groups) - edges[:-1]
    places = np.arange(len(out)) + padding.repeat(counts)
    padded = np.zeros((4, _GROUP * groups.sum()))
    padded[0] = 1
    padded[1, places] = powers[1]
    np.multiply(np.multiply(padded[1], padded[1], padded[2]), padded[1], padded[3])
    products = padded.reshape(4, -1, _GROUP).transpose(1, 2, 0) @ terms.repeat(groups, 0)
    products.reshape(-1, 16).take(places, 0, out, "clip")


def _flags_in(words: Records) -> Flags:
    """(2, n): a view, with a row for ephemeris and one for attitude."""
    return words.view(np.uint32).reshape(-1, 2).T


def _parts(times: Floats, real: slice, cores: int) -> list[tuple[int, slice]]:
    """The sorted times that are `real`, in parts of about one size, each within a segment."""
    largest = min(math.ceil((real.stop - real.start) / cores), _LARGEST_PART)
    parts = []
    for segment, part in segments.split(times[real]):
        count = math.ceil((part.stop - part.start) / largest)
        edges = [
            real.start + part.start + (part.stop - part.start) * at // count
            for at in range(count + 1)
        ]
        parts += [(segment, slice(*ends)) for ends in pairwise(edges)]
    return parts
