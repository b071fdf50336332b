"""Finding the granules that serve a segment, without opening any that do not."""

import os
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from dprep import durable, segments, terra
from dprep.errors import DprepError, blaming
from dprep.formats import met, toolkit
from dprep.formats.granule import HEADER_BYTES, Granule, parse_name
from dprep.segments import Span
from dprep.terra import STREAM_OF_ESDT, Stream


@dataclass(frozen=True)
class GranuleFile:
    path: Path
    stream: Stream
    rank: tuple[str, str, bool, int]  # the highest is the newest version
    named: bool  # by a local granule ID, which gives it a whole segment


def _version(path: Path) -> tuple[str, str]:
    """Of a renamed granule: what its `.met` says, or else the time of the file."""
    with suppress(OSError):
        text = Path(f"{path}.met").read_text("ascii", "replace")
        if name := parse_name(met.value_of(text, "LOCALGRANULEID") or ""):
            return name.version, name.produced
    return terra.ESDT_VERSION, time.strftime("%Y%j%H%M%S", time.gmtime(path.stat().st_mtime))


class GranuleFiles:
    def __init__(self, paths: Iterable[Path]) -> None:
        self._listed: dict[int, list[GranuleFile]] = defaultdict(list)
        self._trees: list[tuple[Stream, Path]] = []  # ESDT/YYYY/DDD, listed a day at a time
        self._seen = 0
        self.read = lru_cache(maxsize=8)(toolkit.read)
        for path in paths:
            with blaming(path):
                self._add_folder(path) if path.is_dir() else self._add_file(path, required=True)
        self.streams = {one.stream for held in self._listed.values() for one in held}
        self.streams |= {stream for stream, _ in self._trees}

    def granules(self, streams: tuple[Stream, ...], segment: int) -> list[Granule]:
        """What serves a segment, best first. `streams` is in order of preference."""
        held = list(self._listed.get(segment, ()))
        for stream, tree in self._trees:
            if stream in streams:
                folder, stamp = tree / segments.folder(segment), segments.stamp(segment)
                names = (name for name in durable.visible(folder) if stamp in name[:23])
                held += filter(None, (self._named(folder / name) for name in names))
        for stream in streams:
            ranked = sorted((h for h in held if h.stream is stream), key=lambda h: h.rank)[::-1]
            if ranked:
                best = [h for h in ranked if h.named][:1]
                return [self.read(h.path) for h in ranked if h in best or not h.named]
        return []

    def extent(self) -> range:
        """From the first segment held to the last, to the day for an archive folder."""
        ends = list(self._listed)
        for _, tree in self._trees:
            days = [
                f"{year}{day}.0000"
                for year in durable.visible(tree)
                for day in durable.visible(tree / year)
                if f"{year}{day}".isdigit() and len(year + day) == 7
            ]
            if days:
                ends += [segments.from_stamp(days[0]), segments.from_stamp(days[-1]) + 11]
        return range(min(ends), max(ends) + 1) if ends else range(0)

    def _add_folder(self, top: Path) -> None:
        for folder, inner, names in os.walk(top):
            stream = STREAM_OF_ESDT.get(os.path.basename(folder))
            if stream and inner and all(name.isdigit() and len(name) == 4 for name in inner):
                self._trees.append((stream, Path(folder)))
                inner.clear()
            if "format.json" in names and "archive" in inner:  # a station's ROOT
                inner[:] = ["archive"]
            inner[:] = sorted(name for name in inner if name != "superseded" and name[0] != ".")
            for name in sorted(names):
                if not name.startswith(".") and not name.endswith(".met"):
                    self._add_file(Path(folder, name), required=False)

    def _add_file(self, path: Path, required: bool) -> None:
        if path.suffix == ".met":
            return
        path.stat()
        if (holding := self._named(path)) and (name := parse_name(path.name)):
            self._listed[name.segment].append(holding)
            return
        if not required:
            if not path.is_file():
                return
            with path.open("rb") as file:
                if not toolkit.looks_like(file.read(HEADER_BYTES)):
                    return
        granule = toolkit.read(path, header_only=True)
        first, last = (granule.header[name].item() for name in ("startTime", "endTime"))
        if not (np.abs(first) < 6e9 and 0 <= last - first < 400 * 86400):
            raise DprepError("DPREP_E_FILE_ACCESS", "its header's times are impossible", str(path))
        self._seen += 1
        holding = GranuleFile(
            path, granule.stream, (*_version(path), False, self._seen), named=False
        )
        for segment in segments.touching(Span(first, last + 1e-3)):
            self._listed[segment].append(holding)

    @staticmethod
    def _named(path: Path) -> GranuleFile | None:
        name = parse_name(path.name)
        if name is None:
            return None
        rank = name.version, name.produced, path.suffix != ".hdf", 0
        return GranuleFile(path, STREAM_OF_ESDT[name.esdt], rank, named=True)
