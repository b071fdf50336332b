"""All that needs a person, each with the one command that mends exactly that.

To put something new before the operator, write a function that returns a `Concern`, and add it to
`concerns`.
"""

from collections.abc import Sequence
from dataclasses import replace

from dprep import segments, timescale
from dprep.archive.orders import Boot, Withdraw
from dprep.errors import counted
from dprep.orbit.table_files import TableKind
from dprep.planning.segment_state import State
from dprep.streams import Stream
from workers.folder import advice
from workers.folder.offers import Offer
from workers.folder.requests import Request
from workers.folder.root import Root
from workers.monitoring.concerns import Concern, Item, Remedy, Severity
from workers.monitoring.overview import MOST_LISTED, HeldUp, Overview
from workers.store.views import View

_TABLES = {
    TableKind.IERS: ("past-iers-table", "Past the end of the IERS table", "finals2000A.all"),
    TableKind.LEAP_SECONDS: ("past-leap-table", "After a missed leap second", "Leap_Second.dat"),
}
_LET_IT_GO = "Or, to let it go"
_GIVE_A_NUMBER = "With the number of the orbit then in progress for N"


def concerns(root: Root, seen: Overview, reach: int) -> list[Concern]:
    """The most urgent first. One orbit number frees segments up to `reach` apart."""
    unnumbered = [one for one in seen.waiting if one.view.lacks_orbit_number]
    of_archive = [
        _count_changes(root, seen.count_changes),
        _unnumbered(root, unnumbered),
        _halted(root, _first_of_each_run(seen.halted, reach)),
        _failed(root, seen),
        _lacking_table(root, seen.past_iers_table, TableKind.IERS),
        _lacking_table(root, seen.past_leap_table, TableKind.LEAP_SECONDS),
        _set_aside(root, seen),
        _failed_offers(root, seen.failed_offers),
        _not_understood(root, seen.offers_not_understood),
        _recalls(root, seen.recalled_offers),
        _misnumbered(root, seen.misnumbered_offers),
        _requests(root, seen.requests),
        _waits(root, seen),
        _rejected(root, seen),
        _withdrawals(root, seen.withdrawn),
    ]
    return [*seen.health.concerns, *(one for one in of_archive if one.items or one.is_routine)]


def _listing(kind: str, heading: str, items: Sequence[Item], cause: str = "") -> Concern:
    """It needs a person if it has both items and a `cause` for the banner."""
    severity = Severity.ACTION if items and cause else Severity.NOTICE
    return Concern(kind, severity, cause or heading, heading=heading, items=items)


def command_for(root: Root, segment: int, streams: Sequence[Stream], view: View) -> str:
    """What the operator can run about a segment in this state; empty if nothing."""
    if view.lacks_orbit_number:
        return advice.boot(root, segment)
    if view.lacks_ephemeris:  # it runs again by itself once that has come
        return advice.deliver(root, Stream.EPHEMERIS)
    if view.state is State.FAILED:
        return advice.reprocess(root, segment, streams)
    return advice.release(root, segment, streams) if view.until else ""


def answers_to(root: Root, request: Request) -> list[Remedy]:
    return [
        Remedy("When its file has come", advice.deliver(root, request.stream)),
        Remedy("Or, if FDD has no data", advice.cancel(root, request.id)),
    ]


def _withdrawals(root: Root, withdrawn: Sequence[Withdraw]) -> Concern:
    """These are shown so that each can be undone."""
    items = [
        Item(
            title=order.name,
            detail="It is out of use.",
            remedies=[Remedy("To use it again", advice.restore(root, order.sha256))],
            since=order.given,
        )
        for order in withdrawn
    ]
    return _listing("withdrawn", "Withdrawn", items)


def _count_changes(root: Root, changes: Sequence[Boot]) -> Concern:
    items = []
    for order in changes:
        remedies = [
            Remedy("To undo it", advice.undo_boot(root, order)),
            Remedy("Or, if it is right", advice.dismiss(root, order.id)),
        ]
        detail = f"It renumbers the archive from there: {advice.count_change_text(order)}."
        items.append(Item(str(order), detail, remedies, since=order.given))
    shifts = " and ".join(f"{order.shift:+,}" for order in changes)
    cause = f"The orbit count was moved by {shifts}"
    return _listing("count-changes", "Orbit count changed", items, cause)


def _first_of_each_run(held: Sequence[HeldUp], reach: int) -> list[HeldUp]:
    """`held` is in order of time."""
    firsts = []
    last_segment = None
    for one in held:
        if last_segment is None or one.segment - last_segment > reach:
            firsts.append(one)
        last_segment = one.segment
    return firsts


def _unnumbered(root: Root, waiting: Sequence[HeldUp]) -> Concern:
    """Only the earliest. Each of the others has its own command among the waits."""
    items = []
    if waiting:
        detail = "It will halt without one, and so will those that follow it."
        items.append(_of_segment(root, waiting[0], detail, _GIVE_A_NUMBER))
    heading = "Waiting for an orbit number"
    return _listing("unnumbered", heading, items, heading)


def _halted(root: Root, firsts: Sequence[HeldUp]) -> Concern:
    items = [
        _of_segment(root, one, f"From here there is {one.view.detail}.", _GIVE_A_NUMBER)
        for one in firsts
    ]
    return _listing("halted", "Halted", items, "Halted for an orbit number")


def _failed(root: Root, seen: Overview) -> Concern:
    items = []
    for one in seen.failed:
        failures = [view.failure for view in one.views.values()]
        dismissal = Remedy(_LET_IT_GO, advice.dismiss(root, *failures))
        items.append(_of_segment(root, one, one.view.detail, _how_to_mend(one.view), dismissal))
    lost = sum(one.view.is_lost for one in seen.failed)
    parts = {"failed run": len(items) - lost, "lost product": lost}
    alert = " and ".join(counted(number, noun) for noun, number in parts.items() if number)
    if len({one.segment for one in seen.failed}) >= MOST_LISTED:
        alert = f"At least {alert}"
    return _listing("failed", "Failed runs and lost products", items, alert)


def _how_to_mend(view: View) -> str:
    if view.is_lost:
        return "To make it again"
    if view.lacks_ephemeris:
        return "Deliver that ephemeris, and it is made by itself"
    return "Once the cause is mended"


def _lacking_table(root: Root, flagged: Sequence[int], kind: TableKind) -> Concern:
    id, heading, file = _TABLES[kind]
    items = [
        Item(
            title=f"{Stream.EPHEMERIS.label}, {segments.in_brief(first, last)}",
            detail="It is unusable until a newer table comes, and is then made again by itself.",
            remedies=[Remedy("To renew the table", advice.drop(root, file))],
            page=(Stream.EPHEMERIS, first),
        )
        for first, last in segments.runs_of(flagged)
    ]
    return _listing(
        id, heading, items, f"{counted(len(flagged), 'segment')} {heading[0].lower()}{heading[1:]}"
    )


def _set_aside(root: Root, seen: Overview) -> Concern:
    items = [
        Item(
            title=_as_sentence(one.what),
            detail=one.reason,
            remedies=[
                Remedy("To send it again", advice.remail(root, one.id)),
                Remedy(_LET_IT_GO, advice.dismiss(root, one.id)),
            ],
            since=one.when,
        )
        for one in sorted(seen.set_aside, key=lambda one: one.when, reverse=True)
    ]
    alert = f"{counted(len(items), 'message')} refused for good"
    return _listing("set-aside", "Set aside", items, alert)


def _failed_offers(root: Root, offers: Sequence[Offer]) -> Concern:
    items = [_of_offer(root, offer) for offer in offers]
    found = _listing("hand-offs", "Failed hand-offs", items, counted(len(items), "failed hand-off"))
    for_all = Remedy("To offer them all again", advice.resend_failed(root))
    return replace(found, remedies=[for_all]) if len(items) > 1 else found


def _not_understood(root: Root, offers: Sequence[Offer]) -> Concern:
    items = [_of_offer(root, offer) for offer in offers]
    alert = f"{counted(len(items), 'answer')} from the archive not understood"
    return _listing("not-understood", "Replies not understood", items, alert)


def _of_offer(root: Root, offer: Offer) -> Item:
    remedies = [
        Remedy("To offer it again", advice.resend(root, offer.granule)),
        Remedy(_LET_IT_GO, advice.dismiss(root, offer.pdr_name)),
    ]
    return Item(offer.pdr_name, offer.reason, remedies, since=offer.since)


def _misnumbered(root: Root, offers: Sequence[Offer]) -> Concern:
    items = [
        Item(
            title=offer.granule,
            detail=f"{_as_sentence(offer.reason)}. See that the archive does not keep it.",
            remedies=[Remedy("When that is done", advice.dismiss(root, offer.granule))],
            since=offer.since,
        )
        for offer in offers
    ]
    alert = f"The archive was offered {counted(len(items), 'granule')} with wrong orbit numbers"
    found = _listing("misnumbered", "Wrong granules offered", items, alert)
    for_all = Remedy("When all are dealt with", advice.dismiss(root, "--misnumbered"))
    return replace(found, remedies=[for_all]) if len(items) > 1 else found


def _recalls(root: Root, offers: Sequence[Offer]) -> Concern:
    items = [
        Item(
            title=offer.granule,
            detail="The archive has it, but its input is withdrawn. Ask the archive to remove it.",
            remedies=[Remedy("When that is done", advice.dismiss(root, offer.pdr_name))],
            since=offer.since,
        )
        for offer in offers
    ]
    alert = f"{counted(len(items), 'withdrawn granule')} in the archive"
    return _listing("recalls", "To be removed from the archive", items, alert)


def _requests(root: Root, requests: Sequence[Request]) -> Concern:
    items = [
        Item(
            title=f"{one.stream.label}, {segments.in_brief(one.first, one.last)}",
            detail=f"{_as_sentence(one.reason)}. Ask FDD for {one.span}.",
            remedies=answers_to(root, one),
            since=one.opened,
            page=(one.stream, one.first),
        )
        for one in reversed(requests)
    ]
    found = _listing("requests", "Open requests", items, counted(len(items), "open request"))
    return replace(found, is_routine=True)


def _waits(root: Root, seen: Overview) -> Concern:
    items = []
    for one in seen.waiting:
        until = f", until {timescale.wall_iso(one.view.until)}" if one.view.until else ""
        purpose = _GIVE_A_NUMBER if one.view.lacks_orbit_number else "To end the wait now"
        detail = f"For {'; '.join(one.view.waits_for)}{until}."
        items.append(_of_segment(root, one, detail, purpose))
    waiting = sum(counts.get(State.WAITING, 0) for counts in seen.counts.values())
    unlisted = max(waiting - sum(len(one.streams) for one in seen.waiting), 0)
    return replace(_listing("waits", "Waiting", items), unlisted=unlisted, is_routine=True)


def _rejected(root: Root, seen: Overview) -> Concern:
    items = [
        Item(
            title=one.name,
            detail=f"{one.reason}. See {one.path}",
            remedies=[Remedy("Once it is dealt with", advice.dismiss(root, one.id))],
            since=one.when,
        )
        for one in seen.rejected
    ]
    recent = seen.rejected_in_last_day
    unlisted = seen.rejected_count - len(items)
    clear_all = Remedy("To clear every rejected file", advice.dismiss(root, "--rejected"))
    alert = f"{counted(recent, 'file')} rejected in the last day" if recent else ""
    return replace(
        _listing("rejected", "Rejected files", items, alert),
        remedies=[clear_all] if unlisted or len(items) > 1 else [],
        unlisted=unlisted,
        is_routine=True,
    )


def _of_segment(root: Root, held: HeldUp, detail: str, purpose: str, *others: Remedy) -> Item:
    command = command_for(root, held.segment, held.streams, held.view)
    labels = " and ".join(stream.label for stream in held.streams)
    return Item(
        title=f"{labels}, {segments.in_brief(held.segment)}",
        detail=detail,
        remedies=[Remedy(purpose, command), *others] if command else others,
        page=(held.streams[0], held.segment),
    )


def _as_sentence(text: str) -> str:
    return text[:1].upper() + text[1:]
