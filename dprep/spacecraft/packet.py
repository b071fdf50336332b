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
_COUNTS = {"position": 3, "velocity": 3, "angles": 3, "rates": 3, "quaternion": 4}  # others have 1
CALENDAR = ("year", "day", "hour", "minute", "second", "microsecond")


class TomlTable(BaseModel):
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


_Type = Literal["u1", "u2", "u4", "i1", "i2", "i4", "i8", "f4", "f8", "mil4", "mil6"]
_Frame = Literal["j2000", "icrf", "mean-of-date", "true-of-date", "teme", "earth-fixed"]
_Apid = Annotated[int, Field(ge=1, le=2046)]
_PacketBytes = Annotated[int, Field(gt=HEADER_BYTES, le=65542)]
_Interval = Annotated[float, Field(ge=0.01, le=3600)]


class KeyFault(ValueError):
    """A mistake that a table finds in one of the keys within it."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key


class Number(TomlTable):
    """One number, or the components of a vector end to end.

    With `bit_offset` it is a field of `bits` bits, anywhere. With `bits` alone it is the low
    bits of a whole number of its type.
    """

    offset: Offset
    type: Annotated[_Type, Lower]
    bit_offset: int | None = Field(None, ge=0)
    bits: int | None = Field(None, ge=1, le=64)
    scale: Annotated[float, AfterValidator(_not_zero)] = 1.0
    unit: Annotated[str, Lower] = ""

    @property
    def size(self) -> int:
        """Of its type, in bytes."""
        return int(self.type[-1])

    @property
    def is_integer(self) -> bool:
        return self.type[0] in "ui"

    @property
    def value_bits(self) -> int:
        return self.bits or 8 * self.size

    @property
    def factor(self) -> float:
        """From counts to metres, radians and seconds."""
        return self.scale * _SIZES.get(self.unit, 1.0)

    @property
    def saturation(self) -> float:
        """In radians or rad/s: just under the largest value of a signed integer field."""
        if self.type[0] != "i":
            return math.inf
        largest_count = (1 << self.value_bits - 1) - 1
        return (largest_count - 0.5) * abs(self.factor)

    def places(self, count: int, order: str) -> set[int]:
        """The bits of the packet that `count` components hold, from the top of its first byte."""
        if self.bit_offset is not None:
            first = 8 * self.offset + self.bit_offset
            return set(range(first, first + count * self.value_bits))
        places = set()
        for component in range(count):
            for bit in range(self.value_bits):
                byte = bit // 8 if order == "<" else self.size - 1 - bit // 8
                places.add(8 * (self.offset + component * self.size + byte) + 7 - bit % 8)
        return places

    @model_validator(mode="after")
    def _bits_fit(self) -> Self:
        is_whole = self.value_bits == 8 * self.size
        if self.value_bits > 8 * self.size or not (self.is_integer or is_whole):
            raise ValueError(f"bits does not fit the type {self.type}")
        if self.bit_offset is not None and self.bits is None:
            raise ValueError("bit_offset needs bits")
        return self


class Validity(Number):
    """A packet holds the record only if this field has that value."""

    equals: int

    @model_validator(mode="after")
    def _can_be_equal(self) -> Self:
        if not self.is_integer or self.scale != 1:
            raise ValueError("it must be a whole number, with no scale")
        lowest = -(1 << self.value_bits - 1) if self.type[0] == "i" else 0
        if not lowest <= self.equals < lowest + (1 << self.value_bits):
            raise KeyFault("equals", f"does not fit in {self.value_bits} bits")
        return self


class TimeCode(TomlTable):
    """`cds` is u2 days, u4 milliseconds and u2 microseconds. `cuc` is u4 seconds, and then
    `fine_bytes` of their fraction. `seconds` is one f8, to which a `week` adds that many.
    `calendar` is a number for each part of the date."""

    offset: Offset | None = None
    code: Annotated[Literal["cds", "cuc", "seconds", "calendar"], Lower] = "cds"
    fine_bytes: int = Field(default=2, ge=0, le=4)
    epoch: DateText = "1958-01-01"
    scale: Annotated[Literal["utc", "tai", "tt", "gps"], Lower] = "utc"
    week: Number | None = None
    year: Number | None = None
    day: Number | None = None  # of the year, from 1
    hour: Number | None = None
    minute: Number | None = None
    second: Number | None = None
    microsecond: Number | None = None

    @model_validator(mode="after")
    def _keys_of_its_code(self) -> Self:
        if self.week and self.code != "seconds":
            raise ValueError("only the code seconds takes a week")
        is_calendar = self.code == "calendar"
        for key in CALENDAR:
            if getattr(self, key) and not is_calendar:
                raise KeyFault(key, "is only for the code calendar")
            if is_calendar and key != "microsecond" and not getattr(self, key):
                raise KeyFault(key, "is missing")
        if self.offset is None and not is_calendar:
            raise KeyFault("offset", "is missing")
        return self

    @property
    def size(self) -> int:
        return 4 + self.fine_bytes if self.code == "cuc" else 8


class EphemerisFields(TomlTable):
    frame: Annotated[_Frame, Lower]
    time: TimeCode | None = None  # with none, the packet's
    position: Number
    velocity: Number
    valid: Validity | None = None


class AttitudeFields(TomlTable):
    apid: _Apid | None = None  # with none, it is in the same packets as the ephemeris
    bytes: _PacketBytes | None = None
    interval_seconds: _Interval | None = None
    form: Annotated[Literal["angles", "quaternion"], Lower]
    frame: Annotated[Literal["orbital", _Frame], Lower]
    direction: Annotated[Literal["body-to-frame", "frame-to-body"], Lower] = "body-to-frame"
    scalar: Annotated[Literal["first", "last"], Lower] | None = None
    time: TimeCode | None = None  # with none, the ephemeris's
    angles: Number | None = None
    quaternion: Number | None = None
    rates: Number | None = None  # with none, they are derived
    valid: Validity | None = None

    @model_validator(mode="after")
    def _fields_of_its_form(self) -> Self:
        needed = ("angles",) if self.form == "angles" else ("quaternion", "scalar")
        for name in ("angles", "quaternion", "scalar"):
            if (getattr(self, name) is not None) != (name in needed):
                verb = "needs" if name in needed else "takes no"
                raise ValueError(f"the form {self.form} {verb} {name}")
        return self

    @model_validator(mode="after")
    def _own_packets_are_described(self) -> Self:
        if self.apid or self.bytes or self.interval_seconds:
            for key in ("apid", "bytes", "interval_seconds", "time"):
                if getattr(self, key) is None:
                    raise KeyFault(key, "is needed for attitude in packets of its own")
        return self


class Packet(TomlTable):
    apid: _Apid
    bytes: _PacketBytes
    byte_order: Annotated[Literal["big", "little"], Lower] = "big"
    interval_seconds: _Interval
    thin_to_seconds: _Interval | None = None  # one packet is used in each such time
    time: TimeCode
    flags: Number | None = None
    ccsds_id: Number | None = None
    ephemeris: EphemerisFields | None = None  # with none, the orbit comes from FDD alone
    attitude: AttitudeFields | None = None  # with none, there is no EDOS attitude stream

    @property
    def order(self) -> str:
        """The byte order, as NumPy writes it."""
        return ">" if self.byte_order == "big" else "<"

    @property
    def sizes(self) -> dict[int, int]:
        """The bytes of each kind of packet that is read, by APID."""
        sizes = {self.apid: self.bytes} if self.apid else {}
        if self.attitude and self.attitude.apid and self.attitude.bytes:
            sizes[self.attitude.apid] = self.attitude.bytes
        return sizes

    @property
    def record_seconds(self) -> float:
        return self.thin_to_seconds or self.interval_seconds

    @property
    def has_attitude_apart(self) -> bool:
        """Whether an attitude record may come without a state, or a state without attitude."""
        if self.attitude is None:
            return False
        if self.ephemeris is None:
            return True
        return bool(self.attitude.apid or self.attitude.valid or self.ephemeris.valid)

    @property
    def is_earth_fixed(self) -> bool:
        """Whether reading it needs the IERS table."""
        return any(one.frame == "earth-fixed" for one in (self.ephemeris, self.attitude) if one)

    @model_validator(mode="after")
    def _fields_fit(self) -> Self:
        if not (self.ephemeris or self.attitude):
            raise ValueError("it needs [packet.ephemeris], [packet.attitude] or both")
        if self.thin_to_seconds and self.thin_to_seconds < 2 * self.interval_seconds:
            raise KeyFault("thin_to_seconds", "must be at least twice interval_seconds")
        fields = [*_fields_of(self, ""), *_fields_of(self.ephemeris, "ephemeris.")]
        attitude_fields = list(_fields_of(self.attitude, "attitude."))
        if self.attitude and self.attitude.bytes:
            if self.attitude.apid == self.apid:
                raise KeyFault(
                    "attitude.apid", "is the packet's own; leave it out, or give another"
                )
            _check_fields(attitude_fields, self.attitude.bytes, self.order)
        else:
            fields += attitude_fields
        _check_fields(fields, self.bytes, self.order)
        return self


# Of a spacecraft all of whose data come as files.
NO_PACKET = Packet.model_construct(apid=0, bytes=0, interval_seconds=1.0, time=TimeCode(offset=6))


def _fields_of(table: TomlTable | None, prefix: str) -> Iterator[tuple[str, Number | TimeCode]]:
    """Each number and time code of a table, by its dotted key."""
    for name, value in table or ():
        if isinstance(value, Number | TimeCode):
            yield prefix + name, value
        if isinstance(value, TimeCode):
            yield from _fields_of(value, f"{prefix}{name}.")


def _check_fields(fields: list[tuple[str, Number | TimeCode]], size: int, order: str) -> None:
    """They must lie inside the packet, and not on each other."""
    taken: dict[str, set[int]] = {}
    for key, field in fields:
        name = key.rpartition(".")[2]
        if isinstance(field, Number):
            _check_number(key, field)
            places = field.places(_COUNTS.get(name, 1), order)
            end = field.offset + _COUNTS.get(name, 1) * field.size * (field.bit_offset is None)
        elif field.code != "calendar" and field.offset:
            end = field.offset + field.size
            places = set(range(8 * field.offset, 8 * end))
        else:
            continue
        if end > size or max(places) >= 8 * size:
            raise KeyFault(f"{key}.offset", f"puts it past the packet's {size} bytes")
        for other, its_places in taken.items():
            other_name = other.rpartition(".")[2]
            is_one_field = name == other_name and min(places) == min(its_places)  # a shared time
            is_status = {name, other_name} <= {"valid", "flags"}  # one word may serve for both
            if places & its_places and not (is_one_field or is_status):
                raise KeyFault(f"{key}.offset", f"makes it overlap {other}")
        taken[key] = places


def _check_number(key: str, number: Number) -> None:
    name = key.rpartition(".")[2]
    units = _UNITS.get(name, {"": 1.0})
    if number.unit not in units:
        raise KeyFault(f"{key}.unit", f"must be {' or '.join(units) or 'left out'}")
    if name in ("flags", "ccsds_id", "week") and number.type[0] != "u":
        raise KeyFault(f"{key}.type", "must be u1, u2 or u4")
