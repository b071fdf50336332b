"""The station at a glance, for `dprep status`, the web page and the metrics."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from dprep import segments
from dprep.archive.orders import Dismissed, Order, slips, withdrawn
from dprep.files import stored
from dprep.planning.planner import State
from dprep.segments import PER_DAY
from dprep.streams import Stream
from workers.folder import advice, rejections
from workers.folder.offers import Offer, Offers, OfferState
from workers.folder.rejections import Rejection
from workers.folder.requests import Request, Requests
from workers.folder.spool import SetAside, Spool
from workers.monitoring import health
from workers.monitoring.health import Health
from workers.monitoring.states import SegmentStates
from workers.station import Station
from workers.store.index import FAR
from workers.store.views import View

DAYS_SHOWN = 7
_EMPTY_DAYS_SHOWN = 14  # at each end of a hole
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
    set_aside: list[SetAside]
    failed_offers: list[Offer]
    orders: list[Order]  # the latest first
    withdrawn: list[Order]  # those that stand
    slips: list[Order]  # anchors that have moved the count

    @property
    def unnumbered(self) -> list[Item]:
        """Those that wait for an orbit number, and so for the operator."""
        return [one for one in self.waiting if one.view.lacks_orbit_number]


def latest_days(
    states: SegmentStates, before: int = FAR, most: int = DAYS_SHOWN, way: int = -1
) -> list[int]:
    """The nearest days that have data, going from the segment `before` (exclusive)."""
    days: list[int] = []
    streams = list(Stream)
    while len(days) < most:
        found = {s: at for s in streams if (at := states.nearest(s, before, way)) is not None}
        if not found:
            break
        streams = list(found)
        days.append((max if way < 0 else min)(found.values()) // PER_DAY)
        before = days[-1] * PER_DAY + (0 if way < 0 else PER_DAY - 1)
    return days


def calendar_days(states: SegmentStates, day: int, way: int) -> Iterator[int]:
    """From `day` to one end of the data, empty days too. Of a long hole, only its two ends."""

    def nearest(direction: int) -> int | None:
        edge = day * PER_DAY + (PER_DAY if direction < 0 else -1)
        return next(iter(latest_days(states, edge, 1, direction)), None)

    while (ahead := nearest(way)) is not None:
        behind = day if ahead == day else nearest(-way)
        if behind is None:
            day = ahead
        elif min(abs(day - behind), abs(day - ahead)) > _EMPTY_DAYS_SHOWN:
            day = ahead - way * _EMPTY_DAYS_SHOWN
        yield day
        day += way


def gather(station: Station, states: SegmentStates, days: Iterable[int] | None = None) -> Overview:
    shown = latest_days(states) if days is None else list(days)
    wanted = [day * PER_DAY + slot for day in shown for slot in range(PER_DAY)]
    cells = states.views(wanted)
    counts = states.counts()
    for stream in Stream:
        first = states.nearest(stream, -FAR, 1)
        last = states.nearest(stream, FAR, -1)
        if first is not None and last is not None and (known := sum(counts[stream].values())):
            counts[stream][State.MISSING] += max(last - first + 1 - known, 0)
            for segment in wanted:
                if first < segment < last:
                    cells.setdefault((stream, segment), MISSING)

    def items(state: State) -> list[Item]:
        # The dismissed may be the earliest, and must not hide the rest.
        most = MOST_LISTED + dismissed.count * (state is State.FAILED)
        held = sorted(
            {at for s in Stream if counts[s][state] for at in states.having(s, state, most)}
        )
        alike: dict[tuple[int, str], list[Stream]] = {}
        views = states.views(held[:most])
        for (stream, segment), view in views.items():
            if view.state is state and not (view.failure and dismissed.covers(view.failure)):
                alike.setdefault((segment, view.detail), []).append(stream)
        return [
            Item(at, tuple(same), views[same[0], at], command(station, at, views[same[0], at]))
            for (at, _), same in alike.items()
        ]

    root = station.root
    given = station.orders.every()
    dismissed, out_of_use = Dismissed(given), withdrawn(given)
    rejected_count, rejected = rejections.latest(root, 20, dismissed)
    found = health.examine(station)
    if not states.live:
        found.add_damage(states.damaged)
    standing = {
        o.subjects[0]: o for o in given if o.kind == "withdraw" and o.subjects[0] in out_of_use
    }
    return Overview(
        found,
        counts,
        shown,
        cells,
        items(State.WAITING),
        items(State.HALTED),
        items(State.FAILED),
        [one for one in Requests(root).as_ordered(given) if one.kind != "halt"],
        rejected,
        rejected_count,
        [
            one
            for one in stored.load_all(SetAside, Spool(root).refused)
            if not dismissed.covers(one.id, one.when)
        ],
        [
            one
            for one in Offers(root).having(OfferState.FAILED)
            if not dismissed.covers(one.pdr_name, one.since)
        ],
        given[::-1],
        list(standing.values())[::-1],
        slips(given),
    )


def order_text(order: Order) -> str:
    """An order in a few words."""
    if order.anchor:
        return f"boot {order.anchor}"
    if order.kind in ("withdraw", "restore"):
        return f"{order.kind} {order.why}"
    if order.kind == "cancel":
        return f"cancel {order.subjects[0]}" + ("" if order.reason else f": {order.why}")
    if order.kind in ("dismiss", "remail", "prune", "detach"):
        return f"{order.kind} {order.why}".strip()
    if order.subjects:
        return f"{order.kind} {', '.join(order.subjects)}"
    return (
        f"{order.kind} {'all' if order.first <= -FAR else segments.span(order.first, order.last)}"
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
