"""What an operator sees of one segment of one stream."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from dprep import segments
from dprep.archive.ledger import Slot
from dprep.archive.products import Archive
from dprep.planning.planner import Planner, State, state_of
from dprep.planning.rules import ORBIT_NUMBER, Decision, Recipe, Wait
from dprep.streams import Stream

UNSETTLED = (State.QUEUED, State.WAITING, State.PROVISIONAL)


class View(NamedTuple):
    state: State
    detail: str
    product: str = ""
    waits_for: tuple[str, ...] = ()
    until: float | None = None  # Unix time
    hole_from: int | None = None  # the first of the segments before it that it has given up on
    failure: str = ""  # names this one failure, so that it can be dismissed

    @property
    def lacks_orbit_number(self) -> bool:
        return self.state is State.HALTED or ORBIT_NUMBER in self.waits_for

    def packed(self) -> list[Any]:
        """Without the defaults at its end: the index holds three for every segment."""
        return list(self if any(self[3:]) or self.hole_from == 0 else self[:3])

    @classmethod
    def unpacked(cls, values: Sequence[Any]) -> "View":
        view = cls(State(values[0]), *values[1:])
        return view._replace(waits_for=tuple(view.waits_for)) if len(values) > 3 else view


def view_of(
    planner: Planner, archive: Archive, stream: Stream, segment: int, decision: Decision | None
) -> View | None:
    ledger = planner.catalogue.ledger(segment)
    slot = ledger.slot(stream)
    state = state_of(decision, ledger, stream)
    if state is None:
        return None
    hole = planner.hole_before(stream, segment)
    hole_from = hole.first if hole and hole.due <= planner.now else None
    product = slot.current.name if slot.current else ""
    if isinstance(decision, Wait):
        detail = "waits for " + "; ".join(decision.reasons)
        return View(state, detail, product, decision.reasons, decision.until, hole_from)
    details = {
        State.HALTED: "no orbit number within the look-back",
        State.QUEUED: "ready for a worker",
        State.FAILED: slot.error,
        State.MISSING: "no data has arrived, and the gap cannot be filled",
    }
    detail = details.get(state) or (slot.current.summary.verdict if slot.current else "")
    if isinstance(decision, Recipe) and state is State.PROVISIONAL:
        return View(state, slot.error or detail, product, (), decision.provisional_until, hole_from)
    if state is State.REPLACED:
        detail += " from FDD"
    failure = f"{segments.stamp(segment)}.{slot.fingerprint[:8]}" if state is State.FAILED else ""
    view = View(state, detail, product, hole_from=hole_from, failure=failure)
    return checked(view, archive, segment, slot)


def checked(view: View, archive: Archive, segment: int, slot: Slot) -> View:
    """A product that is not there has not passed."""
    settled = view.state not in (*UNSETTLED, State.HALTED, State.FAILED)
    if settled and slot.current and (lost := archive.lost(segment, slot.current)):
        is_there = archive.product_path(segment, lost[0]).exists()
        detail = f"{lost[0]} is {'damaged in' if is_there else 'missing from'} the archive"
        return view._replace(state=State.FAILED, detail=detail, failure=slot.current.name)
    return view
