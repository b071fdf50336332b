"""The commands that mail, `status` and the web page offer the operator to copy."""

from shlex import quote

from dprep import segments, timescale
from dprep.archive.orders import Order
from dprep.streams import Stream
from workers.folder.root import Root


def boot(root: Root, segment: int) -> str:
    return f"dprep boot {quote(str(root.path))} --initial-orbit N@{segments.iso(segment)}"


def release(root: Root, segment: int) -> str:
    return f"dprep release {quote(str(root.path))} {segments.iso(segment)}"


def reprocess(root: Root, segment: int) -> str:
    return f"dprep reprocess {quote(str(root.path))} {segments.iso(segment)}"


def deliver(root: Root, stream: Stream) -> str:
    kind = "EPHEMERIS" if stream is Stream.EPHEMERIS else "ATTITUDE"
    return f"cp FDD_{kind}_FILE {quote(str(root.inbox))}/"


def serve(root: Root) -> str:
    return f"dprep serve {quote(str(root.path))}"


def withdraw(root: Root, digest: str) -> str:
    return f"dprep withdraw {quote(str(root.path))} {digest[:16]}"


def restore(root: Root, digest: str) -> str:
    return f"dprep restore {quote(str(root.path))} {digest[:16]}"


def cancel(root: Root, request_id: str) -> str:
    return f"dprep cancel {quote(str(root.path))} {request_id} --why 'FDD has no data'"


def dismiss(root: Root, name: str = "") -> str:
    return f"dprep dismiss {quote(str(root.path))} {quote(name) if name else ''}".strip()


def resend(root: Root, granule: str) -> str:
    return f"dprep resend {quote(str(root.path))} --granule {granule}"


def undo_boot(root: Root, order: Order) -> str:
    assert order.anchor
    when = timescale.iso(order.anchor.tai93, 6 if order.anchor.tai93 % 1 else 0)
    return f"dprep boot {quote(str(root.path))} --initial-orbit {order.was}@{when}"


def start(root: Root, part: str) -> str:
    """`watch` or `schedule`."""
    return f"dprep {part} {quote(str(root.path))}"


def worker(root: Root, queues: list[str]) -> str:
    return f"dprep worker {quote(str(root.path))} --queues {','.join(queues)}"


def remail(root: Root, id: str) -> str:
    return f"dprep remail {quote(str(root.path))} {quote(id)}"


def detach(root: Root) -> str:
    return f"dprep detach {quote(str(root.path))}"


def prune(root: Root) -> str:
    return f"dprep prune {quote(str(root.path))} --older-than 30 --dry-run"


def format_duration(seconds: float) -> str:
    """A length of time, in the largest unit that it has two of."""
    units = ((86400, "d"), (3600, "h"), (60, "min"))
    size, unit = next((one for one in units if seconds >= 2 * one[0]), (1, "s"))
    return f"{seconds / size:.0f} {unit}"
