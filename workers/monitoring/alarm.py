"""One mail when health stays bad or the disk runs low, and one when that ends.

Every part runs this, and sends by itself: the part that sends other mail may be the one at fault.
What has been said is kept both on disk and in Redis, since either may be what has failed.
"""

import math
import time
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, field, replace

from dprep.files import durable, stored
from workers.folder.spool import Mail, Spool
from workers.log import log, log_once
from workers.monitoring import health
from workers.monitoring.concerns import Concern, Severity
from workers.outbox import smtp
from workers.outbox.outbox import Result
from workers.outbox.trays import MailTray
from workers.station import OUTAGES, Station
from workers.store.leases import repeating

_LEAST_PATIENCE_SECONDS = 10.0  # enough for a part to be restarted
_MOST_PATIENCE_SECONDS = 60.0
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


def _in_words(concerns: list[Concern]) -> str:
    lines = [one.cause for one in concerns]
    remedies = dict.fromkeys(remedy for one in concerns for remedy in one.remedies)
    lines += [f"\n{one.purpose}:\n\n    {one.command}" for one in remedies]
    return "\n".join(lines)


class _Alarm:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._file = station.root.state / "alarms.json"
        stuck_seconds = station.settings.station.stuck_seconds
        self.patience = min(max(stuck_seconds, _LEAST_PATIENCE_SECONDS), _MOST_PATIENCE_SECONDS)
        self._channel = smtp.MailChannel(station.root, station.settings)
        self._state = _AlarmState()
        self._bad_since = math.inf

    def look(self) -> None:
        try:
            found = health.examine(self._station)
            now = time.monotonic()
            problems = [one for one in found.concerns if one.severity is Severity.PROBLEM]
            self._bad_since = min(self._bad_since, now) if problems else math.inf
            if not problems or now >= self._bad_since + self.patience:
                self._tell("health", _in_words(problems))
            of_disk = [one for one in found.concerns if one.kind == "disk"]
            if found.free_bytes or of_disk:  # or else it could not be measured
                self._tell("disk", _in_words(of_disk))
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
