"""The console's routes, its front page, and what every request is checked for."""

import ipaddress
import math
import time
from dataclasses import replace
from functools import partial
from urllib.parse import urlsplit

from flask import Flask, Response, abort, jsonify, render_template, request
from prometheus_client import CONTENT_TYPE_LATEST
from werkzeug.exceptions import HTTPException

from dprep import segments, timescale
from dprep.errors import DprepError, counted
from dprep.files import durable
from dprep.planning.segment_state import State
from dprep.settings.station import WebSettings
from dprep.streams import Stream
from workers.folder import advice
from workers.folder.advice import format_duration
from workers.folder.offers import OfferState
from workers.monitoring import attention, days, file_states, health, metrics, overview
from workers.monitoring.concerns import Concern
from workers.monitoring.console import api, lists
from workers.monitoring.console.segment_page import SegmentPages
from workers.monitoring.overview import Overview
from workers.monitoring.states import SegmentStates, indexed_states
from workers.station import Station
from workers.store.connection import StoreError

_OFFLINE_SECONDS = 10  # for which what was read from the files is shown again
_POLICY = "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
# By endpoint. The others are for probes, which must not fail for a parameter that they add.
_PARAMETERS = {
    "front": ("until",),
    "segments": ("state", "stream", "from", "to"),
    "offers": ("state", "from", "to"),
    "segment": (),
    "plot": ("v",),
    "download": (),
    "granules": ("esdt", "from", "to", "limit", "after"),
}


def create_app(station: Station) -> Flask:
    app = Flask(__name__)
    station = replace(station, is_impatient=True)
    console = _Console(station)
    place = "/segment/<stream_name>/<start>"
    app.get("/", endpoint="front")(console.front)
    app.get("/segments", endpoint="segments")(console.list_segments)
    app.get("/offers", endpoint="offers")(partial(lists.of_offers, station))
    app.get(place, endpoint="segment")(console.segment)
    app.get(f"{place}/plot.png", endpoint="plot")(console.segment_pages.plot)
    app.get(f"{place}/files/<name>", endpoint="download")(console.segment_pages.download)
    app.get("/api/granules", endpoint="granules")(partial(api.list_granules, station))
    app.get("/metrics")(console.metrics)
    app.get("/healthz")(console.healthz)

    app.before_request(partial(_refuse_other_names, station.settings.web))
    app.before_request(_refuse_unused_parameters)
    app.after_request(_with_headers)
    for kind in (HTTPException, DprepError, StoreError, OSError):
        app.register_error_handler(kind, _explain)
    _set_up_templates(app, station)
    return app


class _Console:
    def __init__(self, station: Station) -> None:
        self._station = station
        self.segment_pages = SegmentPages(station)
        self._offline: SegmentStates | None = None
        self._offline_until = 0.0
        self._offline_marks: list[str] = []

    def front(self) -> tuple[str, int]:
        states = self._states()
        until = None
        fault = ""
        try:
            if text := request.args.get("until"):
                until = segments.containing(timescale.parse(text)) // segments.PER_DAY
        except DprepError as error:
            fault = error.cause
        page = days.page(states, until)
        seen = overview.gather(self._station, states, page.days)
        text = render_template(
            "front.html",
            seen=seen,
            page=page,
            is_whole=states.is_whole,
            concerns=self._concerns(seen),
            fault=fault,
        )
        return text, 400 if fault else 200

    def _concerns(self, seen: Overview) -> list[Concern]:
        return attention.concerns(self._station.root, seen, self._station.settings.station.reach)

    def list_segments(self) -> tuple[str, int]:
        return lists.of_segments(self._states())

    def segment(self, stream_name: str, start: str) -> str:
        return self.segment_pages.page(self._states(), stream_name, start)

    def metrics(self) -> Response:
        states = self._states()
        seen = overview.gather(self._station, states)
        return Response(
            metrics.exposition(seen, self._concerns(seen)), content_type=CONTENT_TYPE_LATEST
        )

    def healthz(self) -> Response:
        problems = health.examine(self._station).problems
        text = "\n".join(problems or ["ok"]) + "\n"
        return Response(text, 503 if problems else 200, mimetype="text/plain")

    def _states(self) -> SegmentStates:
        if indexed := indexed_states(self._station):
            return indexed
        self._station = replace(self._station)  # `serve` may next give its server another address
        marks = durable.visible(self._station.root.archive.alteration_marks)
        is_fresh = time.monotonic() < self._offline_until and marks == self._offline_marks
        if self._offline is None or not is_fresh:
            self._offline_marks = marks
            self._offline = file_states.quick_to_read(self._station)
            self._offline_until = time.monotonic() + _OFFLINE_SECONDS
        return self._offline


def _set_up_templates(app: Flask, station: Station) -> None:
    app.jinja_env.trim_blocks = True
    app.jinja_env.lstrip_blocks = True
    app.jinja_env.filters["zip"] = zip
    app.jinja_env.globals.update(
        root=station.root,
        craft=station.settings.craft,
        advice=advice,
        answers_to=attention.answers_to,
        segments=segments,
        timescale=timescale,
        State=State,
        Stream=Stream,
        OfferState=OfferState,
        counted=counted,
        degrees=math.degrees,
        now=time.time,
        ago=_ago,
    )


def _ago(unix: float) -> str:
    return f"{format_duration(max(time.time() - unix, 0))} ago"


def _refuse_other_names(web: WebSettings) -> None:
    """Or a page on the internet could read a loopback console, by pointing its name at it."""
    name = urlsplit(f"//{request.host}").hostname
    takes_any = "*" in web.names or not (web.names or _is_loopback(web.host))
    if not (takes_any or _is_loopback(name) or name in {one.lower() for one in web.names}):
        abort(403, "This console does not answer to that name. Add it to web.names.")


def _is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def _refuse_unused_parameters() -> tuple[Response, int] | None:
    fault = _parameter_fault()
    if not fault:
        return None
    if request.endpoint == "granules":
        return jsonify(error=fault), 400
    abort(400, fault)


def _parameter_fault() -> str:
    if request.endpoint not in _PARAMETERS:
        return ""
    known = _PARAMETERS[request.endpoint]
    for name, values in request.args.lists():
        if name not in known:
            return f"{name[:40]!r} is not a parameter here; it takes {', '.join(known) or 'none'}"
        if len(values) > 1:
            return f"{name} is given more than once"
    return ""


def _with_headers(response: Response) -> Response:
    if request.args and request.endpoint not in _PARAMETERS:
        response.headers["Warning"] = '299 - "This route takes no parameters"'
    response.headers["Content-Security-Policy"] = _POLICY
    response.headers["X-Content-Type-Options"] = "nosniff"
    return response


def _explain(error: Exception) -> tuple[str, int]:
    text = str(error)
    status = 503
    if isinstance(error, HTTPException):
        text = error.description or ""
        status = error.code or status
    return render_template("error.html", text=text, status=status), status
