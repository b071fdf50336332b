"""Answering a PDR once. Of the PDRs of one name in one folder, only the latest's answer stands."""

import os
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

from dprep.files import durable
from dprep.formats.daac import manifest, pdr, replies
from workers.folder import advice
from workers.folder.arrivals import UNSENT, Arrival, Claims, Kind, plain_name
from workers.folder.filing import Filing
from workers.folder.root import Root
from workers.folder.spool import Mail, Push, Spool
from workers.ingest.listed import is_pdr
from workers.log import log
from workers.station import Station

_SUFFIXES = (".PAN", ".PDRD")
_MOST_NAMED = 100


def _name(record: Arrival, suffix: str) -> str:
    return record.claims.reply_stem.encode()[: 255 - len(suffix)].decode(errors="ignore") + suffix


class Answers:
    def __init__(self, station: Station, filing: Filing) -> None:
        self._root = station.root
        self._filing = filing
        self._wanted = station.settings.replies
        self._spool = Spool(station.root)

    def await_answer(self, record: Arrival) -> None:
        """A PDR has come, so what was said to an earlier one of its name no longer stands."""
        if not is_pdr(record):
            return
        with self._lock():
            if not self.is_overtaken(record):
                for earlier in self._namesakes(record):
                    self._spool.path(Push(f"reply-push-{earlier.id}", "", "")).unlink(
                        missing_ok=True
                    )
                self._clear(record)

    def is_overtaken(self, record: Arrival) -> bool:
        """Whether a later manifest of its name has come in its folder."""
        return any(one.came > record.came for one in self._namesakes(record))

    def stage_outcome(self, record: Arrival, dispositions: Sequence[str]) -> Claims:
        """Make the reply that gives those, if the manifest is of a kind that gets one."""
        if not is_pdr(record):
            return record.claims
        with self._filing.path(record).open("rb") as file:
            content = manifest.content_of(file)
        if pdr.has_header(content):
            reply = replies.binary_pan(pdr.decode(content), dispositions, time.time())
        else:
            reply = replies.pan(record.claims.files, dispositions, time.time())
        return self.stage(record, ".PAN", reply)

    def stage(self, record: Arrival, suffix: str, reply: bytes) -> Claims:
        """Returns what the record is to say. A copy stays beside the PDR, sent or not."""
        name = _name(record, suffix)
        for file in (name, UNSENT):
            durable.write(self._beside(record, file), reply)
        return replace(record.claims, reply=name, is_owed=True)

    def send(self, record: Arrival) -> None:
        """One rename both delivers a reply and ends its staging, so it cannot go twice."""
        if not record.claims.is_owed:
            return
        name = record.claims.reply
        staged = self._beside(record, UNSENT)
        folder = self._root.replies / (record.folder or "")
        with self._lock():
            if self.is_overtaken(record):
                log.info("A later %s has come, so %s is kept and not sent", record.name, name)
                staged.unlink(missing_ok=True)
            elif durable.exists(staged):
                self._queue_copies(record, staged.read_bytes())
                self._clear(record)
                durable.move(staged, folder / name)
                durable.sync(folder)
                log.info("Replied to %s with %s", record.name, name)
        self._filing.change(record, None, claims=replace(record.claims, is_owed=False))

    def _queue_copies(self, record: Arrival, reply: bytes) -> None:
        """For the mail and the FTP push that `[replies]` asks for."""
        name = record.claims.reply
        text = reply.decode("utf-8", "replace")
        shown = os.path.join(record.folder or "", name)
        if replies.is_binary(reply):
            lines = (f"{file}: {how}\n" for file, how in replies.decode(reply).dispositions)
            text = f"The reply is in EDOS's binary form. It says:\n\n{''.join(lines)}"
        self._spool.queue(Mail(f"reply-{record.id}", self._wanted.to, shown, text))
        if self._wanted.ftp_url:
            kept = f"../{os.path.dirname(record.home)}/{name}"
            others = tuple({_name(record, suffix) for suffix in _SUFFIXES} - {name})
            self._spool.queue(Push(f"reply-push-{record.id}", "", kept, shown, others))

    def _namesakes(self, record: Arrival) -> list[Arrival]:
        """The other manifests of its folder whose reply would have the same name."""
        stem = record.claims.reply_stem
        others = (plain_name(stem + suffix) for suffix in (".PDR", ".EDR") if is_pdr(record))
        found = (
            one for name in {record.name, *others} for one in self._filing.arrivals.named(name)
        )
        return [
            one
            for one in found
            if one.kind is Kind.MANIFEST
            and (one.folder, one.claims.reply_stem) == (record.folder, stem)
            and one.id != record.id
        ]

    def _clear(self, record: Arrival) -> None:
        for suffix in _SUFFIXES:
            reply = self._root.replies / (record.folder or "") / _name(record, suffix)
            reply.unlink(missing_ok=True)

    def _beside(self, record: Arrival, name: str) -> Path:
        return (self._root.path / record.home).with_name(name)

    def _lock(self) -> AbstractContextManager[None]:
        return durable.file_lock(self._root.state / ".replies.lock")


def not_as_listed(
    root: Root, record: Arrival, faults: Sequence[str], doubted: Sequence[str], to: tuple[str, ...]
) -> Mail:
    name = os.path.join(record.folder or "", record.name)
    body = f"Record:  {root.path / record.home}\n\n{_listing(faults)}"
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
