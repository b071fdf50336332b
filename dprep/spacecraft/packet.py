"""The layout of a spacecraft's ancillary packet."""

import math
from collections.abc import Iterator
from datetime import date
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from dprep import timescale

HEADER_BYTES = 6  # the CCSDS primary header, which is big-endian whatever follows it
_ANGLES = {"rad": 1.0, "deg": math.pi / 180, "arcsec": math.pi / 648000}
_UNITS = {
    "position": {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3},
    "velocity": {"m/s": 1.0, "km/s": 1e3, "cm/s": 1e-2, "mm/s": 1e-3},
    "angles": _ANGLES,
    "rates": {f"{name}/s": size for name, size in _ANGLES.items()},
}
_SIZES = {name: size for units in _UNITS.values() for name, size in units.items()}
_COUNTS = {"flags": 1, "ccsds_id": 1, "week": 1, "quaternion": 4}  # the others are vectors


class Table(BaseModel):
    """A table of a description."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def _as_date(value: object) -> str:
    text = value.isoformat() if isinstance(value, date) else str(value)
    timescale.calendar_day(text)
    return text


Lower = BeforeValidator(lambda text: text.lower() if isinstance(text, str) else text)
DateText = Annotated[str, BeforeValidator(_as_date)]
Offset = Annotated[int, Field(ge=HEADER_BYTES)]


def _not_zero(scale: float) -> float:
    if not scale:
        raise ValueError("must not be zero")
    return scale


class Number(Table):
    """One number, or the components of a vector end to end."""

    offset: Offset
    type: Annotated[Literal["u1", "u2", "u4", "i1", "i2", "i4", "i8", "f4", "f8"], Lower]
    bits: int | None = Field(None, ge=2, le=32)  # only this many low bits hold the value
    scale: Annotated[float, AfterValidator(_not_zero)] = 1.0
    unit: Annotated[str, Lower] = ""

    @property
    def size(self) -> int:
        return int(self.type[1])

    @property
    def factor(self) -> float:
        """From counts to metres, radians and seconds."""
        return self.scale * _SIZES.get(self.unit, 1.0)

    @property
    def saturation(self) -> float:
        """In radians or rad/s: just under the largest value of a signed integer field."""
        if self.type[0] != "i":
            return math.inf
        largest_count = (1 << (self.bits or 8 * self.size) - 1) - 1
        return (largest_count - 0.5) * abs(self.factor)

    @model_validator(mode="after")
    def _bits_fit(self) -> Self:
        if self.bits and (self.type[0] == "f" or self.bits > 8 * self.size):
            raise ValueError(f"bits does not fit the type {self.type}")
        return self


class TimeCode(Table):
    """`cds` is u2 days, u4 milliseconds and u2 microseconds; `cuc` is u4 seconds and then
    `fine_bytes` of their fraction; `seconds` is one f8, to which a `week` adds that many."""

    offset: Offset
    code: Annotated[Literal["cds", "cuc", "seconds"], Lower] = "cds"
    fine_bytes: Literal[1, 2, 4] = 2
    epoch: DateText = "1958-01-01"
    scale: Annotated[Literal["utc", "tai", "tt", "gps"], Lower] = "utc"
    week: Number | None = None

    @model_validator(mode="after")
    def _weeks_of_seconds(self) -> Self:
        if self.week and self.code != "seconds":
            raise ValueError("only the code seconds takes a week")
        return self

    @property
    def size(self) -> int:
        return 4 + self.fine_bytes if self.code == "cuc" else 8


class EphemerisFields(Table):
    frame: Annotated[
        Literal["j2000", "icrf", "mean-of-date", "true-of-date", "teme", "earth-fixed"], Lower
    ]
    time: TimeCode | None = None  # with none, the packet's
    position: Number
    velocity: Number


class AttitudeFields(Table):
    form: Annotated[Literal["angles", "quaternion"], Lower]
    frame: Annotated[Literal["orbital", "j2000"], Lower]
    scalar: Annotated[Literal["first", "last"], Lower] | None = None
    time: TimeCode | None = None  # with none, the ephemeris's
    angles: Number | None = None
    quaternion: Number | None = None
    rates: Number | None = None  # with none, they are derived

    @model_validator(mode="after")
    def _fields_of_its_form(self) -> Self:
        needed = ("angles",) if self.form == "angles" else ("quaternion", "scalar")
        for name in ("angles", "quaternion", "scalar"):
            if (getattr(self, name) is not None) != (name in needed):
                verb = "needs" if name in needed else "takes no"
                raise ValueError(f"the form {self.form} {verb} {name}")
        return self


class Packet(Table):
    apid: int = Field(ge=1, le=2046)
    bytes: int = Field(gt=HEADER_BYTES, le=65542)
    byte_order: Annotated[Literal["big", "little"], Lower] = "big"
    interval_seconds: float = Field(ge=0.01, le=3600)
    time: TimeCode
    flags: Number | None = None
    ccsds_id: Number | None = None
    ephemeris: EphemerisFields
    attitude: AttitudeFields | None = None  # with none, there is no EDOS attitude stream

    @property
    def order(self) -> str:
        """The byte order, as NumPy writes it."""
        return ">" if self.byte_order == "big" else "<"

    def _fields(self) -> Iterator[tuple[str, Number | TimeCode]]:
        for prefix, table in (
            ("", self),
            ("ephemeris.", self.ephemeris),
            ("attitude.", self.attitude),
        ):
            for name, value in table or ():
                if isinstance(value, Number | TimeCode):
                    yield prefix + name, value
                if isinstance(value, TimeCode) and value.week:
                    yield f"{prefix}{name}.week", value.week

    @model_validator(mode="after")
    def _fields_fit(self) -> Self:
        taken: list[tuple[int, int, str]] = []
        for key, one in self._fields():
            name, count = key.rpartition(".")[2], 1
            if isinstance(one, Number):
                count, units = _COUNTS.get(name, 3), _UNITS.get(name, {"": 1.0})
                if one.unit not in units:
                    raise ValueError(f"{key}.unit must be {' or '.join(units) or 'left out'}")
                if count == 1 and one.type[0] != "u":
                    raise ValueError(f"{key}.type must be u1, u2 or u4")
            start, end = one.offset, one.offset + count * one.size
            if end > self.bytes:
                raise ValueError(f"{key}.offset puts it past the packet's {self.bytes} bytes")
            for first, last, other in taken:
                one_time = name in ("time", "week") and other.endswith(name) and start == first
                if start < last and first < end and not one_time:
                    raise ValueError(f"{key}.offset makes it overlap {other}")
            taken.append((start, end, key))
        return self
