"""Health is one rule: nothing that is due stays undone for `stuck_seconds`.

It goes by the age of the oldest thing of each kind, and what cannot be found out is not healthy.
What only waits its turn in a backlog that is moving is being done.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from dprep import segments, timescale
from dprep.archive.ledger import Ledger
from dprep.errors import DprepError, redacted
from dprep.files import durable, stored
from dprep.orbit import iers
from dprep.settings.station import Settings
from dprep.streams import Stream
from workers import membership
from workers.folder import advice, disk, tables
from workers.folder.advice import format_duration
from workers.folder.feed import Feed
from workers.folder.offers import Offers, OfferState
from workers.folder.root import Root
from workers.folder.spool import Spool
from workers.log import error_text
from workers.monitoring.concerns import Concern, Remedy, Severity, action, causes, problem
from workers.station import OUTAGES, Station
from workers.store import fitness
from workers.store.arrivals import Job, JobKind
from workers.store.connection import Denied, Unreachable
from workers.store.jobs import INGEST, QUEUES, SUBSCRIPTIONS, Jobs
from workers.store.parts import Part
from workers.store.pending import Overdue
from workers.store.work_queues import PLANNING, ROUND

# Each round, with who does it and what it is.
_ROUNDS = {
    "watch": ("watcher", "The watcher's look at the inbox"),
    "schedule": ("scheduler", "The scheduler's pass"),
    SUBSCRIPTIONS: ("worker for the subscriptions queue", "The round of the subscriptions"),
}
_MOST_NAMED = 20
_LEAP_NOTICE_DAYS = 14


@dataclass(frozen=True)
class QueueHealth:
    name: str
    depth: int
    workers: int
    stalled_seconds: float  # for which its oldest job has been due


@dataclass
class Health:
    reachable: bool = False  # Redis answers
    is_stopped: bool = False
    parts: list[Part] = field(default_factory=list)
    queues: list[QueueHealth] = field(default_factory=list)
    unplanned: int = 0  # replan jobs that the scheduler has yet to handle
    unsent: int = 0
    damaged: int = 0
    silent_seconds: float = 0
    is_silent: bool = False
    free_bytes: int = 0
    concerns: list[Concern] = field(default_factory=list)

    @property
    def problems(self) -> list[str]:
        return causes(self.concerns, Severity.PROBLEM)

    @property
    def warnings(self) -> list[str]:
        return causes(self.concerns, Severity.ACTION)

    def add(self, *concerns: Concern) -> None:
        known = {one.cause for one in self.concerns}
        self.concerns += [one for one in concerns if one.cause not in known]

    def add_damage(self, found: Sequence[str]) -> None:
        self.damaged = len(found)
        self.add(*(problem("damage", text) for text in found[:_MOST_NAMED]))
        if more := len(found[_MOST_NAMED:]):
            self.add(problem("damage", f"{more} more state files are damaged"))


def examine(station: Station) -> Health:
    health = Health()
    settings = station.settings
    try:
        health.add(
            *(problem("folder", error_text(durable.gone(one))) for one in station.root.gone())
        )
        settings = _in_force(station)
        _look_at_folder(station, settings, health)
    except OUTAGES as error:
        health.add(problem("folder", error_text(error)))
    if station.root.is_output:  # nothing runs there between two commands
        health.is_silent = False
        return health
    try:
        due = [*_look_at_redis(station, health), *_due_on_disk(station, settings)]
        for name, url in settings.cloud_queues.items():
            due.append(station.store.parts.round(name)._replace(name=f"The poll of {url}"))
        late = (one for one in due if one.seconds > settings.station.stuck_seconds)
        health.add(*(problem("overdue", _overdue_text(one)) for one in late))
    except OUTAGES as error:
        _explain_outage(station, error, health)
    health.is_silent &= health.reachable
    if health.is_silent:
        silence = f"The feed is silent: no Level 0 for {format_duration(health.silent_seconds)}"
        health.concerns.insert(0, action("feed", silence))
    if health.reachable and (mistake := station.kept_settings.mistake(settings.craft)):
        health.add(action("settings", mistake))
    return health


def _explain_outage(station: Station, error: Exception, health: Health) -> None:
    """Only a station with a server of its own is mended by starting it."""
    is_away = isinstance(error, Unreachable | DprepError) and not health.reachable
    if not is_away or station.settings.station.redis_url or _is_served(station):
        url = station.settings.station.redis_url
        where = f" (the server is {redacted(url)})" if is_away and url else ""
        health.add(problem("redis", error_text(error) + where))
        return
    first = membership.running_station(station.root)
    if first and first.server:
        cause = f"The station is running as {first}. Set station.redis_url here to see its health"
        health.add(problem("redis", cause))
        return
    health.is_stopped = True
    start = Remedy("To start it", advice.serve(station.root))
    others = [one for one in health.concerns if one.severity is not Severity.PROBLEM]
    health.concerns = [problem("stopped", "The station is stopped", start), *others]


def _overdue_text(due: Overdue) -> str:
    if math.isinf(due.seconds):
        text = f"{due.name} has yet to be done once"
    else:
        text = f"{due.name} has been due for {format_duration(due.seconds)}"
    return f"{text}: {due.error}" if due.error else text


def _look_at_redis(station: Station, health: Health) -> list[Overdue]:
    """Note what is plainly wrong. Returns each round, and the oldest job of each queue."""
    store = station.store
    with suppress(Denied):  # the check of fitness names the command
        store.connection.check_commands([])
    health.reachable = True
    fitness.check(store.connection)
    health.parts = store.parts.alive()
    if membership.is_copy(station):
        said = membership.said_of_a_copy(station.root)
        health.add(problem("copy", f"Unless its parts have just died, {said}"))
    due = _look_at_rounds(station, health) + _look_at_queues(station, health)
    health.add(*(problem("inbox", fault) for fault in store.arrivals.inbox_faults()))
    catalogue = store.index.catalogue()
    health.add_damage(sorted(catalogue.damaged.values()))
    if catalogue.epoch and not catalogue.is_whole:
        cause = "The index is being built again, so older segments are not yet shown"
        health.add(action("index", cause))
    return due


def _look_at_rounds(station: Station, health: Health) -> list[Overdue]:
    due = []
    for name, (who, what) in _ROUNDS.items():
        last_round = station.store.parts.round(name)
        if any(part.serves(name) for part in health.parts):
            due.append(last_round._replace(name=what))
            continue
        cause = f"No {who} is running"
        if last_round.error:
            cause += f"; its last error: {last_round.error}"
        health.add(problem("absent", cause, _starting(station, name)))
    return due


def _starting(station: Station, *names: str) -> Remedy:
    """Of one part, or of a worker for some queues."""
    root = station.root
    command = advice.worker(root, [*names]) if names[0] in QUEUES else advice.start(root, names[0])
    return Remedy("To start one", advice.with_server(command, station.settings.station.redis_url))


def _look_at_queues(station: Station, health: Health) -> list[Overdue]:
    work = station.store.work
    depths = work.depths()
    health.unplanned = depths[PLANNING]
    due = []
    of_jobs = (queue.name for queue in work.counted if isinstance(queue, Jobs))
    unserved = [name for name in of_jobs if not any(part.serves(name) for part in health.parts)]
    for queue in work.counted:
        name = queue.name
        oldest = queue.oldest()
        workers = sum(part.serves(name) for part in health.parts)
        if name != PLANNING:
            stalled = oldest.seconds if oldest else 0
            health.queues.append(QueueHealth(name, depths[name], workers, stalled))
        # The others belong to a round, whose absent part is named already.
        if name in unserved:
            severity = Severity.PROBLEM if depths[name] else Severity.ACTION
            cause = f"No worker is running for the {name} queue"
            one_for_all = [_starting(station, *unserved)] if name == unserved[0] else []
            health.add(Concern("absent", severity, cause, one_for_all))
        if oldest:
            is_held = not isinstance(queue, Jobs) or queue.is_held(oldest.name)
            held = "a worker holds it" if is_held else "no worker has taken it up"
            error = oldest.error or f"{held}, and the {name} queue has {depths[name]}"
            due.append(Overdue(job_in_words(name, oldest.name), oldest.seconds, error))
    return due


def _due_on_disk(station: Station, settings: Settings) -> Iterator[Overdue]:
    """The oldest mail, FTP push and offer."""
    spool = Spool(station.root)
    kinds = [
        ("mail", spool.mail, spool.sent, "The unsent mail"),
        ("pushes", spool.pushes, spool.sent, "The unsent FTP push"),
    ]
    if settings.handoff.is_on:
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
            yield Overdue(f"{what} {name.removesuffix('.json')}", time.time() - since, error)


def job_in_words(queue: str, job: str) -> str:
    if queue == INGEST:
        parsed = Job.parse(job)
        if parsed.kind is JobKind.FILE:
            return f"Taking in {unquote(parsed.id)}"
        return f"The check of {parsed.kind} {parsed.arrival[0]}"
    if job == ROUND:
        return _ROUNDS[SUBSCRIPTIONS][1]
    if queue in (PLANNING, SUBSCRIPTIONS):
        doing = "Planning" if queue == PLANNING else "Telling of"
        return f"{doing} {segments.iso(int(job.rpartition(':')[2]))}"
    return f"The {queue} run for {job}"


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
    if warning := disk.warning(root, settings):
        health.add(action("disk", warning, Remedy("To see what can go", advice.prune(root))))
    health.add(*_of_tables(root, settings))
    fetch = tables.last_fetch(root, station.settings.tables.url)
    if fetch and fetch.error:
        health.add(action("table-fetch", f"The tables could not be fetched: {fetch.error}"))


def _of_tables(root: Root, settings: Settings) -> Iterator[Concern]:
    """By the latest data, for tables that are old by the calendar may serve an old archive well."""
    try:
        iers.refresh()
    except DprepError as error:
        yield action("tables", f"The IERS table is not renewed: {error.file}: {error.cause}")
    esdt = settings.craft.esdt.product(Stream.EPHEMERIS).native
    latest = root.archive.nearest_product(esdt, segments.FAR, -1)
    if latest is None:
        return
    day = latest // segments.PER_DAY
    if missed := timescale.leap_seconds().may_have_missed(day + _LEAP_NOTICE_DAYS):
        cause = f"The table of leap seconds does not reach {timescale.date_of(missed[0])}"
        yield action("tables", cause, Remedy("To renew it", advice.drop(root, "Leap_Second.dat")))
    ledger = stored.load_if_valid(Ledger, root.archive.ledger_path(latest))
    product = ledger.slot(Stream.EPHEMERIS).current if ledger else None
    table = iers.current()
    if product and product.iers_table and segments.start(latest) >= table.trusted_until:
        harm = "are unusable" if table.is_past_on(day) else "rest on old predictions"
        renew = Remedy("To renew it", advice.drop(root, "finals2000A.all"))
        yield action("tables", f"New states {harm}, since {table.age()}", renew)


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
