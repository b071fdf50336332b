"""Planning beside products whose inputs the folder was never given. They count as what is known."""

import math
from contextlib import suppress
from functools import lru_cache

from dprep import segments
from dprep.archive.deliveries import Origin, Piece
from dprep.archive.ledger import Version
from dprep.errors import DprepError
from dprep.formats.toolkit import reading
from dprep.formats.toolkit.granule import Granule
from dprep.intake.survey import track_of
from dprep.orbit.numbering import Anchor
from dprep.planning.planner import STREAMS_WITH_HOLES, Hole, Planner
from dprep.planning.replacements import ReplacementCheck
from dprep.streams import Form, Pge, Stream
from workers.folder.order_files import anchor_in
from workers.offline.output import Output


class OutputPlanner(Planner):
    """Every wait is over."""

    def __init__(self, output: Output) -> None:
        super().__init__(output.index, output.settings, math.inf)
        self._archive = output.root.archive
        self._witness = lru_cache(maxsize=64)(self._as_piece)

    def known(self, stream: Stream, segment: int) -> Version | None:
        """The latest such product of a segment, even if a better one has since been made."""
        versions = self.catalogue.ledger(segment).slot(stream).versions
        return next((one for one in versions if not one.has_inputs), None)

    def nearest_known(self, stream: Stream, segment: int, direction: int) -> int | None:
        """If the nearest other product that way is one."""
        esdt = self.settings.craft.esdt.product(stream).native
        at = self._archive.nearest_product(esdt, segment, direction)
        return at if at is not None and self.known(stream, at) else None

    def anchor_near(self, segment: int) -> Anchor | None:
        """From one of them that lies within the look-back."""
        sides = (self.nearest_known(Stream.EPHEMERIS, segment, way) for way in (-1, 1))
        for at in (segment, *sides):
            is_near = at is not None and abs(at - segment) <= self.settings.station.reach
            if at is not None and is_near and (granule := self._granule(at)):
                return anchor_in(granule, at)
        return None

    def hole_before(self, stream: Stream, segment: int) -> Hole | None:
        hole = super().hole_before(stream, segment)
        if stream not in STREAMS_WITH_HOLES or not self.source(stream, segment):
            return hole
        is_first = self.nearest(stream, segment, -1) is None
        known = self.nearest_known(stream, segment, -1) if hole or is_first else None
        if known is None or (hole and known < hole.first):
            return hole
        is_hole = known < segment - 1 and not self.known(stream, segment)
        return Hole(stream, known + 1, segment - 1, due=0.0) if is_hole else None

    def _check_of_replacements(self, segment: int) -> ReplacementCheck:
        check = super()._check_of_replacements(segment)

        def pieces(at: int) -> tuple[Piece, ...]:
            return (*check.pieces(at), *self._witness(at))

        def nearest(at: int, way: int) -> int | None:
            both = check.nearest_edos(at, way), self.nearest_known(Stream.EPHEMERIS, at, way)
            found = (one for one in both if one is not None)
            return min(found, key=lambda one: abs(one - at), default=None)

        return ReplacementCheck(pieces, nearest, check.reach)

    def _granule(self, segment: int) -> Granule | None:
        version = self.known(Stream.EPHEMERIS, segment)
        path = self._archive.find(segment, version.name) if version else None
        with suppress(DprepError):
            return reading.read(path) if path else None
        return None

    def _as_piece(self, segment: int) -> tuple[Piece, ...]:
        """A segment's known ephemeris, as the earliest Level 0 that it could have had."""
        granule = self._granule(segment)
        if granule is None:
            return ()
        span = segments.span(segment)
        piece = Piece(
            segment=segment,
            origin=Origin("", "", "", rank=(0.0, 0, ""), arrived=0.0),
            form=Form.LEVEL0_STATES,
            covers=(span.start, span.end),
            runs=((span.start, span.end),),
            step=float(granule.header["interval"]),
            padding=False,
            phase=None,
            elements=None,
            byte_range=None,
            crc=None,
            track=track_of(granule.records, Pge.EDOS, self.settings),
            warnings=(),
            doubtful=(),
            salvaged=False,
            is_earth_fixed=False,
            is_on_board=False,
        )
        return (piece,)
