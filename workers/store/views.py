"""What an operator sees of one segment of one stream."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from dprep import segments
from dprep.archive.ledger import Ledger, Slot, Version
from dprep.archive.products import Archive
from dprep.codes import Code
from dprep.planning.planner import Planner
from dprep.planning.rules import Decision, Recipe, Wait
from dprep.planning.segment_state import State, state_of
from dprep.streams import Stream

UNSETTLED = (State.QUEUED, State.WAITING, State.PROVISIONAL)
PASSING = (State.PASSED, State.REPAIRED, State.REPLACED)
PARTLY_USABLE = "partly usable"  # a list beside those of the states
_DETAILS = {
    State.HALTED: "no orbit number within the look-back",
    State.QUEUED: "ready for a worker",
    State.MISSING: "no data has arrived, and the gap cannot be filled",
}


class View(NamedTuple):
    state: State
    detail: str
    product: str = ""
    waits_for: tuple[str, ...] = ()
    until: float | None = None  # Unix time
    hole_from: int | None = None  # the first of the segments before it that it has given up on
    failure: str = ""  # names this one failure, so that it can be dismissed
    awaits_orbit_number: bool = False
    percent_usable: int | None = None  # only if it has passed, though much of it is unusable
    lacks_ephemeris: bool = False  # which is why it has failed

    @property
    def listed_as(self) -> tuple[str, ...]:
        return (self.state,) if self.percent_usable is None else (self.state, PARTLY_USABLE)

    @property
    def lacks_orbit_number(self) -> bool:
        return self.state is State.HALTED or self.awaits_orbit_number

    @property
    def is_lost(self) -> bool:
        """Whether it has failed because its product is gone or damaged."""
        return self.state is State.FAILED and self.failure == self.product

    def packed(self) -> list[Any]:
        """Without the defaults at its end: the index holds three for every segment."""
        has_only_defaults = self == View(self.state, self.detail, self.product)
        return list(self[:3] if has_only_defaults else self)

    @classmethod
    def unpacked(cls, values: Sequence[Any]) -> "View":
        view = cls(State(values[0]), *values[1:])
        return view._replace(waits_for=tuple(view.waits_for)) if len(values) > 3 else view


def view_of(
    planner: Planner, archive: Archive, stream: Stream, segment: int, decision: Decision | None
) -> View | None:
    """None where the stream has nothing to show."""
    view = view_of_ledger(archive, planner.catalogue.ledger(segment), stream, decision)
    if view is None:
        return None
    hole = planner.hole_before(stream, segment)
    return view._replace(hole_from=hole.first) if hole and hole.due <= planner.now else view


def view_of_ledger(
    archive: Archive, ledger: Ledger, stream: Stream, decision: Decision | None = None
) -> View | None:
    """With no `decision`, it is as the last run left it."""
    state = state_of(decision, ledger, stream)
    if state is None:
        return None
    slot = ledger.slot(stream)
    view = View(state, _detail(state, slot), product=slot.current.name if slot.current else "")
    if isinstance(decision, Wait):
        return view._replace(
            detail="waits for " + "; ".join(decision.reasons),
            waits_for=decision.reasons,
            until=decision.until,
            awaits_orbit_number=decision.lacks_orbit_number,
        )
    if isinstance(decision, Recipe) and state is State.PROVISIONAL:
        return checked(
            view._replace(until=decision.provisional_until), archive, ledger.segment, slot
        )
    if state is State.FAILED:
        return view._replace(
            failure=f"{segments.stamp(ledger.segment)}.{slot.fingerprint[:8]}",
            lacks_ephemeris=slot.error_code == Code.E_BAD_EPHEMERIS,
        )
    summary = slot.current.summary if slot.current else None
    if state in PASSING and summary and summary.has_many_unusable:
        view = view._replace(percent_usable=round(summary.percent_usable))
    return checked(view, archive, ledger.segment, slot)


def _detail(state: State, slot: Slot) -> str:
    if state in _DETAILS:
        return _DETAILS[state]
    if slot.error:
        return slot.error
    verdict = slot.current.summary.verdict if slot.current else ""
    return f"{verdict} from FDD" if state is State.REPLACED else verdict


def checked(view: View, archive: Archive, segment: int, slot: Slot) -> View:
    """A product that is not there, or not whole, has not passed."""
    if view.state in (State.QUEUED, State.WAITING, State.HALTED, State.FAILED) or not slot.current:
        return view
    lost = archive.lost(segment, slot.current)
    return as_lost(view, archive, segment, slot.current, lost[0]) if lost else view


def as_lost(view: View, archive: Archive, segment: int, product: Version, file: str) -> View:
    is_there = archive.product_path(segment, file).exists()
    detail = f"{file} is {'damaged in' if is_there else 'missing from'} the archive"
    return view._replace(
        state=State.FAILED, detail=detail, failure=product.name, percent_usable=None
    )
