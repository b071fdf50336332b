"""What follows from the record of an arrival: where its bytes lie, its receipt, and its reason.

Each step is safe to repeat, and all of them are done again after any interruption.
"""

import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from dprep.archive.deliveries import Delivery
from dprep.files import durable
from dprep.files.stored import Damaged
from dprep.settings.station import Settings
from workers.folder import failures, rejections
from workers.folder.arrivals import REFUSED, Arrival, Arrivals, Event, Standing, arrival_of, id_of
from workers.folder.receipts import Receipts
from workers.folder.root import Root


class Listener:
    """Is told of what has been filed, perhaps more than once. This one does nothing."""

    def in_use(self, delivery: Delivery) -> None:
        """It has its receipt."""

    def out_of_use(self, arrival: Arrival) -> None:
        """A delivery has lost its receipt."""

    def filed(self, arrival: Arrival) -> None:
        """Any arrival is as its record says."""


class Filing:
    def __init__(
        self, root: Root, settings: Settings, receipts: Receipts, listener: Listener | None = None
    ) -> None:
        self._root = root
        self._settings = settings
        self._receipts = receipts
        self._listener = listener or Listener()
        self.arrivals = Arrivals(root)

    def path(self, arrival: Arrival) -> Path:
        return self._root.path / arrival.place

    def keep_bytes(
        self,
        arrival: Arrival,
        file: BinaryIO,
        check: Callable[[], None] = lambda: None,
        *,
        syncs: bool = True,
    ) -> None:
        """Before its record is written, by when the copy must be synced. `check` may refuse the
        copy, by raising."""
        with durable.replacing(self.path(arrival), syncs=syncs) as temporary:
            with temporary.open("wb") as target:
                file.seek(0)
                shutil.copyfileobj(file, target, 1 << 20)
            check()
            ordinal = arrival.rank[0]
            os.utime(temporary, (ordinal, ordinal))  # so that a lost receipt can be made again

    def enter(self, arrival: Arrival, surveyed: Delivery | None = None) -> Arrival:
        """Record a file that has come, or has been judged afresh."""
        entered = self.arrivals.change(arrival.name, arrival.id, lambda _: arrival)
        assert entered
        return self.follow(entered, surveyed)

    def change(self, arrival: Arrival, event: Event | None, **facts: Any) -> Arrival | None:
        """Record an event and new facts. Nothing changes if the event no longer applies."""

        def changed(old: Arrival | None) -> Arrival | None:
            new = old.after(event) if old and event else old
            return replace(new, **facts) if new else None

        new = self.arrivals.change(arrival.name, arrival.id, changed)
        return self.follow(new) if new else None

    def named(self, name: str) -> list[Arrival]:
        """The latest first, each with all done that follows from it."""
        return [self.settled(one) for one in self.arrivals.named(name)]

    def settled(self, arrival: Arrival) -> Arrival:
        was_interrupted = not arrival.is_open and self.arrivals.is_unsettled(arrival)
        return self.follow(arrival) if was_interrupted else arrival

    def of_delivery(self, delivery: Delivery) -> Arrival:
        """The arrival that a receipt is of. Its record is made again if it has been lost."""
        origin = delivery.origin
        with suppress(Damaged):
            if arrival := self.arrivals.get(origin.name, id_of(origin.name, origin.sha256)):
                return arrival
        return self.enter(arrival_of(delivery), delivery)

    def follow(self, arrival: Arrival, surveyed: Delivery | None = None) -> Arrival:
        """Returns the record as it then stands, which another part may have changed meanwhile."""
        self._move_bytes(arrival)
        if arrival.standing is Standing.IN_USE:
            self._put_in_use(arrival, surveyed)
        elif arrival.standing in REFUSED:
            self._take_out_of_use(arrival)
            self._give_reason(arrival)
        self._listener.filed(arrival)
        newer = self.arrivals.settle(arrival)
        return self.follow(newer) if newer else arrival

    def _move_bytes(self, arrival: Arrival) -> None:
        places = [self._root.path / one for one in arrival.earlier_places]
        has_no_bytes = arrival.standing in (Standing.DROPPED, Standing.REPEAT)
        for place in places:
            if has_no_bytes:
                place.unlink(missing_ok=True)
            elif durable.move(place, self.path(arrival)):
                durable.sync(self.path(arrival).parent)
            rejections.reason_file(place).unlink(missing_ok=True)
            with suppress(OSError):
                place.parent.rmdir()

    def _put_in_use(self, arrival: Arrival, surveyed: Delivery | None) -> None:
        delivery = surveyed or self._receipts.read_if_valid(arrival.sha256)
        delivery = delivery or self._receipts.delivery_of(arrival)
        if delivery:
            self._listener.in_use(self._receipts.issue(delivery))

    def _take_out_of_use(self, arrival: Arrival) -> None:
        """Unless the receipt is of the same content under another name."""
        if not arrival.segments:
            return
        receipt = self._receipts.read_if_valid(arrival.sha256)
        if receipt is None or receipt.origin.name == arrival.name:
            self._receipts.path(arrival.sha256).unlink(missing_ok=True)
            self._listener.out_of_use(arrival)

    def _give_reason(self, arrival: Arrival) -> None:
        kept = self.path(arrival)
        rejections.give_reason(kept, arrival.error, since=arrival.came)
        if arrival.is_failure:
            failures.of_delivery(self._root, self._settings, arrival.pge, kept, arrival.error)
