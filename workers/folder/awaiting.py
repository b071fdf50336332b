"""What has been taken in, but awaits other files: records, the files they hold, and metadata."""

from dataclasses import dataclass
from pathlib import Path

from dprep.archive.deliveries import Origin
from dprep.files import stored
from dprep.files.stored import sha256
from dprep.formats.daac import manifest
from dprep.formats.daac.pdr import Listed
from workers.folder.root import Root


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

    @property
    def is_pdr(self) -> bool:
        return manifest.kind_of(self.name) == "pdr"


@dataclass(frozen=True)
class Parked:
    """A file that is no delivery, but that a PDR may yet list."""

    origin: Origin
    code: str
    cause: str


@dataclass(frozen=True)
class Whereabouts:
    """Where the latest file of some name went, if not to `raw/` under that name."""

    path: str  # from ROOT
    when: float
    stray: bool = False


class Awaiting:
    def __init__(self, root: Root) -> None:
        sets, lists = root.state / "datasets", root.state / "manifests"
        self.records, self.held, self.verified = sets / "records", sets / "held", sets / "verified"
        self.manifests, self.closed = lists / "open", lists / "closed"
        self.replies, self.vouched = lists / "replies", lists / "vouched"
        self.parked, self.parked_files = lists / "parked", lists / "parked-files"
        self._whereabouts = lists / "whereabouts"

    def note(self, name: str, whereabouts: Whereabouts) -> None:
        stored.save(self._noted(name), whereabouts)

    def whereabouts(self, name: str) -> Whereabouts | None:
        return stored.load_sound(Whereabouts, self._noted(name))

    def forget(self, name: str) -> None:
        self._noted(name).unlink(missing_ok=True)

    def _noted(self, name: str) -> Path:
        return self._whereabouts / sha256(name.upper().encode())[:20]


def mark(folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / name).touch()
