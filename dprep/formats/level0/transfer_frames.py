"""Knowing a file of CCSDS transfer frames, which hold packets but are not packets."""

from dprep.formats.level0.packets import SYNC_MARKER, length_at

_SHORTEST_BYTES = 128
_LONGEST_BYTES = 2048
_FRAMES_TRIED = 4


def frame_bytes(head: bytes) -> int | None:
    """The length of each frame, with any marker. None if they are not frames."""
    return _with_markers(head) if head.startswith(SYNC_MARKER) else _without_markers(head)


def _with_markers(head: bytes) -> int | None:
    """The markers come at an even step, and what follows them is not a packet of that length."""
    step = head.find(SYNC_MARKER, len(SYNC_MARKER))
    if step < 0:
        step = len(head)  # there is only one
    starts = range(0, len(head), step)[:_FRAMES_TRIED]
    if step < _SHORTEST_BYTES or not all(head.startswith(SYNC_MARKER, at) for at in starts):
        return None
    for at in starts:
        packet = at + len(SYNC_MARKER)
        is_last = at + step >= len(head)
        length = length_at(head, packet) + len(SYNC_MARKER)
        has_packet_version = head[packet : packet + 1] < b"\x20"
        fills_the_step = length == step or (is_last and length < step)
        if has_packet_version and fills_the_step:
            return None
    return step


def _without_markers(head: bytes) -> int | None:
    """AOS frames: version 2, and a counter of three bytes that rises by one."""
    if not head or head[0] >> 6 != 1:
        return None
    first_count = int.from_bytes(head[2:5])
    for step in range(_SHORTEST_BYTES, _LONGEST_BYTES + 1):
        if all(
            head[n * step : n * step + 5] == head[:2] + ((first_count + n) % 2**24).to_bytes(3)
            for n in range(1, _FRAMES_TRIED)
        ):
            return step
    return None
