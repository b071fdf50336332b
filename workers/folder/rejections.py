"""`rejected/`: files that were not taken, each in a folder of its own beside its reason."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dprep.archive.orders import Dismissed
from dprep.errors import DprepError, unless_absent
from dprep.files import durable
from workers.folder.arrivals import Arrival, Arrivals, Standing
from workers.folder.root import Root

_REASON = ".reason"


@dataclass(frozen=True)
class Rejection:
    name: str
    reason: str
    path: str  # of its folder, from ROOT
    when: float

    @property
    def id(self) -> str:
        return self.path.rpartition("/")[2]


def reason_file(kept: Path) -> Path:
    return Path(f"{kept}{_REASON}")


def give_reason(kept: Path, error: DprepError, since: float = 0.0) -> None:
    """Nothing is written if it has been said `since` then, for that would undo a dismissal."""
    with unless_absent():
        if reason_of(kept) == str(error) and reason_file(kept).stat().st_mtime >= since:
            return
    durable.write(reason_file(kept), f"{error}\n".encode())


def reason_of(kept: Path) -> str:
    with unless_absent():
        return reason_file(kept).read_text("utf-8", "replace").strip()
    return ""


def condemned(root: Root) -> Iterator[Arrival]:
    """Those that are still there to be restored."""
    for id in durable.visible(root.rejected):
        for name in durable.visible(root.rejected / id):
            with suppress(DprepError):
                arrival = Arrivals(root).get(name, id)
                if arrival and arrival.standing is Standing.CONDEMNED:
                    yield arrival


def undismissed(root: Root, dismissed: Dismissed) -> dict[str, float]:
    """The id of each rejection that is still shown, and its Unix time. The newest is first."""
    found = []
    for id in durable.visible(root.rejected):
        with suppress(OSError):
            when = os.stat(root.rejected / id).st_mtime
            if not dismissed.covers(id, when):
                found.append((when, id))
    return {id: when for when, id in sorted(found, reverse=True)}


def read(root: Root, dated_ids: Iterable[tuple[str, float]]) -> list[Rejection]:
    """Those that have a reason to be read."""
    found = []
    for id, when in dated_ids:
        with suppress(OSError, ValueError):
            # The rejected file may itself be named like a reason, but its own reason is longer.
            reason = max((root.rejected / id).glob(f"*{_REASON}"), key=lambda one: len(one.name))
            if not reason.is_symlink():
                name = reason.name.removesuffix(_REASON)
                text = reason_of(reason.with_name(name)).replace(f": {name}: ", ": ", 1)
                found.append(Rejection(name, text, path=f"rejected/{id}", when=when))
    return found
