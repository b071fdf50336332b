"""Operators' orders, one file each. Nothing could make one again, so each also has a copy."""

import getpass
import os
from contextlib import suppress
from dataclasses import replace

from dprep import segments
from dprep.archive import orders
from dprep.archive.orders import Boot, Order, StoredOrder
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.files.stored import Damaged, sha256
from dprep.formats.toolkit import reading
from dprep.formats.toolkit.granule import Granule
from dprep.orbit.numbering import Anchor
from dprep.streams import Stream
from workers.folder import advice, expected_orbit
from workers.folder.root import Root, spacecraft_of
from workers.log import log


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
        self._plain_orbit_reason = root.state / "initial-orbit-reason"

    def give(self, order: Order, *, once: bool = False) -> bool:
        """Store it as the latest order. With `once`, an anchor that was given so before is not
        stored again, and the answer is False."""
        order = replace(order, given=self._root.next_ordinal(), user=_user())
        identity = repr(order)
        if once and isinstance(order, Boot):  # stored names rest on this very text
            identity = f"Anchor(number={order.anchor.number!r}, tai93={order.anchor.tai93!r})"
        name = f"{order.kind}-{sha256(identity.encode())[:16]}.json"
        is_new = self.read(name) is None
        if is_new:
            stored.save(self.folder / name, order, keep_existing=True)
        self.mend(name)
        return is_new

    def order_for(self, anchor: Anchor) -> Boot:
        """Not yet stored. It says how far the anchor is from the count."""
        craft = spacecraft_of(self._root.shown, None)
        return expected_orbit.order_for(anchor, self.every(), self._root.archive, craft)

    def give_orbit(self, orbit: Anchor | int | None, reason: str = "") -> None:
        """What `--initial-orbit` stores."""
        if isinstance(orbit, Anchor):
            order = replace(self.order_for(orbit), reason=reason)
            if self.give(order, once=True) and order.shift:
                log.warning("--initial-orbit %s: %s", orbit, advice.count_change_text(order))
        elif orbit is not None and self.has_anchor():
            log.info("--initial-orbit %d is not used: the station has its count already", orbit)
        elif orbit is not None:
            stored.save(self._plain_orbit_reason, reason)
            stored.save(self.plain_orbit, orbit)

    def place_plain_orbit(self, anchor: Anchor) -> None:
        """Store the plain number as that anchor, unless another has been given meanwhile."""
        if not self.has_anchor():
            self.give_orbit(anchor, stored.load_if_valid(str, self._plain_orbit_reason) or "")
            log.info("The initial orbit is stored as %s", anchor)
        self.plain_orbit.unlink(missing_ok=True)
        self._plain_orbit_reason.unlink(missing_ok=True)

    def has_anchor(self) -> bool:
        return bool(orders.boots(self.every()))

    def names(self) -> list[str]:
        return durable.visible(self.folder)

    def every(self) -> list[Order]:
        """Oldest first."""
        return sorted(filter(None, map(self.read, self.names())), key=lambda order: order.given)

    def read(self, name: str) -> Order | None:
        try:
            found = stored.load(StoredOrder, self.folder / name)
        except Damaged:
            found = stored.load_if_valid(StoredOrder, self._copies / name)
        return found.root if found else None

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
                    return Boot(anchor=anchor_in(granule, segment), given=product.produced)
        return None


def anchor_in(granule: Granule, segment: int) -> Anchor:
    """At the descending node nearest to its middle, where no rounding can mistake the orbit."""
    middle = segments.start(segment) + segments.SECONDS / 2
    orbit = min(granule.orbits, key=lambda one: abs(one["descending"] - middle))
    return Anchor(int(orbit["number"]), float(orbit["descending"]))
