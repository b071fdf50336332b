"""The state of every segment: from Redis while the station runs, and from its files when not."""

import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Protocol

from dprep.archive.ledger import Ledger
from dprep.errors import DprepError
from dprep.files import stored
from dprep.files.stored import Damaged
from dprep.planning.catalogue import MemoryCatalogue
from dprep.planning.planner import Planner, State
from dprep.streams import Stream
from workers import membership
from workers.folder import state_files
from workers.station import Station
from workers.store.connection import StoreError
from workers.store.views import View, checked, view_of


class SegmentStates(Protocol):
    live: bool
    damaged: list[str]

    def views(self, wanted: Iterable[int]) -> dict[tuple[Stream, int], View]: ...

    def counts(self) -> dict[Stream, dict[State, int]]:
        """Of received segments."""

    def having(self, stream: Stream, state: State, most: int) -> list[int]:
        """The earliest segments in a state."""

    def latest_having(
        self, stream: Stream, state: State, most: int, within: range
    ) -> list[int]: ...

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None: ...


def states_of(station: Station) -> SegmentStates:
    return indexed_states(station) or FileStates(station)


def indexed_states(station: Station) -> SegmentStates | None:
    with suppress(StoreError, DprepError):
        if station.store.index.catalogue().epoch and not membership.is_copy(station):
            return _IndexedStates(station)
    return None


class _IndexedStates:
    live = True

    def __init__(self, station: Station) -> None:
        self._archive = station.root.archive
        self._index = station.store.index
        self.damaged: list[str] = []
        self._corrected: dict[tuple[Stream, int], tuple[State, State]] = {}

    def views(self, wanted: Iterable[int]) -> dict[tuple[Stream, int], View]:
        """Each is checked against the archive, where the scheduler may not have looked lately."""
        segments_wanted = list(wanted)
        found = {}
        catalogue = self._index.catalogue(segments_wanted)
        for segment in segments_wanted:
            views = catalogue.views(segment)
            ledger = (
                stored.load_if_valid(Ledger, self._archive.ledger_path(segment)) if views else None
            )
            for stream, view in views.items():
                new = checked(view, self._archive, segment, ledger.slot(stream)) if ledger else view
                found[stream, segment] = new
                if new.state is not view.state:
                    self._corrected[stream, segment] = view.state, new.state
        return found

    def counts(self) -> dict[Stream, dict[State, int]]:
        counts = self._index.counts()
        for (stream, segment), (old, new) in self._corrected.items():
            if self._index.having(stream, old, 1, segment, segment):
                counts[stream][old] -= 1
                counts[stream][new] += 1
        return counts

    def having(self, stream: Stream, state: State, most: int) -> list[int]:
        moved = (
            at for (s, at), (_, new) in self._corrected.items() if s is stream and new is state
        )
        return sorted({*self._index.having(stream, state, most), *moved})[:most]

    def latest_having(self, stream: Stream, state: State, most: int, within: range) -> list[int]:
        return self._index.latest_having(stream, state, most, within)

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None:
        return self._index.nearest_shown(stream, segment, direction)


class FileStates:
    """Reads every receipt and ledger, so it takes time in proportion to the archive."""

    live = False

    def __init__(self, station: Station) -> None:
        catalogue = MemoryCatalogue()
        archive = station.root.archive
        errors = list(state_files.audit(station.root))
        catalogue.orders = station.orders.every()
        for digest in station.receipts.digests():
            try:
                if delivery := station.receipts.read(digest):
                    catalogue.add(delivery)
            except Damaged as error:
                errors.append(error)
        for segment in archive.recorded():
            try:
                catalogue.ledgers[segment] = archive.ledger(segment)
            except Damaged as error:
                errors.append(error)
        self.damaged = [state_files.described(station.root, error) for error in errors]
        planner = Planner(catalogue, station.kept_settings.in_force(station.settings), time.time())
        planner.recount_all(catalogue.received[Stream.EPHEMERIS])
        self._views = {
            (stream, segment): view
            for segment in sorted(
                {*catalogue.segments, *planner.segments_to_fill(catalogue.segments)}
            )
            for stream in Stream
            if (
                view := view_of(
                    planner, archive, stream, segment, planner.decision(stream, segment)
                )
            )
        }
        self._shown = MemoryCatalogue()
        for stream, segment in self._views:
            self._shown.received[stream].append(segment)

    def views(self, wanted: Iterable[int]) -> dict[tuple[Stream, int], View]:
        keys = ((stream, segment) for segment in wanted for stream in Stream)
        return {key: self._views[key] for key in keys if key in self._views}

    def counts(self) -> dict[Stream, dict[State, int]]:
        counts = {stream: dict.fromkeys(State, 0) for stream in Stream}
        for (stream, _), view in self._views.items():
            counts[stream][view.state] += 1
        return counts

    def having(self, stream: Stream, state: State, most: int) -> list[int]:
        found = (at for (s, at), view in self._views.items() if s is stream and view.state is state)
        return list(found)[:most]

    def latest_having(self, stream: Stream, state: State, most: int, within: range) -> list[int]:
        found = self.having(stream, state, len(self._views))
        return [segment for segment in reversed(found) if segment in within][:most]

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None:
        return self._shown.nearest(stream, segment, direction)
