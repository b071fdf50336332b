"""What to do about a file, given what a record claims of it. Pure: no disk, Redis or clock.

The record is a PDR, a checksum file or a construction record. `docs/daac.md` has these rules as
a table. Senders use names again, so a record condemns only a copy that came with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum, StrEnum, auto

from dprep.intake.listings import Mismatch
from dprep.settings.station import StationSettings
from workers.folder.arrivals import Arrival


@dataclass(frozen=True)
class Claim:
    """What one record says of one file."""

    came: float  # Unix time of the record's arrival
    has_checksum: bool = False


class VerifiedBy(Enum):
    """Which record has already found a copy to be as it said."""

    NONE = auto()
    THIS_RECORD = auto()
    ANOTHER_RECORD = auto()


@dataclass(frozen=True)
class Copy:
    """All that the disk says of one arrival under the claimed name.

    For a construction record, the copy is all its packet files together.
    """

    came: float
    in_raw: bool = True  # or else it was rejected, or is kept as metadata
    mismatch: Mismatch | None = None  # how it differs from the claim
    unreadable: bool = False
    incomplete: bool = False  # some files of a data set have not come
    held: bool = False  # it waits for its construction record
    verified_by: VerifiedBy = VerifiedBy.NONE
    in_meant_folder: bool = True
    answered: bool = False  # its sender has been told that it failed
    awaits_a_record: bool = False  # it was put aside as metadata, or on another record's word
    may_be_replaced: bool = True  # a better copy of it could still be on its way
    is_foreign: bool = False  # it is left for another spacecraft's station to judge
    arrival: Arrival | None = None  # whose bytes it is; None for a data set


class Match(IntEnum):
    """What a copy is to a claim. Of several copies, the lowest counts."""

    SOUND = 0  # as claimed, and safe in `raw/`
    HELD = 1  # as claimed, but its construction record has yet to pass it
    REFUSED = 2  # it came with the record, and failed our own checks
    WRONG = 3  # it came with the record, and is not as claimed
    ALIKE = 4  # another record's, and nothing but its size says that it is this one's too
    OTHER = 5  # not as claimed, but it may be another delivery of that name
    PART = 6  # only some of a data set
    NOTHING = 7


class Outcome(StrEnum):
    WAITING = "waiting"
    ACCEPTED = "accepted"
    REFUSED = "refused"
    CONDEMNED = "condemned"  # the copy is taken out of use
    DOUBTED = "doubted"  # the copy stays as it is, and the operator is told
    MISSING = "missing"


_OUTCOMES = {
    Match.SOUND: Outcome.ACCEPTED,
    Match.HELD: Outcome.ACCEPTED,
    Match.REFUSED: Outcome.REFUSED,
    Match.WRONG: Outcome.CONDEMNED,
    Match.ALIKE: Outcome.ACCEPTED,
    Match.OTHER: Outcome.DOUBTED,
    Match.PART: Outcome.MISSING,
    Match.NOTHING: Outcome.MISSING,
}


@dataclass(frozen=True)
class Decision:
    match: Match
    copy: Copy | None
    outcome: Outcome
    final_at: float  # Unix time until which a better copy is waited for

    @property
    def is_as_claimed(self) -> bool:
        return bool(self.copy and not (self.copy.unreadable or self.copy.mismatch))

    @property
    def has_failed(self) -> bool:
        return self.match is Match.REFUSED or not self.is_as_claimed


def decide(claim: Claim, copies: Sequence[Copy], clock: float, times: StationSettings) -> Decision:
    """`copies` is the latest first. `clock` is the time up to which the inbox has been read."""
    best_match = Match.NOTHING
    best_copy = None
    for copy in copies:
        match = _match(claim, copy, times)
        if match < best_match:
            best_match = match
            best_copy = copy
    final_at = _final_at(best_match, claim, best_copy, times)
    outcome = _OUTCOMES[best_match] if clock >= final_at else Outcome.WAITING
    return Decision(best_match, best_copy, outcome, final_at)


def came_with(record_came: float, copy_came: float, times: StationSettings) -> bool:
    """After the record, or so shortly before it that the two were in the inbox together."""
    return copy_came >= record_came - times.grace_seconds - 2 * times.settle_seconds


def grace_seconds(times: StationSettings) -> float:
    """For which a sender may still finish a file, or send it again."""
    return min(times.wait_seconds, times.grace_seconds)


def _match(claim: Claim, copy: Copy, times: StationSettings) -> Match:
    came_together = came_with(claim.came, copy.came, times)
    if copy.incomplete:
        return Match.PART
    if copy.unreadable:
        return Match.REFUSED if came_together and not copy.answered else Match.NOTHING
    if copy.mismatch:
        if copy.answered:
            return Match.NOTHING
        is_meant = came_together and copy.verified_by is VerifiedBy.NONE and copy.in_meant_folder
        return Match.WRONG if is_meant else Match.OTHER

    # It is as claimed. With no checksum, that may be so of an old file by chance.
    is_surely_meant = came_together or claim.has_checksum
    if not copy.in_raw:
        return Match.REFUSED if is_surely_meant or copy.awaits_a_record else Match.NOTHING
    if not is_surely_meant and copy.verified_by is VerifiedBy.ANOTHER_RECORD:
        return Match.ALIKE
    return Match.HELD if copy.held else Match.SOUND


def _final_at(match: Match, claim: Claim, copy: Copy | None, times: StationSettings) -> float:
    end_of_wait = claim.came + times.wait_seconds
    if copy is None:
        return end_of_wait
    if not copy.may_be_replaced:
        return 0.0
    last_arrival = max(claim.came, copy.came)
    if match is Match.SOUND:
        return claim.came
    if match is Match.HELD:
        return end_of_wait + times.wait_seconds
    if match in (Match.REFUSED, Match.WRONG):
        return min(last_arrival, end_of_wait) + grace_seconds(times)
    if match is Match.PART:
        return last_arrival + times.wait_seconds
    return end_of_wait
