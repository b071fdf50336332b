"""`GET /api/granules`."""

import re
from itertools import islice
from typing import Any

from flask import Response, jsonify, request, url_for

from dprep import segments, timescale
from dprep.errors import BAD_SETTING, DprepError
from dprep.formats.toolkit.granule import parse_name
from dprep.segments import Span
from dprep.streams import Stream
from workers.monitoring import granules
from workers.monitoring.granules import Listing
from workers.station import Station
from workers.store.index import FAR

_PAGE = 100
_LARGEST_PAGE = 1000


def list_granules(station: Station) -> tuple[Response, int]:
    try:
        esdts, wanted, after, limit = _query(station.settings.craft.esdt.streams)
    except DprepError as error:
        return jsonify(error=error.cause), 400
    found = list(islice(granules.current(station.root.archive, esdts, wanted, after), limit + 1))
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
    given = request.args
    if esdt := given.get("esdt", "").upper():
        if esdt not in streams:
            raise DprepError(BAD_SETTING, f"esdt must be one of {', '.join(streams)}")
        streams = {esdt: streams[esdt]}
    # A `+` that was not percent-encoded arrives as a blank.
    start, end = (
        timescale.parse(
            re.sub(r"(:\d\d(?:\.\d+)?) (?=\d\d:?\d\d$)", r"\1+", given.get(name) or default)
        )
        for name, default in (("from", "1972-01-02"), ("to", "2199-01-01"))
    )
    if end < start:
        raise DprepError(BAD_SETTING, "`to` must not be earlier than `from`")
    limit = given.get("limit", str(_PAGE))
    last = parse_name(given.get("after", ""))
    if not (re.fullmatch("[0-9]{1,4}", limit) and 1 <= int(limit) <= _LARGEST_PAGE):
        raise DprepError(BAD_SETTING, f"limit must be from 1 to {_LARGEST_PAGE}")
    if given.get("after") and not last:
        raise DprepError(BAD_SETTING, "after must be the name of a granule")
    after = (last.segment, given["after"].partition(".")[0]) if last else (-FAR, "")
    wanted = segments.touching(Span(start, end)) if end > start else range(0)
    return streams, wanted, after, int(limit)
