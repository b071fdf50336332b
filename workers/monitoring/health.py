"""Health is one rule: nothing that is due stays undone for `stuck_seconds`.

It goes by the age of the oldest thing of each kind, and what cannot be found out is not healthy.
What only waits its turn in a backlog that is moving is being done.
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
from dprep.orbit import iers
from dprep.settings.station import Settings
from workers import membership
from workers.folder import disk
from workers.folder.advice import format_duration
from workers.folder.feed import Feed
from workers.folder.offers import Offers, OfferState
from workers.folder.spool import Spool
from workers.log import error_text
from workers.station import OUTAGES, Station
from workers.store import fitness
from workers.store.connection import Denied, Unreachable
from workers.store.parts import Part
from workers.store.queues import INGEST, SUBSCRIPTIONS, DueJob
from workers.store.work_queues import PLANNING

# Each round, with who does it and what it is.
_ROUNDS = {
    "watch": ("watcher", "The watcher's look at the inbox"),
    "schedule": ("scheduler", "The scheduler's pass"),
    SUBSCRIPTIONS: ("worker for the subscriptions queue", "The round of the subscriptions"),
}
_MOST_NAMED = 20
_IERS_NOTICE_SECONDS = 5 * timescale.DAY


@dataclass(frozen=True)
class QueueHealth:
    name: str
    depth: int
    workers: int
    stalled_seconds: float  # for which its oldest job has been due


@dataclass
class Health:
    reachable: bool = False
    parts: list[Part] = field(default_factory=list)
    queues: list[QueueHealth] = field(default_factory=list)
    unplanned: int = 0  # replan jobs that the scheduler has yet to handle
    absent: list[str] = field(default_factory=list)  # `watch` or `schedule`, if none is running
    unserved: list[str] = field(default_factory=list)  # queues that have no worker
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
    health = Health()
    settings = station.settings
    try:
        health.problems += [error_text(durable.gone(folder)) for folder in station.root.gone()]
        settings = _in_force(station)
        _look_at_folder(station, settings, health)
    except OUTAGES as error:
        health.problems.append(error_text(error))
    try:
        due = [*_look_at_redis(station, health), *_due_on_disk(station, settings)]
        health.problems += [
            _overdue_text(one) for one in due if one.seconds > settings.station.stuck_seconds
        ]
    except OUTAGES as error:
        is_away = isinstance(error, Unreachable | DprepError) and not health.reachable
        has_own_server = not station.settings.station.redis_url
        if is_away and has_own_server and not _is_served(station):
            health.problems = ["The station is stopped"]
        else:
            health.problems.append(error_text(error))
    health.is_silent &= health.reachable
    if health.is_silent:
        health.warnings.insert(
            0, f"The feed is silent: no Level 0 for {format_duration(health.silent_seconds)}"
        )
    if health.reachable and (mistake := station.kept_settings.mistake(settings.craft)):
        health.warnings.append(mistake)
    return health


def _overdue_text(due: DueJob) -> str:
    if math.isinf(due.seconds):
        text = f"{due.job} has yet to be done once"
    else:
        text = f"{due.job} has been due for {format_duration(due.seconds)}"
    return f"{text}: {due.error}" if due.error else text


def _look_at_redis(station: Station, health: Health) -> list[DueJob]:
    """Note what is plainly wrong. Returns each round, and the oldest job of each queue."""
    store = station.store
    with suppress(Denied):  # the check of fitness names the command
        store.connection.check_commands([])
    health.reachable = True
    fitness.check(store.connection)
    health.parts = store.parts.alive()
    if membership.is_copy(station):
        advice = membership.said_of_a_copy(station.root)
        health.problems.append(f"Unless its parts have just died, {advice}")
    due = _look_at_rounds(station, health) + _look_at_queues(station, health)
    for fault in store.arrivals.inbox_faults():
        if fault not in health.problems:
            health.problems.append(fault)
    catalogue = store.index.catalogue()
    health.add_damage(sorted(catalogue.damaged.values()))
    if catalogue.epoch and not catalogue.is_whole:
        health.warnings.append(
            "The index is being built again, so older segments are not yet shown"
        )
    return due


def _look_at_rounds(station: Station, health: Health) -> list[DueJob]:
    due = []
    for name, (who, what) in _ROUNDS.items():
        last_round = station.store.parts.round(name)
        if any(part.serves(name) for part in health.parts):
            due.append(last_round._replace(job=what))
            continue
        if name == SUBSCRIPTIONS:
            health.unserved.append(name)
        else:
            health.absent.append(name)
        if last_round.error:
            health.problems.append(f"No {who} is running; its last error: {last_round.error}")
        else:
            health.problems.append(f"No {who} is running")
    return due


def _look_at_queues(station: Station, health: Health) -> list[DueJob]:
    depths = station.store.work.depths()
    health.unplanned = depths[PLANNING]
    due = []

    for queue in station.store.work.queues:
        name = queue.name
        oldest = queue.oldest()
        workers = sum(part.serves(name) for part in health.parts)
        if name != PLANNING:
            health.queues.append(
                QueueHealth(name, depths[name], workers, oldest.seconds if oldest else 0)
            )
        has_a_round = name in (PLANNING, SUBSCRIPTIONS)  # whose absent part is named already
        if not workers and not has_a_round:
            health.unserved.append(name)
            lacking = f"No worker is running for the {name} queue"
            if oldest:
                health.problems.append(lacking)
            else:
                health.warnings.append(lacking)
        if oldest:
            held = "a worker holds it" if queue.is_held(oldest.job) else "no worker has taken it up"
            error = oldest.error or f"{held}, and the {name} queue has {depths[name]}"
            due.append(DueJob(_job_in_words(name, oldest.job), oldest.seconds, error))
    return due


def _due_on_disk(station: Station, settings: Settings) -> Iterator[DueJob]:
    """The oldest mail, FTP push and offer."""
    spool = Spool(station.root)
    kinds = [
        ("mail", spool.mail, spool.sent, "The unsent mail"),
        ("pushes", spool.pushes, spool.sent, "The unsent FTP push"),
    ]
    if settings.handoff.folder:
        offers = Offers(station.root)
        folders = offers.folder(OfferState.DUE), offers.folder(OfferState.OFFERED)
        kinds.append((SUBSCRIPTIONS, *folders, "The offer of"))
    for round_name, folder, done, what in kinds:
        dated = list(_dated(folder))
        if dated:
            since, name = min(dated)
            error = station.store.parts.round(round_name).error
            if not error and done.exists():
                since = max(since, done.stat().st_mtime)  # when the last one went
            yield DueJob(f"{what} {name.removesuffix('.json')}", time.time() - since, error)


def _job_in_words(queue: str, job: str) -> str:
    kind, _, name = job.rpartition(":")
    if queue == INGEST:
        return f"Taking in {unquote(name)}" if kind == "file" else f"The check of {kind} {name}"
    doing = {PLANNING: "Planning", SUBSCRIPTIONS: "Telling of"}.get(queue, f"The {queue} run for")
    return f"{doing} {segments.iso(int(name))}"


def _dated(folder: Path) -> Iterator[tuple[float, str]]:
    for name in durable.visible(folder):
        with suppress(FileNotFoundError):
            yield (folder / name).stat().st_mtime, name


def _look_at_folder(station: Station, settings: Settings, health: Health) -> None:
    root = station.root
    feed = Feed(station.root)
    health.unsent = len(Spool(root).unsent())
    health.free_bytes = disk.free_bytes(root)
    health.silent_seconds = feed.silent_seconds()
    health.is_silent = feed.is_silent(settings)
    health.disk_warning = disk.warning(root, settings)
    if health.disk_warning:
        health.warnings.append(health.disk_warning)
    health.warnings += _iers_warnings(settings)


def _iers_warnings(settings: Settings) -> list[str]:
    try:
        table = iers.refresh()
    except DprepError as error:
        return [f"The IERS table is not renewed: {error.file}: {error.cause}"]
    if not settings.craft.packet.is_earth_fixed:
        return []
    today = timescale.parse(timescale.wall_iso(time.time()))
    if today > table.known_until:
        harm = "are flagged"
    elif today > table.trusted_until:
        harm = "rest on old predictions"
    elif today >= table.trusted_until - _IERS_NOTICE_SECONDS:
        harm = "will soon rest on old predictions"
    else:
        return []
    return [f"New states {harm}, since {table.age()}; {iers.RENEW}"]


def _in_force(station: Station) -> Settings:
    """Those of the running station, which this command may not have been given."""
    kept = station.kept_settings.in_force(station.settings)
    own = station.settings.station
    given = {name: getattr(own, name) for name in own.model_fields_set & {"stuck_seconds"}}
    return kept.model_copy(update={"station": kept.station.model_copy(update=given)})


def _is_served(station: Station) -> bool:
    lock = station.root.run / "serve.lock"
    try:
        if lock.exists():
            with durable.file_lock(lock, wait=False):
                pass
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
