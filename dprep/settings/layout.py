"""The layout of a fixed-record FDD attitude file. It is a setting because its ICD is lost."""

import re
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from dprep import timescale
from dprep.errors import DprepError
from dprep.settings.section import Section, setting
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from dprep.spacecraft.packet import Lower

ANGLES = ("roll", "pitch", "yaw")
RATES = ("x_rate", "y_rate", "z_rate")
_FIELD = re.compile(r"(f[48]|[iu][1248]|s[1-9]\d?)@(\d{1,5})(?:\*([-+.\de]+))?", re.IGNORECASE)


def own_header_pattern(craft: Spacecraft) -> str:
    return (
        craft.esdt.fdd_attitude_input
        + r" START=(?P<start>\S+) END=(?P<end>\S+) RECORDS=(?P<count>\d+)"
    )


class AttitudeLayout(Section):
    header_bytes: int = setting(128, "Size of the text header", "bytes", gt=0, le=65536)
    header_pattern: str = setting(
        own_header_pattern(known.built_in()),
        "Regular expression for the header, with groups start, end and count",
    )
    record_bytes: int = setting(56, "Size of a record", "bytes", gt=0, le=65536)
    byte_order: Annotated[Literal["big", "little"], Lower] = setting("big", "big or little")
    fields: dict[str, str] = setting(
        {name: f"f8@{8 * at}" for at, name in enumerate(("time", *ANGLES, *RATES))},
        "Each field as TYPE@OFFSET or TYPE@OFFSET*SCALE; an optional day field adds whole days",
    )
    angle_unit: Annotated[Literal["rad", "deg", "arcsec"], Lower] = setting(
        "rad", "rad, deg or arcsec"
    )
    rate_unit: Annotated[Literal["rad/s", "deg/s", "arcsec/s"], Lower] = setting(
        "rad/s", "rad/s, deg/s or arcsec/s"
    )
    time_scale: Annotated[Literal["tai93", "utc", "tai", "tt", "gps"], Lower] = setting(
        "tai93", "tai93, or clock seconds since time_epoch in utc, tai, tt or gps"
    )
    time_epoch: str = setting("1993-01-01", "The day from which clock seconds count")

    def field(self, name: str) -> tuple[str, int, float]:
        """A field's NumPy type, offset and scale."""
        match = _FIELD.fullmatch(self.fields[name])
        if not match:
            raise ValueError(f"field {name} must be like f8@0, i4@8*1e-6 or s12@16")
        order = ">" if self.byte_order == "big" else "<"
        return order + match[1].lower().replace("s", "S"), int(match[2]), float(match[3] or 1)

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if set(self.fields) - {"day"} != {"time", *ANGLES, *RATES}:
            raise ValueError(f"fields must be time, {', '.join(ANGLES + RATES)} and perhaps day")
        for name in self.fields:
            kind, offset, _ = self.field(name)
            if offset + np.dtype(kind).itemsize > self.record_bytes:
                raise ValueError(f"field {name} runs past record_bytes")
        try:
            timescale.parse(self.time_epoch)
            groups = set(re.compile(self.header_pattern).groupindex)
        except (re.error, DprepError) as error:
            raise ValueError(str(error)) from None
        if not groups >= {"start", "end", "count"}:
            raise ValueError("header_pattern needs groups named start, end and count")
        return self
