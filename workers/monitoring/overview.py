"""The facts about a station at one moment, for `dprep status`, the console and the metrics."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

from dprep import segments, timescale
from dprep.archive import orders
from dprep.archive.ledger import Ledger
from dprep.archive.orders import Boot, Dismissed, Order, Withdraw
from dprep.files import stored
from dprep.planning.segment_state import State
from dprep.quality.paper.summary import Summary
from dprep.segments import PER_DAY
from dprep.streams import Stream
from workers.folder import rejections
from workers.folder.expected_orbit import count_changes
from workers.folder.offers import Offer, Offers, OfferState
from workers.folder.rejections import Rejection
from workers.folder.requests import Request, Requests
from workers.folder.spool import SetAside, Spool
from workers.monitoring import days, health
from workers.monitoring.health import Health
from workers.monitoring.states import SegmentStates, extent_of
from workers.station import Station
from workers.store.views import View

MOST_LISTED = 200  # segments in one state
MISSING = View(State.MISSING, "no data has arrived")
_MOST_REJECTIONS_READ = 20


@dataclass(frozen=True)
class HeldUp:
    """A segment that waits, has halted or has failed, in one or more streams for one reason."""

    segment: int
    views: dict[Stream, View]

    @property
    def streams(self) -> tuple[Stream, ...]:
        return tuple(self.views)

    @property
    def view(self) -> View:
        return next(iter(self.views.values()))


@dataclass(frozen=True)
class Overview:
    """What the operator has dismissed is left out of each list."""

    health: Health
    counts: dict[Stream, dict[State, int]]
    days: list[int]  # the latest first
    cells: dict[tuple[Stream, int], View]
    waiting: list[HeldUp]
    halted: list[HeldUp]
    failed: list[HeldUp]
    past_iers_table: list[int]  # segments whose ephemeris is flagged for want of a newer table
    past_leap_table: list[int]
    requests: list[Request]  # open ones, for data
    rejected: list[Rejection]  # the latest few
    rejected_count: int
    rejected_in_last_day: int
    set_aside: list[SetAside]
    failed_offers: list[Offer]
    offers_not_understood: list[Offer]  # each has a reply that cannot be read
    recalled_offers: list[Offer]  # the archive holds them, though their input is withdrawn
    misnumbered_offers: list[Offer]
    orders: list[Order]  # the latest first
    withdrawn: list[Withdraw]  # those that stand
    count_changes: list[Boot]


def gather(
    station: Station, states: SegmentStates, days_wanted: Iterable[int] | None = None
) -> Overview:
    root = station.root
    given = station.orders.every()
    dismissed = Dismissed(given)
    shown = days.latest_with_data(states) if days_wanted is None else list(days_wanted)
    cells, counts = _grid(states, shown)

    found = health.examine(station)
    if not states.live:
        found.add_damage(states.damaged)
    rejected = rejections.undismissed(root, dismissed)
    yesterday = time.time() - timescale.DAY
    set_aside = stored.load_all(SetAside, Spool(root).refused)
    flagged = _flagged_ephemeris(station, states)
    return Overview(
        health=found,
        counts=counts,
        days=shown,
        cells=cells,
        waiting=held_up(states, State.WAITING, dismissed),
        halted=held_up(states, State.HALTED, dismissed),
        failed=held_up(states, State.FAILED, dismissed),
        past_iers_table=[at for at, one in flagged.items() if one.past_iers_table],
        past_leap_table=[at for at, one in flagged.items() if one.follows_missed_leap],
        requests=[one for one in Requests(root).as_ordered(given) if one.kind != "halt"],
        rejected=rejections.read(root, islice(rejected.items(), _MOST_REJECTIONS_READ)),
        rejected_count=len(rejected),
        rejected_in_last_day=sum(when > yesterday for when in rejected.values()),
        set_aside=[one for one in set_aside if not dismissed.covers(one.id, one.when)],
        failed_offers=_offers(station, OfferState.FAILED, dismissed),
        offers_not_understood=_not_understood(station, dismissed),
        recalled_offers=_offers(station, OfferState.RECALLED, dismissed),
        misnumbered_offers=_misnumbered(station, dismissed),
        orders=given[::-1],
        withdrawn=list(orders.withdrawn(given).values())[::-1],
        count_changes=count_changes(given, root.archive, station.settings.craft),
    )


def held_up(
    states: SegmentStates, state: State, dismissed: Dismissed, most: int = MOST_LISTED
) -> list[HeldUp]:
    """The earliest segments in a state."""
    if state is State.FAILED:
        most += dismissed.count  # those may be the earliest, and must not hide the rest
    wanted = sorted({at for stream in Stream for at in states.having(stream, state, most)})[:most]
    if not wanted:
        return []
    alike: dict[tuple[int, str], dict[Stream, View]] = {}
    for (stream, segment), view in states.views(wanted).items():
        is_dismissed = view.failure and dismissed.covers(view.failure)
        if view.state is state and not is_dismissed:
            alike.setdefault((segment, view.detail), {})[stream] = view
    return [HeldUp(segment, views) for (segment, _), views in alike.items()]


def _grid(
    states: SegmentStates, shown: list[int]
) -> tuple[dict[tuple[Stream, int], View], dict[Stream, dict[State, int]]]:
    """The cells of those days, and the counts of the whole archive, each with what never came."""
    wanted = [day * PER_DAY + slot for day in shown for slot in range(PER_DAY)]
    cells = states.views(wanted)
    counts = states.counts()
    if not states.is_whole:  # a segment with no ledger may have come, and be waiting
        return cells, counts
    for stream in Stream:
        extent = extent_of(states, stream)
        counts[stream][State.MISSING] += max(len(extent) - sum(counts[stream].values()), 0)
        for segment in wanted:
            if segment in extent:
                cells.setdefault((stream, segment), MISSING)
    return cells, counts


def _flagged_ephemeris(station: Station, states: SegmentStates) -> dict[int, Summary]:
    """The latest granules that fail QA but ask for nothing, in order of time."""
    found = {}
    latest = states.latest_having(Stream.EPHEMERIS, State.FLAGGED, MOST_LISTED, segments.ALL)
    for segment in sorted(latest):
        ledger = stored.load_if_valid(Ledger, station.root.archive.ledger_path(segment))
        if ledger and (product := ledger.slot(Stream.EPHEMERIS).current):
            found[segment] = product.summary
    return found


def _offers(station: Station, standing: OfferState, dismissed: Dismissed) -> list[Offer]:
    found = Offers(station.root).latest_first(standing, segments.ALL)
    return [one for one in found if not dismissed.covers(one.pdr_name, one.since)][::-1]


def _not_understood(station: Station, dismissed: Dismissed) -> list[Offer]:
    found = stored.load_all(Offer, Offers(station.root).not_understood)
    return [one for one in found if not dismissed.covers(one.pdr_name, one.since)]


def _misnumbered(station: Station, dismissed: Dismissed) -> list[Offer]:
    found = stored.load_all(Offer, Offers(station.root).misnumbered)
    return [one for one in found if not dismissed.covers(one.granule, one.since)]
