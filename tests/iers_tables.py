"""IERS tables as they would have stood at an earlier date."""

from pathlib import Path

import astropy_iers_data

from dprep import timescale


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
