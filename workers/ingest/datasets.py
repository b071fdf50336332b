"""Construction records, which come in any order with their packet files.

Packet files that a waiting record lists are held until the set is whole. One that was accepted
before its record came is condemned if the record proves it wrong, as `process` would refuse it.
"""

from collections.abc import Iterable
from dataclasses import replace

from dprep import segments
from dprep.archive.deliveries import Delivery
from dprep.errors import DprepError
from dprep.formats.daac import pdr
from dprep.intake import datasets
from dprep.intake.listings import Mismatch
from dprep.intake.steps import Described
from dprep.streams import Pge
from workers.folder.arrivals import Arrival, Claims, Event, Fault, Kind, Standing, id_of
from workers.folder.filing import Filing
from workers.ingest import claims
from workers.ingest.claims import Claim, Copy, Outcome
from workers.ingest.telling import log_delivery, log_refusal
from workers.station import Station
from workers.store.arrivals import Job, JobKind

_LOOK_AGAIN_SECONDS = 1.0
_LONGEST_HOLD_SECONDS = 60.0  # between looks at a file whose record may have gone


def _keys(described: Described) -> set[str]:
    return datasets.wanted_keys(described.record, described.origin.name)


class DataSets:
    def __init__(self, station: Station, filing: Filing) -> None:
        self._station = station
        self._filing = filing
        self._store = station.store

    def expect(self, record: Arrival, described: Described) -> None:
        self._store.arrivals.expect(Job.check_of(record), _keys(described))

    def awaiting(self, found: Delivery) -> list[Job]:
        """The checks of the waiting records that are about a packet file."""
        jobs = self._store.arrivals.expecting(datasets.keys(found)) if found.pge is Pge.EDOS else []
        wanted = (job.arrival for job in jobs if job.kind is JobKind.DATA_SET)
        records = filter(None, (self._filing.arrivals.get(*one) for one in wanted))
        return [Job.check_of(one) for one in records if self._waits_for(one, found)]

    def check(self, record: Arrival) -> float | None:
        """Accept or refuse a record's set. If it is too soon for either, returns when to look."""
        described = self._described(record)
        if described:
            self.expect(record, described)
            if (again := self._judge(record, described)) is not None:
                return again
            self._store.arrivals.stop_expecting(Job.check_of(record), _keys(described))
        elif record.standing is Standing.WAITING:  # its bytes have been lost
            self._filing.change(record, Event.KEEP)
        self._condemn_as_it_says(self._filing.arrivals.get(record.name, record.id) or record)
        self._store.arrivals.wake(map(Job.check_of, self._held()))
        return None

    def check_held(self, held: Arrival) -> float | None:
        """Free a packet file that no record is holding any longer."""
        found = self._station.receipts.delivery_of(held)
        records = list(self._filing.arrivals.unsettled(Kind.CONSTRUCTION))
        is_to_be_condemned = any((held.name, held.id) in one.claims.condemns for one in records)
        if is_to_be_condemned or (found and any(self._waits_for(one, found) for one in records)):
            return self._store.arrivals.clock() + _LONGEST_HOLD_SECONDS
        if self._filing.change(held, Event.RELEASE) and found:
            log_delivery(found)
        return None

    def _described(self, record: Arrival) -> Described | None:
        """None unless it is waiting."""
        if record.standing is not Standing.WAITING or not self._filing.path(record).exists():
            return None
        described = self._station.receipts.surveyed(record)
        return described if isinstance(described, Described) else None

    def _waits_for(self, record: Arrival, found: Delivery) -> bool:
        described = self._described(record)
        return described is not None and self._is_about(described, found)

    def _is_about(self, described: Described, found: Delivery) -> bool:
        """Names are used again, so it must also share times with the file, or have come with it."""
        if _keys(described).isdisjoint(datasets.keys(found)):
            return False
        times = self._station.settings.station
        seconds_later = found.origin.arrived - described.origin.arrived
        came_with_it = 0 <= seconds_later <= times.grace_seconds + 2 * times.settle_seconds
        return datasets.shares_times(described.record, found) or came_with_it

    def _held(self) -> list[Arrival]:
        unsettled = self._filing.arrivals.unsettled(Kind.DELIVERY)
        return [one for one in unsettled if one.standing is Standing.HELD]

    def _candidates(self, described: Described) -> tuple[list[Delivery], list[Delivery]]:
        """The packet files that it is about: those held and those in use, the latest first."""
        receipts = self._station.receipts
        first = segments.containing(described.record.first_tai93)
        named = [one for key in _keys(described) for one in self._filing.named(key)]
        held = {one.id: one for one in named if one.standing is Standing.HELD}
        held |= {one.id: one for one in self._held() if abs(one.segments[0] - first) <= 1}
        in_use = [receipts.read_if_valid(one.sha256) for one in named if one.segments]
        if len(described.record.files) == 1:  # a lone file may have been renamed
            in_use += self._store.index.deliveries_in(range(first - 1, first + 2))

        def about_it(found: Iterable[Delivery | None]) -> list[Delivery]:
            ours = (one for one in found if one and self._is_about(described, one))
            return sorted(ours, key=lambda one: one.origin.rank, reverse=True)

        return about_it(map(receipts.delivery_of, held.values())), about_it(in_use)

    def _judge(self, record: Arrival, described: Described) -> float | None:
        clock = self._store.arrivals.clock()
        held, in_use = self._candidates(described)

        def find(key: str) -> Delivery | None:
            return next((one for one in (*held, *in_use) if key in datasets.keys(one)), None)

        members = datasets.members(described.record, record.name, find)
        present = [one for one in members if one]
        copy = self._as_copy(described, members, all_held=all(one in held for one in present))
        decision = claims.decide(Claim(record.came), [copy], clock, self._station.settings.station)
        if decision.outcome is Outcome.WAITING:
            return decision.final_at
        if copy.incomplete and not self._store.index.catalogue().is_whole:
            return clock + _LOOK_AGAIN_SECONDS  # a file may be there that cannot yet be found

        files = {one.origin.sha256: one for one in (*held, *present)}.values()
        if copy.mismatch:
            condemns = tuple(map(_name_and_id, files))
            verdict = Claims(condemns=condemns, is_owed=True)
            fault = Fault.of(copy.mismatch.error)
            log_refusal(
                self._filing.change(
                    record, Event.REJECT, fault=fault, is_failure=True, claims=verdict
                )
            )
            return None
        for one in files:
            arrival = self._filing.of_delivery(one)
            self._filing.change(arrival, None, is_verified=True)
            if self._filing.change(arrival, Event.RELEASE):
                log_delivery(one)
        self._filing.change(record, Event.KEEP)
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

    def _condemn_as_it_says(self, record: Arrival) -> None:
        """What another record has already passed stands."""
        if not (record.claims.is_owed and record.fault):
            return
        fault = Fault(record.fault.code, f"{record.fault.cause} (by {record.name})")
        for name, id in record.claims.condemns:
            arrival = self._filing.arrivals.get(name, id)
            if arrival and not self._filing.settled(arrival).is_verified:
                log_refusal(self._filing.change(arrival, Event.CONDEMN, fault=fault))
        self._filing.change(record, None, claims=replace(record.claims, is_owed=False))


def _name_and_id(delivery: Delivery) -> tuple[str, str]:
    return delivery.origin.name, id_of(delivery.origin.name, delivery.origin.sha256)
