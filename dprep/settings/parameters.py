"""The run-time parameters of the three PGEs (the paper's Tables 2-1, 3-1 and 4-1)."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, model_validator

from dprep.segments import Cadence
from dprep.settings.layout import AttitudeLayout
from dprep.settings.section import Section, setting
from dprep.spacecraft import known
from dprep.spacecraft.packet import Lower
from dprep.version import __version__

_CRAFT = known.built_in()  # another spacecraft's description brings its own defaults
_PI, _HALF_PI = 3.141592654, 1.5707964  # as the paper gives them


def listed(value: object) -> object:
    return (
        [part.strip() for part in value.split(",") if part.strip()]
        if isinstance(value, str)
        else value
    )


def _any_base(value: object) -> object:
    return int(value, 0) if isinstance(value, str) else value


Names = Annotated[tuple[str, ...], BeforeValidator(listed)]
Bits = Annotated[int, BeforeValidator(_any_base)]


def _interval(default: float) -> Any:
    return setting(default, "Expected time between records", "s", 5050, ge=0.01, le=3600)


def _long_gap(default: int, what: str, id: int) -> Any:
    return setting(default, f"Fewest missing records in a long {what} gap", "", id, ge=1)


def _limit(default: float, what: str, unit: str, id: int) -> Any:
    return setting(default, f"{what} limit", unit, id, gt=0)


def _object_names() -> Any:
    return setting(_CRAFT.object_names, "A CCSDS file must give one of these as name or ID")


class Parameters(Section):
    """What all three PGEs have."""

    ORDERED: ClassVar[tuple[tuple[str, str], ...]] = ()

    spacecraft: str = setting(
        _CRAFT.toolkit_id, "Spacecraft name; it must be the description's", "", 950
    )
    platform: str = setting(
        _CRAFT.platform_letter, "Platform letter", "", 955, pattern="^[A-Za-z]$"
    )
    pge_version: str = setting(
        __version__, "PGE version", "", 990, pattern=r"^[A-Za-z0-9_. +-]{1,32}$"
    )
    interval_seconds: float = _interval(_CRAFT.packet.interval_seconds)
    clock_epsilon_seconds: float = setting(
        0.002, "Times this close are equal", "s", 5057, ge=0, le=1
    )
    segment_seconds: float = setting(
        7200, "Segment duration; other values serve `dprep pge` only", "s", 5058, gt=0, le=432000
    )
    dynamics_check: bool = setting(True, "Check every record against the laws of motion")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        for low, high in (("clock_epsilon_seconds", "interval_seconds"), *self.ORDERED):
            if getattr(self, low) > getattr(self, high):
                raise ValueError(f"{low} must not exceed {high}")
        return self

    def values_of(self, ids: tuple[int, ...]) -> list[float]:
        """Parameters by logical ID, for a granule's header; zero where this PGE has none."""
        names = self.logical_ids()
        return [float(getattr(self, names[id])) if id in names else 0.0 for id in ids]


class EphemerisParameters(Parameters):
    ORDERED: ClassVar[tuple[tuple[str, str], ...]] = (
        ("radius_min", "radius_max"),
        ("speed_min", "speed_max"),
        ("period_min", "period_max"),
    )

    ephemeris_long_gap: int = _long_gap(58, "ephemeris", 5008)
    radius_max: float = setting(7380000, "Greatest distance from the centre", "m", 5030, gt=0)
    radius_min: float = setting(6500000, "Least distance from the centre", "m", 5031, gt=0)
    speed_max: float = setting(8300, "Greatest speed", "m/s", 5032, gt=0)
    speed_min: float = setting(6850, "Least speed", "m/s", 5033, gt=0)
    period_max: float = setting(6420, "Longest credible orbital period", "s", 5053, ge=600)
    period_min: float = setting(5250, "Shortest credible orbital period", "s", 5054, ge=600)
    tolerance_metres: float = setting(5, "The least error of position that matters", "m", gt=0)
    tolerance_metres_a_second: float = setting(0.02, "The same, of velocity", "m/s", gt=0)
    update_tolerance_metres: float = setting(
        0, "A jump up to this is the navigation's own, unless it comes straight back", "m", ge=0
    )
    update_tolerance_metres_a_second: float = setting(0, "The same, of velocity", "m/s", ge=0)
    largest_burn_metres_a_second: float = setting(
        10, "A larger change of velocity is a fault, not a burn", "m/s", gt=0
    )

    @property
    def tolerances(self) -> tuple[float, float]:
        return self.tolerance_metres, self.tolerance_metres_a_second

    @property
    def update_tolerances(self) -> tuple[float, float]:
        return self.update_tolerance_metres, self.update_tolerance_metres_a_second

    @property
    def ephemeris_cadence(self) -> Cadence:
        return Cadence(self.interval_seconds, self.ephemeris_long_gap, self.clock_epsilon_seconds)


class AttitudeParameters(Parameters):
    attitude_long_gap: int = _long_gap(1, "attitude", 5009)
    ignore_request: bool = setting(False, "Never ask for replacement data", "", 5038)
    euler_first: int = setting(3, "First Euler axis (1 X, 2 Y, 3 Z)", "", 5039, ge=1, le=3)
    euler_second: int = setting(1, "Second Euler axis", "", 5040, ge=1, le=3)
    euler_third: int = setting(2, "Third Euler axis", "", 5041, ge=1, le=3)

    tolerance_arcsec: float = setting(
        20, "The least error of an angle, or of a rate in a second, that matters", "arcsec", gt=0
    )

    @property
    def euler_order(self) -> tuple[int, int, int]:
        return self.euler_first, self.euler_second, self.euler_third

    @property
    def attitude_cadence(self) -> Cadence:
        return Cadence(self.interval_seconds, self.attitude_long_gap, self.clock_epsilon_seconds)

    @model_validator(mode="after")
    def _axes_alternate(self) -> Self:
        if self.euler_second in (self.euler_first, self.euler_third):
            raise ValueError("an Euler axis must not follow itself")
        return self


class EdosParameters(EphemerisParameters, AttitudeParameters):
    ORDERED = (
        *EphemerisParameters.ORDERED,
        ("window_min", "window_max"),
        ("position_yellow", "position_red"),
        ("velocity_yellow", "velocity_red"),
    )

    window_max: int = setting(75, "Most records in the QA window; odd", "", 5000, ge=7, le=301)
    window_min: int = setting(23, "Fewest records in the QA window; odd", "", 5001, ge=3)
    position_yellow: float = _limit(8.610, "Position yellow", "SD or m", 5004)
    position_red: float = _limit(15.544, "Position red", "SD or m", 5005)
    velocity_yellow: float = _limit(8.610, "Velocity yellow", "SD or m/s", 5006)
    velocity_red: float = _limit(15.544, "Velocity red", "SD or m/s", 5007)
    absolute_limits: bool = setting(False, "Limits are in m and m/s, not in SD", "", 5025)
    make_attitude: bool = setting(True, "Write the attitude granules", "", 5028)
    make_ephemeris: bool = setting(True, "Write the ephemeris granules", "", 5029)
    repair_method: Annotated[Literal["velocity_aided", "position"], Lower] = setting(
        "velocity_aided", "velocity_aided, or position to fit position alone"
    )
    smooth_positions: bool = setting(
        True, "Make every ephemeris's positions agree with its velocities"
    )
    salvage: bool = setting(False, "Use the sound packets of a damaged file, and not refuse it")
    fill_seconds: float = setting(
        0.0, "The longest gap to fill by orbit determination; 0 fills none", ge=0, le=14_400
    )
    safe_mode_mask: Bits = setting(0x7F, "Packet flag bits that mean safe mode", ge=0, le=255)
    add_orbital_rate: Annotated[Literal["auto", "always", "never"], Lower] = setting(
        "auto", "Add the orbital rate to the packet's rates: auto, always or never"
    )

    @model_validator(mode="after")
    def _odd_windows(self) -> Self:
        if not (self.window_max % 2 and self.window_min % 2):
            raise ValueError("window_max and window_min must be odd")
        return self


class FddEphemerisParameters(EphemerisParameters):
    interval_seconds: float = _interval(1.0)
    ephemeris_long_gap: int = _long_gap(2, "ephemeris", 5008)
    satellite_id: int = setting(_CRAFT.fdd_satellite_id, "Satellite ID of an EPHEM file", "", 1200)
    first_day_only: bool = setting(False, "Take only a file's first 24 hours", "", 1202)
    object_names: Names = _object_names()


class FddAttitudeParameters(AttitudeParameters):
    ORDERED = (
        *((f"{n}_min", f"{n}_max") for n in ("roll", "pitch", "yaw", "rate")),
        *((f"{n}_yellow", f"{n}_red") for n in ("roll", "pitch", "yaw")),
        *((f"{n}_rate_yellow", f"{n}_rate_red") for n in "xyz"),
    )

    interval_seconds: float = _interval(0.512)
    attitude_long_gap: int = _long_gap(6, "attitude", 5009)
    roll_yellow: float = _limit(0.00007, "Roll yellow", "rad", 5010)
    pitch_yellow: float = _limit(0.00007, "Pitch yellow", "rad", 5011)
    yaw_yellow: float = _limit(0.00007, "Yaw yellow", "rad", 5012)
    roll_red: float = _limit(0.0002, "Roll red", "rad", 5013)
    pitch_red: float = _limit(0.0002, "Pitch red", "rad", 5014)
    yaw_red: float = _limit(0.0002, "Yaw red", "rad", 5015)
    x_rate_red: float = _limit(0.0002, "X rate red", "rad/s", 5016)
    y_rate_red: float = _limit(0.00125, "Y rate red", "rad/s", 5017)
    z_rate_red: float = _limit(0.0002, "Z rate red", "rad/s", 5018)
    x_rate_yellow: float = _limit(0.00007, "X rate yellow", "rad/s", 5019)
    y_rate_yellow: float = _limit(0.00112, "Y rate yellow", "rad/s", 5020)
    z_rate_yellow: float = _limit(0.00007, "Z rate yellow", "rad/s", 5021)
    rate_max: float = setting(0.005236, "Greatest rate", "rad/s", 5036)
    rate_min: float = setting(-0.005236, "Least rate", "rad/s", 5037)
    roll_max: float = setting(_PI, "Greatest roll", "rad", 5042)
    roll_min: float = setting(-_PI, "Least roll", "rad", 5043)
    pitch_max: float = setting(_HALF_PI, "Greatest pitch", "rad", 5044)
    pitch_min: float = setting(-_HALF_PI, "Least pitch", "rad", 5045)
    yaw_max: float = setting(_PI, "Greatest yaw", "rad", 5046)
    yaw_min: float = setting(-_PI, "Least yaw", "rad", 5047)
    quaternion_tolerance: float = setting(
        1e-4, "How far an AEM quaternion's sum of squares may be from 1", gt=0, le=0.5
    )
    object_names: Names = _object_names()
    layout: AttitudeLayout = AttitudeLayout()

    def limits(self, colour: str) -> list[float]:
        """The yellow or red limits of roll, pitch, yaw and the X, Y and Z rates."""
        names = ("roll", "pitch", "yaw", "x_rate", "y_rate", "z_rate")
        return [getattr(self, f"{name}_{colour}") for name in names]

    def bounds(self, side: str) -> list[float]:
        """The min or max of the same six."""
        return [getattr(self, f"{name}_{side}") for name in ("roll", "pitch", "yaw", *["rate"] * 3)]
