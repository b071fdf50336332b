"""One segment's page, its plot and its files. A file is served only if its ledger names it."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from flask import Response, abort, render_template, send_file

from dprep import segments, timescale
from dprep.archive.deliveries import Origin
from dprep.archive.ledger import Slot, Version
from dprep.archive.products import is_altered
from dprep.archive.recovery import ledger_of
from dprep.errors import DprepError
from dprep.formats.toolkit import reading
from dprep.formats.toolkit.granule import Granule
from dprep.planning.segment_state import State
from dprep.quality import findings
from dprep.quality.findings import Finding
from dprep.reports import remarks
from dprep.reports.remarks import Remark
from dprep.settings.load import defaults
from dprep.streams import Stream
from workers import alterations
from workers.folder.offers import Offer, Offers
from workers.folder.requests import Request, Requests
from workers.monitoring import attention, overview
from workers.monitoring.history import history_of
from workers.monitoring.states import SegmentStates
from workers.station import Station
from workers.store.views import View, as_lost

_LONGEST_LOG = 200_000  # characters


@dataclass(frozen=True)
class _Log:
    name: str = ""
    entries: tuple[tuple[str, str], ...] = ()  # each a code and its text
    is_cut: bool = False


def segment_at(text: str) -> int:
    try:
        return segments.containing(timescale.parse(text))
    except DprepError as error:
        abort(404, error.cause)


class SegmentPages:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._archive = station.root.archive

    def page(self, states: SegmentStates, stream_name: str, start: str) -> str:
        stream, segment, slot = self._slot(stream_name, start)
        views = states.views([segment])
        sides = [states.nearest(stream, segment, way) for way in (-1, 1)]
        view = views.get((stream, segment))
        if view is None and None not in sides and states.is_whole:
            view = overview.MISSING
        if view is None and not slot.current:
            abort(404, "The station has nothing for that segment.")
        view = view or View(State.QUEUED, "")

        granule = None
        summary = None
        altered = []
        if slot.current:
            altered = self._archive.altered(segment, slot.current)
            granule, view = self._read_checked(segment, slot.current, view, altered)
            summary = slot.current.summary
            if altered:
                self._note_damage(segment)
        return render_template(
            "segment.html",
            stream=stream,
            segment=segment,
            slot=slot,
            view=view,
            others={one: views[one, segment] for one in Stream if (one, segment) in views},
            sides=sides,
            command=attention.command_for(self._station.root, segment, [stream], view),
            requests=self._open_requests(stream, segment),
            qa=summary,
            remarks=self._remarks(granule, slot.current, segment),
            verdict=remarks.verdict(slot.current, stream) if slot.current else "",
            is_readable=granule is not None,
            orbits=granule.orbits.tolist() if granule else [],
            most_findings=findings.MOST,
            log=self._log(segment, slot),
            history=history_of(self._station, segment),
            offers=self._offers(segment, slot),
            present=self._files_present(segment, slot) - set(altered),
            deliveries=self._deliveries(slot),
        )

    def download(self, stream_name: str, start: str, name: str) -> Response:
        _, segment, slot = self._slot(stream_name, start)
        path = None
        owner = next((version for version in slot.versions if name in version.files), None)
        if owner:
            path = self._product(segment, name)
            if path and is_altered(path, owner.files[name]):
                self._note_damage(segment)
                abort(404, f"{name} is damaged in the archive, and so is not served.")
        elif name in (slot.log, *(version.log for version in slot.versions)):
            path = self._inside(self._archive.log_path(segment, name))
        if path is None:
            abort(404, "No such file belongs to that segment.")
        if name.endswith((".met", ".log")):
            return send_file(path, "text/plain")
        return send_file(path, "application/octet-stream", as_attachment=True)

    def plot(self, stream_name: str, start: str) -> Response:
        _, segment, slot = self._slot(stream_name, start)
        path = self._product(segment, slot.current.name) if slot.current else None
        if not (path and slot.current):
            abort(404, "That segment has no product.")
        return Response(_drawn(path, slot.current.findings), mimetype="image/png")

    def _remarks(
        self, granule: Granule | None, product: Version | None, segment: int
    ) -> list[Remark]:
        if not (granule and product):
            return []
        unusual = (product.settings or {}).items()
        own = {name.removeprefix("fdd_attitude."): value for name, value in unusual}
        limits = defaults(self._station.settings.craft).fdd_attitude.model_copy(update=own)
        found = *remarks.gaps(granule, product, segment), *remarks.beyond_limits(granule, limits)
        return sorted(found, key=lambda one: one.start)

    def _note_damage(self, segment: int) -> None:
        with suppress(OSError):  # the console's folder may be read-only
            alterations.check(self._station, segment)

    def _slot(self, stream_name: str, start: str) -> tuple[Stream, int, Slot]:
        if stream_name not in tuple(Stream):
            abort(404, "There is no such stream.")
        stream = Stream(stream_name)
        segment = segment_at(start)
        ledger = ledger_of(self._archive, segment, self._station.settings.craft)
        return stream, segment, ledger.slot(stream)

    def _read_checked(
        self, segment: int, product: Version, view: View, altered: list[str]
    ) -> tuple[Granule | None, View]:
        """The granule if it is sound; and the view, failed if any of its files has changed."""
        if altered:
            view = as_lost(view, self._archive, segment, product, altered[0])
        path = self._product(segment, product.name)
        if path is None or product.name in altered:
            return None, view
        try:
            return reading.read(path), view
        except DprepError:
            return None, as_lost(view, self._archive, segment, product, product.name)

    def _log(self, segment: int, slot: Slot) -> _Log:
        """Of the run that made its product, or of the last one if that failed."""
        name = slot.current.log if slot.current and not slot.error else slot.log
        path = self._inside(self._archive.log_path(segment, name)) if name else None
        if path is None:
            return _Log()
        whole = path.read_text("utf-8", "replace")
        entries = []
        for entry in whole[:_LONGEST_LOG].split("\n\n"):
            head, _, text = entry.partition("\n")
            if text and ":" in head:
                entries.append((head.split(":")[1], text))
        return _Log(name, tuple(entries), is_cut=len(whole) > _LONGEST_LOG)

    def _open_requests(self, stream: Stream, segment: int) -> list[Request]:
        still_open = Requests(self._station.root).as_ordered(self._station.orders.every())
        for_data = (one for one in still_open if one.stream is stream and one.kind != "halt")
        return [one for one in for_data if one.first <= segment <= one.last]

    def _offers(self, segment: int, slot: Slot) -> list[Offer]:
        offers = Offers(self._station.root)
        granules = (name for version in slot.versions for name in version.granules)
        return [offer for name in granules if (offer := offers.find(segment, name))]

    def _files_present(self, segment: int, slot: Slot) -> set[str]:
        present: set[str] = set()
        for version in slot.versions:
            present |= {name for name in version.files if self._product(segment, name)}
            if version.log and self._archive.log_path(segment, version.log).exists():
                present.add(version.log)
        return present

    def _deliveries(self, slot: Slot) -> list[Origin]:
        """Those of the segment's own that its product was made from."""
        receipts = self._station.receipts
        starts = slot.current.rests_on if slot.current else ()
        digests = (digest for start in starts for digest in receipts.digests(start))
        return [one.origin for one in map(receipts.read_if_valid, digests) if one]

    def _product(self, segment: int, name: str) -> Path | None:
        path = self._archive.find(segment, name)
        return self._inside(path) if path else None

    def _inside(self, path: Path) -> Path | None:
        """None if it is missing, or if a link leads it out of the products and logs."""
        real = path.resolve()
        tops = self._archive.products, self._archive.superseded, self._archive.logs
        is_inside = any(real.is_relative_to(top.resolve()) for top in tops)
        return real if is_inside and real.is_file() else None


@lru_cache(maxsize=32)
def _drawn(path: Path, found: tuple[Finding, ...]) -> bytes:
    from dprep.reports import plots

    return plots.quick_look(reading.read_as_delivered(path), path.name, findings=found)
