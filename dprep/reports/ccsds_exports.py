"""A timeline as a CCSDS OEM or AEM, in blocks that any reader can interpolate within."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from dprep import rotations
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.filling.bound import largest_update
from dprep.flags import BAD
from dprep.formats.ccsds import aem, oem
from dprep.orbit import motion
from dprep.orbit.interpolation import (
    LONGEST_GAP_SECONDS,
    EphemerisTable,
    gives_no_answer,
    has_post,
)
from dprep.records import (
    RAW_ATTITUDE,
    Floats,
    Records,
    ephemeris_records,
    joined,
    magnitude,
    picked,
    stretches_of,
)
from dprep.reports.text_exports import OneSign
from dprep.segments import Span
from dprep.streams import EULER_ORDER, Stream
from dprep.timeline.interpolation import MARGIN_SECONDS, NO_VALUE
from dprep.timeline.states import States
from dprep.timeline.timeline import Timeline

_LONGEST_BLOCK = 30_000  # records; a longer run starts a new block, which bounds memory
_FEWEST_IN_A_BLOCK = 5  # at a step of a minute, the curve through four states is 5 m out
_LONGEST_STEP_SECONDS = 120.0  # with a longer one, nobody means to interpolate
_LEAST_THRUST = 0.004  # m/s^2; a reader's curve follows a weaker burn to within a metre
_NOISE_FACTOR = 6.0
_LONGEST_PAUSE = 5  # records, within one burn
_BESIDE_SECONDS = 0.5

Sources = Sequence[tuple[Stream, ...]]  # the streams of the orbit, and perhaps those of attitude


def as_oem(
    batches: Iterable[States], timeline: Timeline, span: Span, step: float | None, version: str
) -> Iterator[str]:
    stored = timeline.holdings.records(span, timeline.holdings.orbit)
    good = (picked(part, part["flags"] & BAD == 0) for part in stored)
    has_updates = any(len(part) > 1 and largest_update(part) for part in good)
    runs = _blocks(batches, _usable_states, timeline, span, [timeline.holdings.orbit])
    if step and 2 < step <= _LONGEST_STEP_SECONDS:
        runs = (block for run in runs for block in _split_at_burns(run, timeline, step))
    names = timeline.holdings.files.object_names
    return oem.encode(runs, names, is_on_board=has_updates, version=version)


def _usable_states(states: States) -> Records:
    keep = states.usable & (states.position[:, 0] != NO_VALUE)
    return picked(ephemeris_records(states.tai93, states.position, states.velocity), keep)


def _split_at_burns(run: Records, timeline: Timeline, step: float) -> Iterator[Records]:
    """The state at each end of a burn is in both blocks, and a short block gets more states."""
    time = run["time"]
    if len(time) == 1:
        yield run
        return
    edges = _burn_edges(timeline, Span(time[0], time[-1]))
    for first, last in pairwise(np.unique([time[0], *edges, time[-1]])):
        # A state that lay very near an end would magnify the noise of both.
        inner = time[(time > first + step / 4) & (time < last - step / 4)]
        times = np.r_[first, inner, last]
        while len(times) < _FEWEST_IN_A_BLOCK:
            times = np.union1d(times, np.round((times[1:] + times[:-1]) / 2, 6))
        yield run if np.array_equal(times, time) else _usable_states(timeline.at(times))


def _burn_edges(timeline: Timeline, span: Span) -> list[float]:
    """The times of the stored records at which a thrust begins or ends."""
    edges: list[float] = []
    before: list[Records] = []
    for part in timeline.holdings.records(span, timeline.holdings.orbit):
        records = joined([*before, part])
        before = [part[-1:]]
        if len(records) < 2:
            continue
        time = records["time"]
        pull = motion.gravity(records["position"].T, motion.pole(time[0])).T
        change = np.diff(records["velocity"], axis=0) / np.diff(time)[:, None]
        thrust = magnitude(change - (pull[1:] + pull[:-1]) / 2)
        is_burning = thrust > max(_LEAST_THRUST, _NOISE_FACTOR * float(np.median(thrust)))
        ended = -_LONGEST_PAUSE - 1
        for first, last in stretches_of(is_burning):
            if first - ended <= _LONGEST_PAUSE:
                edges[-1] = time[last]
            else:
                edges += [time[first], time[last]]
            ended = last
    return [one for one in edges if span.start + 0.01 < one < span.end - 0.01]


def as_aem(batches: Iterable[States], timeline: Timeline, span: Span) -> Iterator[str]:
    """In the frame that the FDD attitude PGE uses, so that it gives the same angles back."""
    holdings = timeline.holdings
    sign = OneSign()

    def records(states: States) -> Records:
        table = np.zeros(len(states), RAW_ATTITUDE)
        table["time"] = states.tai93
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

    def blocks() -> Iterator[Records]:
        for run in _blocks(batches, records, timeline, span, [holdings.orbit, holdings.attitude]):
            sign.keep(run["quaternion"])
            yield run

    return aem.encode(blocks(), holdings.files.object_names, with_rates=False)  # for GMAT


def _blocks(
    batches: Iterable[States],
    records_of: Callable[[States], Records],
    timeline: Timeline,
    span: Span,
    sources: Sources,
) -> Iterator[Records]:
    """Runs of two records or more, since Orekit refuses a file that has a block of one.

    A lone record is given the states just beside it. If it has none, it is left out, unless
    there is nothing else.
    """
    left_out = []
    has_block = False
    for run in _runs(map(records_of, batches), timeline, sources):
        if len(run) == 1:
            time = run["time"].item()
            beside = time + np.array([-_BESIDE_SECONDS, 0, _BESIDE_SECONDS])
            beside = beside[(beside == time) | ((beside >= span.start) & (beside <= span.end))]
            around = _runs([records_of(timeline.at(beside))], timeline, sources)
            run = next(one for one in around if time in one["time"])
        if len(run) > 1:
            has_block = True
            yield run
        elif not has_block:
            left_out.append(run)
    if not has_block:
        yield from left_out


def _holes(timeline: Timeline, span: Span, sources: Sources) -> Floats:
    """A time in each stretch of the span that is not usable, in order."""
    wider = Span(span.start - MARGIN_SECONDS, span.end + MARGIN_SECONDS)
    holes = [np.zeros(0)]
    for streams in sources:
        before: list[Records] = []
        for part in timeline.holdings.records(wider, streams):
            records = joined([*before, part])
            before = [part[-1:]]
            time = records["time"]
            halfway = (time[1:] + time[:-1]) / 2
            in_gaps = halfway[(np.diff(time) > LONGEST_GAP_SECONDS) | has_post(records)]
            doubtful = np.r_[part["time"][(part["flags"] != 0) | gives_no_answer(part)], in_gaps]
            holes.append(doubtful[~timeline.at(doubtful).usable])
    return np.sort(np.concatenate(holes))


def _runs(parts: Iterable[Records], timeline: Timeline, sources: Sources) -> Iterator[Records]:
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
