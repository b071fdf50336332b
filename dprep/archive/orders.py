"""An operator's decisions, with a type for each kind. They are inputs, and are kept like any."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, TypeVar

from pydantic import Field, RootModel

from dprep import segments, timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.orbit.numbering import Anchor
from dprep.streams import Stream


@dataclass(frozen=True, kw_only=True)
class Order:
    """What every kind has. Its `str` says it in a few words."""

    kind: str
    given: float = 0.0  # Unix time, or later if the clock has gone back: it always rises
    user: str = ""
    reason: str = ""  # as given with --why

    @property
    def id(self) -> str:
        return f"order-{self.given:.3f}"


@dataclass(frozen=True, kw_only=True)
class AboutSegments(Order):
    first: int  # inclusive, as is the last
    last: int
    streams: tuple[Stream, ...] = tuple(Stream)

    @property
    def segments(self) -> range:
        return range(self.first, self.last + 1)

    def covers(self, stream: Stream, segment: int) -> bool:
        return self.first <= segment <= self.last and stream in self.streams

    def __str__(self) -> str:
        span = "all" if self.first <= -segments.FAR else segments.span(self.first, self.last)
        only = "" if len(self.streams) == len(Stream) else f" ({', '.join(self.streams)})"
        return f"{self.kind} {span}{only}"


@dataclass(frozen=True, kw_only=True)
class Boot(Order):
    """Gives the orbit number at some time."""

    kind: Literal["anchor"] = "anchor"
    anchor: Anchor
    was: int | None = None  # the number that the count gave before it, if there was a count
    was_within: int = 0  # by how many orbits that may be out, if it is only an estimate

    @property
    def segment(self) -> int:
        return segments.containing(self.anchor.tai93)

    @property
    def shift(self) -> int:
        """By how much it moved the count."""
        return 0 if self.was is None else self.anchor.number - self.was

    def __str__(self) -> str:
        return f"boot {self.anchor}"


@dataclass(frozen=True, kw_only=True)
class UndoBoot(Order):
    """Takes a `Boot` back, as if it had never been given."""

    kind: Literal["undo"] = "undo"
    boot: Boot

    def __str__(self) -> str:
        return f"undo {self.boot}"


@dataclass(frozen=True, kw_only=True)
class Release(AboutSegments):
    kind: Literal["release"] = "release"


@dataclass(frozen=True, kw_only=True)
class Reprocess(AboutSegments):
    kind: Literal["reprocess"] = "reprocess"
    is_forced: bool = False  # it makes a new version even where nothing differs


@dataclass(frozen=True, kw_only=True)
class Resend(AboutSegments):
    kind: Literal["resend"] = "resend"
    granule: str = ""  # with none, every current granule of those segments

    def __str__(self) -> str:
        return f"resend {self.granule}" if self.granule else super().__str__()


@dataclass(frozen=True, kw_only=True)
class Cancel(AboutSegments):
    kind: Literal["cancel"] = "cancel"
    request: str  # its id
    about: str  # its kind or, for a granule, its input: other data may ask again

    def __str__(self) -> str:
        return f"cancel {self.request}"


@dataclass(frozen=True, kw_only=True)
class AboutDelivery(AboutSegments):
    sha256: str
    name: str

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


@dataclass(frozen=True, kw_only=True)
class Withdraw(AboutDelivery):
    kind: Literal["withdraw"] = "withdraw"


@dataclass(frozen=True, kw_only=True)
class Restore(AboutDelivery):
    kind: Literal["restore"] = "restore"


@dataclass(frozen=True, kw_only=True)
class Dismiss(Order):
    kind: Literal["dismiss"] = "dismiss"
    ids: tuple[str, ...]

    @property
    def what(self) -> str:
        count = len(self.ids)
        return "1 rejection or failure" if count == 1 else f"{count} rejections or failures"

    def __str__(self) -> str:
        return f"dismiss {self.what}"


@dataclass(frozen=True, kw_only=True)
class Remail(Order):
    """It is done at once, and kept only for the history."""

    kind: Literal["remail"] = "remail"
    item: str  # the id of what was set aside
    what: str

    def __str__(self) -> str:
        return f"remail {self.what}"


@dataclass(frozen=True, kw_only=True)
class Upkeep(Order):
    """It names no segment. It is done at once, and kept only for the history."""

    kind: Literal["prune", "detach", "table"]
    what: str = ""

    def __str__(self) -> str:
        return f"{self.kind} {self.what}".strip()


AnyOrder = (
    Boot | UndoBoot | Release | Reprocess | Resend | Cancel | Withdraw | Restore | Dismiss
) | (Remail | Upkeep)


class StoredOrder(RootModel[Annotated[AnyOrder, Field(discriminator="kind")]]):
    """What to read an order's file as."""


Kind = TypeVar("Kind", bound=Order)


def of_kind(kind: type[Kind], orders: Iterable[Order]) -> list[Kind]:
    return [order for order in orders if isinstance(order, kind)]


def withdrawn(orders: Iterable[Order]) -> dict[str, Withdraw]:
    """By the checksum of each delivery that is out of use. `orders` is oldest first."""
    latest = {order.sha256: order for order in of_kind(AboutDelivery, orders)}
    return {order.sha256: order for order in of_kind(Withdraw, latest.values())}


class Dismissed:
    """What the operator has seen and cleared. `orders` is oldest first."""

    def __init__(self, orders: Iterable[Order]) -> None:
        self._given = {id: order.given for order in of_kind(Dismiss, orders) for id in order.ids}

    @property
    def count(self) -> int:
        return len(self._given)

    def covers(self, name: str, happened: float = 0.0) -> bool:
        """If the same thing happens again later, it is news."""
        return self._given.get(name, -1.0) >= happened


def boots(orders: Sequence[Order]) -> list[Boot]:
    """Those that have not been undone, oldest first."""
    undone = {order.boot.given for order in of_kind(UndoBoot, orders)}
    return [order for order in of_kind(Boot, orders) if order.given not in undone]


def standing_boots(orders: Sequence[Order]) -> dict[int, Boot]:
    """By segment: the latest in each. `orders` is oldest first."""
    return {order.segment: order for order in boots(orders)}


def parse_orbit(text: str) -> Anchor | int:
    """`N@TIME`, or a plain `N` that has yet to be given its time."""
    number, at, time = text.strip().partition("@")
    if not re.fullmatch(r"[0-9]{1,7}", number):
        cause = f"{text[:40]!r} is not an orbit number like 17000 or 17000@2021-04-09T00:00:00Z"
        raise DprepError(Code.E_INVALID_ORBNUM, cause)
    return Anchor(int(number), timescale.parse(time)) if at else int(number)
