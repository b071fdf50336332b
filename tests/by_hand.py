"""A station whose parts are called one by one in this process, against a real Redis server."""

import threading
import time
from dataclasses import replace

from support import APRIL, at, write

from dprep.files.stored import sha256
from dprep.orbit.numbering import Anchor
from dprep.streams import Pge
from workers.folder.receipts import raw_path
from workers.ingest.inbox import Signature
from workers.ingest.task import Ingester
from workers.production.producer import Producer
from workers.scheduling.scheduler import Scheduler
from workers.station import Station
from workers.store.arrivals import Settled


class ByHand:
    def __init__(self, root):
        self.station = station = Station.open(root, create=True)
        station.orders.give_orbit(Anchor(17000, at(APRIL)))
        self.ingester, self.producer = Ingester(station), Producer(station)
        self.scheduler = Scheduler(station, threading.Event())
        self.scheduler.sweep()
        while self.scheduler.build():
            pass

    def arrive(self, files):
        arrivals, inbox = self.station.store.arrivals, write(self.station.root.inbox, files)
        for name in files:
            signature = Signature.of((inbox / name).stat())
            arrivals.offer([Settled(name, signature, time.time(), time.time())])
        self.ingester.work()
        arrivals.advance(time.time(), [])
        while self.scheduler.plan():
            self.producer.work(Pge.EDOS)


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
