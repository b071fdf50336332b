"""Which days a grid shows. A day is a number, as in `dprep.timescale`."""

from dataclasses import dataclass, field

from dprep import segments
from dprep.segments import FAR, PER_DAY, Span
from dprep.streams import Stream
from workers.monitoring.states import SegmentStates

SHOWN = 7
_FAR_DAY = FAR // PER_DAY


@dataclass(frozen=True)
class Page:
    """A week of the calendar, empty days too. Each link is the last day of another page."""

    days: list[int] = field(default_factory=list)  # the latest first
    earlier: int | None = None
    later: int | None = None
    # Past a hole so long that the page beside this one has no data at all.
    earlier_data: int | None = None
    later_data: int | None = None


def page(states: SegmentStates, until: int | None = None) -> Page:
    first = _nearest_with_data(states, -_FAR_DAY, 1)
    last = _nearest_with_data(states, _FAR_DAY, -1)
    if first is None or last is None:
        return Page()
    top = last if until is None else min(until, last)
    if top < first:
        return Page(later=min(first + SHOWN - 1, last))
    bottom = max(top - SHOWN + 1, first)

    before = _nearest_with_data(states, bottom, -1)
    after = _nearest_with_data(states, top, 1)
    return Page(
        days=list(range(top, bottom - 1, -1)),
        earlier=None if before is None else bottom - 1,
        later=None if after is None else min(top + SHOWN, last),
        earlier_data=before if before is not None and before < bottom - SHOWN else None,
        later_data=after if after is not None and after > top + SHOWN else None,
    )


def latest_with_data(states: SegmentStates) -> list[int]:
    """The latest first."""
    found: list[int] = []
    day = _nearest_with_data(states, _FAR_DAY, -1)
    while day is not None and len(found) < SHOWN:
        found.append(day)
        day = _nearest_with_data(states, day, -1)
    return found


def of_span(span: Span) -> range:
    """The latest first."""
    touched = segments.touching(span)
    return range(touched[-1] // PER_DAY, touched[0] // PER_DAY - 1, -1)


def _nearest_with_data(states: SegmentStates, day: int, direction: int) -> int | None:
    """The nearest other day on which any stream has a segment, earlier (-1) or later (+1)."""
    edge = day * PER_DAY if direction < 0 else (day + 1) * PER_DAY - 1
    found = (states.nearest(stream, edge, direction) for stream in Stream)
    days = [segment // PER_DAY for segment in found if segment is not None]
    return min(days, key=lambda other: abs(other - day), default=None)
