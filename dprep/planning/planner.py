"""Applies the rules to a catalogue: each segment's situation, its state, and the holes."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

from dprep.archive.ledger import Slot
from dprep.planning import counting, sources
from dprep.planning.catalogue import Catalogue
from dprep.planning.rules import Decision, Halt, Recipe, Situation, Supply, Wait, decide
from dprep.planning.sources import Source
from dprep.settings.station import Settings
from dprep.terra import Pge, Stream

# EDOS attitude never asks for replacement.
STREAMS_WITH_HOLES = (Stream.EPHEMERIS, Stream.FDD_ATTITUDE)


class State(StrEnum):
    PASSED = "passed"
    REPAIRED = "repaired"
    REPLACED = "replaced"
    FLAGGED = "flagged"  # it fails QA but asks for nothing
    NEEDS_REPLACEMENT = "needs replacement"
    QUEUED = "queued"
    WAITING = "waiting"
    HALTED = "halted"
    FAILED = "failed"
    MISSING = "missing"


@dataclass(frozen=True)
class Hole:
    """Segments that never came, between two that did."""

    stream: Stream
    first: int
    last: int
    due: float  # Unix time from which it is asked for


class Planner:
    """A view at one instant, `now`. It remembers the catalogue's pieces, so make one for each."""

    def __init__(self, catalogue: Catalogue, settings: Settings, now: float) -> None:
        self.catalogue, self.settings, self.now = catalogue, settings, now
        self._anchors = [order.anchor for order in catalogue.orders if order.anchor]
        self.source = lru_cache(maxsize=256)(self._source)

    def recount(self, pending: list[int]) -> Iterator[int]:
        """Bring orbit counts up to date from the `pending` segments outwards, yielding each that
        changes. A caller that stops early finds what is still to do in that list."""
        pending.sort(reverse=True)
        while pending:
            segment = pending.pop()
            if self.recount_one(segment):
                pending += [at for at in self._sides(segment) if at is not None]
                yield segment

    def recount_one(self, segment: int) -> bool:
        """Work out one count from its neighbours' as they stand. True if it changes."""
        own, entry = self.source(Stream.EPHEMERIS, segment), self.catalogue.entry(segment)
        earlier, later = (
            None if at is None else (at, self.catalogue.entry(at).count)
            for at in self._sides(segment)
        )
        old, reach = entry.count, self.settings.station.reach
        entry.count = (
            counting.count(segment, own.phase, self._anchors, earlier, later, reach)
            if own
            else None
        )
        return entry.count != old

    def _sides(self, segment: int) -> list[int | None]:
        return [self.catalogue.nearest(Stream.EPHEMERIS, segment, way) for way in (-1, 1)]

    def decision(self, stream: Stream, segment: int) -> Decision | None:
        """None where the stream has nothing to make."""
        own, edos = self.source(stream, segment), self.settings.edos
        if own is None:
            return None
        if own.pge is Pge.EDOS and not (
            edos.make_ephemeris if stream is Stream.EPHEMERIS else edos.make_attitude
        ):
            return None
        entry, following = self.catalogue.entry(segment), self.source(stream, segment + 1)
        earlier = self.catalogue.nearest(stream, segment, -1)
        preceding = None
        if earlier is not None and segment - earlier <= self.settings.station.reach:
            preceding = self.source(stream, earlier)
        situation = Situation(
            stream,
            own,
            preceding,
            following,
            entry.count,
            needs_count=own.pge is Pge.FDD_EPHEMERIS
            or (own.pge is Pge.EDOS and edos.make_ephemeris),
            wait_over=entry.ledger.slot(stream).pge is own.pge or self._released(stream, own),
            following_is_poor=own.pge is Pge.FDD_EPHEMERIS and self._is_poor_edos(following),
            redo=self._latest("reprocess", stream, segment),
            ephemeris=tuple(map(self._supply, range(segment - 1, segment + 2)))
            if own.is_inertial
            else (),
        )
        return decide(situation, self.now, self.settings.station.wait_seconds)

    def due(self, segment: int) -> list[Recipe]:
        """The recipes of a segment that have yet to be tried."""
        ledger = self.catalogue.entry(segment).ledger
        decisions = (self.decision(stream, segment) for stream in Stream)
        return [
            recipe
            for recipe in decisions
            if isinstance(recipe, Recipe)
            and recipe.fingerprint != ledger.slot(recipe.stream).fingerprint
        ]

    def recount_all(self, received: list[int]) -> list[int]:
        return sorted(set(self.recount(list(received))))

    def orphans(self, segment: int) -> list[Stream]:
        """Streams whose product has lost its input, because the delivery was withdrawn."""
        slots = self.catalogue.entry(segment).ledger.slots
        return [s for s, slot in slots.items() if slot.pge and not self.source(s, segment)]

    def hole_before(self, stream: Stream, segment: int) -> Hole | None:
        later = self.source(stream, segment) if stream in STREAMS_WITH_HOLES else None
        earlier = self.catalogue.nearest(stream, segment, -1) if later else None
        before = None if earlier is None or earlier == segment - 1 else self.source(stream, earlier)
        if later is None or before is None:
            return None
        # If the earlier side came last, the hole is as new as it is.
        newest = max(later, before, key=lambda source: source.arrived)
        due = newest.arrived + self.settings.station.wait_seconds
        released = self._latest("release", stream, segment) >= newest.arrived > 0
        return Hole(stream, before.segment + 1, segment - 1, 0.0 if released else due)

    def _source(self, stream: Stream, segment: int) -> Source | None:
        return sources.select(stream, self.catalogue.entry(segment).pieces, self.settings)

    def _is_poor_edos(self, source: Source | None) -> bool:
        cadence = self.settings.edos.ephemeris_cadence
        return source is not None and source.pge is Pge.EDOS and source.shortfall(cadence)[1]

    def _released(self, stream: Stream, source: Source) -> bool:
        return self._latest("release", stream, source.segment) > source.arrived

    def _latest(self, kind: str, stream: Stream, segment: int) -> float:
        orders = self.catalogue.orders
        return max(
            (o.given for o in orders if o.kind == kind and o.covers(stream, segment)), default=0.0
        )

    def _supply(self, segment: int) -> tuple[int, Supply, str]:
        decision = self.decision(Stream.EPHEMERIS, segment)
        slot = self.catalogue.entry(segment).ledger.slot(Stream.EPHEMERIS)
        supply = Supply.ABSENT if decision is None else Supply.HELD
        if isinstance(decision, Recipe):
            supply = Supply.SETTLED if decision.fingerprint == slot.fingerprint else Supply.DUE
        return segment, supply, slot.current.name if slot.current else ""


def state_of(decision: Decision | None, slot: Slot) -> State | None:
    if isinstance(decision, Wait):
        return State.WAITING
    if isinstance(decision, Halt):
        return State.HALTED
    if decision and decision.fingerprint != slot.fingerprint:
        return State.QUEUED
    if slot.error:
        return State.FAILED
    if not (product := slot.current):
        return None
    if product.summary.faults:
        return State.NEEDS_REPLACEMENT if product.replace else State.FLAGGED
    redelivered = any(
        old.replace and old.source_key != product.source_key for old in slot.superseded
    )
    if product.pge is Pge.FDD_EPHEMERIS or (product.pge is Pge.FDD_ATTITUDE and redelivered):
        return State.REPLACED
    return State.REPAIRED if product.summary.repaired else State.PASSED
