"""Attitude granules from EDOS packets and from FDD: convert, check, flag gaps, summarise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dprep import rotations
from dprep.errors import DprepError
from dprep.flags import BAD, BREAKS_LAWS, Flag, bits, with_summary_bits
from dprep.formats.toolkit.granule import ATTITUDE_HEADER, Granule
from dprep.orbit import motion
from dprep.orbit.interpolation import EphemerisTable
from dprep.pge.attitude_window import AttitudeWindow, attitude_times
from dprep.pge.checks import check_ephemeris
from dprep.pge.run import Input, Product, Run, header_for, log_start, log_verdict
from dprep.quality import findings
from dprep.quality.dynamics import body_rates
from dprep.quality.findings import Finding
from dprep.quality.paper import consistency, gaps
from dprep.quality.paper.limits import limit_flags, range_flags
from dprep.quality.paper.summary import log_findings, summarise
from dprep.records import (
    ATTITUDE,
    Against,
    Flags,
    Floats,
    Mask,
    Records,
    attitude_records,
    joined,
    magnitude,
    picked,
)
from dprep.runlog import RunLog
from dprep.segments import Span
from dprep.settings.parameters import AttitudeParameters, EdosParameters, FddAttitudeParameters
from dprep.settings.station import Settings
from dprep.streams import EULER_ORDER, Stream

_EULER_OF_AXES = [2, 0, 1]  # yaw, roll, pitch from roll, pitch, yaw


def from_edos(run: Run, settings: Settings, log: RunLog) -> Product:
    log_start(run, Stream.EDOS_ATTITUDE, log)
    p, packets, layout = settings.edos, run.current.records, run.craft.packet.attitude
    assert layout, "no run is planned for a spacecraft whose packets have no attitude"
    _check_overlaps(run, "DPREP_E_L0_OVERLAP")
    (time, lead), window = attitude_times(packets), AttitudeWindow(run, p)
    flags = (packets["flags"] & p.safe_mode_mask != 0) * bits(Flag.SAFE_MODE)
    flags |= window.faulty * BREAKS_LAWS
    if layout.time:
        flags |= ~(time == packets["attitude_time"]) * BREAKS_LAWS
    with np.errstate(all="ignore"):
        if layout.frame == "orbital":
            axes = packets["axes"]
            flags |= ~np.isfinite(axes[:, 0] + axes[:, 1] + axes[:, 2]) * BREAKS_LAWS
        else:
            flags |= ~rotations.is_unit(packets["quaternion"]) * BREAKS_LAWS
            axes, state_flags = _against_own_states(run, time, settings)
            flags |= state_flags
        records = attitude_records(time, axes[:, _EULER_OF_AXES], np.zeros(3))
        records["flags"] = flags
        _add_rates(records, run, p, log)
    if flags.any():
        for name in ("euler", "rates"):
            records[name] = np.nan_to_num(records[name], posinf=0, neginf=0)
    span = Span(run.span.start - lead, run.span.end - lead)
    found = findings.of_attitude(records, window.angles, window.rates)
    return _finish(run, Stream.EDOS_ATTITUDE, records, (), p, log, span, found)


def from_fdd(
    run: Run, ephemeris: Sequence[Input], p: FddAttitudeParameters, log: RunLog, mask: int = 0
) -> Product:
    """`ephemeris` is the products that inertial attitude needs; `mask` rules out more of it."""
    log_start(run, Stream.FDD_ATTITUDE, log)
    _check_overlaps(run, "DPREP_E_FDD_DATA_ERROR")
    window = AttitudeWindow(run, p)
    raw = _with_rates(run, window)
    axes, rates, known = raw["axes"].copy(), raw["rates"].copy(), np.ones(len(raw), bool)
    if (needy := raw["frame"] != Against.ORBITAL).any():
        axes[needy], rates[needy], known[needy] = _against_orbit(
            picked(raw, needy), ephemeris, mask
        )
        if not known.any():
            raise DprepError(
                "DPREP_E_BAD_EPHEMERIS",
                f"inertial attitude needs the ephemeris of {run.span}, and there is none",
                run.current.urs[0],
            )
        if not known.all():
            left_out = np.count_nonzero(~known)
            log.add("DPREP_W_EPHEM_QA_ERROR", f"Left out {left_out} records with no good ephemeris")
    values = np.vstack([axes.T, rates.T])[:, known]
    low, high, yellow, red = np.array(
        [p.bounds("min"), p.bounds("max"), p.limits("yellow"), p.limits("red")]
    )[..., None]
    beyond = np.bitwise_or.reduce(range_flags(values, low, high))
    records = attitude_records(raw["time"][known], values[_EULER_OF_AXES].T, values[3:].T)
    flags = np.where(beyond, beyond, limit_flags(values, yellow, red))
    flags |= raw["rates_refused"][known] * bits(Flag.REPAIRED)
    untrue = window.faulty | (~window.own.tested & p.dynamics_check)
    records["flags"] = np.where(untrue[known], BREAKS_LAWS, flags)
    found = findings.of_attitude(records, window.angles[known], window.rates[known])
    urs = tuple(ur for product in ephemeris for ur in product.urs)
    return _finish(run, Stream.FDD_ATTITUDE, records, urs, p, log, run.span, found)


def _with_rates(run: Run, window: AttitudeWindow) -> Records:
    """FDD's records, with the rates that they lack derived."""
    raw = run.current.records
    if (lacking := np.isnan(raw["rates"][:, 0])).any():
        raw, is_fixed = raw.copy(), raw["frame"] == Against.ORBITAL
        with np.errstate(all="ignore"):
            turning = body_rates.frame_turning(window.own.q, is_fixed * run.craft.orbit.rate)
            raw["rates"][lacking] = (window.derived_rates() + turning).T[lacking]
    return raw


def _check_overlaps(run: Run, code: str) -> None:
    own = attitude_times(run.current.records)[0]
    if run.preceding:
        earlier = attitude_times(run.preceding.records)[0]
        consistency.check_no_overlap(earlier, own, code, run.preceding.urs[0])
    if run.following:
        later = attitude_times(run.following.records)[0]
        consistency.check_no_overlap(own, later, code, run.following.urs[0])


def _against_own_states(run: Run, time: Floats, settings: Settings) -> tuple[Floats, Flags]:
    """Roll, pitch and yaw of the packets' inertial attitude, and the flags that they inherit.

    The states are checked and repaired first, or a bad one would give wrong angles and no flag.
    """
    preceding = run.preceding if run.preceding and run.preceding.records.dtype != ATTITUDE else None
    checked = check_ephemeris(replace(run, preceding=preceding), settings)
    mended = checked.repaired.records
    own = np.searchsorted(mended["time"], run.current.times)
    states = picked(mended, own)
    if checked.smoothed_slopes is not None:
        # The frame that the Toolkit will build follows the positions, not the velocities.
        states["velocity"] += checked.smoothed_slopes[own]
    then = motion.shifted(motion.states_of(states), time - states["time"], motion.pole(time[0]))
    to_orbit = rotations.inverse(rotations.orbital_frame(then[:3], then[3:]))
    body = rotations.multiply(to_orbit, run.current.records["quaternion"].T)
    untested = states["flags"] & bits(Flag.QA_FAILED)
    wrong = (states["flags"] & bits(Flag.OUT_OF_BOUNDS)) != 0
    return rotations.axes_of(body.T), untested | wrong * BREAKS_LAWS


def _add_rates(records: Records, run: Run, p: EdosParameters, log: RunLog) -> None:
    packets, layout, nominal = run.current.records, run.craft.packet.attitude, run.craft.orbit.rate
    assert layout
    lacking = layout.frame == "orbital"
    if layout.rates:
        records["rates"] = packets["rates"]
        pitch_rate = float(
            np.partition(packets["rates"][:, 1], len(packets) // 2)[len(packets) // 2]
        )
        lacking = abs(pitch_rate) < abs(pitch_rate - nominal)
        lacking = p.add_orbital_rate == "always" or (p.add_orbital_rate == "auto" and lacking)
        if lacking:
            log.add("DPREP_N_NOTICE", "Adding the orbital rate to the packets' rates")
    elif (sound := (records["flags"] & bits(Flag.DYNAMICS_FAILED)) == 0).any():
        q = rotations.quaternions_of(packets["axes"]) if lacking else packets["quaternion"]
        records["rates"][sound] = rotations.rates_of(
            records["time"][sound], rotations.unit(q[sound].T)
        ).T
    if lacking:
        position, velocity = packets["position"], packets["velocity"]
        sound = (range_flags(magnitude(position), p.radius_min, p.radius_max) == 0) & (
            range_flags(magnitude(velocity), p.speed_min, p.speed_max) == 0
        )
        rate = np.where(sound, _orbital_rate(position.T, velocity.T), nominal)
        body = rotations.from_euler(records["euler"].T, EULER_ORDER)
        records["rates"] += body_rates.frame_turning(body, rate).T


def _orbital_rate(position: Floats, velocity: Floats) -> Floats:
    """The turning of the orbital frame about its y axis."""
    momentum = rotations.cross(position, velocity)
    radius = np.sqrt(rotations.dot(position, position))
    rate: Floats = -np.sqrt(rotations.dot(momentum, momentum)) / radius**2
    return rate


def _against_orbit(
    raw: Records, ephemeris: Sequence[Input], mask: int
) -> tuple[Floats, Floats, Mask]:
    """Roll, pitch and yaw of quaternions, their inertial rates, and where the ephemeris allows."""
    states = joined([product.records for product in ephemeris]) if ephemeris else raw[:0]
    if len(states):
        states = picked(states, (states["flags"] & (BAD | np.uint32(mask))) == 0)
    if len(states) < 2:
        return np.zeros((len(raw), 3)), raw["rates"], np.zeros(len(raw), bool)
    position, velocity, known = EphemerisTable(states).steady_states(raw["time"])
    q, local = raw["quaternion"].T, raw["frame"] == Against.LVLH
    body = rotations.multiply(rotations.inverse(rotations.orbital_frame(position, velocity)), q)
    rates = raw["rates"]
    if local.any():
        body = np.where(local, q, body)
        rates = (
            rates + (local * body_rates.frame_turning(body, _orbital_rate(position, velocity))).T
        )
    return rotations.to_euler(body, EULER_ORDER)[[1, 2, 0]].T, rates, known


def _finish(
    run: Run,
    stream: Stream,
    records: Records,
    more_urs: tuple[str, ...],
    p: AttitudeParameters,
    log: RunLog,
    span: Span,
    bad_runs: tuple[Finding, ...],
) -> Product:
    """`span` is the run's, moved by as much as attitude leads the ephemeris of its packets."""
    times = records["time"]
    before, after = (
        gaps.Seam(attitude_times(one.records)[0][edge]) if one else None
        for one, edge in ((run.preceding, -1), (run.following, 0))
    )
    found = gaps.find(times, span, p.attitude_cadence, before, after)
    records["flags"] = with_summary_bits(records["flags"] | found.flags())
    log_findings(records, "Attitude", log)
    for one in bad_runs:
        log.add("DPREP_W_BAD_DATA_FIT", str(one))
    if p.euler_order != EULER_ORDER:
        with np.errstate(invalid="ignore"):
            body = rotations.from_euler(records["euler"].T, EULER_ORDER)
            records["euler"] = rotations.to_euler(body, p.euler_order).T

    summary = summarise(records, found, run.nominal_seconds(p), p.interval_seconds)
    header = header_for(ATTITUDE_HEADER, records, run, summary, p)
    header["eulerAngleOrder"] = p.euler_order
    header["nURs"] += len(more_urs)
    # Gaps in EDOS's attitude are routine, and ask for nothing.
    poor = summary.faults if stream is Stream.FDD_ATTITUDE else summary.met_out_of_bounds
    granule = Granule(header, run.urs + more_urs, records)
    product = Product(stream, granule, summary, bool(poor) and not p.ignore_request, bad_runs)
    log_verdict(product, run.span, log)
    return product
