"""A station whose parts are called one by one in this process, against a real Redis server."""

import os
import threading
import time
from contextlib import suppress
from dataclasses import replace

from dprep.files.stored import sha256
from dprep.formats.daac import manifest
from dprep.orbit.numbering import Anchor
from dprep.streams import Pge
from tests.harness.deliveries import APRIL, at
from workers.folder.receipts import raw_path
from workers.ingest.inbox import Signature
from workers.jobs import Doer, PgeFailed
from workers.scheduling.scheduler import Scheduler
from workers.station import Station
from workers.store.arrivals import SettledFile
from workers.tries import NotYet


class ByHand:
    def __init__(self, root):
        Station.open(root, create=True).orders.give_orbit(Anchor(17000, at(APRIL)))
        self.start(root)

    def start(self, root):
        self.station = station = Station.open(root, create=True)
        self.doer = Doer(station)
        self.scheduler = Scheduler(station, threading.Event())
        self.scheduler.sweep()
        while self.scheduler.build():
            pass

    def arrive(self, files):
        self.take_in(files)
        while self.scheduler.plan():
            for pge in Pge:
                self.work(pge)

    def work(self, queue):
        """Do each job that has been asked for, as a worker that is sent its message does."""
        jobs = self.station.store.work.jobs[queue]
        while asked := jobs.asked_for.take(500):
            for job in sorted(asked, key=lambda job: (asked[job], job)):
                with suppress(NotYet):
                    with suppress(PgeFailed):
                        self.doer.do(queue, job)
                    with self.station.store.connection.together() as batch:
                        jobs.asked_for.finish(batch, [job])

    def take_in(self, files):
        """Records go first, as the watcher has it."""
        arrivals = self.station.store.arrivals
        for name in sorted(files, key=lambda name: not manifest.kind_of(name)):
            (path := self.station.root.inbox / name).parent.mkdir(exist_ok=True)
            path.write_bytes(files[name])
            os.utime(path, (now := time.time(), now))
            arrivals.offer([SettledFile(name, Signature.of(path.stat()), now, now)])
            self.work("ingest")
            path.unlink()
        arrivals.advance(time.time(), [])
        self.work("ingest")

    def tell(self):
        """Take in any orders, and then give the subscriptions their turn."""
        self.scheduler.sweep()
        self.arrive({})
        self.round()
        self.round()  # which sends what the hand-off has queued

    def round(self):
        self.doer.do("subscriptions", "round")


def moved(station, model, segment):
    """A copy of one delivery's receipt for another segment, with an empty folder under `raw/`."""
    digest, name = sha256(f"{model.pge}{segment}".encode()), f"old-{model.pge}-{segment}"
    place = raw_path(station.settings.craft, model.pge, at(segment), digest, name)
    (station.root.path / place).parent.mkdir(parents=True)
    origin, (piece,) = replace(model.origin, name=name, path=place, sha256=digest), model.pieces
    shift = at(segment) - at(piece.segment)
    covers = piece.covers[0] + shift, piece.covers[1] + shift
    piece = replace(piece, segment=segment, origin=origin, covers=covers, runs=(covers,))
    if phase := piece.phase:
        shift = round(shift / phase.period) * phase.period
        piece = replace(
            piece, phase=replace(phase, ascending=tuple(t + shift for t in phase.ascending))
        )
    return replace(model, origin=origin, pieces=(piece,), stamped=covers)
