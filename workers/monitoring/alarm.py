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
from workers.station import TROUBLE, Station
from workers.store.leases import repeating
from workers.subscriptions import smtp

_PATIENCE_SECONDS = 10.0, 60.0  # the least and the most: enough for a part to be restarted
_SUBJECTS = {
    "health": ("Work is stuck", "Work is getting done again"),
    "disk": ("Disk space is low", "Disk space is sufficient again"),
}


@dataclass(frozen=True)
class _Said:
    turn: int = 0  # rises with each mail
    raised: dict[str, str] = field(default_factory=dict)  # alarms that stand, with their mail's id


def sounding(station: Station) -> AbstractContextManager[None]:
    alarm = _Alarm(station)
    return repeating(alarm.look, alarm.patience / 5)


class _Alarm:
    def __init__(self, station: Station) -> None:
        self._station, self._file = station, station.root.state / "alarms.json"
        self.patience = median([station.settings.station.stuck_seconds, *_PATIENCE_SECONDS])
        self._said, self._bad_since = _Said(), math.inf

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
        if (kind in self._latest().raised) == bool(trouble):
            return
        station = self._station
        with ExitStack() as stack:
            if not self._take_turn(stack) or (kind in self._latest().raised) == bool(trouble):
                return
            raised = dict(self._said.raised)
            opened, id = raised.pop(kind, ""), f"{kind}-{self._said.turn}-{int(time.time())}"
            body = f"Station: {station.root.path}\n\n{trouble or 'Nothing more is needed.'}\n"
            mail = Mail(
                id, station.settings.mail.to, _SUBJECTS[kind][not trouble], body, "", opened
            )
            with smtp.connected(station.root, station.settings) as send:
                later = {to: why for to, why in send(mail).items() if not why.is_permanent}
            if later and len(later) == len(mail.to):
                raise OSError(f"the mail server says {later[mail.to[0]]}")
            with suppress(*TROUBLE):
                Spool(station.root).queue(replace(mail, to=tuple(later)))
            log.warning("Mailed the alarm: %s", mail.subject)
            self._keep(_Said(self._said.turn + 1, raised | ({kind: id} if trouble else {})))

    def _take_turn(self, stack: ExitStack) -> bool:
        """By a lock on the disk and one in Redis, as far as each can be had."""
        try:
            stack.enter_context(durable.turn_at(self._station.root.run / "alarm.lock", wait=False))
        except OSError as error:
            if isinstance(error, BlockingIOError):
                return False
        with suppress(*TROUBLE):
            lease = self._station.store.parts.lease("alarm", 2 * smtp.TIMEOUT_SECONDS)
            stack.callback(lease.release)
            return lease.take()
        return True

    def _latest(self) -> _Said:
        copies = [self._said]
        with suppress(*TROUBLE):
            copies += filter(None, [stored.load(_Said, self._file)])
        with suppress(*TROUBLE, ValueError):
            copies.append(stored.loads(_Said, self._station.store.alarms()))
        self._said = max(copies, key=lambda one: one.turn)
        return self._said

    def _keep(self, said: _Said) -> None:
        self._said = said
        with suppress(*TROUBLE):
            stored.save(self._file, said)
        with suppress(*TROUBLE):
            self._station.store.keep_alarms(stored.dumps(said))
