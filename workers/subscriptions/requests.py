"""Opening, narrowing and closing requests, to agree with what the archive holds.

A mail is queued before the request that it speaks of is saved or closed, so none is lost.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from urllib.parse import unquote

from dprep.archive.ledger import Ledger
from dprep.archive.orders import withdrawn
from dprep.planning.planner import State
from dprep.streams import Stream
from workers.folder.requests import Request, Requests, cancellations, is_cancelled, outcome_of
from workers.folder.spool import Spool
from workers.log import log
from workers.station import Station
from workers.store.catalogue import StoredCatalogue
from workers.store.views import UNSETTLED
from workers.subscriptions import wording
from workers.subscriptions.audience import Audience, recipients

_SETTLED = [state for state in State if state not in (*UNSETTLED, State.MISSING)]


def _runs(ascending: Iterable[int]) -> list[tuple[int, int]]:
    """The first and last of each run of consecutive segments."""
    groups = groupby(enumerate(ascending), lambda pair: pair[1] - pair[0])
    return [(run[0][1], run[-1][1]) for run in (list(group) for _, group in groups)]


def _never_came(first: int, last: int) -> str:
    return f"{f'{last - first + 1} segments' if last > first else 'the segment'} never arrived"


class RequestReview:
    def __init__(self, station: Station, catalogue: StoredCatalogue, audience: Audience) -> None:
        self._station, self._audience, self._index = station, audience, station.store.index
        self._planner, self._spool = catalogue.planner(), Spool(station.root)
        self._orders = [order for order in catalogue.orders if order.kind == "cancel"]
        self._requests, self._catalogue = Requests(station.root), catalogue

    @cached_property
    def _open(self) -> dict[str, Request]:
        return {request.id: request for request in self._requests.open_ones()}

    def close_cancelled(self) -> None:
        for id, order in cancellations(self._orders).items():
            if (self._requests.folder / f"{id}.json").exists() and id in self._open:
                self._close(self._open[id], outcome_of(order))

    def review(self, catalogue: StoredCatalogue, segment: int) -> None:
        ledger, views = catalogue.ledger(segment), catalogue.views(segment)
        for stream in Stream:
            view, product = views.get(stream), ledger.slot(stream).current
            if not (view and view.state in UNSETTLED) and not (product and product.is_recovered):
                self._review_product(stream, ledger)
        for stream, view in views.items():
            if stream is Stream.EPHEMERIS and view.state is State.HALTED:
                self._review_halt(segment)
            if view.hole_from is not None:
                self._review_hole(stream, range(view.hole_from, segment))

    def _review_product(self, stream: Stream, ledger: Ledger) -> None:
        segment, slot = ledger.segment, ledger.slot(stream)
        standing = next(
            (one for one in self._opened("granule", stream) if one.first == segment), None
        )
        if (version := slot.current) is None:
            if standing and slot.superseded:
                self._close(standing, "its granule was withdrawn", quietly=True)
            return
        summary = version.summary
        # A granule with no node, or with a break, asks as one with a long gap does.
        missing = max(summary.met_missing, summary.no_nodes, summary.break_metres is not None)
        fired = self._audience.of_product(stream, missing, summary.met_out_of_bounds)
        if ledger.asks(stream):
            fired = self._audience.of_product(
                stream.replaced_by, missing, summary.met_out_of_bounds
            )
            if standing and standing.source_key == version.source_key:
                return
            if standing:
                self._close(standing, "new data came, but it also falls short", quietly=True)
            if not is_cancelled(self._orders, stream, segment, version.source_key):
                about = version.name, version.source_key, summary
                self._raise(
                    Request(
                        "granule",
                        stream,
                        segment,
                        segment,
                        summary.verdict,
                        recipients(fired),
                        *about,
                    )
                )
            return
        if standing:
            new = (ledger.slot(stream.replaced_by).current if version.replace else None) or version
            self._close(standing, f"{new.name}, from {new.pge.source} data: {new.summary.verdict}")
        silenced = bool(summary.faults) and stream is not Stream.EDOS_ATTITUDE  # by ID 5038
        for name in version.files if fired and not silenced else ():
            wanting = [
                one
                for one in fired
                if name.startswith(one.esdt) and self._audience.saw(one, version)
            ]
            if not name.endswith(".met"):
                self._spool.queue(wording.notice(name, segment, version, recipients(wanting)))

    def close_spans(self) -> None:
        """Of holes and halts: once all that has come within one has been dealt with."""
        for one in [request for request in self._open.values() if request.kind != "granule"]:
            if not (received := self._index.received(one.stream, one.first, one.last)):
                continue
            states = {
                s: self._index.having(one.stream, s, -1, one.first, one.last) for s in _SETTLED
            }
            settled = {segment for found in states.values() for segment in found}
            if any(self._planner.source(one.stream, at) for at in received if at not in settled):
                continue
            if one.kind == "halt" and not states[State.HALTED]:
                self._close(one, "the orbit number is known", quietly=True)
            elif one.kind == "hole" and (
                came := {at for at in settled if self._planner.source(one.stream, at)}
            ):
                self._narrow(one, came)
        for one in [request for request in self._open.values() if request.kind == "hole"]:
            sides = (
                self._planner.nearest(one.stream, at, way)
                for at, way in ((one.first, -1), (one.last, 1))
            )
            if self._has_withdrawals() and None in sides:
                self._close(one, "the data beside it was withdrawn", quietly=True)

    def _has_withdrawals(self) -> bool:
        return bool(withdrawn(self._planner.catalogue.orders))

    def _opened(self, kind: str, stream: Stream) -> list[Request]:
        return [one for one in self._open.values() if one.kind == kind and one.stream is stream]

    def _review_hole(self, stream: Stream, hole: range) -> None:
        if self._planner.nearest(stream, hole.stop, -1) != hole.start - 1:
            return  # something has just come or gone; the scheduler will speak again
        asked = [range(one.first, one.last + 1) for one in self._opened("hole", stream)]
        asked += [
            range(o.first, o.last + 1)
            for o in self._orders
            if is_cancelled([o], stream, o.first, "hole")
        ]
        for first, last in _runs(at for at in hole if not any(at in span for span in asked)):
            self._check_never_came(first, last)
            to = recipients(self._audience.of_product(stream, 100, 0))
            self._raise(Request("hole", stream, first, last, _never_came(first, last), to))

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
        self._raise(Request("halt", Stream.EPHEMERIS, segment, segment, reason, settings.mail.to))

    def _narrow(self, hole: Request, received: set[int]) -> None:
        """What is still missing stays open, with no more mail: it has been asked for."""
        runs = _runs(at for at in range(hole.first, hole.last + 1) if at not in received)
        if not runs:
            self._close(hole, "the missing data has arrived")
        known = {(one.first, one.last) for one in self._opened("hole", hole.stream)}
        for rank, (first, last) in reversed(list(enumerate(runs))):
            rest = replace(hole, first=first, last=last, reason=_never_came(first, last))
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
