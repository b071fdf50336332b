"""The console's routes. A file is served only if a segment's ledger names it."""

import ipaddress
import math
import time
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from flask import Flask, Response, abort, jsonify, render_template, request, send_file
from prometheus_client import CONTENT_TYPE_LATEST
from werkzeug.exceptions import HTTPException

from dprep import segments, timescale
from dprep.archive.deliveries import Origin
from dprep.archive.ledger import Slot
from dprep.archive.recovery import ledger_of
from dprep.errors import DprepError
from dprep.files.stored import sha256
from dprep.formats.toolkit import reading
from dprep.planning.planner import State
from dprep.quality import findings
from dprep.quality.findings import Finding
from dprep.streams import Stream
from workers.folder import advice
from workers.folder.advice import format_duration
from workers.folder.offers import Offers
from workers.folder.requests import Requests
from workers.monitoring import health, metrics, overview
from workers.monitoring.console import api, lists
from workers.monitoring.history import history_of
from workers.monitoring.states import FileStates, SegmentStates, indexed_states
from workers.station import Station
from workers.store.connection import StoreError
from workers.store.index import FAR
from workers.store.views import View

_OFFLINE_SECONDS = 10
_LONGEST_LOG = 200_000
_POLICY = "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"


_PARAMETERS = {
    "front": ("until",),
    "segments": ("state", "stream", "from", "to"),
    "offers": ("state", "from", "to"),
    "segment": (),
    "plot": ("v",),
    "download": (),
    "granules": ("esdt", "from", "to", "limit", "after"),
}


class _Console:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._archive = station.root.archive
        self._offline: tuple[float, FileStates] | None = None
        self._image = lru_cache(maxsize=32)(self._draw)

    def _states(self) -> SegmentStates:
        if indexed := indexed_states(self._station):
            return indexed
        self._station = replace(self._station)  # `serve` may next give its server another address
        if not self._offline or time.monotonic() > self._offline[0]:
            states = FileStates(self._station)
            self._offline = time.monotonic() + _OFFLINE_SECONDS, states
        return self._offline[1]

    def front(self) -> str:
        states = self._states()
        last_day = FAR // segments.PER_DAY
        if until := request.args.get("until"):
            last_day = _segment(until[:10]) // segments.PER_DAY
        shown = overview.DAYS_SHOWN
        days = list(islice(overview.calendar_days(states, last_day, -1), shown + 1))
        later = list(islice(overview.calendar_days(states, last_day + 1, 1), shown))
        return render_template(
            "front.html",
            seen=overview.gather(self._station, states, days[:shown]),
            earlier=days[shown] if len(days) > shown else None,
            later=later[-1] if later else None,
        )

    def list_segments(self) -> str:
        return lists.of_segments(self._station, self._states())

    def segment(self, stream_name: str, start: str) -> str:
        stream, segment, slot = self._slot(stream_name, start)
        states = self._states()
        views = states.views([segment])
        sides = [states.nearest(stream, segment, way) for way in (-1, 1)]
        view: View | None = views.get(
            (stream, segment), None if None in sides else overview.MISSING
        )
        if view is None and not slot.current:
            abort(404, "The station has nothing for that segment.")
        granule = None
        log = ""
        summary = slot.current.summary if slot.current else None
        if slot.current and (path := self._product(segment, slot.current.name)):
            try:
                granule = reading.read(path)
                if sha256(path.read_bytes()) != slot.current.files[path.name]:
                    raise DprepError("DPREP_E_FILE_ACCESS", "its checksum has changed")
                summary = replace(slot.current.summary, usable=granule.usable)
            except DprepError as error:
                view = View(State.FAILED, f"{path.name} is damaged in the archive: {error.cause}")
        log_name = slot.current.log if slot.current and not slot.error else slot.log
        if log_name and (path := self._inside(self._archive.log_path(segment, log_name))):
            log = path.read_text("utf-8", "replace")[:_LONGEST_LOG]
        orders = self._station.orders.every()
        offers = Offers(self._station.root)
        asked = Requests(self._station.root).as_ordered(orders)
        versions = slot.versions
        names = [name for version in versions for name in version.files]
        logs = (version.log for version in versions if version.log)
        return render_template(
            "segment.html",
            stream=stream,
            segment=segment,
            slot=slot,
            view=view or View(State.QUEUED, ""),
            others={s: views[s, segment] for s in Stream if (s, segment) in views},
            command=overview.command(self._station, segment, view) if view else "",
            requests=[
                r
                for r in asked
                if r.stream is stream and r.kind != "halt" and r.first <= segment <= r.last
            ],
            qa=summary,
            is_readable=granule is not None,
            most_findings=findings.MOST,
            history=history_of(self._station, segment),
            orbits=granule.orbits.tolist() if granule else [],
            entries=[entry.split("\n", 1) for entry in log.split("\n\n") if "\n" in entry],
            log_name=log_name,
            sides=sides,
            offers=[offer for name in names if (offer := offers.find(segment, name))],
            present={name for name in names if self._product(segment, name)}
            | {name for name in logs if self._archive.log_path(segment, name).exists()},
            deliveries=self._deliveries(slot),
        )

    def _deliveries(self, slot: Slot) -> list[Origin]:
        """Those of the segment's own that its product was made from."""
        receipts = self._station.receipts
        starts = slot.current.sources if slot.current else []
        digests = (digest for start in starts for digest in receipts.digests(start))
        return [one.origin for one in map(receipts.read_if_valid, digests) if one]

    def download(self, stream_name: str, start: str, name: str) -> Response:
        _, segment, slot = self._slot(stream_name, start)
        versions = [one for one in (slot.current, *slot.superseded) if one]
        path = None
        if any(name in version.files for version in versions):
            path = self._product(segment, name)
        elif name in (slot.log, *(version.log for version in versions)):
            path = self._inside(self._archive.log_path(segment, name))
        if path is None:
            abort(404, "No such file belongs to that segment.")
        text = name.endswith((".met", ".log"))
        kind = "text/plain" if text else "application/octet-stream"
        return send_file(path, kind, as_attachment=not text)

    def plot(self, stream_name: str, start: str) -> Response:
        _, segment, slot = self._slot(stream_name, start)
        path = self._product(segment, slot.current.name) if slot.current else None
        if not (path and slot.current):
            abort(404, "That segment has no product.")
        return Response(self._image(path, slot.current.findings), mimetype="image/png")

    def metrics(self) -> Response:
        states = self._states()
        seen = overview.gather(self._station, states)
        return Response(metrics.exposition(seen), content_type=CONTENT_TYPE_LATEST)

    def healthz(self) -> Response:
        problems = health.examine(self._station).problems
        text = "\n".join(problems or ["ok"]) + "\n"
        return Response(text, 503 if problems else 200, mimetype="text/plain")

    def _slot(self, stream_name: str, start: str) -> tuple[Stream, int, Slot]:
        if stream_name not in tuple(Stream):
            abort(404, "There is no such stream.")
        stream = Stream(stream_name)
        segment = _segment(start)
        return (
            stream,
            segment,
            ledger_of(self._archive, segment, self._station.settings.craft).slot(stream),
        )

    def _product(self, segment: int, name: str) -> Path | None:
        path = self._archive.find(segment, name)
        return self._inside(path) if path else None

    def _inside(self, path: Path) -> Path | None:
        """None if it is missing, or if a link leads it out of the products and logs."""
        real = path.resolve()
        archive = self._archive
        tops = (top.resolve() for top in (archive.products, archive.superseded, archive.logs))
        return real if real.is_file() and any(map(real.is_relative_to, tops)) else None

    @staticmethod
    def _draw(path: Path, findings: tuple[Finding, ...]) -> bytes:
        from dprep.reports import plots

        return plots.quick_look(reading.read(path), path.name, findings=findings)


def _segment(text: str) -> int:
    try:
        return segments.containing(timescale.parse(text))
    except DprepError as error:
        abort(404, error.cause)


def _parameter_fault() -> str:
    known = _PARAMETERS[request.endpoint or ""]
    for name, values in request.args.lists():
        if name not in known:
            return f"{name[:40]!r} is not a parameter here; it takes {', '.join(known) or 'none'}"
        if len(values) > 1:
            return f"{name} is given more than once"
    return ""


def _is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def _from_now(unix: float) -> str:
    length = format_duration(abs(unix - time.time()))
    return f"in {length}" if unix > time.time() else f"{length} ago"


def create_app(station: Station) -> Flask:
    app = Flask(__name__)
    console = _Console(station)
    app.jinja_env.trim_blocks = app.jinja_env.lstrip_blocks = True
    app.jinja_env.filters["zip"] = zip
    app.jinja_env.globals.update(
        root=station.root, advice=advice, segments=segments, timescale=timescale, State=State,
        Stream=Stream, now=time.time, degrees=math.degrees, from_now=_from_now,
        craft=station.settings.craft, order_text=overview.order_text,
    )  # fmt: skip
    place = "/segment/<stream_name>/<start>"
    app.get("/", endpoint="front")(console.front)
    app.get("/segments", endpoint="segments")(console.list_segments)
    app.get("/offers", endpoint="offers")(partial(lists.of_offers, station))
    app.get(place, endpoint="segment")(console.segment)
    app.get(f"{place}/plot.png", endpoint="plot")(console.plot)
    app.get(f"{place}/files/<name>", endpoint="download")(console.download)
    app.get("/api/granules", endpoint="granules")(partial(api.list_granules, station))
    app.get("/metrics")(console.metrics)
    app.get("/healthz")(console.healthz)

    @app.before_request
    def refuse_other_names() -> None:
        # Or a page on the internet could read a loopback console, by pointing its name at it.
        web = station.settings.web
        name = urlsplit(f"//{request.host}").hostname
        is_open = not (web.names or _is_loopback(web.host)) or "*" in web.names
        if not (is_open or _is_loopback(name) or name in {one.lower() for one in web.names}):
            abort(403, "This console does not answer to that name. Add it to web.names.")

    @app.before_request
    def refuse_unused_parameters() -> tuple[Response, int] | None:
        fault = _parameter_fault() if request.endpoint in _PARAMETERS else ""
        if fault and request.endpoint != "granules":
            abort(400, fault)
        return (jsonify(error=fault), 400) if fault else None

    @app.after_request
    def guard(response: Response) -> Response:
        if request.args and request.endpoint not in _PARAMETERS:  # a probe must not fail for it
            response.headers["Warning"] = '299 - "This route takes no parameters"'
        response.headers["Content-Security-Policy"] = _POLICY
        response.headers["X-Content-Type-Options"] = "nosniff"
        return response

    def explain(error: Exception) -> tuple[str, int]:
        known: Any = error if isinstance(error, HTTPException) else None
        text, status = (known.description, known.code) if known else (str(error), 503)
        return render_template("error.html", text=text, status=status), status

    for kind in (HTTPException, DprepError, StoreError, OSError):
        app.register_error_handler(kind, explain)
    return app
