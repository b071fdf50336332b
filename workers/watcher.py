"""The watcher: reads each file of the inbox once it has settled, and clears it after a grace."""

import errno
import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Event

from dprep.errors import DprepError, printable
from dprep.formats import delivery
from workers import inbox, leases, rejections
from workers.inbox import Doorbell, Signature
from workers.intake import Intake, Refusal
from workers.station import Station, keep_going, log

_BATCH_SECONDS = 0.25  # then it looks again, so that a new file does not wait behind thousands
_SMALL_BYTES = 16384
_SIGNAL = ".XFR"


@dataclass
class _Seen:
    signature: Signature
    since: float  # Unix time at which it was first seen like this
    at_start: bool = False
    read: bool = False
    refusal: Refusal | None = None
    reported: bool = False
    stuck: bool = False


class Watcher:
    def __init__(self, station: Station, stop: Event) -> None:
        self._station, self._stop, self._times = station, stop, station.settings.station
        self._inbox, self._intake = station.root.inbox, Intake(station)
        self._doorbell = Doorbell(self._inbox)
        self._seen: dict[str, _Seen] = {}
        self._active = False
        self._resolved = 0.0

    def run(self) -> None:
        log.info("Watching %s", self._inbox)
        with leases.role(self._station, "watch") as lease:
            keep_going(lambda: self._step(lease), self._stop)
        self._doorbell.close()

    def _step(self, lease: leases.Lease) -> None:
        if not lease.take():
            self._active = False
            self._stop.wait(0.5)
            return
        self._inbox.mkdir(exist_ok=True)
        if self._times.file_events:
            self._doorbell.keep_watching()
        self._doorbell.rung.clear()
        if not self._active:
            self._intake.datasets.reload()
        now = time.time()
        self._look(now)
        self._active, looking = True, time.time() - now
        self._read_settled(now, until=time.time() + max(_BATCH_SECONDS, 4 * looking))

        unread = [one for one in self._seen.values() if not one.read]
        clock = min((0.0 if one.at_start else one.since for one in unread), default=now)
        # Records that still wait are looked at less often: there may be thousands.
        thorough = not unread and now > self._resolved + 0.5
        self._resolved = now if thorough else self._resolved
        self._intake.datasets.resolve(clock, only_held=not thorough)
        self._station.redis.set(self._station.key("clock"), clock)
        self._clear(now)
        leases.note_progress(self._station, "watch")

        settles = (one.since + self._times.settle_seconds - time.time() for one in unread)
        if (idle := min([self._times.scan_seconds, *settles])) > 0:
            deadline = time.monotonic() + idle
            while not self._stop.is_set() and (left := deadline - time.monotonic()) > 0:
                if self._doorbell.rung.wait(min(left, 0.2)):
                    self._stop.wait(min(max(0.01, 4 * looking), left))  # a writer rings on and on
                    break

    def _look(self, now: float) -> None:
        earlier, self._seen = self._seen, {}
        for path, signature in inbox.scan(self._inbox).items():
            old = earlier.get(path)
            if old and old.signature == signature:
                self._seen[path] = old
            else:
                unfinished = old.refusal if old and not old.reported else None
                self._seen[path] = _Seen(signature, now, not self._active, refusal=unfinished)

    def _read_settled(self, now: float, until: float) -> None:
        signals = {
            path[: -len(_SIGNAL)].upper(): one
            for path, one in self._seen.items()
            if path.upper().endswith(_SIGNAL) and one.signature.size < _SMALL_BYTES
        }
        for one in signals.values():
            one.read = True
        settled = []
        for path, one in self._seen.items():
            if not one.read:
                signal = signals.get(path.upper())
                # A signal that is older than the file's last write speaks of another copy.
                complete = bool(signal and signal.signature.changed_ns >= one.signature.changed_ns)
                if complete or now - one.since >= self._times.settle_seconds:
                    settled.append((path, one, complete))
        # The latest arrivals first; among them in name order, construction records foremost.
        settled.sort(key=lambda x: (-x[1].since, x[1].signature.size > _SMALL_BYTES, x[0]))
        for path, one, complete in settled:
            self._read(path, one)
            if one.refusal and one.read and (complete or not one.refusal.error.cut):
                self._report(one)
            if time.time() > until or self._stop.is_set():
                break

    def _read(self, path: str, one: _Seen) -> None:
        name = printable(os.path.basename(path)).encode()[:200].decode(errors="ignore")
        if not one.signature.regular:
            what = (
                f"a link to {os.readlink(path)}" if os.path.islink(path) else "not a regular file"
            )
            error = DprepError("DPREP_E_FILE_ACCESS", f"it is {what}; deliver the file itself")
            one.refusal, one.read = self._intake.refuse(name, None, error), True
            return
        try:
            with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
                if Signature.of(os.fstat(file.fileno())) != one.signature:
                    return
                data = delivery.read_limited(file, self._station.settings)
                if Signature.of(os.fstat(file.fileno())) != one.signature:
                    return
        except DprepError as error:
            try:
                one.refusal = self._intake.refuse(name, Path(path), error)
            except PermissionError:
                self._leave(one, name, error)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                return  # gone or replaced since the scan; the next scan will tell
            self._leave(
                one, name, DprepError("DPREP_E_FILE_ACCESS", f"unreadable: {error.strerror}")
            )
        else:
            if one.refusal:
                rejections.drop_if_completed(one.refusal.kept.parent, name, data)
            one.refusal = self._intake.take(
                name, data, (one.since, one.signature.modified_ns, name)
            )
        one.read = True

    def _leave(self, one: _Seen, name: str, error: DprepError) -> None:
        """With no copy, it stays in the inbox. A `chmod` or `touch` makes it a new arrival."""
        one.refusal, one.stuck = self._intake.refuse(name, None, error), True

    def _report(self, one: _Seen) -> None:
        if one.refusal and not one.reported:
            self._intake.report(one.refusal)
            one.reported = True

    def _clear(self, now: float) -> None:
        """Senders pause, reopen, and stat a file after sending, so the original stays a while."""
        grace = self._times.settle_seconds + self._times.grace_seconds
        for path, one in self._seen.items():
            if not one.read or one.stuck or now - one.since < grace:
                continue
            self._report(one)
            try:
                if Signature.of(os.lstat(path)) == one.signature:
                    os.unlink(path)
            except FileNotFoundError:
                pass
            except OSError as error:
                one.stuck = True
                log.warning("Cannot clear %s from the inbox: %s", path, error.strerror)
            with suppress(OSError):
                for folder in Path(path).relative_to(self._inbox).parents[:-1]:
                    (self._inbox / folder).rmdir()
