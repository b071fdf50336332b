"""The scheduler: turns hints and deadlines into ready work, by the production rules."""

import time
from contextlib import suppress
from itertools import islice
from threading import Event
from typing import Any

from kombu.exceptions import KombuError
from redis import RedisError, WatchError

from dprep import segments, stored, timescale
from dprep.archive import orders, products
from dprep.orbit.numbering import Anchor
from dprep.planning.planner import Planner, State
from dprep.planning.rules import Recipe, Wait
from dprep.terra import Pge, Stream
from workers import index, leases, queues, rebuild, subscriptions
from workers.index import Hint, RedisCatalogue
from workers.station import Station, keep_going, log
from workers.views import UNSETTLED, View, stored_view, view_of

_HINTS_A_PASS = 100
_COUNTS_A_PASS = 500
_MOST_MESSAGES = 16  # in one Celery queue; each keeps a worker busy for a while
_IDLE_SECONDS, _GATHER_SECONDS = 0.25, 0.04
_SWEEP_SECONDS, _ERRANDS_SECONDS, _NOTICES_SECONDS = 1.0, 2.0, 1.0


class Scheduler:
    def __init__(self, station: Station, stop: Event) -> None:
        self._station, self._stop, self._redis, self._key = (
            station,
            stop,
            station.redis,
            station.key,
        )
        self._celery = queues.celery_app(station)
        self._swept = self._subscribed = 0.0

    def run(self) -> None:
        self._station.record_settings()
        subscriptions.register(self._station)
        with leases.role(self._station, "schedule") as lease:
            keep_going(lambda: self._step(lease), self._stop)

    def _step(self, lease: leases.Lease) -> None:
        with suppress(WatchError):  # Redis was wiped or another scheduler acted: look afresh
            if time.monotonic() > self._swept + _SWEEP_SECONDS:
                if not lease.take():
                    self._stop.wait(_SWEEP_SECONDS)
                    return
                self.sweep()
            handled = self.plan()
            self._call_workers()
            if not handled:
                events = self._key("events")
                self._redis.blmove(events, events, _IDLE_SECONDS, "LEFT", "LEFT")
            elif handled < _HINTS_A_PASS:
                # Hints are cheaper by the dozen, so the busier it is, the longer they gather.
                self._stop.wait(min(_GATHER_SECONDS * handled, _IDLE_SECONDS))

    def sweep(self) -> None:
        """Pick up what no hint announces: a new Redis, orders on disk, and abandoned work."""
        station = self._station
        if self._redis.get(self._key("index:epoch")) != rebuild.server_run(station):
            rebuild.rebuild(station)
        self._anchor_plain_orbit()
        index.take_new_orders(station)
        pipe = self._redis.pipeline()
        for staging in station.root.archive.staging_folders():
            segment = products.segment_of(staging)
            if not self._redis.exists(self._key("lease", segment)):
                pge = Pge(products.task_of(staging).partition("+")[0])
                queues.make_ready(station, pipe, pge, segment, reprocessing=False)
        pipe.execute()
        leases.note_progress(station, "schedule")
        self._swept = time.monotonic()

    def plan(self) -> int:
        """Handle a batch of hints as one transaction. Returns how many there were."""
        station, key = self._station, self._key
        with self._redis.pipeline() as pipe:
            pipe.watch(key("turn"))
            catalogue = RedisCatalogue(station)
            if not catalogue.epoch:
                self._swept = 0
                return 0
            reading = self._redis.pipeline(transaction=False)
            reading.lrange(key("events"), 0, _HINTS_A_PASS - 1)
            reading.lrange(key("backlog"), 0, _HINTS_A_PASS - 1)
            reading.zrangebyscore(key("index:timers"), 0, catalogue.clock, 0, _HINTS_A_PASS)
            live, bulk, due = reading.execute()
            hints = [text.split(":") for text in live + bulk] + [(Hint.LOOK, text) for text in due]
            if not hints:
                return 0
            pipe.multi()
            planner = Planner(catalogue, station.settings, catalogue.clock)
            lines = [
                line
                for segment in sorted(self._affected(pipe, planner, catalogue, hints))
                for line in self._review(pipe, planner, catalogue, segment)
            ]
            pipe.ltrim(key("events"), len(live), -1).ltrim(key("backlog"), len(bulk), -1)
            pipe.incr(key("turn")).execute()
        for line in lines:
            log.info("%s", line)
        return len(hints)

    def _affected(
        self, pipe: Any, planner: Planner, catalogue: RedisCatalogue, hints: list[Any]
    ) -> set[int]:
        named = {int(segment) for _, segment in hints}
        inputs = {int(segment) for kind, segment in hints if kind == Hint.INPUT}
        catalogue.prefetch(segment + step for segment in named for step in (-1, 0, 1))
        catalogue.prefetch(segment + step for segment in inputs for step in (-2, 2))
        beside = {
            near
            for segment in inputs
            for stream in Stream
            if not catalogue.entry(segment).pieces or planner.source(stream, segment)
            for way in (-1, 1)
            if (near := catalogue.nearest(stream, segment, way)) is not None
        }
        pending = list(inputs | beside)
        recounted = set(islice(planner.recount(pending), _COUNTS_A_PASS))
        index.hint(self._station, pipe, Hint.INPUT, set(pending), bulk=True)
        for segment in recounted:
            count = catalogue.entry(segment).count
            index.set_count(self._station, pipe, segment, count)
            if count and count.warning:
                log.warning("%s", count.warning)
        # Inertial attitude also follows the ephemeris products on either side.
        followers = {
            segment + step
            for segment in named
            for step in (-1, 1)
            if (source := planner.source(Stream.FDD_ATTITUDE, segment + step))
            and source.is_inertial
        }
        return named | beside | recounted | followers

    def _review(
        self, pipe: Any, planner: Planner, catalogue: RedisCatalogue, segment: int
    ) -> list[str]:
        """Queue a segment's due work, set its timer and store its views. Returns lines to log."""
        station, key = self._station, self._key
        ledger, deadlines = catalogue.entry(segment).ledger, []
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
            old = stored_view(catalogue.fields(segment), stream)
            new = view_of(planner, stream, segment, decision)
            if new != old:
                self._store_view(pipe, stream, segment, old, new)
                if (
                    new
                    and new.state in (State.WAITING, State.HALTED)
                    and not (old and old.state is new.state)
                ):
                    until = f", until {timescale.wall_iso(new.until)}" if new.until else ""
                    what = new.detail + until if new.waits_for else f"halted: {new.detail}"
                    lines.setdefault(what, f"{stream.label} {segments.iso(segment)} {what}")
        for stream in planner.orphans(segment):
            ready.setdefault(ledger.slot(stream).pge or Pge.EDOS, False)
        for pge, reprocessing in ready.items():
            queues.make_ready(station, pipe, pge, segment, reprocessing)
        if deadlines:
            pipe.zadd(key("index:timers"), {segment: min(deadlines)})
        else:
            pipe.zrem(key("index:timers"), segment)
        return list(lines.values())

    def _store_view(
        self, pipe: Any, stream: Stream, segment: int, old: View | None, new: View | None
    ) -> None:
        text = stored.dumps(new) if new else ""
        pipe.hset(index.segment_key(self._station, segment), f"view:{stream}", text)
        if old:
            pipe.zrem(self._key("index:state", stream, old.state), segment)
        if new:
            pipe.zadd(self._key("index:state", stream, new.state), {segment: segment})
        if not new or new.state not in UNSETTLED or new.hole_from is not None:
            pipe.sadd(self._key("notices"), segment)

    def _anchor_plain_orbit(self) -> None:
        """A plain number goes on the earliest segment, once all that came with it has been read."""
        root = self._station.root
        if not root.plain_orbit.exists():
            return
        catalogue = RedisCatalogue(self._station)
        first = catalogue.nearest(Stream.EPHEMERIS, -(10**6), 1)
        pieces = catalogue.entry(first).pieces if first is not None else ()
        if (
            first is not None
            and pieces
            and catalogue.clock >= min(p.origin.arrived for p in pieces)
        ):
            if not any(order.anchor for order in root.orders()):
                anchor = Anchor(int(root.plain_orbit.read_text()), segments.start(first))
                root.give(orders.anchoring(anchor, time.time()), once=True)
                log.info("The initial orbit is stored as %s", anchor)
            root.plain_orbit.unlink(missing_ok=True)

    def _call_workers(self) -> None:
        pipe, now = self._redis.pipeline(transaction=False), time.monotonic()
        for pge in Pge:
            pipe.zcard(self._key("ready", pge))
        pipe.scard(self._key("notices"))
        for queue in queues.QUEUES:
            pipe.llen(queues.message_key(self._station, queue))
        answers = pipe.execute()
        work, waiting = answers[: len(queues.QUEUES)], answers[len(queues.QUEUES) :]
        # Subscriptions also have errands that no notice announces: failures and unsent mail.
        work[-1] = int(
            now > self._subscribed + (_NOTICES_SECONDS if work[-1] else _ERRANDS_SECONDS)
        )
        self._subscribed = now if work[-1] else self._subscribed
        try:
            for queue, jobs, messages in zip(queues.QUEUES, work, waiting, strict=True):
                for _ in range(min(jobs, _MOST_MESSAGES) - messages):
                    self._celery.send_task(
                        queues.TASK, args=[queue], queue=queue, ignore_result=True
                    )
        except KombuError as error:
            raise RedisError(str(error)) from None
