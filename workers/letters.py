"""The words of each mail. A letter's id names its cause, so one cause never makes two."""

from dataclasses import dataclass

from dprep import segments, timescale
from dprep.archive.ledger import Version
from dprep.quality.summary import Summary
from dprep.settings.station import Subscription
from dprep.terra import Stream
from workers import advice
from workers.failures import Failure
from workers.requests import Request
from workers.root import Root

_ALL_MISSING = "Missing:        100%\n"


@dataclass(frozen=True)
class Letter:
    id: str
    to: tuple[str, ...]
    subject: str
    body: str
    plot_of: str = ""  # the granule whose quick-look plot goes with it
    reply_to: str = ""  # the id of the letter that it follows up


def _what(stream: Stream) -> str:
    return "ephemeris" if stream is Stream.EPHEMERIS else "attitude"


def _percentages(summary: Summary) -> str:
    interpolated, missing, out_of_bounds = summary.percentages
    rows = (
        ("Missing:", missing, "Missing", summary.met_missing),
        ("Out of bounds:", out_of_bounds, "OutofBounds", summary.met_out_of_bounds),
        ("Interpolated:", interpolated, "Interpolated", summary.met_interpolated),
    )
    return "".join("{:<16}{:.2f}% (QAPercent{}Data = {})\n".format(*row) for row in rows)


def opening(root: Root, request: Request) -> Letter:
    start, what = segments.iso(request.first), _what(request.stream)
    if request.kind == "halt":
        body = (
            f"Processing has halted at {start}:\n{request.reason}.\n\n"
            "Get the number N of the orbit in progress at that time from the Flight\n"
            f"Operations Team, and run:\n\n    {advice.boot(root, request.first)}\n\n"
            "Or give that command --tle FILE, with a TLE of about that date, in place of\n"
            "--initial-orbit. The halted segments then go on by themselves.\n"
        )
        return Letter(request.id, request.to, f"Halted at {start}: orbit number needed", body)
    body = (
        f"Ask FDD for Terra {what} for exactly this span:\n\n    {request.span}\n\n"
        f"Granule:        {request.granule or 'none'}\n"
        f"Reason:         {request.reason}\n"
        f"{_percentages(request.summary) if request.summary else _ALL_MISSING}"
        f"Request:        {request.id}\n\n"
        f"Put FDD's file in the inbox, and this request closes by itself:\n\n"
        f"    {advice.deliver(root, request.stream)}\n"
    )
    subject = f"Replacement {what} needed: {request.span}"
    return Letter(request.id, request.to, subject, body, plot_of=request.granule)


def closing(request: Request, outcome: str) -> Letter:
    body = (
        f"Request {request.id} is closed. Nothing more is needed.\n\n"
        f"Span:     {request.span}\nOutcome:  {outcome}\n"
    )
    subject = f"Request closed: {_what(request.stream)}, {request.span}"
    return Letter(f"{request.id}-closed", request.to, subject, body, reply_to=request.id)


def notice(name: str, segment: int, version: Version, to: tuple[str, ...]) -> Letter:
    body = (
        f"A granule that you subscribe to is in the archive.\n\nGranule:        {name}\n"
        f"Span:           {segments.span(segment)}\n{_percentages(version.summary)}"
        f"Produced:       {timescale.wall_iso(version.produced)}\n"
    )
    return Letter(f"made-{name}", to, f"New granule {name}", body)


def failed(root: Root, failure: Failure, to: tuple[str, ...]) -> Letter:
    name = failure.pge.executable if failure.pge else "none (a file of no known kind)"
    body = (
        f"FailedPGEName:     {name}\nFailedPGEVersion:  {failure.pge_version}\n"
        f"Input:             {failure.subject}\nError:             {failure.error}\n"
        f"PCF and logs:      {root.failed / failure.tar_name}\n\n{failure.advice}\n"
    )
    return Letter(f"failed-{failure.id}", to, f"Failed PGE: {failure.subject}", body)


def expiring(subscription: Subscription, key: str) -> Letter:
    body = (
        f"The subscription '{subscription.name}' ends with {subscription.expires}. After that day\n"
        "it sends nothing. To keep it, change or remove `expires` in the station's\n"
        "settings, and start the station again.\n"
    )
    subject = f"Subscription {subscription.name} expires on {subscription.expires}"
    return Letter(f"expiry-{key}-{subscription.expires}", subscription.to, subject, body)
