"""Answering a PDR once. Of the PDRs of one name in one folder, only the latest's answer stands."""

import os
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dprep.files import durable, stored
from dprep.files.stored import sha256
from dprep.formats.daac import manifest, pdr, replies
from workers.folder import advice
from workers.folder.awaiting import Awaiting, Manifest
from workers.folder.root import Root
from workers.folder.spool import Mail, Push, Spool
from workers.log import log
from workers.outbox.outbox import SENT, Outbox, Result
from workers.outbox.trays import FolderTray
from workers.station import Station

_SUFFIXES = (".PAN", ".PDRD")
_MOST_NAMED = 100


def _name(record: Manifest, suffix: str) -> str:
    stem = record.stem or os.path.splitext(record.name)[0]
    return stem.encode()[: 255 - len(suffix)].decode(errors="ignore") + suffix


class Answers:
    def __init__(self, station: Station) -> None:
        self._root = station.root
        self._wanted = station.settings.replies
        self._awaiting = Awaiting(station.root)
        self._spool = Spool(station.root)

    def await_answer(self, record: Manifest) -> None:
        """A PDR has come, so what was said to an earlier one of its name no longer stands."""
        with durable.file_lock(self._awaiting.latest / ".lock"):
            before = self._latest(record)
            if before.arrived <= record.arrived:
                self._spool.path(Push(f"reply-push-{before.id}", "", "")).unlink(missing_ok=True)
                self._clear(record)
                stored.save(self._marker(record), replace(record, files=()))

    def pan(self, record: Manifest, dispositions: Sequence[str]) -> bytes:
        with (self._root.path / record.path).open("rb") as file:
            content = manifest.content_of(file)
        if pdr.has_header(content):
            return replies.binary_pan(pdr.decode(content), dispositions, time.time())
        return replies.pan(record.files, dispositions, time.time())

    def stage(self, record: Manifest, suffix: str, reply: bytes) -> None:
        """A copy stays beside the PDR's own, whether it is sent or not."""
        staged = self._awaiting.replies / record.id
        shutil.rmtree(staged, ignore_errors=True)
        if record.is_pdr and reply:
            durable.write((self._root.path / record.path).with_name(_name(record, suffix)), reply)
            durable.write(staged / _name(record, suffix), reply)

    def send(self, record: Manifest) -> None:
        """Deliver the staged reply. If that fails, the job is tried again by its queue."""
        staged = self._awaiting.replies / record.id
        outbox = Outbox("a reply", _StagedReplies(staged), _ReplyChannel(self, record))
        outbox.send_due()
        if outbox.trouble:
            raise OSError(outbox.trouble)
        shutil.rmtree(staged, ignore_errors=True)

    def deliver(self, record: Manifest, staged: Path) -> None:
        """One rename both delivers the reply and ends its staging, so it cannot go twice."""
        folder = self._root.replies / record.directory
        name = staged.name
        with durable.file_lock(self._awaiting.latest / ".lock"):
            if self._latest(record).id != record.id:
                log.info("A later %s has come, so %s is kept and not sent", record.name, name)
                return
            self._queue_copies(record, name, staged.read_bytes())
            self._clear(record)
            durable.move(staged, folder / name)
            durable.sync(folder)
        log.info("Replied to %s with %s", record.name, name)

    def _queue_copies(self, record: Manifest, name: str, reply: bytes) -> None:
        """For the mail and the FTP push that `[replies]` asks for."""
        text = reply.decode("utf-8", "replace")
        shown = os.path.join(record.directory, name)
        if replies.is_binary(reply):
            lines = (f"{file}: {how}\n" for file, how in replies.decode(reply).dispositions)
            text = f"The reply is in EDOS's binary form. It says:\n\n{''.join(lines)}"
        self._spool.queue(Mail(f"reply-{record.id}", self._wanted.to, shown, text))
        if self._wanted.ftp_url:
            kept = f"../{os.path.dirname(record.path)}/{name}"
            others = tuple({_name(record, suffix) for suffix in _SUFFIXES} - {name})
            self._spool.queue(Push(f"reply-push-{record.id}", "", kept, shown, others))

    def _clear(self, record: Manifest) -> None:
        for suffix in _SUFFIXES:
            (self._root.replies / record.directory / _name(record, suffix)).unlink(missing_ok=True)

    def _latest(self, record: Manifest) -> Manifest:
        return stored.load_if_valid(Manifest, self._marker(record)) or record

    def _marker(self, record: Manifest) -> Path:
        key = sha256(f"{record.directory}/{_name(record, '.PAN')}".encode())
        return self._awaiting.latest / key[:2] / f"{key[:20]}.json"


@dataclass(frozen=True)
class _StagedReplies(FolderTray):
    folder: Path

    def mark_sent(self, item: Path) -> None:
        item.unlink(missing_ok=True)


@dataclass
class _ReplyChannel:
    answers: Answers
    record: Manifest
    may_be_slow: bool = False

    def destination(self, item: Path) -> str:
        return self.record.directory

    def send(self, item: Path) -> Result:
        self.answers.deliver(self.record, item)
        return SENT


def not_as_listed(
    root: Root, record: Manifest, faults: Sequence[str], doubted: Sequence[str], to: tuple[str, ...]
) -> Mail:
    name = os.path.join(record.directory, record.name)
    body = f"Record:  {root.path / record.path}\n\n{_listing(faults)}"
    if doubted:
        body += (
            "\nA file of that name is in use, but it may be another delivery, so it stays.\n"
            "If the record is about it, run:\n\n"
        ) + _listing([advice.withdraw(root, one) for one in doubted])
    return Mail(f"unmet-{record.id}", to, f"Delivery not as listed: {name}", body)


def _listing(lines: Sequence[str]) -> str:
    shown = list(lines[:_MOST_NAMED])
    if len(lines) > _MOST_NAMED:
        shown.append(f"and {len(lines) - _MOST_NAMED} more")
    return "".join(f"    {line}\n" for line in shown)
