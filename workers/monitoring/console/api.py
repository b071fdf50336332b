"""`GET /api/granules`."""

import re
from itertools import islice
from typing import Any

from flask import Response, jsonify, request, url_for

from dprep import segments, timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.formats.toolkit.granule import parse_name
from dprep.segments import FAR, Span
from dprep.streams import Stream
from workers.monitoring import granules
from workers.monitoring.granules import Listing
from workers.station import Station

_PAGE = 100
_LARGEST_PAGE = 1000


def list_granules(station: Station) -> tuple[Response, int]:
    try:
        esdts, wanted, after, limit = _query(station.settings.craft.esdt.streams)
    except DprepError as error:
        return jsonify(error=error.cause), 400
    found = list(islice(granules.current(station, esdts, wanted, after), limit + 1))
    following = None
    if len(found) > limit:
        last = found[limit - 1]
        given: dict[str, Any] = {
            n: request.args[n] for n in ("esdt", "from", "to", "limit") if n in request.args
        }
        following = url_for("granules", **given, after=last.name, _external=True)
    listed = [one.facts() | {"url": _link(one)} for one in found[:limit]]
    return jsonify(granules=listed, next=following), 200


def _link(one: Listing) -> str:
    return url_for(
        "download",
        stream_name=one.stream,
        start=segments.iso(one.segment),
        name=one.name,
        _external=True,
    )


def _query(streams: dict[str, Stream]) -> tuple[dict[str, Stream], range, tuple[int, str], int]:
    """The ESDTs and segments that are asked for, the granule to start after, and how many."""
    if esdt := request.args.get("esdt", "").upper():
        if esdt not in streams:
            raise DprepError(Code.E_BAD_INPUT_PARAM, f"esdt must be one of {', '.join(streams)}")
        streams = {esdt: streams[esdt]}
    start = _time("from", default="1972-01-02")
    end = _time("to", default="2199-01-01")
    if end < start:
        raise DprepError(Code.E_BAD_INPUT_PARAM, "`to` must not be earlier than `from`")
    wanted = segments.touching(Span(start, end)) if end > start else range(0)
    return streams, wanted, _after(), _limit()


def _time(name: str, default: str) -> float:
    text = request.args.get(name) or default
    # The `+` of a time zone arrives as a blank, unless it was percent-encoded.
    return timescale.parse(re.sub(r"(:\d\d(?:\.\d+)?) (?=\d\d:?\d\d$)", r"\1+", text))


def _after() -> tuple[int, str]:
    text = request.args.get("after")
    if not text:
        return -FAR, ""
    name = parse_name(text)
    if name is None:
        raise DprepError(Code.E_BAD_INPUT_PARAM, "after must be the name of a granule")
    return name.segment, name.esdt


def _limit() -> int:
    text = request.args.get("limit", str(_PAGE))
    if not (re.fullmatch("[0-9]{1,4}", text) and 1 <= int(text) <= _LARGEST_PAGE):
        raise DprepError(Code.E_BAD_INPUT_PARAM, f"limit must be from 1 to {_LARGEST_PAGE}")
    return int(text)
