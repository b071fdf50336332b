"""Attitude granules from EDOS packets and from FDD: convert, check, flag gaps, summarise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dprep import rotations
from dprep.errors import DprepError
from dprep.flags import BREAKS_LAWS, Flag, bits, in_range, with_summary_bits
from dprep.formats.toolkit.granule import ATTITUDE_HEADER, Granule
from dprep.orbit import iers, motion
from dprep.pge.attitude_window import AttitudeWindow, attitude_times, saturation_flags
from dprep.pge.checks import check_ephemeris
from dprep.pge.long_gaps import Filler
from dprep.pge.orbital_angles import Velocity, frame_at
from dprep.pge.run import (
    Input,
    Product,
    Run,
    header_for,
    log_start,
    log_verdict,
    with_earth_orientation,
)
from dprep.quality import earth_pointing, findings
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
    magnitude,
    picked,
)
from dprep.runlog import RunLog
from dprep.segments import Span
from dprep.settings.parameters import AttitudeParameters, EdosParameters, FddAttitudeParameters
from dprep.settings.station import Settings
from dprep.streams import EULER_ORDER, Form, Pge, Stream

_EULER_OF_AXES = [2, 0, 1]  # yaw, roll, pitch from roll, pitch, yaw


@dataclass(frozen=True)
class _Converted:
    """A segment's attitude as angles against the orbital frame, with the flags of its checks."""

    stream: Stream
    records: Records
    delivered: Floats  # (4, n): the quaternions as they came, for the test of their direction
    findings: tuple[Finding, ...]
    span: Span  # the run's, moved by as much as attitude leads the ephemeris of its packets
    ephemeris_urs: tuple[str, ...] = ()


def from_edos(
    run: Run,
    settings: Settings,
    log: RunLog,
    ephemeris: Sequence[Input] = (),
    filler: Filler | None = None,
) -> Product:
    """`ephemeris` is the products that inertial attitude needs, unless its own states serve."""
    log_start(run, Stream.EDOS_ATTITUDE, log)
    _check_overlaps(run, "DPREP_E_L0_OVERLAP")
    packets = run.current.records
    layout = run.craft.packet.attitude
    assert layout, "no run is planned for a spacecraft whose packets have no attitude"
    p = settings.for_form(Form.LEVEL0_ATTITUDE).edos
    time, lead = attitude_times(packets)

    window = AttitudeWindow(run, p)  # the dynamics check
    flags = window.faulty * BREAKS_LAWS | _packet_flags(run, time, p)
    has_orbit = np.ones(len(packets), bool)
    with np.errstate(all="ignore"):
        if layout.frame == "orbital":
            axes = packets["axes"]
        elif ephemeris or run.craft.packet.has_attitude_apart:
            axes, has_orbit = _against_products(run, time, ephemeris, settings)
            _report_lack_of_orbit(run, has_orbit, log)
        else:
            axes, state_flags = _against_own_states(run, time, settings, filler)
            flags |= state_flags
        records = attitude_records(time, axes[:, _EULER_OF_AXES], np.zeros(3))
        records["flags"] = flags
        _add_rates(records, run, window, p, log)
    if flags.any():
        for name in ("euler", "rates"):
            records[name] = np.nan_to_num(records[name], posinf=0, neginf=0)

    kept = slice(None) if has_orbit.all() else has_orbit
    converted = _Converted(
        Stream.EDOS_ATTITUDE,
        records[kept],
        delivered=window.own.q[:, kept],
        findings=findings.of_attitude(records[kept], window.angles[kept], window.rates[kept]),
        span=Span(run.span.start - lead, run.span.end - lead),
        ephemeris_urs=tuple(ur for product in ephemeris for ur in product.urs),
    )
    product = with_earth_orientation(_finish(run, converted, p, log), run, settings, log)
    log_verdict(product, run.span, log)
    return product


def _packet_flags(run: Run, time: Floats, p: EdosParameters) -> Flags:
    """Of what each packet shows by itself."""
    packets = run.current.records
    fields = packets.dtype.names or ()
    with np.errstate(all="ignore"):
        if "axes" in fields:
            axes = packets["axes"]
            is_wrong = ~np.isfinite(axes[:, 0] + axes[:, 1] + axes[:, 2])
        else:
            is_wrong = ~rotations.is_unit(packets["quaternion"])
    if "attitude_time" in fields:
        is_wrong |= time != packets["attitude_time"]
    layout = run.craft.packet.attitude
    if layout and layout.frame == "earth-fixed":
        is_wrong |= time > iers.current().known_until
    flags: Flags = is_wrong * BREAKS_LAWS
    flags |= (packets["flags"] & p.safe_mode_mask != 0) * bits(Flag.SAFE_MODE)
    saturated = saturation_flags(packets, run.craft)
    flags |= saturated | (saturated != 0) * bits(Flag.DYNAMICS_FAILED)
    return flags


def _against_products(
    run: Run, time: Floats, ephemeris: Sequence[Input], settings: Settings
) -> tuple[Floats, Mask]:
    """Roll, pitch and yaw of the packets' inertial attitude, and where the ephemeris allows."""
    middle = (run.span.start + run.span.end) / 2
    own = min(ephemeris, key=lambda one: abs(np.median(one.times) - middle), default=None)
    is_smoothed = own and own.pge is Pge.EDOS and settings.edos.smooth_positions
    velocity = Velocity.MEAN_SLOPE if is_smoothed else Velocity.SLOPE
    frame = frame_at(time, [product.records for product in ephemeris], velocity)
    body = frame.from_body(run.current.records["quaternion"].T)
    return rotations.axes_of(body.T), frame.is_known


def from_fdd(
    run: Run, ephemeris: Sequence[Input], p: FddAttitudeParameters, log: RunLog, mask: int = 0
) -> Product:
    """`ephemeris` is the products that inertial attitude needs; `mask` rules out more of it."""
    log_start(run, Stream.FDD_ATTITUDE, log)
    _check_overlaps(run, "DPREP_E_FDD_DATA_ERROR")
    window = AttitudeWindow(run, p)  # the dynamics check
    raw = _with_rates(run, window)
    axes = raw["axes"].copy()
    rates = raw["rates"].copy()
    has_orbit = np.ones(len(raw), bool)
    needs_orbit = raw["frame"] != Against.ORBITAL
    if needs_orbit.any():
        found = _against_orbit(picked(raw, needs_orbit), ephemeris, mask)
        axes[needs_orbit], rates[needs_orbit], has_orbit[needs_orbit] = found
        _report_lack_of_orbit(run, has_orbit, log)

    values = np.vstack([axes.T, rates.T])[:, has_orbit]  # roll, pitch, yaw, and their rates
    records = attitude_records(raw["time"][has_orbit], values[_EULER_OF_AXES].T, values[3:].T)
    is_wrong = window.faulty | (~window.own.tested & p.dynamics_check)
    records["flags"] = _fdd_flags(values, is_wrong[has_orbit], raw["rates_refused"][has_orbit], p)
    converted = _Converted(
        Stream.FDD_ATTITUDE,
        records,
        delivered=window.own.q[:, has_orbit],
        findings=findings.of_attitude(records, window.angles[has_orbit], window.rates[has_orbit]),
        span=run.span,
        ephemeris_urs=tuple(ur for product in ephemeris for ur in product.urs),
    )
    product = _finish(run, converted, p, log)
    log_verdict(product, run.span, log)
    return product


def _report_lack_of_orbit(run: Run, has_orbit: Mask, log: RunLog) -> None:
    if not has_orbit.any():
        cause = f"inertial attitude needs the ephemeris of {run.span}, and there is none"
        raise DprepError("DPREP_E_BAD_EPHEMERIS", cause, run.current.urs[0])
    if not has_orbit.all():
        left_out = np.count_nonzero(~has_orbit)
        log.add("DPREP_W_EPHEM_QA_ERROR", f"Left out {left_out} records with no good ephemeris")


def _fdd_flags(
    values: Floats, is_wrong: Mask, has_derived_rates: Mask, p: FddAttitudeParameters
) -> Flags:
    """The paper's range check outranks our dynamics check, and that the paper's limits."""
    low, high, yellow, red = np.array(
        [p.bounds("min"), p.bounds("max"), p.limits("yellow"), p.limits("red")]
    )[..., None]
    out_of_range = np.bitwise_or.reduce(range_flags(values, low, high))
    other = np.where(is_wrong, BREAKS_LAWS, limit_flags(values, yellow, red))
    flags: Flags = np.where(out_of_range, out_of_range, other)
    flags |= is_wrong * bits(Flag.DYNAMICS_FAILED)
    flags |= (has_derived_rates & ~is_wrong) * bits(Flag.REPAIRED)
    return flags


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


def _against_own_states(
    run: Run, time: Floats, settings: Settings, filler: Filler | None
) -> tuple[Floats, Flags]:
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
    flags = untested | wrong * BREAKS_LAWS
    near = filler.gaps_near(run, checked) if filler else {}
    for gap, filled in near.items():
        inside = gap.holds(run.current.times)
        if filler and len(filled) and inside.any():
            frame = frame_at(time[inside], [filler.orbit_near([filled])], Velocity.SLOPE)
            body[:, inside] = frame.from_body(run.current.records["quaternion"][inside].T)
            flags[inside] = ~frame.is_known * BREAKS_LAWS
    return rotations.axes_of(body.T), flags


def _add_rates(
    records: Records, run: Run, window: AttitudeWindow, p: EdosParameters, log: RunLog
) -> None:
    """Fill in inertial rates: the packets' own, or else the change of their attitude."""
    packets = run.current.records
    layout = run.craft.packet.attitude
    assert layout
    if layout.rates:
        records["rates"] = packets["rates"]
        lacks_orbital_rate = _lacks_orbital_rate(run, p)
        if lacks_orbital_rate:
            log.add("DPREP_N_NOTICE", "Adding the orbital rate to the packets' rates")
    else:
        lacks_orbital_rate = layout.frame == "orbital"
        is_sound = records["flags"] & bits(Flag.DYNAMICS_FAILED) == 0
        # No rate is taken across a jump: those records are put far apart in time.
        time = records["time"] + 1e9 * np.cumsum(window.follows_jump)
        if is_sound.any():
            rates = rotations.rates_of(time[is_sound], window.own.q[:, is_sound])
            records["rates"][is_sound] = rates.T
    if lacks_orbital_rate:
        body = rotations.from_euler(records["euler"].T, EULER_ORDER)
        records["rates"] += body_rates.frame_turning(body, _orbital_rate_of(run, p)).T


def _lacks_orbital_rate(run: Run, p: EdosParameters) -> bool:
    if p.add_orbital_rate != "auto":
        return p.add_orbital_rate == "always"
    layout = run.craft.packet.attitude
    if layout and layout.frame != "orbital" and run.craft.packet.has_attitude_apart:
        return False  # such a spacecraft need not turn with its orbit, and its gyros say so
    pitch_rates = run.current.records["rates"][:, 1]
    median = float(np.partition(pitch_rates, len(pitch_rates) // 2)[len(pitch_rates) // 2])
    return abs(median) < abs(median - run.craft.orbit.rate)


def _orbital_rate_of(run: Run, p: EdosParameters) -> Floats | float:
    """From each packet's state if that is in range, and else the nominal one."""
    packets = run.current.records
    if "position" not in (packets.dtype.names or ()):
        return run.craft.orbit.rate
    position, velocity = packets["position"], packets["velocity"]
    beyond = range_flags(magnitude(position), p.radius_min, p.radius_max)
    beyond |= range_flags(magnitude(velocity), p.speed_min, p.speed_max)
    return np.where(beyond == 0, _orbital_rate(position.T, velocity.T), run.craft.orbit.rate)


def _orbital_rate(position: Floats, velocity: Floats) -> Floats:
    """The turning of the orbital frame about its y axis."""
    momentum = rotations.cross(position, velocity)
    radius = np.sqrt(rotations.dot(position, position))
    rate: Floats = -np.sqrt(rotations.dot(momentum, momentum)) / radius**2
    return rate


def _against_orbit(
    raw: Records, ephemeris: Sequence[Input], mask: int
) -> tuple[Floats, Floats, Mask]:
    """Roll, pitch and yaw of FDD's quaternions, their inertial rates, and where they are known."""
    frame = frame_at(raw["time"], [one.records for one in ephemeris], Velocity.STORED, mask)
    q = raw["quaternion"].T
    body = frame.from_body(q)
    rates = raw["rates"]
    is_orbital = raw["frame"] == Against.LVLH
    if is_orbital.any():
        body = np.where(is_orbital, q, body)
        turning = body_rates.frame_turning(body, _orbital_rate(frame.position, frame.velocity))
        rates = rates + (is_orbital * turning).T
    return rotations.to_euler(body, EULER_ORDER)[[1, 2, 0]].T, rates, frame.is_known


def _finish(run: Run, converted: _Converted, p: AttitudeParameters, log: RunLog) -> Product:
    """Check where it points, flag gaps, summarise, and say whether to ask for replacement."""
    records = converted.records
    points_elsewhere, conjugate_fits = _check_pointing(run, converted, p)
    before = gaps.Seam(attitude_times(run.preceding.records)[0][-1]) if run.preceding else None
    after = gaps.Seam(attitude_times(run.following.records)[0][0]) if run.following else None
    found = gaps.find(records["time"], converted.span, p.attitude_cadence, before, after)
    records["flags"] = with_summary_bits(records["flags"] | found.flags())
    log_findings(records, "Attitude", log)
    for finding in converted.findings:
        log.add("DPREP_W_BAD_DATA_FIT", str(finding))
    if p.euler_order != EULER_ORDER:
        with np.errstate(invalid="ignore"):
            body = rotations.from_euler(records["euler"].T, EULER_ORDER)
            records["euler"] = rotations.to_euler(body, p.euler_order).T

    summary = summarise(records, found, run.nominal_seconds(p), p.interval_seconds)
    summary = replace(summary, points_elsewhere=points_elsewhere, conjugate_fits=conjugate_fits)
    flags = np.ascontiguousarray(records["flags"])
    if converted.stream is Stream.EDOS_ATTITUDE:
        # Gaps are routine in it, and so is a slew that saturates its fields.
        wrong = summary.out_of_bounds - int(np.count_nonzero(~in_range(flags)))
        is_poor = points_elsewhere or summary.rounded_percent(wrong) > 0
    else:
        if p.dynamics_check:  # what is beyond a limit, and passes that check, is a real slew
            is_real = in_range(flags) & (flags & bits(Flag.DYNAMICS_FAILED) == 0)
            excused = np.count_nonzero(is_real & (flags & bits(Flag.OUT_OF_BOUNDS) != 0))
            summary = replace(summary, excused=int(excused))
        is_poor = bool(summary.faults)

    header = header_for(ATTITUDE_HEADER, records, run, summary, p)
    header["eulerAngleOrder"] = p.euler_order
    header["nURs"] += len(converted.ephemeris_urs)
    granule = Granule(header, run.urs + converted.ephemeris_urs, records)
    asks = is_poor and not p.ignore_request
    return Product(converted.stream, granule, summary, asks, converted.findings)


def _check_pointing(run: Run, converted: _Converted, p: AttitudeParameters) -> tuple[bool, bool]:
    """Whether it mostly points away from the Earth, and whether the conjugate would not.

    If the conjugate fits, the attitude is plainly wrong, and its records are flagged.
    """
    if not (run.craft.points_at_earth and p.dynamics_check):
        return False, False
    records = converted.records
    is_usable = records["flags"] & bits(Flag.DYNAMICS_FAILED, Flag.SAFE_MODE) == 0
    sample = np.flatnonzero(is_usable)[::16]
    if not earth_pointing.points_elsewhere(records["euler"][sample]):
        return False, False
    if earth_pointing.conjugate_fits(records["euler"][sample], converted.delivered[:, sample]):
        records["flags"][is_usable & in_range(records["flags"])] = BREAKS_LAWS
        return True, True
    is_one_motion = not converted.findings
    is_slew = is_one_motion and earth_pointing.is_on_target_for_a_while(records["euler"])
    return not (is_slew and converted.stream is Stream.FDD_ATTITUDE), False
