"""The state of each segment with no index to ask, as when the station is stopped.

Both classes are kinds of `states.SegmentStates`.
"""

import math
import time
from bisect import bisect_left
from collections.abc import Iterable
from itertools import islice

from dprep import segments
from dprep.archive.ledger import Ledger
from dprep.archive.products import day_folders
from dprep.files import stored
from dprep.files.stored import Damaged
from dprep.planning.catalogue import MemoryCatalogue
from dprep.planning.planner import Planner
from dprep.planning.segment_state import State
from dprep.streams import Stream
from workers.folder import state_files
from workers.station import Station
from workers.store.views import View, view_of, view_of_ledger

_MOST_DAYS_READ = 31  # for a page, which must come at once


def quick_to_read(station: Station) -> "FileStates | LedgerStates":
    """All of a small archive; of a large one, only the ledgers that are asked for."""
    days = day_folders(station.root.archive.ledgers, segments.ALL)
    is_large = any(islice(days, _MOST_DAYS_READ, None))
    return LedgerStates(station) if is_large else FileStates(station)


class FileStates:
    """Reads every receipt and ledger, so it takes time in proportion to the archive."""

    live = False
    is_whole = True

    def __init__(self, station: Station) -> None:
        catalogue, errors = _read_all(station)
        self.damaged = [state_files.described(station.root, error) for error in errors]
        now = math.inf if station.root.is_output else time.time()
        planner = Planner(catalogue, station.kept_settings.in_force(station.settings), now)
        planner.recount_all(catalogue.received[Stream.EPHEMERIS])
        self._views: dict[tuple[Stream, int], View] = {}
        self._shown = MemoryCatalogue()
        for segment in sorted({*catalogue.segments, *planner.segments_to_fill(catalogue.segments)}):
            for stream in Stream:
                decision = planner.decision(stream, segment)
                if view := view_of(planner, station.root.archive, stream, segment, decision):
                    self._views[stream, segment] = view
                    self._shown.received[stream].append(segment)

    def views(self, wanted: Iterable[int]) -> dict[tuple[Stream, int], View]:
        keys = ((stream, segment) for segment in wanted for stream in Stream)
        return {key: self._views[key] for key in keys if key in self._views}

    def counts(self) -> dict[Stream, dict[State, int]]:
        counts = {stream: dict.fromkeys(State, 0) for stream in Stream}
        for (stream, _), view in self._views.items():
            counts[stream][view.state] += 1
        return counts

    def count_shown(self, stream: Stream, within: range) -> int:
        shown = self._shown.received[stream]
        return bisect_left(shown, within.stop) - bisect_left(shown, within.start)

    def having(self, stream: Stream, state: State, most: int) -> list[int]:
        shown = self._shown.received[stream]
        return [segment for segment in shown if self._views[stream, segment].state is state][:most]

    def latest_having(self, stream: Stream, state: str, most: int, within: range) -> list[int]:
        shown = (at for at in reversed(self._shown.received[stream]) if at in within)
        return [at for at in shown if state in self._views[stream, at].listed_as][:most]

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None:
        return self._shown.nearest(stream, segment, direction)


def _read_all(station: Station) -> tuple[MemoryCatalogue, list[Damaged]]:
    catalogue = MemoryCatalogue()
    catalogue.orders = station.orders.every()
    errors = list(state_files.audit(station.root))
    for digest in station.receipts.digests():
        try:
            if delivery := station.receipts.read(digest):
                catalogue.add(delivery)
        except Damaged as error:
            errors.append(error)
    for segment in station.root.archive.recorded():
        try:
            catalogue.ledgers[segment] = station.root.archive.ledger(segment)
        except Damaged as error:
            errors.append(error)
    return catalogue, errors


class LedgerStates:
    """What the last run made of each segment that is asked for. It knows of no wait or halt."""

    live = False
    is_whole = False

    def __init__(self, station: Station) -> None:
        self._archive = station.root.archive
        self._esdt = station.settings.craft.esdt
        self.damaged: list[str] = []

    def views(self, wanted: Iterable[int]) -> dict[tuple[Stream, int], View]:
        found = {}
        for segment in wanted:
            ledger = stored.load_if_valid(Ledger, self._archive.ledger_path(segment))
            if ledger is None:
                continue
            for stream in ledger.slots:
                if view := view_of_ledger(self._archive, ledger, stream):
                    found[stream, segment] = view
        return found

    def counts(self) -> dict[Stream, dict[State, int]]:
        return {stream: {} for stream in Stream}

    def count_shown(self, stream: Stream, within: range) -> int:
        return len(within)

    def having(self, stream: Stream, state: State, most: int) -> list[int]:
        return []

    def latest_having(self, stream: Stream, state: str, most: int, within: range) -> list[int]:
        return []

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None:
        return self._archive.nearest_product(self._esdt.product(stream).native, segment, direction)
