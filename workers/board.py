"""The state of every segment: from Redis while the station runs, and from its files when not."""

import time
from collections.abc import Iterable
from typing import Protocol

from redis import RedisError

from dprep.errors import DprepError
from dprep.planning.catalogue import Entry, MemoryCatalogue
from dprep.planning.planner import Planner, State
from dprep.terra import Stream
from workers import index, receipts
from workers.station import Station
from workers.views import View, stored_view, view_of

FAR = 10**7  # beyond any segment


class Board(Protocol):
    live: bool

    def views(self, wanted: Iterable[int]) -> dict[tuple[Stream, int], View]: ...

    def counts(self) -> dict[Stream, dict[State, int]]:
        """Of received segments."""

    def having(self, stream: Stream, state: State, most: int) -> list[int]:
        """The earliest segments in a state."""

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None: ...


def open_board(station: Station) -> Board:
    try:
        return RedisBoard(station)
    except (RedisError, DprepError):
        return DiskBoard(station)


class RedisBoard:
    live = True

    def __init__(self, station: Station) -> None:
        self._station, self._catalogue = station, index.RedisCatalogue(station)
        self.nearest = self._catalogue.nearest

    def views(self, wanted: Iterable[int]) -> dict[tuple[Stream, int], View]:
        segments, names = list(wanted), [f"view:{stream}" for stream in Stream]
        pipe = self._station.redis.pipeline(transaction=False)
        for segment in segments:
            pipe.hmget(index.segment_key(self._station, segment), names)
        return {
            (stream, segment): view
            for segment, texts in zip(segments, pipe.execute(), strict=True)
            for stream in Stream
            if (view := stored_view(dict(zip(names, texts, strict=True)), stream))
        }

    def counts(self) -> dict[Stream, dict[State, int]]:
        pipe = self._station.redis.pipeline(transaction=False)
        for stream in Stream:
            for state in State:
                pipe.zcard(self._station.key("index:state", stream, state))
        answers = iter(pipe.execute())
        return {stream: {state: next(answers) for state in State} for stream in Stream}

    def having(self, stream: Stream, state: State, most: int) -> list[int]:
        key = self._station.key("index:state", stream, state)
        return list(map(int, self._station.redis.zrange(key, 0, most - 1)))


class DiskBoard:
    """Reads every receipt and ledger, so it takes time in proportion to the archive."""

    live = False

    def __init__(self, station: Station) -> None:
        catalogue = MemoryCatalogue()
        catalogue.orders = station.root.orders()
        for delivery in receipts.every(station.root):
            catalogue.add(delivery)
        for ledger in station.root.archive.all_ledgers():
            catalogue.entries.setdefault(ledger.segment, Entry(ledger)).ledger = ledger
        planner = Planner(catalogue, station.recorded_settings(), time.time())
        planner.recount_all(catalogue.received[Stream.EPHEMERIS])
        self.nearest = catalogue.nearest
        self._views = {
            (stream, segment): view
            for segment in sorted(catalogue.entries)
            for stream in Stream
            if (view := view_of(planner, stream, segment, planner.decision(stream, segment)))
        }

    def views(self, wanted: Iterable[int]) -> dict[tuple[Stream, int], View]:
        keys = ((stream, segment) for segment in wanted for stream in Stream)
        return {key: self._views[key] for key in keys if key in self._views}

    def counts(self) -> dict[Stream, dict[State, int]]:
        counts = {stream: dict.fromkeys(State, 0) for stream in Stream}
        for (stream, _), view in self._views.items():
            counts[stream][view.state] += 1
        return counts

    def having(self, stream: Stream, state: State, most: int) -> list[int]:
        found = (at for (s, at), view in self._views.items() if s is stream and view.state is state)
        return list(found)[:most]
