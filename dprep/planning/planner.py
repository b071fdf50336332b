"""Applies the rules to a catalogue: each segment's situation, its orbit count, and the holes."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product

from dprep import segments, timescale
from dprep.archive import orders
from dprep.archive.deliveries import Piece
from dprep.archive.orders import AboutDelivery, AboutSegments, Boot, Release, Reprocess, UndoBoot
from dprep.archive.tables_used import tables_for
from dprep.pge import long_gaps
from dprep.planning import counting, missed_leaps, sources
from dprep.planning.catalogue import Catalogue
from dprep.planning.replacements import ReplacementCheck
from dprep.planning.rules import (
    Decision,
    EphemerisProgress,
    NeededEphemeris,
    Recipe,
    Redo,
    Situation,
    decide,
)
from dprep.planning.sources import Source
from dprep.settings.station import Settings
from dprep.streams import Pge, Stream

# A hole in EDOS attitude is one in the ephemeris too.
STREAMS_WITH_HOLES = (Stream.EPHEMERIS, Stream.FDD_ATTITUDE)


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
        self.catalogue = catalogue
        self.settings = settings
        self.now = now
        given = catalogue.orders
        self._anchors = [order.anchor for order in orders.boots(given)]
        self._of_the_count = [order for order in given if isinstance(order, Boot | UndoBoot)]
        self._withdrawn = orders.withdrawn(given).keys()
        self._releases = orders.of_kind(Release, given)
        self._reprocessings = orders.of_kind(Reprocess, given)
        self._forced = [order for order in self._reprocessings if order.is_forced]
        self._undoings = orders.of_kind(AboutDelivery, given)
        self._steps_by_a_second = cache(self._has_step_of_a_second)
        self.source = lru_cache(maxsize=512)(self._source)
        self.refusals = lru_cache(maxsize=256)(self._refusals)

    def pieces(self, segment: int) -> tuple[Piece, ...]:
        """Those that the operator has not withdrawn."""
        pieces = self.catalogue.pieces(segment)
        return tuple(one for one in pieces if one.origin.sha256 not in self._withdrawn)

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None:
        """The nearest other segment with an input in use, earlier (-1) or later (+1)."""
        at = self.catalogue.nearest(stream, segment, direction)
        while at is not None and not self.source(stream, at):
            at = self.catalogue.nearest(stream, at, direction)
        return at

    def recount(self, pending: list[int], floor: float = -math.inf) -> Iterator[int]:
        """Bring orbit counts up to date from the `pending` segments outwards, but not below
        `floor`, yielding each that changes. A caller that stops early finds what is still to do
        in that list."""
        pending.sort(reverse=True)
        while pending:
            segment = pending.pop()
            if segment >= floor and self.recount_one(segment):
                pending += [at for at in self._sides(segment) if at is not None]
                yield segment

    def recount_one(self, segment: int) -> bool:
        """Work out one count from its neighbours' as they stand. True if it changes."""
        own = self.source(Stream.EPHEMERIS, segment)
        count = None
        if own:
            earlier, later = (
                None if at is None else counting.Neighbour(at, self.catalogue.count(at))
                for at in self._sides(segment)
            )
            reach = self.settings.station.reach
            count = counting.count(
                segment, own.phase, self._anchors, earlier=earlier, later=later, reach=reach
            )
        if count == self.catalogue.count(segment):
            return False
        self.catalogue.set_count(segment, count)
        return True

    def beside_anchors(self, among: set[int]) -> set[int]:
        """The nearest segments with ephemeris, on each side of those that hold an anchor.

        An anchor may lie where no data came, and then these are the first counts that it changes.
        """
        anchored = among & {one.segment for one in orders.of_kind(Boot, self._of_the_count)}
        return {side for at in anchored for side in self._sides(at) if side is not None}

    def beside(self, changed: Iterable[int]) -> set[int]:
        """The nearest other segments with an input, on each side of those and in each stream."""
        found = (self.nearest(*one) for one in product(Stream, changed, (-1, 1)))
        return {segment for segment in found if segment is not None}

    def judged_with(self, changed: set[int]) -> set[int]:
        """The segments whose replacement ephemeris may be accepted or refused anew."""
        ways = product(changed, (-1, 1))
        return {
            at for segment, way in ways for at in self._replacements_beyond(segment, way, changed)
        }

    def _replacements_beyond(self, segment: int, way: int, changed: set[int]) -> Iterator[int]:
        """Those that have FDD's ephemeris, up to two in a row that have none."""
        at = self.catalogue.nearest(Stream.EPHEMERIS, segment, way)
        without_fdd = 0
        while at is not None and at not in changed and without_fdd < 2:
            if abs(at - segment) > self.settings.station.reach:
                return
            if any(piece.pge is Pge.FDD_EPHEMERIS for piece in self.catalogue.pieces(at)):
                without_fdd = 0
                yield at
            else:
                without_fdd += 1
            at = self.catalogue.nearest(Stream.EPHEMERIS, at, way)

    def _sides(self, segment: int) -> list[int | None]:
        return [self.nearest(Stream.EPHEMERIS, segment, way) for way in (-1, 1)]

    def decision(self, stream: Stream, segment: int) -> Decision | None:
        """None where the stream has nothing to make."""
        own = self.source(stream, segment)
        if own is None:
            return self._recipe_of_fill(segment) if stream is Stream.EPHEMERIS else None
        if own.pge is Pge.EDOS and not self.settings.makes(stream):
            return None
        slot = self.catalogue.ledger(segment).slot(stream)
        following = self.source(stream, segment + 1)
        has_waited_once = slot.pge is own.pge and not slot.provisional
        ephemeris: tuple[NeededEphemeris, ...] = ()
        if self.needs_ephemeris(stream, segment):
            ephemeris = tuple(map(self._needed_ephemeris, range(segment - 1, segment + 2)))
        ephemeris_slot = self.catalogue.ledger(segment).slot(Stream.EPHEMERIS)
        situation = Situation(
            stream=stream,
            own=own,
            preceding=self._preceding(stream, segment),
            following=following,
            count=self.catalogue.count(segment),
            needs_count=self._needs_count(own),
            wait_over=has_waited_once or self._released(stream, own),
            following_is_poor=own.pge is Pge.FDD_EPHEMERIS and self._is_poor_edos(following),
            redo=self._redo(stream, segment),
            ephemeris=ephemeris,
            orders=self._orders_near(segment),
            may_be_provisional=self.settings.station.provisional,
            has_provisional_ephemeris=bool(ephemeris) and ephemeris_slot.provisional,
            context=() if ephemeris or stream is Stream.FDD_ATTITUDE else self._context(segment),
            tables=tables_for(segment, is_earth_fixed=self._is_earth_fixed(own)),
            missed_leap=self.missed_leap(segment + 1),
        )
        return decide(situation, self.now, self.settings.station.wait_seconds)

    def _is_earth_fixed(self, source: Source) -> bool:
        of_packets = source.pge is Pge.EDOS and self.settings.craft.packet.is_earth_fixed
        return of_packets or any(piece.is_earth_fixed for piece in source.pieces)

    def missed_leap(self, last: int) -> int | None:
        """The first segment, up to `last`, that follows a leap second which no table lists."""
        days = timescale.leap_seconds().may_have_missed(last // segments.PER_DAY)
        firsts = (day * segments.PER_DAY for day in days)
        return next(filter(self._steps_by_a_second, firsts), None)

    def _has_step_of_a_second(self, first: int) -> bool:
        sides = (
            self.nearest(Stream.EPHEMERIS, first, -1),
            self.nearest(Stream.EPHEMERIS, first - 1, 1),
        )
        before, after = (None if at is None else self.source(Stream.EPHEMERIS, at) for at in sides)
        return missed_leaps.steps_by_a_second(before, after)

    def after_possible_leaps(self, changed: set[int]) -> set[int]:
        """Every segment whose times those may show to be a second out, or clear of that."""
        last_day = max(changed, default=0) // segments.PER_DAY + 1
        days = timescale.leap_seconds().may_have_missed(last_day)
        deciding = [
            day for day in days if any(abs(at // segments.PER_DAY - day) <= 1 for at in changed)
        ]
        found = set()
        for stream in Stream if deciding else ():
            at = self.catalogue.nearest(stream, deciding[0] * segments.PER_DAY - 2, 1)
            while at is not None:
                found.add(at)
                at = self.catalogue.nearest(stream, at, 1)
        return found

    def _orders_near(self, segment: int) -> tuple[orders.Order, ...]:
        """The withdrawals and restorations in it or beside it, and the latest `boot`."""
        near = [one for one in self._undoings if one.first - 1 <= segment <= one.last + 1]
        return (*near, *self._of_the_count[-1:])

    @property
    def fills(self) -> bool:
        """Whether long gaps are filled."""
        settings = self.settings
        return bool(settings.edos.fill_seconds and settings.craft.packet.ephemeris)

    def _context(self, segment: int) -> tuple[Source, ...]:
        if not self.fills:
            return ()
        near = range(segment - long_gaps.REACH, segment + long_gaps.REACH + 1)
        return tuple(filter(None, (self.source(Stream.EPHEMERIS, at) for at in near)))

    def hole_to_fill(self, segment: int) -> Hole | None:
        """The hole that a segment lies in, if it is short enough to fill."""
        if not (self.fills and self.settings.makes(Stream.EPHEMERIS)):
            return None
        later = self.nearest(Stream.EPHEMERIS, segment, 1)
        hole = None if later is None else self.hole_before(Stream.EPHEMERIS, later)
        if hole is None or segment < hole.first:
            return None
        seconds = (hole.last - hole.first + 1) * segments.SECONDS
        return hole if seconds <= self.settings.edos.fill_seconds else None

    def segments_to_fill(self, received: Iterable[int]) -> list[int]:
        """Those that never came, and lie just before any of `received`."""
        before = {segment - step for segment in received for step in (1, 2)} if self.fills else ()
        return [segment for segment in before if self.hole_to_fill(segment)]

    def _recipe_of_fill(self, segment: int) -> Recipe | None:
        """For a segment that never came, once it has been given up on."""
        hole = self.hole_to_fill(segment)
        count = self.catalogue.count(hole.first - 1) if hole else None
        if hole is None or count is None or self.missed_leap(hole.last + 1) is not None:
            return None
        slot = self.catalogue.ledger(segment).slot(Stream.EPHEMERIS)
        if (hole.due > self.now and not slot.pge) or not slot.has_inputs:
            return None
        return Recipe(
            stream=Stream.EPHEMERIS,
            own=Source(segment, Pge.EDOS, pieces=(), overruled=(), arrived=0.0, ordinal=0.0),
            preceding=None,
            following=None,
            count=counting.OrbitCount(count.origin, forward=False),
            ephemeris=(),
            redo=self._redo(Stream.EPHEMERIS, segment),
            context=self._context(segment),
            orders=self._orders_near(segment),
            tables=tables_for(segment, is_earth_fixed=self.settings.craft.packet.is_earth_fixed),
        )

    def needs_ephemeris(self, stream: Stream, segment: int) -> bool:
        """Whether its attitude is turned into angles with the ephemeris products."""
        own = self.source(stream, segment)
        if own is None or stream is Stream.EPHEMERIS:
            return False
        if stream is Stream.FDD_ATTITUDE:
            return own.is_inertial
        packet = self.settings.craft.packet
        if packet.attitude is None or packet.attitude.frame == "orbital":
            return False
        if packet.has_attitude_apart:
            return True
        # The packets' own states serve, for as long as they are what the archive holds.
        orbits = (self.source(Stream.EPHEMERIS, segment + step) for step in (-1, 0, 1))
        return any(one and one.pge is Pge.FDD_EPHEMERIS for one in orbits)

    def _needs_count(self, own: Source) -> bool:
        """Attitude that comes in the same packets as the states halts with them."""
        if not own.pieces[0].form.has_states:
            return False
        return own.pge is Pge.FDD_EPHEMERIS or self.settings.edos.make_ephemeris

    def _preceding(self, stream: Stream, segment: int) -> Source | None:
        """The nearest earlier input within the look-back."""
        earlier = self.nearest(stream, segment, -1)
        if earlier is None or segment - earlier > self.settings.station.reach:
            return None
        return self.source(stream, earlier)

    def due(self, segment: int) -> list[Recipe]:
        """The recipes of a segment that have yet to be tried."""
        ledger = self.catalogue.ledger(segment)
        decisions = (self.decision(stream, segment) for stream in Stream)
        recipes = (one for one in decisions if isinstance(one, Recipe))
        return [one for one in recipes if not one.is_met_by(ledger.slot(one.stream))]

    def recount_all(self, received: list[int]) -> list[int]:
        return sorted(set(self.recount(list(received))))

    def orphans(self, segment: int) -> list[Stream]:
        """Streams whose product has lost its input, as that was withdrawn or refused."""
        slots = self.catalogue.ledger(segment).slots
        return [
            stream
            for stream, slot in slots.items()
            if slot.pge and slot.has_inputs
            if not self.source(stream, segment) and not self.decision(stream, segment)
        ]

    def hole_before(self, stream: Stream, segment: int) -> Hole | None:
        """The segments that never came between this one and the last that did."""
        after = self.source(stream, segment) if stream in STREAMS_WITH_HOLES else None
        if after is None:
            return None
        earlier = self.nearest(stream, segment, -1)
        if earlier is None or earlier == segment - 1:
            return None
        before = self.source(stream, earlier)
        assert before, "`nearest` gives only a segment with an input"
        # If the earlier side came last, the hole is as new as it is.
        newest = max(after, before, key=lambda source: source.ordinal)
        is_released = _latest(self._releases, stream, segment) >= newest.ordinal > 0
        due = 0.0 if is_released else newest.arrived + self.settings.station.wait_seconds
        return Hole(stream, first=earlier + 1, last=segment - 1, due=due)

    def _source(self, stream: Stream, segment: int) -> Source | None:
        pieces = self.pieces(segment)
        if stream is Stream.EPHEMERIS and (refused := [one for one, _ in self.refusals(segment)]):
            pieces = tuple(one for one in pieces if one not in refused)
        return self._selected(stream, segment, pieces)

    def _selected(self, stream: Stream, segment: int, pieces: tuple[Piece, ...]) -> Source | None:
        return sources.select(stream, pieces, self.settings)

    def _refusals(self, segment: int) -> list[tuple[Piece, str]]:
        """The replacement ephemeris of a segment that EDOS's contradicts, each with the reason."""
        offered = [one for one in self.pieces(segment) if one.pge is Pge.FDD_EPHEMERIS]
        if not (offered and self.settings.fdd_ephemeris.dynamics_check):
            return []
        check = self._check_of_replacements(segment)
        return [(one, why) for one in offered if (why := check.refusal(one))]

    def _check_of_replacements(self, segment: int) -> ReplacementCheck:
        return ReplacementCheck(self.pieces, self._nearest_edos, self.settings.station.reach)

    def _nearest_edos(self, segment: int, direction: int) -> int | None:
        """The nearest other segment that has Level-0 states."""
        if not self.settings.craft.packet.has_attitude_apart:
            return self.nearest(Stream.EDOS_ATTITUDE, segment, direction)  # fed by those alone
        if not self.settings.craft.packet.ephemeris:
            return None
        at = self.catalogue.nearest(Stream.EPHEMERIS, segment, direction)
        while at is not None and abs(at - segment) <= self.settings.station.reach:
            if sources.joined(Pge.EDOS, Stream.EPHEMERIS, self.pieces(at)):
                return at
            at = self.catalogue.nearest(Stream.EPHEMERIS, at, direction)
        return None

    def _is_poor_edos(self, source: Source | None) -> bool:
        cadence = self.settings.edos.ephemeris_cadence
        return source is not None and source.pge is Pge.EDOS and source.shortfall(cadence)[1]

    def _released(self, stream: Stream, source: Source) -> bool:
        return _latest(self._releases, stream, source.segment) > source.ordinal

    def _redo(self, stream: Stream, segment: int) -> Redo:
        latest = _latest(self._reprocessings, stream, segment)
        return Redo(latest, forced=_latest(self._forced, stream, segment))

    def _needed_ephemeris(self, segment: int) -> NeededEphemeris:
        decision = self.decision(Stream.EPHEMERIS, segment)
        slot = self.catalogue.ledger(segment).slot(Stream.EPHEMERIS)
        if decision is None:
            progress = EphemerisProgress.ABSENT
        elif not isinstance(decision, Recipe):
            progress = EphemerisProgress.HELD
        elif decision.is_met_by(slot):
            progress = EphemerisProgress.SETTLED
        else:
            progress = EphemerisProgress.DUE
        return NeededEphemeris(segment, progress, slot.current.name if slot.current else "")


def _latest(given: Iterable[AboutSegments], stream: Stream, segment: int) -> float:
    """When the latest of those orders that covers the segment was given; 0 if none does."""
    return max((one.given for one in given if one.covers(stream, segment)), default=0.0)
