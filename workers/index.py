"""The catalogue in Redis: one hash for each segment, so that a lookup costs the same at any size.

| Key, after `dprep:ID:` | Holds |
|---|---|
| `index:segment:N` | `piece:SHA256` for each piece, `ledger`, `count`, and `view:STREAM` |
| `index:received:STREAM`, `index:state:STREAM:STATE` | sorted sets of segments |
| `index:names` | packet files by name, for construction records that come late |
| `index:orders`, `index:timers` | operators' decisions; deadlines by segment |
| `index:epoch` | the run id of the server on which the index was last built whole |
| `events`, `backlog` | lists of hints, `KIND:N`; the first list goes first |
| `clock` | the time up to which the inbox has been read. Waits expire by it |
"""

from collections.abc import Iterable
from enum import StrEnum
from functools import lru_cache
from typing import Any

from dprep import durable, stored
from dprep.archive.deliveries import Delivery, Piece
from dprep.archive.ledger import Ledger
from dprep.archive.orders import Order
from dprep.planning.catalogue import Entry
from dprep.planning.counting import Count
from dprep.planning.sources import streams_fed
from dprep.production import datasets
from dprep.terra import Pge, Stream
from workers.station import Station

_LIVE_SEGMENTS = 24  # more segments than this at once are a backlog
_SET_LEDGER = """
if tonumber(redis.call('HGET', KEYS[1], 'revision') or 0) <= tonumber(ARGV[1]) then
  redis.call('HSET', KEYS[1], 'revision', ARGV[1], 'ledger', ARGV[2])
end
"""


class Hint(StrEnum):
    INPUT = "input"  # an input or an anchor has changed, so counts and far neighbours may too
    LOOK = "look"


def segment_key(station: Station, segment: int) -> str:
    return station.key("index:segment", segment)


def hint(
    station: Station, pipe: Any, kind: Hint, segments: Iterable[int], bulk: bool = False
) -> None:
    if hints := [f"{kind}:{segment}" for segment in segments]:
        pipe.rpush(station.key("backlog" if bulk else "events"), *hints)


def add_delivery(station: Station, pipe: Any, delivery: Delivery, announce: bool = True) -> None:
    for piece in delivery.pieces:
        field = f"piece:{delivery.origin.sha256}"
        pipe.hset(segment_key(station, piece.segment), field, stored.dumps(piece))
        for stream in streams_fed(piece):
            pipe.zadd(station.key("index:received", stream), {piece.segment: piece.segment})
    if delivery.pieces[0].pge is Pge.EDOS:
        names = dict.fromkeys(datasets.keys(delivery), delivery.origin.sha256)
        pipe.hset(station.key("index:names"), mapping=names)
    if announce:
        touched = [piece.segment for piece in delivery.pieces]
        hint(station, pipe, Hint.INPUT, touched, bulk=len(touched) > _LIVE_SEGMENTS)


def remove_delivery(station: Station, delivery: Delivery) -> None:
    catalogue, pipe = RedisCatalogue(station), station.redis.pipeline()
    for piece in delivery.pieces:
        pipe.hdel(segment_key(station, piece.segment), f"piece:{delivery.origin.sha256}")
        others = catalogue.entry(piece.segment).pieces
        fed = {
            s
            for one in others
            if one.origin.sha256 != piece.origin.sha256
            for s in streams_fed(one)
        }
        for stream in set(Stream) - fed:
            pipe.zrem(station.key("index:received", stream), piece.segment)
    hint(station, pipe, Hint.INPUT, (piece.segment for piece in delivery.pieces))
    pipe.execute()


def take_new_orders(station: Station) -> None:
    """Operators' commands only write a file, so that they work while the station is down."""
    redis, folder = station.redis, station.root.order_folder
    for name in set(durable.visible(folder)) - set(redis.hkeys(station.key("index:orders"))):
        if order := stored.load(Order, folder / name):
            pipe = redis.pipeline().hset(station.key("index:orders"), name, stored.dumps(order))
            if order.anchor:
                hint(station, pipe, Hint.INPUT, [order.first])
            else:
                keys = (station.key("index:received", stream) for stream in order.streams)
                found = {
                    int(s)
                    for key in keys
                    for s in redis.zrangebyscore(key, order.first, order.last)
                }
                hint(station, pipe, Hint.LOOK, sorted(found), bulk=len(found) > _LIVE_SEGMENTS)
            pipe.execute()


def set_count(station: Station, pipe: Any, segment: int, count: Count | None) -> None:
    pipe.hset(segment_key(station, segment), "count", stored.dumps(count) if count else "")


def set_ledger(station: Station, pipe: Any, ledger: Ledger) -> None:
    """Unless the index already has a later revision."""
    key = segment_key(station, ledger.segment)
    pipe.eval(_SET_LEDGER, 1, key, ledger.revision, stored.dumps(ledger))


@lru_cache(maxsize=1)
def _orders(texts: tuple[str, ...]) -> list[Order]:
    return sorted((stored.loads(Order, text) for text in texts), key=lambda order: order.given)


class RedisCatalogue:
    """One look at the index. It keeps what it has read, so make a new one to look again."""

    def __init__(self, station: Station, wanted: Iterable[int] = ()) -> None:
        self._station = station
        self._fields: dict[int, dict[str, str]] = {}
        self._entries: dict[int, Entry] = {}
        self._nearest: dict[tuple[Stream, int, int], int | None] = {}
        pipe = station.redis.pipeline(transaction=False)
        pipe.mget(station.key("index:epoch"), station.key("clock")).hvals(
            station.key("index:orders")
        )
        (self.epoch, clock), orders = self._fetch(wanted, pipe)[:2]
        self.clock, self.orders = float(clock or 0), _orders(tuple(orders))

    def prefetch(self, wanted: Iterable[int]) -> None:
        self._fetch(wanted, self._station.redis.pipeline(transaction=False))

    def fields(self, segment: int) -> dict[str, str]:
        if segment not in self._fields:
            self.prefetch([segment])
        return self._fields[segment]

    def entry(self, segment: int) -> Entry:
        if segment not in self._entries:
            fields = self.fields(segment)
            self._entries[segment] = Entry(
                stored.loads(Ledger, fields["ledger"]) if "ledger" in fields else Ledger(segment),
                tuple(stored.loads(Piece, v) for k, v in fields.items() if k.startswith("piece:")),
                stored.loads(Count, fields["count"]) if fields.get("count") else None,
            )
        return self._entries[segment]

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None:
        if segment + direction in self._fields:
            pieces = self.entry(segment + direction).pieces
            if any(stream in streams_fed(piece) for piece in pieces):
                return segment + direction
        question = stream, segment, direction
        if question not in self._nearest:
            found = self._station.redis.zrange(
                self._station.key("index:received", stream),
                f"({segment}",
                "+inf" if direction > 0 else "-inf",
                desc=direction < 0,
                byscore=True,
                offset=0,
                num=1,
            )
            self._nearest[question] = int(found[0]) if found else None
        return self._nearest[question]

    def _fetch(self, wanted: Iterable[int], pipe: Any) -> list[Any]:
        absent, before = sorted(set(wanted) - self._fields.keys()), len(pipe)
        for segment in absent:
            pipe.hgetall(segment_key(self._station, segment))
        answers: list[Any] = pipe.execute()
        self._fields.update(zip(absent, answers[before:], strict=True))
        return answers
