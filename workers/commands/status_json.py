"""What `dprep status --json` and `dprep requests --json` print. Every key is public."""

from dataclasses import asdict
from typing import Any

from dprep import segments, timescale
from dprep.archive.ledger import Ledger
from dprep.files import stored
from dprep.planning.segment_state import State
from dprep.streams import Stream
from workers import membership
from workers.folder.requests import Request
from workers.folder.root import Root
from workers.monitoring import attention
from workers.monitoring.concerns import Concern, Severity
from workers.monitoring.overview import HeldUp, Overview
from workers.station import Station
from workers.store.views import View

Facts = dict[str, Any]


def of_status(station: Station, seen: Overview) -> Facts:
    root = station.root
    concerns = attention.concerns(root, seen, station.settings.station.reach)
    health = seen.health
    return {
        "running": health.reachable or bool(membership.running_station(root)),
        "concerns": [_of_concern(one) for one in concerns if one.severity is not Severity.NOTICE],
        "problems": health.problems,
        "warnings": health.warnings,
        "streams": {stream: _of_stream(root, seen, stream) for stream in Stream},
        "waiting": [_of_held_up(root, one) for one in seen.waiting],
        "halted": [_of_held_up(root, one) for one in seen.halted],
        "failed": [_of_held_up(root, one) for one in seen.failed],
        "past_iers_table": [segments.iso(segment) for segment in seen.past_iers_table],
        "past_leap_table": [segments.iso(segment) for segment in seen.past_leap_table],
        "requests": [of_request(one) for one in seen.requests],
        "rejected": [asdict(one) | {"when": _clock(one.when)} for one in seen.rejected],
        "rejected_count": seen.rejected_count,
        "set_aside": [asdict(one) | {"when": _clock(one.when)} for one in seen.set_aside],
        "failed_handoffs": [
            {"pdr": one.pdr_name, "reason": one.reason} for one in seen.failed_offers
        ],
        "replies_not_understood": [
            {"pdr": one.pdr_name, "reason": one.reason} for one in seen.offers_not_understood
        ],
        "recalled": [one.granule for one in seen.recalled_offers],
        "withdrawn": [{"name": one.name, "sha256": one.sha256} for one in seen.withdrawn],
        "count_changes": [
            {"id": one.id, "was": one.was, "shift": one.shift} for one in seen.count_changes
        ],
        "queues": [asdict(queue) for queue in health.queues],
        "unplanned": health.unplanned,
        "unsent": health.unsent,
        "parts": [{"part": one.name, "host": one.host, "pid": one.pid} for one in health.parts],
    }


def _of_concern(concern: Concern) -> Facts:
    remedies = [*concern.remedies, *(one for item in concern.items for one in item.remedies[:1])]
    return {
        "kind": concern.kind,
        "severity": concern.severity,
        "cause": concern.cause,
        "commands": [remedy.command for remedy in remedies],
    }


def of_request(request: Request) -> Facts:
    return {
        "id": request.id,
        "state": "open" if request.closed is None else "closed",
        "kind": request.kind,
        "stream": request.stream,
        "start": segments.iso(request.first),
        "end": segments.iso(request.last + 1),
        "reason": request.reason,
        "granule": request.granule or None,
        "opened": _clock(request.opened),
        "closed": _clock(request.closed),
        "outcome": request.outcome or None,
    }


def _of_stream(root: Root, seen: Overview, stream: Stream) -> Facts:
    cells = []
    for (its_stream, segment), view in sorted(seen.cells.items()):
        if its_stream is stream:
            usable = _percent_usable(root, stream, segment) if view.product else None
            cells.append(_of_view(segment, view) | {"percent_usable": usable})
    counts = {state: count for state, count in seen.counts[stream].items() if count}
    return {"counts": counts, "segments": cells}


def _percent_usable(root: Root, stream: Stream, segment: int) -> float | None:
    ledger = stored.load_if_valid(Ledger, root.archive.ledger_path(segment))
    product = ledger.slot(stream).current if ledger else None
    return product.summary.percent_usable if product else None


def _of_held_up(root: Root, held: HeldUp) -> Facts:
    command = attention.command_for(root, held.segment, held.streams, held.view)
    return _of_view(held.segment, held.view) | {"streams": held.streams, "command": command}


def _of_view(segment: int, view: View) -> Facts:
    facts: Facts = {
        "start": segments.iso(segment),
        "state": view.state,
        "detail": view.detail,
        "product": view.product or None,
        "provisional": view.state is State.PROVISIONAL,
    }
    if view.state is State.WAITING:
        facts |= {"waits_for": view.waits_for, "until": _clock(view.until)}
    return facts


def _clock(unix: float | None) -> str | None:
    return None if unix is None else timescale.wall_iso(unix)
