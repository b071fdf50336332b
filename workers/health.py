"""Whether work is getting done: the parts that are alive, the queues, and what is stuck."""

import time
from contextlib import suppress
from dataclasses import dataclass, field

from redis import RedisError

from dprep.errors import DprepError
from dprep.terra import Pge
from workers import leases, post
from workers.queues import SUBSCRIPTIONS
from workers.station import Station

_ROLES = {"watch": "watcher", "schedule": "scheduler"}


@dataclass(frozen=True)
class Queue:
    name: str
    depth: int
    workers: int
    stalled_seconds: float  # since its oldest job came or its last one ended, if that is later


@dataclass
class Health:
    reachable: bool = False
    parts: list[tuple[str, str, int]] = field(default_factory=list)  # part, host, process id
    queues: list[Queue] = field(default_factory=list)
    unplanned: int = 0  # hints that the scheduler has yet to handle
    unsent: int = 0
    problems: list[str] = field(default_factory=list)


def examine(station: Station) -> Health:
    health, now, limit = Health(), time.time(), station.settings.station.stuck_seconds
    try:
        _ask_redis(station, health, now, limit)
    except (RedisError, DprepError) as error:
        served = station.settings.station.redis_url
        health.problems.append(
            f"Redis does not answer: {error}" if served else "The station is stopped"
        )
    oldest = now
    for path in post.unsent(station.root):
        with suppress(FileNotFoundError):
            oldest, health.unsent = min(oldest, path.stat().st_mtime), health.unsent + 1
    if now - oldest > limit:
        health.problems.append(f"Mail or an FTP push has been unsent for {_spell(now - oldest)}")
    return health


def _ask_redis(station: Station, health: Health, now: float, limit: float) -> None:
    key, pipe = station.key, station.redis.pipeline(transaction=False)
    pipe.hgetall(key("progress")).llen(key("events")).llen(key("backlog"))
    pipe.scard(key("notices")).scard(key("notices-in-hand"))
    for pge in Pge:
        pipe.zcard(key("ready", pge)).zrange(key("ready-since", pge), 0, 0, withscores=True)
    progress, events, backlog, notices, in_hand, *ready = pipe.execute()
    health.reachable, health.parts, health.unplanned = True, leases.alive(station), events + backlog
    names = [part for part, _, _ in health.parts]

    def idle(what: str, since: float = 0.0) -> float:
        return max(now - (max(float(progress.get(what, 0)), since) or now), 0)

    def workers(queue: str) -> int:
        return sum(queue in name.partition(":")[2].split(",") for name in names)

    for part, title in _ROLES.items():
        if part not in names:
            health.problems.append(f"No {title} is running")
        elif idle(part) > limit:
            health.problems.append(f"The {title} has been held up for {_spell(idle(part))}")
    for pge, depth, oldest in zip(Pge, ready[0::2], ready[1::2], strict=True):
        health.queues.append(
            Queue(pge, depth, workers(pge), idle(pge, oldest[0][1]) if oldest else 0)
        )
    depth = notices + in_hand
    health.queues.append(
        Queue(SUBSCRIPTIONS, depth, workers(SUBSCRIPTIONS), idle(SUBSCRIPTIONS) if depth else 0)
    )
    for queue in health.queues:
        if not queue.workers and (queue.depth or queue.name == SUBSCRIPTIONS):
            health.problems.append(f"No worker is running for the {queue.name} queue")
        elif queue.stalled_seconds > limit:
            stalled = _spell(queue.stalled_seconds)
            health.problems.append(f"The {queue.name} queue has not moved for {stalled}")


def _spell(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
