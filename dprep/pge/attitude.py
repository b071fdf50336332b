"""What `edos_attitude.py` and `fdd_attitude.py` share: gaps, the summary and the header."""

from dataclasses import dataclass, replace

import numpy as np

from dprep import rotations
from dprep.errors import NO_EPHEMERIS, DprepError
from dprep.flags import BREAKS_LAWS, Flag, bits, in_range, with_summary_bits
from dprep.formats.toolkit.granule import ATTITUDE_HEADER, Granule
from dprep.pge.attitude_window import attitude_times
from dprep.pge.run import (
    Product,
    Run,
    header_for,
)
from dprep.quality import earth_pointing
from dprep.quality.findings import Finding
from dprep.quality.paper import consistency, gaps
from dprep.quality.paper.summary import Summary, log_findings, summarise
from dprep.records import (
    Flags,
    Floats,
    Mask,
    Records,
)
from dprep.runlog import RunLog
from dprep.segments import Span
from dprep.settings.parameters import AttitudeParameters
from dprep.streams import EULER_ORDER, Stream

EULER_OF_AXES = [2, 0, 1]  # yaw, roll, pitch from roll, pitch, yaw


@dataclass(frozen=True)
class Converted:
    """A segment's attitude as angles against the orbital frame, with the flags of its checks."""

    stream: Stream
    records: Records
    delivered: Floats  # (4, n): the quaternions as they came, for the test of their direction
    findings: tuple[Finding, ...]
    span: Span  # the run's, moved by as much as attitude leads the ephemeris of its packets
    ephemeris_urs: tuple[str, ...] = ()


def check_overlaps(run: Run, code: str) -> None:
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
        raise DprepError(NO_EPHEMERIS, cause, run.current.urs[0])
    if not has_orbit.all():
        left_out = np.count_nonzero(~has_orbit)
        log.add("DPREP_W_EPHEM_QA_ERROR", f"Left out {left_out} records with no good ephemeris")


def orbital_rate(position: Floats, velocity: Floats) -> Floats:
    """The turning of the orbital frame about its y axis."""
    momentum = rotations.cross(position, velocity)
    radius = np.sqrt(rotations.dot(position, position))
    rate: Floats = -np.sqrt(rotations.dot(momentum, momentum)) / radius**2
    return rate


def finish(run: Run, converted: Converted, p: AttitudeParameters, log: RunLog) -> Product:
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
        is_poor = _is_poor_for_edos(summary, flags)
    else:
        if p.dynamics_check:
            summary = replace(summary, excused=_count_in_real_slews(flags))
        is_poor = bool(summary.faults)

    header = header_for(ATTITUDE_HEADER, records, run, summary, p)
    header["eulerAngleOrder"] = p.euler_order
    header["nURs"] += len(converted.ephemeris_urs)
    granule = Granule(header, run.urs + converted.ephemeris_urs, records)
    asks = is_poor and not p.ignore_request
    return Product(converted.stream, granule, summary, asks, converted.findings)


def _is_poor_for_edos(summary: Summary, flags: Flags) -> bool:
    """Gaps are routine in EDOS's attitude, and so is a slew that saturates its fields."""
    saturated = int(np.count_nonzero(~in_range(flags)))
    wrong = summary.out_of_bounds - saturated
    return summary.points_elsewhere or summary.rounded_percent(wrong) > 0


def _count_in_real_slews(flags: Flags) -> int:
    """The records that are beyond a limit, but pass the dynamics check."""
    is_real = in_range(flags) & (flags & bits(Flag.DYNAMICS_FAILED) == 0)
    return int(np.count_nonzero(is_real & (flags & bits(Flag.OUT_OF_BOUNDS) != 0)))


def _check_pointing(run: Run, converted: Converted, p: AttitudeParameters) -> tuple[bool, bool]:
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
