"""PDRs and checksum files: waiting for the files that they list, and acting on the outcome.

`listed.py` finds the copies of each listed file, and `claims.py` judges them. This carries out the
verdicts, and has the manifest answered once no file is waited for.
"""

import logging
import os
import time
from contextlib import suppress
from dataclasses import replace

from dprep.errors import DprepError, counted, printable
from dprep.formats.daac import manifest, pdr, replies
from dprep.formats.daac.pdr import InvalidPdr, Listed
from dprep.intake import recognition
from dprep.streams import Pge
from workers.folder.arrivals import Arrival, Claims, Event, Fault, Kind, Standing
from workers.folder.filing import Filing
from workers.folder.spool import Spool
from workers.ingest import claims
from workers.ingest.admission import Admission, Candidate
from workers.ingest.answers import Answers, not_as_listed
from workers.ingest.claims import Copy, Decision, Match, Outcome
from workers.ingest.listed import ListedFiles, disposition_of, is_pdr, names_of
from workers.ingest.telling import log_refusal
from workers.log import log
from workers.station import Station
from workers.store.arrivals import Job

Verdicts = list[tuple[Listed, Decision]]


class Manifests:
    def __init__(
        self, station: Station, filing: Filing, listed: ListedFiles, admission: Admission
    ) -> None:
        self._station = station
        self._filing = filing
        self._listed = listed
        self._admission = admission
        self._queue = station.store.arrivals
        self._times = station.settings.station
        self._answers = Answers(station, filing)

    def take(self, new: Candidate, reply_stem: str) -> None:
        """Record a manifest that has come, unless this very one was read before a crash."""
        record = self._filing.arrivals.get(new.arrival.name, new.arrival.id)
        if record is None:
            record = _read(new, reply_stem)
            self._filing.keep_bytes(record, new.file, new.check_unchanged)
            self._answers.await_answer(record)
            self._filing.enter(record)
            files = counted(len(record.claims.files), "file")
            log.info("Arrived: %s, which lists %s", record.name, files)
        if record.standing is Standing.WAITING:
            self._queue.expect(Job.check_of(record), names_of(*record.claims.files))
        self._queue.wake([Job.check_of(record)])

    def check(self, record: Arrival) -> float | None:
        """Answer it if no file is waited for. If one is, returns the time to look again."""
        job = Job.check_of(record)
        names = names_of(*record.claims.files)
        if record.standing is Standing.WAITING:
            self._queue.expect(job, names)
            clock = self._queue.clock()
            again = self._follow_up(record, clock) if names else self._refuse(record, clock)
            if again is not None:
                return again
        self._queue.stop_expecting(job, names)
        self._answers.send(self._filing.arrivals.get(record.name, record.id) or record)
        return None

    def _follow_up(self, record: Arrival, clock: float) -> float | None:
        """Carry out the verdict on each listed file, and answer if all are final."""
        verdicts = [(one, self._decide(record, one, clock)) for one in record.claims.files]
        waits = []
        for listed, decision in verdicts:
            copy = decision.copy
            if copy and copy.arrival and decision.match <= Match.HELD:
                self._vouch_for(copy.arrival, record)
            if decision.outcome is Outcome.WAITING:
                waits.append(decision.final_at)
            elif decision.outcome is Outcome.CONDEMNED and copy:
                self._condemn(record, listed, copy)
        if waits:
            return min(waits)
        if all(decision.copy and decision.copy.is_foreign for _, decision in verdicts):
            self._filing.change(record, Event.KEEP)  # their own station answers it
        else:
            self._answer(record, verdicts)
        return None

    def _decide(self, record: Arrival, listed: Listed, clock: float) -> Decision:
        """A copy that is as listed is first brought back, if it was put aside for want of this."""
        decision = self._listed.decide(record, listed, clock)
        arrival = decision.copy.arrival if decision.copy else None
        if not (arrival and decision.match is Match.REFUSED and decision.is_as_claimed):
            return decision
        if arrival.is_stray and not listed.is_data:
            beside = f"{os.path.dirname(record.home)}/files/{arrival.name}"
            self._filing.change(arrival, Event.KEEP, home=beside, fault=None, is_failure=False)
        elif arrival.standing is Standing.CONDEMNED and arrival.blamed:
            self._admission.admit_again(arrival, self._station.root.next_ordinal())
        return self._listed.decide(record, listed, clock)

    def _vouch_for(self, arrival: Arrival, record: Arrival) -> None:
        if not arrival.vouched_by:
            self._filing.change(arrival, None, vouched_by=record.sha256)

    def _condemn(self, record: Arrival, listed: Listed, copy: Copy) -> None:
        arrival = copy.arrival
        assert arrival and copy.mismatch, "only a copy that is not as listed is condemned"
        if not copy.in_raw:
            if arrival.standing is Standing.CONDEMNED and not arrival.is_failure:
                self._filing.change(arrival, None, is_failure=True, pge=self._pge_of(arrival))
            return
        is_in_products = arrival.kind in (Kind.DELIVERY, Kind.CONSTRUCTION, Kind.TABLE)
        is_only_repeated = not claims.came_with(record.came, arrival.rank[0], self._times)
        if is_in_products and not is_only_repeated:
            facts = {"fault": Fault.of(copy.mismatch.error), "blamed": listed, "is_failure": True}
            log_refusal(self._filing.change(arrival, Event.CONDEMN, **facts))

    def _pge_of(self, arrival: Arrival) -> Pge | None:
        with suppress(DprepError), self._filing.path(arrival).open("rb") as file:
            return recognition.identify(file, self._station.settings).pge
        return None

    def _answer(self, record: Arrival, verdicts: Verdicts) -> None:
        failed = [(listed, decision) for listed, decision in verdicts if decision.has_failed]
        self._report(record, failed)
        failed_groups = {listed.group for listed, _ in failed}
        dispositions = [
            pdr.ASSOCIATED
            if listed.group in failed_groups and not decision.has_failed
            else disposition_of(decision)
            for listed, decision in verdicts
        ]
        owed = self._answers.stage_outcome(record, dispositions)
        self._filing.change(record, Event.KEEP, claims=owed)

        # The sender has now been told of these, so a later manifest awaits new copies.
        for _, decision in failed:
            copy = decision.copy
            is_refused = decision.outcome is Outcome.CONDEMNED or not (copy and copy.in_raw)
            if copy and copy.arrival and is_refused and decision.match < Match.OTHER:
                self._filing.change(copy.arrival, None, is_answered=True)

    def _report(self, record: Arrival, failed: Verdicts) -> None:
        """Log the outcome, and mail it if a PDR has failed or a file in use is in doubt."""
        faults = [f"{printable(one.name)}: {disposition_of(decision)}" for one, decision in failed]
        level = logging.WARNING if faults else logging.INFO
        outcome = "; ".join(faults[:5]) or pdr.SUCCESSFUL
        log.log(level, "Checked the files of %s: %s", record.name, outcome)
        others = (decision.copy for _, decision in failed if decision.match is Match.OTHER)
        doubted = [copy.arrival.sha256 for copy in others if copy and copy.arrival and copy.in_raw]
        if doubted or (faults and is_pdr(record)):
            root = self._station.root
            to = self._station.settings.mail.to
            Spool(root).queue(not_as_listed(root, record, faults, doubted, to))

    def _refuse(self, record: Arrival, clock: float) -> float | None:
        """The manifest itself is invalid, unless its sender was still writing it."""
        error = self._fault_of(record)
        if error.cut and not record.is_complete:
            due = record.came + claims.grace_seconds(self._times)
            if clock < due:
                return due
            if self._answers.is_overtaken(record):
                self._filing.change(record, Event.KEEP)
                return None
        owed = record.claims
        if isinstance(error, InvalidPdr):
            owed = self._answers.stage(record, ".PDRD", replies.pdrd(error))
        facts = {"fault": Fault.of(error), "is_failure": True, "claims": owed}
        log_refusal(self._filing.change(record, Event.REJECT, **facts))
        return None

    def _fault_of(self, record: Arrival) -> DprepError:
        with self._filing.path(record).open("rb") as file:
            try:
                manifest.read(record.name, file)
            except DprepError as error:
                return error
        raise AssertionError("a manifest that lists no file is invalid")


def _read(new: Candidate, reply_stem: str) -> Arrival:
    arrival = new.arrival
    files: tuple[Listed, ...] = ()
    with suppress(DprepError):
        files = manifest.read(arrival.name, new.file)
        for warning in manifest.warnings_of(arrival.name, new.file):
            log.warning("%s: %s", arrival.name, warning)
    day = time.strftime("%Y/%j", time.gmtime(arrival.came))
    return replace(
        arrival,
        kind=Kind.MANIFEST,
        standing=Standing.WAITING,
        home=f"raw/manifests/{day}/{arrival.id}/{arrival.name}",
        claims=Claims(files, reply_stem),
    )
