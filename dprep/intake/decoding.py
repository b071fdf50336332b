"""The decoder of each form, with the settings that it needs."""

from typing import BinaryIO

from dprep.errors import DprepError
from dprep.files import compression
from dprep.formats.ccsds import aem, oem
from dprep.formats.decoded import Decoded, Part
from dprep.formats.fdd import ephem, fixed_attitude
from dprep.formats.level0 import ancillary, construction
from dprep.formats.level0.construction import ConstructionRecord
from dprep.settings.station import Settings
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Form

_LARGEST_RECORD_BYTES = 16 << 20


def construction_record(file: BinaryIO, craft: Spacecraft | None) -> ConstructionRecord:
    """With no `craft`, that of any spacecraft."""
    data = compression.head_of(file, _LARGEST_RECORD_BYTES)
    return construction.decode_for(data, craft) if craft else construction.decode(data)


def decode(file: BinaryIO, form: Form, settings: Settings, any_object: bool) -> Decoded:
    """Any form but a construction record."""
    file.seek(0)
    if form is Form.LEVEL0:
        return ancillary.decode(file, settings.craft)
    if form is Form.OEM:
        return oem.decode(file, None if any_object else settings.fdd_ephemeris.object_names)
    if form is Form.AEM:
        return aem.decode(file, None if any_object else settings.fdd_attitude.object_names)
    if form is Form.FIXED_ATTITUDE:
        return fixed_attitude.decode(file, settings.fdd_attitude.layout)
    return _ephem(file, None if any_object else settings.fdd_ephemeris.satellite_id)


def _ephem(file: BinaryIO, satellite: int | None) -> Decoded:
    ephem.check_header(compression.head_of(file))  # before a large file is read whole
    file.seek(0)
    found = ephem.decode(file.read())
    if satellite not in (None, found.satellite):
        raise DprepError(
            "DPREP_E_UNKNOWN_SATELLITE",
            f"it is for satellite {found.satellite}, not {satellite} (fdd_ephemeris.satellite_id)"
            + known.advice(lambda one: one.fdd_satellite_id == found.satellite),
        )
    whole = Part(slice(0, len(found.records)), (found.start_tai93, found.end_tai93), found.frame)
    return Decoded(found.records, (whole,), found.elements)
