"""An attitude granule from EDOS's packets: check the motion, convert to angles, add rates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dprep import rotations
from dprep.codes import Code
from dprep.flags import BREAKS_LAWS, Flag, bits
from dprep.orbit import iers, motion
from dprep.pge.attitude import (
    EULER_OF_AXES,
    Converted,
    check_overlaps,
    finish,
    orbital_rate,
    report_lack_of_orbit,
)
from dprep.pge.attitude_window import AttitudeWindow, attitude_times, saturation_flags
from dprep.pge.checks import check_ephemeris
from dprep.pge.long_gaps import Filler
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
from dprep.quality.paper.limits import range_flags
from dprep.records import (
    ATTITUDE,
    Flags,
    Floats,
    Mask,
    Records,
    attitude_records,
    ephemeris_records,
    magnitude,
    picked,
)
from dprep.runlog import RunLog
from dprep.segments import Span
from dprep.settings.parameters import EdosParameters
from dprep.settings.station import Settings
from dprep.streams import EULER_ORDER, Form, Stream


def make(
    run: Run,
    settings: Settings,
    log: RunLog,
    ephemeris: Sequence[Input] = (),
    filler: Filler | None = None,
) -> Product:
    """`ephemeris` is the products that inertial attitude needs, unless its own states serve."""
    log_start(run, Stream.EDOS_ATTITUDE, log)
    check_overlaps(run, Code.E_L0_OVERLAP)
    packets = run.current.records
    layout = run.craft.packet.attitude
    assert layout, "no run is planned for a spacecraft whose packets have no attitude"
    p = settings.for_form(Form.LEVEL0_ATTITUDE).edos
    time, lead = attitude_times(packets)

    window = AttitudeWindow(run, p)  # the dynamics check
    flags = window.faulty * BREAKS_LAWS | _packet_flags(run, time, p)
    has_orbit = np.ones(len(packets), bool)
    of_orbit = np.zeros(len(packets), np.uint32)
    with np.errstate(all="ignore"):
        if layout.frame == "orbital":
            axes = packets["axes"]
        elif ephemeris or run.craft.packet.has_attitude_apart:
            axes, has_orbit = _against_products(run, time, ephemeris, settings)
            report_lack_of_orbit(run, has_orbit, log)
        else:
            axes, of_orbit = _against_own_states(run, time, settings, filler)
        records = attitude_records(time, axes[:, EULER_OF_AXES], np.zeros(3))
        records["flags"] = flags
        _add_rates(records, run, window, p, log)
    if flags.any() or of_orbit.any():
        for name in ("euler", "rates"):
            records[name] = np.nan_to_num(records[name], posinf=0, neginf=0)

    converted = Converted(
        Stream.EDOS_ATTITUDE,
        records,
        window,
        span=Span(run.span.start - lead, run.span.end - lead),
        orbit=partial(_orbit_around, run, ephemeris),
        has_orbit=has_orbit,
        of_orbit=of_orbit,
        ephemeris_urs=tuple(ur for product in ephemeris for ur in product.urs),
    )
    product = with_tables(finish(run, converted, p, log), run, p.tolerance_metres, log)
    log_verdict(product, run.span, log)
    return product


def _orbit_around(run: Run, ephemeris: Sequence[Input]) -> list[Records]:
    """The products if there are any, and else the states of the packets, unchecked."""
    if ephemeris:
        return [product.records for product in ephemeris]
    inputs = (one.records for one in (run.preceding, run.current, run.following) if one)
    with_states = [one for one in inputs if "position" in (one.dtype.names or ())]
    return [ephemeris_records(one["time"], one["position"], one["velocity"]) for one in with_states]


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
        is_wrong |= iers.current().is_past(time)
    flags: Flags = is_wrong * BREAKS_LAWS
    flags |= (packets["flags"] & p.safe_mode_mask != 0) * bits(Flag.SAFE_MODE)
    saturated = saturation_flags(packets, run.craft)
    flags |= saturated | (saturated != 0) * bits(Flag.DYNAMICS_FAILED)
    return flags


def _against_products(
    run: Run, time: Floats, ephemeris: Sequence[Input], settings: Settings
) -> tuple[Floats, Mask]:
    """Roll, pitch and yaw of the packets' inertial attitude, and where the ephemeris allows."""
    is_smoothed = settings.edos.smooth_positions and settings.edos.dynamics_check
    velocity = Velocity.MEAN_SLOPE if is_smoothed else Velocity.SLOPE
    frame = frame_at(time, [product.records for product in ephemeris], velocity)
    body = frame.from_body(run.current.records["quaternion"].T)
    return rotations.axes_of(body.T), frame.is_known


def _against_own_states(
    run: Run, time: Floats, settings: Settings, filler: Filler | None
) -> tuple[Floats, Flags]:
    """Roll, pitch and yaw of the packets' inertial attitude, and the flags that they inherit.

    The states are checked and repaired first, or a bad one would give wrong angles and no flag.
    """
    preceding = run.preceding if run.preceding and run.preceding.records.dtype != ATTITUDE else None
    checked = check_ephemeris(replace(run, preceding=preceding), settings)
    published = checked.published
    own = np.searchsorted(published.records["time"], run.current.times)
    states = picked(published.records, own)
    if published.slopes:  # the frame that the Toolkit will build follows the positions
        states["velocity"] += published.slopes()[own]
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
            log.add(Code.N_NOTICE, "Adding the orbital rate to the packets' rates")
    else:
        lacks_orbital_rate = layout.frame == "orbital"
        is_sound = records["flags"] & bits(Flag.DYNAMICS_FAILED) == 0
        # No rate is taken across a jump: those records are put far apart in time.
        time = records["time"] + 1e9 * np.cumsum(window.follows_jump)
        if is_sound.any():
            rates = window.rates_of(time[is_sound], window.own.q[:, is_sound])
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
    return np.where(beyond == 0, orbital_rate(position.T, velocity.T), run.craft.orbit.rate)
