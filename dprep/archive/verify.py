"""Checking an archive: checksums, `.met` files, and the continuity of time and orbit numbers."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dprep import segments
from dprep.archive.ledger import Version
from dprep.archive.products import Archive
from dprep.errors import DprepError
from dprep.files import durable
from dprep.files.stored import Damaged, sha256
from dprep.flags import Flag
from dprep.formats.toolkit import met, reading
from dprep.formats.toolkit.granule import Granule, parse_name
from dprep.spacecraft.description import ESDT_PATTERN
from dprep.streams import Stream

# The Toolkit rejects granules that disagree about one orbit by this much.
_NODE_SECONDS = 60.0
_NODE_RADIANS = math.radians(0.25)
_GAP_PRECEDES = Flag.SHORT_GAP_PRECEDES | Flag.LONG_GAP_PRECEDES


@dataclass
class Tally:
    products: int = 0


@dataclass(frozen=True)
class _Placed:
    segment: int
    granule: Granule


def faults(archive: Archive, tally: Tally, reach: int, *, of_passes: bool = False) -> Iterator[str]:
    """Each fault, as a line. Orbit numbers are followed over gaps of up to `reach` segments."""
    last_read: dict[Stream, _Placed] = {}
    for segment in archive.recorded():
        try:
            ledger = archive.ledger(segment)
        except Damaged as error:
            yield f"{error.file}: {error.cause}; the next run on its segment makes it again"
            last_read.clear()
            continue
        for stream, slot in ledger.slots.items():
            where = f"{stream} {segments.iso(segment)}"
            if slot.error:
                yield f"{where}: its last run failed: {slot.error}"
            if not slot.current:
                continue
            tally.products += 1
            granule, faults_of_files = _read_and_check(archive, segment, slot.current)
            yield from faults_of_files
            before = last_read.pop(stream, None)
            if granule is None:
                continue
            after = _Placed(segment, granule)
            last_read[stream] = after
            may_have_holes = of_passes or stream is Stream.EDOS_ATTITUDE
            if before and before.segment < segment - 1 and not may_have_holes:
                hole = segments.span(before.segment + 1, segment - 1)
                yield f"{where}: no product for {hole}, before it"
            if before:
                for fault in _seam(stream, before, after, reach):
                    yield f"{where}: {fault}"
    yield from _strays(archive)


def _read_and_check(
    archive: Archive, segment: int, version: Version
) -> tuple[Granule | None, list[str]]:
    """A product's granule if it can be read, and its faults. A wrong checksum explains the rest."""
    wrong_checksums = list(_checksums(archive, segment, version))
    try:
        granule = reading.read(archive.product_path(segment, version.name))
        return granule, wrong_checksums or list(_contents(archive, segment, version, granule))
    except DprepError as error:
        return None, wrong_checksums or [str(error)]


def _checksums(archive: Archive, segment: int, version: Version) -> Iterator[str]:
    for name, digest in version.files.items():
        path = archive.product_path(segment, name)
        if not path.is_file():
            yield f"{path}: missing"
        elif sha256(path.read_bytes()) != digest:
            yield f"{path}: its checksum has changed"


def _contents(archive: Archive, segment: int, version: Version, granule: Granule) -> Iterator[str]:
    native, native_met, hdf, hdf_met = (archive.product_path(segment, n) for n in version.files)
    if reading.read(hdf).records.tobytes() != granule.records.tobytes():
        yield f"{hdf}: its records differ from the native granule's"
    span = segments.span(segment)
    time = granule.records["time"]
    if time[0] < span.start - 300 or time[-1] >= span.end:
        yield f"{native}: it has records outside its segment"
    for path, about in ((native_met, native), (hdf_met, hdf)):
        text = path.read_text("ascii", "replace")
        for item, expected in (
            ("LOCALGRANULEID", about.name),
            ("QAPERCENTMISSINGDATA", str(version.summary.met_missing)),
        ):
            if met.value_of(text, item) != expected:
                yield f"{path}: {item} should be {expected}"


def _seam(stream: Stream, before: _Placed, after: _Placed, reach: int) -> Iterator[str]:
    """The faults between two granules of a stream that have none between them."""
    apart = after.segment - before.segment
    first_record = after.granule.records[0]
    step = first_record["time"] - before.granule.records["time"][-1]
    longest_step = float(before.granule.header["interval"] + after.granule.header["interval"])
    is_gap = apart == 1 and step > longest_step + 0.01
    if step <= 0:
        yield "it overlaps the preceding granule"
    elif is_gap and not first_record["flags"] & _GAP_PRECEDES:
        yield f"a gap of {step:.1f} s before it is not flagged"
    if stream is Stream.EPHEMERIS and apart <= reach:
        yield from _orbits_across(before.granule, after.granule)


def _orbits_across(before: Granule, after: Granule) -> Iterator[str]:
    old = before.orbits[-1]
    new = after.orbits[0]
    turns = round((new["ascending"] - old["ascending"]) / float(before.header["orbitalPeriod"]))
    expected = int(old["number"]) + turns
    if int(new["number"]) != expected:
        yield f"it starts in orbit {new['number']}; the count gives {expected}"
        return
    seconds = max(abs(new[node] - old[node]) for node in ("ascending", "descending"))
    radians = abs(math.remainder(new["longitude"] - old["longitude"], math.tau))
    if turns == 0 and (seconds >= _NODE_SECONDS or radians >= _NODE_RADIANS):
        yield f"it disagrees with the preceding granule about the nodes of orbit {new['number']}"


def _strays(archive: Archive) -> Iterator[str]:
    for esdt in filter(re.compile(ESDT_PATTERN).fullmatch, durable.visible(archive.products)):
        for folder, _, names in os.walk(archive.products / esdt):
            for name in sorted(names):
                path = Path(folder, name)
                with suppress(Damaged):  # its ledger, which has been reported already
                    if not _is_current(archive, path):
                        yield f"{path}: not a current product, so it does not belong in the archive"


def _is_current(archive: Archive, path: Path) -> bool:
    """Whether it is a file of a current product, in its proper place."""
    parsed = parse_name(path.name.removesuffix(".met"))
    if parsed is None:
        return False
    slots = archive.ledger(parsed.segment).slots.values()
    is_listed = any(slot.current and path.name in slot.current.files for slot in slots)
    return is_listed and path == archive.product_path(parsed.segment, path.name)
