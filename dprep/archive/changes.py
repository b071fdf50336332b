"""How two versions of a product differ, and whether that matters."""

from dataclasses import dataclass

import numpy as np

from dprep import rotations
from dprep.flags import Flag, bits
from dprep.formats.toolkit.granule import Granule
from dprep.orbit import frames
from dprep.orbit.interpolation import NO_DATA, AttitudeTable, EphemerisTable
from dprep.records import Records, magnitude, picked
from dprep.streams import EULER_ORDER

# A node that moves by less than these is no reason for a new version. It is 4 m along the orbit.
NODE_SECONDS = 5e-4
NODE_RADIANS = 1e-7
_SAME_RECORD_SECONDS = 1e-3


@dataclass(frozen=True)
class Change:
    records: int  # that differ, or that only one of the two has
    largest: float  # wherever both are usable
    unit: str  # metres or arcseconds
    node_seconds: float = 0.0  # only if no record differs: the most that a node or period moved

    def __str__(self) -> str:
        if self.node_seconds:
            return f"no record differs, but a node or the period moved by {self.node_seconds:g} s"
        return f"{self.records} records differ, by up to {self.largest:g} {self.unit}"


def are_alike(old: Granule, new: Granule) -> bool:
    """But for their input pointers, the software's version, and the margins on nodes."""
    if old.records.tobytes() != new.records.tobytes() or old.posts != new.posts:
        return False
    if old.packed_fill_bounds().tolist() != new.packed_fill_bounds().tolist():
        return False
    header = old.header.copy()
    for name in ("nURs", "version"):
        header[name] = new.header[name]
    if new.is_ephemeris:
        for name, margin in (
            ("orbitalPeriod", NODE_SECONDS),
            ("descNodePropagation", NODE_RADIANS),
        ):
            if abs(header[name] - new.header[name]) < margin:
                header[name] = new.header[name]
    return header.tobytes() == new.header.tobytes() and _orbits_are_alike(old.orbits, new.orbits)


def _orbits_are_alike(old: Records, new: Records) -> bool:
    return bool(
        np.array_equal(old["number"], new["number"])
        and (np.abs(old["ascending"] - new["ascending"]) < NODE_SECONDS).all()
        and (np.abs(old["descending"] - new["descending"]) < NODE_SECONDS).all()
        and (np.abs(frames.wrapped(old["longitude"] - new["longitude"])) < NODE_RADIANS).all()
    )


def between(old: Granule, new: Granule) -> Change:
    unit = "metres" if new.is_ephemeris else "arcseconds"
    is_same_form = new.is_ephemeris or old.euler_order == new.euler_order
    if is_same_form and old.records.tobytes() == new.records.tobytes():
        # As after most reprocessing, which the rest would slow.
        return Change(0, 0.0, unit, node_seconds=_largest_node_seconds(old, new))
    with np.errstate(all="ignore"):
        count = _count_differing(old.records, new.records)
        if new.is_ephemeris:
            largest = _largest_metres(_usable(old), _usable(new))
        else:
            largest = _largest_radians(_usable(old), _usable(new)) / rotations.ARCSECOND
    return Change(count, round(largest, 3), unit)


def _largest_node_seconds(old: Granule, new: Granule) -> float:
    if not new.is_ephemeris or len(old.orbits) != len(new.orbits):
        return 0.0
    largest = abs(float(old.header["orbitalPeriod"] - new.header["orbitalPeriod"]))
    for node in ("ascending", "descending"):
        largest = float(np.abs(old.orbits[node] - new.orbits[node]).max(initial=largest))
    return round(largest, 4)


def _count_differing(old: Records, new: Records) -> int:
    at = old["time"].searchsorted(new["time"] - _SAME_RECORD_SECONDS).clip(0, len(old) - 1)
    has_twin = np.abs(old["time"][at] - new["time"]) <= _SAME_RECORD_SECONDS
    twins = int(np.count_nonzero(has_twin))
    differs = (_as_words(old).take(at, axis=0) != _as_words(new)).any(axis=1)
    changed = int(np.count_nonzero(differs & has_twin))
    return changed + max(len(old), len(new)) - twins


def _as_words(records: Records) -> Records:
    """A row for each. NumPy compares these several times as fast as it does records."""
    return np.ascontiguousarray(records).view(np.uint64).reshape(len(records), -1)


def _usable(granule: Granule) -> Records:
    records = picked(
        granule.records, granule.records["flags"] & bits(Flag.TOOLKIT_DEFAULT) == 0
    ).copy()
    if not granule.is_ephemeris and granule.euler_order != EULER_ORDER:
        body = rotations.from_euler(records["euler"].T, granule.euler_order)
        records["euler"] = rotations.to_euler(body, EULER_ORDER).T
    return records


def _largest_metres(old: Records, new: Records) -> float:
    if len(old) < 2:
        return 0.0
    table = EphemerisTable(old)
    at, into, flags, _ = table.locate(new["time"])
    position, velocity = np.empty((2, 3, len(new)))
    table.evaluate(at, into, position, velocity)
    return float(magnitude(position.T - new["position"]).max(initial=0, where=flags != NO_DATA))


def _largest_radians(old: Records, new: Records) -> float:
    if len(old) < 2:
        return 0.0
    table = AttitudeTable(old)
    at, into, flags, _ = table.locate(new["time"])
    before = table.evaluate(at, into, *np.empty((2, 3, len(new))))
    after = rotations.from_euler(new["euler"].T, EULER_ORDER)
    turn = rotations.rotation_vector(rotations.multiply(rotations.inverse(before), after))
    return float(magnitude(turn.T).max(initial=0, where=flags != NO_DATA))
