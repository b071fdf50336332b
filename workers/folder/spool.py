"""Mail and FTP pushes on disk. Each waits here until it has gone, through any outage."""

import time
from dataclasses import dataclass, replace
from pathlib import Path

from dprep.errors import printable, redacted
from dprep.files import durable, stored
from workers.folder.root import Root
from workers.log import log


@dataclass(frozen=True)
class Mail:
    id: str  # names its cause, so that one cause never makes two
    to: tuple[str, ...]
    subject: str
    body: str
    plot_of: str = ""  # the granule whose quick-look plot goes with it
    reply_to: str = ""  # the id of the mail that it follows up


@dataclass(frozen=True)
class Push:
    id: str
    subscription: str  # empty for a reply. The URL may hold a password, so it stays in the settings
    file: str  # from `failed/`
    name: str = ""  # its path on the server, if that is not its own name
    outdates: tuple[str, ...] = ()  # names beside it there, which are deleted


@dataclass(frozen=True)
class SetAside:
    """What a server has refused for good."""

    id: str
    what: str
    reason: str
    when: float
    to: tuple[str, ...] = ()  # for a mail, those who did not get it


class Spool:
    def __init__(self, root: Root) -> None:
        top = root.state / "post"
        self.mail = top / "letters"
        self.pushes = top / "pushes"
        self.digest = top / "digest"
        self.refused = top / "refused"
        self.marks = top / "marks"
        self.sent = top / "sent"

    def path(self, item: Mail | Push) -> Path:
        return (self.pushes if isinstance(item, Push) else self.mail) / f"{item.id}.json"

    def queue(self, item: Mail | Push) -> None:
        """Nothing happens if an item of this id has been queued before."""
        self._add(item, self.path(item))

    def gather(self, mail: Mail) -> None:
        """Keep it for a digest."""
        if not self.path(mail).exists():
            self._add(mail, self.digest / f"{mail.id}.json")

    def mark_sent(self, path: Path) -> None:
        durable.move(path, self.sent / path.name)

    def keep_as_sent(self, mail: Mail) -> None:
        """For one that never waited here, so that `dprep remail` can find it."""
        stored.save(self.sent / f"{mail.id}.json", mail)

    def set_aside(self, id: str, what: str, reason: str, to: tuple[str, ...] = ()) -> None:
        aside = SetAside(id, printable(what), printable(redacted(reason))[:500], time.time(), to)
        log.error("Set aside %s: %s", aside.what, aside.reason)
        stored.save(self.refused / f"{id}.json", aside)

    def send_again(self, aside: SetAside, to: tuple[str, ...]) -> bool:
        """False if what was set aside is no longer to be found."""
        item = self.push_of(aside) or self._mail_again(aside, to)
        if item is None:
            return False
        stored.save(self.path(item), item)
        (self.refused / f"{aside.id}.json").unlink(missing_ok=True)
        return True

    def push_of(self, aside: SetAside) -> Push | None:
        """None if it is a mail that was set aside."""
        return stored.load_if_valid(Push, self.sent / f"{aside.id}.json")

    def _mail_again(self, aside: SetAside, to: tuple[str, ...]) -> Mail | None:
        """Under a new id, since one that has been used is never queued again."""
        name = f"{aside.id.rpartition('-')[0]}.json"  # the rest of the id names its recipients
        for folder in (self.sent, self.mail):
            if mail := stored.load_if_valid(Mail, folder / name):
                new_id = f"{mail.id}-again{time.time_ns()}"
                return replace(mail, id=new_id, to=to or aside.to or mail.to)
        return None

    def unsent(self) -> list[Path]:
        return [top / name for top in (self.mail, self.pushes) for name in durable.visible(top)]

    def _add(self, item: Mail | Push, path: Path) -> None:
        if (isinstance(item, Push) or item.to) and not (self.sent / path.name).exists():
            stored.save(path, item, keep_existing=True)
