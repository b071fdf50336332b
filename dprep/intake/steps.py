"""Taking a file in: the one way from a file to a delivery, for `process`, a PCF and the station."""

import errno
import io
import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO

from dprep.archive.deliveries import Delivery, Origin
from dprep.errors import DprepError
from dprep.files import compression
from dprep.files.stored import sha256_of
from dprep.formats.level0 import ancillary, packets
from dprep.formats.level0.construction import ConstructionRecord
from dprep.intake import conversion, decoding, recognition, resampling, screening
from dprep.intake.content import Content
from dprep.intake.resampling import Resampler
from dprep.intake.survey import survey
from dprep.records import EPHEMERIS, Records
from dprep.settings.station import Settings
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Form, Pge


@dataclass(frozen=True)
class Described:
    """A construction record, which describes other files."""

    record: ConstructionRecord
    origin: Origin


@dataclass(frozen=True)
class Refused:
    error: DprepError
    pge: Pge | None  # None if it is plainly no delivery


@dataclass(frozen=True)
class Arrival:
    name: str
    rank: tuple[float, int, str] = (0.0, 0, "")
    arrived: float = 0.0  # Unix time
    folder: str = ""


# Where a file will be kept, given its PGE, its first time and its checksum.
Place = Callable[[Pge, float, str], str]


def take(
    file: BinaryIO,
    arrival: Arrival,
    place: Place,
    settings: Settings,
    keep: Callable[[Content, Origin], object] = lambda content, origin: None,
    digest: str = "",
) -> Delivery | Described | Refused:
    """Know a file by its start, decode and check it, and survey it. `keep` is shown what
    it holds."""
    form = None

    def origin_at(pge: Pge, first_tai93: float) -> Origin:
        checksum = digest or sha256_of(file)
        path = place(pge, first_tai93, checksum)
        return Origin(arrival.name, path, checksum, arrival.rank, arrival.arrived, arrival.folder)

    try:
        form = recognition.identify(file, settings)
        if form is Form.CONSTRUCTION:
            record = decoding.construction_record(file, settings.craft)
            return Described(record, origin_at(Pge.EDOS, record.first_tai93))
        contents = [read(file, form, settings)]
        if other := contents[0].other_form:
            contents.append(read(file, other, settings))
        if form.pge is Pge.EDOS:
            for content in contents:
                screening.refuse_before_launch(content.records, settings.craft)
        origin = origin_at(form.pge, min(one.records["time"][0] for one in contents))
        pieces = [piece for one in contents for piece in survey(one, origin, file, settings)]
    except DprepError as error:
        return Refused(error, _pge_at_fault(file, form, error, settings))
    except MemoryError:
        raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM), arrival.name) from None
    except (ArithmeticError, LookupError, ValueError) as error:
        # One file must never stop the rest, even through a fault of our own.
        fault = DprepError("DPREP_E_UNEXPECT_RUNTIME_ERROR", f"cannot be decoded ({error!r})")
        return Refused(fault, form.pge if form else None)
    for content in contents:
        keep(content, origin)
    found = contents[0].packets
    stamped = found.stamped if found and math.isfinite(sum(found.stamped)) else None
    return Delivery(
        origin,
        size=contents[0].size,
        packets=found.count if found else 0,
        pieces=tuple(pieces),
        stamped=stamped,
        has_strays=found is not None and found.offsets is None,
    )


def read(file: BinaryIO, form: Form, settings: Settings, *, any_object: bool = False) -> Content:
    """A file's records. Whatever is dropped, changed or added on the way in is done here."""
    epsilon, most_bytes = (
        settings.of(form.pge).clock_epsilon_seconds,
        settings.station.max_file_bytes,
    )
    warnings: list[str] = []

    with compression.unpacked(file, most_bytes) as plain:
        decoded = decoding.decode(plain, form, settings, any_object=any_object)
        size = plain.seek(0, os.SEEK_END)
    decoded = screening.without_strays(decoded, settings.edos, warnings)
    decoded = screening.checked(decoded, form, settings)
    conversion.to_j2000(decoded)
    if form.pge is Pge.FDD_ATTITUDE:
        screening.refuse_wrong_rates(decoded.records, form, settings.craft, warnings)
    resampler = Resampler(settings.fdd_ephemeris, most_bytes // EPHEMERIS.itemsize)
    blocks = []
    for part in decoded.parts:  # each alone, since a manoeuvre may lie between two
        records = decoded.records[part.rows]
        if form.pge is Pge.FDD_EPHEMERIS:
            records = resampler.filled(records, *part.interpolation)
        blocks.append(screening.useable(records, part, epsilon))
    records = screening.chained(blocks, epsilon)
    if form.pge is Pge.FDD_EPHEMERIS:
        if settings.fdd_ephemeris.first_day_only:
            records = screening.first_day(records, epsilon)
        warnings += resampling.warnings_of(records, epsilon)
    if any(part.frame == "earth-fixed" for part in decoded.parts):
        screening.flag_past_the_tables(records, warnings)

    in_place = plain is file and bool(decoded.packets and decoded.packets.offsets is not None)
    extras = decoded.elements, decoded.packets, size, in_place, decoded.other_form
    return Content(form, records, tuple(warnings), *extras)


def packets_again(data: bytes, craft: Spacecraft) -> Records:
    """Some packets of a delivery that `read` has already accepted whole."""
    decoded = ancillary.decode(io.BytesIO(data), craft)
    conversion.to_j2000(decoded)
    return decoded.records


def _pge_at_fault(
    file: BinaryIO, form: Form | None, error: DprepError, settings: Settings
) -> Pge | None:
    if form is Form.LEVEL0 and isinstance(error, packets.NotPackets):
        # Many a binary file starts as a packet might.
        with suppress(DprepError):
            if not packets.starts_with(compression.head_of(file), settings.craft.packet):
                return None
    return form.pge if form else None
