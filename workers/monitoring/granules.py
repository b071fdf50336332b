"""The current granules of a span, a page at a time, for programs downstream."""

import heapq
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from dprep import segments, timescale
from dprep.archive.ledger import Ledger, Version
from dprep.archive.products import Archive
from dprep.files import stored
from dprep.streams import Stream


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
    archive: Archive, esdts: Mapping[str, Stream], wanted: range, after: tuple[int, str]
) -> Iterator[Listing]:
    """In order of time and then ESDT. Only the folders of the days that are reached are listed."""
    wanted = range(max(wanted.start, after[0]), wanted.stop)
    for segment, esdt in heapq.merge(*(_held(archive, esdt, wanted) for esdt in esdts)):
        ledger = stored.load_if_valid(Ledger, archive.ledger_path(segment))
        if ledger is None or (segment, esdt) <= after:
            continue
        slot = ledger.slot(esdts[esdt])
        version = slot.current
        if version is None:
            continue
        for name in (one for one in version.granules if one.startswith(f"{esdt}.")):
            with suppress(FileNotFoundError):
                size = archive.product_path(segment, name).stat().st_size
                yield Listing(
                    segment,
                    esdts[esdt],
                    version,
                    name=name,
                    size=size,
                    provisional=slot.provisional,
                )


def _held(archive: Archive, esdt: str, wanted: range) -> Iterator[tuple[int, str]]:
    return ((segment, esdt) for segment in archive.segments_held(esdt, wanted))
