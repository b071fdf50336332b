"""An attitude granule from FDD's file: check the motion, convert to angles, check the limits."""

from collections.abc import Sequence

import numpy as np

from dprep import rotations
from dprep.codes import Code
from dprep.flags import BREAKS_LAWS, Flag, bits
from dprep.orbit import iers
from dprep.pge.attitude import (
    EULER_OF_AXES,
    Converted,
    check_overlaps,
    finish,
    orbital_rate,
    report_lack_of_orbit,
)
from dprep.pge.attitude_window import AttitudeWindow
from dprep.pge.orbital_angles import Velocity, frame_at
from dprep.pge.run import (
    Input,
    Product,
    Run,
    log_start,
    log_verdict,
    with_tables,
)
from dprep.quality.dynamics import body_rates
from dprep.quality.paper.limits import limit_flags, range_flags
from dprep.records import (
    AttitudeFrame,
    Flags,
    Floats,
    Mask,
    Records,
    attitude_records,
    picked,
)
from dprep.runlog import RunLog
from dprep.settings.parameters import FddAttitudeParameters
from dprep.streams import EULER_ORDER, Stream


def make(
    run: Run, ephemeris: Sequence[Input], p: FddAttitudeParameters, log: RunLog, mask: int = 0
) -> Product:
    """`ephemeris` is the products that inertial attitude needs; `mask` rules out more of it."""
    log_start(run, Stream.FDD_ATTITUDE, log)
    check_overlaps(run, Code.E_FDD_DATA_ERROR)
    window = AttitudeWindow(run, p)  # the dynamics check
    raw = _with_rates(run, window)
    axes = raw["axes"].copy()
    rates = raw["rates"].copy()
    has_orbit = np.ones(len(raw), bool)
    needs_orbit = raw["frame"] != AttitudeFrame.ORBITAL
    if needs_orbit.any():
        found = _against_orbit(picked(raw, needs_orbit), ephemeris, mask, run.craft.orbit.rate)
        axes[needs_orbit], rates[needs_orbit], has_orbit[needs_orbit] = found
        report_lack_of_orbit(run, has_orbit, log)

    values = np.vstack([axes.T, rates.T])  # roll, pitch, yaw, and their rates
    values[:, ~has_orbit] = 0
    records = attitude_records(raw["time"], values[EULER_OF_AXES].T, values[3:].T)
    is_wrong = window.faulty | (~window.own.tested & p.dynamics_check)
    if run.current.is_earth_fixed:
        is_wrong |= iers.current().is_past(raw["time"])
    records["flags"] = _flags(values, is_wrong, raw["rates_refused"], p)
    converted = Converted(
        Stream.FDD_ATTITUDE,
        records,
        window,
        span=run.span,
        orbit=lambda: [product.records for product in ephemeris],
        has_orbit=has_orbit,
        of_orbit=np.zeros(len(raw), np.uint32),
        ephemeris_urs=tuple(ur for product in ephemeris for ur in product.urs),
    )
    tolerance_metres = (
        p.tolerance_arcsec * rotations.ARCSECOND * run.craft.orbit.semi_major_axis_metres
    )
    product = with_tables(finish(run, converted, p, log), run, tolerance_metres, log)
    log_verdict(product, run.span, log)
    return product


def _with_rates(run: Run, window: AttitudeWindow) -> Records:
    """FDD's records, with the rates that they lack derived."""
    raw = run.current.records
    if (lacking := np.isnan(raw["rates"][:, 0])).any():
        raw = raw.copy()
        is_fixed = raw["frame"] == AttitudeFrame.ORBITAL
        with np.errstate(all="ignore"):
            turning = body_rates.frame_turning(window.own.q, is_fixed * run.craft.orbit.rate)
            raw["rates"][lacking] = (window.derived_rates() + turning).T[lacking]
    return raw


def _against_orbit(
    raw: Records, ephemeris: Sequence[Input], mask: int, nominal_rate: float
) -> tuple[Floats, Floats, Mask]:
    """Roll, pitch and yaw of FDD's quaternions, their inertial rates, and where they are known."""
    frame = frame_at(raw["time"], [one.records for one in ephemeris], Velocity.STORED, mask)
    q = raw["quaternion"].T
    body = frame.from_body(q)
    rates = raw["rates"]
    is_orbital = raw["frame"] == AttitudeFrame.LVLH
    if is_orbital.any():
        body = np.where(is_orbital, q, body)
        rate = np.where(frame.is_known, orbital_rate(frame.position, frame.velocity), nominal_rate)
        rates = rates + (is_orbital * body_rates.frame_turning(body, rate)).T
    return rotations.to_euler(body, EULER_ORDER)[[1, 2, 0]].T, rates, frame.is_known | is_orbital


def _flags(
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
