"""The state of every segment: from Redis while the station runs, and from its files when not."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Protocol

from dprep.archive.ledger import Ledger
from dprep.errors import DprepError
from dprep.files import stored
from dprep.planning.segment_state import State
from dprep.segments import FAR
from dprep.streams import Stream
from workers import alterations, membership
from workers.monitoring.file_states import FileStates
from workers.station import Station
from workers.store.connection import StoreError
from workers.store.views import View, checked


class SegmentStates(Protocol):
    live: bool  # they are from the index of a running station
    is_whole: bool  # or else only `views` and `nearest` give anything
    damaged: list[str]

    def views(self, wanted: Iterable[int]) -> dict[tuple[Stream, int], View]: ...

    def counts(self) -> dict[Stream, dict[State, int]]:
        """Of received segments."""

    def count_shown(self, stream: Stream, within: range) -> int:
        """How many of those segments have a view."""

    def having(self, stream: Stream, state: State, most: int) -> list[int]:
        """The earliest segments in a state."""

    def latest_having(self, stream: Stream, state: str, most: int, within: range) -> list[int]:
        """The latest first."""

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None:
        """The nearest other segment that has a view, earlier (-1) or later (+1)."""


def states_of(station: Station) -> SegmentStates:
    return indexed_states(station) or FileStates(station)


def indexed_states(station: Station) -> SegmentStates | None:
    with suppress(StoreError, DprepError):
        if station.store.index.catalogue().epoch and not membership.is_copy(station):
            return _IndexedStates(station)
    return None


def extent_of(states: SegmentStates, stream: Stream) -> range:
    """From a stream's first segment to its last."""
    first = states.nearest(stream, -FAR, 1)
    last = states.nearest(stream, FAR, -1)
    return range(0) if first is None or last is None else range(first, last + 1)


def never_came(states: SegmentStates, stream: Stream, within: range) -> Iterator[int]:
    """The segments with no view, between two that have one. The latest is first.

    The span is halved until each part is whole or empty, so a few holes cost a few questions.
    """
    extent = extent_of(states, stream)
    span = range(max(within.start, extent.start), min(within.stop, extent.stop))
    to_search = [(span, states.count_shown(stream, span))] if span else []
    while to_search:
        part, shown = to_search.pop()
        if shown <= 0:
            yield from reversed(part)
        elif shown < len(part):
            earlier = part[: len(part) // 2]
            later = part[len(part) // 2 :]
            shown_later = states.count_shown(stream, later)
            to_search += [(earlier, shown - shown_later), (later, shown_later)]


class _IndexedStates:
    live = True
    is_whole = True

    def __init__(self, station: Station) -> None:
        self._station = station
        self._archive = station.root.archive
        self._index = station.store.index
        self.damaged: list[str] = []
        # Products that `views` has found lost before the scheduler has, each with its old state.
        self._found_lost: dict[tuple[Stream, int], State] = {}

    def views(self, wanted: Iterable[int]) -> dict[tuple[Stream, int], View]:
        """Each is checked against the archive, where the scheduler may not have looked lately."""
        segments_wanted = list(wanted)
        catalogue = self._index.catalogue(segments_wanted)
        found = {}
        for segment in segments_wanted:
            views = catalogue.views(segment)
            if not views:
                continue
            ledger = stored.load_if_valid(Ledger, self._archive.ledger_path(segment))
            for stream, view in views.items():
                new = checked(view, self._archive, segment, ledger.slot(stream)) if ledger else view
                found[stream, segment] = new
                if new.state is not view.state:
                    self._found_lost[stream, segment] = view.state
                    alterations.have_planned_again(self._station, segment)
        return found

    def counts(self) -> dict[Stream, dict[State, int]]:
        counts = self._index.counts()
        for (stream, segment), old in self._found_lost.items():
            if self._index.having(stream, old, 1, segment, segment):
                counts[stream][old] -= 1
                counts[stream][State.FAILED] += 1
        return counts

    def count_shown(self, stream: Stream, within: range) -> int:
        return self._index.count_shown(stream, within)

    def having(self, stream: Stream, state: State, most: int) -> list[int]:
        found = set(self._index.having(stream, state, most))
        if state is State.FAILED:
            found |= {segment for its_stream, segment in self._found_lost if its_stream is stream}
        return sorted(found)[:most]

    def latest_having(self, stream: Stream, state: str, most: int, within: range) -> list[int]:
        found = set(self._index.latest_having(stream, state, most, within))
        if state == State.FAILED:  # a page may have marked it a moment ago
            marked = self.views(at for at in alterations.marked(self._archive) if at in within)
            found |= {at for (one, at), view in marked.items() if one is stream and view.is_lost}
        return sorted(found, reverse=True)[:most]

    def nearest(self, stream: Stream, segment: int, direction: int) -> int | None:
        return self._index.nearest_shown(stream, segment, direction)
