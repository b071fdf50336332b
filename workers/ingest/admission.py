"""Judging a file by what it holds, and recording it as a delivery, a repeat, or a rejection."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import BinaryIO

from dprep import timescale
from dprep.archive.deliveries import Delivery, Origin
from dprep.archive.orders import Reprocess, withdrawn
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files.stored import Damaged
from dprep.intake import listings, steps
from dprep.intake.content import Content
from dprep.intake.listings import Original
from dprep.intake.steps import Described, Refused
from dprep.orbit.table_files import TableKind
from dprep.production.inputs import RawInputs
from dprep.streams import Pge
from workers.folder import advice, receipts, tables
from workers.folder.arrivals import REFUSED, Arrival, Event, Fault, Kind, Standing, arrival_of
from workers.folder.filing import Filing
from workers.ingest.claims import Match
from workers.ingest.datasets import DataSets
from workers.ingest.drop_folder import DropFolder
from workers.ingest.listed import ListedFiles
from workers.ingest.telling import log_delivery, log_refusal
from workers.log import log
from workers.station import Station
from workers.store.arrivals import Job

_METADATA = (".met", ".xml", ".cmr.json")


@dataclass(frozen=True)
class Candidate:
    """A file that is open, with the little that is known of its arrival."""

    arrival: Arrival
    file: BinaryIO
    check_unchanged: Callable[[], None] = lambda: None


class Foreign(Exception):
    """The file is another spacecraft's, and is left for that one's station."""


class Admission:
    def __init__(
        self, station: Station, filing: Filing, listed: ListedFiles, data_sets: DataSets
    ) -> None:
        self._station = station
        self._settings = station.settings
        self._filing = filing
        self._listed = listed
        self._drop_folder = DropFolder(station)
        self._data_sets = data_sets
        self._inputs = RawInputs(station.root.path, station.root.cache, station.settings)

    def admit(self, new: Candidate) -> None:
        """A file that has just come. What waiting manifests say of it counts first."""
        self._drop_first_parts(new)
        known = self._known(new.arrival.sha256)
        is_in_use = known and known.origin.name == new.arrival.name
        if is_in_use or not self._condemn_if_not_as_listed(new):
            self._judge(new, known)

    def admit_again(self, condemned: Arrival, ordinal: float) -> None:
        """One whose condemnation has proved wrong, at that place in the order of deliveries."""
        rank = ordinal, *condemned.rank[1:]
        afresh = replace(condemned, rank=rank, fault=None, blamed=None, is_complete=True)
        afresh = replace(afresh, is_failure=False, is_answered=False)
        with self._filing.path(condemned).open("rb") as file:
            self._judge(Candidate(afresh, file), self._known(afresh.sha256))

    def reject(self, arrival: Arrival, error: DprepError) -> Arrival:
        """One whose bytes are not copied."""
        refused = replace(arrival, standing=Standing.REJECTED, is_failure=True)
        return self._enter(replace(refused, fault=Fault.of(error)), None)

    def pass_over_if_foreign(self, arrival: Arrival, refused: Refused) -> None:
        """Raises `Foreign`. Its record tells any manifest that lists it not to wait."""
        if refused.is_foreign and self._drop_folder.is_shared():
            self._filing.enter(replace(arrival, standing=Standing.FOREIGN))
            log.info("Passed over %s: %s", arrival.name, refused.error.cause)
            raise Foreign

    def original_of(self, file: BinaryIO, name: str) -> Original:
        """With the checksums that manifests ask for, or are likely to."""
        asked = (listed.checksum_type for _, listed in self._listed.listings_of(name))
        return Original.of(file, ["MD5", "SHA256", *asked])

    def _enter(
        self, arrival: Arrival, new: Candidate | None, found: Delivery | None = None
    ) -> Arrival:
        if new:
            self._filing.keep_bytes(arrival, new.file, new.check_unchanged)
        arrival = self._filing.enter(arrival, found)
        if arrival.fault and arrival.standing is not Standing.WAITING:
            log_refusal(arrival)
        if arrival.is_open:
            self._station.store.arrivals.wake([Job.check_of(arrival)])
        return arrival

    def _drop_first_parts(self, new: Candidate) -> None:
        """Forget a rejection that was only the start of this file, caught while being written."""
        for earlier in self._filing.named(new.arrival.name):
            is_cut = earlier.fault and earlier.fault.is_cut and earlier.id != new.arrival.id
            is_there = earlier.standing in REFUSED and earlier.folder == new.arrival.folder
            if is_cut and is_there and self._starts_with(new, earlier):
                self._filing.change(earlier, Event.COMPLETE)

    def _starts_with(self, new: Candidate, earlier: Arrival) -> bool:
        new.file.seek(0)
        with suppress(FileNotFoundError), self._filing.path(earlier).open("rb") as part:
            pieces = iter(partial(part.read, 1 << 20), b"")
            return all(new.file.read(len(piece)) == piece for piece in pieces)
        return False

    def _condemn_if_not_as_listed(self, new: Candidate) -> bool:
        """If manifests await it, and it is not as any lists it. A manifest's own check reports
        that, unless a sound copy comes first."""
        arrival = new.arrival
        condemned = None
        for record, listed in self._listed.listings_of(arrival.name):
            mismatch = listings.check(listed, new.file, record.name, arrival.original)
            if mismatch is None:
                return False
            is_awaited = self._listed.decide(record, listed, arrival.came).match > Match.HELD
            if is_awaited and self._listed.means_folder(record, listed, arrival.folder):
                condemned = replace(arrival, fault=Fault.of(mismatch.error), blamed=listed)
        if condemned:
            self._enter(replace(condemned, standing=Standing.CONDEMNED), new)
        return condemned is not None

    def _known(self, digest: str) -> Delivery | None:
        """A damaged receipt is made again from the raw copy, which keeps its place in the order
        of deliveries, or else from the file that has now come."""
        with suppress(Damaged):
            return self._station.receipts.read(digest)
        with suppress(Damaged):
            return self._station.receipts.mended(digest)
        return None

    def _judge(self, new: Candidate, known: Delivery | None) -> None:
        if known:
            self._take_repeat(new, known)
            return
        if kind := tables.kind_of(new.file):
            self._take_table(new, kind)
            return
        taken = self._surveyed(new)
        if isinstance(taken, Refused):
            self._refuse(new, taken)
        elif isinstance(taken, Described):
            self._take_construction_record(new, taken)
        else:
            self._take_delivery(new, taken)

    def _surveyed(self, new: Candidate) -> Delivery | Described | Refused:
        def keep(content: Content, origin: Origin) -> None:
            new.check_unchanged()
            self._inputs.split(content, origin)

        arrival = new.arrival
        came = steps.Arrival(arrival.name, arrival.rank, arrival.came, arrival.folder or "")
        place = partial(receipts.raw_path, self._settings.craft, name=arrival.name)
        taken = steps.take(new.file, came, place, self._settings, keep, digest=arrival.sha256)
        new.check_unchanged()
        return (_from_the_future(taken) or taken) if isinstance(taken, Delivery) else taken

    def _take_delivery(self, new: Candidate, found: Delivery) -> None:
        self._acquit_those_blamed_for(found, new)
        arrival = replace(arrival_of(found), original=new.arrival.original)
        if self._data_sets.awaiting(found):
            self._enter(replace(arrival, standing=Standing.HELD), new)
        else:
            self._enter(arrival, new, found)
            log_delivery(found)
        self._station.store.arrivals.wake(self._data_sets.awaiting(found))

    def _take_table(self, new: Candidate, kind: TableKind) -> None:
        """Each part finds it in the folder by itself."""
        try:
            table = tables.read(new.file, kind)
        except DprepError as error:
            self._refuse(new, Refused(error, None))
            return
        self._enter(tables.as_arrival(new.arrival, table), new)
        log.info("Arrived: %s, %s", new.arrival.name, table)

    def _take_construction_record(self, new: Candidate, described: Described) -> None:
        arrival = replace(new.arrival, kind=Kind.CONSTRUCTION, pge=Pge.EDOS)
        arrival = replace(arrival, standing=Standing.WAITING, home=described.origin.path)
        self._data_sets.expect(arrival, described)
        self._enter(arrival, new)
        files = ", ".join(described.record.files)
        log.info("Arrived: %s, the construction record of %s", arrival.name, files)

    def _acquit_those_blamed_for(self, found: Delivery, new: Candidate) -> None:
        """The file that a manifest meant has come. A copy that was blamed in its place, and that
        holds other times, was no bad copy of it but another delivery."""
        for copy in self._filing.named(found.origin.name):
            if copy.standing is not Standing.CONDEMNED or not copy.blamed:
                continue
            if listings.check(copy.blamed, new.file, "", new.arrival.original):
                continue
            other = self._station.receipts.delivery_of(copy)
            if other and set(other.segments).isdisjoint(found.segments):
                self.admit_again(copy, copy.rank[0])

    def _take_repeat(self, new: Candidate, known: Delivery) -> None:
        root = self._station.root
        name = new.arrival.name
        first = self._filing.of_delivery(known)
        if self._station.receipts.has_raw_copy(known):
            log.info("%s is a repeat of %s, already taken", name, known.origin.name)
        else:
            self._filing.keep_bytes(arrival_of(known), new.file, new.check_unchanged)
            log.warning("%s mends the raw copy of %s", name, known.origin.name)
            self._retry_failed_runs(known)
        if known.origin.sha256 in withdrawn(self._station.store.index.catalogue().orders):
            restore = advice.restore(root, known.origin.sha256)
            log.warning("%s stays withdrawn; to use it: %s", name, restore)
        if first.id == new.arrival.id:
            again = new.arrival
            self._filing.change(
                first, None, came=again.came, folder=again.folder, original=again.original
            )
        else:
            self._filing.follow(first)
            self._enter(replace(new.arrival, standing=Standing.REPEAT, home=first.home), None)

    def _retry_failed_runs(self, mended: Delivery) -> None:
        """Those that failed on the damaged copy, as their own input or a neighbour's."""
        catalogue = self._station.store.index.catalogue()
        reach = self._settings.station.reach
        for segment in range(mended.segments[0] - 1, mended.segments[-1] + reach + 1):
            slots = catalogue.ledger(segment).slots.items()
            failed = tuple(stream for stream, one in slots if one.error_file == mended.origin.path)
            if failed:
                reason = f"a sound copy of {mended.origin.name} has come"
                order = Reprocess(first=segment, last=segment, streams=failed, reason=reason)
                self._station.orders.give(order)

    def _refuse(self, new: Candidate, refused: Refused) -> None:
        self.pass_over_if_foreign(new.arrival, refused)
        arrival = replace(new.arrival, kind=Kind.OTHER, pge=refused.pge)
        arrival = replace(arrival, fault=Fault.of(refused.error))
        if refused.pge is None and self._may_be_metadata(arrival.name):
            home = f"raw/manifests/unlisted/{arrival.id}/{arrival.name}"
            self._enter(replace(arrival, standing=Standing.WAITING, home=home), new)
        elif refused.error.cut and not arrival.is_complete:
            self._enter(replace(arrival, standing=Standing.CUT), new)
        else:
            self._enter(replace(arrival, standing=Standing.REJECTED, is_failure=True), new)

    def _may_be_metadata(self, name: str) -> bool:
        """Whether a manifest lists it as that, or may yet do so."""
        if known := self._listed.listings_of(name):
            return not any(listed.is_data for _, listed in known)
        if is_likely := name.lower().endswith(_METADATA):
            log.info("Arrived: %s, which waits for a PDR to list it", name)
        return is_likely


def _from_the_future(found: Delivery) -> Refused | None:
    last = max(piece.covers[1] for piece in found.pieces)
    now = timescale.parse(timescale.wall_iso(found.origin.arrived))
    if found.pge is not Pge.EDOS or last <= now + timescale.DAY:
        return None
    cause = f"it is dated {timescale.iso(last)}, more than a day ahead of this station's clock"
    return Refused(DprepError(Code.E_L0_DATA_ERROR, cause), Pge.EDOS)
