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
from dprep.intake import datasets
from dprep.intake.steps import Described
from dprep.streams import Pge
from workers.folder.awaiting import Awaiting, mark
from workers.ingest.keeper import Keeper
from workers.log import log
from workers.station import Station
from workers.store.arrivals import Job, Work

T = TypeVar("T")
_INDEX_SECONDS = 1.0  # between looks, while the index is being built


def _keys(described: Described) -> set[str]:
    aliases = datasets.aliases(described.record, described.origin.name)
    return {key for keys in aliases for key in keys}


class DataSets:
    def __init__(self, station: Station, keeper: Keeper) -> None:
        self._station, self._keeper, self._store = station, keeper, station.store
        self._awaiting = Awaiting(station.root)

    def expect(self, described: Described) -> None:
        origin, job = described.origin, Job(Work.DATA_SET, described.origin.sha256)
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
            self._store.arrivals.wake(self._records_of(found) or [Job(Work.DATA_SET, "none")])
        else:
            self._keeper.accept(found)
            self._store.arrivals.wake(self._records_of(found))  # one may have come meanwhile

    def check(self, digest: str) -> float | None:
        """Settle a record's set if that can be done. If not, returns the time to look again."""
        path, job = self._awaiting.records / f"{digest}.json", Job(Work.DATA_SET, digest)
        described = self._read(Described, path)
        if described is None:
            self._free_unlisted()
            return None
        self._store.arrivals.expect(job, _keys(described))
        again = self._settle(described)
        if again is None:
            self._store.arrivals.expect(job, _keys(described), expecting=False)
            path.unlink(missing_ok=True)
            self._keeper.wake_manifests(described.origin.name)
        return again

    def _records_of(self, found: Delivery) -> list[Job]:
        jobs = self._store.arrivals.expecting(datasets.keys(found)) if found.pge is Pge.EDOS else []
        return [
            job
            for job in jobs
            if job.work is Work.DATA_SET
            and (described := self._read(Described, self._awaiting.records / f"{job.id}.json"))
            and self._is_about(described, found)
        ]

    def _is_about(self, described: Described, found: Delivery) -> bool:
        """Names are used again, so it must also share times with the file, or have come with it."""
        record, (first, last) = described.record, found.packet_times
        times, after = (
            self._station.settings.station,
            found.origin.arrived - described.origin.arrived,
        )
        return bool(_keys(described) & set(datasets.keys(found))) and (
            (first <= record.last_tai93 and record.first_tai93 <= last)
            or 0 <= after <= times.grace_seconds + 2 * times.settle_seconds
        )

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
        self._keeper.accept(held)
        (self._awaiting.held / f"{held.origin.sha256}.json").unlink(missing_ok=True)

    def _free_unlisted(self) -> None:
        if held := self._held():
            records = stored.load_all(Described, self._awaiting.records)
            for one in held:
                if not any(self._is_about(described, one) for described in records):
                    self._release(one)

    def _settle(self, described: Described) -> float | None:
        settings, clock = self._station.settings, self._store.arrivals.clock()
        held = {one.origin.sha256: one for one in self._held() if self._is_about(described, one)}

        def find(key: str) -> Delivery | None:
            waiting = (one for one in held.values() if key in datasets.keys(one))
            named = self._store.index.deliveries_named(key)
            return next(waiting, None) or next(
                (one for one in named if self._is_about(described, one)), None
            )

        members = datasets.members(described.record, described.origin.name, find)
        present = {one.origin.sha256: one for one in members if one}
        try:
            datasets.check(described.record, members, settings.edos.clock_epsilon_seconds)
        except DprepError as error:
            # A file may yet come, grow, or be sent again under its old name.
            patience = settings.station.wait_seconds
            if all(members):
                may_change = error.cut or not present.keys() <= held.keys()
                patience = min(patience, settings.station.grace_seconds) if may_change else 0
            due = patience + max(
                [described.origin.arrived, *(one.origin.arrived for one in present.values())]
            )
            if clock < due and (patience or not all(members)):
                return due
            if not (all(members) or self._store.index.catalogue().is_whole):
                return clock + _INDEX_SECONDS
            self._refuse(described, (present | held).values(), error)
            return None
        if not present.keys() <= held.keys() and clock < described.origin.arrived:
            return described.origin.arrived  # it may be about a new copy that came with it
        for digest, one in (held | present).items():
            if digest in held:
                self._release(one)
            mark(self._awaiting.verified, digest)
        return None

    def _refuse(self, described: Described, files: Iterable[Delivery], error: DprepError) -> None:
        root, record = self._station.root.path, described.origin
        for one in files:
            # What another record has already vouched for stands.
            if not (self._awaiting.verified / one.origin.sha256).exists():
                fault = DprepError(error.code, f"{error.cause} (by {record.name})")
                self._keeper.withdraw(root / one.origin.path, one.origin.sha256, fault, None)
        self._keeper.withdraw(root / record.path, record.sha256, error, Pge.EDOS)
