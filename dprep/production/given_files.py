"""The files given to `dprep process`, checked against the records that are given with them."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from dprep.archive.deliveries import Delivery
from dprep.errors import DprepError, counted, naming_file, printable
from dprep.formats.daac import manifest
from dprep.formats.daac.pdr import NOT_FOUND, Listed
from dprep.intake import datasets, listings, steps
from dprep.intake.steps import Arrival, Described, Refused
from dprep.production.job import Runner
from dprep.streams import Pge

Taken = Delivery | Described | Refused
_MOST_NAMED = 5


@dataclass
class GivenFiles:
    """What is left to process once PDRs and checksum files have had their say."""

    files: list[Path] = field(default_factory=list)
    metadata: set[Path] = field(default_factory=set)  # those listed as something other than data
    faults: list[DprepError] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def gather(paths: Sequence[Path], out: Path) -> GivenFiles:
    given = GivenFiles()
    every = [file for path in paths for file in _under(path, out, given.notes)]
    if not every:
        raise DprepError("DPREP_E_FILE_ACCESS", "no files to process", str(paths[0]))
    by_name: dict[str, list[Path]] = {}
    for path in every:
        by_name.setdefault(path.name, []).append(path)
    manifests = {path for path in every if manifest.kind_of(path.name)}
    not_as_listed: set[Path] = set()
    for path in sorted(manifests):
        not_as_listed |= _check_manifest(path, by_name, given)
    given.files = [path for path in every if path not in manifests and path not in not_as_listed]
    return given


def _under(path: Path, out: Path, notes: list[str]) -> Iterator[Path]:
    if not path.is_dir():
        if path.suffix.upper() != ".XFR":
            yield path
        return
    for name in sorted(os.listdir(path)):
        inner = path / name
        if name.startswith(".") or inner.resolve() == out.resolve():
            continue
        if inner.is_symlink() and inner.is_dir():
            notes.append(printable(f"Not used: {inner}, a link to a folder; give it by itself"))
        else:
            yield from _under(inner, out, notes)


def _check_manifest(path: Path, by_name: dict[str, list[Path]], given: GivenFiles) -> set[Path]:
    """Returns the files that are not as it lists them."""
    try:
        with naming_file(path), _opened(path) as file:
            entries = [(one, _find(one, path, by_name)) for one in manifest.read(path.name, file)]
            warnings = manifest.warnings_of(path.name, file)
    except DprepError as error:
        given.faults.append(error)
        return set()

    absent = [listed.name for listed, found in entries if found is None]
    if manifest.kind_of(path.name) == "checksum" and absent:
        # It may be of a whole folder, so it fails only if none of its files is given.
        entries = [(listed, found) for listed, found in entries if found] or entries[:1]
        if entries[0][1]:
            warnings.append(_absent_text(absent))
    given.notes += [printable(f"Warning: {path}: {text}") for text in warnings]

    wrong = set()
    for listed, found in entries:
        try:
            _check(listed, found, path)
        except DprepError as error:
            given.faults.append(error)
            if found:
                wrong.add(found)
        else:
            if found and not listed.is_data:
                given.metadata.add(found)
    return wrong


def _absent_text(names: list[str]) -> str:
    shown = ", ".join(names[:_MOST_NAMED]) + (" and others" if len(names) > _MOST_NAMED else "")
    return f"not checked, as not given: {counted(len(names), 'file')} ({shown})"


def _find(listed: Listed, record: Path, by_name: dict[str, list[Path]]) -> Path | None:
    """Of files that share a name, the one where the record says, or else beside it."""
    same = next(filter(None, map(by_name.get, listed.names)), [])
    folders = filter(None, (listed.directory.strip("./"), str(record.parent)))
    placed = (one for end in folders for one in same if str(one.parent).endswith(end))
    return next(chain(placed, same), None)


def _check(listed: Listed, found: Path | None, record: Path) -> None:
    if found is None:
        cause = f"{NOT_FOUND}: it lists {listed.name}, which was not given"
        raise DprepError("DPREP_E_FILE_ACCESS", cause, str(record))
    with naming_file(found), _opened(found) as file:
        if mismatch := listings.check(listed, file, record.name):
            raise mismatch.error


def take(runner: Runner, item: tuple[int, Path]) -> Taken:
    """An error that lasts stops the run, since the file's data would be asked for in vain."""
    for pause in (0.1, 1.0):
        with suppress(OSError):
            return _take(runner, item)
        time.sleep(pause)
    return _take(runner, item)


def _take(runner: Runner, item: tuple[int, Path]) -> Taken:
    (rank, path) = item
    pge = None
    try:
        with naming_file(path):
            with _opened(path) as file:
                arrival = Arrival(printable(path.name), (0.0, rank, ""))
                taken = steps.take(
                    file, arrival, lambda *_: str(path), runner.settings, runner.inputs.split
                )
            if not isinstance(taken, Refused):
                return taken
            pge = taken.pge
            raise taken.error
    except DprepError as error:
        return Refused(error, pge)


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
            with naming_file(path):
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
