"""Opening, narrowing and closing requests, to agree with what the archive holds.

A mail is queued before the request that it speaks of is saved or closed, so none is lost.
"""

from dataclasses import replace
from functools import cached_property
from urllib.parse import unquote

from dprep import segments
from dprep.archive.ledger import Ledger, Version
from dprep.archive.orders import Cancel, of_kind, withdrawn
from dprep.planning.segment_state import State
from dprep.quality.paper.summary import Summary
from dprep.settings.station import Subscription
from dprep.streams import Stream
from workers.folder.requests import Request, Requests, cancellations, is_cancelled, outcome_of
from workers.folder.spool import Spool
from workers.log import log
from workers.station import Station
from workers.store.catalogue import StoredCatalogue
from workers.store.views import UNSETTLED
from workers.subscriptions import wording
from workers.subscriptions.matching import SubscriptionMatcher, recipients

_SETTLED = [state for state in State if state not in (*UNSETTLED, State.MISSING)]


def _never_came(first: int, last: int) -> str:
    if first == last:
        return "the segment never arrived"
    return f"{last - first + 1} segments never arrived"


class RequestReview:
    def __init__(
        self, station: Station, catalogue: StoredCatalogue, matcher: SubscriptionMatcher
    ) -> None:
        self._station = station
        self._matcher = matcher
        self._index = station.store.index
        self._planner = catalogue.planner()
        self._spool = Spool(station.root)
        self._orders = of_kind(Cancel, catalogue.orders)
        self._requests = Requests(station.root)
        self._catalogue = catalogue

    @cached_property
    def _open(self) -> dict[str, Request]:
        return {request.id: request for request in self._requests.open_ones()}

    def close_cancelled(self) -> None:
        for id, order in cancellations(self._orders).items():
            if (self._requests.folder / f"{id}.json").exists() and id in self._open:
                self._close(self._open[id], outcome_of(order))

    def close_unwanted(self) -> None:
        """Those that were opened before `ignore_request` was set."""
        asks_for = self._station.settings.asks_for
        if all(map(asks_for, Stream)):
            return
        for request in list(self._open.values()):
            if request.kind != "halt" and not asks_for(request.stream):
                self._close(request, "the settings no longer ask for data", quietly=True)

    def review(self, catalogue: StoredCatalogue, segment: int) -> None:
        ledger = catalogue.ledger(segment)
        views = catalogue.views(segment)
        for stream in Stream:
            view = views.get(stream)
            slot = ledger.slot(stream)
            is_unsettled = slot.provisional or (view and view.state in UNSETTLED)
            if not is_unsettled and not (slot.current and slot.current.is_recovered):
                self._review_product(stream, ledger)
        for stream, view in views.items():
            if stream is Stream.EPHEMERIS and view.state is State.HALTED:
                self._review_halt(segment)
            if view.hole_from is not None:
                self._review_hole(stream, range(view.hole_from, segment))
        hole = self._planner.hole_to_fill(segment)
        if hole and hole.due <= self._planner.now:
            self._review_hole(Stream.EPHEMERIS, range(hole.first, hole.last + 1))

    def _review_product(self, stream: Stream, ledger: Ledger) -> None:
        slot = ledger.slot(stream)
        open_requests = self._opened("granule", stream)
        request = next((one for one in open_requests if one.first == ledger.segment), None)
        version = slot.current
        if version is None:
            if request and slot.superseded:
                self._close(request, "its granule was withdrawn")
        elif version.is_only_a_fill:  # the request for its hole speaks for it
            if request:
                self._close(request, "its data was withdrawn")
        elif ledger.asks(stream) and self._station.settings.asks_for(stream):
            self._ask_for_replacement(stream, ledger.segment, version, request)
        else:
            if request:
                answer = ledger.slot(stream.replaced_by).current if version.replace else None
                new = answer or version
                outcome = f"{new.name}, from {new.pge.source} data: {new.summary.verdict}"
                self._close(request, outcome)
            self._announce_product(stream, ledger.segment, version)

    def _ask_for_replacement(
        self, stream: Stream, segment: int, version: Version, earlier: Request | None
    ) -> None:
        if earlier and earlier.source_key == str(version.source):
            return
        asks_again = not is_cancelled(self._orders, stream, segment, str(version.source))
        if earlier and self._lost_a_delivery(earlier):
            self._close(earlier, "its data was withdrawn, and what is left also falls short")
        elif earlier:  # the mail about a new request says enough
            self._close(earlier, "new data came, but it also falls short", quietly=asks_again)
        if not asks_again:
            return
        request = Request(
            kind="granule",
            stream=stream,
            first=segment,
            last=segment,
            reason=version.summary.verdict,
            to=recipients(self._fired_by(stream.replaced_by, version.summary)),
            granule=version.name,
            source_key=str(version.source),
            summary=version.summary,
        )
        self._raise(request)

    def _lost_a_delivery(self, request: Request) -> bool:
        """Whether one that its granule was made from has been withdrawn or condemned."""
        out = withdrawn(self._catalogue.orders)
        for version in self._catalogue.ledger(request.first).slot(request.stream).versions:
            if version.name == request.granule:
                return not self._station.receipts.are_in_use(version, out)
        return False

    def _announce_product(self, stream: Stream, segment: int, version: Version) -> None:
        """Mail those who subscribe to a product that asks for nothing."""
        to = self._station.settings.mail.to
        if version.summary.follows_missed_leap:
            self._spool.queue(wording.missed_leap(self._station.root, segment, to))
        elif version.summary.past_iers_table and version.iers_table:
            self._spool.queue(
                wording.past_iers_table(self._station.root, segment, version.iers_table, to)
            )
        is_silenced = version.summary.faults and stream is not Stream.EDOS_ATTITUDE  # by ID 5038
        if is_silenced:
            return
        fired = self._fired_by(stream, version.summary)
        is_excused = version.summary.excused or version.summary.between_passes
        if is_excused:  # the default subscription is there for requests alone
            fired = [one for one in fired if one.name != stream]
        for name in version.granules:
            wanting = [
                one
                for one in fired
                if name.startswith(one.esdt) and self._matcher.saw(one, version)
            ]
            if wanting:
                self._spool.queue(wording.notice(name, segment, version, recipients(wanting)))

    def _fired_by(self, stream: Stream, summary: Summary) -> list[Subscription]:
        missing = summary.met_missing
        if summary.is_wrong_as_a_whole:
            missing = max(missing, 1)  # it asks as one with a long gap does
        return self._matcher.of_product(stream, missing, summary.met_out_of_bounds)

    def close_spans(self) -> None:
        """Close or narrow the requests about holes and halts."""
        for request in list(self._open.values()):
            if request.kind != "granule":
                self._close_if_answered(request)
        if not self._has_withdrawals():
            return
        for request in [one for one in self._open.values() if one.kind == "hole"]:
            before = self._planner.nearest(request.stream, request.first, -1)
            after = self._planner.nearest(request.stream, request.last, 1)
            if before is None or after is None:
                self._close(request, "the data beside it was withdrawn")

    def _close_if_answered(self, request: Request) -> None:
        """Only once all that has come within its span has been dealt with."""
        stream = request.stream
        first = request.first
        last = request.last
        received = self._index.received(stream, first, last)
        if not received:
            return
        by_state = {state: self._index.having(stream, state, -1, first, last) for state in _SETTLED}
        settled = {segment for found in by_state.values() for segment in found}
        in_use = {segment for segment in received if self._planner.source(stream, segment)}
        if in_use - settled:
            return
        if request.kind == "halt" and not in_use:
            self._close(request, "its data was withdrawn")
        elif request.kind == "halt" and not by_state[State.HALTED]:
            self._close(request, "the orbit number is known", quietly=True)
        elif request.kind == "hole" and in_use:
            self._narrow(request, in_use)

    def _has_withdrawals(self) -> bool:
        return bool(withdrawn(self._planner.catalogue.orders))

    def _opened(self, kind: str, stream: Stream) -> list[Request]:
        return [one for one in self._open.values() if one.kind == kind and one.stream is stream]

    def _review_hole(self, stream: Stream, hole: range) -> None:
        if not self._station.settings.asks_for(stream):
            return
        if self._planner.nearest(stream, hole.stop, -1) != hole.start - 1:
            return  # something has just come or gone; the scheduler will speak again
        if stream is Stream.EPHEMERIS and self._awaits_fill(hole):
            return  # the request is to say whether one stands in
        asked = [range(one.first, one.last + 1) for one in self._opened("hole", stream)]
        asked += [
            range(o.first, o.last + 1)
            for o in self._orders
            if is_cancelled([o], stream, o.first, "hole")
        ]
        for first, last in segments.runs_of(
            at for at in hole if not any(at in span for span in asked)
        ):
            self._check_never_came(first, last)
            to = recipients(self._matcher.of_product(stream, 100, 0))
            reason = self._why(stream, first, last)
            self._raise(Request("hole", stream, first, last, reason=reason, to=to))

    def _awaits_fill(self, hole: range) -> bool:
        if not self._planner.hole_to_fill(hole.start):
            return False
        due = (recipe for segment in hole for recipe in self._planner.due(segment))
        return any(recipe.stream is Stream.EPHEMERIS for recipe in due)

    def _why(self, stream: Stream, first: int, last: int) -> str:
        reason = _never_came(first, last)
        product = self._catalogue.ledger(first).slot(stream).current
        if product and product.is_only_a_fill:
            reason += f"; a fill stands in, within {product.summary.fill_bound_metres:g} m"
        return reason

    def _check_never_came(self, first: int, last: int) -> None:
        """FDD is not asked for what may be in `raw/`, or in a file that has yet to be read."""
        for segment in {first, last}:
            self._catalogue.check_nothing_lost(segment)
        arrivals = self._station.store.arrivals
        for unread in (*map(unquote, arrivals.held_up()), *arrivals.inbox_faults()):
            raise OSError(f"the request waits for the inbox to be read ({unread})")

    def _review_halt(self, segment: int) -> None:
        """One request covers all the halted segments that one orbit number would free."""
        settings = self._station.settings
        reach = settings.station.reach
        if is_cancelled(self._orders, Stream.EPHEMERIS, segment, "halt"):
            return
        for one in self._opened("halt", Stream.EPHEMERIS):
            if one.first - reach <= segment <= one.last + reach:
                if not one.first <= segment <= one.last:
                    self._save(
                        replace(one, first=min(one.first, segment), last=max(one.last, segment))
                    )
                return
        reason = f"no orbit number is known within {settings.station.lookback_days:g} days"
        to = settings.mail.to
        self._raise(Request("halt", Stream.EPHEMERIS, segment, segment, reason=reason, to=to))

    def _narrow(self, hole: Request, received: set[int]) -> None:
        """What is still missing stays open, with no more mail: it has been asked for."""
        runs = segments.runs_of(at for at in range(hole.first, hole.last + 1) if at not in received)
        if not runs:
            self._close(hole, "the missing data has arrived")
        known = {(one.first, one.last) for one in self._opened("hole", hole.stream)}
        for rank, (first, last) in reversed(list(enumerate(runs))):
            rest = replace(hole, first=first, last=last, reason=self._why(hole.stream, first, last))
            if (first, last) not in known:
                self._save(self._requests.numbered(rest) if rank else rest)

    def _save(self, request: Request) -> None:
        self._requests.save(request)
        self._open[request.id] = request

    def _raise(self, request: Request) -> None:
        request = self._requests.numbered(request)
        self._spool.queue(
            wording.opening(self._station.root, self._station.settings.craft, request)
        )
        self._save(request)
        log.info("Opened request %s for %s: %s", request.id, request.span, request.reason)

    def _close(self, request: Request, outcome: str, *, quietly: bool = False) -> None:
        if not quietly:
            self._spool.queue(wording.closing(request, outcome))
        self._requests.close(request, outcome)
        del self._open[request.id]
        log.info("Closed request %s: %s", request.id, outcome)
