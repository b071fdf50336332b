"""One run of `dprep process`."""

from collections.abc import Sequence
from pathlib import Path

from dprep.codes import Code
from dprep.formats.fdd.tle import Tle
from dprep.orbit.numbering import Anchor
from workers.folder.kept_settings import KeptSettings
from workers.offline import making
from workers.offline.intake import take_in
from workers.offline.numbering import Numbering
from workers.offline.output import Output
from workers.offline.report import Report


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
    own = {segment for one in given for segment in one.delivery.segments}
    Numbering(output, report.notes).give(initial, tles, own)
    output.index.catch_up()
    making.make_due(output, report, given)
    if given and not (report.rows or report.rejected):
        report.notes.append(f"{Code.W_NO_OUTPUT_GEN}: the settings ask for no product")
