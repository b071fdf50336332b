"""Reading the products back, a segment at a time, to find any whose bytes have changed."""

import time

from dprep.segments import FAR
from dprep.streams import Stream
from workers import alterations
from workers.station import Station

_RECHECK_SECONDS = 10.0  # with the scan turned off


class ChecksumScan:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._archive = station.root.archive
        self._before = FAR  # it goes from the newest segment to the oldest, and starts again
        self._due = 0.0
        self._rechecks = 0

    def step(self) -> None:
        """When it is due: check the next segment, and again one that has a marked product."""
        if time.monotonic() < self._due:
            return
        interval = self._station.settings.station.checksum_seconds
        self._due = time.monotonic() + (interval or _RECHECK_SECONDS)
        wanted = {self._next_marked(), self._next_in_turn() if interval else None}
        for segment in wanted:
            if segment is not None:
                alterations.check(self._station, segment)

    def _next_in_turn(self) -> int | None:
        index = self._station.store.index
        found = [index.nearest_shown(stream, self._before, -1) for stream in Stream]
        segment = max((at for at in found if at is not None), default=None)
        self._before = FAR if segment is None else segment
        return segment

    def _next_marked(self) -> int | None:
        """Its product may have been made again, or restored from a backup."""
        marked = alterations.marked(self._archive)
        self._rechecks += 1
        return marked[self._rechecks % len(marked)] if marked else None
