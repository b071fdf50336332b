"""A timeline as text: CSV, CCSDS OEM and CCSDS AEM, written a segment at a time."""

import csv
import io
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dprep import rotations, segments, timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.filling.bound import largest_update
from dprep.flags import BAD, Flag
from dprep.formats.ccsds import aem, oem
from dprep.orbit.interpolation import (
    LONGEST_GAP_SECONDS,
    SAME_TIME_SECONDS,
    EphemerisTable,
    gives_no_answer,
)
from dprep.records import RAW_ATTITUDE, Floats, Records, ephemeris_records, joined, picked
from dprep.segments import Span
from dprep.streams import EULER_ORDER, Stream
from dprep.timeline.interpolation import MARGIN_SECONDS, NO_VALUE
from dprep.timeline.states import States
from dprep.timeline.timeline import Timeline

VALUES = "x y z vx vy vz yaw roll pitch x_rate y_rate z_rate q0 q1 q2 q3".split()  # noqa: SIM905
COLUMNS = ["utc", "tai93", *VALUES, "ephemeris_flags", "attitude_flags", "usable"]
GROUND_COLUMNS = ["latitude", "longitude", "height"]
_BATCH = 20_000
_LONGEST_BLOCK = 30_000  # records; a longer run starts a new block, which bounds memory


def columns(ground: bool) -> list[str]:
    return COLUMNS + GROUND_COLUMNS if ground else COLUMNS


def rows(states: States, words: bool, ground: bool = False) -> Iterator[list[Any]]:
    """One list for each time, in the order of `columns`. Where there is no value it is None."""
    parts = [states.position, states.velocity, states.euler, states.rates, states.quaternion]
    table = np.hstack(parts)
    values = np.where(table == NO_VALUE, None, table.astype(object)).tolist()  # type: ignore[call-overload]
    flags = np.column_stack([states.ephemeris_flags, states.attitude_flags])
    shown = {word: Flag(word).words() if words else word for word in np.unique(flags).tolist()}
    others = timescale.iso_many(states.tai93), states.tai93, flags, states.usable
    below = np.zeros((len(states), 0))
    if ground:
        below = np.column_stack(states.subpoint()) * [180 / np.pi, 180 / np.pi, 1]
    below = np.where(np.isnan(below), None, below.astype(object))  # type: ignore[call-overload]
    for numbers, utc, tai93, pair, usable, point in zip(
        values, *(c.tolist() for c in (*others, below)), strict=True
    ):
        yield [f"{utc}Z", tai93, *numbers, shown[pair[0]], shown[pair[1]], usable, *point]


def as_csv(batches: Iterable[States], words: bool, ground: bool) -> Iterator[str]:
    yield ",".join(columns(ground)) + "\n"
    for states in batches:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(rows(states, words, ground))
        yield text.getvalue()


def as_oem(batches: Iterable[States], timeline: Timeline, span: Span) -> Iterator[str]:
    def records(states: States) -> Records:
        keep = states.usable & (states.position[:, 0] != NO_VALUE)
        return picked(ephemeris_records(states.tai93, states.position, states.velocity), keep)

    stored = timeline.holdings.records(span, timeline.holdings.orbit)
    good = (picked(part, part["flags"] & BAD == 0) for part in stored)
    has_updates = any(len(part) > 1 and largest_update(part) for part in good)
    runs = _runs(map(records, batches), timeline, timeline.holdings.orbit)
    return oem.encode(runs, timeline.holdings.files.object_names, is_on_board=has_updates)


def as_aem(batches: Iterable[States], timeline: Timeline) -> Iterator[str]:
    """In the frame that the FDD attitude PGE uses, so that it gives the same angles back."""
    holdings = timeline.holdings

    def records(states: States) -> Records:
        table = np.zeros(len(states), RAW_ATTITUDE)
        table["time"] = states.tai93
        table["rates"] = states.rates
        keep = states.usable & (states.quaternion[:, 0] != NO_VALUE)
        table = picked(table, keep)
        times = states.tai93[keep]
        if len(times):
            reach = LONGEST_GAP_SECONDS + 1
            near = Span(times[0] - reach, times[-1] + reach)
            orbit = EphemerisTable(joined(list(holdings.records(near, holdings.orbit))))
            body = rotations.from_euler(states.euler[keep].T, EULER_ORDER)
            table["quaternion"] = rotations.multiply(
                rotations.orbital_frame(*orbit.steady_states(times)[:2]), body
            ).T
        return table

    runs = _runs(map(records, batches), timeline, holdings.orbit, holdings.attitude)
    return aem.encode(map(_of_one_sign, runs), holdings.files.object_names)


def described(timeline: Timeline, start: float | None, end: float | None) -> Iterator[Path]:
    """The current granules, in both encodings, of the segments that the span touches."""
    span = timeline.holdings.span(start, end)
    for segment in timeline.holdings.segments(span):
        if segments.start(segment) <= span.end and segments.start(segment + 1) > span.start:
            yield from timeline.holdings.files.current(segment)


def sampled(
    timeline: Timeline, start: float | None, end: float | None, step: float | None, attitude: bool
) -> Iterator[States]:
    """States at the stored times of one stream, or every `step` seconds where it has data."""
    span = timeline.holdings.span(start, end)
    origin = span.start
    done = 0
    streams = timeline.holdings.attitude if attitude else timeline.holdings.orbit
    for stored in timeline.holdings.records(span, streams):
        times: Floats = stored["time"]
        if step:
            origin = origin if math.isfinite(origin) else times[0]
            first = max(done, math.ceil((times[0] - LONGEST_GAP_SECONDS - origin) / step))
            reach = min(span.end, times[-1] + LONGEST_GAP_SECONDS)
            last = reach if math.isfinite(span.end) else times[-1]
            done = max(math.floor((last + SAME_TIME_SECONDS - origin) / step) + 1, first)
            times = origin + step * np.arange(first, done)
        for at in range(0, len(times), _BATCH):
            yield timeline.at(times[at : at + _BATCH])


def _holes(timeline: Timeline, span: Span, sources: Iterable[tuple[Stream, ...]]) -> Floats:
    """A time in each stretch of the span that is not usable, in order."""
    wider = Span(span.start - MARGIN_SECONDS, span.end + MARGIN_SECONDS)
    holes = [np.zeros(0)]
    for streams in sources:
        latest = np.zeros(0)
        for part in timeline.holdings.records(wider, streams):
            time = np.r_[latest, part["time"]]
            latest = time[-1:]
            halfway = (time[1:] + time[:-1]) / 2
            in_gaps = halfway[np.diff(time) > LONGEST_GAP_SECONDS]
            doubtful = np.r_[part["time"][(part["flags"] != 0) | gives_no_answer(part)], in_gaps]
            holes.append(doubtful[~timeline.at(doubtful).usable])
    return np.sort(np.concatenate(holes))


def _runs(
    parts: Iterable[Records], timeline: Timeline, *sources: tuple[Stream, ...]
) -> Iterator[Records]:
    """Records regrouped so that no block spans a time that is not usable in those `sources`."""
    pending: list[Records] = []
    for part in filter(len, parts):
        time = np.r_[pending[-1]["time"][-1] if pending else part["time"][0], part["time"]]
        holes = _holes(timeline, Span(time[0], time[-1]), sources)
        breaks = np.flatnonzero(np.diff(holes.searchsorted(time)))
        for at, run in enumerate(np.split(part, breaks)):
            if pending and at:
                yield joined(pending)
                pending = []
            elif len(run) and sum(map(len, pending)) > _LONGEST_BLOCK:
                yield joined(pending)
                pending = [pending[-1][-1:]]  # both blocks have it, so no time lies between them
            if len(run):
                pending.append(run)
    if not pending:
        raise DprepError(Code.E_RECORD_NOT_IN_FILE, "no usable record lies in that span")
    yield joined(pending)


def _of_one_sign(run: Records) -> Records:
    """q and -q are one attitude, but a reader that interpolates components needs no flips."""
    q = run["quaternion"]
    flips = np.cumsum(np.einsum("ij,ij->i", q[1:], q[:-1]) < 0) % 2
    q[1:] *= (1 - 2 * flips)[:, None]
    return run
