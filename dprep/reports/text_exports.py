"""Sampling a timeline for an export, a segment at a time, and writing that as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from dprep import rotations, segments, timescale
from dprep.files.places import Place
from dprep.flags import Flag
from dprep.orbit.interpolation import (
    LONGEST_GAP_SECONDS,
    SAME_TIME_SECONDS,
)
from dprep.records import Floats
from dprep.timeline.columns import COMPONENTS
from dprep.timeline.interpolation import NO_VALUE
from dprep.timeline.states import States
from dprep.timeline.timeline import Timeline

VALUES = [name for names in COMPONENTS.values() for name in names]
COLUMNS = ["utc", "tai93", *VALUES, "ephemeris_flags", "attitude_flags", "usable"]
GROUND_COLUMNS = ["latitude", "longitude", "height"]
_BATCH = 20_000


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


def described(timeline: Timeline, start: float | None, end: float | None) -> Iterator[Place]:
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
    sign = OneSign()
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
            states = timeline.at(times[at : at + _BATCH])
            sign.keep(states.quaternion)
            yield states


class OneSign:
    """Keeps the parts of one series of quaternions from jumping between q and -q."""

    def __init__(self) -> None:
        self._last = np.zeros((0, 4))

    def keep(self, quaternions: Floats) -> None:
        """In place."""
        rows = np.flatnonzero(quaternions[:, 0] != NO_VALUE)
        flips = rotations.sign_flips(np.vstack([self._last, quaternions[rows]]))
        quaternions[rows[flips[len(self._last) :]]] *= -1
        self._last = quaternions[rows[-1:]] if len(rows) else self._last
