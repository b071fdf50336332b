"""Health is one rule: nothing that is due stays undone for `stuck_seconds`.

It goes by the age of the oldest thing of each kind, and what cannot be found out is not healthy.
A problem fails the health check. A warning needs the operator, but stops no work.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from dprep import segments, timescale
from dprep.errors import DprepError
from dprep.files import durable
from dprep.orbit import frames
from dprep.settings.station import Settings
from workers import membership
from workers.folder import disk
from workers.folder.advice import spelt
from workers.folder.feed import Feed
from workers.folder.offers import Offers, Standing
from workers.folder.spool import Spool
from workers.log import told
from workers.station import TROUBLE, Station
from workers.store import fitness
from workers.store.connection import Denied, Unreachable
from workers.store.parts import Part
from workers.store.queues import INGEST, SUBSCRIPTIONS, Due
from workers.store.work import HINTS

# Each round, with who does it and what it is.
_ROUNDS = {
    "watch": ("watcher", "The watcher's look at the inbox"),
    "schedule": ("scheduler", "The scheduler's pass"),
    SUBSCRIPTIONS: ("worker for the subscriptions queue", "The round of the subscriptions"),
}
_MOST_NAMED = 20


@dataclass(frozen=True)
class Queue:
    name: str
    depth: int
    workers: int
    stalled_seconds: float  # for which its oldest job has been due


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
    disk_warning: str = ""
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add_damage(self, found: Sequence[str]) -> None:
        self.damaged = len(found)
        self.problems += found[:_MOST_NAMED]
        if more := len(found[_MOST_NAMED:]):
            self.problems.append(f"{more} more state files are damaged")


def examine(station: Station) -> Health:
    health, settings = Health(), station.settings
    try:
        health.problems += [told(durable.gone(folder)) for folder in station.root.gone()]
        settings = _in_force(station)
        _look_at_folder(station, settings, health)
    except TROUBLE as error:
        health.problems.append(told(error))
    try:
        due = [*_due_in_redis(station, health), *_due_on_disk(station, settings)]
        health.problems += [
            _said(one) for one in due if one.seconds > settings.station.stuck_seconds
        ]
    except TROUBLE as error:
        is_away = isinstance(error, Unreachable | DprepError) and not health.reachable
        stopped = is_away and not station.settings.station.redis_url and not _is_served(station)
        health.problems = ["The station is stopped"] if stopped else [*health.problems, told(error)]
    health.is_silent &= health.reachable
    if health.is_silent:
        health.warnings.insert(
            0, f"The feed is silent: no Level 0 for {spelt(health.silent_seconds)}"
        )
    if health.reachable and (mistake := station.kept_settings.mistake(settings.craft)):
        health.warnings.append(mistake)
    return health


def _said(due: Due) -> str:
    age = (
        "has yet to be done once"
        if math.isinf(due.seconds)
        else f"has been due for {spelt(due.seconds)}"
    )
    return f"{due.job} {age}" + f": {due.error}" * bool(due.error)


def _due_in_redis(station: Station, health: Health) -> Iterator[Due]:
    """The oldest job of each queue, and each round. A cause that is plain is a problem at once."""
    store = station.store
    with suppress(Denied):  # the check below names it
        store.connection.rehearse([])
    health.reachable = True
    fitness.check(store.connection)
    health.parts, depths = store.parts.alive(), store.work.depths()
    health.unplanned = depths[HINTS]
    if membership.is_copy(station):
        health.problems.append(
            f"Unless its parts have just died, {membership.said_of_a_copy(station.root)}"
        )
    for name, (who, what) in _ROUNDS.items():
        if any(part.serves(name) for part in health.parts):
            yield store.parts.round(name)._replace(job=what)
        else:
            error = store.parts.round(name).error
            health.problems.append(
                f"No {who} is running" + f"; its last error: {error}" * bool(error)
            )
    for queue in store.work.queues:
        oldest, workers = queue.oldest(), sum(part.serves(queue.name) for part in health.parts)
        if queue.name != HINTS:
            health.queues.append(
                Queue(queue.name, depths[queue.name], workers, oldest.seconds if oldest else 0)
            )
        if oldest and not workers and queue.name not in (HINTS, SUBSCRIPTIONS):
            health.problems.append(f"No worker is running for the {queue.name} queue")
        if oldest:
            held = "a worker holds it" if queue.is_held(oldest.job) else "no worker has taken it up"
            error = oldest.error or f"{held}, and the {queue.name} queue has {depths[queue.name]}"
            yield Due(_job_in_words(queue.name, oldest.job), oldest.seconds, error)
    health.problems += [one for one in store.arrivals.inbox_faults() if one not in health.problems]
    catalogue = store.index.catalogue()
    health.add_damage(sorted(catalogue.damaged.values()))
    if catalogue.epoch and not catalogue.is_whole:
        health.warnings.append(
            "The index is being built again, so older segments are not yet shown"
        )


def _due_on_disk(station: Station, settings: Settings) -> Iterator[Due]:
    spool, offers = Spool(station.root), Offers(station.root).folder(Standing.DUE)
    kinds = [
        ("mail", spool.mail, "The unsent mail"),
        ("pushes", spool.pushes, "The unsent FTP push"),
    ]
    kinds += [(SUBSCRIPTIONS, offers, "The offer of")] * bool(settings.handoff.folder)
    for name, folder, what in kinds:
        if oldest := min(_dated(folder), default=None):
            job = f"{what} {oldest[1].removesuffix('.json')}"
            yield Due(job, time.time() - oldest[0], station.store.parts.round(name).error)


def _job_in_words(queue: str, job: str) -> str:
    kind, _, name = job.rpartition(":")
    if queue == INGEST:
        return f"Taking in {unquote(name)}" if kind == "file" else f"The check of {kind} {name}"
    doing = {HINTS: "Planning", SUBSCRIPTIONS: "Telling of"}.get(queue, f"The {queue} run for")
    return f"{doing} {segments.iso(int(name))}"


def _dated(folder: Path) -> Iterator[tuple[float, str]]:
    for name in durable.visible(folder):
        with suppress(FileNotFoundError):
            yield (folder / name).stat().st_mtime, name


def _look_at_folder(station: Station, settings: Settings, health: Health) -> None:
    root, feed = station.root, Feed(station.root)
    health.unsent, health.free_bytes = len(Spool(root).unsent()), disk.free_bytes(root)
    health.silent_seconds, health.is_silent = feed.silent_seconds(), feed.is_silent(settings)
    health.disk_warning = disk.warning(root, settings)
    health.warnings += filter(None, [health.disk_warning])
    today = timescale.parse(timescale.wall_iso(time.time()))
    if settings.craft.packet.ephemeris.frame == "earth-fixed" and today > frames.known_until():
        health.warnings.append(f"New states are flagged, since {frames.too_late()}")


def _in_force(station: Station) -> Settings:
    """Those of the running station, which this command may not have been given."""
    kept, own = station.kept_settings.in_force(station.settings), station.settings.station
    given = {name: getattr(own, name) for name in own.model_fields_set & {"stuck_seconds"}}
    return kept.model_copy(update={"station": kept.station.model_copy(update=given)})


def _is_served(station: Station) -> bool:
    lock = station.root.run / "serve.lock"
    try:
        if lock.exists():
            with durable.turn_at(lock, wait=False):
                pass
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
