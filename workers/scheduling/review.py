"""Planning the segments that replan jobs bear on: their counts, due work, timers and views."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

from dprep import segments, timescale
from dprep.errors import DprepError
from dprep.pge import long_gaps
from dprep.planning.rules import Decision, Recipe, Wait
from dprep.planning.segment_state import State
from dprep.streams import Pge, Stream
from workers.folder import tables
from workers.log import log, log_once
from workers.scheduling import refusals
from workers.station import Station
from workers.store.planning import Pass
from workers.store.views import View, view_of
from workers.store.work_queues import Replan

_COUNTS_A_PASS = 500
_HELD_UP = (OSError, DprepError)


class Review:
    def __init__(self, station: Station, current: Pass) -> None:
        self._station = station
        self._pass = current
        self._catalogue = current.catalogue
        self._planner = current.catalogue.planner()
        self._recounted: set[int] = set()

    def of(self, replans: Sequence[tuple[Replan, int]]) -> list[str]:
        """Returns lines for the log. A segment that is held up holds up no other."""
        floor = self._catalogue.floor
        lines = []
        replans = [(kind, segment) for kind, segment in replans if segment >= floor]
        try:
            affected = self._affected(replans)
        except _HELD_UP:
            affected = set()
            for replan in replans:
                with self._alone(*replan):
                    affected |= self._affected([replan])
        for segment in sorted(at for at in affected if at >= floor):
            with self._alone(Replan.LOOK, segment):
                lines += self._review(segment)
        return lines

    @contextmanager
    def _alone(self, kind: Replan, segment: int) -> Iterator[None]:
        try:
            yield
        except _HELD_UP as error:
            log_once(f"Planning {segments.iso(segment)} will be tried again", error)
            self._pass.put_off(kind, segment, error)

    def _affected(self, replans: Sequence[tuple[Replan, int]]) -> set[int]:
        named = {segment for _, segment in replans}
        changed = {segment for kind, segment in replans if kind is Replan.INPUT}
        self._catalogue.prefetch(segments.around(named, 1) | segments.around(changed, 2))
        changed |= self._planner.judged_with(changed)
        beside = self._beside(changed)
        recounted = self._recount(changed | beside | self._planner.beside_anchors(changed))
        followers = set(filter(self._follows_ephemeris, segments.around(named | changed, 1)))
        affected = named | changed | beside | recounted | followers
        affected |= self._planner.after_possible_leaps(changed)
        return affected | self._about_long_gaps(changed, affected)

    def _about_long_gaps(self, changed: set[int], affected: set[int]) -> set[int]:
        """Those that never came and may now be filled, and those whose fill may change."""
        if not self._planner.fills:
            return set()
        near = segments.around(changed, long_gaps.REACH)
        self._catalogue.prefetch(near)
        slots = ((at, slot) for at in near for slot in self._catalogue.ledger(at).slots.values())
        found = {segment for segment, slot in slots if slot.has_context}
        # A run that is under way may look at what has just changed.
        found |= {at for at in near if self._is_queued(at)}
        return found | set(self._planner.segments_to_fill(affected | segments.around(affected, 3)))

    def _is_queued(self, segment: int) -> bool:
        return any(one.state is State.QUEUED for one in self._catalogue.views(segment).values())

    def _beside(self, changed: set[int]) -> set[int]:
        """The nearest received segment on each side, in each stream that an input bears on."""
        found = set()
        for segment, stream, way in itertools.product(changed, Stream, (-1, 1)):
            # An input that has gone may have been of any stream.
            if self._planner.source(stream, segment) or stream in self._catalogue.views(segment):
                found.add(self._planner.nearest(stream, segment, way))
        return {segment for segment in found if segment is not None}

    def _recount(self, starts: set[int]) -> set[int]:
        """The segments whose orbit count changes. What one pass cannot do is queued again."""
        pending = list(starts)
        changing = self._planner.recount(pending, self._catalogue.floor)
        for segment in islice(changing, _COUNTS_A_PASS):
            self._recounted.add(segment)
            self._pass.keep_count(segment)
            count = self._catalogue.count(segment)
            if count and count.warning:
                log.warning("%s", count.warning)
        self._pass.replan_later(Replan.INPUT, set(pending))
        return self._recounted

    def _follows_ephemeris(self, segment: int) -> bool:
        """Inertial attitude is made again when an ephemeris product beside it is."""
        return any(self._planner.needs_ephemeris(stream, segment) for stream in Stream)

    def _review(self, segment: int) -> list[str]:
        """Queue its due runs, set its timer and its views. Returns lines for the log."""
        planner = self._planner
        ledger = self._catalogue.ledger(segment)
        deadlines: list[float] = []
        lines: dict[str, str] = {}  # streams that wait for the same thing share a line
        is_reprocessing: dict[Pge, bool] = {}  # for each PGE that has a run due
        for stream in Stream:
            decision = planner.decision(stream, segment)
            slot = ledger.slot(stream)
            if isinstance(decision, Recipe) and not decision.is_met_by(slot):
                if decision.news_of_tables(slot):
                    tables.share(self._station.root)
                is_reprocessing[decision.pge] = (
                    bool(slot.current) and decision.redo.given != slot.redo
                )
            deadlines += self._deadlines(stream, segment, decision)
            if news := self._update_view(stream, segment, decision):
                lines.setdefault(news, f"{stream.label} {segments.iso(segment)} {news}")
        for stream in planner.orphans(segment):
            is_reprocessing.setdefault(ledger.slot(stream).pge or Pge.EDOS, False)
        for pge, reprocessing in is_reprocessing.items():
            self._pass.make_ready(pge, segment, reprocessing)
        self._pass.set_timer(segment, min(deadlines, default=None))
        return list(lines.values())

    def _deadlines(self, stream: Stream, segment: int, decision: Decision | None) -> list[float]:
        """The times at which this segment must be looked at again, with no new event."""
        deadlines = []
        if isinstance(decision, Wait) and decision.until:
            deadlines.append(decision.until)
        if isinstance(decision, Recipe) and decision.provisional_until:
            deadlines.append(decision.provisional_until)
        hole = self._planner.hole_before(stream, segment)
        if hole and hole.due > self._planner.now:
            deadlines.append(hole.due)
        if stream is Stream.EPHEMERIS:
            is_provisional = isinstance(decision, Recipe) and decision.is_provisional
            waiting = isinstance(decision, Wait) or is_provisional
            with self._alone(Replan.LOOK, segment):  # its products need not wait for the telling
                deadlines += refusals.review(self._station, self._planner, segment, waiting)
        return deadlines

    def _update_view(self, stream: Stream, segment: int, decision: Decision | None) -> str:
        """Returns what to log of the change, if anything."""
        old = self._catalogue.views(segment).get(stream)
        new = view_of(self._planner, self._station.root.archive, stream, segment, decision)
        if new == old:
            return ""
        self._pass.set_view(stream, segment, new)
        return _news(old, new) if new else ""


def _news(old: View | None, new: View) -> str:
    """What to log of a change that no worker will."""
    if old and old.state is new.state:
        return ""
    if new.state is State.WAITING:
        return new.detail + (f", until {timescale.wall_iso(new.until)}" if new.until else "")
    return f"{new.state}: {new.detail}" if new.is_lost or new.state is State.HALTED else ""
