"""The one word that an operator sees for a stream of a segment, such as passed or waiting."""

from enum import StrEnum

from dprep.archive.ledger import Ledger
from dprep.planning.rules import Decision, Halt, Wait
from dprep.streams import Pge, Stream


class State(StrEnum):
    PASSED = "passed"
    REPAIRED = "repaired"
    REPLACED = "replaced"
    FLAGGED = "flagged"  # it fails QA but asks for nothing
    NEEDS_REPLACEMENT = "needs replacement"
    PROVISIONAL = "provisional"  # made from what has come so far
    QUEUED = "queued"
    WAITING = "waiting"
    HALTED = "halted"
    FAILED = "failed"
    MISSING = "missing"


def state_of(decision: Decision | None, ledger: Ledger, stream: Stream) -> State | None:
    slot = ledger.slot(stream)
    if isinstance(decision, Wait):
        return State.WAITING
    if isinstance(decision, Halt):
        return State.HALTED
    if decision and not decision.is_met_by(slot):
        return State.QUEUED
    if slot.provisional:
        return State.PROVISIONAL
    if slot.error:
        return State.FAILED
    if not (product := slot.current):
        return State.MISSING if decision else None  # it never came, and could not be filled
    if product.summary.faults:
        return State.NEEDS_REPLACEMENT if ledger.asks(stream) else State.FLAGGED
    redelivered = any(old.replace and old.source != product.source for old in slot.superseded)
    if product.pge is Pge.FDD_EPHEMERIS or (product.pge is Pge.FDD_ATTITUDE and redelivered):
        return State.REPLACED
    return State.REPAIRED if product.summary.repaired else State.PASSED
