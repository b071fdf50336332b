"""The tables of Earth orientation and of leap seconds that a timeline's archive was given."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

from dprep import timescale
from dprep.errors import DprepError
from dprep.files import durable, places
from dprep.files.places import Place, Remote
from dprep.formats.toolkit.granule import parse_name
from dprep.orbit import iers, table_files


def homes_of(given: Iterable[Place]) -> list[Path]:
    """The folders that hold the tables of those files or archives. Of a remote one, copies."""
    found = (
        table_files.homes_near(one) if isinstance(one, Path) else _copied(one) for one in given
    )
    return list(dict.fromkeys(home for homes in found for home in homes))


def _copied(top: Remote) -> list[Path]:
    """Only the best of each kind. A server need not show them."""
    copy = Path(top.store.copies.name)
    if parse_name(top.name):
        return []
    for home, kind in product((top, top / ".dprep"), table_files.TableKind):
        folder = home / table_files.FOLDER / kind
        with suppress(DprepError):
            for best in places.names_in(folder)[-1:]:
                for name in places.names_in(folder / best):
                    target = copy / table_files.FOLDER / kind / best / name
                    durable.move(places.local(folder / best / name), target)
    return [copy] if (copy / table_files.FOLDER).exists() else []


class EarthTables:
    """With no `homes`, they are those of the process. The IERS table is read when first needed."""

    def __init__(self, homes: Sequence[Path] = ()) -> None:
        self._homes = tuple(homes)
        self._table: iers.IersTable | None = None
        if homes:
            theirs = iers.leap_seconds_at(homes)
            if theirs.expires_day > timescale.leap_seconds().expires_day:
                timescale.use_leap_seconds(theirs)

    def orientation(self) -> iers.IersTable:
        if not self._homes:
            return iers.current()
        self._table = self._table or iers.table_at(self._homes)
        return self._table

    def __reduce__(self) -> tuple[Any, ...]:
        return EarthTables, (self._homes,)
