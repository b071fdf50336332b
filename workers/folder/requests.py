"""Requests to the operator, open and closed: for replacement data, or for an orbit number."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import count
from typing import Literal

from dprep import segments
from dprep.archive.orders import Cancel, Order, of_kind
from dprep.files import stored
from dprep.quality.paper.summary import Summary
from dprep.segments import Span
from dprep.streams import Stream
from workers.folder.root import Root


@dataclass(frozen=True)
class Request:
    kind: Literal["granule", "hole", "halt"]
    stream: Stream
    first: int  # segments, inclusive
    last: int
    reason: str
    to: tuple[str, ...]
    granule: str = ""
    source_key: str = ""  # the input that fell short
    summary: Summary | None = None
    id: str = ""
    opened: float = 0.0  # Unix time
    closed: float | None = None
    outcome: str = ""

    @property
    def span(self) -> Span:
        return segments.span(self.first, self.last)

    def cancelling(self, why: str) -> Cancel:
        return Cancel(
            first=self.first,
            last=self.last,
            streams=(self.stream,),
            request=self.id,
            about=self.source_key or self.kind,
            reason=why,
        )


def is_cancelled(orders: Iterable[Cancel], stream: Stream, segment: int, about: str) -> bool:
    return any(one.about == about and one.covers(stream, segment) for one in orders)


def cancellations(orders: Iterable[Order]) -> dict[str, Cancel]:
    """By the request's id."""
    return {one.request: one for one in of_kind(Cancel, orders)}


def outcome_of(cancellation: Cancel) -> str:
    return f"cancelled by the operator: {cancellation.reason}"


class Requests:
    def __init__(self, root: Root) -> None:
        self.folder = root.state / "requests/open"
        self._closed = root.state / "requests/closed"

    def open_ones(self) -> list[Request]:
        return stored.load_all(Request, self.folder)

    def as_ordered(self, orders: Iterable[Order], *, closed: bool = False) -> list[Request]:
        """The open ones and, if asked, then the closed. One that is cancelled counts as closed,
        even before the station has acted on that."""
        cancelled = cancellations(orders)
        found = self.open_ones()
        still_open = [one for one in found if one.id not in cancelled]
        if not closed:
            return still_open
        ending = {
            one.id: replace(one, closed=order.given, outcome=outcome_of(order))
            for one in found
            if (order := cancelled.get(one.id))
        }
        ended = {one.id: one for one in stored.load_all(Request, self._closed)}
        return [*still_open, *(ended | ending).values()]

    def numbered(self, request: Request) -> Request:
        """With its id, which is the same if a crash or a damaged file makes us raise it again."""

        def is_taken(name: str) -> bool:
            return (self._closed / name).exists() or bool(
                stored.load_if_valid(Request, self.folder / name)
            )

        stem = f"{segments.stamp(request.first)}-{request.stream}-{request.kind}"
        ids = (f"{stem}-{number}" for number in count(1))
        id = next(id for id in ids if not is_taken(f"{id}.json"))
        return replace(request, id=id, opened=time.time())

    def save(self, request: Request) -> None:
        stored.save(self.folder / f"{request.id}.json", request)

    def close(self, request: Request, outcome: str) -> None:
        name = f"{request.id}.json"
        stored.save(self._closed / name, replace(request, closed=time.time(), outcome=outcome))
        (self.folder / name).unlink(missing_ok=True)
