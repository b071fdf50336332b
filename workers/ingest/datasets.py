"""Construction records, which come in any order with their packet files.

Packet files that a waiting record lists are held until the set is whole. One that was accepted
before its record came is withdrawn if the record proves it wrong, as `process` would refuse it.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

from dprep import segments
from dprep.archive.deliveries import Delivery
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.files.stored import Damaged
from dprep.formats.daac import pdr
from dprep.intake import datasets
from dprep.intake.listings import Mismatch
from dprep.intake.steps import Described
from dprep.streams import Pge
from workers.folder.awaiting import Awaiting, mark
from workers.folder.rejections import RejectedBy
from workers.ingest import claims
from workers.ingest.claims import Claim, Copy, Outcome
from workers.ingest.raw_store import RawStore
from workers.log import log
from workers.station import Station
from workers.store.arrivals import Job, JobKind

T = TypeVar("T")
_INDEX_SECONDS = 1.0  # between looks, while the index is being built


def _keys(described: Described) -> set[str]:
    aliases = datasets.aliases(described.record, described.origin.name)
    return {key for keys in aliases for key in keys}


class DataSets:
    def __init__(self, station: Station, raw_store: RawStore) -> None:
        self._station = station
        self._raw_store = raw_store
        self._store = station.store
        self._awaiting = Awaiting(station.root)

    def expect(self, described: Described) -> None:
        origin = described.origin
        job = Job(JobKind.DATA_SET, described.origin.sha256)
        stored.save(self._awaiting.records / f"{job.id}.json", described, keep_existing=True)
        self._store.index.add_name(origin.name, segments.containing(described.record.first_tai93))
        self._store.arrivals.expect(job, _keys(described))
        self._store.arrivals.wake([job])
        log.info(
            "Arrived: %s, the construction record of %s",
            origin.name,
            ", ".join(described.record.files),
        )

    def accept_or_hold(self, found: Delivery) -> None:
        if self._records_of(found):
            stored.save(
                self._awaiting.held / f"{found.origin.sha256}.json", found, keep_existing=True
            )
            self._store.arrivals.wake(self._records_of(found) or [Job(JobKind.DATA_SET, "none")])
        else:
            self._raw_store.accept(found)
            self._store.arrivals.wake(self._records_of(found))  # one may have come meanwhile

    def check(self, digest: str) -> float | None:
        """Settle a record's set if that can be done. If not, returns the time to look again."""
        path = self._awaiting.records / f"{digest}.json"
        job = Job(JobKind.DATA_SET, digest)
        described = self._read(Described, path)
        if described is None:
            self._free_unlisted()
            return None
        self._store.arrivals.expect(job, _keys(described))
        again = self._settle(described)
        if again is None:
            self._store.arrivals.stop_expecting(job, _keys(described))
            path.unlink(missing_ok=True)
            self._raw_store.wake_manifests(described.origin.name)
        return again

    def _records_of(self, found: Delivery) -> list[Job]:
        jobs = self._store.arrivals.expecting(datasets.keys(found)) if found.pge is Pge.EDOS else []
        return [
            job
            for job in jobs
            if job.kind is JobKind.DATA_SET
            and (described := self._read(Described, self._awaiting.records / f"{job.id}.json"))
            and self._is_about(described, found)
        ]

    def _is_about(self, described: Described, found: Delivery) -> bool:
        """Names are used again, so it must also share times with the file, or have come with it."""
        if _keys(described).isdisjoint(datasets.keys(found)):
            return False
        first, last = found.packet_times
        shares_times = first <= described.record.last_tai93 and described.record.first_tai93 <= last
        times = self._station.settings.station
        seconds_later = found.origin.arrived - described.origin.arrived
        came_with_it = 0 <= seconds_later <= times.grace_seconds + 2 * times.settle_seconds
        return shares_times or came_with_it

    def _read(self, kind: type[T], path: Path) -> T | None:
        try:
            return stored.load(kind, path)
        except Damaged:
            if not isinstance(again := self._station.receipts.taken_again(path.stem), kind):
                return None
            stored.save(path, again)
            return again

    def _held(self) -> list[Delivery]:
        """The latest first."""
        folder = self._awaiting.held
        found = filter(
            None, (self._read(Delivery, folder / name) for name in durable.visible(folder))
        )
        return sorted(found, key=lambda one: one.origin.rank, reverse=True)

    def _release(self, held: Delivery) -> None:
        self._raw_store.accept(held)
        (self._awaiting.held / f"{held.origin.sha256}.json").unlink(missing_ok=True)

    def _free_unlisted(self) -> None:
        if held := self._held():
            records = stored.load_all(Described, self._awaiting.records)
            for one in held:
                if not any(self._is_about(described, one) for described in records):
                    self._release(one)

    def _settle(self, described: Described) -> float | None:
        """Accept or refuse the set. If it is too soon for either, returns when to look again."""
        clock = self._store.arrivals.clock()
        held = {one.origin.sha256: one for one in self._held() if self._is_about(described, one)}
        members = datasets.members(
            described.record, described.origin.name, lambda key: self._find(described, key, held)
        )
        present = {one.origin.sha256: one for one in members if one}
        copy = self._as_copy(described, members, all_held=present.keys() <= held.keys())
        claim = Claim(described.origin.arrived)
        decision = claims.decide(claim, [copy], clock, self._station.settings.station)

        if decision.outcome is Outcome.WAITING:
            return decision.final_at
        if copy.incomplete and not self._store.index.catalogue().is_whole:
            return clock + _INDEX_SECONDS  # a file may be there that cannot yet be found
        if copy.mismatch:
            self._refuse(described, (present | held).values(), copy.mismatch.error)
            return None
        for digest, one in (held | present).items():
            if digest in held:
                self._release(one)
            mark(self._awaiting.verified, digest)
        return None

    def _find(self, described: Described, key: str, held: dict[str, Delivery]) -> Delivery | None:
        """The packet file of that name: one that is held for this record, or else one in use."""
        for one in held.values():
            if key in datasets.keys(one):
                return one
        for one in self._store.index.deliveries_named(key):
            if self._is_about(described, one):
                return one
        return None

    def _as_copy(
        self, described: Described, members: list[Delivery | None], *, all_held: bool
    ) -> Copy:
        epsilon = self._station.settings.edos.clock_epsilon_seconds
        came = max([described.origin.arrived, *(one.origin.arrived for one in members if one)])
        try:
            datasets.check(described.record, members, epsilon)
        except DprepError as error:
            # A file may yet come or grow. One that came before the record may be sent again.
            return Copy(
                came=came,
                mismatch=Mismatch(pdr.NOT_CONVERTED, error),
                incomplete=not all(members),
                may_be_replaced=error.cut or not all_held,
            )
        return Copy(came=came, may_be_replaced=not all_held)

    def _refuse(self, described: Described, files: Iterable[Delivery], error: DprepError) -> None:
        root = self._station.root.path
        record = described.origin
        fault = DprepError(error.code, f"{error.cause} (by {record.name})")
        for one in files:
            # What another record has already vouched for stands.
            if not (self._awaiting.verified / one.origin.sha256).exists():
                raw = root / one.origin.path
                self._raw_store.withdraw(
                    raw, one.origin.sha256, fault, rejected_by=RejectedBy.CONSTRUCTION_RECORD
                )
        self._raw_store.withdraw(
            root / record.path,
            record.sha256,
            error,
            rejected_by=RejectedBy.OWN_CHECKS,
            report_as=Pge.EDOS,
        )
