"""EDOS data sets: finding the packet files of a construction record, and checking them."""

import re
from collections.abc import Callable, Sequence
from itertools import zip_longest

from dprep.archive.deliveries import Delivery
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.formats.level0.construction import ConstructionRecord
from dprep.timescale import iso

_FILE_ZERO = re.compile(r"00(?=(\.[A-Z].*)?$)")


def aliases(record: ConstructionRecord, record_name: str) -> list[list[str]]:
    """For each listed file, the keys that it may have come under, likeliest first.

    Archives rename data sets, but the files of one still differ only in their number.
    """
    found = []
    for number, listed in enumerate(record.files, 1):
        renamed, changes = _FILE_ZERO.subn(f"{number:02d}", record_name.upper(), count=1)
        found.append([listed.upper(), renamed] if changes else [listed.upper()])
    if len(found) == 1:
        found[0].append(time_key((record.first_tai93, record.last_tai93)))
    return found


def wanted_keys(record: ConstructionRecord, record_name: str) -> set[str]:
    return {key for keys in aliases(record, record_name) for key in keys}


def shares_times(record: ConstructionRecord, delivery: Delivery) -> bool:
    first, last = delivery.packet_times
    return first <= record.last_tai93 and record.first_tai93 <= last


def time_key(covers: tuple[float, float]) -> str:
    """Stands in for the name of a lone packet file that has been renamed past recognition."""
    return f"/{covers[0]:.3f}/{covers[1]:.3f}"


def keys(delivery: Delivery) -> list[str]:
    """The keys under which a construction record may look for a packet file."""
    return [delivery.origin.name.upper(), time_key(delivery.packet_times)]


def members(
    record: ConstructionRecord, record_name: str, find: Callable[[str], Delivery | None]
) -> list[Delivery | None]:
    """The delivery for each listed file. `find` takes an upper-case name or a `time_key`."""
    names = aliases(record, record_name)
    return [next(filter(None, map(find, keys)), None) for keys in names]


def check(record: ConstructionRecord, found: Sequence[Delivery | None], epsilon: float) -> None:
    files = [one for one in found if one]
    if len(files) < len(record.files):
        absent = [name for name, one in zip_longest(record.files, found) if not one]
        cause = f"the construction record lists {', '.join(absent)}, which is absent or unusable"
        raise DprepError(Code.E_L0_DATA_ERROR, cause, cut=True)
    packets = sum(one.packets for one in files)
    size = sum(one.size for one in files)
    names = ", ".join(one.origin.name for one in files)
    is_salvaged = any(one.has_strays for one in files)
    if size != record.octets or (packets != record.packets and not is_salvaged):
        raise DprepError(
            Code.E_L0_DATA_ERROR,
            f"the construction record gives {record.packets} packets in {record.octets} bytes, "
            f"but {names} has {packets} in {size}",
            cut=size < record.octets,
        )
    if is_salvaged:
        return  # a packet had a wild time, which the record may or may not share
    first, last = files[0].packet_times[0], files[-1].packet_times[1]
    # The record's times are those of packets of any APID, so only a pure set must match them.
    early = first - record.first_tai93
    late = record.last_tai93 - last
    if min(early, late) < -epsilon or (len(record.sources) == 1 and max(early, late) > epsilon):
        raise DprepError(
            Code.E_L0_DATA_ERROR,
            f"the construction record gives {iso(record.first_tai93, 3)} to "
            f"{iso(record.last_tai93, 3)}, but {names} has {iso(first, 3)} to {iso(last, 3)}",
        )
