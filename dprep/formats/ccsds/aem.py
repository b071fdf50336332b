"""CCSDS Attitude Ephemeris Messages, versions 1.0 and 2.0."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import numpy as np

from dprep import rotations
from dprep.formats.ccsds import blocks, kvn, message
from dprep.formats.ccsds.blocks import Block, BlockCollector
from dprep.formats.decoded import Decoded, FilePart
from dprep.records import RAW_ATTITUDE, AttitudeFrame, Floats, Records
from dprep.streams import Form
from dprep.timescale import iso

_COLUMNS = {
    "QUATERNION": 4,
    "QUATERNION/DERIVATIVE": 8,
    "QUATERNION/RATE": 7,
    "QUATERNION/ANGVEL": 7,
    "EULER_ANGLE": 3,
    "EULER_ANGLE/DERIVATIVE": 6,
    "EULER_ANGLE/RATE": 6,
    "EULER_ANGLE/ANGVEL": 6,
}
_STILL_ORBITAL = "LVLH_INERTIAL"  # the same axes, but rates are not against their turning
_ORBITAL = ("LVLH", "LVLH_ROTATING", _STILL_ORBITAL)
_EARTH_FIXED = "ITRF"
_FRAMES = (*blocks.INERTIAL_FRAMES, *_ORBITAL, _EARTH_FIXED)
_BODY = re.compile(r"SC_BODY(_\w+)?")


@dataclass(frozen=True)
class _Convention:
    """How a block's metadata says that its numbers are to be read."""

    block: Block
    kind: str  # its ATTITUDE_TYPE
    frame: str  # the one that is not the body's
    is_reversed: bool  # so the numbers give the inverse of our rotation

    @property
    def has_quaternions(self) -> bool:
        return self.kind.startswith("QUATERNION")

    def ours(self, given: Floats) -> Floats:
        """Quaternions from the body to the frame, of those that the file gives."""
        return rotations.inverse(given) if self.is_reversed else given

    def body_rates(self, given: Floats, spin: Floats) -> Floats:
        """`spin` is the angular velocity of the `given` rotation, on its own axes."""
        return -rotations.rotate(given, spin) if self.is_reversed else spin


def decode(file: BinaryIO, object_names: Iterable[str] | None) -> Decoded:
    """Attitude, and body rates or NaN. With no `object_names`, any spacecraft is read."""
    collector = BlockCollector("AEM", ("1.0", "2.0"), partial(_reader, object_names))
    records = message.gather(file, collector)
    parts = tuple(map(_part, collector.blocks))
    return Decoded(records, parts, other_form=Form.OEM if collector.holds_other_kind else None)


def _part(block: Block) -> FilePart:
    is_icrf = any(blocks.INERTIAL_FRAMES.get(block.get(f"REF_FRAME_{s}")) == "icrf" for s in "AB")
    frame = "icrf" if is_icrf else "j2000"
    if any(blocks.is_earth_fixed(block.get(f"REF_FRAME_{side}")) for side in "AB"):
        frame = "earth-fixed"
    return block.part(
        frame=frame,
        has_quaternions=block.get("ATTITUDE_TYPE").startswith("QUATERNION"),
    )


def encode(
    runs: Iterable[Records], names: Sequence[str], *, with_rates: bool = True
) -> Iterator[str]:
    """One block for each run of inertial records."""
    yield kvn.header("AEM")
    frames = {"REF_FRAME_A": "EME2000", "REF_FRAME_B": "SC_BODY_1", "ATTITUDE_DIR": "A2B"}
    kind = {"ATTITUDE_TYPE": "QUATERNION", "QUATERNION_TYPE": "LAST"}
    if with_rates:
        kind |= {"ATTITUDE_TYPE": "QUATERNION/RATE", "RATE_FRAME": "REF_FRAME_B"}
    kind |= {"INTERPOLATION_METHOD": "LINEAR", "INTERPOLATION_DEGREE": "1"}
    for run in runs:
        yield kvn.metadata(names, run["time"], frames, kind)
        values = np.roll(run["quaternion"], -1, axis=1)
        if with_rates:
            values = np.hstack([values, np.degrees(run["rates"])])
        yield f"DATA_START\n{kvn.rows(run['time'], values, 14)}DATA_STOP\n"


def _reader(
    object_names: Iterable[str] | None, block: Block
) -> tuple[tuple[int, ...], Callable[[Floats, Floats], Records]]:
    if object_names is not None:
        block.check_object(object_names)
    body_side = "A" if _BODY.fullmatch(block.get("REF_FRAME_A")) else "B"
    key = "REF_FRAME_B" if body_side == "A" else "REF_FRAME_A"
    frame = _EARTH_FIXED if blocks.is_earth_fixed(block.get(key)) else block.one_of(key, _FRAMES)
    if not _BODY.fullmatch(body := block.get(f"REF_FRAME_{body_side}")):
        raise block.fault(f"frame {body[:40]} is not supported; use SC_BODY_1")
    direction = "A2B"
    if "ATTITUDE_DIR" in block.metadata:
        direction = block.one_of("ATTITUDE_DIR", ("A2B", "B2A"))
    kind = block.one_of("ATTITUDE_TYPE", _COLUMNS)
    if kind.startswith("QUATERNION") and block.version == "1.0":
        block.get("QUATERNION_TYPE")  # only version 2.0 says where the scalar is
    convention = _Convention(block, kind, frame, is_reversed=direction[-1] != body_side)
    return (_COLUMNS[kind],), partial(_records, convention)


def _records(convention: _Convention, times: Floats, table: Floats) -> Records:
    block = convention.block
    values = table.T  # a row for each column of the file
    is_finite = np.isfinite(values).all(axis=0)
    if not is_finite.all():
        when = iso(times[is_finite.argmin()], 3)
        raise block.fault(f"the record of {when} holds a value not finite")
    if convention.has_quaternions:
        given = _scalar_first(block, values[:4])
    else:
        given = rotations.from_euler(np.radians(values[:3]), _order(block))

    records = np.zeros(len(times), RAW_ATTITUDE)
    records["time"] = times
    records["quaternion"] = convention.ours(given).T
    records["frame"] = AttitudeFrame.LVLH if convention.frame in _ORBITAL else AttitudeFrame.J2000
    records["rates"] = np.nan  # so that they are derived
    has_rate_columns = "/" in convention.kind
    if has_rate_columns and convention.frame != _STILL_ORBITAL:
        unit = rotations.unit(given) if convention.has_quaternions else given
        readings = _rate_readings(convention, values, unit)
        records["rates"] = _best_reading(readings, times, convention.ours(unit)).T
    return records


def _best_reading(readings: list[Floats], times: Floats, attitude: Floats) -> Floats:
    """Version 1.0 leaves open what its three rates are, so the attitude's own change decides.

    The first reading stands unless another fits twice as well.
    """
    if len(readings) == 1:
        return readings[0]
    change = rotations.rates_of(times, attitude)
    misfits = [float(np.median(np.abs(one - change).sum(axis=0))) for one in readings]
    if min(misfits) < misfits[0] / 2:
        return readings[int(np.argmin(misfits))]
    return readings[0]


def _scalar_first(block: Block, quaternions: Floats) -> Floats:
    stated = "QUATERNION_TYPE" in block.metadata
    if stated and block.one_of("QUATERNION_TYPE", ("FIRST", "LAST")) == "FIRST":
        return quaternions
    return np.roll(quaternions, 1, axis=0)


def _order(block: Block) -> list[int]:
    sequence = block.get("EULER_ROT_SEQ").translate(str.maketrans("XYZ", "123"))
    if not re.fullmatch("[123]{3}", sequence) or sequence[1] in sequence[::2]:
        raise block.fault(f"EULER_ROT_SEQ {sequence[:20]} is not a rotation sequence")
    return [int(axis) for axis in sequence]


def _rate_readings(convention: _Convention, values: Floats, given: Floats) -> list[Floats]:
    """Body rates, (3, n), under each reading of the rate columns that the standard allows."""
    block = convention.block
    if convention.kind == "QUATERNION/DERIVATIVE":
        change = _scalar_first(block, values[4:])
        spin = 2 * rotations.multiply(rotations.inverse(given), change)[1:]
        return [convention.body_rates(given, spin)]
    if convention.kind == "EULER_ANGLE/DERIVATIVE":
        return [_from_euler_rates(convention, values, given)]

    is_on_reference_axes = _rates_are_on_reference_axes(convention)
    has_sequence = convention.kind.endswith("/RATE") and "EULER_ROT_SEQ" in block.metadata
    in_axis_order = np.radians(values[-3:])
    readings = [in_axis_order]
    if has_sequence and len(set(_order(block))) == 3:
        readings.append(in_axis_order[np.argsort(_order(block))])  # or in that of the sequence
    if is_on_reference_axes:
        to_body = rotations.inverse(convention.ours(given))
        readings = [rotations.rotate(to_body, vector) for vector in readings]
    if convention.is_reversed:
        readings += [-vector for vector in readings]
    if has_sequence:
        readings.append(_from_euler_rates(convention, values, given))
    return readings


def _rates_are_on_reference_axes(convention: _Convention) -> bool:
    """Or else they are on the body's. Any other frame is refused."""
    metadata = convention.block.metadata
    frame = metadata.get("ANGVEL_FRAME") or metadata.get("RATE_FRAME") or "SC_BODY"
    frame = metadata.get(frame, frame)  # it may say REF_FRAME_A or REF_FRAME_B
    if blocks.is_earth_fixed(frame) and convention.frame == _EARTH_FIXED:
        return True
    for family in (blocks.INERTIAL_FRAMES, _ORBITAL):
        if frame in family and convention.frame in family:
            return True
    if not _BODY.fullmatch(frame):
        raise convention.block.fault(f"rates in frame {frame[:40]} are not supported")
    return False


def _from_euler_rates(convention: _Convention, values: Floats, given: Floats) -> Floats:
    """Body rates, if the last three columns are the rates of the Euler angles."""
    order = _order(convention.block)
    if convention.has_quaternions:
        angles = rotations.to_euler(given, order)
    else:
        angles = np.radians(values[:3])  # one attitude has two sets of angles, whose rates differ
    seconds = 1e-3
    step = np.radians(values[-3:]) * seconds
    before = rotations.from_euler(angles - step, order)
    after = rotations.from_euler(angles + step, order)
    turn = rotations.multiply(rotations.inverse(before), after)
    return convention.body_rates(given, rotations.rotation_vector(turn) / (2 * seconds))
