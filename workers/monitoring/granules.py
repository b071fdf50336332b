"""The current granules of a span, a page at a time, for programs downstream."""

import heapq
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from dprep import segments, timescale
from dprep.archive.ledger import Ledger, Version
from dprep.archive.products import Archive, is_altered
from dprep.files import stored
from dprep.streams import Stream
from workers import alterations
from workers.station import Station


@dataclass(frozen=True)
class Listing:
    segment: int
    stream: Stream
    version: Version
    name: str
    size: int
    provisional: bool

    @property
    def esdt(self) -> str:
        return self.name.partition(".")[0]

    def facts(self) -> dict[str, Any]:
        summary = self.version.summary
        interpolated, missing, out_of_bounds = summary.percentages
        return {
            "name": self.name,
            "esdt": self.esdt,
            "start": segments.iso(self.segment),
            "end": segments.iso(self.segment + 1),
            "bytes": self.size,
            "sha256": self.version.files[self.name],
            "qa": {
                "flag": "Failed" if summary.faults else "Passed",
                "verdict": summary.verdict,
                "needs_replacement": self.version.replace and not self.provisional,
                "percent_usable": summary.percent_usable,
                "records": summary.records,
                "percent_interpolated": interpolated,
                "percent_missing": missing,
                "percent_out_of_bounds": out_of_bounds,
            },
            "provisional": self.provisional,
            "orbits": list(self.version.orbits),
            "produced": timescale.wall_iso(self.version.produced),
        }


def current(
    station: Station, esdts: Mapping[str, Stream], wanted: range, after: tuple[int, str]
) -> Iterator[Listing]:
    """In order of time and then ESDT. Only the folders of the days that are reached are listed."""
    archive = station.root.archive
    wanted = range(max(wanted.start, after[0]), wanted.stop)
    for segment, esdt in heapq.merge(*(_held(archive, esdt, wanted) for esdt in esdts)):
        ledger = stored.load_if_valid(Ledger, archive.ledger_path(segment))
        if ledger is None or (segment, esdt) <= after:
            continue
        slot = ledger.slot(esdts[esdt])
        version = slot.current
        if version is None or not _is_sound(station, segment, version):
            continue
        for name, size in zip(version.files, version.sizes, strict=True):
            if name in version.granules and name.startswith(f"{esdt}."):
                yield Listing(segment, esdts[esdt], version, name, size, slot.provisional)


def _is_sound(station: Station, segment: int, version: Version) -> bool:
    """Damage that is found is noted for the other pages."""
    archive = station.root.archive
    paths = {archive.product_path(segment, name): digest for name, digest in version.files.items()}
    with suppress(OSError):
        if archive.unsound(segment, version):
            alterations.have_planned_again(station, segment)
        elif any(
            _is_altered(path, digest, path.stat().st_ctime_ns) for path, digest in paths.items()
        ):
            alterations.check(station, segment)
        else:
            return True
    return False


@lru_cache(maxsize=20_000)
def _is_altered(path: Path, digest: str, changed_ns: int) -> bool:
    return is_altered(path, digest)


def _held(archive: Archive, esdt: str, wanted: range) -> Iterator[tuple[int, str]]:
    return ((segment, esdt) for segment in archive.segments_held(esdt, wanted))
