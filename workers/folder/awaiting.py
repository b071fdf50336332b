"""What has been taken in, but awaits other files: records, the files they hold, and metadata."""

from dataclasses import dataclass
from pathlib import Path

from dprep.archive.deliveries import Origin
from dprep.files import durable, stored
from dprep.files.stored import sha256
from dprep.formats.daac import manifest
from dprep.formats.daac.pdr import Listed
from workers.folder.root import Root

_ARRIVALS_KEPT = 24


@dataclass(frozen=True)
class Manifest:
    """A PDR or a checksum file."""

    id: str
    name: str
    path: str  # of its copy, from ROOT
    directory: str  # in which it came, from the inbox
    files: tuple[Listed, ...]  # none if it is invalid
    arrived: float
    complete: bool  # its sender has said so
    stem: str = ""  # of its reply's name
    sha256: str = ""

    @property
    def is_pdr(self) -> bool:
        return manifest.kind_of(self.name) == "pdr"


@dataclass(frozen=True)
class ParkedFile:
    """A file that is no delivery, but that a PDR may yet list."""

    origin: Origin
    code: str
    cause: str


@dataclass(frozen=True)
class ArrivalNote:
    """Where one arrival of some name went, if not to `raw/` as a new file of that name."""

    path: str  # from ROOT
    when: float
    stray: bool = False
    folder: str | None = None  # in which it came, if that is known
    blamed: Listed | None = None  # what a record said, and it was not
    answered: bool = False  # its sender has been told, so a later record awaits a new copy


class Awaiting:
    def __init__(self, root: Root) -> None:
        sets = root.state / "datasets"
        lists = root.state / "manifests"
        self.records = sets / "records"
        self.held = sets / "held"
        self.verified = sets / "verified"
        self.manifests = lists / "open"
        self.closed = lists / "closed"
        self.replies = lists / "replies"
        self.vouched = lists / "vouched"
        self.parked = lists / "parked"
        self.parked_files = lists / "parked-files"
        self.latest = lists / "latest"
        self._arrivals = lists / "arrivals"
        self._whereabouts = lists / "whereabouts"

    def note(self, name: str, one: ArrivalNote) -> None:
        folder = self._arrivals / _key(name.upper())
        stored.save(folder / _key(one.path), one)
        for old in self.arrivals_of(name)[_ARRIVALS_KEPT:]:
            (folder / _key(old.path)).unlink(missing_ok=True)

    def arrivals_of(self, name: str) -> list[ArrivalNote]:
        """The latest first. An earlier release kept just one for each name."""
        key = _key(name.upper())
        found = stored.load_all(ArrivalNote, self._arrivals / key)
        if of_earlier_release := stored.load_if_valid(ArrivalNote, self._whereabouts / key):
            found.insert(0, of_earlier_release)
        return sorted({one.path: one for one in found}.values(), key=lambda one: -one.when)


def _key(text: str) -> str:
    return sha256(text.encode())[:20]


def mark(folder: Path, name: str) -> None:
    durable.write(folder / name, b"")
