"""IERS tables as they would have stood at an earlier date."""

import re
from functools import cache
from pathlib import Path

import astropy_iers_data

from dprep import timescale
from dprep.orbit import iers
from dprep.orbit.table_files import Finals
from tests.harness.deliveries import write


def table_text(measured_until, predicted_days=365, ut1_error=0.0):
    """The installed table's values, with `ut1_error` in its predictions; past them, its last."""
    lines = Path(astropy_iers_data.IERS_A_FILE).read_text().splitlines()
    lines = [line for line in lines if line[58:68].strip()]
    measured = timescale.calendar_day(measured_until) + timescale.EPOCH_MJD
    found = []
    for day in range(measured - 400, measured + predicted_days + 1):
        line = lines[min(day - int(float(lines[0][7:15])), len(lines) - 1)]
        ahead = max(day - measured, 0)
        ut1 = float(line[58:68]) + ut1_error * bool(ahead)
        values = f"{'P' if ahead else 'I'}{ut1:10.7f}{0.00025 * ahead**0.75:10.7f}"
        found.append(f"{line[:7]}{day:8.2f}{line[15:57]}{values}{line[78:]}\n")
    return "".join(found)


def write_table(folder, *arguments, **options):
    path = folder / "finals2000A.all"
    path.write_text(table_text(*arguments, **options))
    return str(path)


def leap_text(expires, more=()):
    """The installed table of leap seconds with another expiry, such as `28 June 2019`. `more` is
    the dates on which a further one has just been added."""
    text = Path(astropy_iers_data.IERS_LEAP_SECOND_FILE).read_text()
    text = re.sub(r"expires on .*", f"expires on {expires}", text).rstrip() + "\n"
    for count, day in enumerate(more, 38):
        mjd = timescale.day_of(day) + timescale.EPOCH_MJD
        text += f"    {mjd}.0    {day.day} {day.month:2} {day.year}       {count}\n"
    return text


def install(monkeypatch, measured_until, **options):
    """As if the package of tables were that old, in this process."""
    data = table_text(measured_until, **options).encode()
    monkeypatch.setattr(iers, "_installed", cache(lambda: Finals("finals2000A.all", data)))
    iers._combined.cache_clear()
    iers.look_in()


def older_package(folder, measured_until, **options):
    """The same as an environment, for a station's processes."""
    path = write_table(folder, measured_until, **options)
    code = f"import astropy_iers_data\nastropy_iers_data.IERS_A_FILE = {path!r}\n"
    return {"PYTHONPATH": str(write(folder / "hook", {"sitecustomize.py": code.encode()}))}
