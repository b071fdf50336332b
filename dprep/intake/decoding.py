"""The forms of delivery that hold records: how each is known, and how it is decoded.

To add a form, name it in `dprep/streams.py` and give it a row in `READERS`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import BinaryIO

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import compression
from dprep.formats.ccsds import aem, message, oem
from dprep.formats.decoded import Decoded, FilePart
from dprep.formats.fdd import ephem, fixed_attitude, sp3
from dprep.formats.level0 import ancillary, construction, packets
from dprep.formats.level0.construction import ConstructionRecord
from dprep.settings.station import Settings
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Form

_LARGEST_RECORD_BYTES = 16 << 20


@dataclass(frozen=True)
class Reader:
    recognises: Callable[[bytes, Settings], bool]  # by the file's first 64 KiB
    decode: Callable[[BinaryIO, Settings, bool], Decoded]  # with True, of any spacecraft


def construction_record(file: BinaryIO, craft: Spacecraft | None) -> ConstructionRecord:
    """With no `craft`, that of any spacecraft."""
    data = compression.head_of(file, _LARGEST_RECORD_BYTES)
    return construction.decode_for(data, craft) if craft else construction.decode(data)


def decode(file: BinaryIO, form: Form, settings: Settings, *, any_object: bool) -> Decoded:
    if form not in READERS:
        raise DprepError(Code.E_NO_MATCHING_APID, f"there is no decoder of records for {form}")
    file.seek(0)
    return READERS[form].decode(file, settings, any_object)


def _level0(form: Form) -> Reader:
    def recognises(head: bytes, settings: Settings) -> bool:
        return form is Form.LEVEL0 and packets.starts_with(head, settings.craft.packet)

    def decode(file: BinaryIO, settings: Settings, any_object: bool) -> Decoded:
        return ancillary.decode(file, settings.craft, form, salvage=settings.edos.salvage)

    return Reader(recognises, decode)


def _oem(file: BinaryIO, settings: Settings, any_object: bool) -> Decoded:
    return oem.decode(file, None if any_object else settings.fdd_ephemeris.object_names)


def _sp3(file: BinaryIO, settings: Settings, any_object: bool) -> Decoded:
    return sp3.decode(file, settings.fdd_ephemeris.object_names, any_object=any_object)


def _aem(file: BinaryIO, settings: Settings, any_object: bool) -> Decoded:
    return aem.decode(file, None if any_object else settings.fdd_attitude.object_names)


def _fixed_attitude(file: BinaryIO, settings: Settings, any_object: bool) -> Decoded:
    return fixed_attitude.decode(file, settings.fdd_attitude.layout)


def _ephem(file: BinaryIO, settings: Settings, any_object: bool) -> Decoded:
    ephem.check_header(compression.head_of(file))  # before a large file is read whole
    file.seek(0)
    found = ephem.decode(file.read())
    satellite = settings.fdd_ephemeris.satellite_id
    if not any_object and found.satellite != satellite:
        raise DprepError(
            Code.E_UNKNOWN_SATELLITE,
            f"it is for satellite {found.satellite}, not {satellite} (fdd_ephemeris.satellite_id)"
            + known.advice(lambda one: one.fdd_satellite_id == found.satellite),
        )
    whole = FilePart(
        rows=slice(0, len(found.records)),
        stated=(found.start_tai93, found.end_tai93),
        frame=found.frame,
    )
    return Decoded(found.records, (whole,), found.elements)


# They are tried in this order. Packets come first, since the tests for text are slower.
READERS = {
    **{form: _level0(form) for form in (Form.LEVEL0, Form.LEVEL0_STATES, Form.LEVEL0_ATTITUDE)},
    Form.EPHEM: Reader(lambda head, _: ephem.looks_like(head), _ephem),
    Form.OEM: Reader(lambda head, _: message.kind_of(head) == "OEM", _oem),
    Form.SP3: Reader(lambda head, _: sp3.looks_like(head), _sp3),
    Form.AEM: Reader(lambda head, _: message.kind_of(head) == "AEM", _aem),
    Form.FIXED_ATTITUDE: Reader(
        lambda head, s: fixed_attitude.looks_like(head, s.fdd_attitude.layout), _fixed_attitude
    ),
}
