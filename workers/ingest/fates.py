"""The life of a file that a PDR or a checksum file lists. Pure: docs/daac.md has it as a table.

Senders use names again, so a record condemns only a copy that came with it.
"""

from enum import IntEnum, StrEnum

from dprep.settings.station import StationSettings


class Sighting(IntEnum):
    """What a copy under the listed name is to the record. Of several, the lowest counts."""

    SOUND = 0  # as listed, and safe in `raw/`
    HELD = 1  # as listed, but its construction record has yet to pass it
    REFUSED = 2  # it came with the record, and failed our own checks
    WRONG = 3  # it came with the record, and is not as listed
    ALIKE = 4  # another record's, and nothing but its size says that it is this one's too
    OTHER = 5  # not as listed, but it may be another delivery of that name
    NOTHING = 6


class Fate(StrEnum):
    WAITING = "waiting"
    ACCEPTED = "accepted"
    REFUSED = "refused"
    CONDEMNED = "condemned"  # the copy is taken out of use
    DOUBTED = "doubted"  # the copy stays as it is, and the operator is told
    MISSING = "missing"


_ENDS = {
    Sighting.SOUND: Fate.ACCEPTED,
    Sighting.HELD: Fate.ACCEPTED,
    Sighting.REFUSED: Fate.REFUSED,
    Sighting.WRONG: Fate.CONDEMNED,
    Sighting.ALIKE: Fate.ACCEPTED,
    Sighting.OTHER: Fate.DOUBTED,
    Sighting.NOTHING: Fate.MISSING,
}


def came_with(record_came: float, copy_came: float, times: StationSettings) -> bool:
    """After the record, or so shortly before it that the two were in the inbox together."""
    return copy_came >= record_came - times.grace_seconds - 2 * times.settle_seconds


def final_at(seen: Sighting, record_came: float, copy_came: float, times: StationSettings) -> float:
    """Until then a better copy may come."""
    end, patience = record_came + times.wait_seconds, min(times.wait_seconds, times.grace_seconds)
    if seen in (Sighting.REFUSED, Sighting.WRONG):
        return min(max(record_came, copy_came), end) + patience
    return {Sighting.SOUND: record_came, Sighting.HELD: end + times.wait_seconds}.get(seen, end)


def fate(seen: Sighting, final: float, clock: float) -> Fate:
    """`clock` is the time up to which the inbox has been read."""
    return _ENDS[seen] if clock >= final else Fate.WAITING
