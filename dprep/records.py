"""The structured arrays that carry records from decoding to writing."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Flags = NDArray[np.uint32]
Records = NDArray[Any]

_MOST_COLUMNS = 4000  # OpenBLAS uses one thread for up to 262,144 multiplications

_TAIL = [("flags", "u4"), ("spare", "u4")]
POST_BEFORE, POST_AFTER = np.uint32(1), np.uint32(2)  # in a reader's copy of the spare word
EPHEMERIS = np.dtype([("time", "f8"), ("position", "f8", 3), ("velocity", "f8", 3), *_TAIL])
ATTITUDE = np.dtype([("time", "f8"), ("euler", "f8", 3), ("rates", "f8", 3), *_TAIL])
ORBIT = np.dtype(
    [
        ("number", "u4"),
        ("spare", "u4"),
        ("ascending", "f8"),
        ("descending", "f8"),
        ("longitude", "f8"),
    ]
)


class AttitudeFrame(IntEnum):
    """What a record of delivered FDD attitude gives. All but the first need the ephemeris."""

    ORBITAL = 0  # `axes` is roll, pitch and yaw against the orbital frame; inertial rates
    J2000 = 1  # a body-to-J2000 quaternion; inertial rates
    LVLH = 2  # a body-to-orbital quaternion; rates against that frame too


RAW_ATTITUDE = np.dtype(
    [
        ("time", "f8"),
        ("axes", "f8", 3),
        ("quaternion", "f8", 4),
        ("rates", "f8", 3),
        ("frame", "u1"),
        ("rates_refused", "?"),  # those delivered were all wrong; NaN rates are to be derived
    ]
)


def ephemeris_records(time: Floats, position: Floats, velocity: Floats) -> Records:
    records = np.zeros(len(time), EPHEMERIS)
    records["time"] = time
    records["position"] = position
    records["velocity"] = velocity
    return records


def attitude_records(time: Floats, euler: Floats, rates: Floats) -> Records:
    records = np.zeros(len(time), ATTITUDE)
    records["time"] = time
    records["euler"] = euler
    records["rates"] = rates
    return records


def joined(parts: Sequence[Records]) -> Records:
    """`np.concatenate`, as whole rows: NumPy would otherwise copy one field at a time."""
    kind = parts[0].dtype
    return np.concatenate([part.view(f"V{kind.itemsize}") for part in parts]).view(kind)


def picked(records: Records, which: Mask | Integers) -> Records:
    """`records[which]`, as whole rows."""
    return records.view(f"V{records.itemsize}")[which].view(records.dtype)


def values_of(records: Records) -> Floats:
    """(n, 6): a view of the values of ephemeris or attitude records, between time and flags."""
    return records[:, None].view(np.float64)[:, 1:7]


def magnitude(vectors: Floats) -> Floats:
    x, y, z = vectors.T
    with np.errstate(over="ignore"):
        length: Floats = np.sqrt(x * x + y * y + z * z)
    return length


def product_on_one_core(matrix: Floats, columns: Floats, out: Floats | None = None) -> Floats:
    """A small matrix times many columns. Given them all at once, BLAS would start threads of its
    own, which then spin on the cores that ours need."""
    count = columns.shape[1]
    if out is None and count <= _MOST_COLUMNS:
        product: Floats = matrix.dot(columns)
        return product
    out = np.empty((len(matrix), count)) if out is None else out
    for start in range(0, count, _MOST_COLUMNS):
        part = np.s_[:, start : start + _MOST_COLUMNS]
        np.matmul(matrix, columns[part], out[part])
    return out


def stretches_of(mask: Mask) -> list[tuple[int, int]]:
    """Where each stretch of true values starts, and the place after its end."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[0::2], edges[1::2], strict=True))


def usable_share(usable: int, present: int, nominal: int, *, has_gap: bool) -> float:
    """The percentage of a segment's records that can be used.

    `nominal` is rounded up, so a whole segment may have one record fewer: at 1.024 s, three
    in four do.
    """
    is_whole = present == nominal - 1 and not has_gap
    due = present if is_whole else nominal
    return min(100 * usable / due, 100.0)
