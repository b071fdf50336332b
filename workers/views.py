"""What an operator sees of one segment of one stream."""

from dataclasses import dataclass

from dprep import stored
from dprep.planning.planner import Planner, State, state_of
from dprep.planning.rules import ORBIT_NUMBER, Decision, Wait
from dprep.terra import Stream

UNSETTLED = (State.QUEUED, State.WAITING)
SYMBOLS = {
    State.PASSED: ".",
    State.REPAIRED: "r",
    State.REPLACED: "R",
    State.FLAGGED: "f",
    State.NEEDS_REPLACEMENT: "!",
    State.QUEUED: "q",
    State.WAITING: "w",
    State.HALTED: "H",
    State.FAILED: "X",
    State.MISSING: "-",
}


@dataclass(frozen=True)
class View:
    state: State
    detail: str
    product: str = ""
    waits_for: tuple[str, ...] = ()
    until: float | None = None  # Unix time
    hole_from: int | None = None  # the first of the segments before it that it has given up on

    @property
    def lacks_orbit_number(self) -> bool:
        return self.state is State.HALTED or ORBIT_NUMBER in self.waits_for


def view_of(
    planner: Planner, stream: Stream, segment: int, decision: Decision | None
) -> View | None:
    slot = planner.catalogue.entry(segment).ledger.slot(stream)
    state = state_of(decision, slot)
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
    }
    detail = details.get(state) or (slot.current.summary.verdict if slot.current else "")
    if state is State.REPLACED:
        detail += " from FDD"
    return View(state, detail, product, hole_from=hole_from)


def stored_view(fields: dict[str, str], stream: Stream) -> View | None:
    """From a segment's hash in the index."""
    text = fields.get(f"view:{stream}")
    return stored.loads(View, text) if text else None
