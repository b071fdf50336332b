"""All that DPREP knows of one spacecraft."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from dprep import timescale
from dprep.spacecraft.packet import NO_PACKET, DateText, Packet, TomlTable
from dprep.streams import Pge, Stream, universal_reference

ESDT_PATTERN = "[A-Z][A-Z0-9_]{2,15}"
EsdtName = Annotated[str, Field(pattern=f"^{ESDT_PATTERN}$")]
PlainName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9 ()/._-]{0,63}$")]


class NominalOrbit(TomlTable):
    launch: DateText
    orbits_a_day: float = Field(gt=10, lt=17)
    semi_major_axis_metres: float = Field(gt=6.5e6, lt=9.5e6)
    inclination_degrees: float = Field(gt=0, lt=180)
    eccentricity: float = Field(0, ge=0, lt=0.2)

    @property
    def rate(self) -> float:
        """The turning of the orbital frame about the pitch axis, in rad/s."""
        return round(-math.tau * self.orbits_a_day / timescale.DAY, 5)

    @property
    def limits(self) -> dict[str, float]:
        """By the name of each setting: the paper's, or wider if this orbit comes near them."""
        axis = self.semi_major_axis_metres
        period = timescale.DAY / self.orbits_a_day
        speed = math.tau * axis / period
        spread = 1 + self.eccentricity
        return {
            "radius_min": min(6_500_000, round(0.98 * axis * (1 - self.eccentricity), -4)),
            "radius_max": max(7_380_000, round(1.02 * axis * spread, -4)),
            "speed_min": min(6850, round(0.95 * speed / spread, -1)),
            "speed_max": max(8300, round(1.05 * speed * spread, -1)),
            "period_min": min(5250, round(0.95 * period, -1)),
            "period_max": max(6420, round(1.05 * period, -1)),
        }


class Mounting(TomlTable):
    """How the frame in which attitude is delivered, such as a star tracker's, lies on the body."""

    # The turns from the body's axes to that frame's: yaw, then roll, then pitch.
    roll_degrees: float = Field(0, ge=-360, le=360)
    pitch_degrees: float = Field(0, ge=-360, le=360)
    yaw_degrees: float = Field(0, ge=-360, le=360)
    applies_to: Literal["all", "packets", "files"] = "all"


class Encodings(TomlTable):
    native: EsdtName
    hdf: EsdtName


class Esdts(TomlTable):
    level0: EsdtName
    fdd_ephemeris_input: EsdtName
    fdd_attitude_input: EsdtName
    ephemeris: Encodings
    edos_attitude: Encodings
    fdd_attitude: Encodings

    def input(self, pge: Pge) -> str:
        return self.level0 if pge is Pge.EDOS else str(getattr(self, f"{pge.section}_input"))

    def product(self, stream: Stream) -> Encodings:
        encodings: Encodings = getattr(self, stream.replace("-", "_"))
        return encodings

    @property
    def streams(self) -> dict[str, Stream]:
        """The stream of each product's ESDT."""
        return {esdt: stream for stream in Stream for _, esdt in self.product(stream)}

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len({*self.streams, *map(self.input, Pge)}) < 2 * len(Stream) + len(Pge):
            raise ValueError("two ESDTs have the same name")
        return self


class Spacecraft(TomlTable):
    name: PlainName
    toolkit_id: str = Field(pattern=r"^[A-Za-z0-9_-]{1,23}$")
    toolkit_tag: int | None = Field(None, gt=0)  # which stands for that id in an HDF granule
    platform_letter: str = Field("A", pattern="^[A-Za-z]$")
    object_names: tuple[PlainName, ...] = Field(min_length=2)
    catalogue_number: int = Field(gt=0)
    spice_id: int | None = Field(None, lt=0, gt=-2_147_483)  # NAIF's own, if it has given one
    other_names: tuple[PlainName, ...] = ()  # for `--spacecraft`, if it is built in
    rdr_platform: str = Field("", pattern="^[A-Za-z0-9]{0,8}$")
    ccsds_id: int = Field(0, ge=0, le=255)
    fdd_satellite_id: int = Field(0, ge=0)
    points_at_earth: bool = False  # with its +Z axis, most of the time
    # The most roll, pitch and yaw against the orbital frame, when it is not slewing.
    usual_pointing_degrees: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None = None
    orbit: NominalOrbit
    esdt: Esdts
    packet: Packet = NO_PACKET
    mounting: Mounting | None = None
    defaults: dict[Literal["edos", "fdd_attitude", "fdd_ephemeris"], dict[str, Any]] = Field(
        default_factory=dict
    )

    def ur(self, pge: Pge, file_name: str) -> str:
        """The universal reference of a delivery."""
        return universal_reference(self.esdt.input(pge), file_name)

    def is_same(self, other: "Spacecraft") -> bool:
        """Whether the products of the two descriptions belong in one archive."""
        return (self.name, self.toolkit_id, self.esdt) == (other.name, other.toolkit_id, other.esdt)
