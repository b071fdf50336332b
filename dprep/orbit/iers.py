"""The Earth's orientation and the leap seconds, from the best of all the tables at hand.

Those are the installed ones, the file in `$DPREP_IERS`, and any that a station or an output folder
has been given. An IERS table ends in a year of predictions, which grow worse with each day.
"""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import astropy_iers_data
import numpy as np

from dprep import timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.orbit import table_files
from dprep.orbit.table_files import Finals, Kept, TableKind, Values
from dprep.records import Floats, Mask
from dprep.rotations import ARCSECOND
from dprep.timescale import LeapSeconds

VARIABLE = "DPREP_IERS"
TRUSTED_DAYS = 30  # past the last measured value
USABLE_DAYS = 90
CARRIED_DAYS = 7  # past the last of all: UT1 and the pole move an orbit by up to 0.7 m a day
RENEW = "drop a new finals2000A.all in the inbox, or give one to `dprep process`"
RENEW_LEAPS = "drop a new Leap_Second.dat in the inbox, or give one to `dprep process`"
_ORBIT_METRES = 7.2e6
_SPIN = 7.292115e-5  # rad/s
_NO_LEAP_WAS_MISSED_UNTIL = 8766  # the day of 2017-01-01


class OldTableWarning(UserWarning):
    pass


@dataclass(frozen=True)
class TableUsed:
    """The table that a product's Earth-fixed input was turned with. The ledger keeps this."""

    name: str
    sha256: str  # its start
    measured_until: str  # a date
    predicted_days: int  # from then to the product's end; 0 if that was measured
    stated_error_metres: float  # of the prediction, at the spacecraft
    is_over_tolerance: bool = False

    def __str__(self) -> str:
        return f"{self.name} ({self.sha256}), measured until {self.measured_until}"

    @property
    def warning(self) -> str:
        """Empty while its predictions can be trusted."""
        if self.predicted_days <= TRUSTED_DAYS and not self.is_over_tolerance:
            return ""
        over = ", which is over the tolerance" if self.is_over_tolerance else ""
        return (
            f"Earth-fixed states were converted with predictions {self.predicted_days} days past "
            f"the IERS table {self}. Their stated error is {self.stated_error_metres:.1f} m{over}, "
            f"and the true one may be ten times that. To mend them, {RENEW}"
        )


def radians_of(ut1_seconds: float, x: float, y: float) -> float:
    """The turn of the Earth that those changes of UT1 and of the pole make."""
    return math.hypot(ut1_seconds * _SPIN, x, y)


class IersTable:
    """Some tables as one. Each day is taken from the best that reaches back to it."""

    def __init__(self, kept: Sequence[Kept], named: Finals | None, leaps: LeapSeconds) -> None:
        self._leaps = leaps
        # Of two that are measured as far, the one that was given last wins.
        ranked: list[tuple[int, Kept | Finals]] = [(one.good_until_day, one) for one in kept]
        ranked += [(one.last_measured_day, one) for one in (named, _installed()) if one]
        self._ranked = [one for _, one in sorted(ranked, key=lambda pair: -pair[0])]
        self.best = next(self._tables())
        self.is_kept = self.best not in (named, _installed())
        self.trusted_until = timescale.midnight(self.best.last_measured_day + TRUSTED_DAYS + 1)
        days = self.best.first_day, self.best.last_measured_day
        self._measured = timescale.midnight(days[0]), timescale.midnight(days[1])
        self.orientation = lru_cache(maxsize=64)(self._orientation)

    def _tables(self) -> Iterator[Finals]:
        """A kept one is read only when it is reached. If it is gone or damaged, it is left out."""
        found = (_read_kept(one) if isinstance(one, Kept) else one for one in self._ranked)
        return filter(None, found)

    def _table_of(self, day: int) -> Finals:
        return next((one for one in self._tables() if one.first_day <= day), _installed())

    def _orientation(self, day: int) -> Values:
        """UT1 - UTC in seconds, and the pole's x and y in radians, at the start of a UTC day."""
        table = self._table_of(day)
        ut1, x, y = table.values(day)
        # The two kinds of table may not know of the same leap seconds, but UT1 itself never jumps.
        for first in timescale.half_years(max(table.first_day, _NO_LEAP_WAS_MISSED_UNTIL), day):
            in_this_table = round(table.values(first)[0] - table.values(first - 1)[0])
            ut1 += self._leaps.count_on(first) - self._leaps.count_on(first - 1) - in_this_table
        return ut1, x * ARCSECOND, y * ARCSECOND

    def is_past_on(self, day: int) -> bool:
        """Whether that day is too far from a measurement for Earth-fixed states to be used."""
        table = self._table_of(day)
        return day > table.last_measured_day + USABLE_DAYS or day >= table.last_day + CARRIED_DAYS

    def is_past(self, tai93: Floats) -> Mask:
        if len(tai93) and self._measured[0] <= tai93.min() and tai93.max() < self._measured[1]:
            return np.zeros(len(tai93), bool)
        days, _ = timescale.days_and_seconds(np.nan_to_num(tai93).clip(*timescale.REAL_TIMES))
        return np.isin(days, [day for day in np.unique(days).tolist() if self.is_past_on(day)])

    def says_of(self, day: int) -> tuple[Values, Values, bool]:
        """All that a product of that day rests on."""
        return self.orientation(day), self.orientation(day + 1), self.is_past_on(day)

    def use_until(self, tai93: float, tolerance_metres: float) -> TableUsed:
        day = timescale.day_and_seconds(tai93)[0]
        table = self._table_of(day)
        ut1, x, y = table.errors(day)
        metres = _ORBIT_METRES * radians_of(ut1, x * ARCSECOND, y * ARCSECOND)
        return TableUsed(
            name=table.name,
            sha256=table.sha256,
            measured_until=str(timescale.date_of(table.last_measured_day)),
            predicted_days=max(day - table.last_measured_day, 0),
            stated_error_metres=round(metres, 2),
            is_over_tolerance=metres > tolerance_metres,
        )

    def mark(self) -> str:
        """Differs between any two that may give other values."""
        names = [
            one.path.parent.name if isinstance(one, Kept) else one.sha256 for one in self._ranked
        ]
        return f"{' '.join(names)} {self._leaps.days[-1]}"

    def age(self) -> str:
        measured, last = map(timescale.date_of, (self.best.last_measured_day, self.best.last_day))
        return f"the IERS table ends on {last}, and was measured until {measured}"

    def warn_if_old(self, tai93: float) -> None:
        """For a reader, which answers all the same."""
        if tai93 > self.trusted_until:
            renew = f"give the archive a new finals2000A.all, or name one in ${VARIABLE}"
            cause = f"{self.age()}, so places on the ground may be tens of metres out; {renew}"
            warnings.warn(cause, OldTableWarning, stacklevel=4)


@cache
def _installed() -> Finals:
    path = Path(astropy_iers_data.IERS_A_FILE)
    return Finals(path.name, path.read_bytes(), is_trusted=True)


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(table_files.LARGEST_BYTES + 1)


@lru_cache(maxsize=8)
def _read_kept(kept: Kept) -> Finals | None:
    with suppress(FileNotFoundError, ValueError):
        return Finals(kept.path.name, _read(kept.path))
    return None


@lru_cache(maxsize=2)
def _read_named(name: str, stamp: tuple[int, ...]) -> Finals:
    return Finals(os.path.basename(name), _read(Path(name)))


def named() -> Finals | None:
    """The table in `$DPREP_IERS`, if that is set."""
    name = os.environ.get(VARIABLE)
    if not name:
        return None
    try:
        status = os.stat(name)
        return _read_named(name, (status.st_mtime_ns, status.st_ctime_ns, status.st_size))
    except (OSError, ValueError) as error:
        why = error.strerror if isinstance(error, OSError) else error
        cause = f"${VARIABLE} must name an IERS finals2000A table, but {why}"
        raise DprepError(Code.E_BAD_INPUT_PARAM, cause, name) from None


@lru_cache(maxsize=8)
def _best_leaps(kept: tuple[Kept, ...]) -> LeapSeconds:
    installed = timescale.installed_leap_seconds()
    for one in kept:
        with suppress(FileNotFoundError, ValueError):
            if one.good_until_day >= installed.expires_day:
                return table_files.leap_seconds_of(_read(one.path))
    return installed


def _kept_in(homes: Sequence[Path], kind: TableKind) -> tuple[Kept, ...]:
    found = (one for home in homes for one in table_files.kept(home, kind))
    return tuple(sorted(found, reverse=True))


def leap_seconds_at(homes: Sequence[Path]) -> LeapSeconds:
    return _best_leaps(_kept_in(homes, TableKind.LEAP_SECONDS))


_combined = lru_cache(maxsize=4)(IersTable)


def table_at(homes: Sequence[Path]) -> IersTable:
    """It is the same object for as long as the tables are the same."""
    return _combined(_kept_in(homes, TableKind.IERS), named(), timescale.leap_seconds())


class _InUse:
    homes: tuple[Path, ...] = ()
    table: IersTable | None = None
    named: Finals | None = None


def look_in(*homes: Path) -> None:
    """From now on this process works for that station or output folder."""
    _InUse.homes = homes
    _InUse.table = None
    timescale.use_leap_seconds(leap_seconds_at(homes))


def current() -> IersTable:
    """The same table until the next `refresh`, so that one run never mixes two."""
    return _InUse.table or refresh()


def refresh() -> IersTable:
    """Take up any new tables. If `$DPREP_IERS` has gone bad, its last table serves; and then
    this raises."""
    timescale.use_leap_seconds(leap_seconds_at(_InUse.homes))
    kept = _kept_in(_InUse.homes, TableKind.IERS)
    try:
        _InUse.named = named()
    finally:
        _InUse.table = _combined(kept, _InUse.named, timescale.leap_seconds())
    return _InUse.table
