"""Noting what planning must know of a delivery, once, as it arrives."""

import zlib
from typing import BinaryIO

import numpy as np

from dprep import segments
from dprep.archive.deliveries import RULES, Origin, Piece, Track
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
    pge = content.form.pge
    p = settings.of(pge)
    records = screening.without_closing_record(content, p.clock_epsilon_seconds)
    time = np.ascontiguousarray(records["time"])
    steps, middle = np.diff(time), (len(time) - 2) // 2
    step = float(np.partition(steps, middle)[middle]) if len(steps) else p.interval_seconds
    parts = list(segments.split(time))
    shares = [(time[part][-1] - time[part][0]) / segments.SECONDS for _, part in parts]
    pieces = []
    for at, (segment, part) in enumerate(parts):
        breaks = np.flatnonzero(steps[part.start : part.stop - 1] > 1.5 * step) + part.start
        firsts, lasts = time[[part.start, *breaks + 1]], time[[*breaks, part.stop - 1]]
        sliver = at in (0, len(parts) - 1) and shares[at] < PADDING_SHARE <= max(shares)
        byte_range = crc = None
        if content.in_place and content.packets and content.packets.offsets is not None:
            first, last = content.packets.offsets[[part.start, part.stop - 1]].tolist()
            byte_range = first, last + settings.craft.packet.bytes
            file.seek(first)
            crc = zlib.crc32(file.read(byte_range[1] - first))
        orbital = pge is not Pge.FDD_ATTITUDE
        pieces.append(
            Piece(
                segment,
                origin,
                content.form,
                covers=(float(time[0]), float(time[-1])),
                runs=tuple(zip(firsts.tolist(), lasts.tolist(), strict=True)),
                step=step,
                padding=bool(sliver) and pge is not Pge.EDOS,
                phase=phase.estimate(records[part]) if orbital else None,
                elements=content.elements,
                byte_range=byte_range,
                crc=crc,
                track=track_of(records[part], pge, settings) if orbital else None,
                warnings=content.warnings,
                rules=RULES,
            )
        )
    return pieces


def track_of(records: Records, pge: Pge, settings: Settings) -> Track:
    """EDOS's track has good states only, as it is evidence. FDD's is as it was delivered."""
    p, edos = settings.edos, pge is Pge.EDOS
    if edos:
        radius, speed = magnitude(records["position"]), magnitude(records["velocity"])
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
    time, axis = records["time"], motion.pole(records["time"][0])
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
