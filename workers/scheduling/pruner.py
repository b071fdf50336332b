"""Pruning by itself, with `station.prune_days` set. It never removes a rejected file."""

import time

from dprep import timescale
from dprep.errors import counted
from workers.folder import pruning
from workers.log import log
from workers.station import Station

_LEAST_REST_SECONDS = 1.0


class Pruner:
    def __init__(self, station: Station) -> None:
        self._root = station.root
        self._kept_seconds = station.settings.station.prune_days * timescale.DAY
        self._due = 0.0

    def prune_if_due(self) -> None:
        if not self._kept_seconds or time.monotonic() < self._due:
            return
        rest = min(max(self._kept_seconds / 10, _LEAST_REST_SECONDS), timescale.DAY)
        self._due = time.monotonic() + rest
        count = 0
        for file in pruning.old_files(self._root, time.time() - self._kept_seconds):
            pruning.remove(file)
            count += 1
        if count:
            log.info("Pruned %s", counted(count, "file"))
