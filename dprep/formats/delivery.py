"""A raw delivery of any kind: known by its first kilobytes, decoded, and checked."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, BinaryIO

import numpy as np

from dprep import compression, segments, timescale
from dprep.errors import DprepError
from dprep.formats import construction, ephem, fixed_attitude, level0, packets, toolkit
from dprep.formats.ccsds import aem, message, oem
from dprep.formats.construction import ConstructionRecord
from dprep.formats.level0 import Level0
from dprep.formats.resampling import Resampler
from dprep.orbit.elements import Elements
from dprep.quality import body_rates, consistency
from dprep.records import EPHEMERIS, Records
from dprep.settings.station import Settings
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Pge

HEAD_BYTES = 65536
_LARGEST_RECORD_BYTES = 16 << 20
_LONGEST_BRIDGED_SECONDS = 60.0  # by the Toolkit


class Form(StrEnum):
    LEVEL0 = "Level-0 packets"
    CONSTRUCTION = "construction record"
    EPHEM = "EPHEM"
    OEM = "CCSDS OEM"
    AEM = "CCSDS AEM"
    FIXED_ATTITUDE = "fixed-record attitude"

    @property
    def pge(self) -> Pge:
        return _PGES[self]


_PGES = {
    Form.LEVEL0: Pge.EDOS,
    Form.CONSTRUCTION: Pge.EDOS,
    Form.EPHEM: Pge.FDD_EPHEMERIS,
    Form.OEM: Pge.FDD_EPHEMERIS,
    Form.AEM: Pge.FDD_ATTITUDE,
    Form.FIXED_ATTITUDE: Pge.FDD_ATTITUDE,
}


@dataclass(frozen=True)
class Content:
    form: Form
    records: Records
    warnings: tuple[str, ...] = ()
    elements: Elements | None = None  # from an EPHEM header
    level0: Level0 | None = None
    size: int = 0  # unpacked
    in_place: bool = False  # each record can be read back from the file by its offset
    other_form: Form | None = None  # what else an NDM holds


def check_size(size: int, settings: Settings) -> None:
    if size > (limit := settings.station.max_file_bytes):
        cause = f"its {size} bytes are over the limit of {limit} (station.max_file_bytes)"
        raise DprepError("DPREP_E_MEM_ALLOCATION", cause)


def head_of(file: BinaryIO, size: int = HEAD_BYTES) -> bytes:
    """The start of what a file holds, packed or not."""
    file.seek(0)
    with compression.unpacking(file) as stream:
        return stream.read(size)


def identify(file: BinaryIO, settings: Settings) -> Form:
    check_size(file.seek(0, os.SEEK_END), settings)
    head = head_of(file)
    if not head:
        raise DprepError("DPREP_E_L0_DATA_ERROR", "the file is empty", cut=True)
    if construction.looks_like(head):
        return Form.CONSTRUCTION
    if packets.starts_with(head, settings.craft.packet):  # before the slower tests for text
        return Form.LEVEL0
    if ephem.looks_like(head):
        return Form.EPHEM
    if kind := message.kind_of(head):
        return Form[kind]
    if fixed_attitude.looks_like(head, settings.fdd_attitude.layout):
        return Form.FIXED_ATTITUDE
    if packets.looks_like(head) and not toolkit.looks_like(head):
        return Form.LEVEL0
    what = "a finished granule" if toolkit.looks_like(head) else f"it starts {str(head[:16])[1:]}"
    advice = known.advice(
        lambda one: head.startswith(f"{one.esdt.fdd_attitude_input} START=".encode())
    )
    raise DprepError(
        "DPREP_E_NO_MATCHING_APID",
        "not Level-0 packets, a construction record, EPHEM, OEM, "
        f"AEM or FDD attitude ({what}){advice}",
        cut=len(head) < 128 and not head.endswith(b"\n"),
    )


def construction_record(file: BinaryIO, craft: Spacecraft | None) -> ConstructionRecord:
    """With no `craft`, that of any spacecraft."""
    data = head_of(file, _LARGEST_RECORD_BYTES)
    return construction.decode_for(data, craft) if craft else construction.decode(data)


def decode(file: BinaryIO, form: Form, settings: Settings, *, any_object: bool = False) -> Content:
    """The records of any form but a construction record."""
    if form is Form.EPHEM:
        ephem.check_header(head_of(file))
    with _unpacked(file, settings) as plain:
        size = plain.seek(0, os.SEEK_END)
        plain.seek(0)
        if form is Form.LEVEL0:
            edos = settings.edos
            found = level0.decode(plain, settings.craft, edos.ephemeris_cadence, edos.salvage)
            in_place = plain is file and found.offsets is not None
            return Content(form, found.records, found.warnings, None, found, size, in_place)
        read = _ephemeris if form.pge is Pge.FDD_EPHEMERIS else _attitude
        return replace(read(plain, form, settings, any_object), size=size)


def without_closing_record(content: Content, epsilon: float, end: float | None = None) -> Records:
    """FDD files may close on a boundary (or on `end`); that record starts no segment."""
    last = content.records["time"][-1]
    boundary = segments.start(segments.containing(last + epsilon)) if end is None else end
    closes = content.form.pge is not Pge.EDOS and abs(last - boundary) <= epsilon
    return content.records[:-1] if closes and len(content.records) > 1 else content.records


@contextmanager
def _unpacked(file: BinaryIO, settings: Settings) -> Iterator[BinaryIO]:
    file.seek(0)
    with ExitStack() as stack:
        with compression.unpacking(file) as stream:
            plain: Any = file
            if stream is not file:
                plain = stack.enter_context(tempfile.TemporaryFile())
                while piece := stream.read(1 << 20):
                    plain.write(piece)
                    if plain.tell() > (limit := settings.station.max_file_bytes):
                        cause = (
                            f"unpacked, it is over the limit of {limit} "
                            "bytes (station.max_file_bytes)"
                        )
                        raise DprepError("DPREP_E_MEM_ALLOCATION", cause)
        yield plain


def _ephemeris(file: BinaryIO, form: Form, settings: Settings, any_object: bool) -> Content:
    p = settings.fdd_ephemeris
    epsilon = p.clock_epsilon_seconds
    resampler = Resampler(p.interval_seconds, settings.station.max_file_bytes // EPHEMERIS.itemsize)
    elements, other = None, None
    if form is Form.OEM:
        read = oem.decode(file, None if any_object else p.object_names, epsilon, resampler)
        records, other = read.records, Form.AEM if read.holds_other_kind else None
    else:
        binary = ephem.decode(file.read())
        if binary.satellite != p.satellite_id and not any_object:
            raise DprepError(
                "DPREP_E_UNKNOWN_SATELLITE",
                f"it is for satellite {binary.satellite}, not {p.satellite_id} "
                "(fdd_ephemeris.satellite_id)"
                + known.advice(lambda one: one.fdd_satellite_id == binary.satellite),
            )
        time = binary.records["time"]
        consistency.check_times(time, epsilon)
        consistency.check_header_times(time, binary.start_tai93, binary.end_tai93, epsilon)
        records, elements = resampler.filled(binary.records), binary.elements
    if p.first_day_only:
        end = records["time"][0] + timescale.DAY - epsilon
        records = records[: np.searchsorted(records["time"], end)]
    steps, warnings = np.diff(records["time"][:1000]), []
    if steps.size and (step := np.median(steps)) > _LONGEST_BRIDGED_SECONDS + epsilon:
        warnings.append(
            f"Its records are kept {step:g} s apart, and over "
            f"{_LONGEST_BRIDGED_SECONDS:g} s no time "
            "between two can be queried; a finer fdd_ephemeris.5050 has them resampled"
        )
    return Content(form, records, tuple(warnings), elements, other_form=other)


def _attitude(file: BinaryIO, form: Form, settings: Settings, any_object: bool) -> Content:
    p = settings.fdd_attitude
    if form is Form.AEM:
        names = None if any_object else p.object_names
        read = aem.decode(file, names, p.clock_epsilon_seconds, p.quaternion_tolerance)
        other = Form.OEM if read.holds_other_kind else None
        return Content(form, read.records, read.warnings, other_form=other)
    records = fixed_attitude.decode(file, p.layout, p.clock_epsilon_seconds)
    derived = body_rates.reconcile_orbital(records, settings.craft.orbit.rate)
    return Content(form, records, (body_rates.warning(derived, len(records)),) if derived else ())
