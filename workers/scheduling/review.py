"""Reviewing the segments that hints bear on: their counts, their due work, timers and views."""

import itertools
from collections.abc import Sequence
from itertools import islice

from dprep import segments, timescale
from dprep.planning.planner import State
from dprep.planning.rules import Recipe, Wait
from dprep.streams import Pge, Stream
from workers.log import log
from workers.scheduling import refusals
from workers.station import Station
from workers.store.catalogue import Hint
from workers.store.planning import Pass
from workers.store.views import View, view_of

_COUNTS_A_PASS = 500


class Review:
    def __init__(self, station: Station, current: Pass) -> None:
        self._station, self._pass, self._catalogue = station, current, current.catalogue
        self._planner = current.catalogue.planner()

    def of(self, hints: Sequence[tuple[Hint, int]]) -> list[str]:
        """Returns lines for the log."""
        floor = self._catalogue.floor
        named = {segment for _, segment in hints if segment >= floor}
        inputs = {segment for kind, segment in hints if kind is Hint.INPUT} & named
        affected = (at for at in sorted(self._affected(named, inputs)) if at >= floor)
        return [line for segment in affected for line in self._review(segment)]

    def _affected(self, named: set[int], inputs: set[int]) -> set[int]:
        catalogue, planner = self._catalogue, self._planner
        catalogue.prefetch(
            at + step for at in named for step in range(-1 - (at in inputs), 2 + (at in inputs))
        )
        inputs = inputs | self._judged_with(inputs)
        beside = {
            near
            for segment in inputs
            for stream in Stream
            # An input that has gone may have been of any stream.
            if planner.source(stream, segment) or stream in catalogue.views(segment)
            for way in (-1, 1)
            if (near := planner.nearest(stream, segment, way)) is not None
        }
        pending = list(inputs | beside)
        recounted = set(islice(planner.recount(pending, catalogue.floor), _COUNTS_A_PASS))
        self._pass.put_off(Hint.INPUT, set(pending))
        for segment in recounted:
            self._pass.keep_count(segment)
            if (count := catalogue.count(segment)) and count.warning:
                log.warning("%s", count.warning)
        # Inertial attitude also follows the ephemeris products on either side.
        followers = {
            segment + step
            for segment in named | inputs
            for step in (-1, 1)
            if (source := planner.source(Stream.FDD_ATTITUDE, segment + step))
            and source.is_inertial
        }
        return named | inputs | beside | recounted | followers

    def _judged_with(self, inputs: set[int]) -> set[int]:
        """The segments whose replacement ephemeris may be accepted or refused anew."""
        found: set[int] = set()
        for segment, way in itertools.product(inputs, (-1, 1)):
            at, plain = segment, 0
            while (
                plain < 2
                and (near := self._catalogue.nearest(Stream.EPHEMERIS, at, way)) is not None
            ):
                if near in inputs or abs(near - segment) > self._station.settings.station.reach:
                    break
                at, plain = near, plain + 1
                if any(piece.pge is Pge.FDD_EPHEMERIS for piece in self._catalogue.pieces(at)):
                    found.add(at)
                    plain = 0
        return found

    def _review(self, segment: int) -> list[str]:
        planner, ledger, deadlines = self._planner, self._catalogue.ledger(segment), []
        lines: dict[str, str] = {}  # streams that wait for the same thing share a line
        ready: dict[Pge, bool] = {}
        for stream in Stream:
            decision, slot = planner.decision(stream, segment), ledger.slot(stream)
            if isinstance(decision, Recipe) and decision.fingerprint != slot.fingerprint:
                ready[decision.pge] = bool(slot.current) and decision.redo != slot.redo
            elif isinstance(decision, Wait) and decision.until:
                deadlines.append(decision.until)
            if (hole := planner.hole_before(stream, segment)) and hole.due > planner.now:
                deadlines.append(hole.due)
            if stream is Stream.EPHEMERIS:
                deadlines += refusals.review(
                    self._station, planner, segment, isinstance(decision, Wait)
                )
            old = self._catalogue.views(segment).get(stream)
            new = view_of(planner, self._station.root.archive, stream, segment, decision)
            if new != old:
                self._pass.set_view(stream, segment, new)
                if new and (what := _news(old, new)):
                    lines.setdefault(what, f"{stream.label} {segments.iso(segment)} {what}")
        for stream in planner.orphans(segment):
            ready.setdefault(ledger.slot(stream).pge or Pge.EDOS, False)
        for pge, reprocessing in ready.items():
            self._pass.make_ready(pge, segment, reprocessing)
        self._pass.set_timer(segment, min(deadlines, default=None))
        return list(lines.values())


def _news(old: View | None, new: View) -> str:
    """What to log of a change that no worker will."""
    if old and old.state is new.state:
        return ""
    if new.state is State.WAITING:
        return new.detail + (f", until {timescale.wall_iso(new.until)}" if new.until else "")
    is_lost = new.state is State.FAILED and new.failure == new.product
    return f"{new.state}: {new.detail}" if is_lost or new.state is State.HALTED else ""
