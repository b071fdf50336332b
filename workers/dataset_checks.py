"""Construction records in the station, where they and their packet files come in any order.

Packet files that a waiting record lists are held until the set is whole. One that was accepted
before its record came is withdrawn if the record proves it wrong, as `process` would refuse it.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from dprep import durable, stored
from dprep.archive.deliveries import Delivery, Origin
from dprep.errors import DprepError
from dprep.formats.construction import ConstructionRecord
from dprep.production import datasets
from dprep.stored import sha256
from dprep.terra import Pge
from workers import failures, index, receipts, rejections
from workers.station import Station, log


@dataclass(frozen=True)
class _Expected:
    record: ConstructionRecord
    origin: Origin

    @property
    def keys(self) -> set[str]:
        return {key for keys in datasets.aliases(self.record, self.origin.name) for key in keys}


class DatasetChecks:
    def __init__(self, station: Station, announce: Callable[[Delivery], None]) -> None:
        self._station, self._root, self._announce = station, station.root, announce
        self._records, self._held = (
            station.root.state / "datasets" / n for n in ("records", "held")
        )
        self._verified = station.root.state / "datasets" / "verified"
        self._expected: dict[str, _Expected] = {}
        self._keys: set[str] = set()

    def reload(self) -> None:
        self._expected = {e.origin.sha256: e for e in stored.load_all(_Expected, self._records)}
        self._keys = {key for one in self._expected.values() for key in one.keys}

    def expect(self, record: ConstructionRecord, name: str, data: bytes) -> None:
        digest = sha256(data)
        place = receipts.raw_path(Pge.EDOS, record.first_tai93, digest, name)
        durable.write(self._root.path / place, data)
        expected = _Expected(record, Origin(name, place, digest, (0, 0, ""), time.time()))
        stored.save(self._records / f"{digest}.json", expected, keep_existing=True)
        self._expected.setdefault(digest, expected)
        self._keys |= expected.keys
        log.info("Arrived: %s, the construction record of %s", name, ", ".join(record.files))

    def holds(self, found: Delivery) -> bool:
        wanted = found.pieces[0].pge is Pge.EDOS and not self._keys.isdisjoint(datasets.keys(found))
        if wanted:
            stored.save(self._held / f"{found.origin.sha256}.json", found, keep_existing=True)
        return wanted

    def resolve(self, clock: float, *, only_held: bool = False) -> None:
        """Settle each set that can be. `clock` is how far the inbox has been read."""
        if not self._expected:
            return
        held: dict[str, list[Delivery]] = {}
        for one in sorted(stored.load_all(Delivery, self._held), key=lambda d: d.origin.rank):
            for key in datasets.keys(one):
                held.setdefault(key, []).append(one)
        for digest, expected in list(self._expected.items()):
            ours = {one.origin.sha256: one for key in expected.keys for one in held.get(key, ())}
            if (ours or not only_held) and self._settled(expected, held, ours, clock):
                for name in ours:
                    (self._held / f"{name}.json").unlink(missing_ok=True)
                (self._records / f"{digest}.json").unlink(missing_ok=True)
                del self._expected[digest]
        self._keys = {key for one in self._expected.values() for key in one.keys}

    def _settled(
        self,
        expected: _Expected,
        held: dict[str, list[Delivery]],
        ours: dict[str, Delivery],
        clock: float,
    ) -> bool:
        def find(key: str) -> Delivery | None:
            if key in held:
                return held[key][-1]
            digest = self._station.redis.hget(self._station.key("index:names"), key)
            return receipts.find(self._root, digest) if digest else None

        settings = self._station.settings
        members = datasets.members(expected.record, expected.origin.name, find)
        present = {one.origin.sha256: one for one in members if one}
        try:
            datasets.check(expected.record, members, settings.edos.clock_epsilon_seconds)
        except DprepError as error:
            # A file may yet come, grow, or be sent again under its old name.
            patience = settings.station.wait_seconds
            if all(members):
                may_change = error.cut or not present.keys() <= ours.keys()
                patience = min(patience, settings.station.grace_seconds) if may_change else 0
            latest = max(
                [expected.origin.arrived, *(one.origin.arrived for one in present.values())]
            )
            if clock < latest + patience:
                return False
            self._refuse(expected, list((present | ours).values()), error)
            return True
        for digest, one in (ours | present).items():
            if digest in ours:
                self._announce(one)
            self._verified.mkdir(exist_ok=True)
            (self._verified / digest).touch()
        return True

    def _refuse(self, expected: _Expected, files: list[Delivery], fault: DprepError) -> None:
        error = DprepError(fault.code, fault.cause, expected.origin.name)
        log.warning("Rejected the data set of %s: %s: %s", error.file, error.code, error.cause)
        # What another record has already vouched for stands.
        doubtful = [one for one in files if not (self._verified / one.origin.sha256).exists()]
        for one in doubtful:
            receipts.path(self._root, one.origin.sha256).unlink(missing_ok=True)
            index.remove_delivery(self._station, one)
        for origin in (*(one.origin for one in doubtful), expected.origin):
            raw = self._root.path / origin.path
            with suppress(FileNotFoundError):  # moved already, before a crash
                folder = rejections.keep(self._root, origin.name, raw.read_bytes(), error)
                if origin is expected.origin:
                    failures.of_delivery(self._station, Pge.EDOS, folder / origin.name, error)
                raw.unlink()
