"""Orbit numbers as a running count over the phases of segments: arithmetic, with no file read."""

from collections.abc import Sequence
from dataclasses import dataclass

from dprep import segments
from dprep.orbit.numbering import Anchor, Reference
from dprep.orbit.phase import Phase

_ASTRAY = 0.05  # of an orbit: a phase this far from the running one is not our spacecraft's


@dataclass(frozen=True, slots=True)
class Count:
    origin: Anchor | Reference
    # Forward counts rest only on earlier ones, so no two segments can hold each other up.
    forward: bool
    boots: bool = False  # an anchor lies inside the segment
    warning: str = ""


Neighbour = tuple[int, Count | None]


def count(
    segment: int,
    phase: Phase | None,
    anchors: Sequence[Anchor],
    earlier: Neighbour | None,
    later: Neighbour | None,
    reach: int,
) -> Count | None:
    """The count of one segment, from the `anchors` (oldest decision first) and the nearest
    received segment on each side. None if nothing is within `reach` segments."""
    placed = {segments.containing(anchor.tai93): anchor for anchor in anchors}
    behind: dict[int, Anchor | Reference] = {}
    ahead: dict[int, Anchor | Reference] = {}
    for at, anchor in placed.items():
        if at != segment:
            (behind if at < segment else ahead)[abs(segment - at)] = anchor
    if earlier and earlier[1] and earlier[1].forward:
        behind[segment - earlier[0]] = earlier[1].origin
    if later and later[1]:
        ahead[later[0] - segment] = later[1].origin
    carried, carried_back = (
        _carried(side[min(side)], phase) if side and min(side) <= reach else None
        for side in (behind, ahead)
    )
    if segment in placed:
        origin = _carried(placed[segment], phase)
        warning = ""
        if isinstance(origin, Reference) and isinstance(carried, Reference) and origin != carried:
            warning = (
                f"The anchor {placed[segment]} changes the running count "
                f"by {origin.number - carried.number:+d}"
            )
        return Count(origin, forward=True, boots=True, warning=warning)
    if carried:
        return Count(carried, forward=True)
    return Count(carried_back, forward=False) if carried_back else None


def _carried(origin: Anchor | Reference, phase: Phase | None) -> Anchor | Reference:
    """The same count, restated on a segment's own phase so that errors do not add up."""
    if phase is None:
        return origin
    if isinstance(origin, Anchor):
        return Reference(origin.number - phase.orbits_until(origin.tai93), phase)
    turns = (phase.ascending[0] - origin.phase.ascending[0]) / origin.phase.period
    if abs(turns) < 15 and abs(turns - round(turns)) > _ASTRAY:
        return origin  # for up to a day: restated on a wrong file, the count could slip by one
    return Reference(origin.number_of(phase.ascending[0]), phase)
