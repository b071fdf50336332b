"""Handing each granule on to a DAAC's archive: its files, then a PDR, and reading the answer."""

import os
import re
import shutil
import socket
import time
from collections.abc import Iterable
from pathlib import Path

from dprep.archive.ledger import Version
from dprep.archive.orders import Order
from dprep.errors import DprepError, printable
from dprep.files import durable, stored
from dprep.formats.daac import checksums, pdr, replies, umm
from dprep.formats.daac.pdr import Listed
from dprep.formats.toolkit.granule import parse_name
from dprep.streams import Stream
from workers.folder.advice import spelt
from workers.folder.offers import Offer, Offers, Standing
from workers.folder.spool import Spool
from workers.log import log
from workers.station import Station
from workers.subscriptions import wording

_TURN_SECONDS = 3
_REPLY = re.compile(r"(?i)(.+?)(?:\.PDR)?\.(?:PAN|PDRD)")


class HandOff:
    def __init__(self, station: Station) -> None:
        self._station, self._root, self._wanted = station, station.root, station.settings.handoff
        self._folder, self._offers = station.root.path / self._wanted.folder, Offers(station.root)
        self._next_timeouts, self._trouble = 0.0, ""

    def consider(
        self, stream: Stream, segment: int, version: Version, orders: Iterable[Order]
    ) -> None:
        """Note that a product's two granules are due, unless they have been offered."""
        resend = max(
            (o.given for o in orders if o.kind == "resend" and o.covers(stream, segment)),
            default=0.0,
        )
        if self._wanted.folder and (version.hand_off or resend):
            for granule in (name for name in version.files if not name.endswith(".met")):
                old = self._offers.find(segment, granule)
                if not old or old.resend < resend:
                    if old:
                        self._withdraw_pdr(old)
                    self._offers.move(
                        Offer(granule, segment, resend, Standing.DUE, 0), Standing.DUE
                    )

    def work(self) -> None:
        if not self._wanted.folder:
            return
        try:
            self._read_replies()
            self._stage_due()
            self._notice_silence()
            self._trouble = ""
        except OSError as error:
            if str(error.strerror) != self._trouble:
                log.error("Cannot hand granules on now, and will try again: %s", error)
            self._trouble = str(error.strerror)

    def _stage_due(self) -> None:
        until, folder = time.monotonic() + _TURN_SECONDS, self._offers.folder(Standing.DUE)
        for name in durable.visible(folder):
            if offer := stored.load_sound(Offer, folder / name):
                try:
                    self._stage(offer)
                except DprepError as error:
                    if not self._root.archive.staging_folders(
                        offer.segment
                    ):  # it is not on its way
                        self._fail(offer, f"it cannot be staged: {error}")
            if time.monotonic() > until:
                break

    def _stage(self, offer: Offer) -> None:
        record = self._folder / offer.pdr_name
        # After a crash the archive may already have the PDR, and must not get it twice.
        if not (record.exists() or self._replies_to(offer)):
            staged, files = self._staged(offer), []
            for name in (offer.granule, f"{offer.granule}.met"):
                if not (source := self._root.archive.find(offer.segment, name)):
                    raise DprepError("DPREP_E_FILE_ACCESS", "it is missing from the archive", name)
                with source.open("rb") as file:
                    durable.copy(file, staged / name)
            version = self._wanted.collection_version
            durable.write(
                staged / f"{offer.granule}{umm.SUFFIX}",
                umm.of_granule(staged / offer.granule, version),
            )
            for suffix in ("", ".met", umm.SUFFIX):
                with (path := staged / f"{offer.granule}{suffix}").open("rb") as file:
                    kind, crc = "METADATA" if suffix else "SCIENCE", checksums.of(file, "CKSUM")
                files.append(
                    Listed(str(staged), path.name, kind, path.stat().st_size, "CKSUM", crc)
                )
            node, esdt = (
                self._wanted.node_name or socket.gethostname(),
                offer.granule.partition(".")[0],
            )
            durable.write(record, pdr.encode(esdt, version, node, files))
            log.info("Offered %s to the archive", offer.granule)
        self._offers.move(offer, Standing.OFFERED)

    def _read_replies(self) -> None:
        for name in durable.visible(self._folder):
            if not ((match := _REPLY.fullmatch(name)) and (offer := self._offer_named(match[1]))):
                continue
            path, times = self._folder / name, self._station.settings.station
            age = 0.0
            try:
                age = abs(time.time() - path.lstat().st_mtime)
                with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
                    reply = replies.decode(file.read(replies.LARGEST_BYTES) or b"")
            except (DprepError, OSError) as error:
                if age > times.settle_seconds + times.grace_seconds:
                    self._fail(offer, f"its reply {name} cannot be read: {error}")
                continue
            if reply.is_success:
                self._clear(offer)
            elif age > times.settle_seconds:  # or it may be only the start of one
                self._fail(offer, f"{reply.message_type}: {reply.reason}")

    def _offer_named(self, stem: str) -> Offer | None:
        # Whatever case the archive has given the name, ours is upper but for `.hdf`.
        granule = re.sub(r"\.HDF$", ".hdf", stem.upper())
        name = parse_name(granule)
        offer = name and (
            self._offers.find(name.segment, stem) or self._offers.find(name.segment, granule)
        )
        return None if not offer or offer.standing is Standing.DUE else offer

    def _notice_silence(self) -> None:
        limit = self._wanted.reply_seconds
        if time.monotonic() > self._next_timeouts:
            self._next_timeouts = time.monotonic() + min(limit / 4, 60)
            for offer in self._offers.having(Standing.OFFERED):
                if time.time() > offer.since + limit:
                    self._fail(offer, f"no answer in {spelt(limit)}")

    def _fail(self, offer: Offer, reason: str) -> None:
        if (
            reason := printable(reason)[:1000]
        ) != offer.reason and offer.standing is not Standing.ACCEPTED:
            mail = wording.offer_failed(self._root, offer, reason, self._station.settings.mail.to)
            Spool(self._root).queue(mail)
            self._offers.move(offer, Standing.FAILED, reason)
            log.warning("The hand-off of %s failed: %s", offer.pdr_name, reason)

    def _clear(self, offer: Offer) -> None:
        """The reply goes last, so that a crash part way is finished by reading it again."""
        self._offers.move(offer, Standing.ACCEPTED)
        shutil.rmtree(self._staged(offer), ignore_errors=True)
        self._withdraw_pdr(offer)
        log.info("The archive has accepted %s", offer.granule)

    def _withdraw_pdr(self, offer: Offer) -> None:
        for path in (self._folder / offer.pdr_name, *self._replies_to(offer)):
            path.unlink(missing_ok=True)

    def _replies_to(self, offer: Offer) -> list[Path]:
        stems = {offer.granule, offer.pdr_name, offer.granule.lower(), offer.granule.upper()}
        paths = (
            self._folder / f"{stem}.{end}"
            for stem in stems
            for end in ("PAN", "pan", "Pan", "PDRD", "pdrd", "Pdrd")
        )
        return [path for path in paths if os.path.lexists(path)]

    def _staged(self, offer: Offer) -> Path:
        return self._folder / "staged" / offer.granule
