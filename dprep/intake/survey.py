"""Noting what planning must know of a delivery, once, as it arrives."""

import zlib
from typing import BinaryIO

import numpy as np

from dprep import segments
from dprep.archive.deliveries import Extent, Origin, Piece, Sample, Track
from dprep.intake import screening
from dprep.intake.content import Content
from dprep.orbit import motion, phase
from dprep.quality.dynamics.orbit_steps import sizes
from dprep.records import EPHEMERIS, Floats, Integers, Records, magnitude, picked
from dprep.settings.parameters import EdosParameters
from dprep.settings.station import Settings
from dprep.streams import Pge

PADDING_SHARE = 0.05
_SAMPLE_SECONDS = 300
_STEADY_RECORDS = 24  # an end of a track must start so many that agree: more than any burst
_RECORDS_AT_AN_END = 100  # in which such a run is looked for
_LARGE_JUMP = 20.0, 0.05  # m, and m/s
_FURTHEST_PACKET_SECONDS = 2.5  # from the time of a sample


def survey(content: Content, origin: Origin, file: BinaryIO, settings: Settings) -> list[Piece]:
    form = content.form
    p = settings.for_form(form).of(form.pge)
    records = screening.without_closing_record(content, p.clock_epsilon_seconds)
    time = np.ascontiguousarray(records["time"])
    step = _usual_step(time, p.interval_seconds)
    if form.pge is Pge.EDOS and step > 1.5 * p.interval_seconds:
        step = p.interval_seconds  # its packets are few and far between, and the rest is gaps
    parts = list(segments.split(time))
    pieces = []
    for (segment, part), is_sliver in zip(parts, _slivers(time, parts), strict=True):
        byte_range, crc = _place_in_file(content, part, file)
        doubtful = time[part][content.packets.is_doubtful[part]] if content.packets else time[:0]
        pieces.append(
            Piece(
                segment,
                origin,
                form,
                covers=(float(time[0]), float(time[-1])),
                runs=_runs(time[part], step),
                step=step,
                padding=is_sliver and form.pge is not Pge.EDOS,
                phase=phase.estimate(records[part]) if form.has_states else None,
                elements=content.elements,
                byte_range=byte_range,
                crc=crc,
                track=track_of(records[part], form.pge, settings) if form.has_states else None,
                warnings=content.warnings,
                doubtful=tuple(doubtful.tolist()),
                salvaged=settings.edos.salvage,
                is_earth_fixed=content.is_earth_fixed,
                is_on_board=content.is_on_board,
            )
        )
    return pieces


def _usual_step(time: Floats, nominal: float) -> float:
    steps = np.diff(time)
    middle = (len(steps) - 1) // 2
    return float(np.partition(steps, middle)[middle]) if len(steps) else nominal


def _runs(time: Floats, step: float) -> tuple[Extent, ...]:
    before_gaps = np.flatnonzero(np.diff(time) > 1.5 * step)
    firsts = time[np.r_[0, before_gaps + 1]]
    lasts = time[np.r_[before_gaps, len(time) - 1]]
    return tuple(zip(firsts.tolist(), lasts.tolist(), strict=True))


def _slivers(time: Floats, parts: list[tuple[int, slice]]) -> list[bool]:
    """For each segment: whether a file that is about others only just reaches into it."""
    shares = [(time[part][-1] - time[part][0]) / segments.SECONDS for _, part in parts]
    ends = (0, len(parts) - 1)
    return [
        bool(at in ends and one < PADDING_SHARE <= max(shares)) for at, one in enumerate(shares)
    ]


def _place_in_file(
    content: Content, part: slice, file: BinaryIO
) -> tuple[tuple[int, int] | None, int | None]:
    """The range of bytes from which those records can be read again, and its CRC."""
    if not (content.in_place and content.packets):
        return None, None
    start = int(content.packets.offsets[part.start])
    stop = int(content.packets.offsets[part.stop - 1]) + content.packets.size
    file.seek(start)
    return (start, stop), zlib.crc32(file.read(stop - start))


def track_of(records: Records, pge: Pge, settings: Settings) -> Track:
    """EDOS's track has good states only, as it is evidence. FDD's is as it was delivered."""
    is_edos = pge is Pge.EDOS
    if is_edos:
        records = _plausible(records, settings.edos)
        if not len(records):
            return Track((), ())
    time = records["time"]
    axis = motion.pole(time[0])

    # A sample is the first record after a round time, coasted back to that time.
    numbers = np.arange(time[0] // _SAMPLE_SECONDS + 1, time[-1] / _SAMPLE_SECONDS)
    round_times = numbers * _SAMPLE_SECONDS
    at = np.searchsorted(time, round_times)
    is_near = time[at] - round_times <= (_FURTHEST_PACKET_SECONDS if is_edos else _SAMPLE_SECONDS)
    round_times = round_times[is_near]
    at = at[is_near]
    coasted = motion.coast(_finite_states(records, at), round_times - time[at], axis)

    ends = np.array(_steady_ends(records, axis) if is_edos else [0, len(records) - 1], np.int64)
    return Track(
        samples=_as_samples(round_times, coasted),
        ends=_as_samples(time[ends], _finite_states(records, ends)),
    )


def _plausible(records: Records, p: EdosParameters) -> Records:
    """Those that are in range, and not in safe mode."""
    radius = magnitude(records["position"])
    speed = magnitude(records["velocity"])
    is_good = (radius >= p.radius_min) & (radius <= p.radius_max)
    is_good &= (speed >= p.speed_min) & (speed <= p.speed_max)
    if records.dtype != EPHEMERIS:
        is_good &= records["flags"] & p.safe_mode_mask == 0
    return records if is_good.all() else picked(records, is_good)


def _finite_states(records: Records, which: Integers) -> Floats:
    """(6, n), with no value that JSON could not hold."""
    states: Floats = np.clip(np.nan_to_num(motion.states_of(picked(records, which))), -1e9, 1e9)
    return states


def _as_samples(time: Floats, states: Floats) -> tuple[Sample, ...]:
    rows = np.vstack([time, states[:3].round(1), states[3:].round(4)])
    return tuple(map(tuple, rows.T.tolist()))


def _steady_ends(records: Records, axis: Floats) -> list[int]:
    """The first and last record that lie in a run with no large jump; none if there is no run."""
    count = len(records)
    if count <= _STEADY_RECORDS:
        return []
    at = np.arange(count)
    if count > 2 * _RECORDS_AT_AN_END:
        at = np.concatenate([at[:_RECORDS_AT_AN_END], at[-_RECORDS_AT_AN_END:]])
    part = picked(records, at)
    states = motion.states_of(part)
    miss = sizes(motion.residuals(part["time"], states, axis, motion.LONGEST_SHORT_STEP))
    is_jump = (miss[0] > _LARGE_JUMP[0]) | (miss[1] > _LARGE_JUMP[1])
    jumps_so_far = np.cumsum(np.r_[0, is_jump])
    starts = np.flatnonzero(jumps_so_far[_STEADY_RECORDS:] == jumps_so_far[:-_STEADY_RECORDS])
    if not len(starts):
        return []
    return [int(at[starts[0]]), int(at[starts[-1] + _STEADY_RECORDS])]
