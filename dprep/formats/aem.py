"""CCSDS Attitude Ephemeris Messages, versions 1.0 and 2.0, in text form."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from dprep import rotations
from dprep.errors import DprepError
from dprep.formats import ccsds
from dprep.formats.ccsds import Block
from dprep.orbit import frames
from dprep.records import RAW_ATTITUDE, Floats, Records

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
_INERTIAL = ccsds.J2000_FRAMES + ccsds.ICRF_FRAMES
_BODY = re.compile(r"SC_BODY(_\w+)?")


def decode(
    data: bytes, object_names: Iterable[str] | None, epsilon: float, tolerance: float
) -> Records:
    """Body-to-J2000 quaternions and body rates. With no `object_names`, any spacecraft is read."""
    parts = []
    for block in ccsds.blocks(data, ("1.0", "2.0")):
        if object_names is not None:
            block.check_object(object_names)
        with np.errstate(all="ignore"):
            parts.append(_records(block, epsilon, tolerance))
    return ccsds.chained(parts, epsilon)


def encode(runs: Iterable[Records]) -> Iterator[str]:
    """One block for each run of inertial records."""
    yield ccsds.header("AEM")
    for run in runs:
        yield ccsds.metadata(
            run["time"],
            {"REF_FRAME_A": "EME2000", "REF_FRAME_B": "SC_BODY_1"},
            {"ATTITUDE_TYPE": "QUATERNION/ANGVEL", "ANGVEL_FRAME": "SC_BODY_1"},
        )
        values = np.hstack([np.roll(run["quaternion"], -1, axis=1), np.degrees(run["rates"])])
        yield f"DATA_START\n{ccsds.rows(run['time'], values, 14)}DATA_STOP\n"


def _records(block: Block, epsilon: float, tolerance: float) -> Records:
    body_side = "A" if _BODY.fullmatch(block.get("REF_FRAME_A")) else "B"
    inertial = block.one_of("REF_FRAME_B" if body_side == "A" else "REF_FRAME_A", _INERTIAL)
    if not _BODY.fullmatch(body := block.get(f"REF_FRAME_{body_side}")):
        raise DprepError(ccsds.CODE, f"frame {body[:40]} is not supported; use SC_BODY_1")
    direction = "A2B"
    if "ATTITUDE_DIR" in block.metadata:
        direction = block.one_of("ATTITUDE_DIR", ("A2B", "B2A"))
    reverse = direction[-1] != body_side
    kind = block.one_of("ATTITUDE_TYPE", tuple(_COLUMNS))
    times, table, useable = block.table(_COLUMNS[kind], epsilon)
    values = table.T
    if not (finite := np.isfinite(values).all(axis=0)).all():
        raise DprepError(ccsds.CODE, f"record {finite.argmin() + 1} holds a value not finite")

    if kind.startswith("QUATERNION"):
        given, extra = _scalar_first(block, values[:4]), values[4:]
        off = np.abs(rotations.dot(given, given) - 1) > tolerance
        if off.any():
            cause = f"the quaternion of record {off.argmax() + 1} is not of length 1"
            raise DprepError("DPREP_E_BAD_QUATERNION", cause)
        given = rotations.unit(given)
    else:
        given, extra = rotations.from_euler(np.radians(values[:3]), _order(block)), values[3:]
    q = rotations.inverse(given) if reverse else given

    rates = _differenced(times, q)
    if len(extra):
        readings = _rate_readings(block, kind, given, extra, reverse)
        # Version 1.0 leaves open what its three rates are, so the attitude itself decides.
        misfits = [float(np.median(np.abs(reading - rates).sum(axis=0))) for reading in readings]
        best = int(np.argmin(misfits))
        rates = readings[best if misfits[best] < misfits[0] / 2 else 0]
    if inertial in ccsds.ICRF_FRAMES:
        q = rotations.multiply(rotations.from_axes(*frames.frame_bias().T[:, :, None]), q)
    records = np.zeros(len(times), RAW_ATTITUDE)
    records["time"], records["quaternion"], records["rates"] = times, q.T, rates.T
    records["inertial"] = True
    return records[useable]


def _scalar_first(block: Block, quaternions: Floats) -> Floats:
    stated = "QUATERNION_TYPE" in block.metadata
    if stated and block.one_of("QUATERNION_TYPE", ("FIRST", "LAST")) == "FIRST":
        return quaternions
    return np.roll(quaternions, 1, axis=0)


def _order(block: Block) -> list[int]:
    sequence = block.get("EULER_ROT_SEQ").translate(str.maketrans("XYZ", "123"))
    if not re.fullmatch("[123]{3}", sequence) or sequence[1] in sequence[::2]:
        raise DprepError(ccsds.CODE, f"EULER_ROT_SEQ {sequence[:20]} is not a rotation sequence")
    return [int(axis) for axis in sequence]


def _differenced(times: Floats, q: Floats) -> Floats:
    """Body rates from successive attitudes; one-sided beside a gap."""
    if len(times) < 2:
        return np.zeros((3, 1))
    steps = np.diff(times)
    turns = rotations.multiply(rotations.inverse(q[:, :-1]), q[:, 1:])
    mean = np.pad(rotations.rotation_vector(turns) / steps, ((0, 0), (1, 1)))
    weight = np.pad(np.where(steps > 1.5 * np.median(steps), 1e-9, 1) / steps, 1)
    rates: Floats = (mean[:, :-1] * weight[:-1] + mean[:, 1:] * weight[1:]) / (
        weight[:-1] + weight[1:]
    )
    return rates


def _rate_readings(
    block: Block, kind: str, given: Floats, extra: Floats, reverse: bool
) -> list[Floats]:
    """Body rates under each reading of the rate columns that the standard allows."""
    q = rotations.inverse(given) if reverse else given

    def from_turning(spin: Floats) -> Floats:
        """`spin` is the angular velocity of the `given` rotation, on its own axes."""
        return -rotations.rotate(given, spin) if reverse else spin

    def from_euler_rates() -> Floats:
        order = _order(block)
        angles = rotations.to_euler(given, order)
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
    if frame not in _INERTIAL and not _BODY.fullmatch(frame):
        raise DprepError(ccsds.CODE, f"rates in frame {frame[:40]} are not supported")
    vectors = [np.radians(extra)]
    sequenced = kind.endswith("/RATE") and "EULER_ROT_SEQ" in block.metadata
    if sequenced and len(set(_order(block))) == 3:
        vectors.append(vectors[0][np.argsort(_order(block))])
    if frame in _INERTIAL:
        vectors = [rotations.rotate(rotations.inverse(q), vector) for vector in vectors]
    vectors += [-vector for vector in vectors if reverse]
    return [*vectors, from_euler_rates()] if sequenced else vectors
