"""Why a product was made, in words for its history.

A slot keeps the `Basis` of its last run that did not fail. The cause is how the new recipe
differs from that. An order is named only if it explains one of those differences.
"""

from collections.abc import Sequence

from dprep import segments
from dprep.archive.deliveries import SourceKey
from dprep.archive.ledger import Basis, Slot
from dprep.archive.orders import Boot, Order, Restore, UndoBoot, Withdraw, of_kind
from dprep.planning.rules import Recipe
from dprep.planning.sources import Source
from dprep.streams import Stream


def basis_of(recipe: Recipe) -> Basis:
    is_counted = recipe.count and recipe.stream is Stream.EPHEMERIS
    return Basis(
        own=recipe.own.key,
        preceding=recipe.preceding.key if recipe.preceding else None,
        following=recipe.following.key if recipe.following else None,
        orbit_number=recipe.count.origin.number if recipe.count and is_counted else None,
        ephemeris=tuple(name for _, name in recipe.ephemeris),
        last_order=max((order.given for order in recipe.orders), default=0.0),
        hole_from=recipe.hole_from,
    )


def cause_of(recipe: Recipe, slot: Slot, orbits: Sequence[int], *, was_lost: bool) -> str:
    """`slot` is as the run before left it. `orbits` has the numbers of the new product's.

    `was_lost` says that a file of the product that it replaces is damaged or gone.
    """
    if not slot.versions:
        return "; ".join(_of_own_input(recipe.own, None, slot, ()))
    causes = []
    had_input = slot.current or slot.error  # or else there was nothing to reprocess
    if recipe.redo.given > slot.redo and had_input:
        causes.append("an order: reprocess")
    if slot.basis:
        causes += _differences(recipe, slot, slot.basis, orbits)
    else:  # it was recovered
        causes += _of_own_input(recipe.own, slot.versions[0].source, slot, ())
    if news := recipe.news_of_tables(slot):
        causes.append(news)
    elif slot.versions[0].summary.follows_missed_leap != recipe.follows_missed_leap:
        causes.append(
            "a leap second that no table lists"
            if recipe.follows_missed_leap
            else "a new table of leap seconds"
        )
    if was_lost:
        causes.append("the version before was damaged or gone")
    if causes:
        return "; ".join(dict.fromkeys(causes))  # one order may explain several differences
    if slot.provisional and not recipe.is_provisional:
        return "its wait ended"
    if slot.has_context:
        return "a neighbour, on the side of a long gap"
    if slot.basis is None:
        return "a neighbour, or the orbit count"
    return "its records were checked again"


def _differences(recipe: Recipe, slot: Slot, old: Basis, orbits: Sequence[int]) -> list[str]:
    new = basis_of(recipe)
    new_orders = [order for order in recipe.orders if order.given > old.last_order]
    # A stream that lost all its input keeps its basis, but has no product.
    causes = _of_own_input(recipe.own, old.own if slot.current else None, slot, new_orders)

    if _is_renumbered(old, new, slot.versions[0].orbits, orbits):
        is_booted = any(isinstance(order, Boot | UndoBoot) for order in new_orders)
        what = "an order: boot" if is_booted else "the orbit count"
        causes.append(f"{what}, which changed orbit {old.orbit_number} to {new.orbit_number}")

    # The recipe of a fill names no neighbours, so that of real data cannot be compared with it.
    if old.own.deliveries and new.own.deliveries:
        causes += _of_neighbour("preceding", recipe.preceding, old.preceding, new_orders)
        causes += _of_neighbour("following", recipe.following, old.following, new_orders)
        if new.hole_from != old.hole_from and new.preceding is None and old.preceding is None:
            causes.append("a neighbour: the hole before it has changed")

    if made := [name for name in new.ephemeris if name not in old.ephemeris]:
        causes.append(f"a new ephemeris product: {', '.join(made)}")
    return causes


def _is_renumbered(
    old: Basis, new: Basis, old_orbits: Sequence[int], new_orbits: Sequence[int]
) -> bool:
    """A count that merely starts from another orbit renumbers nothing."""
    if new.orbit_number == old.orbit_number:
        return False
    if new.own == old.own:
        return list(new_orbits) != list(old_orbits)
    return set(new_orbits).isdisjoint(old_orbits)  # other records may touch an orbit more or less


def _of_own_input(
    own: Source, old_key: SourceKey | None, slot: Slot, orders: Sequence[Order]
) -> list[str]:
    if own.key == old_key:
        return []
    causes = _orders_behind(old_key, own.key, orders)
    if not own.pieces:
        return [*causes, f"a fill, since nothing came for {segments.iso(own.segment)}"]

    used_before = _deliveries_of(old_key)
    for version in slot.versions:
        used_before |= _deliveries_of(version.source)
    new = [piece.origin for piece in own.copies if piece.origin.short_sha256 not in used_before]
    if causes:  # a withdrawal uncovers deliveries that were there all along
        new = [origin for origin in new if origin.arrived > slot.versions[0].produced]
    if new:
        causes.append(f"a new delivery: {', '.join(origin.name for origin in new)}")
    return causes or [_of_known_deliveries(own, old_key)]


def _of_known_deliveries(own: Source, old_key: SourceKey | None) -> str:
    """With no new delivery and no order, as when a replacement is refused or accepted anew."""
    in_use_before = _deliveries_of(old_key)
    origins = (piece.origin for piece in own.pieces)
    returned = [origin.name for origin in origins if origin.short_sha256 not in in_use_before]
    if not returned:
        return "a delivery went out of use"
    has_displaced_another = not in_use_before <= _deliveries_of(own.key)
    where = ", in place of another" if has_displaced_another else ""
    return f"a delivery came back into use{where}: {', '.join(returned)}"


def _of_neighbour(
    side: str, source: Source | None, old_key: SourceKey | None, orders: Sequence[Order]
) -> list[str]:
    new_key = source.key if source else None
    if new_key == old_key:
        return []
    if causes := _orders_behind(old_key, new_key, orders):
        return causes
    what = f"now has {source.name}" if source else "has gone"
    return [f"a neighbour: the {side} segment {what}"]


def _orders_behind(
    old_key: SourceKey | None, new_key: SourceKey | None, orders: Sequence[Order]
) -> list[str]:
    """The withdrawals of deliveries that have left a source, and the restorations of those that
    have entered it."""
    left = _deliveries_of(old_key) - _deliveries_of(new_key)
    entered = _deliveries_of(new_key) - _deliveries_of(old_key)
    behind: list[Order] = [one for one in of_kind(Withdraw, orders) if one.sha256[:24] in left]
    behind += [one for one in of_kind(Restore, orders) if one.sha256[:24] in entered]
    return [f"an order: {order}" for order in behind]


def _deliveries_of(key: SourceKey | None) -> set[str]:
    return set(key.deliveries if key else ())
