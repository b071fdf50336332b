"""One arrival, and `dprep status`, with the whole mission indexed against an empty station.

The 110,000 entries are copies of one real segment's, moved in time; they have no files.
"""

from harness import heading, report, scratch, timed  # isort: skip

import subprocess
import time
from dataclasses import replace
from statistics import median
from threading import Event

from chaos import Fleet
from stations import DPREP
from support import APRIL, at, edos

from dprep.archive import orders
from dprep.orbit.numbering import Anchor
from dprep.streams import Pge, Stream
from workers.ingest.intake import Intake
from workers.monitoring import overview
from workers.production.producer import Producer
from workers.scheduling.scheduler import Scheduler
from workers.station import Station

MISSION, ARRIVALS = 110_000, 60


def fill(station):
    (model,) = (one for one in receipts.every(station.root) if one.pieces[0].segment == APRIL)
    fields = station.redis.hgetall(index.segment_key(station, APRIL))
    fields = {name: value for name, value in fields.items() if not name.startswith("piece")}
    pipe = station.redis.pipeline(transaction=False)
    for segment in range(APRIL - 100 - MISSION, APRIL - 100):
        origin = replace(model.origin, name=f"old{segment}")
        moved = replace(model, origin=origin, pieces=(replace(model.pieces[0], segment=segment),))
        index.add_delivery(station, pipe, moved, announce=False)
        pipe.hset(index.segment_key(station, segment), mapping=fields)
        for stream in (Stream.EPHEMERIS, Stream.EDOS_ATTITUDE):
            pipe.zadd(station.key("index:state", stream, "passed"), {segment: segment})
        if segment % 1000 == 0:
            pipe.execute()
    pipe.execute()


class Bench:
    """A station whose parts are called by hand, so that only their own work is timed."""

    def __init__(self, fleet):
        fleet.launch("redis").until(lambda: "Ready to accept" in fleet.log)
        self.station = station = Station.open(fleet.root, create=True)
        station.root.give(orders.anchoring(Anchor(120_000, at(APRIL)), time.time()))
        self.intake, self.scheduler = Intake(station), Scheduler(station, Event())
        self.scheduler.sweep()
        self.producer = Producer(station)

    def arrive(self, step):
        ((name, data),) = edos([step]).items()

        def handle():
            self.intake.take(name, data, (step, 0, name))
            self.scheduler.plan()
            self.producer.attend(Pge.EDOS)
            self.scheduler.plan()

        return timed(handle)

    def status(self):
        command = [*DPREP, "status", self.station.root.path, "--json"]
        return timed(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL))

    def gather(self):
        return timed(lambda: overview.gather(self.station, open_board(self.station)))


def compare(what, pairs):
    small, large = (median(column) * 1e3 for column in zip(*pairs, strict=True))
    report(
        what, f"{small:.1f} ms, then {large:.1f} ms, {large / small:.2f}x", "2x", large <= 2 * small
    )


def main():
    heading(f"An empty station against {MISSION:,} segments")
    patient = {"station.wait_seconds": 14400, "station.lease_seconds": 30}
    with (
        scratch() as folder,
        Fleet(folder / "a", patient) as one,
        Fleet(folder / "b", patient) as other,
    ):
        empty, full = Bench(one), Bench(other)
        for step in (0, 1):
            full.arrive(step)
        fill(full.station)
        report("Redis memory", f"{full.station.redis.info()['used_memory'] / 1e6:.0f} MB")
        compare("`dprep status`", [(empty.status(), full.status()) for _ in range(9)])
        for step in (0, 1):
            empty.arrive(step)
        steps = range(2, ARRIVALS + 2)
        compare("One arrival, to its product", [(empty.arrive(n), full.arrive(n)) for n in steps])
        for step in range(ARRIVALS + 2, 84):
            empty.arrive(step), full.arrive(step)
        compare(
            "The queries of `status` alone, from a week's data",
            [(empty.gather(), full.gather()) for _ in steps],
        )


if __name__ == "__main__":
    main()
