"""The scheduler's loop: keep the index whole, plan what replan jobs name, and call the workers."""

import time
from collections.abc import Iterator
from contextlib import suppress
from threading import Event

from dprep import segments
from dprep.archive import products
from dprep.files import stored
from dprep.orbit.numbering import Anchor
from dprep.segments import FAR
from dprep.streams import Pge, Stream
from workers.folder import tables
from workers.log import log, log_once
from workers.membership import repeat_as_leader
from workers.scheduling.integrity import IntegrityScan
from workers.scheduling.new_tables import TableWatch
from workers.scheduling.pruner import Pruner
from workers.scheduling.review import Review
from workers.station import OUTAGES, Station
from workers.store.broker import Dispatcher
from workers.store.catalogue import StoredCatalogue
from workers.store.connection import Conflict
from workers.store.jobs import SUBSCRIPTIONS, Priority
from workers.store.leases import repeating
from workers.store.planning import planning
from workers.store.rebuild import Rebuild, identity
from workers.store.work_queues import ROUND

_JOBS_A_PASS = 200
_IDLE_SECONDS = 0.25
_GATHER_SECONDS_A_JOB = 0.04
_MOST_GATHER_SECONDS = 0.7
_SWEEP_SECONDS = 1.0
_ROUND_SECONDS = 2.0
_NOTIFY_JOBS_SECONDS = 1.0


class Scheduler:
    def __init__(self, station: Station, stop: Event) -> None:
        self._station = station
        self._store = station.store
        self._stop = stop
        self._dispatcher = Dispatcher(station.store.connection)
        self._integrity_scan = IntegrityScan(station)
        self._table_watch = TableWatch(station)
        self._pruner = Pruner(station)
        self._rebuild: Rebuild | None = None
        self._steps: Iterator[bool] = iter(())
        self._swept = 0.0
        self._subscribed = 0.0
        # An index that no scheduler was tending may be of the folder before it was restored.
        self._is_trusted = False

    def run(self) -> None:
        with repeating(self._do_chores, _SWEEP_SECONDS):
            repeat_as_leader(self._station, "schedule", self._step, self._stand_by, self._stop)

    def _do_chores(self) -> None:
        """What may take long, and so has a thread of its own."""
        station = self._station
        try:
            station.root.check()
            tables.fetch_if_due(station.root, station.settings.tables.url)
            self._pruner.prune_if_due()
        except OUTAGES as error:
            log_once("Fetching tables, or pruning, will be tried again", error)

    def _stand_by(self) -> None:
        self._rebuild = None
        self._is_trusted = True

    def _step(self) -> None:
        with suppress(Conflict):  # Redis was wiped or another scheduler acted: look afresh
            if time.monotonic() > self._swept + _SWEEP_SECONDS:
                self.sweep()
            building = self.build()
            handled = self.plan()
            self.dispatch()
            if not (handled or building):
                self._integrity_scan.step()
                self._store.work.wait_for_replan(_IDLE_SECONDS)
            elif handled < _JOBS_A_PASS and not building:
                # Replan jobs are cheaper by the dozen, so the busier it is, the longer they gather.
                self._stop.wait(min(_GATHER_SECONDS_A_JOB * handled, _MOST_GATHER_SECONDS))

    def sweep(self) -> None:
        """Pick up what no replan job announces: a new Redis, orders on disk, and abandoned work."""
        station = self._station
        catalogue = self._store.index.catalogue()
        orders_on_disk = set(station.orders.names())
        orders_in_index = self._store.index.order_names()
        is_sound = self._is_sound(catalogue) and orders_in_index <= orders_on_disk
        if self._rebuild or is_sound:
            for name in sorted(orders_on_disk - orders_in_index):
                if order := station.orders.mend(name):
                    self._store.index.add_order(name, order)
        else:
            self._rebuild = Rebuild(self._store, station.root, station.settings, station.receipts)
            self._steps = self._rebuild.steps()
            self.build()
            self._is_trusted = True
        self._queue_abandoned_runs(catalogue)
        if not self._rebuild:
            self._table_watch.look()
        self._swept = time.monotonic()

    def _is_sound(self, catalogue: StoredCatalogue) -> bool:
        """Whether the index was built to its end, on this server and with these settings."""
        if not self._is_trusted or catalogue.is_building:
            return False
        return catalogue.epoch.startswith(identity(self._store.connection, self._station.settings))

    def _queue_abandoned_runs(self, catalogue: StoredCatalogue) -> None:
        """A staging folder whose job nobody holds was left by a worker that died."""
        work = self._store.work
        with self._store.connection.together() as batch:
            for staging in self._station.root.archive.staging_folders():
                segment = products.segment_of(staging)
                pge = Pge(products.task_of(staging).partition("+")[0])
                if segment >= catalogue.floor and not work.runs[pge].is_held(segments.iso(segment)):
                    work.make_ready(batch, pge, {segment: False})

    def build(self) -> bool:
        """Go on with a rebuild for a moment. False if there is none, or no more of it."""
        rebuild = self._rebuild
        if rebuild is None:
            return False
        self._rebuild = None  # so that one which ends, or raises, is not taken up again
        until = time.monotonic() + _IDLE_SECONDS
        for is_busy in self._steps:
            if not is_busy or time.monotonic() > until:
                self._rebuild = rebuild
                return True
        return False

    def plan(self) -> int:
        """Handle a batch of replan jobs as one transaction. Returns how many there were."""
        with planning(self._store, _JOBS_A_PASS) as current:
            catalogue = current.catalogue
            is_our_rebuild = self._rebuild and catalogue.epoch == self._rebuild.epoch
            if not (catalogue.is_whole or is_our_rebuild):
                self._swept = 0
                self._rebuild = None
                return 0
            if catalogue.is_whole and self._anchor_plain_orbit(catalogue):
                self._swept = 0  # the sweep enters it, before any segment can halt for want of it
                return 0
            replans = current.take_replans(_JOBS_A_PASS)
            if self._rebuild:
                self._rebuild.deferred.update(at for _, at in replans if at < catalogue.floor)
            lines = Review(self._station, current).of(replans) if replans else []
        for line in lines:
            log.info("%s", line)
        return len(replans)

    def _anchor_plain_orbit(self, catalogue: StoredCatalogue) -> bool:
        """A plain number goes on the earliest segment, once all that came with it has been read.
        True if that has now been done."""
        orders = self._station.orders
        if (number := stored.load_if_valid(int, orders.plain_orbit)) is None:
            return False
        planner = catalogue.planner()
        first = planner.nearest(Stream.EPHEMERIS, -FAR, 1)
        if first is None or catalogue.clock < min(p.origin.arrived for p in planner.pieces(first)):
            return False
        orders.place_plain_orbit(Anchor(number, segments.start(first)))
        return True

    def dispatch(self) -> None:
        work = self._store.work
        waited = time.monotonic() - self._subscribed
        # A round of the subscriptions also has work with no segment: failures and unsent mail.
        has_news = waited > _NOTIFY_JOBS_SECONDS and work.depths()[SUBSCRIPTIONS]
        if has_news or waited > _ROUND_SECONDS:
            with self._store.connection.together() as batch:
                work.rounds.ask_for(batch, {ROUND: Priority.LIVE})
            self._subscribed = time.monotonic()
        for jobs in (*work.runs.values(), work.rounds):
            self._dispatcher.dispatch(jobs)
