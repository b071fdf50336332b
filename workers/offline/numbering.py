"""Where an output folder's orbit count comes from. Each number is stored once, as an order."""

from collections.abc import Sequence
from itertools import islice

from dprep import segments
from dprep.archive import orders
from dprep.archive.orders import Boot
from dprep.files import stored
from dprep.formats.fdd.tle import Tle, anchor_from
from dprep.orbit.numbering import Anchor
from dprep.streams import Stream
from workers.folder import advice
from workers.offline.known_products import OutputPlanner
from workers.offline.output import Output

_HAS_ITS_COUNT = "the folder has its count already; `dprep boot` corrects it"


class Numbering:
    """`notes` gets a line on each number that is not used, or that changes the count."""

    def __init__(self, output: Output, notes: list[str]) -> None:
        self._output = output
        self._orders = output.orders
        self._index = output.index
        self._reach = output.settings.station.reach
        self._notes = notes

    def give(self, initial: Sequence[Anchor | int], tles: Sequence[Tle], given: set[int]) -> None:
        """`given` is the segments of this run's files. The folder's own count comes first."""
        anchors = [one for one in initial if isinstance(one, Anchor)]
        plain = [one for one in initial if isinstance(one, int)]
        if plain and anchors and not self._orders.has_anchor():
            lacking = self._unnumbered(given)
            if lacking and all(segments.containing(one.tai93) > lacking[0] for one in anchors):
                self._give_plain(plain[-1], lacking)  # or else they would number its segment too
        self._give_anchors(anchors)
        for number in plain[:-1]:
            self._not_used(number, "a later one is for the same segment")
        lacking = self._unnumbered(given)
        while lacking and (anchor := self._from_known_products(lacking)):
            if not self._orders.give(Boot(anchor=anchor, reason="the products' count"), once=True):
                break
            lacking = self._unnumbered(given)

        waiting = stored.load_if_valid(int, self._orders.plain_orbit)
        if plain or waiting is not None:
            self._give_plain(plain[-1] if plain else int(waiting or 0), lacking)
        if tles:
            self._give_from_tle(tles, [] if initial else lacking, is_overruled=bool(initial))

    def _give_anchors(self, anchors: list[Anchor]) -> None:
        latest = {segments.containing(one.tai93): one for one in anchors}
        for anchor in anchors:
            segment = segments.containing(anchor.tai93)
            if anchor is not latest[segment]:
                self._not_used(anchor, "a later one is for the same segment")
                continue
            order = self._orders.order_for(anchor)
            if self._orders.give(order, once=True):
                if order.shift:
                    self._notes.append(f"Warning: {anchor}: {advice.count_change_text(order)}")
            elif anchor not in (one.anchor for one in self._standing()):
                self._not_used(anchor, "it was given before, and has since been corrected")
            near = self._index.segments_within(
                range(segment - self._reach, segment + self._reach + 1)
            )
            if not near and self._index.nearest(Stream.EPHEMERIS, -segments.FAR, 1) is not None:
                why = "no segment lies within station.lookback_days of it"
                self._not_used(anchor, why)

    def _give_plain(self, number: int, lacking: list[int]) -> None:
        """A number that the count began with never starts it again, even after a long gap."""
        has_count = self._orders.has_anchor() or self._first_orbits()
        began_with = {one.anchor.number for one in orders.of_kind(Boot, self._orders.every())}
        if lacking and number not in began_with.union(self._first_orbits()):
            anchor = Anchor(number, segments.start(lacking[0]))
            self._orders.give(Boot(anchor=anchor), once=True)
            self._orders.plain_orbit.unlink(missing_ok=True)
        elif has_count:
            self._orders.plain_orbit.unlink(missing_ok=True)
            if lacking or number not in began_with.union(self._first_orbits()):
                self._not_used(number, _HAS_ITS_COUNT)
        else:
            self._orders.give_orbit(number)
            self._notes.append("The orbit number is not used yet: there is no ephemeris to number")

    def _give_from_tle(
        self, tles: Sequence[Tle], lacking: list[int], *, is_overruled: bool
    ) -> None:
        if lacking:
            anchor = anchor_from(tles, lacking, self._reach)
            self._orders.give(Boot(anchor=anchor, reason="from a TLE"), once=True)
            self._notes.append(f"From the TLE: orbit {anchor}")
        else:
            why = "--initial-orbit wins over it" if is_overruled else "no segment lacks a number"
            self._notes.append(f"The TLE is not used: {why}")

    def _standing(self) -> list[Boot]:
        return list(orders.standing_boots(self._orders.every()).values())

    def _first_orbits(self) -> list[int]:
        """Of the earliest ephemeris product."""
        archive = self._output.root.archive
        esdt = self._output.settings.craft.esdt.product(Stream.EPHEMERIS).native
        for segment in islice(archive.segments_held(esdt, segments.ALL), 1):
            product = self._index.ledger(segment).slot(Stream.EPHEMERIS).current
            return list(product.orbits[:1]) if product else []
        return []

    def _unnumbered(self, given: set[int]) -> list[int]:
        """Of this run's segments, and of any that halted before the folder had a count."""
        self._index.catch_up()
        planner = OutputPlanner(self._output)
        wanted = given | self._index.due()
        if not self._orders.has_anchor():
            wanted.update(self._index.segments_within(segments.ALL))
        recount(planner, self._output)
        with_states = (at for at in sorted(wanted) if planner.source(Stream.EPHEMERIS, at))
        return [at for at in with_states if self._index.count(at) is None]

    def _from_known_products(self, lacking: list[int]) -> Anchor | None:
        planner = OutputPlanner(self._output)
        ends = (at for run in segments.runs_of(lacking) for at in dict.fromkeys(run))
        return next(filter(None, map(planner.anchor_near, ends)), None)

    def _not_used(self, orbit: Anchor | int, why: str) -> None:
        self._notes.append(f"--initial-orbit {orbit} is not used: {why}")


def recount(planner: OutputPlanner, output: Output) -> None:
    """Bring the counts up to date from the segments that are due. Any that changes is due too."""
    changed = output.index.due()
    changed |= planner.judged_with(changed)
    starts = changed | planner.beside(changed) | planner.beside_anchors(changed)
    output.index.make_due(set(planner.recount(list(starts))))
