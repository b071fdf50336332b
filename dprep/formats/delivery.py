"""A raw delivery of any kind: known by its content, decoded, and checked for consistency."""

import os
from dataclasses import dataclass
from enum import StrEnum
from typing import BinaryIO

import numpy as np

from dprep import segments, timescale
from dprep.errors import DprepError
from dprep.formats import aem, ccsds, construction, ephem, fixed_attitude, level0, oem, toolkit
from dprep.orbit.elements import Elements
from dprep.quality import consistency
from dprep.records import Integers, Records
from dprep.settings.station import Settings
from dprep.terra import Pge

HEAD_BYTES = 65536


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
    elements: Elements | None = None  # from an EPHEM header
    offsets: Integers | None = None  # of each Level-0 packet
    packets: int = 0


def read_limited(file: BinaryIO, settings: Settings) -> bytes:
    size, limit = os.fstat(file.fileno()).st_size, settings.station.max_file_bytes
    if size > limit:
        cause = f"its {size} bytes are over the limit of {limit} (station.max_file_bytes)"
        raise DprepError("DPREP_E_MEM_ALLOCATION", cause)
    return file.read(size)


def identify(data: bytes, settings: Settings) -> Form:
    head = data[:HEAD_BYTES]
    if not head:
        raise DprepError("DPREP_E_L0_DATA_ERROR", "the file is empty", cut=True)
    if construction.looks_like(head):
        return Form.CONSTRUCTION
    if level0.starts_with_ancillary(head):  # the usual case, before the slower tests for text
        return Form.LEVEL0
    if ephem.looks_like(head):
        return Form.EPHEM
    if kind := ccsds.kind_of(head):
        return Form[kind]
    if fixed_attitude.looks_like(head, settings.fdd_attitude.layout):
        return Form.FIXED_ATTITUDE
    if level0.looks_like(head):
        return Form.LEVEL0
    what = "a finished granule" if toolkit.looks_like(head) else f"it starts {str(head[:16])[1:]}"
    raise DprepError(
        "DPREP_E_NO_MATCHING_APID",
        f"not Level-0 packets, a construction record, EPHEM, OEM, AEM or FDD attitude ({what})",
        cut=len(head) < 128,
    )


def decode(data: bytes, form: Form, settings: Settings, *, any_object: bool = False) -> Content:
    """The records of any form but a construction record."""
    epsilon = settings.of(form.pge).clock_epsilon_seconds
    if form is Form.LEVEL0:
        packets = level0.decode(data)
        consistency.check_times(packets.records["time"], epsilon)
        return Content(form, packets.records, None, packets.offsets, packets.packets)
    orbit, attitude = settings.fdd_ephemeris, settings.fdd_attitude
    elements = None
    if form is Form.EPHEM:
        file = ephem.decode(data)
        if file.satellite != orbit.satellite_id and not any_object:
            raise DprepError(
                "DPREP_E_UNKNOWN_SATELLITE",
                f"it is for satellite {file.satellite}, "
                f"not {orbit.satellite_id} (fdd_ephemeris.satellite_id)",
            )
        records, elements = file.records, file.elements
        consistency.check_times(records["time"], epsilon)
        consistency.check_header_times(records["time"], file.start_tai93, file.end_tai93, epsilon)
    elif form is Form.OEM:
        records = oem.decode(data, None if any_object else orbit.object_names, epsilon)
    elif form is Form.AEM:
        names = None if any_object else attitude.object_names
        records = aem.decode(data, names, epsilon, attitude.quaternion_tolerance)
    else:
        records = fixed_attitude.decode(data, attitude.layout, epsilon)
    if form.pge is Pge.FDD_EPHEMERIS and orbit.first_day_only:
        end = records["time"][0] + timescale.DAY - epsilon
        records = records[: np.searchsorted(records["time"], end)]
    return Content(form, records, elements)


def without_closing_record(content: Content, epsilon: float, end: float | None = None) -> Records:
    """FDD files may close on a boundary (or on `end`); that record starts no segment."""
    last = content.records["time"][-1]
    boundary = segments.start(segments.containing(last + epsilon)) if end is None else end
    closes = content.form.pge is not Pge.EDOS and abs(last - boundary) <= epsilon
    return content.records[:-1] if closes and len(content.records) > 1 else content.records
