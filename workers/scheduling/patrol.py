"""Looking for damage that no event announces, a little at a time while there is nothing to plan."""

import time
from contextlib import suppress
from pathlib import Path

from dprep import segments
from dprep.archive.ledger import Ledger
from dprep.archive.orders import Order
from dprep.errors import DprepError
from dprep.files import stored
from dprep.files.stored import Damaged
from dprep.streams import Stream
from workers.folder import damage, disk
from workers.folder.awaiting import Awaiting
from workers.folder.requests import Requests
from workers.log import log, log_once
from workers.station import Station
from workers.store.arrivals import Job, Work
from workers.store.index import FAR
from workers.store.views import checked
from workers.store.work import Hint

_SEGMENTS_A_STEP = 48
_STEP_SECONDS, _SMALL_FILES_SECONDS = 1.0, 3.0


class Patrol:
    def __init__(self, station: Station) -> None:
        self._station, self._index = station, station.store.index
        self._before = FAR  # it goes from the newest segment to the oldest, and starts again
        self._stepped = self._small_files_seen = 0.0
        self._low_disk = ""

    def step(self) -> None:
        try:
            self._step()
        except OSError as error:  # which is no damage, and must not stop the planning
            log_once("The patrol will look again", error)

    def _step(self) -> None:
        now = time.monotonic()
        if now > self._stepped + _STEP_SECONDS:
            self._stepped = now
            self._segments()
        if now > self._small_files_seen + _SMALL_FILES_SECONDS:
            self._small_files()
            self._small_files_seen = time.monotonic() + 20 * (time.monotonic() - now)
            warning = disk.warning(self._station.root, self._station.settings)
            if warning and not self._low_disk:
                log.warning("%s", warning)
            self._low_disk = warning

    def _segments(self) -> None:
        found = [self._index.nearest_shown(stream, self._before, -1) for stream in Stream]
        last = max((at for at in found if at is not None), default=None)
        if last is None:
            self._before = FAR
            return
        wanted = range(last - _SEGMENTS_A_STEP + 1, last + 1)
        catalogue, archive = self._index.catalogue(wanted), self._station.root.archive
        known, changed, self._before = set(catalogue.damaged), [], wanted[0]
        for segment in wanted:
            readable = {piece.origin.sha256 for piece in catalogue.pieces(segment)}
            for digest in set(catalogue.digests(segment)) - readable:
                if not self._station.receipts.path(digest).exists():  # nor does its raw copy
                    self._station.root.check()
                    self._index.remove(digest, [segment])
            for stream, view in catalogue.views(segment).items():
                slot = catalogue.ledger(segment).slot(stream)
                product = slot.current.name if slot.current else ""
                was_lost = view.failure and view.failure == view.product
                if (
                    product != view.product
                    or was_lost
                    or checked(view, archive, segment, slot) != view
                ):
                    changed.append(segment)
            catalogue.check_nothing_lost(segment)
            if str(archive.ledger_path(segment)) in catalogue.damaged:
                changed.append(segment)
        self._note({path: catalogue.damaged[path] for path in catalogue.damaged.keys() - known})
        with self._station.store.connection.together() as batch:
            self._station.store.work.hint(batch, Hint.LOOK, set(changed))

    def _small_files(self) -> None:
        station, known = self._station, self._index.catalogue().damaged
        for name in station.orders.names():
            if stored.load_sound(
                Order, station.orders.folder / name
            ) is None and station.orders.mend(name):
                log.warning("Made the damaged order %s again", name)
        found = {
            error.file: damage.described(error) for error in damage.in_small_folders(station.root)
        }
        for path in map(Path, found):
            self._prompt_mending(path)
        self._note({path: text for path, text in found.items() if path not in known})
        mended = [path for path in known if path not in found and self._is_mended(Path(path))]
        self._index.note_damage({}, mended)

    def _prompt_mending(self, path: Path) -> None:
        """The part that wrote it makes it again when it next looks."""
        store, awaiting = self._station.store, Awaiting(self._station.root)
        if path.parent in (awaiting.records, awaiting.held):
            store.arrivals.wake([Job(Work.DATA_SET, path.stem)])
        elif path.parent == Requests(self._station.root).folder:
            with suppress(DprepError):
                first = segments.from_stamp(path.name)
                after = (self._index.nearest_shown(stream, first, 1) for stream in Stream)
                with store.connection.together() as batch:
                    store.work.notify(batch, {first, *(at for at in after if at is not None)})

    def _is_mended(self, path: Path) -> bool:
        receipts = self._station.receipts
        with suppress(Damaged):
            if path.is_relative_to(self._station.root.archive.ledgers):
                stored.load(Ledger, path)
            elif path.is_relative_to(receipts.folder) and (found := receipts.read(path.stem)):
                self._index.add(found)
            return True
        return False

    def _note(self, found: dict[str, str]) -> None:
        for text in found.values():
            log.error("%s", text)
        self._index.note_damage(found)
