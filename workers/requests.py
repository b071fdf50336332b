"""Requests to the operator, open and closed: for replacement data, or for an orbit number."""

import time
from dataclasses import dataclass, replace
from itertools import count
from typing import Literal

from dprep import segments, stored
from dprep.quality.summary import Summary
from dprep.segments import Span
from dprep.terra import Stream
from workers.root import Root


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


class Requests:
    def __init__(self, root: Root) -> None:
        self._open, self._closed = root.state / "requests/open", root.state / "requests/closed"

    def open_ones(self) -> list[Request]:
        return stored.load_all(Request, self._open)

    def closed_ones(self) -> list[Request]:
        return stored.load_all(Request, self._closed)

    def numbered(self, request: Request) -> Request:
        """With its id, which is the same if a crash makes us raise it again."""
        stem = f"{segments.stamp(request.first)}-{request.stream}-{request.kind}"
        ids = (f"{stem}-{number}" for number in count(1))
        folders = self._open, self._closed
        id = next(id for id in ids if not any((f / f"{id}.json").exists() for f in folders))
        return replace(request, id=id, opened=time.time())

    def save(self, request: Request) -> None:
        stored.save(self._open / f"{request.id}.json", request)

    def close(self, request: Request, outcome: str) -> None:
        name = f"{request.id}.json"
        stored.save(self._closed / name, replace(request, closed=time.time(), outcome=outcome))
        (self._open / name).unlink(missing_ok=True)
