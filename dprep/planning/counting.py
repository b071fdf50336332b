"""Orbit numbers as a running count over the phases of segments: arithmetic, with no file read."""

from collections.abc import Sequence
from dataclasses import dataclass

from dprep import segments
from dprep.orbit.numbering import Anchor, Reference
from dprep.orbit.phase import Phase

_ASTRAY = 0.05  # of an orbit: a phase this far from the running one is not our spacecraft's


@dataclass(frozen=True, slots=True)
class OrbitCount:
    origin: Anchor | Reference
    # Forward counts rest only on earlier ones, so no two segments can hold each other up.
    forward: bool
    boots: bool = False  # an anchor lies inside the segment
    warning: str = ""


@dataclass(frozen=True, slots=True)
class Neighbour:
    segment: int
    count: OrbitCount | None


Origins = dict[int, Anchor | Reference]


def count(
    segment: int,
    phase: Phase | None,
    anchors: Sequence[Anchor],
    *,
    earlier: Neighbour | None,
    later: Neighbour | None,
    reach: int,
) -> OrbitCount | None:
    """The count of one segment, from the `anchors` (oldest decision first) and the nearest
    received segment on each side. None if nothing is within `reach` segments."""
    anchor_in = {segments.containing(anchor.tai93): anchor for anchor in anchors}
    # What could be counted from on each side, by how many segments away it is.
    behind: Origins = {segment - at: one for at, one in anchor_in.items() if at < segment}
    ahead: Origins = {at - segment: one for at, one in anchor_in.items() if at > segment}
    if earlier and earlier.count and earlier.count.forward:
        behind[segment - earlier.segment] = earlier.count.origin
    if later and later.count:
        ahead[later.segment - segment] = later.count.origin

    from_behind = _from_nearest(behind, phase, reach)
    if segment in anchor_in:
        return _anchored(anchor_in[segment], phase, running=from_behind)
    if from_behind:
        return OrbitCount(from_behind, forward=True)
    from_ahead = _from_nearest(ahead, phase, reach)
    return OrbitCount(from_ahead, forward=False) if from_ahead else None


def _from_nearest(origins: Origins, phase: Phase | None, reach: int) -> Anchor | Reference | None:
    if not origins or min(origins) > reach:
        return None
    return _carried(origins[min(origins)], phase)


def _anchored(
    anchor: Anchor, phase: Phase | None, running: Anchor | Reference | None
) -> OrbitCount:
    origin = _carried(anchor, phase)
    warning = ""
    if isinstance(origin, Reference) and isinstance(running, Reference) and origin != running:
        shift = origin.number - running.number
        warning = f"The anchor {anchor} changes the running count by {shift:+d}"
    return OrbitCount(origin, forward=True, boots=True, warning=warning)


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
