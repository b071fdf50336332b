"""Operators' orders, one file each. Nothing could make one again, so each also has a copy."""

import getpass
import os
from contextlib import suppress
from dataclasses import replace

from dprep import segments
from dprep.archive.deliveries import RULES
from dprep.archive.orders import Order, anchoring, slips
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.files.stored import Damaged, sha256
from dprep.formats.toolkit import reading
from dprep.orbit.numbering import Anchor
from dprep.streams import Stream
from workers.folder.root import Root
from workers.log import log

_WEEK = 7 * segments.PER_DAY


def _user() -> str:
    """The person behind any `sudo`."""
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return f"uid {os.getuid()}"


class OrderFiles:
    def __init__(self, root: Root) -> None:
        self._root = root
        self.folder = root.state / "orders"
        self._copies = root.state / "order-copies"
        self.plain_orbit = root.state / "initial-orbit"  # until there is a segment to put it on

    def give(self, order: Order, *, once: bool = False) -> None:
        """Store it as the latest order. With `once`, repeating an anchor later changes nothing."""
        order = replace(order, given=self._root.next_ordinal(), rules=RULES, user=_user())
        identity = repr(order)
        if once and order.anchor:  # earlier releases named it by this very text
            identity = f"Anchor(number={order.anchor.number!r}, tai93={order.anchor.tai93!r})"
        name = f"{order.kind}-{sha256(identity.encode())[:16]}.json"
        if self.read(name) is None:
            stored.save(self.folder / name, order, keep_existing=True)
        self.mend(name)

    def give_orbit(self, orbit: Anchor | int | None) -> None:
        """What `--initial-orbit` stores."""
        if isinstance(orbit, Anchor):
            self.give(replace(anchoring(orbit, 0), was=self.count_at(orbit.tai93)), once=True)
        elif orbit is not None and not self.has_anchor():
            stored.save(self.plain_orbit, orbit)
        elif orbit is not None:
            log.info("--initial-orbit %d is not used: the station has its count already", orbit)

    def count_at(self, tai93: float) -> int | None:
        """The orbit in progress by the products, before any slip of the hand in that segment."""
        number = self._by_products(tai93)
        segment = segments.containing(tai93)
        for slip in slips(self.every()):
            if slip.first == segment and slip.anchor and slip.was is not None:
                then = self._by_products(slip.anchor.tai93)
                return slip.was if number is None or then is None else slip.was + number - then
        return number

    def _by_products(self, tai93: float) -> int | None:
        """From the nearest ephemeris granule within a week."""
        archive = self._root.archive
        own = segments.containing(tai93)
        for segment in sorted(range(own - _WEEK, own + _WEEK + 1), key=lambda at: abs(at - own)):
            with suppress(DprepError):
                if product := archive.ledger(segment).slot(Stream.EPHEMERIS).current:
                    granule = reading.read(archive.product_path(segment, product.name))
                    begun = granule.orbits["ascending"].searchsorted(tai93, "right")
                    orbit = granule.orbits[max(int(begun) - 1, 0)]
                    turns = (tai93 - orbit["ascending"]) // granule.header["orbitalPeriod"]
                    return int(orbit["number"]) + int(turns)
        return None

    def has_anchor(self) -> bool:
        return any(order.anchor for order in self.every())

    def names(self) -> list[str]:
        return durable.visible(self.folder)

    def every(self) -> list[Order]:
        """Oldest first."""
        return sorted(filter(None, map(self.read, self.names())), key=lambda order: order.given)

    def read(self, name: str) -> Order | None:
        try:
            return stored.load(Order, self.folder / name)
        except Damaged:
            return stored.load_if_valid(Order, self._copies / name)

    def mend(self, name: str) -> Order | None:
        """Make the file and its copy whole from whichever is, or else from the products."""
        if not (self.folder / name).exists():
            return None
        order = self.read(name)
        if order is None and name.startswith("anchor-") and not self.has_anchor():
            order = self._anchor_of_products()
        if order:
            stored.save(self.folder / name, order, keep_existing=True)
            stored.save(self._copies / name, order, keep_existing=True)
        return order

    def _anchor_of_products(self) -> Order | None:
        archive = self._root.archive
        for segment in archive.recorded():
            with suppress(DprepError):
                if product := archive.ledger(segment).slot(Stream.EPHEMERIS).current:
                    granule = reading.read(archive.product_path(segment, product.name))
                    # At a descending node no rounding can tell the orbit wrongly.
                    for orbit in granule.orbits:
                        if segments.containing(orbit["descending"]) == segment:
                            anchor = Anchor(int(orbit["number"]), float(orbit["descending"]))
                            return anchoring(anchor, product.produced)
        return None
