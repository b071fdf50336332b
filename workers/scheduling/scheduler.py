"""The scheduler's loop: keep the index whole, plan what hints name, and call the workers."""

import time
from collections.abc import Iterator
from contextlib import suppress
from threading import Event

from dprep import segments
from dprep.archive import products
from dprep.files import stored
from dprep.orbit.numbering import Anchor
from dprep.streams import Pge, Stream
from workers.log import log
from workers.scheduling.patrol import Patrol
from workers.scheduling.review import Review
from workers.station import Station, keep_going
from workers.store.broker import Caller
from workers.store.catalogue import StoredCatalogue
from workers.store.connection import Conflict
from workers.store.index import FAR
from workers.store.leases import Lease
from workers.store.planning import planning
from workers.store.queues import SUBSCRIPTIONS
from workers.store.rebuild import Rebuild, identity

_HINTS_A_PASS = 100
_IDLE_SECONDS = 0.25
_GATHER_SECONDS_A_HINT, _MOST_GATHER_SECONDS = 0.04, 0.7
_SWEEP_SECONDS, _ROUND_SECONDS, _NOTICES_SECONDS = 1.0, 2.0, 1.0


class Scheduler:
    def __init__(self, station: Station, stop: Event) -> None:
        self._station, self._store, self._stop = station, station.store, stop
        self._caller, self._patrol = Caller(station.store.connection), Patrol(station)
        self._rebuild: Rebuild | None = None
        self._steps: Iterator[bool] = iter(())
        self._swept = self._subscribed = 0.0

    def run(self) -> None:
        lease = self._store.leases.named("schedule", longest=5)
        with self._store.parts.role(lease, "schedule"):
            keep_going(lambda: self._step(lease), self._stop)

    def _step(self, lease: Lease) -> None:
        with suppress(Conflict):  # Redis was wiped or another scheduler acted: look afresh
            if time.monotonic() > self._swept + _SWEEP_SECONDS:
                if not lease.take():
                    self._rebuild = None
                    self._stop.wait(_SWEEP_SECONDS)
                    return
                self.sweep()
            building, handled = self.build(), self.plan()
            self._call_workers()
            if not (handled or building):
                self._patrol.step()
                self._store.index.wait_for_hint(_IDLE_SECONDS)
            elif handled < _HINTS_A_PASS and not building:
                # Hints are cheaper by the dozen, so the busier it is, the longer they gather.
                self._stop.wait(min(_GATHER_SECONDS_A_HINT * handled, _MOST_GATHER_SECONDS))

    def sweep(self) -> None:
        """Pick up what no hint announces: a new Redis, orders on disk, and abandoned work."""
        station, store = self._station, self._store
        catalogue, names = store.index.catalogue(), set(station.orders.names())
        indexed = store.index.order_names()
        if not self._rebuild and not (
            catalogue.epoch.startswith(identity(store.connection, station.settings))
            and catalogue.is_whole
            and indexed <= names
        ):
            self._rebuild = Rebuild(store, station.root, station.settings, station.receipts)
            self._steps = self._rebuild.steps()
            self.build()
        else:
            for name in sorted(names - indexed):
                if order := station.orders.mend(name):
                    store.index.add_order(name, order)
        for staging in station.root.archive.staging_folders():
            segment = products.segment_of(staging)
            if segment >= catalogue.floor and not store.leases.is_held(segment):
                store.queues.resume(Pge(products.task_of(staging).partition("+")[0]), segment)
        store.parts.note_progress("schedule")
        self._swept = time.monotonic()

    def build(self) -> bool:
        """Go on with a rebuild for a moment. False if there is none, or no more of it."""
        rebuild, self._rebuild, until = self._rebuild, None, time.monotonic() + _IDLE_SECONDS
        while rebuild and next(self._steps, False):
            if time.monotonic() > until:
                self._rebuild = rebuild
                return True
        return False

    def plan(self) -> int:
        """Handle a batch of hints as one transaction. Returns how many there were."""
        with planning(self._store) as current:
            catalogue = current.catalogue
            if not (
                catalogue.is_whole or (self._rebuild and catalogue.epoch == self._rebuild.epoch)
            ):
                self._swept, self._rebuild = 0, None
                return 0
            if catalogue.is_whole and self._anchor_plain_orbit(catalogue):
                self._swept = 0  # the sweep enters it, before any segment can halt for want of it
                return 0
            hints = current.take_hints(_HINTS_A_PASS)
            if self._rebuild:
                self._rebuild.deferred.update(at for _, at in hints if at < catalogue.floor)
            lines = Review(self._station, current).of(hints) if hints else []
        for line in lines:
            log.info("%s", line)
        return len(hints)

    def _anchor_plain_orbit(self, catalogue: StoredCatalogue) -> bool:
        """A plain number goes on the earliest segment, once all that came with it has been read.
        True if that has now been done."""
        orders = self._station.orders
        if (number := stored.load_sound(int, orders.plain_orbit)) is None:
            return False
        planner = catalogue.planner()
        first = planner.nearest(Stream.EPHEMERIS, -FAR, 1)
        if first is None or catalogue.clock < min(p.origin.arrived for p in planner.pieces(first)):
            return False
        if not orders.has_anchor():
            orders.give_orbit(anchor := Anchor(number, segments.start(first)))
            log.info("The initial orbit is stored as %s", anchor)
        orders.plain_orbit.unlink(missing_ok=True)
        return True

    def _call_workers(self) -> None:
        jobs, waited = self._store.queues.depths(list(Pge)), time.monotonic() - self._subscribed
        # Subscriptions also have work that no notice announces: failures, alarms and unsent mail.
        if waited > _ROUND_SECONDS or (waited > _NOTICES_SECONDS and self._store.notices.count()):
            jobs[SUBSCRIPTIONS], self._subscribed = 1, time.monotonic()
        self._caller.call(jobs)
