"""Looking for damage that no event announces, a little at a time while there is nothing to plan."""

import time
from contextlib import suppress
from pathlib import Path

from dprep import segments
from dprep.archive.deliveries import Delivery
from dprep.errors import DprepError
from dprep.files import durable, stored, temporaries
from dprep.files.stored import Damaged
from dprep.segments import FAR
from dprep.streams import Stream
from workers.folder import disk, state_files
from workers.folder.state_files import Recovery
from workers.log import log, log_once
from workers.scheduling.checksums import ChecksumScan
from workers.station import Station
from workers.store.catalogue import StoredCatalogue
from workers.store.views import checked
from workers.store.work_queues import Replan

_SEGMENTS_A_STEP = 48
_STEP_SECONDS = 1.0
_SMALL_FILES_SECONDS = 3.0


class IntegrityScan:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._index = station.store.index
        self._before = FAR  # it goes from the newest segment to the oldest, and starts again
        self._stepped = 0.0
        self._small_files_seen = 0.0
        self._low_disk = ""
        self._checksums = ChecksumScan(station)

    def step(self) -> None:
        try:
            self._step()
        except OSError as error:  # which is no damage, and must not stop the planning
            log_once("The integrity scan will look again", error)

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
        self._checksums.step()

    def _segments(self) -> None:
        """Look over the next few segments, and have any replanned that is not as the index says."""
        found = [self._index.nearest_shown(stream, self._before, -1) for stream in Stream]
        last = max((at for at in found if at is not None), default=None)
        if last is None:
            self._before = FAR
            return
        wanted = range(last - _SEGMENTS_A_STEP + 1, last + 1)
        self._before = wanted[0]
        catalogue = self._index.catalogue(wanted)
        known_damage = set(catalogue.damaged)
        changed = set()
        for segment in wanted:
            self._forget_lost_deliveries(catalogue, segment)
            if self._differs_from_index(catalogue, segment):
                changed.add(segment)
            catalogue.check_nothing_lost(segment)
            if str(self._station.root.archive.ledger_path(segment)) in catalogue.damaged:
                changed.add(segment)
        new_damage = catalogue.damaged.keys() - known_damage
        self._note({path: catalogue.damaged[path] for path in new_damage})
        with self._station.store.connection.together() as batch:
            self._station.store.work.replan(batch, Replan.LOOK, changed)

    def _forget_lost_deliveries(self, catalogue: StoredCatalogue, segment: int) -> None:
        """Take out of the index any delivery that has neither a receipt nor a raw copy."""
        readable = {piece.origin.sha256 for piece in catalogue.pieces(segment)}
        for digest in set(catalogue.digests(segment)) - readable:
            if not self._station.receipts.path(digest).exists():
                self._station.root.check()
                self._index.remove(digest, [segment])

    def _differs_from_index(self, catalogue: StoredCatalogue, segment: int) -> bool:
        for stream, view in catalogue.views(segment).items():
            slot = catalogue.ledger(segment).slot(stream)
            product = slot.current.name if slot.current else ""
            if product != view.product or view.is_lost:
                return True
            if checked(view, self._station.root.archive, segment, slot) != view:
                return True
        return False

    def _small_files(self) -> None:
        root = self._station.root
        with suppress(OSError):
            durable.make_folder(root.writing)
        temporaries.clear_abandoned(root.writing)
        known = self._index.catalogue().damaged
        found = {}
        for error in state_files.audit(root):
            if not self._mend(Path(error.file)):
                found[error.file] = state_files.described(root, error)
        self._note({path: text for path, text in found.items() if path not in known})
        mended = [path for path in known if path not in found and self._is_mended(Path(path))]
        self._index.note_damage({}, mended)

    def _mend(self, path: Path) -> bool:
        """Mend a record and return True, or else prompt the part that can make it again."""
        store = self._station.store
        recovery = state_files.folder_of(self._station.root, path).recovery
        if recovery is Recovery.FROM_SECOND_COPY and self._station.orders.mend(path.name):
            log.warning("Made the damaged order %s again", path.name)
            return True
        if recovery is Recovery.BY_REVIEWING_REQUESTS:
            with suppress(DprepError):
                first = segments.from_stamp(path.name)
                after = (self._index.nearest_shown(stream, first, 1) for stream in Stream)
                with store.connection.together() as batch:
                    store.work.notify(batch, {first, *(at for at in after if at is not None)})
        return False

    def _is_mended(self, path: Path) -> bool:
        try:
            record: object = stored.load(
                state_files.folder_of(self._station.root, path).record_type, path
            )
        except Damaged:
            return False
        if isinstance(record, Delivery) and path.is_relative_to(self._station.root.receipts):
            self._index.add(record)
        return True

    def _note(self, found: dict[str, str]) -> None:
        for text in found.values():
            log.error("%s", text)
        self._index.note_damage(found)
