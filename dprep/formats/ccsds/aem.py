"""CCSDS Attitude Ephemeris Messages, versions 1.0 and 2.0."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import BinaryIO

import numpy as np

from dprep import rotations
from dprep.formats.ccsds import blocks, kvn, message
from dprep.formats.ccsds.blocks import Block, Gatherer
from dprep.formats.decoded import Decoded, Part
from dprep.records import RAW_ATTITUDE, Against, Floats, Records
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
_FRAMES = (*blocks.INERTIAL_FRAMES, *_ORBITAL)
_BODY = re.compile(r"SC_BODY(_\w+)?")


def decode(file: BinaryIO, object_names: Iterable[str] | None) -> Decoded:
    """Attitude, and body rates or NaN. With no `object_names`, any spacecraft is read."""
    gatherer = Gatherer("AEM", ("1.0", "2.0"), partial(_reader, object_names))
    records = message.gather(file, gatherer)
    parts = tuple(map(_part, gatherer.blocks))
    return Decoded(records, parts, other_form=Form.OEM if gatherer.holds_other_kind else None)


def _part(block: Block) -> Part:
    is_icrf = any(blocks.INERTIAL_FRAMES.get(block.get(f"REF_FRAME_{s}")) == "icrf" for s in "AB")
    return block.part(
        frame="icrf" if is_icrf else "j2000",
        has_quaternions=block.get("ATTITUDE_TYPE").startswith("QUATERNION"),
    )


def encode(runs: Iterable[Records], names: Sequence[str]) -> Iterator[str]:
    """One block for each run of inertial records."""
    yield kvn.header("AEM")
    for run in runs:
        yield kvn.metadata(
            names,
            run["time"],
            {"REF_FRAME_A": "EME2000", "REF_FRAME_B": "SC_BODY_1"},
            {"ATTITUDE_TYPE": "QUATERNION/ANGVEL", "ANGVEL_FRAME": "SC_BODY_1"},
        )
        values = np.hstack([np.roll(run["quaternion"], -1, axis=1), np.degrees(run["rates"])])
        yield f"DATA_START\n{kvn.rows(run['time'], values, 14)}DATA_STOP\n"


def _reader(
    object_names: Iterable[str] | None, block: Block
) -> tuple[tuple[int, ...], Callable[[Floats, Floats], Records]]:
    if object_names is not None:
        block.check_object(object_names)
    body_side = "A" if _BODY.fullmatch(block.get("REF_FRAME_A")) else "B"
    frame = block.one_of("REF_FRAME_B" if body_side == "A" else "REF_FRAME_A", _FRAMES)
    if not _BODY.fullmatch(body := block.get(f"REF_FRAME_{body_side}")):
        raise block.fault(f"frame {body[:40]} is not supported; use SC_BODY_1")
    direction = "A2B"
    if "ATTITUDE_DIR" in block.metadata:
        direction = block.one_of("ATTITUDE_DIR", ("A2B", "B2A"))
    kind = block.one_of("ATTITUDE_TYPE", _COLUMNS)
    if kind.startswith("QUATERNION") and block.version == "1.0":
        block.get("QUATERNION_TYPE")  # only version 2.0 says where the scalar is
    return (_COLUMNS[kind],), partial(_records, block, kind, frame, direction[-1] != body_side)


def _records(
    block: Block,
    kind: str,
    frame: str,
    reverse: bool,
    times: Floats,
    table: Floats,
) -> Records:
    values = table.T
    if not (finite := np.isfinite(values).all(axis=0)).all():
        raise block.fault(
            f"the record of {iso(times[finite.argmin()], 3)} holds a value not finite"
        )
    if kind.startswith("QUATERNION"):
        given = _scalar_first(block, values[:4])
        extra = values[4:]
    else:
        given = rotations.from_euler(np.radians(values[:3]), _order(block))
        extra = values[3:]
    q = rotations.inverse(given) if reverse else given

    records = np.zeros(len(times), RAW_ATTITUDE)
    records["rates"] = np.nan
    if len(extra) and frame != _STILL_ORBITAL:  # with none, they are derived
        given = rotations.unit(given) if kind.startswith("QUATERNION") else given
        readings = _rate_readings(block, kind, frame, values, given, extra, reverse)
        best = 0
        if len(readings) > 1:
            # Version 1.0 leaves open what its three rates are, so the attitude itself decides.
            change = rotations.rates_of(times, rotations.inverse(given) if reverse else given)
            misfits = [float(np.median(np.abs(one - change).sum(axis=0))) for one in readings]
            best = int(np.argmin(misfits)) if min(misfits) < misfits[0] / 2 else 0
        records["rates"] = readings[best].T
    records["time"] = times
    records["quaternion"] = q.T
    records["frame"] = Against.LVLH if frame in _ORBITAL else Against.J2000
    return records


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


def _rate_readings(
    block: Block,
    kind: str,
    reference: str,
    values: Floats,
    given: Floats,
    extra: Floats,
    reverse: bool,
) -> list[Floats]:
    """Body rates under each reading of the rate columns that the standard allows."""
    q = rotations.inverse(given) if reverse else given

    def from_turning(spin: Floats) -> Floats:
        """`spin` is the angular velocity of the `given` rotation, on its own axes."""
        return -rotations.rotate(given, spin) if reverse else spin

    def from_euler_rates() -> Floats:
        order = _order(block)
        # The file's own angles, where it has them: one attitude has two sets, whose rates differ.
        euler = kind.startswith("EULER")
        angles = np.radians(values[:3]) if euler else rotations.to_euler(given, order)
        step = np.radians(extra) * 1e-3
        before, after = (rotations.from_euler(angles + s, order) for s in (-step, step))
        turn = rotations.multiply(rotations.inverse(before), after)
        return from_turning(rotations.rotation_vector(turn) / 2e-3)

    if kind == "QUATERNION/DERIVATIVE":
        change = _scalar_first(block, extra)
        return [from_turning(2 * rotations.multiply(rotations.inverse(given), change)[1:])]
    if kind == "EULER_ANGLE/DERIVATIVE":
        return [from_euler_rates()]
    frame = block.metadata.get("ANGVEL_FRAME") or block.metadata.get("RATE_FRAME") or "SC_BODY"
    frame = block.metadata.get(frame, frame)  # it may say REF_FRAME_A or REF_FRAME_B
    on_reference = any({frame, reference} <= set(one) for one in (blocks.INERTIAL_FRAMES, _ORBITAL))
    if not (on_reference or _BODY.fullmatch(frame)):
        raise block.fault(f"rates in frame {frame[:40]} are not supported")
    vectors = [np.radians(extra)]
    sequenced = kind.endswith("/RATE") and "EULER_ROT_SEQ" in block.metadata
    if sequenced and len(set(_order(block))) == 3:
        vectors.append(vectors[0][np.argsort(_order(block))])
    if on_reference:
        vectors = [rotations.rotate(rotations.inverse(q), vector) for vector in vectors]
    vectors += [-vector for vector in vectors if reverse]
    return [*vectors, from_euler_rates()] if sequenced else vectors
