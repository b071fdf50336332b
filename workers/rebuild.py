"""Building the index again from the files, whenever Redis may have lost anything."""

import time
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeVar

from dprep.planning.planner import Planner
from workers import index, leases, receipts
from workers.index import Hint
from workers.station import Station, log

T = TypeVar("T")


def server_run(station: Station) -> str:
    """Changes with every restart or failover, after which the last writes may be missing."""
    return str(station.redis.info("server")["run_id"])


def rebuild(station: Station) -> None:
    """The watcher and workers may go on meanwhile: each writes its file before the index."""
    redis, started, run = station.redis, time.monotonic(), server_run(station)
    redis.delete(station.key("index:epoch"), station.key("backlog"))
    redis.incr(station.key("turn"))
    for keys in _batches(redis.scan_iter(station.key("index:*"), count=2000)):
        redis.unlink(*keys)
    with redis.pipeline() as guard:
        # If Redis is wiped or restarted part way, the last step fails and it all starts again.
        guard.watch(station.key("turn"))
        index.take_new_orders(station)
        received: set[int] = set()
        for deliveries in _batches(receipts.every(station.root)):
            pipe = redis.pipeline(transaction=False)
            for delivery in deliveries:
                index.add_delivery(station, pipe, delivery, announce=False)
                received.update(piece.segment for piece in delivery.pieces)
            pipe.execute()
            leases.note_progress(station, "schedule")
        for ledgers in _batches(station.root.archive.all_ledgers()):
            pipe = redis.pipeline(transaction=False)
            for ledger in ledgers:
                index.set_ledger(station, pipe, ledger)
                received.add(ledger.segment)
            pipe.execute()
            leases.note_progress(station, "schedule")
        _count_orbits(station, sorted(received))
        guard.multi()
        for batch in _batches(sorted(received)):
            index.hint(station, guard, Hint.INPUT, batch, bulk=True)
        guard.set(station.key("index:epoch"), run)
        guard.execute()
    if received:
        seconds = time.monotonic() - started
        log.info("Indexed %d segments from the files in %.1f s", len(received), seconds)


def _count_orbits(station: Station, received: list[int]) -> None:
    """Forwards, then backwards, so that no segment is ever seen without the count that it had."""
    for order in (received, received[::-1]):
        for batch in _batches(order):
            catalogue = index.RedisCatalogue(station, batch)
            planner, pipe = Planner(catalogue, station.settings, 0), station.redis.pipeline(False)
            for segment in batch:
                count = catalogue.entry(segment).count
                if not count and planner.recount_one(segment):
                    index.set_count(station, pipe, segment, catalogue.entry(segment).count)
            pipe.execute()
            leases.note_progress(station, "schedule")


def _batches(items: Iterable[T]) -> Iterator[list[T]]:
    iterator = iter(items)
    while batch := list(islice(iterator, 500)):
        yield batch
