"""Finding the granules that serve a segment, without opening any that do not."""

import os
import re
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from dprep import segments
from dprep.codes import Code
from dprep.errors import DprepError, naming_file
from dprep.files import places
from dprep.files.places import Place
from dprep.formats.toolkit import met, reading
from dprep.formats.toolkit.granule import HEADER_BYTES, LONGEST_DAYS, Granule, parse_name
from dprep.segments import Span
from dprep.spacecraft import known
from dprep.spacecraft.description import ESDT_PATTERN, Spacecraft
from dprep.streams import ESDT_VERSION, Stream


@dataclass(frozen=True)
class GranuleFile:
    path: Place
    stream: Stream
    rank: tuple[str, str, bool, int]  # the highest is the newest version
    named: bool  # by a local granule ID, which gives it a whole segment


def _version(place: Place) -> tuple[str, str]:
    """Of a renamed granule: what its `.met` says, or else the time of the file."""
    path = places.local(place, beside=".met")
    with suppress(OSError):
        text = Path(f"{path}.met").read_text("ascii", "replace")
        if name := parse_name(met.value_of(text, "LOCALGRANULEID") or ""):
            return name.version, name.produced
    return ESDT_VERSION, time.strftime("%Y%j%H%M%S", time.gmtime(path.stat().st_mtime))


class GranuleFiles:
    def __init__(self, paths: Iterable[Place]) -> None:
        self._listed: dict[int, list[GranuleFile]] = defaultdict(list)
        self._trees: list[tuple[Stream, Place]] = []  # ESDT/YYYY/DDD, listed a day at a time
        self._seen = 0
        self._streams: dict[str, Stream] = {}  # by ESDT
        self._sampled: set[str] = set()  # spacecraft, of whose ESDTs one header has been read
        self._first: tuple[str, Place] | None = None  # a spacecraft's id, and where it was seen
        self.read = lru_cache(maxsize=8)(self._read)
        for path in paths:
            with naming_file(str(path), always=True):
                # To ask a web server whether a granule is a folder would fetch it.
                may_be_folder = isinstance(path, Path) or not parse_name(path.name)
                if may_be_folder and places.is_folder(path):
                    self._add_folder(path)
                else:
                    self._add_file(path, required=True)
        self.streams = {one.stream for held in self._listed.values() for one in held}
        self.streams |= {stream for stream, _ in self._trees}

    @property
    def toolkit_id(self) -> str:
        return self._first[0] if self._first else "UNKNOWN"

    @property
    def spacecraft(self) -> str:
        return _display_name(self.toolkit_id)

    @property
    def object_names(self) -> tuple[str, ...]:
        """The spacecraft's name and id for a CCSDS file. A granule holds only its Toolkit name."""
        id = self.toolkit_id
        craft = known.matching(lambda one: one.toolkit_id == id)
        return craft.object_names if craft else (id, "UNKNOWN")

    def granules(self, stream: Stream, segment: int) -> list[Granule]:
        """What serves a segment, best first."""
        paths = self.paths(stream, segment)
        try:
            return [self.read(path) for path in paths]
        except DprepError:
            if self.paths(stream, segment) == paths:
                raise
            return self.granules(stream, segment)  # a station has just moved it

    def paths(self, stream: Stream, segment: int) -> list[Place]:
        held = (one for one in self._held((stream,), segment) if one.stream is stream)
        ranked = sorted(held, key=lambda one: one.rank)[::-1]
        best = [one for one in ranked if one.named][:1]
        return [one.path for one in ranked if one in best or not one.named]

    def current(self, segment: int) -> list[Place]:
        """The newest version of each of a segment's granules, in each encoding."""
        newest: dict[str | Place, Place] = {}
        for file in sorted(self._held(tuple(Stream), segment), key=lambda one: one.rank):
            esdt = file.path.name.partition(".")[0]
            newest[esdt if file.named else file.path] = file.path
        return list(newest.values())

    def _held(self, streams: tuple[Stream, ...], segment: int) -> list[GranuleFile]:
        held = list(self._listed.get(segment, ()))
        for stream, tree in self._trees:
            if stream in streams:
                folder = tree / segments.folder(segment)
                stamp = segments.stamp(segment)
                names = (name for name in places.names_in(folder) if stamp in name)
                held += filter(None, (self._named(folder / name) for name in names))
        return held

    def extent(self) -> range:
        """From the first segment held to the last, to the day for an archive folder."""
        ends = list(self._listed)
        for _, tree in self._trees:
            days = [
                f"{year}{day}.0000"
                for year in places.names_in(tree)
                for day in places.names_in(tree / year)
                if f"{year}{day}".isdigit() and len(year + day) == 7
            ]
            if days:
                ends += [segments.from_stamp(days[0]), segments.from_stamp(days[-1]) + 11]
        return range(min(ends), max(ends) + 1) if ends else range(0)

    def held_segments(self, streams: Collection[Stream]) -> list[int]:
        """Those that have a granule of any of the streams, in order. None is opened."""
        found = {
            at for at, held in self._listed.items() if any(one.stream in streams for one in held)
        }
        for stream, tree in self._trees:
            if stream in streams:
                names = (parse_name(one.name) for one in _files_of(tree))
                found.update(name.segment for name in names if name)
        return sorted(found)

    def _add_folder(self, top: Place) -> None:
        for folder, inner, names in places.walk(top):
            if inner and all(name.isdigit() and len(name) == 4 for name in inner):
                esdt = (Path(os.path.abspath(folder)) if isinstance(folder, Path) else folder).name
                if stream := self._stream_of(esdt, _files_of(folder)):
                    self._trees.append((stream, folder))
                    inner.clear()
            if "format.json" in names and "archive" in inner:  # a station's ROOT
                inner[:] = ["archive"]
            if any(re.fullmatch(ESDT_PATTERN, name) for name in inner):  # an output folder
                inner[:] = (name for name in inner if name != "logs")
            inner[:] = sorted(name for name in inner if name != "superseded" and name[0] != ".")
            for name in sorted(names):
                if not name.startswith(".") and not name.endswith(".met"):
                    self._add_file(folder / name, required=False)

    def _add_file(self, path: Place, required: bool) -> None:
        if path.suffix == ".met":
            return
        if isinstance(path, Path):
            path.stat()
        if (holding := self._named(path)) and (name := parse_name(path.name)):
            self._listed[name.segment].append(holding)
            return
        if not (required or reading.looks_like(places.head_of(path, HEADER_BYTES))):
            return
        granule = _read(path, header_only=True)
        self._note(granule.toolkit_id, path)
        first, last = (granule.header[name].item() for name in ("startTime", "endTime"))
        if not (np.abs(first) < 6e9 and 0 <= last - first < LONGEST_DAYS * 86400):
            raise DprepError(Code.E_FILE_ACCESS, "its header's times are impossible", str(path))
        self._seen += 1
        holding = GranuleFile(
            path, granule.stream, (*_version(path), False, self._seen), named=False
        )
        for segment in segments.touching(Span(first, last + 1e-3)):
            self._listed[segment].append(holding)

    def _named(self, path: Place) -> GranuleFile | None:
        name = parse_name(path.name)
        stream = self._stream_of(name.esdt, [path]) if name else None
        if not (name and stream):
            return None
        return GranuleFile(
            path, stream, (name.version, name.produced, path.suffix != ".hdf", 0), named=True
        )

    def _stream_of(self, esdt: str, samples: Iterable[Place]) -> Stream | None:
        """By a built-in description; or else by the header of one of its granules."""
        if esdt not in self._streams and re.fullmatch(ESDT_PATTERN, esdt):
            sample = next((path for path in samples if parse_name(path.name)), None)
            craft = _built_in_with(esdt)
            if craft:
                self._streams[esdt] = craft.esdt.streams[esdt]
            if sample:
                self._learn_from(sample, esdt, craft)
        return self._streams.get(esdt)

    def _learn_from(self, sample: Place, esdt: str, craft: Spacecraft | None) -> None:
        """One that cannot be read is reported if a query needs it. None is fetched for this."""
        if craft and craft.name in self._sampled:
            return
        granule = None
        if isinstance(sample, Path) or not craft:
            with suppress(DprepError, OSError):
                granule = _read(sample, header_only=True)
        if granule:
            self._note(granule.toolkit_id, sample)
            self._streams.setdefault(esdt, granule.stream)
            if craft:
                self._sampled.add(craft.name)
        elif craft:
            self._note(craft.toolkit_id, sample)

    def _read(self, path: Place) -> Granule:
        with naming_file(str(path), always=True):
            granule = _read(path)
        self._note(granule.toolkit_id, path)
        return granule

    def _note(self, toolkit_id: str, path: Place) -> None:
        self._first = self._first or (toolkit_id, path)
        if toolkit_id != self._first[0]:
            ours, theirs = (_display_name(one) for one in (toolkit_id, self._first[0]))
            cause = (
                f"it is of {ours}, but {self._first[1]} is of {theirs}; "
                "give one spacecraft's products"
            )
            raise DprepError(Code.E_UNKNOWN_SATELLITE, cause, str(path))


@lru_cache(maxsize=256)
def _built_in_with(esdt: str) -> Spacecraft | None:
    return known.matching(lambda one: esdt in one.esdt.streams)


def _read(place: Place, *, header_only: bool = False) -> Granule:
    with places.naming(place):
        return reading.read(places.local(place), header_only=header_only)


def _files_of(tree: Place) -> Iterator[Place]:
    """Of a folder that holds YYYY/DDD."""
    for year in places.names_in(tree):
        for day in filter(str.isdigit, places.names_in(tree / year)):
            yield from (tree / year / day / name for name in places.names_in(tree / year / day))


def _display_name(toolkit_id: str) -> str:
    craft = known.matching(lambda one: one.toolkit_id == toolkit_id)
    return f"{craft.name} ({toolkit_id})" if craft else toolkit_id
