"""One run of `dprep process`."""

from collections.abc import Sequence
from pathlib import Path

from dprep import segments, timescale
from dprep.codes import Code
from dprep.errors import printable
from dprep.formats.fdd.tle import Tle
from dprep.orbit import iers
from dprep.orbit.numbering import Anchor
from dprep.streams import Stream
from workers.folder import tables
from workers.folder.kept_settings import KeptSettings
from workers.offline import making
from workers.offline.intake import take_in
from workers.offline.numbering import Numbering
from workers.offline.output import Output
from workers.offline.report import Report

_STALE_DAYS = 7  # the IERS measures anew each week


def process(
    output: Output,
    files: Sequence[Path],
    report: Report,
    *,
    spacecraft: str,
    initial: Sequence[Anchor | int] = (),
    tles: Sequence[Tle] = (),
) -> None:
    """`spacecraft` names the description that the settings are about."""
    given = take_in(output, files, report)
    if given:
        output.root.keep_description(spacecraft)
        KeptSettings(output.root.path).record(output.settings)
    _fetch_tables_if_stale(output, report)
    own = {segment for one in given for segment in one.delivery.segments}
    Numbering(output, report.notes).give(initial, tles, own)
    output.index.catch_up()
    making.make_due(output, report, given)
    if given and not (report.rows or report.rejected):
        report.notes.append(f"{Code.W_NO_OUTPUT_GEN}: the settings ask for no product")


def _fetch_tables_if_stale(output: Output, report: Report) -> None:
    """For the latest data that the folder holds."""
    urls = output.settings.tables.url
    ends = (output.index.nearest(stream, segments.FAR, -1) for stream in Stream)
    last = max((at for at in ends if at is not None), default=None)
    if not urls or last is None:
        return
    day = last // segments.PER_DAY
    is_stale = day > iers.current().best.last_measured_day + _STALE_DAYS
    if is_stale or day > timescale.leap_seconds().expires_day:
        tables.fetch_if_due(output.root, urls, retries_at_once=True)
        iers.refresh()
        if (fetch := tables.last_fetch(output.root, urls)) and fetch.error:
            report.notes.append(
                printable(f"Warning: the tables could not be fetched: {fetch.error}")
            )
