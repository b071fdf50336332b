"""How two versions of a product differ, and whether that matters."""

from dataclasses import dataclass, field

import numpy as np

from dprep import rotations
from dprep.flags import Flag, bits
from dprep.formats.toolkit.granule import Granule
from dprep.orbit import frames
from dprep.orbit.interpolation import NO_DATA, AttitudeTable, EphemerisTable
from dprep.records import Floats, Mask, Records, magnitude, picked, values_of
from dprep.streams import EULER_ORDER

# A node that moves by less than these is no reason for a new version. It is 4 m along the orbit.
NODE_SECONDS = 5e-4
NODE_RADIANS = 1e-7
_SAME_RECORD_SECONDS = 1e-3


@dataclass(frozen=True)
class Changed:
    """The records that have changed in one way."""

    records: int
    largest: float  # how far any of them moved; 0 if that cannot be said


@dataclass(frozen=True)
class Change:
    records: int  # that differ, or that only one of the two has
    largest: float  # by the values that were delivered, usable or not
    unit: str  # metres or arcseconds
    node_seconds: float = 0.0  # only if no record differs: the most that a node or period moved
    # By how: added, dropped, mended, spoilt, moved, or only flagged anew.
    kinds: dict[str, Changed] = field(default_factory=dict)

    def __str__(self) -> str:
        if self.node_seconds:
            return f"no record differs, but a node or the period moved by {self.node_seconds:g} s"
        if not self.kinds:
            return f"{self.records} records differ" + self._by(self.largest)
        told = (f"{one.records} {how}{self._by(one.largest)}" for how, one in self.kinds.items())
        return f"{self.records} records differ: {'; '.join(told)}"

    def _by(self, largest: float) -> str:
        return f", by up to {largest:g} {self.unit}" if largest else ""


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
        kinds = _kinds(_delivered(old), _delivered(new), is_ephemeris=new.is_ephemeris)
    count = sum(one.records for one in kinds.values())
    return Change(count, max((one.largest for one in kinds.values()), default=0), unit, kinds=kinds)


def _largest_node_seconds(old: Granule, new: Granule) -> float:
    if not new.is_ephemeris or len(old.orbits) != len(new.orbits):
        return 0.0
    largest = abs(float(old.header["orbitalPeriod"] - new.header["orbitalPeriod"]))
    for node in ("ascending", "descending"):
        largest = float(np.abs(old.orbits[node] - new.orbits[node]).max(initial=largest))
    return round(largest, 4)


def _kinds(old: Records, new: Records, *, is_ephemeris: bool) -> dict[str, Changed]:
    at = old["time"].searchsorted(new["time"] - _SAME_RECORD_SECONDS).clip(0, len(old) - 1)
    twins = picked(old, at)
    has_twin = np.abs(twins["time"] - new["time"]) <= _SAME_RECORD_SECONDS
    has_moved = (_as_words(twins)[:, :7] != _as_words(new)[:, :7]).any(axis=1)
    was_usable = _is_usable(twins)
    is_usable = _is_usable(new)
    is_as_usable = has_twin & (was_usable == is_usable)
    ways = {
        "added": ~has_twin,
        "mended": has_twin & is_usable & ~was_usable,
        "made unusable": has_twin & was_usable & ~is_usable,
        "moved": is_as_usable & has_moved,
        "only flagged anew": is_as_usable & ~has_moved & (twins["flags"] != new["flags"]),
    }
    distances = (_metres if is_ephemeris else _arcseconds)(_as_known(old), new)
    distances = np.nan_to_num(distances, posinf=0)
    kinds = {
        how: Changed(int(which.sum()), round(float(distances[which].max()), 3))
        for how, which in ways.items()
        if which.any()
    }
    # Records at other times, as FDD's are, stand in for the old ones and do not drop them.
    if (dropped := len(old) - len(new)) > 0:
        kinds["dropped"] = Changed(dropped, 0.0)
    return kinds


def _as_words(records: Records) -> Records:
    """A row for each. NumPy compares these several times as fast as it does records."""
    return np.ascontiguousarray(records).view(np.uint64).reshape(len(records), -1)


def _is_usable(records: Records) -> Mask:
    is_usable: Mask = records["flags"] & bits(Flag.TOOLKIT_DEFAULT) == 0
    return is_usable


def _delivered(granule: Granule) -> Records:
    """With any withheld values, and with angles in the usual order."""
    records = granule.as_delivered().records.copy()
    if not granule.is_ephemeris and granule.euler_order != EULER_ORDER:
        body = rotations.from_euler(records["euler"].T, granule.euler_order)
        records["euler"] = rotations.to_euler(body, EULER_ORDER).T
    return records


def _as_known(records: Records) -> Records:
    """Those that hold numbers, unflagged, so that a table answers from the wrong ones too."""
    known = picked(records, np.isfinite(values_of(records) @ np.ones(6)))
    known["flags"] = 0
    return known


def _metres(old: Records, new: Records) -> Floats:
    """How far each new record is from where the old ones put it; 0 where they do not."""
    if len(old) < 2:
        return np.zeros(len(new))
    table = EphemerisTable(old)
    at, into, flags, _ = table.locate(new["time"])
    position, velocity = np.empty((2, 3, len(new)))
    table.evaluate(at, into, position, velocity)
    return np.where(flags == NO_DATA, 0, magnitude(position.T - new["position"]))


def _arcseconds(old: Records, new: Records) -> Floats:
    if len(old) < 2:
        return np.zeros(len(new))
    table = AttitudeTable(old)
    at, into, flags, _ = table.locate(new["time"])
    before = table.evaluate(at, into, *np.empty((2, 3, len(new))))
    after = rotations.from_euler(new["euler"].T, EULER_ORDER)
    turn = rotations.rotation_vector(rotations.multiply(rotations.inverse(before), after))
    return np.where(flags == NO_DATA, 0, magnitude(turn.T) / rotations.ARCSECOND)
