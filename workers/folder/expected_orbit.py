"""The orbit number that the station expects at some time, to compare a new anchor with."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, pairwise

from dprep import segments, timescale
from dprep.archive import orders
from dprep.archive.orders import Boot, Order
from dprep.archive.products import Archive
from dprep.errors import DprepError
from dprep.formats.toolkit import reading
from dprep.orbit.numbering import Anchor
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Stream

_EXACT_WITHIN = 7 * segments.PER_DAY  # segments from a product
_PERIOD_ERROR = 0.01  # further off, the orbit may have been raised or lowered meanwhile
_MOST_TRIED = 5  # products on each side, should the nearest be unreadable


@dataclass(frozen=True)
class _Expected:
    number: int
    within: int = 0  # orbits


def order_for(anchor: Anchor, given: Sequence[Order], archive: Archive, craft: Spacecraft) -> Boot:
    """The order for a new anchor, with what the count gave before it."""
    order = Boot(anchor=anchor)
    expected = _by_count(anchor.tai93, given, archive, craft)
    if expected is None:
        return order
    is_credible = 0 < abs(anchor.number - expected.number) <= expected.within
    if is_credible:
        return order
    return replace(order, was=expected.number, was_within=expected.within)


def count_changes(given: Sequence[Order], archive: Archive, craft: Spacecraft) -> list[Boot]:
    """The anchors at which the count, as it stands now, is not the one that has been accepted.

    That is the count of the first anchor that was given, or of one that was dismissed by name.
    Each has as `was` the number that the accepted count gives there.
    """
    standing = sorted(orders.standing_boots(given).values(), key=lambda one: one.segment)
    if not standing:
        return []
    offsets = [_Expected(0)]  # of each from the earliest, in orbits
    for earlier, later in pairwise(standing):
        jump = _jump(earlier.anchor, later.anchor, archive, craft)
        offsets.append(_Expected(offsets[-1].number + jump.number, jump.within))

    oldest = min(standing, key=lambda one: one.given)
    accepted = offsets[standing.index(oldest)].number
    dismissed = orders.Dismissed(given)
    has_replaced_another = oldest != orders.boots(given)[0]
    if has_replaced_another and not dismissed.covers(oldest.id):
        accepted -= oldest.shift
    changes = []
    for order, offset in zip(standing, offsets, strict=True):
        if dismissed.covers(order.id):
            accepted = offset.number
        elif offset.number != accepted:
            was = order.anchor.number - (offset.number - accepted)
            changes.append(replace(order, was=was, was_within=offset.within or order.was_within))
    return changes


def _jump(earlier: Anchor, later: Anchor, archive: Archive, craft: Spacecraft) -> _Expected:
    """By how many orbits an anchor differs from the count of the one before it."""
    expected = _carried(earlier, later.tai93, craft)
    between = range(segments.containing(earlier.tai93), segments.containing(later.tai93))
    esdt = craft.esdt.product(Stream.EPHEMERIS).native
    first = _by_any(earlier.tai93, archive.segments_held(esdt, between), archive)
    last = _by_any(later.tai93, archive.segments_held(esdt, between, latest_first=True), archive)
    if first and last:  # they may have yet to be renumbered, so only their difference counts
        number = earlier.number + last.number - first.number
        is_numbered_alike = abs(number - expected.number) <= expected.within
        if is_numbered_alike:
            expected = _Expected(number, first.within + last.within)
    jump = later.number - expected.number
    return _Expected(jump if abs(jump) > expected.within else 0, expected.within)


def _by_count(
    tai93: float, given: Sequence[Order], archive: Archive, craft: Spacecraft
) -> _Expected | None:
    """As it was before any change in that same segment, so that to undo one is no change."""
    expected = _by_products(tai93, archive, craft) or _by_anchors(tai93, given, craft)
    dismissed = orders.Dismissed(given)
    for change in orders.standing_boots(given).values():
        is_in_doubt = change.shift and not dismissed.covers(change.id)
        if is_in_doubt and change.was is not None and change.segment == segments.containing(tai93):
            at_change = _by_products(change.anchor.tai93, archive, craft)
            if expected is None or at_change is None:
                before_change = Anchor(change.was, change.anchor.tai93)
                return _carried(before_change, tai93, craft, change.was_within)
            orbits_between = expected.number - at_change.number
            return _Expected(change.was + orbits_between, change.was_within)
    return expected


def _by_products(tai93: float, archive: Archive, craft: Spacecraft) -> _Expected | None:
    """From the nearest ephemeris granule that can be read."""
    return _by_any(tai93, _nearest_products(segments.containing(tai93), archive, craft), archive)


def _by_any(tai93: float, candidates: Iterable[int], archive: Archive) -> _Expected | None:
    """From the ephemeris granule of the first of those segments that can be read."""
    own = segments.containing(tai93)
    for segment in islice(candidates, 2 * _MOST_TRIED):
        with suppress(DprepError):
            product = archive.ledger(segment).slot(Stream.EPHEMERIS).current
            if product is None:
                continue
            granule = reading.read(archive.product_path(segment, product.name))
            begun = int(granule.orbits["ascending"].searchsorted(tai93, "right"))
            orbit = granule.orbits[max(begun - 1, 0)]
            turns = int((tai93 - orbit["ascending"]) // granule.header["orbitalPeriod"])
            within = 0 if abs(segment - own) <= _EXACT_WITHIN else _error_of(turns)
            return _Expected(int(orbit["number"]) + turns, within)
    return None


def _nearest_products(own: int, archive: Archive, craft: Spacecraft) -> list[int]:
    esdt = craft.esdt.product(Stream.EPHEMERIS).native
    earlier = archive.segments_held(esdt, range(-segments.FAR, own + 1), latest_first=True)
    later = archive.segments_held(esdt, range(own + 1, segments.FAR))
    found = [*islice(earlier, _MOST_TRIED), *islice(later, _MOST_TRIED)]
    return sorted(found, key=lambda segment: abs(segment - own))


def _by_anchors(tai93: float, given: Sequence[Order], craft: Spacecraft) -> _Expected | None:
    """For a station that has made no ephemeris yet."""
    anchors = [order.anchor for order in orders.standing_boots(given).values()]
    if not anchors:
        return None
    return _carried(min(anchors, key=lambda one: abs(one.tai93 - tai93)), tai93, craft)


def _carried(anchor: Anchor, tai93: float, craft: Spacecraft, within: int = 0) -> _Expected:
    """By the spacecraft's nominal period. Where in its orbit the anchor lies is not known."""
    if tai93 == anchor.tai93:
        return _Expected(anchor.number, within)
    turns = round((tai93 - anchor.tai93) / timescale.DAY * craft.orbit.orbits_a_day)
    return _Expected(anchor.number + turns, within + _error_of(turns))


def _error_of(turns: int) -> int:
    return 1 + math.floor(abs(turns) * _PERIOD_ERROR)
