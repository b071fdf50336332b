"""Noting what planning must know of a delivery, once, as it arrives."""

import zlib
from typing import BinaryIO

import numpy as np

from dprep import segments
from dprep.archive.deliveries import RULES, Extent, Origin, Piece, Track
from dprep.intake import screening
from dprep.intake.content import Content
from dprep.orbit import motion, phase
from dprep.quality.dynamics.orbit_steps import sizes
from dprep.records import EPHEMERIS, Floats, Records, magnitude, picked
from dprep.settings.station import Settings
from dprep.streams import Pge

PADDING_SHARE = 0.05


_SAMPLE_SECONDS = 300
_STEADY_RECORDS = 24  # an end of a track must start so many that agree: more than any burst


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
                rules=RULES,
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
    p = settings.edos
    edos = pge is Pge.EDOS
    if edos:
        radius = magnitude(records["position"])
        speed = magnitude(records["velocity"])
        good = (
            (radius >= p.radius_min)
            & (radius <= p.radius_max)
            & (speed >= p.speed_min)
            & (speed <= p.speed_max)
        )
        if records.dtype != EPHEMERIS:
            good &= records["flags"] & p.safe_mode_mask == 0
        records = records if good.all() else picked(records, good)
        if not len(records):
            return Track((), ())
    time = records["time"]
    axis = motion.pole(records["time"][0])
    wanted = np.arange(time[0] // _SAMPLE_SECONDS + 1, time[-1] / _SAMPLE_SECONDS) * _SAMPLE_SECONDS
    at = np.searchsorted(time, wanted)
    near = time[at] - wanted <= (2.5 if edos else _SAMPLE_SECONDS)
    wanted, at = wanted[near], at[near]
    ends = _steady_ends(records, axis) if edos else [0, len(records) - 1]
    chosen = picked(records, np.concatenate([at, np.array(ends, np.int64)]))
    states = np.clip(np.nan_to_num(motion.states_of(chosen)), -1e9, 1e9)
    states[:, : len(at)] = motion.coast(states[:, : len(at)], wanted - time[at], axis)
    rows = np.vstack(
        [np.concatenate([wanted, time[ends]]), states[:3].round(1), states[3:].round(4)]
    )
    samples = tuple(map(tuple, rows.T.tolist()))
    return Track(samples[: len(at)], samples[len(at) :])


def _steady_ends(records: Records, axis: Floats) -> list[int]:
    """The first and last record that lie in a run with no large jump; none if there is no run."""
    count = len(records)
    at = np.arange(count) if count <= 200 else np.r_[:100, count - 100 : count]
    part = picked(records, at)
    miss = sizes(
        motion.residuals(part["time"], motion.states_of(part), axis, motion.LONGEST_SHORT_STEP)
    )
    jumps = np.cumsum(np.r_[0, (miss[0] > 20) | (miss[1] > 0.05)])
    starts = (
        np.flatnonzero(jumps[_STEADY_RECORDS:] == jumps[:-_STEADY_RECORDS])
        if count > _STEADY_RECORDS
        else at[:0]
    )
    return [int(at[starts[0]]), int(at[starts[-1] + _STEADY_RECORDS])] if len(starts) else []
