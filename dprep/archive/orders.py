"""An operator's decisions. They are inputs like any other, and are kept like them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from dprep import segments, timescale
from dprep.errors import DprepError
from dprep.orbit.numbering import Anchor
from dprep.streams import Stream

Kind = Literal[
    "anchor",
    "release",
    "reprocess",
    "withdraw",
    "restore",
    "cancel",
    "dismiss",
    "resend",
    "remail",
    "prune",
    "detach",  # these three are done at once, and kept only as a record
]


@dataclass(frozen=True)
class Order:
    kind: Kind
    first: int  # segments, inclusive
    last: int
    given: float = 0.0  # Unix time, or later if the clock has gone back: it always rises
    streams: tuple[Stream, ...] = tuple(Stream)
    anchor: Anchor | None = None
    subjects: tuple[str, ...] = ()  # checksums of deliveries, a request's id, names dismissed
    why: str = ""  # what it is about, in words; for `cancel`, its reason
    rules: int = 1  # the production rules of the release that gave it
    user: str = ""
    reason: str = ""  # as given with --why
    was: int | None = None  # for an anchor: the number that the count gave before it
    was_within: int = 0  # by how many orbits that may be out, if it is only an estimate

    @property
    def shift(self) -> int:
        """By how much an anchor moves the count."""
        return self.anchor.number - self.was if self.anchor and self.was is not None else 0

    @property
    def id(self) -> str:
        return f"order-{self.given:.3f}"

    @property
    def segments(self) -> range:
        return range(self.first, self.last + 1)

    def covers(self, stream: Stream, segment: int) -> bool:
        return self.first <= segment <= self.last and stream in self.streams


def anchoring(anchor: Anchor, given: float = 0.0) -> Order:
    segment = segments.containing(anchor.tai93)
    return Order("anchor", segment, segment, given, anchor=anchor)


def withdrawn(orders: Iterable[Order]) -> set[str]:
    """The checksums of the deliveries that are out of use. `orders` is oldest first."""
    latest = {
        digest: o.kind for o in orders if o.kind in ("withdraw", "restore") for digest in o.subjects
    }
    return {digest for digest, kind in latest.items() if kind == "withdraw"}


class Dismissed:
    """What the operator has seen and cleared. `orders` is oldest first."""

    def __init__(self, orders: Iterable[Order]) -> None:
        self._given = {name: o.given for o in orders if o.kind == "dismiss" for name in o.subjects}

    @property
    def count(self) -> int:
        return len(self._given)

    def covers(self, name: str, happened: float = 0.0) -> bool:
        """If the same thing happens again later, it is news."""
        return self._given.get(name, -1.0) >= happened


def standing_anchors(orders: Iterable[Order]) -> dict[int, Order]:
    """By segment: the latest anchor in each. `orders` is oldest first."""
    return {order.first: order for order in orders if order.anchor}


def count_changes(orders: Sequence[Order]) -> list[Order]:
    """The anchors that moved the count, and are neither undone nor dismissed."""
    dismissed = Dismissed(orders)
    standing = standing_anchors(orders).values()
    return [one for one in standing if one.shift and not dismissed.covers(one.id)]


def parse_orbit(text: str) -> Anchor | int:
    """`N@TIME`, or a plain `N` that has yet to be given its time."""
    number, at, time = text.strip().partition("@")
    if not re.fullmatch(r"[0-9]{1,7}", number):
        cause = f"{text[:40]!r} is not an orbit number like 17000 or 17000@2021-04-09T00:00:00Z"
        raise DprepError("DPREP_E_INVALID_ORBNUM", cause)
    return Anchor(int(number), timescale.parse(time)) if at else int(number)
