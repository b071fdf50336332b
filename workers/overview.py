"""The station at a glance, for `dprep status`, the web page and the metrics."""

from collections.abc import Iterable
from dataclasses import dataclass

from dprep import segments
from dprep.planning.planner import State
from dprep.segments import PER_DAY
from dprep.terra import Stream
from workers import advice, health, rejections
from workers.board import FAR, Board
from workers.health import Health
from workers.rejections import Rejection
from workers.requests import Request, Requests
from workers.station import Station
from workers.views import View

DAYS_SHOWN = 7
MOST_LISTED = 200
MISSING = View(State.MISSING, "no data has arrived")


@dataclass(frozen=True)
class Item:
    """A segment that is held up, in one or more streams."""

    segment: int
    streams: tuple[Stream, ...]
    view: View
    command: str


@dataclass(frozen=True)
class Overview:
    health: Health
    counts: dict[Stream, dict[State, int]]
    days: list[int]  # newest first
    cells: dict[tuple[Stream, int], View]
    waiting: list[Item]
    halted: list[Item]
    failed: list[Item]
    requests: list[Request]  # open ones, for data
    rejected: list[Rejection]
    rejected_count: int


def latest_days(
    board: Board, before: int = FAR, most: int = DAYS_SHOWN, way: int = -1
) -> list[int]:
    """The nearest days that have data, going from the segment `before` (exclusive)."""
    days: list[int] = []
    streams = list(Stream)
    while len(days) < most:
        found = {s: at for s in streams if (at := board.nearest(s, before, way)) is not None}
        if not found:
            break
        streams = list(found)
        days.append((max if way < 0 else min)(found.values()) // PER_DAY)
        before = days[-1] * PER_DAY + (0 if way < 0 else PER_DAY - 1)
    return days


def gather(station: Station, board: Board, days: Iterable[int] | None = None) -> Overview:
    shown = latest_days(board) if days is None else list(days)
    wanted = [day * PER_DAY + slot for day in shown for slot in range(PER_DAY)]
    cells, counts = board.views(wanted), board.counts()
    for stream in Stream:
        first, last = board.nearest(stream, -FAR, 1), board.nearest(stream, FAR, -1)
        if first is not None and last is not None and (known := sum(counts[stream].values())):
            counts[stream][State.MISSING] = max(last - first + 1 - known, 0)
            for segment in wanted:
                if first < segment < last:
                    cells.setdefault((stream, segment), MISSING)

    def items(state: State) -> list[Item]:
        streams = [stream for stream in Stream if counts[stream][state]]
        held = sorted({at for stream in streams for at in board.having(stream, state, MOST_LISTED)})
        alike: dict[tuple[int, str], list[Stream]] = {}
        views = board.views(held[:MOST_LISTED])
        for (stream, segment), view in views.items():
            if view.state is state:
                alike.setdefault((segment, view.detail), []).append(stream)
        return [
            Item(at, tuple(same), views[same[0], at], command(station, at, views[same[0], at]))
            for (at, _), same in alike.items()
        ]

    rejected_count, rejected = rejections.latest(station.root, 20)
    return Overview(
        health.examine(station),
        counts,
        shown,
        cells,
        items(State.WAITING),
        items(State.HALTED),
        items(State.FAILED),
        [one for one in Requests(station.root).open_ones() if one.kind != "halt"],
        rejected,
        rejected_count,
    )


def command(station: Station, segment: int, view: View) -> str:
    """What the operator can run about a segment in this state; empty if nothing."""
    if view.lacks_orbit_number:
        return advice.boot(station.root, segment)
    if view.state is State.FAILED:
        return advice.reprocess(station.root, segment)
    return advice.release(station.root, segment) if view.until else ""


def days_of(span: segments.Span) -> range:
    touched = segments.touching(span)
    return range(touched[-1] // PER_DAY, touched[0] // PER_DAY - 1, -1)
