"""The commands that mail, `status` and the web page offer the operator to copy."""

import shlex
from collections.abc import Sequence

from dprep import segments
from dprep.archive.orders import Boot
from dprep.errors import redacted
from dprep.streams import Stream
from workers.folder.root import Root


def boot(root: Root, segment: int) -> str:
    return _command("boot", root, "--initial-orbit", f"N@{segments.iso(segment)}")


def undo_boot(root: Root, order: Boot) -> str:
    return _command("boot", root, "--undo", order.id)


def count_change_text(order: Boot) -> str:
    if order.was_within:
        return f"the count gave about {order.was} there, so this is some {order.shift:+d} from it"
    return f"the count gave {order.was} there, so this is {order.shift:+d} from it"


def release(root: Root, segment: int, streams: Sequence[Stream] = ()) -> str:
    return _command("release", root, segments.iso(segment), *_only(streams))


def reprocess(root: Root, segment: int, streams: Sequence[Stream] = ()) -> str:
    return _command("reprocess", root, segments.iso(segment), *_only(streams))


def reprocess_span(root: Root, first: int, last: int, streams: Sequence[Stream]) -> str:
    ends = segments.iso(first), segments.iso(last + 1)
    return _command("reprocess", root, *ends, *_only(streams))


def deliver(root: Root, stream: Stream) -> str:
    kind = "EPHEMERIS" if stream is Stream.EPHEMERIS else "ATTITUDE"
    return drop(root, f"FDD_{kind}_FILE")


def drop(root: Root, file: str = "FILE") -> str:
    if root.is_output:
        return f"dprep process {file} --out {shlex.quote(str(root.shown))}"
    return f"cp {file} {shlex.quote(str(root.inbox))}/"


def serve(root: Root) -> str:
    return _command("serve", root)


def withdraw(root: Root, digest: str) -> str:
    return _command("withdraw", root, digest[:16])


def restore(root: Root, digest: str) -> str:
    return _command("restore", root, digest[:16])


def cancel(root: Root, request_id: str) -> str:
    return _command("cancel", root, request_id, "--why", "FDD has no data")


def dismiss(root: Root, *names: str) -> str:
    return _command("dismiss", root, *names)


def resend(root: Root, granule: str) -> str:
    return _command("resend", root, "--granule", granule)


def resend_failed(root: Root) -> str:
    return _command("resend", root)


def start(root: Root, part: str) -> str:
    """`watch` or `schedule`."""
    return _command(part, root)


def worker(root: Root, queues: list[str]) -> str:
    return _command("worker", root, "--queues", ",".join(queues))


def with_server(command: str, redis_url: str) -> str:
    """For a part, which a new terminal could not otherwise join to its fleet."""
    if not redis_url or redacted(redis_url) != redis_url:  # a password is never shown
        return command
    return f"{command} {shlex.quote(f'--set=station.redis_url={redis_url}')}"


def remail(root: Root, id: str) -> str:
    return _command("remail", root, id)


def detach(root: Root) -> str:
    return _command("detach", root)


def prune(root: Root) -> str:
    return _command("prune", root, "--older-than", "30", "--dry-run")


def _command(name: str, root: Root, *arguments: str) -> str:
    return shlex.join(["dprep", name, str(root.shown), *arguments])


def _only(streams: Sequence[Stream]) -> list[str]:
    """The options that keep a command to those streams. With none, it takes them all."""
    return [word for stream in streams for word in ("--stream", str(stream))]


def format_duration(seconds: float) -> str:
    """A length of time, in the largest unit that it has two of."""
    units = ((86400, "d"), (3600, "h"), (60, "min"))
    size, unit = next((one for one in units if seconds >= 2 * one[0]), (1, "s"))
    return f"{seconds / size:.0f} {unit}"
