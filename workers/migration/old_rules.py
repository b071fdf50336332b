"""Planning as releases up to 0.5.0 did, to tell which of their runs were up to date.

They had two sets of rules. A segment kept those of 0.1.0 until a later release gave it a new
delivery or a `reprocess`.
"""

import math
from dataclasses import replace

from dprep.archive.deliveries import Piece, Track
from dprep.planning import sources
from dprep.planning.catalogue import Catalogue
from dprep.planning.planner import Planner
from dprep.planning.replacements import ReplacementCheck
from dprep.planning.rules import Decision, EphemerisProgress, NeededEphemeris, Recipe
from dprep.planning.sources import Source
from dprep.settings.station import Settings
from dprep.streams import Form, Pge, Stream
from workers.folder.root import Root
from workers.migration import documents

_SECOND_RULES = 2


class SettledPlanner(Planner):
    """It takes each ephemeris product as made, however its slot is stamped at the moment."""

    def _needed_ephemeris(self, segment: int) -> NeededEphemeris:
        return replace(super()._needed_ephemeris(segment), progress=EphemerisProgress.SETTLED)


class _CheckOfSeamsAlone(ReplacementCheck):
    def arcs_not_in_doubt(self, segment: int) -> list[Track] | None:
        return None


class OldPlanner(SettledPlanner):
    def __init__(self, root: Root, catalogue: Catalogue, settings: Settings) -> None:
        super().__init__(catalogue, settings, math.inf)
        self._under_second_rules = {
            piece.get("segment")
            for _, receipt in documents.under(root.receipts)
            for piece in receipt.get("pieces", ())
            if piece.get("rules") == _SECOND_RULES
        }
        orders = (order for _, order in documents.under(root.state / "orders"))
        given = {one.get("given") for one in orders if one.get("rules") == _SECOND_RULES}
        self._reprocessings_since = [one for one in self._reprocessings if one.given in given]

    def decision(self, stream: Stream, segment: int) -> Decision | None:
        found = super().decision(stream, segment)
        return replace(found, hole_from=None) if isinstance(found, Recipe) else found

    def needs_ephemeris(self, stream: Stream, segment: int) -> bool:
        has_own_states = not self.settings.craft.packet.has_attitude_apart
        is_level0 = stream is Stream.EDOS_ATTITUDE
        if is_level0 and has_own_states and self._has_first_rules(stream, segment):
            return False
        return super().needs_ephemeris(stream, segment)

    def _selected(self, stream: Stream, segment: int, pieces: tuple[Piece, ...]) -> Source | None:
        source = super()._selected(stream, segment, pieces)
        if source and source.pge is Pge.EDOS and self._has_first_rules(stream, segment):
            return _by_whole_spans(source)
        return replace(source, spares=()) if source else None

    def _check_of_replacements(self, segment: int) -> ReplacementCheck:
        check = super()._check_of_replacements(segment)
        if self._has_first_rules(Stream.EPHEMERIS, segment):
            return _CheckOfSeamsAlone(check.pieces, check.nearest_edos, check.reach)
        return check

    def _has_first_rules(self, stream: Stream, segment: int) -> bool:
        is_reprocessed = any(one.covers(stream, segment) for one in self._reprocessings_since)
        return segment not in self._under_second_rules and not is_reprocessed


def _by_whole_spans(source: Source) -> Source:
    """Level 0 was joined as FDD's files are: a later one took its whole span, gaps included."""
    as_fdd = {replace(one, form=Form.OEM): one for one in source.copies}
    joined = sources.joined(Pge.FDD_EPHEMERIS, Stream.EPHEMERIS, as_fdd)
    assert joined, "it has pieces"
    needed = tuple(as_fdd[one] for one in joined.pieces)
    return replace(joined, pge=Pge.EDOS, pieces=needed)
