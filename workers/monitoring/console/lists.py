"""The lists of segments and of offers: latest first, filtered, a page at a time."""

import heapq
from collections.abc import Iterable
from enum import StrEnum
from itertools import groupby, islice
from typing import Any, TypeVar

from flask import abort, render_template, request, url_for

from dprep import segments, timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import stored
from dprep.planning.segment_state import State
from dprep.streams import Stream
from workers.folder.offers import Offer, Offers, OfferState
from workers.monitoring.overview import MISSING
from workers.monitoring.states import SegmentStates, never_came
from workers.station import Station
from workers.store.views import PARTLY_USABLE, PASSING

_ROWS = 100
Choice = TypeVar("Choice", bound=StrEnum)
Row = TypeVar("Row")


def of_segments(states: SegmentStates) -> tuple[str, int]:
    try:
        within = _span()
    except DprepError as error:
        return _only_the_form("segments.html", error)
    wanted: list[str] = [*_chosen("state", State)]
    wanted = wanted or [PARTLY_USABLE, *(one for one in State if one not in PASSING)]
    streams = _chosen("stream", Stream) or list(Stream)
    if not states.is_whole:
        abort(503, "An archive this large can be listed only while the station runs.")
    found: set[tuple[int, Stream]] = set()
    for stream in streams:
        for state in wanted:
            found.update((at, stream) for at in _latest_having(states, stream, state, within))
    latest, earlier = _page((place[0], place) for place in sorted(found, reverse=True))
    views = states.views({segment for segment, _ in latest})
    rows = []
    for segment, stream in latest:
        view = views.get((stream, segment), MISSING)
        if not set(view.listed_as).isdisjoint(wanted):  # it may have moved on meanwhile
            rows.append((segment, stream, view))
    return render_template("segments.html", rows=rows, earlier=earlier), 200


def of_offers(station: Station) -> tuple[str, int]:
    try:
        within = _span()
    except DprepError as error:
        return _only_the_form("offers.html", error)
    offers = Offers(station.root)
    each = [offers.latest_first(one, within) for one in _chosen("state", OfferState) or OfferState]
    merged = heapq.merge(*each, key=lambda offer: -offer.segment)
    rows, earlier = _page((offer.segment, offer) for offer in merged)
    wrong = {one.granule: one.reason for one in stored.load_all(Offer, offers.misnumbered)}
    return render_template("offers.html", rows=rows, earlier=earlier, wrong=wrong), 200


def _only_the_form(template: str, error: DprepError) -> tuple[str, int]:
    return render_template(template, rows=[], fault=error.cause), 400


def _latest_having(states: SegmentStates, stream: Stream, state: str, within: range) -> list[int]:
    """One more than a page holds, to tell whether there is another page."""
    found = states.latest_having(stream, state, _ROWS + 1, within)
    if state == State.MISSING:
        found += islice(never_came(states, stream, within), _ROWS + 1)
    return found


def _page(latest_first: Iterable[tuple[int, Row]]) -> tuple[list[Row], str]:
    """The rows of whole segments, and a link to the next page if there is one."""
    rows: list[Row] = []
    for segment, group in groupby(latest_first, lambda pair: pair[0]):
        if len(rows) >= _ROWS:
            query: dict[str, Any] = {**request.args.to_dict(), "to": segments.iso(segment)}
            return rows, url_for(request.endpoint or "", **query)
        rows += [row for _, row in group]
    return rows, ""


def _chosen(name: str, kind: type[Choice]) -> list[Choice]:
    text = request.args.get(name, "").lower()
    if text and text not in tuple(kind):
        abort(400, f"{name} must be one of {', '.join(kind)}.")
    return [kind(text)] if text else []


def _span() -> range:
    """Both ends are included, and a plain date is its whole day."""
    start = request.args.get("from", "").strip() or "1972-01-02"
    end = request.args.get("to", "").strip() or "2199-01-01"
    first, last = (segments.containing(timescale.parse(text)) for text in (start, end))
    if len(end) <= len("YYYY-MM-DD"):
        last += segments.PER_DAY - 1
    if last < first:
        raise DprepError(Code.E_BAD_INPUT_PARAM, "To must not be earlier than From")
    return range(first, last + 1)
