"""Why a product was made, in words for its history."""

from dprep import segments
from dprep.archive.ledger import Basis, Slot
from dprep.planning.rules import Recipe
from dprep.planning.sources import Source
from dprep.streams import Stream


def basis_of(recipe: Recipe) -> Basis:
    is_counted = recipe.count and recipe.stream is Stream.EPHEMERIS
    return Basis(
        own=recipe.own.key,
        preceding=recipe.preceding.key if recipe.preceding else "",
        following=recipe.following.key if recipe.following else "",
        orbit_number=recipe.count.origin.number if recipe.count and is_counted else None,
        ephemeris=tuple(name for _, name in recipe.ephemeris),
        last_order=recipe.last_order.given if recipe.last_order else 0.0,
    )


def cause_of(recipe: Recipe, slot: Slot) -> str:
    """`slot` is as the run before left it."""
    if not slot.versions:
        return _delivery(recipe.own, "")
    causes = []
    if recipe.redo > slot.redo:
        causes.append("an order: reprocess")
    if slot.basis:
        causes += _changes(recipe, slot.basis)
    elif recipe.own.key != slot.versions[0].source_key:  # an older release's
        causes.append(_delivery(recipe.own, slot.versions[0].source_key))
    if causes:
        return "; ".join(causes)
    if slot.provisional and not recipe.is_provisional:
        return "its wait ended"
    if slot.has_context:
        return "a neighbour further off, on the side of a long gap"
    return (
        "a neighbour, or the orbit count"
        if slot.basis is None
        else "its records were checked again"
    )


def _changes(recipe: Recipe, old: Basis) -> list[str]:
    new = basis_of(recipe)
    if recipe.last_order and new.last_order != old.last_order:
        return [f"an order: {recipe.last_order.kind} {recipe.last_order.why}"]
    found = []
    if new.own != old.own:
        found.append(_delivery(recipe.own, old.own))
    elif new.orbit_number != old.orbit_number:
        found.append(
            f"an order: boot, which changed orbit {old.orbit_number} to {new.orbit_number}"
        )
    for side, source in (("preceding", recipe.preceding), ("following", recipe.following)):
        if getattr(new, side) != getattr(old, side):
            what = f"now has {source.name}" if source else "has gone"
            found.append(f"a neighbour: the {side} segment {what}")
    if made := [name for name in new.ephemeris if name not in old.ephemeris]:
        found.append(f"a new ephemeris product: {', '.join(made)}")
    return found


def _delivery(own: Source, old_key: str) -> str:
    if not own.pieces:
        return f"a fill, since nothing came for {segments.iso(own.segment)}"
    names = [one.origin.name for one in own.pieces if one.origin.short_sha256 not in old_key]
    return f"a new delivery: {', '.join(names)}" if names else "a delivery went out of use"
