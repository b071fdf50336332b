"""Taking one file in: check it, keep a copy, and tell the scheduler."""

import time
from dataclasses import dataclass
from pathlib import Path

from dprep import durable, segments
from dprep.archive.deliveries import Delivery, Origin
from dprep.errors import DprepError
from dprep.formats import construction, delivery
from dprep.formats.delivery import Form
from dprep.production import allocator
from dprep.production.inputs import RawInputs
from dprep.production.survey import survey
from dprep.stored import sha256
from dprep.terra import Pge
from workers import failures, index, receipts, rejections
from workers.dataset_checks import DatasetChecks
from workers.station import Station, log


@dataclass(frozen=True)
class Refusal:
    error: DprepError
    pge: Pge | None
    kept: Path  # under `rejected/`


class Intake:
    def __init__(self, station: Station) -> None:
        self._station, self._root = station, station.root
        self.inputs = RawInputs(station.root.path, station.root.cache, station.settings)
        allocator.keep_freed_memory()
        self.datasets = DatasetChecks(station, self._announce)

    def take(self, name: str, data: bytes, rank: tuple[float, int, str]) -> Refusal | None:
        """Safe to repeat. When it returns, a copy is on disk, as accepted or as rejected."""
        settings, digest = self._station.settings, sha256(data)
        if known := receipts.find(self._root, digest):
            log.info("%s is a repeat of %s, already taken", name, known.origin.name)
            self._index(known)
            return None
        form = None
        try:
            form = delivery.identify(data, settings)
            if form is Form.CONSTRUCTION:
                self.datasets.expect(construction.decode_terra(data), name, data)
                return None
            content = delivery.decode(data, form, settings)
            place = receipts.raw_path(form.pge, content.records["time"][0], digest, name)
            origin = Origin(name, place, digest, rank, time.time())
            found = survey(content, origin, len(data), settings)
        except DprepError as error:
            return self.refuse(name, data, error, form.pge if form else None)
        except (ArithmeticError, LookupError, ValueError, MemoryError) as error:
            # One file must never stop the watcher, even through a fault of our own.
            fault = DprepError("DPREP_E_UNEXPECT_RUNTIME_ERROR", f"cannot be decoded ({error!r})")
            return self.refuse(name, data, fault, form.pge if form else None)
        durable.write(self._root.path / place, data)
        durable.drop_temporaries((self._root.path / place).parent)
        self.inputs.split(content, origin)
        if not self.datasets.holds(found):
            self._announce(found)
        return None

    def refuse(
        self, name: str, content: bytes | Path | None, error: DprepError, pge: Pge | None = None
    ) -> Refusal:
        error = DprepError(error.code, error.cause, name, error.cut)
        folder = rejections.keep(self._root, name, content, error)
        log.warning("Rejected %s: %s: %s", name, error.code, error.cause)
        return Refusal(error, pge, folder / name)

    def report(self, refusal: Refusal) -> None:
        """Raise the failure, once it is certain that the sender will not finish the file."""
        failures.of_delivery(self._station, refusal.pge, refusal.kept, refusal.error)

    def _announce(self, found: Delivery) -> None:
        receipts.issue(self._root, found)
        self._index(found)
        first, last = found.pieces[0], found.pieces[-1]
        span = segments.span(first.segment, last.segment)
        log.info("Arrived: %s, %s for %s", found.origin.name, first.form, span)

    def _index(self, found: Delivery) -> None:
        pipe = self._station.redis.pipeline()
        index.add_delivery(self._station, pipe, found)
        pipe.execute()
