"""The files given to `dprep process`, checked against the records that are given with them."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from dprep.archive.deliveries import Delivery
from dprep.errors import DprepError, blaming, printable
from dprep.formats import construction, delivery, manifest
from dprep.formats.pdr import NOT_FOUND
from dprep.production import datasets, intake
from dprep.production.intake import Arrival, Described, Refused
from dprep.production.job import Runner
from dprep.streams import Pge

Taken = Delivery | Described | Refused


def under(path: Path, out: Path) -> Iterator[Path]:
    if not path.is_dir():
        if path.suffix.upper() != ".XFR":
            yield path
        return
    for name in sorted(os.listdir(path)):
        inner = path / name
        if not name.startswith(".") and inner.resolve() != out.resolve():
            yield from () if inner.is_symlink() and inner.is_dir() else under(inner, out)


def check_manifests(files: list[Path]) -> tuple[list[Path], list[DprepError]]:
    """The files to process, once PDRs and checksum files have had their say; and the faults."""
    faults, left_out = [], {path for path in files if manifest.kind_of(path.name)}
    by_name: dict[str, list[Path]] = {}
    for path in files:
        by_name.setdefault(path.name, []).append(path)
    for path in sorted(left_out):
        try:
            with blaming(path), _opened(path) as file:
                entries = manifest.read(path.name, file)
        except DprepError as error:
            faults.append(error)
            continue
        for listed in entries:
            # Of files that share a name, the one where the record says, or else beside it.
            folders = listed.directory.strip("/"), str(path.parent)
            same = by_name.get(listed.name, [])
            found = next(
                (one for end in folders if end for one in same if str(one.parent).endswith(end)),
                None,
            )
            found = found or next(iter(same), None)
            try:
                with blaming(found or path):
                    if found is None:
                        raise DprepError(
                            "DPREP_E_FILE_ACCESS",
                            f"{NOT_FOUND}: it lists {listed.name}, which was not given",
                        )
                    with _opened(found) as file:
                        if mismatch := manifest.check(listed, file, path.name):
                            raise mismatch.error
                if not listed.is_data and not _is_construction_record(found):
                    left_out.add(found)
            except DprepError as error:
                faults.append(error)
                left_out.update(filter(None, [found]))
    return [path for path in files if path not in left_out], faults


def take(runner: Runner, item: tuple[int, Path]) -> Taken:
    rank, path = item
    try:
        with blaming(path):
            with _opened(path) as file:
                arrival = Arrival(printable(path.name), (0.0, rank, ""))
                taken = intake.take(
                    file, arrival, lambda *_: str(path), runner.settings, runner.inputs.split
                )
            if isinstance(taken, Refused):
                raise taken.error
            return taken
    except DprepError as error:
        return Refused(error, None)


def sound_deliveries(
    found: Sequence[Taken], epsilon: float
) -> tuple[list[Delivery], list[DprepError]]:
    """Each distinct delivery that has passed its own checks and its construction record's."""
    faults = [one.error for one in found if isinstance(one, Refused)]
    deliveries = [one for one in found if isinstance(one, Delivery)]
    beside = {
        (Path(one.origin.path).parent, key): one
        for one in deliveries
        if one.pge is Pge.EDOS
        for key in datasets.keys(one)
    }
    anywhere = {key: one for (_, key), one in beside.items()}
    refused: set[str] = set()
    for described in (one for one in found if isinstance(one, Described)):
        path = Path(described.origin.path)

        def find(key: str, folder: Path = path.parent) -> Delivery | None:
            return beside.get((folder, key)) or anywhere.get(key)

        members = datasets.members(described.record, path.name, find)
        try:
            with blaming(path):
                datasets.check(described.record, members, epsilon)
        except DprepError as error:
            faults.append(error)
            refused.update(one.origin.path for one in members if one)
    sound = (one for one in reversed(deliveries) if one.origin.path not in refused)
    return list({one.origin.sha256: one for one in sound}.values()), faults


def _opened(path: Path) -> BinaryIO:
    if path.exists() and not path.is_file():
        raise DprepError("DPREP_E_FILE_ACCESS", "not a regular file")
    return path.open("rb")


def _is_construction_record(path: Path) -> bool:
    """EDOS lists one as METADATA."""
    with suppress(DprepError), path.open("rb") as file:
        return construction.looks_like(delivery.head_of(file))
    return False
