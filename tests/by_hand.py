"""A station whose parts are called one by one in this process, against a real Redis server."""

import os
import threading
import time
from dataclasses import replace

from support import APRIL, at

from dprep.files.stored import sha256
from dprep.formats.daac import manifest
from dprep.orbit.numbering import Anchor
from dprep.streams import Pge
from workers.folder.receipts import raw_path
from workers.ingest.inbox import Signature
from workers.ingest.task import Ingester
from workers.production.producer import Producer
from workers.scheduling.scheduler import Scheduler
from workers.station import Station
from workers.store.arrivals import SettledFile
from workers.subscriptions.subscriber import Subscriber


class ByHand:
    def __init__(self, root):
        Station.open(root, create=True).orders.give_orbit(Anchor(17000, at(APRIL)))
        self.start(root)

    def start(self, root):
        self.station = station = Station.open(root, create=True)
        self.ingester, self.producer = Ingester(station), Producer(station)
        self.subscriber = Subscriber(station)
        self.scheduler = Scheduler(station, threading.Event())
        self.scheduler.sweep()
        while self.scheduler.build():
            pass

    def arrive(self, files):
        self.take_in(files)
        while self.scheduler.plan():
            for pge in Pge:
                while self.station.store.work.depths()[pge]:
                    self.producer.work(pge)

    def take_in(self, files):
        """Records go first, as the watcher has it."""
        arrivals = self.station.store.arrivals
        for name in sorted(files, key=lambda name: not manifest.kind_of(name)):
            (path := self.station.root.inbox / name).parent.mkdir(exist_ok=True)
            path.write_bytes(files[name])
            os.utime(path, (now := time.time(), now))
            arrivals.offer([SettledFile(name, Signature.of(path.stat()), now, now)])
            self._ingest()
            path.unlink()
        arrivals.advance(time.time(), [])
        self._ingest()

    def tell(self):
        """Take in any orders, and then give the subscriptions their turn."""
        self.scheduler.sweep()
        self.arrive({})
        self.subscriber.work()
        self.subscriber.work()  # which sends what the hand-off has queued

    def _ingest(self):
        while self.station.store.work.depths()["ingest"]:
            self.ingester.work()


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
