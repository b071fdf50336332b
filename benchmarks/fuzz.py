"""Seeded mutations of sound files, through each of our own parsers.

`python benchmarks/fuzz.py [SECONDS_EACH [SEED [PARSER ...]]]`

A fault is any exception but a `DprepError`, a NumPy warning, or a run far slower than its size
warrants. Each is printed with the seed and number that make it again.
"""

from harness import heading, report, scratch  # isort: skip

import bz2
import gzip
import io
import itertools
import lzma
import random
import sys
import time
import traceback
import warnings
from pathlib import Path

from dprep import DprepError
from dprep.commands import inspect
from dprep.files import text
from dprep.formats.daac import manifest, replies
from dprep.formats.fdd import tle
from dprep.formats.toolkit import pcf
from dprep.intake import steps
from dprep.settings.load import load
from dprep.spacecraft import known
from tests.harness.deliveries import APRIL, SETTINGS, TERRA, packed, simulator
from tests.harness.reference_data import REPOSITORY, shared

NASTY = [
    *(b"\0" * 8, b"\xff" * 8, b"\x7f\xf0" + bytes(6), b"\x7f\xef" * 4, b"\0" * 7 + b"\1"),
    *b"nan 1e999 1e-300 - = ; /* */ # \" ' ( [ { . < <a> <!-- & \\ 99999999999999999999".split(),
    *(b"\n", b" ", b"a.", b"a=", b"\xef\xbb\xbf"),
]
BASE_SECONDS, SECONDS_A_BYTE = 1.0, 1e-5


def mutated(data, rng):
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        at = rng.randrange(min(len(data), rng.choice([600, 10**9])) + 1)
        other = rng.randrange(len(data) + 1)
        new = rng.choice(
            [rng.choice(NASTY), rng.randbytes(rng.randint(1, 4)), data[other : other + 60]]
        )
        if rng.random() < 0.02:  # which shows a cost that grows with the square of size
            new *= rng.choice([100, 200_000]) // (len(new) or 1)
        ends = [at + len(new)] * 4 + [at, at, at + rng.randrange(200), len(data)]
        data = data[:at] + new + data[rng.choice(ends) :]
    return data


def delivery(path):
    with path.open("rb") as file:
        taken = steps.take(file, steps.Arrival("f"), lambda *_: "", SETTINGS)
    if isinstance(taken, steps.Refused) and "UNEXPECT" in taken.error.code:
        raise RuntimeError(taken.error.cause)


def described(path):
    inspect._describe(path, SETTINGS, {})


def parsers():
    """Each with its sound files."""

    def read(*patterns):
        found = (path for pattern in patterns for path in shared(pattern))
        return [path.read_bytes() for path in found if path.stat().st_size < 40_000]

    def of_bytes(parse):
        return lambda path: parse(path.read_bytes())

    packets = simulator.ancillary(APRIL)[:60]
    fixed = next(iter(simulator.fdd_attitude(APRIL).values()))
    last = b"END=2021-04-09T00:00:04.658000Z RECORDS=10".ljust(128)
    fixed = (fixed[: fixed.index(b"END=")] + last)[:128] + fixed[128 : 128 + 560]
    ephem = shared("ephem/DemoLEO-1.ephem")[0].read_bytes()
    settings = (REPOSITORY / "config/station.toml").read_text().partition("# [[")[0]
    row = shared("terra-crossings.csv")[0].read_text().split("\n")[1]
    sums = b"%b  a\nMD5 (b) = %b\n" % (b"0" * 32, b"1" * 32)
    return {
        "packets": (delivery, [packed(packets)]),
        "construction": (
            delivery,
            list(simulator.data_set(packets, APRIL, record=True).values())[1:],
        ),
        "ephem": (described, [ephem]),
        "fixed": (delivery, [fixed]),
        "kvn": (delivery, read("failing/*.oem", "failing/*.aem")),
        "xml": (described, read("[oa]em/*.xml", "awkward/*.xml")),
        "packed": (delivery, [one.compress(packed(packets)) for one in (gzip, bz2, lzma)]),
        "granule": (described, read("toolkit/*-1.?e")),
        "hdf": (described, read("toolkit/*-1.hdf", "awkward/sound.hdf")),
        "pdr": (
            of_bytes(lambda data: manifest.read("a.PDR", io.BytesIO(data))),
            read("daac/*/*.PDR"),
        ),
        "reply": (of_bytes(replies.decode), read("daac/made/*.[pP][aA][nN]")),
        "checksums": (of_bytes(lambda data: manifest.read("a.md5", io.BytesIO(data))), [sums]),
        "tle": (
            lambda path: tle.read(path, TERRA),
            ["\n".join(row.split(",")[3:]).encode(), *read("failing/*.omm")],
        ),
        "pcf": (
            lambda path: pcf.decode(text.read_text(path, pcf.CODE)),
            [(REPOSITORY / "config/edos.pcf").read_bytes()],
        ),
        "settings": (load, [settings.partition("\n")[2].replace("\n# ", "\n").encode()]),
        "description": (known.read, [known.file_of(name).read_bytes() for name in known.NAMES]),
    }


def fault_of(parse, path, tries=2):
    began = time.process_time()
    try:
        parse(path)
    except DprepError:
        pass
    except Exception as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        return f"{Path(where.filename).name}:{where.lineno} {error!r}"[:200]
    seconds, size = time.process_time() - began, path.stat().st_size
    if seconds <= BASE_SECONDS + SECONDS_A_BYTE * size:
        return ""
    if tries > 1:  # the first time may have gone on an import
        return fault_of(parse, path, tries - 1)
    return f"slow: {seconds:.1f} s for {size} bytes"


def main(seconds="120", seed="1", *wanted):
    heading(f"Fuzzing for {seconds} s a parser, seed {seed}")
    warnings.simplefilter("error", RuntimeWarning)
    total = 0
    with scratch() as folder:
        for name, (parse, samples) in parsers().items():
            if wanted and name not in wanted:
                continue
            faults, until = set(), time.process_time() + float(seconds)
            for number in itertools.count(1):
                rng = random.Random(f"{seed} {name} {number}")
                (folder / "f").write_bytes(mutated(rng.choice(samples), rng))
                if (fault := fault_of(parse, folder / "f")) and fault[:40] not in faults:
                    faults.add(fault[:40])
                    print(f"  {name} {number}: {fault}", flush=True)
                if time.process_time() > until:
                    break
            report(f"{name}: faults in {number:,} runs", len(faults), "0", not faults)
            total += len(faults)
    sys.exit(bool(total))


if __name__ == "__main__":
    main(*sys.argv[1:])
