"""Input files, made in the tests."""

import hashlib
import io

from dprep import segments, timescale
from dprep.formats.ccsds import oem
from dprep.formats.level0 import ancillary
from dprep.intake import recognition, steps
from dprep.intake.steps import Arrival
from dprep.settings.load import load
from dprep.settings.station import Settings
from dprep.simulator.deliveries import Simulator

APRIL = segments.containing(timescale.parse("2021-04-09"))

SETTINGS = Settings()

TERRA, simulator = SETTINGS.craft, Simulator(SETTINGS)

ONE_HERTZ_PACKET = TERRA.packet.model_copy(update={"interval_seconds": 1.0})
one_hertz = Simulator(SETTINGS.about(TERRA.model_copy(update={"packet": ONE_HERTZ_PACKET})))
NAMES = TERRA.object_names


def write(folder, *file_sets):
    folder.mkdir(parents=True, exist_ok=True)
    for files in file_sets:
        for name, data in files.items():
            (folder / name).write_bytes(data)
    return folder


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
