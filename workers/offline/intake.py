"""Recording a run's files as arrivals, once all that is claimed of them has been weighed."""

import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

from dprep.archive.deliveries import Delivery
from dprep.archive.orders import withdrawn
from dprep.errors import DprepError, printable
from dprep.files import durable, stored
from dprep.files.stored import sha256, sha256_of
from dprep.formats.daac import manifest
from dprep.formats.daac.pdr import Listed
from dprep.intake import datasets
from dprep.intake.listings import Original
from dprep.intake.steps import Described, Refused
from dprep.orbit import iers
from dprep.orbit.table_files import Checked
from dprep.streams import Pge
from dprep.version import software
from workers.folder import advice, tables
from workers.folder.arrivals import (
    Arrival,
    Event,
    Fault,
    Kind,
    Standing,
    arrival_of,
    id_of,
    plain_name,
)
from workers.offline import given_files
from workers.offline.given_files import Job, Read, folder_of
from workers.offline.listings import Listings, Verdicts
from workers.offline.output import Output
from workers.offline.report import Report

_WRITERS = 8  # threads, which mostly wait for the disk


@dataclass
class Given:
    """A delivery of this run, and how it is to stand."""

    path: Path
    delivery: Delivery
    arrival: Arrival
    is_unchanged: bool = False
    is_vouched_for: bool = False

    def condemn(self, error: DprepError, blamed: Listed | None = None) -> None:
        self.arrival = replace(
            self.arrival, standing=Standing.CONDEMNED, fault=Fault.of(error), blamed=blamed
        )


def take_in(output: Output, files: Sequence[Path], report: Report) -> list[Given]:
    """Returns the deliveries that are in use."""
    return _Intake(output, report).take(files)


class _Intake:
    def __init__(self, output: Output, report: Report) -> None:
        self._output = output
        self._report = report
        self._filing = output.shared.filing
        self._index = output.index
        settings = output.settings
        deciding = [stored.dumps(one) for one in (settings.craft, *map(settings.of, Pge))]
        deciding += [settings.handoff.collection_version.encode(), software().encode()]
        deciding.append(stored.dumps(settings.station.direct_readout))
        self._settings_mark = sha256(b" ".join(deciding))[:16]
        self._given: list[Given] = []
        self._by_key: dict[str, list[Given]] = {}

    def take(self, files: Sequence[Path]) -> list[Given]:
        verdicts = Listings(self._output, files, self._report).check()
        records = []
        others = [path for path in files if not manifest.kind_of(path.name)]
        others = [path for path in others if not self._take_if_table(path, verdicts)]
        iers.refresh()
        self._index.catch_up()
        for read in self._read(others):
            if isinstance(read.found, Delivery):
                self._note_delivery(read, read.found, verdicts)
            elif isinstance(read.found, Refused):
                self._note_refusal(read.path, read.found, verdicts)
            elif read.path not in verdicts.wrong:
                records.append((read.path, read.found))
        for arrival, error, listed in verdicts.condemned:
            self._change_stored(arrival, Event.CONDEMN, fault=Fault.of(error), blamed=listed)
        for path, described in [*records, *self._earlier_records(records)]:
            self._check_data_set(path, described)
        return self._record_all()

    def _take_if_table(self, path: Path, verdicts: Verdicts) -> bool:
        """Tables go first, since the other files are read by them."""
        if not (path.is_file() and os.access(path, os.R_OK)):
            return False
        with path.open("rb") as file:
            kind = tables.kind_of(file)
            if kind and path not in verdicts.wrong:
                try:
                    self._take_table(path, file, tables.read(file, kind))
                except DprepError as error:
                    self._report.rejected.append(DprepError(error.code, error.cause, str(path)))
        return kind is not None

    def _take_table(self, path: Path, file: BinaryIO, table: Checked) -> None:
        name = plain_name(path.name)
        digest = sha256_of(file)
        before = self._filing.arrivals.get(name, id_of(name, digest))
        if before and before.standing is Standing.CONDEMNED:
            restore = advice.restore(self._output.root, digest)
            self._report.notes.append(printable(f"Not used: {path}; to use it: {restore}"))
            return
        if not (before and self._filing.path(before).exists()):
            rank = self._output.root.next_ordinal(), 0, name
            came = Arrival(id_of(name, digest), name, folder_of(path), digest, rank, time.time())
            self._filing.keep_bytes(tables.as_arrival(came, table), file)
            self._filing.enter(tables.as_arrival(came, table))
        self._report.notes.append(printable(f"Took in {path}, {table}"))

    def _read(self, files: Sequence[Path]) -> list[Read]:
        ordinal = self._output.root.next_ordinal()
        jobs = (
            Job(
                path, ordinal, at, self._index.made_with(plain_name(path.name), self._settings_mark)
            )
            for at, path in enumerate(files)
        )
        found = []
        for done, read in enumerate(self._output.each(given_files.read, jobs, len(files)), 1):
            found.append(read)
            self._output.progress("Reading", done, len(files))
        copies = [read.unsynced for read in found if read.unsynced]
        with ThreadPoolExecutor(_WRITERS) as pool:
            list(pool.map(durable.sync, [*copies, *(copy.parent for copy in copies)]))
        return found

    def _note_refusal(self, path: Path, refused: Refused, verdicts: Verdicts) -> None:
        goes_with_data = verdicts.sound > verdicts.metadata
        if path in verdicts.metadata and goes_with_data and not refused.pge:
            self._report.notes.append(printable(f"Not used: {path}, which is listed as metadata"))
        elif path not in verdicts.wrong:
            self._report.rejected.append(refused.error)

    def _note_delivery(self, read: Read, found: Delivery, verdicts: Verdicts) -> None:
        original = None if read.size_given is None else Original(read.size_given, {})
        one = Given(
            read.path, found, replace(arrival_of(found), original=original), read.is_unchanged
        )
        one.is_vouched_for = read.path in verdicts.sound
        self._given.append(one)
        if read.path in verdicts.wrong:
            one.condemn(*verdicts.wrong[read.path])
        elif found.pge is Pge.EDOS:
            for key in (read.path.name.upper(), datasets.keys(found)[1]):
                self._by_key.setdefault(key, []).append(one)

    def _earlier_records(self, given: list[tuple[Path, Described]]) -> list[tuple[Path, Described]]:
        """Those that an earlier run kept, for files that have now come."""
        homes = {home for key in self._by_key for home in self._index.claims_on(key)}
        homes -= {described.origin.path for _, described in given}
        found = []
        for path in sorted(self._output.root.path / home for home in homes):
            with suppress(FileNotFoundError):
                described = self._output.shared.receipts.survey(path)
                if isinstance(described, Described) and self._is_about_any_given(described):
                    found.append((path, described))
        return found

    def _is_about_any_given(self, described: Described) -> bool:
        named = (
            one
            for key in datasets.wanted_keys(described.record, described.origin.name)
            for one in self._by_key.get(key, ())
        )
        return any(datasets.shares_times(described.record, one.delivery) for one in named)

    def _check_data_set(self, path: Path, described: Described) -> None:
        given: dict[str, Given] = {}

        def find(key: str) -> Delivery | None:
            same = self._by_key.get(key, [])
            beside = [one for one in same if one.path.parent == path.parent]
            for one in (beside or same)[-1:]:
                given[one.delivery.origin.sha256] = one
                return one.delivery
            return self._stored_member(described, key)

        members = datasets.members(described.record, path.name, find)
        earlier = [one for one in members if one and one.origin.sha256 not in given]
        fault = None
        try:
            datasets.check(
                described.record, members, self._output.settings.edos.clock_epsilon_seconds
            )
        except DprepError as error:
            fault = DprepError(error.code, error.cause, str(path))
            self._report.rejected.append(fault)
        self._keep_record(path, described)
        if not all(members):
            self._index.keep_claim(
                datasets.wanted_keys(described.record, described.origin.name), described.origin.path
            )
            for one in given.values():
                one.arrival = replace(one.arrival, standing=Standing.HELD)
            return
        self._index.drop_claim(
            datasets.wanted_keys(described.record, described.origin.name), described.origin.path
        )
        self._act_on_verdict(list(given.values()), earlier, fault)

    def _act_on_verdict(
        self, given: list[Given], earlier: list[Delivery], fault: DprepError | None
    ) -> None:
        for one in given:
            one.is_vouched_for = not fault
            if fault:
                one.condemn(fault)
        for arrival in map(self._filing.of_delivery, earlier):
            if fault:
                self._change_stored(arrival, Event.CONDEMN, fault=Fault.of(fault))
            else:
                self._change_stored(arrival, Event.RELEASE)

    def _stored_member(self, described: Described, key: str) -> Delivery | None:
        for arrival in self._filing.named(key):
            if arrival.standing in (Standing.IN_USE, Standing.HELD):
                found = self._output.shared.receipts.delivery_of(arrival)
                if found and datasets.shares_times(described.record, found):
                    return found
        return None

    def _keep_record(self, path: Path, described: Described) -> None:
        origin = described.origin
        id = id_of(origin.name, origin.sha256)
        if not self._filing.arrivals.get(origin.name, id):
            arrival = Arrival(
                id, origin.name, folder_of(path), origin.sha256, origin.rank, origin.arrived
            )
            kept = replace(arrival, kind=Kind.CONSTRUCTION, standing=Standing.KEPT, pge=Pge.EDOS)
            self._filing.enter(replace(kept, home=origin.path))

    def _change_stored(self, arrival: Arrival, event: Event, **facts: object) -> None:
        self._index.expect([arrival.sha256])
        self._filing.change(arrival, event, **facts)

    def _record_all(self) -> list[Given]:
        """Of several with the same content, the last that is in use stands for all."""
        for one in self._given:
            self._keep_earlier_condemnation(one)
        in_order = sorted(self._given, key=lambda one: one.arrival.standing is Standing.IN_USE)
        distinct = {one.arrival.sha256: one for one in in_order}
        in_use = [one for one in distinct.values() if one.arrival.standing is Standing.IN_USE]
        to_enter = [one for one in distinct.values() if not _is_as_before(one)]
        for one in (one for one in in_use if not one.is_unchanged):
            self._index.make_due(one.delivery.segments, is_forced=True)
        self._index.expect(one.arrival.sha256 for one in to_enter)
        with ThreadPoolExecutor(_WRITERS) as pool:
            list(pool.map(self._enter, to_enter))
        for one in self._given:
            self._drop_needless_copy(one, distinct[one.arrival.sha256])
        for one in in_use:
            self._index.note_given(
                plain_name(one.path.name), one.arrival.sha256, self._settings_mark
            )
        self._index.catch_up()
        return self._not_withdrawn(in_use)

    def _keep_earlier_condemnation(self, one: Given) -> None:
        """Until a claim vouches for the file, or the operator restores it."""
        before = self._filing.arrivals.get(one.arrival.name, one.arrival.id)
        is_unjudged = one.arrival.standing is Standing.IN_USE and not one.is_vouched_for
        if before and before.standing is Standing.CONDEMNED and is_unjudged:
            one.condemn(before.error, before.blamed)
            restore = advice.restore(self._output.root, before.sha256)
            cause = f"{before.error.cause}; to use it: {restore}"
            self._report.rejected.append(DprepError(before.error.code, cause, str(one.path)))

    def _enter(self, one: Given) -> None:
        receipts = self._output.shared.receipts
        if one.arrival.standing is Standing.CONDEMNED:  # its copy was made under `raw/`
            self._filing.enter(replace(one.arrival, earlier_places=(one.arrival.home,)))
        elif one.arrival.standing is Standing.IN_USE:
            receipts.renew(one.delivery)
            self._filing.enter(one.arrival, one.delivery)
        elif not receipts.path(one.arrival.sha256).exists():  # what is in use is not held back
            self._filing.enter(one.arrival)

    def _drop_needless_copy(self, one: Given, standing_for_it: Given) -> None:
        if one.arrival.home != standing_for_it.arrival.home:
            (self._output.root.path / one.arrival.home).unlink(missing_ok=True)

    def _not_withdrawn(self, in_use: list[Given]) -> list[Given]:
        out = withdrawn(self._index.orders)
        for one in in_use:
            if one.arrival.sha256 in out:
                restore = advice.restore(self._output.root, one.arrival.sha256)
                self._report.notes.append(
                    printable(f"Not used: {one.path}, which is withdrawn; to use it: {restore}")
                )
            else:
                self._report.notes += [
                    printable(f"Warning: {one.path}: {text}") for text in one.delivery.warnings
                ]
        return [one for one in in_use if one.arrival.sha256 not in out]


def _is_as_before(one: Given) -> bool:
    return one.is_unchanged and one.arrival.standing is Standing.IN_USE
