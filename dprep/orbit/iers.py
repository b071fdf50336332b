"""The IERS table of the Earth's orientation: the installed one, or the file in `$DPREP_IERS`.

Its last year or so is prediction. States that came Earth-fixed are only as good as that is.
"""

import os
import warnings
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import astropy_iers_data
import numpy as np

from dprep import timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import text
from dprep.files.stored import sha256
from dprep.rotations import ARCSECOND
from dprep.timescale import EPOCH_MJD

VARIABLE = "DPREP_IERS"
TRUSTED_DAYS = 30  # past the last measured value
CARRIED_DAYS = 7  # past the last of all: UT1 and the pole move an orbit by up to 0.7 m a day
RENEW = f"put a new finals2000A.all in ${VARIABLE}, or upgrade astropy-iers-data and restart"
_LARGEST_BYTES = 32 << 20
_ORBIT_METRES = 7.2e6
_SPIN = 7.292115e-5  # rad/s
# The columns of a line of finals2000A.
_MJD = slice(7, 15)
_KIND = slice(57, 58)
_UT1 = slice(58, 68)
_UT1_ERROR = slice(68, 78)
_X = slice(18, 27)
_X_ERROR = slice(27, 36)
_Y = slice(37, 46)
_Y_ERROR = slice(46, 55)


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
            f"and the true one may be ten times that. To renew it, {RENEW}; then reprocess"
        )


class IersTable:
    """One line for each day. Days before its first come from the `earlier` table."""

    def __init__(self, path: Path, earlier: "IersTable | None" = None) -> None:
        self.path = path
        self._earlier = earlier
        with path.open("rb") as file:
            self._data = file.read(_LARGEST_BYTES + 1)
        lines = self._data.splitlines() if earlier is None else _checked_lines(self._data)
        self._lines = lines[: bisect_left(lines, True, key=lambda line: not line[_UT1].strip())]
        measured = bisect_left(self._lines, True, key=lambda line: line[_KIND].upper() != b"I")
        self.first_day = int(float(self._lines[0][_MJD])) - EPOCH_MJD
        self.last_day = self.first_day + len(self._lines) - 1
        self.last_measured_day = self.first_day + measured - 1
        self.trusted_until = timescale.midnight(self.last_measured_day + TRUSTED_DAYS + 1)
        self.known_until = timescale.midnight(self.last_day + CARRIED_DAYS)  # later is flagged

    @cached_property
    def sha256(self) -> str:
        return sha256(self._data)[:12]

    def orientation(self, day: int) -> tuple[float, float, float]:
        """UT1 - UTC and the pole's x and y at the start of a UTC day; past the table, its last."""
        line = self._line(day)
        return float(line[_UT1]), float(line[_X]) * ARCSECOND, float(line[_Y]) * ARCSECOND

    def use_until(self, tai93: float, tolerance_metres: float) -> TableUsed:
        day = timescale.day_and_seconds(tai93)[0]
        line = self._line(day)
        ut1, x, y = (float(line[one].strip() or 0) for one in (_UT1_ERROR, _X_ERROR, _Y_ERROR))
        metres = _ORBIT_METRES * float(np.linalg.norm([ut1 * _SPIN, x * ARCSECOND, y * ARCSECOND]))
        return TableUsed(
            name=self.path.name,
            sha256=self.sha256,
            measured_until=str(timescale.date_of(self.last_measured_day)),
            predicted_days=max(day - self.last_measured_day, 0),
            stated_error_metres=round(metres, 2),
            is_over_tolerance=metres > tolerance_metres,
        )

    def age(self) -> str:
        measured, last = map(timescale.date_of, (self.last_measured_day, self.last_day))
        return f"the IERS table ends on {last}, and was measured until {measured}"

    def warn_if_old(self, tai93: float) -> None:
        """For a reader, which answers all the same."""
        if tai93 > self.trusted_until:
            cause = f"{self.age()}, so places on the ground may be tens of metres out; {RENEW}"
            warnings.warn(cause, OldTableWarning, stacklevel=4)

    def _line(self, day: int) -> bytes:
        if day < self.first_day and self._earlier:
            return self._earlier._line(day)
        return self._lines[min(max(day, self.first_day), self.last_day) - self.first_day]


def _checked_lines(data: bytes) -> list[bytes]:
    """Raises `ValueError` unless they are a finals2000A table."""
    if len(data) > _LARGEST_BYTES:
        raise ValueError(f"it is over {_LARGEST_BYTES >> 20} MB")
    lines = [line for line in text.decode(data).encode().splitlines() if line.strip()]
    while lines and not lines[-1][_MJD.stop :].strip():  # dates with no values yet
        lines.pop()
    if not lines:
        raise ValueError("it holds no values")
    for number, line in enumerate(lines):
        try:
            day, ut1, x, y = (float(line[one]) for one in (_MJD, _UT1, _X, _Y))
            errors = [float(line[one].strip() or 0) for one in (_UT1_ERROR, _X_ERROR, _Y_ERROR)]
        except ValueError:
            raise ValueError(f"line {number + 1} does not have its columns") from None
        is_sane = all(abs(one) < 2 for one in (ut1, x, y, *errors)) and 41_000 < day < 124_000
        is_whole = len(line) >= _UT1.stop and line[_KIND].upper() in (b"I", b"P")
        if not (is_sane and is_whole and day == float(lines[0][_MJD]) + number):
            raise ValueError(f"line {number + 1} is not the next day's UT1 and pole")
    return lines


class _InUse:
    installed: IersTable | None = None
    table: IersTable | None = None
    seen: tuple[object, ...] = ()  # the path, time and size of the file as it was read


def current() -> IersTable:
    """The same table until the next `refresh`, so that one run never mixes two."""
    return _InUse.table or refresh()


def refresh() -> IersTable:
    """Read `$DPREP_IERS` again if it has changed. A bad file leaves the last table in use."""
    if _InUse.installed is None:
        _InUse.installed = IersTable(Path(astropy_iers_data.IERS_A_FILE))
    installed = _InUse.installed
    name = os.environ.get(VARIABLE)
    if not name:
        _InUse.table = installed
        _InUse.seen = ()
        return installed
    try:
        status = os.stat(name)
        seen = name, status.st_mtime_ns, status.st_ctime_ns, status.st_size
        if _InUse.table is None or seen != _InUse.seen:
            _InUse.table = IersTable(Path(name), installed)
            _InUse.seen = seen
    except (OSError, ValueError) as error:
        why = error.strerror if isinstance(error, OSError) else error
        cause = f"${VARIABLE} must name an IERS finals2000A table, but {why}"
        raise DprepError(Code.E_BAD_INPUT_PARAM, cause, name) from None
    return _InUse.table
