"""What `edos_attitude.py` and `fdd_attitude.py` share: gaps, the summary and the header."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dprep import rotations
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.flags import BREAKS_LAWS, Flag, bits, in_range, with_summary_bits
from dprep.formats.toolkit.granule import ATTITUDE_HEADER, Granule
from dprep.pge.attitude_window import AttitudeWindow, attitude_times
from dprep.pge.run import Product, Run, header_for, log_noise
from dprep.pge.withholding import guarded
from dprep.quality import earth_pointing, findings, usual_pointing
from dprep.quality.dynamics import excursions
from dprep.quality.dynamics.pointing import Break
from dprep.quality.findings import Finding
from dprep.quality.paper import consistency, gaps
from dprep.quality.paper.summary import Summary, log_findings, summarise
from dprep.quality.usual_pointing import Sides
from dprep.records import Flags, Floats, Mask, Records, picked
from dprep.rotations import ARCSECOND
from dprep.runlog import RunLog
from dprep.segments import Span
from dprep.settings.parameters import AttitudeParameters
from dprep.streams import EULER_ORDER, Stream

EULER_OF_AXES = [2, 0, 1]  # yaw, roll, pitch from roll, pitch, yaw


@dataclass(frozen=True)
class Converted:
    """A segment's attitude as angles against the orbital frame, with the flags of its checks."""

    stream: Stream
    records: Records  # one for each that was delivered, with the flags of its own checks
    window: AttitudeWindow
    span: Span  # the run's, moved by as much as attitude leads the ephemeris of its packets
    orbit: Callable[[], Sequence[Records]]  # the ephemeris of it and its neighbours
    has_orbit: Mask  # where this is false, the record is left out
    of_orbit: Flags  # what each inherits from the state that it was turned with
    ephemeris_urs: tuple[str, ...] = ()


def check_overlaps(run: Run, code: Code) -> None:
    own = attitude_times(run.current.records)[0]
    if run.preceding:
        earlier = attitude_times(run.preceding.records)[0]
        consistency.check_no_overlap(earlier, own, code, run.preceding.urs[0])
    if run.following:
        later = attitude_times(run.following.records)[0]
        consistency.check_no_overlap(own, later, code, run.following.urs[0])


def report_lack_of_orbit(run: Run, has_orbit: Mask, log: RunLog) -> None:
    if not has_orbit.any():
        cause = f"inertial attitude needs the ephemeris of {run.span}, and there is none"
        raise DprepError(Code.E_BAD_EPHEMERIS, cause, run.current.urs[0])
    if not has_orbit.all():
        left_out = np.count_nonzero(~has_orbit)
        log.add(Code.W_EPHEM_QA_ERROR, f"Left out {left_out} records with no good ephemeris")


def orbital_rate(position: Floats, velocity: Floats) -> Floats:
    """The turning of the orbital frame about its y axis."""
    momentum = rotations.cross(position, velocity)
    radius = np.sqrt(rotations.dot(position, position))
    rate: Floats = -np.sqrt(rotations.dot(momentum, momentum)) / radius**2
    return rate


def finish(run: Run, converted: Converted, p: AttitudeParameters, log: RunLog) -> Product:
    """Check where it points, flag gaps, summarise, and say whether to ask for replacement."""
    window = converted.window
    delivered = converted.records
    found = _findings(converted)
    points_elsewhere, conjugate_fits = _check_pointing(run, converted, p, is_one_motion=not found)
    break_arcsec, of_breaks = _check_breaks(run, converted, p)
    if run.follows_missed_leap:
        delivered["flags"] |= BREAKS_LAWS
    noise = [window.noise] if p.dynamics_check else []
    too_noisy = log_noise(noise, converted.stream, log)

    def summary_of(records: Records) -> Summary:
        summary = replace(
            _with_gaps_flagged(records, run, converted.span, p),
            points_elsewhere=points_elsewhere,
            conjugate_fits=conjugate_fits,
            break_arcsec=break_arcsec,
            too_noisy=too_noisy,
        )
        if converted.stream is Stream.FDD_ATTITUDE and p.dynamics_check:
            return replace(summary, excused=_count_in_real_slews(records["flags"].copy()))
        return summary

    # Better attitude would not mend what bad ephemeris has spoilt, so it asks by its own faults.
    is_spoilt = ~converted.has_orbit | (converted.of_orbit & bits(Flag.DYNAMICS_FAILED) != 0)
    is_spoilt &= delivered["flags"] & bits(Flag.DYNAMICS_FAILED) == 0
    records = delivered
    if converted.of_orbit.any() or not converted.has_orbit.all():
        records = picked(delivered, converted.has_orbit)
        records["flags"] |= converted.of_orbit[converted.has_orbit]
    own_summary = summary_of(delivered)
    summary = own_summary if records is delivered else summary_of(records)
    summary = replace(summary, lacks_orbit=int(np.count_nonzero(is_spoilt)))
    if converted.stream is Stream.EDOS_ATTITUDE:
        is_poor = _is_poor_for_edos(own_summary, delivered["flags"].copy())
    else:
        is_poor = bool(own_summary.faults)

    found = tuple(sorted((*found, *of_breaks), key=lambda one: one.start))
    log_findings(records, "Attitude", log)
    for finding in found:
        log.add(Code.W_BAD_DATA_FIT, str(finding))
    granule = _granule(records, run, converted, summary, p)
    if p.dynamics_check:
        granule = _guarded(granule, run, converted, log)
    return Product(converted.stream, granule, summary, is_poor and not p.ignore_request, found)


def _findings(converted: Converted) -> tuple[Finding, ...]:
    records, window = converted.records, converted.window
    own = findings.of_attitude(records, window.angles, window.rates)
    is_spoilt = converted.of_orbit & bits(Flag.DYNAMICS_FAILED) != 0
    return own + findings.of_unusable(records["time"], is_spoilt, "checks of its ephemeris")


def _with_gaps_flagged(records: Records, run: Run, span: Span, p: AttitudeParameters) -> Summary:
    """Completes the flags of the `records`, and returns their counts."""
    seams = (None if time is None else gaps.Seam(time) for time in _beyond_seams(run))
    found = gaps.find(records["time"], span, p.attitude_cadence, *seams)
    records["flags"] = with_summary_bits(records["flags"] | found.flags())
    return summarise(
        records, found, run.nominal_seconds(p), p.interval_seconds, of_passes=run.is_of_passes
    )


def _beyond_seams(run: Run) -> tuple[float | None, float | None]:
    """The time of the last attitude before the segment, and of the first after it."""
    before = attitude_times(run.preceding.records)[0][-1] if run.preceding else None
    after = attitude_times(run.following.records)[0][0] if run.following else None
    return before, after


def _granule(
    records: Records, run: Run, converted: Converted, summary: Summary, p: AttitudeParameters
) -> Granule:
    if p.euler_order != EULER_ORDER:
        with np.errstate(invalid="ignore"):
            body = rotations.from_euler(records["euler"].T, EULER_ORDER)
            records["euler"] = rotations.to_euler(body, p.euler_order).T
    header = header_for(ATTITUDE_HEADER, records, run, summary, p)
    header["eulerAngleOrder"] = p.euler_order
    header["nURs"] += len(converted.ephemeris_urs)
    return Granule(header, run.urs + converted.ephemeris_urs, records)


def _guarded(granule: Granule, run: Run, converted: Converted, log: RunLog) -> Granule:
    cuts = converted.window.unsteady_gaps(converted.has_orbit, converted.orbit)
    for cut in cuts[: findings.MOST]:
        log.add(Code.W_BAD_DATA_FIT, f"The turn is unsteady in the gap {cut}, so it has no answer")
    # If it has left out its own first or last record, its neighbour may have left out more.
    before, after = _beyond_seams(run)
    near = [
        before if converted.has_orbit[0] else -np.inf,
        after if converted.has_orbit[-1] else np.inf,
    ]
    span = converted.span
    covered = Span(span.start - run.hole_seconds, span.end)
    return guarded(granule, covered, np.array([time for time in near if time is not None]), cuts)


def _is_poor_for_edos(summary: Summary, flags: Flags) -> bool:
    """Gaps are routine in EDOS's attitude, and so is a slew that saturates its fields."""
    saturated = int(np.count_nonzero(~in_range(flags)))
    wrong = summary.out_of_bounds - saturated
    return summary.is_wrong_as_a_whole or summary.rounded_percent(wrong) > 0


def _count_in_real_slews(flags: Flags) -> int:
    """The records that are beyond a limit, but pass the dynamics check."""
    is_real = in_range(flags) & (flags & bits(Flag.DYNAMICS_FAILED) == 0)
    return int(np.count_nonzero(is_real & (flags & bits(Flag.OUT_OF_BOUNDS) != 0)))


def _check_pointing(
    run: Run, converted: Converted, p: AttitudeParameters, *, is_one_motion: bool
) -> tuple[bool, bool]:
    """Whether it mostly points away from the Earth, and whether the conjugate would not.

    If the conjugate fits, the attitude is plainly wrong, and its records are flagged.
    """
    if not (run.craft.points_at_earth and p.dynamics_check):
        return False, False
    records = converted.records
    is_usable = _is_usable(converted)
    sample = np.flatnonzero(is_usable)[::16]
    if not earth_pointing.points_elsewhere(records["euler"][sample]):
        return False, False
    if earth_pointing.conjugate_fits(records["euler"][sample], converted.window.own.q[:, sample]):
        records["flags"][is_usable & in_range(records["flags"])] = BREAKS_LAWS
        return True, True
    euler = records["euler"][converted.has_orbit]
    is_slew = is_one_motion and earth_pointing.is_on_target_for_a_while(euler)
    return not (is_slew and converted.stream is Stream.FDD_ATTITUDE), False


def _is_usable(converted: Converted) -> Mask:
    flags = converted.records["flags"] | converted.of_orbit
    is_usable: Mask = flags & bits(Flag.DYNAMICS_FAILED, Flag.SAFE_MODE) == 0
    return is_usable & converted.has_orbit


def _check_breaks(
    run: Run, converted: Converted, p: AttitudeParameters
) -> tuple[int | None, tuple[Finding, ...]]:
    """Flag the records on the wrong side of a lasting step.

    Returns the largest break that puts the granule in doubt, in arcseconds, and what to report.
    """
    if not p.dynamics_check:
        return None, ()
    records = converted.records
    first, last = records["time"][[0, -1]].tolist()
    sides = _sides(run, converted)
    is_usable = _is_usable(converted)
    is_wrong = sides.is_wrong(records["time"]) & is_usable
    is_stub = _in_stubs(records["time"], converted.window.breaks, sides) & is_usable
    flags = records["flags"][is_wrong | is_stub]
    records["flags"][is_wrong | is_stub] = np.where(
        in_range(flags), BREAKS_LAWS, flags | bits(Flag.DYNAMICS_FAILED)
    )
    ours = [one for one in converted.window.breaks if one.before <= last and one.after >= first]
    if sides.is_right(first, last):
        ours = []
    found = (
        *(findings.of_step(one, is_settled=bool(sides.wrong)) for one in ours[: findings.MOST]),
        *findings.of_unusable(records["time"], is_wrong, "spacecraft's usual pointing"),
        *findings.of_unusable(records["time"], is_stub & ~is_wrong, "break beside them"),
    )
    return max((round(one.radians / ARCSECOND) for one in ours), default=None), found


def _in_stubs(time: Floats, breaks: Sequence[Break], sides: Sides) -> Mask:
    """The short side of each break that the usual pointing does not decide."""
    found = np.zeros(len(time), bool)
    for one in breaks:
        if not sides.is_wrong(np.array([one.before, one.after])).any():
            found |= excursions.in_stub(time, one.since, one.before, one.after, one.until)
    return found


def _sides(run: Run, converted: Converted) -> Sides:
    if not run.craft.points_at_earth:
        return Sides([], [])
    breaks = converted.window.breaks
    degrees = run.craft.usual_pointing_degrees
    usual = np.radians(degrees) if degrees else None
    # FDD's attitude has been looked at by people, so a long slew in it is real.
    may_be_off_target = False
    if usual is not None and converted.stream is Stream.EDOS_ATTITUDE:
        roll_pitch_yaw = converted.records["euler"][::16, [1, 2, 0]].T
        may_be_off_target = bool(usual_pointing.beyond(roll_pitch_yaw, usual).any())
    if not (breaks or may_be_off_target):
        return Sides([], [])
    with np.errstate(all="ignore"):
        time, offsets = converted.window.offsets(converted.orbit())
    sides = usual_pointing.sides_of(breaks, time, offsets, usual)
    if usual is not None and may_be_off_target:
        sides.wrong.extend(usual_pointing.off_target(breaks, time, offsets, usual))
    return sides
