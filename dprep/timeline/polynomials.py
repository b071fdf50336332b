"""Small queries, which come by the thousand, from rows that are kept for the next."""

from collections import Counter
from itertools import islice
from threading import Lock

import numpy as np

from dprep import rotations, segments
from dprep.orbit.interpolation import SAME_TIME_SECONDS
from dprep.records import Floats, Integers, Records
from dprep.segments import Span
from dprep.timeline import signs
from dprep.timeline.bulk import Bulk
from dprep.timeline.interpolation import NO_VALUE, QUATERNION, Interpolator
from dprep.timeline.rows import MOST_ROWS, Rows, tabulated
from dprep.timescale import REAL_TIMES

_LARGEST_SMALL_QUERY = 4096
_MOST_NEW_SEGMENTS = 14  # for one query
_MISSES_WHEN_FULL = 8
_LONGEST_FIRST_SECONDS = 1800.0
_BRIEF_SECONDS = 30.0  # nothing turns half way round in this
_SEAM_SECONDS = 70.0  # more than that and all leap seconds


class Polynomials:
    def __init__(self, interpolator: Interpolator) -> None:
        self._interpolator = interpolator
        self._lock = Lock()
        self._kept = Rows.empty()
        self._held: dict[int, tuple[Floats, Integers]] = {}
        self._used = 1
        self._whole: set[int] = set()  # of the segments that are held
        self._misses: Counter[int] | None = None  # counted only once it has been full
        self.bulk = Bulk(interpolator)

    def at(self, tai93: Floats, keeps_sign: bool = True) -> tuple[Floats, Records, bool]:
        """Values by rows, both flags as one number, and whether any time may have no answer."""
        if len(tai93) > _LARGEST_SMALL_QUERY:
            return *self.bulk.at(tai93, at_once=True), True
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
        if len(rows) and not rows.item(rows.argmin()):
            if self._keep(tai93[rest := rows == 0]):
                return self.at(tai93, keeps_sign)
            values, words = kept.at(np.where(rest, 0.0, tai93), rows)
            values[rest], words[rest] = self.bulk.at(tai93[rest])
            order = tai93.argsort()
            signs.keep_one(values[:, QUATERNION], order[values[order, -1] != NO_VALUE])
            return values, words, True
        values, words = kept.at(tai93, rows)
        if keeps_sign and len(rows) and not _is_brief_and_in_one_segment(tai93):
            signs.keep_one(values[:, QUATERNION], tai93.argsort())
        return values, words, False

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
                table = tabulated(
                    self._interpolator, segment, segments.span(segment) if is_whole else span
                )
                self._add(segment, _of_one_sign(table))
                if is_whole:
                    self._whole.add(segment)
        return True

    def _add(self, segment: int, new: Rows) -> None:
        kept = self._kept
        count = len(new.origins)
        if self._used + count > MOST_ROWS:
            kept = Rows.empty()
            self._held = {}
            self._used = 1
            self._misses = Counter()
            self._whole = set()
        used = self._used
        needed = self._used + count
        if needed > len(kept.origins):
            old = kept
            kept = Rows.empty(min(3 * needed, max(MOST_ROWS, needed)))
            for target, source in zip(kept.by_row, old.by_row, strict=True):
                target[:used] = source[:used]
        for target, source in zip(kept.by_row, new.by_row, strict=True):
            target[used:needed] = source
        self._held[segment] = new.starts, np.where(new.rows[1:], new.rows[1:] + used, 0)
        parts = [self._held[one] for one in sorted(self._held)]
        starts, rows = (np.concatenate(column) for column in zip(*parts, strict=True))
        self._kept = kept._replace(starts=starts, rows=np.r_[0, rows])
        self._used = needed


def _is_brief_and_in_one_segment(tai93: Floats) -> bool:
    """Such a series is of one sign already, as a segment's rows are."""
    first, last = tai93.item(tai93.argmin()), tai93.item(tai93.argmax())  # sooner than `min`
    is_far_from_a_seam = _SEAM_SECONDS < first % segments.SECONDS < segments.SECONDS - _SEAM_SECONDS
    return is_far_from_a_seam and last - first < _BRIEF_SECONDS


def _of_one_sign(table: Rows) -> Rows:
    in_order = table.rows[table.rows > 0]
    is_flipped = rotations.sign_flips(table.terms[in_order, 0, QUATERNION])
    table.terms[in_order[is_flipped], :, QUATERNION] *= -1
    return table
