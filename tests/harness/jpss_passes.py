"""JPSS-1's packets, cut into passes as a ground station would deliver them.

They are the real ones where the reference data is present, and simulated ones elsewhere.
"""

from functools import cache

import numpy as np

from dprep.settings.load import load
from dprep.simulator.deliveries import Simulator
from dprep.spacecraft import known
from tests.harness.deliveries import APRIL, write
from tests.harness.reference_data import SHARED, shared

JPSS = ("--spacecraft", "jpss-1")
SALVAGE = ("--set", "edos.salvage=true")
SIZE = 71
MARKER = bytes.fromhex("1ACFFC1D")
TIME_OFFSETS = (6, 15, 47)  # of the packet, its state and its attitude
CDS = np.dtype([("day", ">u2"), ("ms", ">u4"), ("us", ">u2")])


@cache
def _flight():
    if SHARED.is_dir():
        files = [path.read_bytes() for path in shared("edos-jpss1/*01.PDS")]
    else:
        files = _simulated_files()
    return np.frombuffer(b"".join(files), np.uint8).reshape(-1, SIZE)


def _simulated_files():
    simulator = Simulator(load(None, [], known.built_in("jpss-1")))
    files = {}
    for segment in range(APRIL, APRIL + 3):
        files |= simulator.edos(segment)
    return list(files.values())


def flight(count=21_600):
    """One row of bytes for each packet, a second apart from 2021-04-09T00:00:00Z."""
    return _flight()[:count].copy()


def redated(rows, seconds):
    rows = rows.copy()
    for offset in TIME_OFFSETS:
        code = rows[:, offset : offset + 8].view(CDS)[:, 0]
        milliseconds = code["day"].astype(np.int64) * 86_400_000 + code["ms"]
        code["day"], code["ms"] = np.divmod(milliseconds + round(seconds * 1000), 86_400_000)
    return rows


def cut_into_passes(rng, count):
    """The packets of each pass. Passes overlap, and each has drop-outs."""
    edges = np.sort(rng.integers(0, count, rng.integers(2, 7)))
    passes = []
    for start, stop in zip([0, *edges], [*edges, count], strict=True):
        numbers = np.arange(max(start - rng.integers(0, 900), 0), stop)
        for _ in range(rng.integers(0, 4)):
            at = rng.integers(0, len(numbers) + 1)
            numbers = np.delete(numbers, slice(at, at + rng.choice([1, 5, 40, 200])))
        if len(numbers) > 20:
            passes.append(numbers)
    return passes


def wrapped(rng, rows):
    """With what is accepted by default: sync markers, or padding."""
    marker = MARKER if rng.random() < 0.5 else b""
    return b"".join(marker + row.tobytes() for row in rows) + bytes(rng.choice([0, 3, 71, 1000]))


def with_debris(rng, rows, numbers):
    """A damaged file, and the numbers of the packets that are still sound in it."""
    parts = [row.tobytes() for row in rows[numbers]]
    is_sound = np.ones(len(numbers), bool)
    is_repeated = np.zeros(len(numbers), bool)
    for at in rng.choice(np.arange(2, len(numbers) - 2, 4), 4, replace=False):
        kind = rng.choice(["repeat", "length", "junk", "misdated"])
        if kind == "repeat":
            parts[at] += b"".join(row.tobytes() for row in rows[numbers[max(at - 300, 0) : at]])
            is_repeated[max(at - 300, 0) : at] = True
        elif kind == "junk":
            parts[at] += rng.bytes(rng.integers(1, 3000))
        elif kind == "length":
            parts[at] = parts[at][:4] + rng.bytes(1) + b"\x07" + parts[at][6:]
            is_sound[at] = False
        else:
            parts[at] = redated(rows[numbers[at : at + 1]], rng.choice([-86400, 5000])).tobytes()
            is_sound[at] = False
    if rng.random() < 0.5:
        parts[-1] = parts[-1][: rng.integers(1, SIZE)]
        is_sound[-1] = False
    return b"".join(parts), numbers[is_sound | is_repeated]


def files(folder):
    """The flight's files: the real ones, or else simulated ones that are written there."""
    if SHARED.is_dir():
        return shared("edos-jpss1/*.PDS")
    return [write(folder, {"simulated.PDS": flight().tobytes()}) / "simulated.PDS"]
