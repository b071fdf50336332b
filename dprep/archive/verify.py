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


def faults(archive: Archive, tally: Tally, reach: int) -> Iterator[str]:
    """Each fault, as a line. Orbit numbers are followed over gaps of up to `reach` segments."""
    last: dict[Stream, tuple[int, Granule]] = {}
    for segment in archive.recorded():
        try:
            ledger = archive.ledger(segment)
        except Damaged as error:
            yield f"{error.file}: {error.cause}; the next run on its segment makes it again"
            last.clear()
            continue
        for stream, slot in ledger.slots.items():
            where = f"{stream} {segments.iso(segment)}"
            if slot.error:
                yield f"{where}: its last run failed: {slot.error}"
            if not slot.current:
                continue
            tally.products += 1
            wrong = list(_checksums(archive, segment, slot.current))
            yield from wrong
            try:
                granule = reading.read(archive.product_path(segment, slot.current.name))
                if not wrong:
                    yield from _contents(archive, segment, slot.current, granule)
            except DprepError as error:
                if not wrong:
                    yield str(error)
                last.pop(stream, None)
                continue
            if stream in last:
                yield from (
                    f"{where}: {f}" for f in _seam(stream, *last[stream], segment, granule, reach)
                )
            last[stream] = segment, granule
    yield from _strays(archive)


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


def _seam(
    stream: Stream, earlier: int, before: Granule, segment: int, after: Granule, reach: int
) -> Iterator[str]:
    if segment > earlier + 1 and stream is not Stream.EDOS_ATTITUDE:
        yield f"no product for {segments.span(earlier + 1, segment - 1)}, before it"
    step = after.records["time"][0] - before.records["time"][-1]
    usual = float(before.header["interval"] + after.header["interval"])
    if step <= 0:
        yield "it overlaps the preceding granule"
    elif (
        segment == earlier + 1
        and step > usual + 0.01
        and not after.records["flags"][0] & _GAP_PRECEDES
    ):
        yield f"a gap of {step:.1f} s before it is not flagged"
    if not after.is_ephemeris or segment - earlier > reach:
        return
    old = before.orbits[-1]
    new = after.orbits[0]
    turns = round((new["ascending"] - old["ascending"]) / float(before.header["orbitalPeriod"]))
    if int(new["number"]) != int(old["number"]) + turns:
        yield f"it starts in orbit {new['number']}; the count gives {int(old['number']) + turns}"
    elif not turns and (
        max(abs(new[node] - old[node]) for node in ("ascending", "descending")) >= _NODE_SECONDS
        or abs(math.remainder(new["longitude"] - old["longitude"], math.tau)) >= _NODE_RADIANS
    ):
        yield f"it disagrees with the preceding granule about the nodes of orbit {new['number']}"


def _strays(archive: Archive) -> Iterator[str]:
    for esdt in filter(re.compile(ESDT_PATTERN).fullmatch, durable.visible(archive.products)):
        for folder, _, names in os.walk(archive.products / esdt):
            for name in sorted(names):
                path = Path(folder, name)
                parsed = parse_name(name.removesuffix(".met"))
                with suppress(Damaged):  # which has been told already
                    slots = archive.ledger(parsed.segment).slots.values() if parsed else ()
                    current = any(slot.current and name in slot.current.files for slot in slots)
                    if not (
                        parsed and current and path == archive.product_path(parsed.segment, name)
                    ):
                        yield f"{path}: not a current product, so it does not belong in the archive"
