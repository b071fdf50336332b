"""The commands that mail, `status` and the web page offer the operator to copy."""

from shlex import quote

from dprep import segments
from dprep.terra import Stream
from workers.root import Root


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
