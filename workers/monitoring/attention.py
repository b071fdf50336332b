"""All that needs a person, each with the one command that mends exactly that.

The front page and `dprep status` both show this list, and the banner follows from it. To put
something new before the operator, write a function that returns a `Group`, and add it to `groups`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dprep import segments, timescale
from dprep.archive.orders import Order
from dprep.errors import counted
from dprep.orbit import iers
from dprep.planning.segment_state import State
from dprep.streams import Stream
from workers.folder import advice
from workers.folder.offers import Offer
from workers.folder.requests import Request
from workers.folder.root import Root
from workers.monitoring.history import order_text
from workers.monitoring.overview import MOST_LISTED, HeldUp, Overview
from workers.store.views import View

_LET_IT_GO = "Or, to let it go"
_GIVE_A_NUMBER = "With the number of the orbit then in progress for N"


class Remedy(NamedTuple):
    purpose: str
    command: str


@dataclass(frozen=True)
class Entry:
    title: str
    detail: str
    remedies: Sequence[Remedy] = ()
    since: float | None = None  # Unix time
    page: tuple[Stream, int] | None = None  # the segment that it is about


@dataclass(frozen=True)
class Group:
    id: str
    heading: str
    entries: Sequence[Entry]
    alert: str = ""  # its line on the banner, if it needs a person now
    unlisted: int = 0  # how many more there are than `entries`
    for_all: Remedy | None = None
    is_routine: bool = False  # it is on the page even when it is empty


def groups(root: Root, seen: Overview, reach: int) -> list[Group]:
    """The most urgent first. One orbit number frees segments up to `reach` apart."""
    unnumbered = [one for one in seen.waiting if one.view.lacks_orbit_number]
    every = [
        _count_changes(root, seen.count_changes),
        _unnumbered(root, unnumbered),
        _halted(root, _first_of_each_run(seen.halted, reach)),
        _failed(root, seen),
        _past_iers_table(root, seen.past_iers_table),
        _set_aside(root, seen),
        _failed_offers(root, seen.failed_offers),
        _not_understood(root, seen.offers_not_understood),
        _recalls(root, seen.recalled_offers),
        _requests(root, seen.requests),
        _waits(root, seen),
        _rejected(root, seen),
    ]
    return [group for group in every if group.entries or group.is_routine]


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


def withdrawals(root: Root, withdrawn: Sequence[Order]) -> Group:
    """These need nobody, and are shown so that each can be undone."""
    entries = [
        Entry(
            title=order.why,
            detail="It is out of use.",
            remedies=[Remedy("To use it again", advice.restore(root, order.subjects[0]))],
            since=order.given,
        )
        for order in withdrawn
    ]
    return Group("withdrawn", "Withdrawn", entries)


def _count_changes(root: Root, changes: Sequence[Order]) -> Group:
    entries = []
    for order in changes:
        undo = _GIVE_A_NUMBER if order.was_within else "To undo it"
        remedies = [
            Remedy(undo, advice.undo_boot(root, order)),
            Remedy("Or, if it is right", advice.dismiss(root, order.id)),
        ]
        detail = f"It renumbers the archive from there: {advice.count_change_text(order)}."
        entries.append(Entry(order_text(order), detail, remedies, since=order.given))
    shifts = " and ".join(f"{order.shift:+,}" for order in changes)
    return Group(
        "count-changes", "Orbit count changed", entries, f"The orbit count was moved by {shifts}"
    )


def _first_of_each_run(held: Sequence[HeldUp], reach: int) -> list[HeldUp]:
    """`held` is in order of time."""
    firsts = []
    last_segment = None
    for one in held:
        if last_segment is None or one.segment - last_segment > reach:
            firsts.append(one)
        last_segment = one.segment
    return firsts


def _unnumbered(root: Root, waiting: Sequence[HeldUp]) -> Group:
    """Only the earliest. Each of the others has its own command among the waits."""
    entries = []
    if waiting:
        detail = "It will halt without one, and so will those that follow it."
        entries.append(_of_segment(root, waiting[0], detail, _GIVE_A_NUMBER))
    heading = "Waiting for an orbit number"
    return Group("unnumbered", heading, entries, alert=heading)


def _halted(root: Root, firsts: Sequence[HeldUp]) -> Group:
    entries = [
        _of_segment(root, one, f"From here there is {one.view.detail}.", _GIVE_A_NUMBER)
        for one in firsts
    ]
    return Group("halted", "Halted", entries, alert="Halted for an orbit number")


def _failed(root: Root, seen: Overview) -> Group:
    entries = []
    for one in seen.failed:
        failures = [view.failure for view in one.views.values()]
        dismissal = Remedy(_LET_IT_GO, advice.dismiss(root, *failures))
        entries.append(_of_segment(root, one, one.view.detail, _how_to_mend(one.view), dismissal))
    lost = sum(one.view.is_lost for one in seen.failed)
    parts = {"failed run": len(entries) - lost, "lost product": lost}
    alert = " and ".join(counted(number, noun) for noun, number in parts.items() if number)
    if len({one.segment for one in seen.failed}) >= MOST_LISTED:
        alert = f"At least {alert}"
    return Group("failed", "Failed runs and lost products", entries, alert)


def _how_to_mend(view: View) -> str:
    if view.is_lost:
        return "To make it again"
    if view.lacks_ephemeris:
        return "Deliver that ephemeris, and it is made by itself"
    return "Once the cause is mended"


def _past_iers_table(root: Root, flagged: Sequence[int]) -> Group:
    entries = []
    for first, last in segments.runs_of(flagged):
        streams = Stream.EPHEMERIS, Stream.EDOS_ATTITUDE
        entries.append(
            Entry(
                title=f"{Stream.EPHEMERIS.label}, {segments.in_brief(first, last)}",
                detail=f"It is flagged, as the table ended too soon. To renew that, {iers.RENEW}.",
                remedies=[Remedy("Then", advice.reprocess_span(root, first, last, streams))],
                page=(Stream.EPHEMERIS, first),
            )
        )
    alert = f"{counted(len(flagged), 'segment')} past the end of the IERS table"
    return Group("past-iers-table", "Past the IERS table", entries, alert)


def _set_aside(root: Root, seen: Overview) -> Group:
    entries = [
        Entry(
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
    alert = f"{counted(len(entries), 'message')} refused for good"
    return Group("set-aside", "Set aside", entries, alert)


def _failed_offers(root: Root, offers: Sequence[Offer]) -> Group:
    entries = [_of_offer(root, offer) for offer in offers]
    return Group("hand-offs", "Failed hand-offs", entries, counted(len(entries), "failed hand-off"))


def _not_understood(root: Root, offers: Sequence[Offer]) -> Group:
    entries = [_of_offer(root, offer) for offer in offers]
    alert = f"{counted(len(entries), 'answer')} from the archive not understood"
    return Group("not-understood", "Replies not understood", entries, alert)


def _of_offer(root: Root, offer: Offer) -> Entry:
    remedies = [
        Remedy("To offer it again", advice.resend(root, offer.granule)),
        Remedy(_LET_IT_GO, advice.dismiss(root, offer.pdr_name)),
    ]
    return Entry(offer.pdr_name, offer.reason, remedies, since=offer.since)


def _recalls(root: Root, offers: Sequence[Offer]) -> Group:
    entries = [
        Entry(
            title=offer.granule,
            detail="The archive has it, but its input is withdrawn. Ask the archive to remove it.",
            remedies=[Remedy("When that is done", advice.dismiss(root, offer.pdr_name))],
            since=offer.since,
        )
        for offer in offers
    ]
    alert = f"{counted(len(entries), 'withdrawn granule')} in the archive"
    return Group("recalls", "To be removed from the archive", entries, alert)


def _requests(root: Root, requests: Sequence[Request]) -> Group:
    entries = [
        Entry(
            title=f"{one.stream.label}, {segments.in_brief(one.first, one.last)}",
            detail=f"{_as_sentence(one.reason)}. Ask FDD for {one.span}.",
            remedies=answers_to(root, one),
            since=one.opened,
            page=(one.stream, one.first),
        )
        for one in reversed(requests)
    ]
    alert = counted(len(entries), "open request") if entries else ""
    return Group("requests", "Open requests", entries, alert, is_routine=True)


def _waits(root: Root, seen: Overview) -> Group:
    entries = []
    for one in seen.waiting:
        until = f", until {timescale.wall_iso(one.view.until)}" if one.view.until else ""
        purpose = _GIVE_A_NUMBER if one.view.lacks_orbit_number else "To end the wait now"
        detail = f"For {'; '.join(one.view.waits_for)}{until}."
        entries.append(_of_segment(root, one, detail, purpose))
    waiting = sum(counts.get(State.WAITING, 0) for counts in seen.counts.values())
    unlisted = max(waiting - sum(len(one.streams) for one in seen.waiting), 0)
    return Group("waits", "Waiting", entries, unlisted=unlisted, is_routine=True)


def _rejected(root: Root, seen: Overview) -> Group:
    entries = [
        Entry(
            title=one.name,
            detail=f"{one.reason}. See {one.path}",
            remedies=[Remedy("Once it is dealt with", advice.dismiss(root, one.id))],
            since=one.when,
        )
        for one in seen.rejected
    ]
    recent = seen.rejected_in_last_day
    unlisted = seen.rejected_count - len(entries)
    clear_all = Remedy("To clear every rejected file", advice.dismiss(root, "--rejected"))
    return Group(
        "rejected",
        "Rejected files",
        entries,
        alert=f"{counted(recent, 'file')} rejected in the last day" if recent else "",
        unlisted=unlisted,
        for_all=clear_all if unlisted or len(entries) > 1 else None,
        is_routine=True,
    )


def _of_segment(root: Root, held: HeldUp, detail: str, purpose: str, *others: Remedy) -> Entry:
    command = command_for(root, held.segment, held.streams, held.view)
    labels = " and ".join(stream.label for stream in held.streams)
    return Entry(
        title=f"{labels}, {segments.in_brief(held.segment)}",
        detail=detail,
        remedies=[Remedy(purpose, command), *others] if command else others,
        page=(held.streams[0], held.segment),
    )


def _as_sentence(text: str) -> str:
    return text[:1].upper() + text[1:]
