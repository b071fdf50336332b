"""A segment's ledger, read back from its products when the file is damaged or gone."""

from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from dprep import segments
from dprep.archive.ledger import Ledger, Slot, Version
from dprep.archive.products import Archive, size_of
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.files.stored import Damaged, sha256
from dprep.formats.toolkit import reading
from dprep.formats.toolkit.granule import parse_name
from dprep.quality.paper.summary import Summary
from dprep.spacecraft.description import Encodings, Spacecraft
from dprep.streams import FDD, Stream


def ledger_of(archive: Archive, segment: int, craft: Spacecraft) -> Ledger:
    """The stored ledger, or else one on which every product is due to be confirmed by a run."""
    with suppress(Damaged):
        if ledger := stored.load(Ledger, archive.ledger_path(segment)):
            return ledger
    slots = {}
    for stream in Stream:
        names = craft.esdt.product(stream)
        if current := _versions(archive.products, segment, stream, names):
            earlier = (*_versions(archive.superseded, segment, stream, names), *current[:-1])
            last = current[-1]
            slots[stream] = Slot(
                pge=last.pge, redo=last.produced + 1, current=last, superseded=earlier
            )
    return Ledger(segment, slots=slots)


def _versions(top: Path, segment: int, stream: Stream, esdts: Encodings) -> list[Version]:
    """Oldest first."""
    day = segments.folder(segment)
    found = []
    folder = top / f"{esdts.native}/{day}"
    for name in durable.visible(folder):
        if segments.stamp(segment) in name and (parsed := parse_name(name)):
            hdf = f"{esdts.hdf}{name.removeprefix(esdts.native)}.hdf"
            granules = folder / name, top / f"{esdts.hdf}/{day}/{hdf}"
            paths = [one for path in granules for one in (path, Path(f"{path}.met"))]
            files = {path.name: _digest(path) for path in paths}
            produced = datetime.strptime(parsed.produced, "%Y%j%H%M%S").replace(tzinfo=UTC)
            blank = Version(
                files=files,
                produced=produced.timestamp(),
                pge=stream.fed_by[0],
                profile=0,
                source=None,
                urs=(),
                summary=Summary(1, 0, 0, 0, 0, long_gap=False, range_violation=False),
                replace=False,
                orbits=(),
                log="",
                findings=(),
                rests_on=(),
                long_gaps=(),
                iers_table=None,
                is_provisional=False,
                sizes=tuple(map(size_of, paths)),
            )
            found.append(_described(blank, paths[0], stream))
    return sorted(found, key=lambda version: version.produced)


def _digest(path: Path) -> str:
    return sha256(path.read_bytes()) if path.exists() else ""


def _described(blank: Version, path: Path, stream: Stream) -> Version:
    try:
        granule = reading.read(path)
    except DprepError:
        return replace(blank, sizes=(-1,) * len(blank.files))
    count = len(granule.records)
    return replace(
        blank,
        pge=stream.fed_by[-1 if granule.source == FDD else 0],
        urs=granule.urs,
        summary=replace(blank.summary, nominal=count, records=count, usable=granule.usable),
        orbits=tuple(granule.orbits["number"].tolist()),
    )
