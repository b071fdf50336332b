"""The watcher: offers each file of the inbox once it has settled, and clears it after a grace.

It opens no file. Its own waits go by the monotonic clock, which never steps back.
"""

import errno
import math
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from threading import Event

from dprep.errors import is_transient, printable
from dprep.files import durable
from dprep.formats.daac import manifest
from workers.folder.arrivals import Arrivals
from workers.ingest import cloud_queues, inbox
from workers.ingest.cleared import Cleared
from workers.ingest.drop_folder import DropFolder
from workers.ingest.inbox import Changes, Signature
from workers.log import error_text, log
from workers.membership import repeat_as_leader
from workers.station import Station
from workers.store.arrivals import Job, SettledFile
from workers.store.broker import Dispatcher

_SMALL_BYTES = 16384
_SIGNAL = ".XFR"
_POLL_SECONDS_A_FILE = 0.02  # between askings for the outcomes of the files that are out
_LONGEST_POLL_SECONDS = 0.15
_REST_A_SCAN = 20  # times as long as it took
_REST_A_REVIEW = 100
_MOST_FAULTS = 20
_IDLE_SECONDS = 0.2
_FAULT_SECONDS = 1.0  # no event need tell of a fault's end
_BAD_MOMENT_SECONDS = 5.0  # a file that cannot be taken in holds others up for no longer
_TOGETHER_SECONDS = 5.0  # a record that came up to this long before a file came with it


@dataclass
class _Seen:
    signature: Signature
    since: float  # monotonic time at which it was first seen like this
    clock: float  # Unix time up to which the inbox counts as read while it is not
    ordinal: float
    stage: int  # files of a lower stage speak of those of a higher, and so are taken first
    signalled: bool = False
    offer: SettledFile | None = None
    stays: bool = False
    is_foreign: bool = False
    is_marked: bool = False  # in a shared drop folder


def _is_signal(path: str, signature: Signature) -> bool:
    return path.upper().endswith(_SIGNAL) and signature.size < _SMALL_BYTES


def _stage_of(path: str, signature: Signature) -> int:
    """PDRs and checksum files; then what may be a construction record; then the rest."""
    if manifest.kind_of(path):
        return 0
    return 1 if signature.size <= _SMALL_BYTES else 2


class Watcher:
    def __init__(self, station: Station, stop: Event) -> None:
        self._station = station
        self._stop = stop
        self._times = station.settings.station
        self._inbox = station.root.inbox
        self._arrivals = station.store.arrivals
        self._changes = Changes(self._inbox)
        self._dispatcher = Dispatcher(station.store.connection)
        self._cleared = Cleared(station.root, self._times.wait_seconds)
        self._drop_folder = DropFolder(station)
        self._review_due = 0.0
        self._seen: dict[str, _Seen] = {}
        self._settling: dict[str, _Seen] = {}
        self._offered: dict[str, _Seen] = {}
        self._lasting_folders: set[str] = set()  # which are not cleared with their files
        self._faults: list[str] = []
        self._active = False
        self._scanned = 0.0
        self._scan_due = 0.0
        self._scan_seconds = 0.0
        self._scan_clock = 0.0

    def run(self) -> None:
        self._drop_folder.join()
        log.info("Watching %s", self._inbox)
        cloud_queues.start_reading(self._station, self._stop)
        repeat_as_leader(self._station, "watch", self._step, self._stand_by, self._stop)
        self._changes.close()

    def _stand_by(self) -> None:
        self._active = False

    def _step(self) -> None:
        now = time.monotonic()
        # A writer sets off events without end, so scans are spaced by what they cost.
        stirred = (
            self._changes.seen.is_set() and now > self._scanned + _REST_A_SCAN * self._scan_seconds
        )
        if stirred or now >= self._scan_due or not self._active:
            self._scan()
        self._collect()
        self._offer_settled(self._under_way())
        unread = (*self._settling.values(), *self._under_way())
        clock = min((one.clock for one in unread), default=self._scan_clock)
        if self._arrivals.advance(clock, self._faults):
            self._arrivals.wake(map(Job.check_of, Arrivals(self._station.root).unsettled()))
        self._dispatcher.dispatch(self._arrivals.jobs)
        if self._faults and not self._seen:  # another watcher may be able to see more
            raise OSError(self._faults[0])
        self._pause()

    def _pause(self) -> None:
        """Until the next scan is due, a file changes, or it is time to ask for outcomes."""
        pause = _IDLE_SECONDS
        if self._offered:
            pause = min(_POLL_SECONDS_A_FILE * len(self._offered), _LONGEST_POLL_SECONDS)
        pause = max(min(pause, self._scan_due - time.monotonic()), 0)
        if self._changes.seen.is_set():
            self._stop.wait(min(pause, max(0.01, _REST_A_SCAN * self._scan_seconds)))
        else:
            self._changes.seen.wait(pause)

    def _under_way(self) -> list[_Seen]:
        """The files that have been offered, less those that keep failing to be taken in."""
        long_ago = time.monotonic() - self._times.settle_seconds - _BAD_MOMENT_SECONDS
        if not any(one.since < long_ago for one in self._offered.values()):
            return list(self._offered.values())
        failing = {str(inbox.path_of(self._inbox, id)) for id in self._arrivals.held_up()}
        return [
            one
            for path, one in self._offered.items()
            if one.since > long_ago or path not in failing
        ]

    def _scan(self) -> None:
        if self._times.file_events:
            with suppress(OSError):  # the scan then names the fault
                self._changes.keep_watching()
        of_cleared = self._review_cleared()
        self._changes.seen.clear()
        now = time.monotonic()
        clock = time.time()
        spent = time.thread_time()
        found = inbox.scan(self._inbox)
        if not found.folders:
            found.faults.append(error_text(durable.gone(self._inbox)))
        self._lasting_folders = {
            folder
            for folder, is_empty in found.folders.items()
            if is_empty or folder in self._lasting_folders or not self._active
        }
        self._note(found.files, now, clock)
        self._note_signals(found.files)
        self._active = True
        self._scanned = now
        self._scan_clock = clock
        faults = found.faults + self._clear(now) + of_cleared
        for fault in set(faults[:_MOST_FAULTS]) - set(self._faults):
            log.error("%s", fault)
        self._faults = faults[:_MOST_FAULTS]
        self._scan_seconds = time.thread_time() - spent
        self._scan_due = self._next_scan(now)

    def _next_scan(self, now: float) -> float:
        """When a file will have settled, but on the timer at the latest.

        It scans now and then even with events, so that the clock runs and files are cleared.
        """
        settling = (one.since + self._times.settle_seconds for one in self._settling.values())
        wanted = min((when for when in settling if when > now), default=math.inf)
        if self._faults:
            wanted = min(wanted, now + _FAULT_SECONDS)
        earliest = now + _REST_A_SCAN * self._scan_seconds
        return min(max(wanted, earliest), now + self._times.scan_seconds)

    def _note(self, files: Mapping[str, Signature], now: float, clock: float) -> None:
        """Forget the files that have gone or changed, and start each new one settling."""
        earlier = self._seen if self._active else {}
        unchanged = {path: one for path, one in earlier.items() if files.get(path) == one.signature}
        fresh = [path for path in files if path not in unchanged]
        ordinals = self._ordinals(fresh, files)
        for path, one in earlier.items():
            if one.is_marked and path not in unchanged:
                self._drop_folder.forget(path, one.signature)
        self._seen = unchanged
        self._settling = {path: one for path, one in self._settling.items() if path in unchanged}
        self._offered = {path: one for path, one in self._offered.items() if path in unchanged}
        read_until = clock if self._active else 0.0  # at the start, nobody knows since when
        for path in fresh:
            signature = files[path]
            stage = _stage_of(path, signature)
            self._seen[path] = _Seen(
                signature,
                since=now,
                clock=read_until,
                ordinal=ordinals[path],
                stage=stage,
            )
            if not _is_signal(path, signature):
                self._settling[path] = self._seen[path]

    def _ordinals(self, fresh: list[str], files: Mapping[str, Signature]) -> dict[str, float]:
        """What an earlier watcher had offered keeps its place in the order of deliveries."""
        ordinals = dict.fromkeys(fresh, self._station.root.next_ordinal()) if fresh else {}
        if self._active:
            return ordinals
        for offer in self._arrivals.offered():
            path = str(inbox.path_of(self._inbox, offer.id))
            if files.get(path) == offer.signature:
                ordinals[path] = offer.ordinal
        return ordinals

    def _note_signals(self, files: Mapping[str, Signature]) -> None:
        if not self._settling:
            return
        signals = {path.upper(): one for path, one in files.items() if _is_signal(path, one)}
        for path, one in self._settling.items():
            signal = signals.get(path.upper() + _SIGNAL)
            # A signal that is older than the file's last write speaks of another copy.
            one.signalled = bool(signal and signal.changed_ns >= one.signature.changed_ns)

    def _offer_settled(self, under_way: list[_Seen]) -> None:
        """A file lets the records that came with it go first, since they may condemn it."""
        settle = self._times.settle_seconds
        ready = {
            path: one
            for path, one in self._settling.items()
            if one.signalled or self._scanned >= one.since + settle
        }
        if not ready:
            return
        going = {(one.stage, one.since) for one in (*ready.values(), *under_way)}
        unread = going | {(one.stage, one.since) for one in self._settling.values()}

        @cache
        def waits(stage: int, since: float, signalled: bool) -> bool:
            others = going if signalled else unread  # its sender has not asked us to wait for more
            earliest = since - settle - _TOGETHER_SECONDS
            return any(other < stage and earliest <= at <= since + settle for other, at in others)

        offers = {
            path: self._offer_of(path, one)
            for path, one in ready.items()
            if not waits(one.stage, one.since, one.signalled)
        }
        self._arrivals.offer(list(offers.values()))
        for path, offer in offers.items():
            self._offered[path] = self._settling.pop(path)
            self._offered[path].offer = offer

    def _offer_of(self, path: str, one: _Seen) -> SettledFile:
        id = inbox.id_of(self._inbox, path)
        return SettledFile(
            id,
            one.signature,
            ordinal=one.ordinal,
            arrived=time.time(),
            complete=one.signalled,
        )

    def _collect(self) -> None:
        if not (self._offered or self._settling):
            return
        outcomes, left = self._arrivals.collect()
        for outcome in outcomes:
            path = str(inbox.path_of(self._inbox, outcome.id))
            if (one := self._offered.get(path)) and one.signature == outcome.signature:
                del self._offered[path]
                one.stays = outcome.stays
                one.is_foreign = outcome.is_foreign
                if outcome.changed:  # it is looked at afresh
                    one.since = time.monotonic()
                    one.signalled = False
                    self._settling[path] = one
                    self._changes.seen.set()
        if left < len(self._offered):  # Redis has lost some
            self._arrivals.offer([one.offer for one in self._offered.values() if one.offer])

    def _clear(self, now: float) -> list[str]:
        """Senders pause, reopen, and stat a file after sending, so the original stays a while.
        Returns what could not be done."""
        before = now - self._times.settle_seconds - self._times.grace_seconds
        faults = []
        for path, one in self._seen.items():
            if one.since > before or one.stays or path in self._settling or path in self._offered:
                continue
            if _is_signal(path, one.signature) and path[: -len(_SIGNAL)] in self._settling:
                continue
            try:
                if self._is_ours_to_clear(path, one):
                    self._remove(path, one)
            except OSError as error:
                faults.append(printable(f"Cannot finish with {path}: {error_text(error)}"))
        return faults

    def _is_ours_to_clear(self, path: str, one: _Seen) -> bool:
        if not (one.is_foreign or self._drop_folder.is_shared()):
            return True
        one.is_marked = True
        return self._drop_folder.may_clear(path, one.signature, is_foreign=one.is_foreign)

    def _review_cleared(self) -> list[str]:
        """Returns what could not be done. Like a scan, it is spaced by what it costs."""
        began = time.monotonic()
        if began < self._review_due:
            return []
        try:
            self._cleared.review()
        except OSError as error:
            return [f"Cannot look at the files that have been cleared: {error_text(error)}"]
        self._review_due = time.monotonic() + _REST_A_REVIEW * (time.monotonic() - began)
        return []

    def _remove(self, path: str, one: _Seen) -> None:
        try:
            with suppress(FileNotFoundError):
                is_unchanged = Signature.of(os.lstat(path)) == one.signature
                may_be_open = one.signature.regular and not _is_signal(path, one.signature)
                if is_unchanged and may_be_open and not one.signalled:
                    self._cleared.set_aside(Path(path), one.signature)
                elif is_unchanged:
                    os.unlink(path)
        except OSError as error:
            if is_transient(error) and error.errno != errno.EROFS:
                raise
            one.stays = True
            log.warning("Cannot clear %s from the inbox: %s", path, error.strerror)
        with suppress(OSError):
            for folder in Path(path).relative_to(self._inbox).parents[:-1]:
                if str(self._inbox / folder) in self._lasting_folders:
                    break
                (self._inbox / folder).rmdir()
