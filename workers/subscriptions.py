"""The subscription worker (paper 6.3, 6.4): makes requests and mail agree with the archive.

It compares states and never reacts to an event as such, so running it twice changes nothing.
A letter is queued before the request that it speaks of is saved or closed, so none is lost.
"""

from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from itertools import groupby
from pathlib import Path

from dprep import durable, stored
from dprep.archive.ledger import Version
from dprep.planning.planner import STREAMS_WITH_HOLES, State
from dprep.settings.station import Subscription
from dprep.stored import sha256
from dprep.terra import STREAM_OF_ESDT, Stream
from workers import failures, leases, letters
from workers.failures import Failure
from workers.index import RedisCatalogue
from workers.post import Post, Push
from workers.requests import Request, Requests
from workers.station import Station, log
from workers.views import UNSETTLED, View, stored_view

_NOTICES_A_TURN = 500
_SETTLED = [state for state in State if state not in (*UNSETTLED, State.MISSING)]


def register(station: Station) -> None:
    """Note when each subscription began, so that it says nothing of older granules."""
    for subscription in station.settings.active_subscriptions:
        durable.write(_since_file(station, subscription), b"", keep_existing=True)


def _key(subscription: Subscription) -> str:
    return sha256(f"{subscription.name} {subscription.esdt}".encode())[:10]


def _since_file(station: Station, subscription: Subscription) -> Path:
    return station.root.state / "subscriptions" / _key(subscription)


def _today() -> date:
    return datetime.now(UTC).date()


def _recipients(subscriptions: Iterable[Subscription]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(address for one in subscriptions for address in one.to))


def _fires(subscription: Subscription, missing: int, out_of_bounds: int) -> bool:
    pairs = (
        (subscription.missing_percent, missing),
        (subscription.out_of_bounds_percent, out_of_bounds),
    )
    given = [value >= threshold for threshold, value in pairs if threshold is not None]
    return any(given) or not given


def _runs(ascending: Iterable[int]) -> list[tuple[int, int]]:
    """The first and last of each run of consecutive segments."""
    groups = groupby(enumerate(ascending), lambda pair: pair[1] - pair[0])
    return [(run[0][1], run[-1][1]) for run in (list(group) for _, group in groups)]


def _never_came(first: int, last: int) -> str:
    return f"{f'{last - first + 1} segments' if last > first else 'the segment'} never arrived"


class Subscriber:
    def __init__(self, station: Station) -> None:
        self._station, self._redis, self._root = station, station.redis, station.root
        self._requests, self._post = Requests(station.root), Post(station)
        self._live: list[Subscription] = []
        self._open: dict[str, Request] = {}

    def attend(self) -> None:
        station = self._station
        lease = leases.Lease(
            station, "subscriptions", min(station.settings.station.lease_seconds, 10)
        )
        if not lease.take():
            return
        try:
            with lease.kept():
                self._check_expiry()
                self._review_notices()
                self._announce_failures()
                self._post.deliver()
                leases.note_progress(station, "subscriptions")
        finally:
            lease.release()

    def _check_expiry(self) -> None:
        active = self._station.settings.active_subscriptions
        self._live = [one for one in active if not one.expires or _today() <= one.expires]
        for one in active:
            if one.expires and _today() + timedelta(one.warn_days) >= one.expires:
                self._post.queue(letters.expiring(one, _key(one)))

    def _review_notices(self) -> None:
        # Notices move aside while they are worked on: a crash keeps them, and a new one for
        # the same segment is not swallowed.
        fresh, in_hand = self._station.key("notices"), self._station.key("notices-in-hand")
        if not self._redis.exists(in_hand):
            if not self._redis.exists(fresh):
                return
            self._redis.rename(fresh, in_hand)
        batch = sorted(map(int, self._redis.srandmember(in_hand, _NOTICES_A_TURN)))
        catalogue = RedisCatalogue(self._station, batch)
        if not (batch and catalogue.epoch):
            return
        self._open = {request.id: request for request in self._requests.open_ones()}
        for segment in batch:
            for stream in Stream:
                view = stored_view(catalogue.fields(segment), stream)
                if not view or view.state not in UNSETTLED:
                    slot = catalogue.entry(segment).ledger.slot(stream)
                    self._review_product(stream, segment, slot.current, bool(slot.superseded))
                if view and stream in STREAMS_WITH_HOLES:
                    self._review_hole(stream, segment, view)
                if view and stream is Stream.EPHEMERIS and view.state is State.HALTED:
                    self._review_halt(segment)
        self._close_spans()
        self._redis.srem(in_hand, *batch)

    def _on(self, stream: Stream, missing: int, out_of_bounds: int) -> list[Subscription]:
        ours = (one for one in self._live if STREAM_OF_ESDT.get(one.esdt) is stream)
        return [one for one in ours if _fires(one, missing, out_of_bounds)]

    def _opened(self, kind: str, stream: Stream) -> list[Request]:
        return [one for one in self._open.values() if one.kind == kind and one.stream is stream]

    def _review_product(
        self, stream: Stream, segment: int, version: Version | None, had_one: bool
    ) -> None:
        standing = next(
            (one for one in self._opened("granule", stream) if one.first == segment), None
        )
        if version is None:
            if standing and had_one:
                self._close(standing, "its granule was withdrawn", quietly=True)
            return
        summary = version.summary
        # A granule with no node asks as one with a long gap does.
        missing = max(summary.met_missing, summary.no_nodes)
        fired = self._on(stream, missing, summary.met_out_of_bounds)
        if version.replace:
            if standing and standing.source_key == version.source_key:
                return
            reason = summary.verdict
            if standing:
                self._close(standing, "new data came, but it also falls short", quietly=True)
            to, name = _recipients(fired), version.name
            self._raise(
                Request(
                    "granule",
                    stream,
                    segment,
                    segment,
                    reason,
                    to,
                    name,
                    version.source_key,
                    summary,
                )
            )
            return
        if standing:
            self._close(
                standing, f"{version.name}, from {version.pge.source} data: {summary.verdict}"
            )
        silenced = bool(summary.faults) and stream is not Stream.EDOS_ATTITUDE  # by ID 5038
        for name in version.files if fired and not silenced else ():
            wanting = [
                one for one in fired if name.startswith(one.esdt) and self._saw(one, version)
            ]
            if not name.endswith(".met"):
                self._post.queue(letters.notice(name, segment, version, _recipients(wanting)))

    def _saw(self, subscription: Subscription, version: Version) -> bool:
        since = _since_file(self._station, subscription)
        return since.exists() and since.stat().st_mtime <= version.produced

    def _review_hole(self, stream: Stream, segment: int, view: View) -> None:
        if view.hole_from is None:
            return
        asked = [range(one.first, one.last + 1) for one in self._opened("hole", stream)]
        hole = range(view.hole_from, segment)
        if self._redis.zcount(self._station.key("index:received", stream), hole[0], hole[-1]):
            return  # something has just come; the scheduler will speak again
        for first, last in _runs(at for at in hole if not any(at in span for span in asked)):
            to = _recipients(self._on(stream, 100, 0))
            self._raise(Request("hole", stream, first, last, _never_came(first, last), to))

    def _review_halt(self, segment: int) -> None:
        """One request covers all the halted segments that one orbit number would free."""
        settings = self._station.settings
        reach = settings.station.reach
        for one in self._opened("halt", Stream.EPHEMERIS):
            if one.first - reach <= segment <= one.last + reach:
                if not one.first <= segment <= one.last:
                    wider = replace(one, first=min(one.first, segment), last=max(one.last, segment))
                    self._requests.save(wider)
                    self._open[one.id] = wider
                return
        reason = f"no orbit number is known within {settings.station.lookback_days:g} days"
        self._raise(Request("halt", Stream.EPHEMERIS, segment, segment, reason, settings.mail.to))

    def _close_spans(self) -> None:
        for one in [request for request in self._open.values() if request.kind != "granule"]:
            pipe = self._redis.pipeline()
            pipe.zrangebyscore(self._station.key("index:received", one.stream), one.first, one.last)
            for state in _SETTLED:
                pipe.zcount(
                    self._station.key("index:state", one.stream, state), one.first, one.last
                )
            received, *counts = pipe.execute()
            if not received or sum(counts) < len(received):
                continue
            if one.kind == "hole":
                self._narrow(one, set(map(int, received)))
            elif not counts[_SETTLED.index(State.HALTED)]:
                self._close(one, "the orbit number is known", quietly=True)

    def _narrow(self, hole: Request, received: set[int]) -> None:
        """What is still missing stays open, with no more mail: it has been asked for."""
        runs = _runs(at for at in range(hole.first, hole.last + 1) if at not in received)
        if not runs:
            self._close(hole, "the missing data has arrived")
        known = {(one.first, one.last) for one in self._opened("hole", hole.stream)}
        for rank, (first, last) in reversed(list(enumerate(runs))):
            rest = replace(hole, first=first, last=last, reason=_never_came(first, last))
            if (first, last) not in known:
                rest = self._requests.numbered(rest) if rank else rest
                self._requests.save(rest)
                self._open[rest.id] = rest

    def _raise(self, request: Request) -> None:
        request = self._requests.numbered(request)
        self._post.queue(letters.opening(self._root, request))
        self._requests.save(request)
        self._open[request.id] = request
        log.info("Opened request %s for %s: %s", request.id, request.span, request.reason)

    def _close(self, request: Request, outcome: str, *, quietly: bool = False) -> None:
        if not quietly:
            self._post.queue(letters.closing(request, outcome))
        self._requests.close(request, outcome)
        del self._open[request.id]
        log.info("Closed request %s: %s", request.id, outcome)

    def _announce_failures(self) -> None:
        folder = failures.unannounced(self._root)
        for failure in stored.load_all(Failure, folder):
            fired = [
                one
                for one in self._live
                if one.failed_pge in ("any", failure.pge)
                and one.pge_version in ("", failure.pge_version)
            ]
            self._post.queue(letters.failed(self._root, failure, _recipients(fired)))
            for one in fired:
                if one.ftp_url:
                    self._post.queue(
                        Push(f"push-{_key(one)}-{failure.id}", one.name, failure.tar_name)
                    )
            (folder / f"{failure.id}.json").unlink(missing_ok=True)
