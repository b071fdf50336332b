"""Attitude granules from EDOS packets and from FDD: convert, check, flag gaps, summarise."""

from collections.abc import Sequence

import numpy as np

from dprep import rotations, terra
from dprep.errors import DprepError
from dprep.flags import BAD, Flag, with_summary_bits
from dprep.formats.granule import ATTITUDE_HEADER, Granule
from dprep.pge.run import Input, Product, Run, header_for, log_start, log_verdict
from dprep.quality import consistency, gaps
from dprep.quality.limits import limit_flags, range_flags
from dprep.quality.summary import log_findings, summarise
from dprep.records import Floats, Mask, Records, attitude_records, joined, picked
from dprep.runlog import RunLog
from dprep.settings.parameters import AttitudeParameters, EdosParameters, FddAttitudeParameters
from dprep.terra import Stream
from dprep.timeline.tables import EphemerisTable

_EULER_OF_AXES = [2, 0, 1]  # yaw, roll, pitch from roll, pitch, yaw
_AXES_OF_EULER = [1, 2, 0]


def from_edos(run: Run, p: EdosParameters, log: RunLog) -> Product:
    log_start(run, Stream.EDOS_ATTITUDE, log)
    packets = run.current.records
    records = attitude_records(
        packets["time"], packets["axes"][:, _EULER_OF_AXES], packets["rates"]
    )
    records["flags"][packets["flags"] & p.safe_mode_mask != 0] = Flag.SAFE_MODE
    pitch_rate = float(np.sort(packets["rates"][:, 1])[len(packets) // 2])
    lacking = abs(pitch_rate) < abs(pitch_rate - terra.ORBITAL_RATE)
    if p.add_orbital_rate == "always" or (p.add_orbital_rate == "auto" and lacking):
        log.add("DPREP_N_NOTICE", "Adding the orbital rate to the packets' rates")
        records["rates"] += _orbital_rate(packets, records["euler"], p)
    return _finish(run, Stream.EDOS_ATTITUDE, records, (), p, log)


def from_fdd(
    run: Run, ephemeris: Sequence[Input], p: FddAttitudeParameters, log: RunLog, mask: int = 0
) -> Product:
    """`ephemeris` is the products that inertial attitude needs; `mask` rules out more of it."""
    log_start(run, Stream.FDD_ATTITUDE, log)
    raw = run.current.records
    axes, known = raw["axes"].copy(), np.ones(len(raw), bool)
    inertial = raw["inertial"]
    if inertial.any():
        axes[inertial], known[inertial] = _against_orbit(picked(raw, inertial), ephemeris, mask)
        if not known.any():
            raise DprepError(
                "DPREP_E_BAD_EPHEMERIS",
                f"inertial attitude needs the ephemeris of {run.span}, and there is none",
                run.current.urs[0],
            )
        if not known.all():
            left_out = np.count_nonzero(~known)
            log.add("DPREP_W_EPHEM_QA_ERROR", f"Left out {left_out} records with no good ephemeris")
    values = np.vstack([axes.T, raw["rates"].T])[:, known]
    low, high, yellow, red = np.array(
        [p.bounds("min"), p.bounds("max"), p.limits("yellow"), p.limits("red")]
    )[..., None]
    beyond = np.bitwise_or.reduce(range_flags(values, low, high))
    records = attitude_records(raw["time"][known], values[_EULER_OF_AXES].T, values[3:].T)
    records["flags"] = np.where(beyond, beyond, limit_flags(values, yellow, red))
    urs = tuple(ur for product in ephemeris for ur in product.urs)
    return _finish(run, Stream.FDD_ATTITUDE, records, urs, p, log)


def _orbital_rate(packets: Records, euler: Floats, p: EdosParameters) -> Floats:
    """The turning of the orbital frame, on the body's axes."""
    position, velocity = packets["position"].T, packets["velocity"].T
    momentum = rotations.cross(position, velocity)
    radius, speed = (np.sqrt(rotations.dot(v, v)) for v in (position, velocity))
    sound = (range_flags(radius, p.radius_min, p.radius_max) == 0) & (
        range_flags(speed, p.speed_min, p.speed_max) == 0
    )
    turning = np.zeros_like(position)
    rate = -np.sqrt(rotations.dot(momentum, momentum)) / np.where(sound, radius, 1) ** 2
    turning[1] = np.where(sound, rate, terra.ORBITAL_RATE)
    to_body = rotations.inverse(rotations.from_euler(euler.T, terra.EULER_ORDER))
    return rotations.rotate(to_body, turning).T


def _against_orbit(raw: Records, ephemeris: Sequence[Input], mask: int) -> tuple[Floats, Mask]:
    """Roll, pitch and yaw of inertial quaternions, and where the ephemeris allows them."""
    states = joined([product.records for product in ephemeris]) if ephemeris else raw[:0]
    if len(states):
        states = picked(states, (states["flags"] & (BAD | np.uint32(mask))) == 0)
    if len(states) < 2:
        return np.zeros((len(raw), 3)), np.zeros(len(raw), bool)
    frames, known = EphemerisTable(states).steady_frames(raw["time"])
    body = rotations.multiply(rotations.inverse(frames), raw["quaternion"].T)
    return rotations.to_euler(body, terra.EULER_ORDER)[_AXES_OF_EULER].T, known


def _finish(
    run: Run,
    stream: Stream,
    records: Records,
    more_urs: tuple[str, ...],
    p: AttitudeParameters,
    log: RunLog,
) -> Product:
    times, before, after = records["time"], run.preceding, run.following
    code = "DPREP_E_L0_OVERLAP" if stream is Stream.EDOS_ATTITUDE else "DPREP_E_FDD_DATA_ERROR"
    if before:
        consistency.check_no_overlap(before.times, times, code, before.urs[0])
    if after:
        consistency.check_no_overlap(times, after.times, code, after.urs[0])
    seams = (
        gaps.Seam(one.times[edge]) if one else None for one, edge in ((before, -1), (after, 0))
    )
    found = gaps.find(times, run.span, p.attitude_cadence, *seams)
    records["flags"] = with_summary_bits(records["flags"] | found.flags())
    log_findings(records, "Attitude", log)
    if p.euler_order != terra.EULER_ORDER:
        with np.errstate(invalid="ignore"):
            body = rotations.from_euler(records["euler"].T, terra.EULER_ORDER)
            records["euler"] = rotations.to_euler(body, p.euler_order).T

    summary = summarise(records, found, run.nominal_seconds(p), p.interval_seconds)
    header = header_for(ATTITUDE_HEADER, records, run, summary, p)
    header["eulerAngleOrder"] = p.euler_order
    header["nURs"] += len(more_urs)
    asks = stream is Stream.FDD_ATTITUDE and bool(summary.faults) and not p.ignore_request
    product = Product(stream, Granule(header, run.urs + more_urs, records), summary, asks)
    log_verdict(product, run.span, log)
    return product
