"""One mail when health stays bad or the disk runs low, and one when that ends.

Every part runs this, and sends by itself: the part that sends other mail may be the one at fault.
What has been said is kept both on disk and in Redis, since either may be what has failed.
"""

import math
import time
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, field, replace
from statistics import median

from dprep.files import durable, stored
from workers.folder import advice
from workers.folder.spool import Mail, Spool
from workers.log import log, log_once
from workers.monitoring import health
from workers.outbox import smtp
from workers.outbox.outbox import Result
from workers.outbox.trays import MailTray
from workers.station import OUTAGES, Station
from workers.store.leases import repeating

_PATIENCE_SECONDS = 10.0, 60.0  # the least and the most: enough for a part to be restarted
_RENEW_SECONDS = 0.4
_SUBJECTS = {
    "health": ("Work is stuck", "Work is getting done again"),
    "disk": ("Disk space is low", "Disk space is sufficient again"),
}


@dataclass(frozen=True)
class _AlarmState:
    turn: int = 0  # rises with each mail
    raised: dict[str, str] = field(default_factory=dict)  # alarms that stand, with their mail's id


def monitoring(station: Station) -> AbstractContextManager[None]:
    alarm = _Alarm(station)
    return repeating(alarm.look, alarm.patience / 5)


class _Alarm:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._file = station.root.state / "alarms.json"
        self.patience = median([station.settings.station.stuck_seconds, *_PATIENCE_SECONDS])
        self._channel = smtp.MailChannel(station.root, station.settings)
        self._state = _AlarmState()
        self._bad_since = math.inf

    def look(self) -> None:
        try:
            found = health.examine(self._station)
            now = time.monotonic()
            self._bad_since = min(self._bad_since, now) if found.problems else math.inf
            if not found.problems or now >= self._bad_since + self.patience:
                self._tell("health", "\n".join(found.problems))
            if found.free_bytes or found.disk_warning:
                remedy = f"\n\nTo see what can go:\n\n    {advice.prune(self._station.root)}"
                self._tell("disk", found.disk_warning and found.disk_warning + remedy)
        except Exception as error:  # the thread must outlive whatever it is there to report
            log_once("The alarm cannot be mailed now", error)

    def _tell(self, kind: str, trouble: str) -> None:
        """Mail that an alarm of this kind has begun or, with no `trouble`, that it has ended."""
        if self._has_been_told(kind, trouble):
            return
        with ExitStack() as stack:
            if not self._take_turn(stack) or self._has_been_told(kind, trouble):
                return
            raised = dict(self._state.raised)
            begins, ends = _SUBJECTS[kind]
            text = trouble or "Nothing more is needed."
            mail = Mail(
                id=f"{kind}-{self._state.turn}-{int(time.time())}",
                to=self._station.settings.mail.to,
                subject=begins if trouble else ends,
                body=f"Station: {self._station.root.path}\n\n{text}\n",
                reply_to=raised.pop(kind, ""),
            )
            result = self._channel.send(mail)
            if len(result.try_later) == len(mail.to):
                raise OSError(result.try_later[mail.to[0]])
            self._leave_the_rest_to_the_spool(mail, result)
            if len(result.refused) < len(mail.to):
                log.warning("Mailed the alarm: %s", mail.subject)
            if trouble:
                raised[kind] = mail.id
            self._keep(_AlarmState(self._state.turn + 1, raised))

    def _has_been_told(self, kind: str, trouble: str) -> bool:
        return (kind in self._latest().raised) == bool(trouble)

    def _leave_the_rest_to_the_spool(self, mail: Mail, result: Result) -> None:
        """Those who did not get it are then dealt with as for any mail, if the disk allows."""
        spool = Spool(self._station.root)
        with suppress(*OUTAGES):
            if result.refused:
                MailTray(spool).set_aside(mail, result.refused)
            if result.try_later:
                spool.queue(replace(mail, to=tuple(result.try_later)))
            elif result.refused:
                spool.keep_as_sent(mail)

    def _take_turn(self, stack: ExitStack) -> bool:
        """By a lock on the disk and one in Redis, as far as each can be had."""
        try:
            stack.enter_context(
                durable.file_lock(self._station.root.run / "alarm.lock", wait=False)
            )
        except OSError as error:
            if isinstance(error, BlockingIOError):
                return False
        with suppress(*OUTAGES):
            lease = self._station.store.parts.lease("alarm", 2 * smtp.TIMEOUT_SECONDS)
            stack.callback(lease.release)
            if not lease.take():
                return False
            stack.enter_context(repeating(lease.extend, _RENEW_SECONDS))  # a server may be slow
        return True

    def _latest(self) -> _AlarmState:
        copies = [self._state]
        with suppress(*OUTAGES):
            if on_disk := stored.load(_AlarmState, self._file):
                copies.append(on_disk)
        with suppress(*OUTAGES, ValueError):
            copies.append(stored.loads(_AlarmState, self._station.store.alarms()))
        self._state = max(copies, key=lambda one: one.turn)
        return self._state

    def _keep(self, state: _AlarmState) -> None:
        self._state = state
        with suppress(*OUTAGES):
            stored.save(self._file, state)
        with suppress(*OUTAGES):
            self._station.store.keep_alarms(stored.dumps(state))
