"""The watcher: offers each file of the inbox once it has settled, and clears it after a grace.

It opens no file. Its own waits go by the monotonic clock, which never steps back.
"""

import math
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from threading import Event

from dprep.errors import DprepError
from dprep.formats.daac import manifest
from workers.folder import failures
from workers.ingest import checks, inbox
from workers.ingest.inbox import Changes, Signature
from workers.log import log
from workers.station import Station, keep_going
from workers.store.arrivals import Settled, Unfinished
from workers.store.broker import Caller
from workers.store.leases import Lease
from workers.store.queues import INGEST

_SMALL_BYTES = 16384
_SIGNAL = ".XFR"
_POLL_SECONDS = 0.02, 0.15  # for outcomes: with one file out, and with many
_IDLE_SECONDS = 0.2


@dataclass
class _Seen:
    signature: Signature
    since: float  # monotonic time at which it was first seen like this
    clock: float  # Unix time up to which the inbox counts as read while it is not
    ordinal: float
    stage: int  # files of a lower stage speak of those of a higher, and so are taken first
    signalled: bool = False
    offer: Settled | None = None
    unfinished: Unfinished | None = None
    stays: bool = False


class Watcher:
    def __init__(self, station: Station, stop: Event) -> None:
        self._station, self._stop, self._times = station, stop, station.settings.station
        self._inbox, self._arrivals = station.root.inbox, station.store.arrivals
        self._changes, self._caller = Changes(self._inbox), Caller(station.store.connection)
        self._seen: dict[str, _Seen] = {}
        self._settling: dict[str, _Seen] = {}
        self._offered: dict[str, _Seen] = {}
        self._standing: set[str] = set()
        self._faults: list[str] = []
        self._active = False
        self._scanned = self._scan_due = self._scan_seconds = self._leased = 0.0
        self._scan_clock = 0.0

    def run(self) -> None:
        log.info("Watching %s", self._inbox)
        lease = self._station.store.leases.named("watch", longest=5)
        with self._station.store.parts.role(lease, "watch"):
            keep_going(lambda: self._step(lease), self._stop)
        self._changes.close()

    def _step(self, lease: Lease) -> None:
        now = time.monotonic()
        if now > self._leased + _IDLE_SECONDS:
            if not lease.take():
                self._active = False
                self._stop.wait(0.5)
                return
            self._leased = now
        # A writer sets off events without end, so scans are spaced by what they cost.
        stirred = self._changes.seen.is_set() and now > self._scanned + 20 * self._scan_seconds
        if stirred or now >= self._scan_due or not self._active:
            self._scan()
        self._collect()
        self._offer_settled()
        unread = (*self._settling.values(), *self._offered.values())
        clock = min((one.clock for one in unread), default=self._scan_clock)
        jobs, recheck = self._arrivals.advance(clock, self._faults)
        if recheck:
            self._arrivals.wake(checks.waiting(self._station.root))
        self._caller.call({INGEST: jobs})

        pause = min(_POLL_SECONDS[0] * len(self._offered), _POLL_SECONDS[1]) or _IDLE_SECONDS
        pause = max(min(pause, self._scan_due - time.monotonic()), 0)
        if self._changes.seen.is_set():
            self._stop.wait(min(pause, max(0.01, 20 * self._scan_seconds)))
        else:
            self._changes.seen.wait(pause)

    def _scan(self) -> None:
        with suppress(OSError):  # the scan then names the fault
            self._inbox.mkdir(exist_ok=True)
            if self._times.file_events:
                self._changes.keep_watching()
        self._changes.seen.clear()
        now, clock, spent = time.monotonic(), time.time(), time.thread_time()
        found = inbox.scan(self._inbox)
        if not found.folders:
            found.faults.append(f"The inbox {self._inbox} is gone, and cannot be made")
        for fault in set(found.faults) - set(self._faults):
            log.error("%s", fault)
        self._faults = found.faults[:20]
        kept = (
            f
            for f, empty in found.folders.items()
            if empty or f in self._standing or not self._active
        )
        self._standing = set(kept)
        self._note(found.files, now, clock)
        self._active, self._scanned, self._scan_clock = True, now, clock
        self._clear(now)
        self._scan_seconds = time.thread_time() - spent
        due = [one.since + self._times.settle_seconds for one in self._settling.values()]
        soonest = min((at for at in due if at > now), default=math.inf)
        # Now and then even with events, so that the clock runs and files are cleared.
        self._scan_due = min(
            now + self._times.scan_seconds, max(soonest, now + 20 * self._scan_seconds)
        )

    def _note(self, files: Mapping[str, Signature], now: float, clock: float) -> None:
        earlier = self._seen if self._active else {}
        fresh = [p for p, sign in files.items() if p not in earlier or earlier[p].signature != sign]
        # What an earlier watcher had offered keeps its place in the order of deliveries.
        known = {} if self._active else {(f.id, f.signature): f for f in self._arrivals.offered()}
        ordinal = self._station.root.next_ordinal() if fresh else 0.0
        self._seen = {path: earlier[path] for path in files if path in earlier}
        for path in fresh:
            old, signature = self._seen.get(path), files[path]
            before = known.get((inbox.id_of(self._inbox, path), signature)) if known else None
            stage = 0 if manifest.kind_of(path) else 1 if signature.size <= _SMALL_BYTES else 2
            one = _Seen(
                signature, now, clock * self._active, before.ordinal if before else ordinal, stage
            )
            self._seen[path], one.unfinished = one, old.unfinished if old else None
            if not (path.upper().endswith(_SIGNAL) and signature.size < _SMALL_BYTES):
                self._settling[path] = one
        for unread in (self._settling, self._offered):
            for path in [path for path, one in unread.items() if self._seen.get(path) is not one]:
                del unread[path]
        if self._settling:
            signals = {
                p[: -len(_SIGNAL)].upper(): s
                for p, s in files.items()
                if p.upper().endswith(_SIGNAL)
            }
            for path, one in self._settling.items() if signals else ():
                # A signal that is older than the file's last write speaks of another copy.
                signal = signals.get(path.upper())
                one.signalled = bool(signal and signal.changed_ns >= one.signature.changed_ns)

    def _offer_settled(self) -> None:
        """A file lets the records that came with it go first, since they may condemn it."""
        settle = self._times.settle_seconds
        ready = {
            p: one
            for p, one in self._settling.items()
            if one.signalled or self._scanned >= one.since + settle
        }
        if not ready:
            return
        going = {(one.stage, one.since) for one in (*ready.values(), *self._offered.values())}
        unread = going | {(one.stage, one.since) for one in self._settling.values()}

        @cache
        def is_behind(stage: int, since: float, signalled: bool) -> bool:
            others = going if signalled else unread
            return any(s < stage and -5 - settle <= at - since <= settle for s, at in others)

        offers = {}
        for path, one in ready.items():
            if not is_behind(one.stage, one.since, one.signalled):
                begun = one.unfinished.kept if one.unfinished else ""
                id = inbox.id_of(self._inbox, path)
                offers[path] = Settled(
                    id, one.signature, one.ordinal, time.time(), one.signalled, begun
                )
        self._arrivals.offer(list(offers.values()))
        for path, offer in offers.items():
            self._offered[path] = self._settling.pop(path)
            self._offered[path].offer = offer

    def _collect(self) -> None:
        if not (self._offered or self._settling):
            return
        outcomes, left = self._arrivals.collect()
        for outcome in outcomes:
            path = str(inbox.path_of(self._inbox, outcome.id))
            if (one := self._offered.get(path)) and one.signature == outcome.signature:
                del self._offered[path]
                one.unfinished, one.stays = outcome.unfinished, outcome.stays
                if outcome.changed:  # it is looked at afresh
                    one.since, one.signalled, self._settling[path] = time.monotonic(), False, one
                    self._changes.seen.set()
            elif outcome.unfinished and (grown := self._settling.get(path)):
                grown.unfinished = outcome.unfinished  # its sender went on while it was being read
        if left < len(self._offered):  # Redis has lost some
            self._arrivals.offer([one.offer for one in self._offered.values() if one.offer])

    def _clear(self, now: float) -> None:
        """Senders pause, reopen, and stat a file after sending, so the original stays a while."""
        before = now - self._times.settle_seconds - self._times.grace_seconds
        for path, one in self._seen.items():
            if one.since > before or one.stays or path in self._settling or path in self._offered:
                continue
            if path.upper().endswith(_SIGNAL) and path[: -len(_SIGNAL)] in self._settling:
                continue
            if cut := one.unfinished:  # it is now certain that the sender will not finish it
                kept, root = Path(cut.kept), self._station.root
                error = DprepError(cut.code, cut.cause, kept.name)
                failures.of_delivery(root, self._station.settings, cut.pge, root.path / kept, error)
                one.unfinished = None
            try:
                if Signature.of(os.lstat(path)) == one.signature:
                    os.unlink(path)
            except FileNotFoundError:
                pass
            except OSError as error:
                one.stays = True
                log.warning("Cannot clear %s from the inbox: %s", path, error.strerror)
            with suppress(OSError):
                for folder in Path(path).relative_to(self._inbox).parents[:-1]:
                    if str(self._inbox / folder) in self._standing:
                        break
                    (self._inbox / folder).rmdir()
