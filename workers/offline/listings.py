"""What PDRs and checksum files say of the files of a run, or of an earlier or a later one."""

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from dprep.codes import Code
from dprep.errors import DprepError, counted, naming_file, printable
from dprep.files import stored
from dprep.formats.daac import manifest
from dprep.formats.daac.pdr import NOT_FOUND, Listed
from dprep.intake import listings
from workers.folder.arrivals import Arrival, Standing, plain_name
from workers.folder.receipts import is_intact
from workers.offline.given_files import folder_of, opened
from workers.offline.output import Output
from workers.offline.report import Report

_MOST_NAMED = 5


@dataclass(frozen=True)
class Line:
    """What a manifest says of one file."""

    listed: Listed
    manifest: str  # its name
    folder: str  # in which it lay
    is_alone: bool  # no other of its lines has that name

    def fit(self, folder: str) -> int:
        """How surely it means a file of its name in that folder. 0 is not at all."""
        named = os.path.normpath(os.path.join(self.folder, self.listed.directory))
        parts = tuple(
            one for one in PurePosixPath(self.listed.directory).parts if one not in ("/", "..")
        )
        if folder == named:
            return 4
        if parts and PurePosixPath(folder).parts[-len(parts) :] == parts:
            return 3
        if folder == self.folder and self.is_alone:
            return 2
        return int(manifest.kind_of(self.manifest) == "pdr")  # whose folders are its sender's


@dataclass
class Verdicts:
    wrong: dict[Path, tuple[DprepError, Listed]] = field(default_factory=dict)
    sound: set[Path] = field(default_factory=set)
    metadata: set[Path] = field(default_factory=set)  # listed as something other than data
    condemned: list[tuple[Arrival, DprepError, Listed]] = field(default_factory=list)  # stored


class Listings:
    def __init__(self, output: Output, files: Sequence[Path], report: Report) -> None:
        self._output = output
        self._report = report
        self._manifests = sorted({path for path in files if manifest.kind_of(path.name)})
        self._by_name: defaultdict[str, list[Path]] = defaultdict(list)
        for path in dict.fromkeys(files):
            self._by_name[path.name].append(path)
        self._verdicts = Verdicts()

    def check(self) -> Verdicts:
        for path in self._manifests:
            try:
                self._check_manifest(path)
            except DprepError as error:
                self._report.rejected.append(error)
        for name in list(self._by_name):
            for text in self._output.index.claims_on(f"line {name}"):
                self._check_earlier_line(stored.loads(Line, text))
        return self._verdicts

    def _check_manifest(self, path: Path) -> None:
        with naming_file(path), opened(path) as file:
            entries = manifest.read(path.name, file)
            warnings = manifest.warnings_of(path.name, file)
        uses = Counter(one.name for one in entries)
        lines = [Line(one, path.name, folder_of(path), uses[one.name] == 1) for one in entries]
        absent = [line.listed.name for line in lines if not self._check_line(line)]
        # A checksum file may be of a whole folder, so it fails only if none of its files is here.
        is_checksums = manifest.kind_of(path.name) == "checksum"
        if is_checksums and absent and len(absent) < len(lines):
            warnings.append(_absent_text(absent))
        else:
            for name in absent[:1] if is_checksums else absent:
                cause = f"{NOT_FOUND}: it lists {name}, which was not given"
                self._report.rejected.append(DprepError(Code.E_FILE_ACCESS, cause, str(path)))
        self._report.notes += [printable(f"Warning: {path}: {text}") for text in warnings]

    def _check_line(self, line: Line) -> bool:
        """False if its file has yet to be given. The line is then kept for that."""
        if path := self._given(line) or self._given_apart(line):
            self._check_given(line, path)
        elif arrival := self._stored(line):
            self._check_stored(line, arrival)
        else:
            self._output.index.keep_claim(_keys(line), stored.dumps(line).decode())
            return False
        return True

    def _check_earlier_line(self, line: Line) -> None:
        """What a manifest of this run says of the file is newer, and stands."""
        if path := self._given(line):
            if path not in self._verdicts.sound and path not in self._verdicts.wrong:
                self._check_given(line, path)
            self._output.index.drop_claim(_keys(line), stored.dumps(line).decode())

    def _namesakes(self, line: Line) -> list[Path]:
        return next(filter(None, map(self._by_name.get, line.listed.names)), [])

    def _given(self, line: Line) -> Path | None:
        meant = [path for path in self._namesakes(line) if line.fit(folder_of(path))]
        return max(meant, key=lambda path: line.fit(folder_of(path)), default=None)

    def _given_apart(self, line: Line) -> Path | None:
        """For checksums that are kept away from their files: the only file of a bare name."""
        same = self._namesakes(line)
        if line.listed.directory.strip("./") or len(same) != 1:
            return None
        is_beside = os.path.lexists(Path(line.folder, line.listed.name)) or self._stored(line)
        has_its_own = any(one.parent == same[0].parent for one in self._manifests)
        return None if is_beside or has_its_own else same[0]

    def _stored(self, line: Line) -> Arrival | None:
        """The latest that an earlier run was given, unless another file has taken its place."""
        names = (plain_name(name) for name in line.listed.names)
        for arrival in (one for name in names for one in self._output.shared.filing.named(name)):
            if arrival.standing is not Standing.REPEAT and line.fit(arrival.folder or ""):
                there = Path(arrival.folder or "", arrival.name)
                is_replaced = there.is_file() and not is_intact(there, arrival.sha256)
                return None if is_replaced and not arrival.original else arrival
        return None

    def _check_given(self, line: Line, path: Path) -> None:
        try:
            _check(line, path)
        except DprepError as error:
            self._report.rejected.append(error)
            self._verdicts.wrong[path] = error, line.listed
            return
        self._verdicts.sound.add(path)
        if not line.listed.is_data:
            self._verdicts.metadata.add(path)

    def _check_stored(self, line: Line, arrival: Arrival) -> None:
        with (
            suppress(FileNotFoundError),
            self._output.shared.filing.path(arrival).open("rb") as file,
        ):
            if mismatch := listings.check(line.listed, file, line.manifest, arrival.original):
                was_at = os.path.join(arrival.folder or "", arrival.name)
                error = DprepError(mismatch.error.code, mismatch.error.cause, was_at)
                self._report.rejected.append(error)
                self._verdicts.condemned.append((arrival, error, line.listed))


def _keys(line: Line) -> list[str]:
    return [f"line {name}" for name in line.listed.names]


def _check(line: Line, path: Path) -> None:
    with naming_file(path), opened(path) as file:
        if mismatch := listings.check(line.listed, file, line.manifest):
            raise mismatch.error


def _absent_text(names: list[str]) -> str:
    shown = ", ".join(names[:_MOST_NAMED]) + (" and others" if len(names) > _MOST_NAMED else "")
    return f"not checked, as not given: {counted(len(names), 'file')} ({shown})"
