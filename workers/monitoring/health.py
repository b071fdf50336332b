"""Whether work is getting done: the parts that are alive, the queues, and what is stuck.

A problem stops work, and fails the health check. A warning needs the operator, but no restart.
"""

import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from dprep.errors import DprepError
from dprep.files import durable
from workers.folder import disk
from workers.folder.advice import spelt
from workers.folder.feed import Feed
from workers.folder.offers import Offers, Standing
from workers.folder.spool import Spool
from workers.station import Station
from workers.store.connection import StoreError, Unreachable
from workers.store.parts import Part
from workers.store.queues import QUEUES, SUBSCRIPTIONS

_ROLES = {"watch": "watcher", "schedule": "scheduler"}
_MOST_NAMED = 20


@dataclass(frozen=True)
class Queue:
    name: str
    depth: int
    workers: int
    stalled_seconds: float  # since its oldest job came or its last one ended, if that is later


@dataclass
class Health:
    reachable: bool = False
    parts: list[Part] = field(default_factory=list)
    queues: list[Queue] = field(default_factory=list)
    unplanned: int = 0  # hints that the scheduler has yet to handle
    unsent: int = 0
    damaged: int = 0
    silent_seconds: float = 0
    is_silent: bool = False
    free_bytes: int = 0
    is_short_of_disk: bool = False
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add_damage(self, found: Sequence[str]) -> None:
        self.damaged = len(found)
        self.problems += found[:_MOST_NAMED]
        if more := len(found[_MOST_NAMED:]):
            self.problems.append(f"{more} more state files are damaged")


def examine(station: Station) -> Health:
    root, settings, health = station.root, station.settings, Health()
    try:
        _ask_redis(station, health)
    except (StoreError, DprepError) as error:
        stopped = not settings.station.redis_url and isinstance(error, Unreachable | DprepError)
        health.problems.append("The station is stopped" if stopped else str(error))
    # Those of `serve`, which this command may not have been given.
    in_force = station.kept_settings.in_force(settings)
    unsent = _ages(Spool(root).unsent())
    due = Offers(root).folder(Standing.DUE)
    undone = (
        _ages(due / name for name in durable.visible(due)[:100]) if in_force.handoff.folder else []
    )
    moved = _ages([due]) if undone else []
    if max(unsent, default=0) > settings.station.stuck_seconds:
        health.problems.append(f"Mail or an FTP push has been unsent for {spelt(max(unsent))}")
    if undone and min([max(undone), *moved]) > settings.station.stuck_seconds:
        health.problems.append(
            f"No granule could be staged in {in_force.handoff.folder} for {spelt(max(undone))}"
        )
    feed = Feed(root)
    health.unsent, health.free_bytes = len(unsent), disk.free_bytes(root)
    health.silent_seconds, health.is_silent = (
        feed.silent_seconds(),
        health.reachable and feed.is_silent(in_force),
    )
    silence = f"The feed is silent: no Level 0 for {spelt(health.silent_seconds)}"
    mistake = station.kept_settings.mistake(settings.craft) if health.reachable else ""
    health.is_short_of_disk = bool(shortage := disk.warning(root, in_force))
    health.warnings += filter(None, (silence * health.is_silent, shortage, mistake))
    return health


def _ages(paths: Iterable[Path]) -> list[float]:
    now, ages = time.time(), []
    for path in paths:
        with suppress(FileNotFoundError):
            ages.append(now - path.stat().st_mtime)
    return ages


def _ask_redis(station: Station, health: Health) -> None:
    store, limit = station.store, station.settings.station.stuck_seconds
    health.parts, idle = store.parts.alive(), store.parts.idle_seconds()
    health.reachable, health.unplanned = True, store.index.unplanned()
    depths = store.queues.depths(QUEUES) | {SUBSCRIPTIONS: store.notices.count()}
    for name, depth in depths.items():
        oldest = idle.get(name, 0) if name == SUBSCRIPTIONS else store.queues.oldest_seconds(name)
        workers = sum(part.serves(name) for part in health.parts)
        health.queues.append(
            Queue(name, depth, workers, min(idle.get(name, oldest), oldest) if depth else 0)
        )
    # If no write is taken then no part is heard from, which would be the wrong cause to give.
    store.connection.check_writable()
    for part, title in _ROLES.items():
        if not any(one.name == part for one in health.parts):
            health.problems.append(f"No {title} is running")
        elif idle.get(part, 0) > limit:
            health.problems.append(f"The {title} has been held up for {spelt(idle[part])}")
    for queue in health.queues:
        if not queue.workers and (queue.depth or queue.name == SUBSCRIPTIONS):
            health.problems.append(f"No worker is running for the {queue.name} queue")
        elif queue.stalled_seconds > limit:
            health.problems.append(
                f"The {queue.name} queue has not moved for {spelt(queue.stalled_seconds)}"
            )
    health.problems += store.arrivals.inbox_faults()
    catalogue = store.index.catalogue()
    health.add_damage(sorted(catalogue.damaged.values()))
    if catalogue.epoch and not catalogue.is_whole:
        health.warnings.append(
            "The index is being built again, so older segments are not yet shown"
        )
