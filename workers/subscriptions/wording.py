"""The words of each mail."""

import textwrap
from collections.abc import Callable, Sequence

from dprep import segments, timescale
from dprep.archive.ledger import Version
from dprep.files.stored import sha256
from dprep.orbit import iers
from dprep.quality.paper.summary import Summary
from dprep.settings.station import Subscription
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Stream
from workers.folder import advice
from workers.folder.advice import format_duration
from workers.folder.failures import Failure
from workers.folder.offers import Offer
from workers.folder.requests import Request
from workers.folder.root import Root
from workers.folder.spool import Mail

_ALL_MISSING = "Missing:        100%\n"
_MOST_IN_A_DIGEST = 1000
OfOffer = Callable[[Root, Offer, str, tuple[str, ...]], Mail]

_MENDS_ITSELF = "They are made again by themselves once a newer table has come:\n\n"


def _what(stream: Stream) -> str:
    return "ephemeris" if stream is Stream.EPHEMERIS else "attitude"


def _percentages(summary: Summary) -> str:
    interpolated, missing, out_of_bounds = summary.percentages
    rows = (
        ("Missing:", missing, "Missing", summary.met_missing),
        ("Out of bounds:", out_of_bounds, "OutofBounds", summary.met_out_of_bounds),
        ("Interpolated:", interpolated, "Interpolated", summary.met_interpolated),
    )
    text = "".join("{:<16}{:.2f}% (QAPercent{}Data = {})\n".format(*row) for row in rows)
    return f"{text}Usable:         {summary.percent_usable:.2f}%\n"


def opening(root: Root, craft: Spacecraft, request: Request) -> Mail:
    start = segments.iso(request.first)
    what = _what(request.stream)
    if request.kind == "halt":
        body = (
            f"Processing has halted at {start}:\n{request.reason}.\n\n"
            "Get the number N of the orbit in progress at that time from the Flight\n"
            f"Operations Team, and run:\n\n    {advice.boot(root, request.first)}\n\n"
            "Or give that command --tle FILE, with a TLE of about that date, in place of\n"
            "--initial-orbit. The halted segments then go on by themselves.\n"
        )
        return Mail(request.id, request.to, f"Halted at {start}: orbit number needed", body)
    body = (
        f"Ask FDD for {craft.name} {what} for exactly this span:\n\n    {request.span}\n\n"
        f"Granule:        {request.granule or 'none'}\n"
        f"Reason:         {request.reason}\n"
        f"{_percentages(request.summary) if request.summary else _ALL_MISSING}"
        f"Request:        {request.id}\n\n"
        f"Put FDD's file in the inbox, and this request closes by itself:\n\n"
        f"    {advice.deliver(root, request.stream)}\n\n"
        f"If FDD cannot answer it:\n\n    {advice.cancel(root, request.id)}\n"
    )
    subject = f"Replacement {what} needed: {request.span}"
    return Mail(request.id, request.to, subject, body, plot_of=request.granule)


def closing(request: Request, outcome: str) -> Mail:
    body = (
        f"Request {request.id} is closed. Nothing more is needed.\n\n"
        f"Span:     {request.span}\nOutcome:  {outcome}\n"
    )
    subject = f"Request closed: {_what(request.stream)}, {request.span}"
    return Mail(f"{request.id}-closed", request.to, subject, body, reply_to=request.id)


def notice(name: str, segment: int, version: Version, to: tuple[str, ...]) -> Mail:
    body = (
        f"A granule that you subscribe to is in the archive.\n\nGranule:        {name}\n"
        f"Span:           {segments.span(segment)}\n{_percentages(version.summary)}"
        f"Produced:       {timescale.wall_iso(version.produced)}\n"
    )
    return Mail(f"made-{name}", to, f"New granule {name}", body)


def failed(root: Root, failure: Failure, to: tuple[str, ...]) -> Mail:
    if not failure.pge:
        body = f"File:   {failure.subject}\nError:  {failure.error}\n\n{failure.advice}\n"
        return Mail(f"failed-{failure.id}", to, f"Rejected file: {failure.subject}", body)
    body = (
        f"FailedPGEName:     {failure.pge.executable}\nFailedPGEVersion:  {failure.pge_version}\n"
        f"Input:             {failure.subject}\nError:             {failure.error}\n"
        f"PCF and logs:      {root.failed / failure.tar_name}\n\n{failure.advice}\n"
    )
    return Mail(f"failed-{failure.id}", to, f"Failed PGE: {failure.subject}", body)


def expiring(subscription: Subscription, key: str) -> Mail:
    body = (
        f"The subscription '{subscription.name}' ends with {subscription.expires}. After that day\n"
        "it sends nothing. To keep it, change or remove `expires` in the station's\n"
        "settings, and send the station SIGHUP.\n"
    )
    subject = f"Subscription {subscription.name} expires on {subscription.expires}"
    return Mail(f"expiry-{key}-{subscription.expires}", subscription.to, subject, body)


def digest(gathered: Sequence[Mail]) -> Mail:
    parts = [
        f"{one.subject}\n{textwrap.indent(one.body, '    ')}\n"
        for one in gathered[:_MOST_IN_A_DIGEST]
    ]
    if more := len(gathered[_MOST_IN_A_DIGEST:]):
        parts.append(f"And {more} more, each with its reason under rejected/.\n")
    id = sha256(" ".join(one.id for one in gathered).encode())[:16]
    return Mail(
        f"digest-{id}",
        gathered[0].to,
        f"Digest: {len(gathered)} more files rejected",
        "".join(parts),
    )


def silent(root: Root, last: float, seconds: float, to: tuple[str, ...]) -> Mail:
    since = f"The last came at {timescale.wall_iso(last)}." if last else "None has come yet."
    body = (
        f"The feed is silent: no Level 0 has been taken in for {format_duration(seconds)}.\n"
        f"{since}\n\n"
        f"The station is running. Ask EDOS whether it is sending to {root.inbox},\n"
        "and see whether its files have been rejected. A second mail will say when data resumes.\n"
    )
    return Mail(
        f"silence-{last:.3f}", to, f"Feed silent: no Level 0 for {format_duration(seconds)}", body
    )


def resumed(before: float, last: float, to: tuple[str, ...]) -> Mail:
    body = f"Level 0 was taken in again at {timescale.wall_iso(last)}. Nothing more is needed.\n"
    id = f"silence-{before:.3f}"
    return Mail(f"{id}-ended", to, "Feed resumed: Level 0 is coming again", body, reply_to=id)


def past_iers_table(root: Root, segment: int, use: iers.TableUsed, to: tuple[str, ...]) -> Mail:
    """One for each table, however many segments it is too short for."""
    body = (
        f"From {segments.iso(segment)}, Earth-fixed states lie too far past the IERS table\n"
        f"{use}. They are unusable, and FDD is not asked:\nthe data may be sound.\n\n"
        f"{_MENDS_ITSELF}    {advice.drop(root, 'finals2000A.all')}\n"
    )
    return Mail(f"iers-{use.sha256}", to, "The IERS table has run out: renew it", body)


def missed_leap(root: Root, segment: int, to: tuple[str, ...]) -> Mail:
    """One for each table."""
    expiry = timescale.date_of(timescale.leap_seconds().expires_day)
    body = (
        f"The table of leap seconds expired on {expiry}, and the orbit has since stepped by one\n"
        f"second. The granules that follow, such as {segments.iso(segment)}, are unusable, and\n"
        f"FDD is not asked.\n\n{_MENDS_ITSELF}    {advice.drop(root, 'Leap_Second.dat')}\n"
    )
    return Mail(f"leap-{expiry}", to, "A leap second has been missed: renew the table", body)


def offer_failed(root: Root, offer: Offer, reason: str, to: tuple[str, ...]) -> Mail:
    body = (
        f"The archive has not taken a granule.\n\nPDR:     {offer.pdr_name}\n"
        f"Reason:  {reason}\n\nTo offer it again:\n\n    {advice.resend(root, offer.granule)}\n"
    )
    return Mail(_id_of(offer, reason), to, f"Hand-off failed: {offer.pdr_name}", body)


def superseded_offer_failed(root: Root, offer: Offer, reason: str, to: tuple[str, ...]) -> Mail:
    body = (
        f"The archive has not taken a granule.\n\nPDR:     {offer.pdr_name}\n"
        f"Reason:  {reason}\n\nA newer version has taken its place, so it is not offered again.\n"
    )
    return Mail(_id_of(offer, reason), to, f"Hand-off failed: {offer.pdr_name}", body)


def reply_not_understood(root: Root, offer: Offer, reason: str, to: tuple[str, ...]) -> Mail:
    body = (
        "The archive has answered, and DPREP cannot tell what it says. The offer stands as it\n"
        f"was. Read the reply yourself.\n\nPDR:     {offer.pdr_name}\nReason:  {reason}\n"
    )
    return Mail(_id_of(offer, reason), to, f"Reply not understood: {offer.pdr_name}", body)


def recall(offers: Sequence[Offer], to: tuple[str, ...]) -> Mail:
    body = (
        "The archive has accepted these granules, but a delivery that they were made from has\n"
        "since been withdrawn or condemned. DPREP cannot take them back: ask the archive to\n"
        "remove them.\n\n" + "".join(f"    {one.granule}\n" for one in offers)
    )
    id = sha256(" ".join(f"{one.granule} {one.since}" for one in offers).encode())[:16]
    return Mail(f"recall-{id}", to, f"Withdrawn granules are in the archive: {len(offers)}", body)


def _id_of(offer: Offer, reason: str) -> str:
    cause = f"{offer.resend} {reason}"
    if offer.was_accepted:
        cause += f" {offer.was_accepted}"
    return f"offer-{offer.granule}-{sha256(cause.encode())[:8]}"
