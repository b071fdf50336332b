"""Reference data, and the product driven as a user drives it."""

import hashlib
import io
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from dprep import segments, timescale
from dprep.commands import main
from dprep.formats.ccsds import oem
from dprep.formats.level0 import ancillary
from dprep.formats.toolkit import reading
from dprep.formats.toolkit.granule import parse_name
from dprep.intake import recognition, steps
from dprep.intake.steps import Arrival
from dprep.settings.load import load
from dprep.settings.station import Settings
from dprep.simulator.deliveries import Simulator

REPOSITORY = Path(__file__).resolve().parents[1]
SHARED = REPOSITORY.parent / "shared" / "data"
APRIL = segments.containing(timescale.parse("2021-04-09"))
# The flights that are packed as Terra's were navigated by GPS, which makes no routine updates.
BY_GPS = ("edos.update_tolerance_metres=0", "edos.update_tolerance_metres_a_second=0")
ONE_SECOND = ("--set", "edos.5050=1.0", *(f"--set={one}" for one in BY_GPS))
UNSMOOTHED = "--set=edos.smooth_positions=false"
METRE, DEGREE = 1.0, np.pi / 180
SETTINGS = Settings()
TERRA, simulator = SETTINGS.craft, Simulator(SETTINGS)
NAMES = TERRA.object_names


def shared(pattern):
    """The reference files that match, in name order."""
    if not SHARED.is_dir():
        pytest.skip("the reference data is not in ../shared/data")
    found = sorted(SHARED.glob(pattern))
    assert found, pattern
    return found


def dprep(*arguments, status=0):
    """Run a command. Any exception that would be a traceback fails the test."""
    result = CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)
    assert status is None or result.exit_code == status, result.output
    return result


def process(source, out, *options, orbit=17000, status=0):
    sources = source if isinstance(source, list) else [source]
    anchor = ("--initial-orbit", orbit) if orbit is not None else ()
    return dprep("process", *sources, "--out", out, *anchor, *options, status=status)


def write(folder, *file_sets):
    folder.mkdir(parents=True, exist_ok=True)
    for files in file_sets:
        for name, data in files.items():
            (folder / name).write_bytes(data)
    return folder


@cache
def _flown():
    return [steps.packets_again(path.read_bytes(), TERRA) for path in shared("flight/*.PDS")]


def flown():
    """The three segments of flight data, decoded."""
    return [part.copy() for part in _flown()]


def packed(records):
    return ancillary.encode(records, TERRA)


def oem_text(records):
    return "".join(oem.encode([records], NAMES))


def decoded(data, *overrides, any_object=True):
    """The content of a delivery."""
    settings, file = load(None, overrides), io.BytesIO(data)
    return steps.read(file, recognition.identify(file, settings), settings, any_object=any_object)


def surveyed(name, data, path="", arrived=1.0):
    arrival = Arrival(name, (arrived, 0, name), arrived)
    return steps.take(io.BytesIO(data), arrival, lambda *_: path or name, SETTINGS)


def write_packets(folder, records):
    """Decoded packets, as one file for each segment."""
    parts = segments.split(records["time"])
    return write(folder, *(simulator.data_set(records[part], at) for at, part in parts))


def at(segment, seconds=0.0):
    return segments.start(segment) + seconds


def paths(archive, esdt="AM1EPHN0"):
    found = (path for path in sorted(archive.glob(f"{esdt}/*/*/*")) if path.suffix != ".met")
    return {parse_name(path.name).segment: path for path in found}


def granules(archive, esdt="AM1EPHN0"):
    return {segment: reading.read(path) for segment, path in paths(archive, esdt).items()}


def all_records(archive, esdt="AM1EPHN0"):
    return np.concatenate([granule.records for granule in granules(archive, esdt).values()])


def science(archive):
    """Every product's records, flags and orbits."""
    return {
        (esdt, segment): granule
        for esdt in ("AM1EPHN0", "AM1ATTN0", "AM1ATTNF")
        for segment, granule in granules(archive, esdt).items()
    }


def are_the_same(one, other):
    """Each archive may keep a node that is up to half a millisecond from the newest."""
    return (
        (one.source, one.records.tobytes()) == (other.source, other.records.tobytes())
        and one.orbits["number"].tolist() == other.orbits["number"].tolist()
        and all(
            np.allclose(one.orbits[name], other.orbits[name], rtol=0, atol=margin)
            for name, margin in (("ascending", 1e-3), ("descending", 1e-3), ("longitude", 2e-7))
        )
    )


def differences(one, other):
    """The products in which two archives differ."""
    one, other = science(one), science(other)
    unlike = [key for key in one.keys() & other.keys() if not are_the_same(one[key], other[key])]
    return sorted([*(one.keys() ^ other.keys()), *unlike])


def flagged(records):
    return {int(at): int(records["flags"][at]) for at in np.flatnonzero(records["flags"])}


def logs(folder):
    return "".join(path.read_text() for path in sorted(folder.glob("logs/*/*/*.log")))


def met_of(path):
    import pvl

    return pvl.load(f"{path}.met")["INVENTORYMETADATA"]


def met_percentages(path):
    from dprep.formats.toolkit import met

    text = Path(f"{path}.met").read_text()
    names = ("INTERPOLATED", "MISSING", "OUTOFBOUNDS")
    return tuple(int(met.value_of(text, f"QAPERCENT{name}DATA")) for name in names)


def text_variants(text):
    """A text file as people really save it."""
    return {
        "bom": b"\xef\xbb\xbf" + text.encode(),
        "crlf": text.replace("\n", "\r\n").encode(),
        "cr": text.replace("\n", "\r").encode(),
        "utf16": text.replace("\n", "\r\n").encode("utf-16"),
        "utf16be": text.encode("utf-16-be"),
        "blank lines": ("\n" + text.replace("\n", "\n\n")).encode(),
        "spaces": text.replace("\n", "  \n").encode(),
        "no last newline": text.rstrip("\n").encode(),
    }


def edos(steps, faults=(), first=APRIL):
    return {n: d for step in steps for n, d in simulator.edos(first + step, faults).items()}


def listing(files, directory="/elsewhere", types=None, **wrong):
    """A PDR of one group, written here and not by the product."""
    specs = "".join(
        f"OBJECT=FILE_SPEC;\nDIRECTORY_ID={directory};\nFILE_ID={name};\n"
        f"FILE_TYPE={(types or {}).get(name, 'SCIENCE')};\n"
        f"FILE_SIZE={wrong.get('size', len(data))};\nFILE_CKSUM_TYPE=MD5;\n"
        f"FILE_CKSUM_VALUE={wrong.get('md5', hashlib.md5(data).hexdigest())};\n"
        "END_OBJECT=FILE_SPEC;\n"
        for name, data in files.items()
    )
    head = f"ORIGINATING_SYSTEM=SIPS;\nTOTAL_FILE_COUNT={len(files)};\n"
    return f"{head}OBJECT=FILE_GROUP;\nDATA_TYPE=AM1ANC;\n{specs}END_OBJECT=FILE_GROUP;\n".encode()


def as_packed(records):
    """With the rounding of Terra's packet."""
    return steps.packets_again(packed(records), TERRA).copy()
