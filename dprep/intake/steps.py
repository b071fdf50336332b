"""Taking a file in: the one way from a file to a delivery, for `process`, a PCF and the station."""

import errno
import io
import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO

from dprep import timescale
from dprep.archive.deliveries import Delivery, Origin, Piece
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import compression
from dprep.files.stored import sha256_of
from dprep.formats.decoded import Decoded
from dprep.formats.level0 import ancillary, packets
from dprep.formats.level0.construction import ConstructionRecord
from dprep.intake import conversion, decoding, mounting, recognition, resampling, salvage, screening
from dprep.intake.content import Content
from dprep.intake.resampling import Resampler
from dprep.intake.survey import survey
from dprep.intake.unwrapping import unwrapped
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
    pge: Pge | None  # None if it is plainly no delivery of this spacecraft's

    @property
    def is_foreign(self) -> bool:
        """Whether it seems sound, but is another spacecraft's."""
        return _is_foreign(self.error)


def _is_foreign(error: DprepError) -> bool:
    return error.code is Code.E_UNKNOWN_SATELLITE or isinstance(error, packets.OtherPackets)


@dataclass(frozen=True)
class Arrival:
    name: str
    rank: tuple[float, int, str] = (0.0, 0, "")
    arrived: float = 0.0  # Unix time
    folder: str = ""

    def origin(self, path: str, sha256: str) -> Origin:
        """Once it is known where the file is kept."""
        return Origin(
            self.name, path, sha256, rank=self.rank, arrived=self.arrived, folder=self.folder
        )


# Where a file will be kept, given its PGE, its first time and its checksum.
Place = Callable[[Pge, float, str], str]


def take(
    file: BinaryIO,
    arrival: Arrival,
    place: Place,
    settings: Settings,
    keep: Callable[[Content, Origin], object] = lambda content, origin: None,
    *,
    digest: str = "",
) -> Delivery | Described | Refused:
    """Know a file by its start, decode and check it, and survey it.

    `keep` is shown what it holds. `digest` is its SHA-256, if that is already known.
    """
    form = None

    def origin_at(pge: Pge, first_tai93: float) -> Origin:
        checksum = digest or sha256_of(file)
        path = place(pge, first_tai93, checksum)
        return arrival.origin(path, checksum)

    try:
        form = recognition.identify(file, settings)
        if form is Form.CONSTRUCTION:
            record = decoding.construction_record(file, settings.craft)
            return Described(record, origin_at(Pge.EDOS, record.first_tai93))
        contents = read_all(file, form, settings)
        origin = origin_at(form.pge, min(one.records["time"][0] for one in contents))
        pieces = [piece for one in contents for piece in survey(one, origin, file, settings)]
    except DprepError as error:
        return Refused(error, _pge_at_fault(file, form, error, settings))
    except MemoryError:
        raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM), arrival.name) from None
    except (ArithmeticError, LookupError, ValueError) as error:
        # One file must never stop the rest, even through a fault of our own.
        fault = DprepError(Code.E_UNEXPECT_RUNTIME_ERROR, f"cannot be decoded ({error!r})")
        return Refused(fault, form.pge if form else None)
    for content in contents:
        keep(content, origin)
    return _delivery(origin, contents, pieces)


def _delivery(origin: Origin, contents: list[Content], pieces: list[Piece]) -> Delivery:
    about = [one.packets for one in contents if one.packets]
    stamps = [time for one in about for time in one.stamped or ()]
    has_stamps = stamps and math.isfinite(sum(stamps))
    return Delivery(
        origin,
        size=contents[0].size,
        packets=about[0].count if about else 0,
        pieces=tuple(pieces),
        stamped=(min(stamps[::2]), max(stamps[1::2])) if has_stamps else None,
        has_strays=any(one.is_salvaged for one in about),
        leap_count=timescale.leap_count_at(max(piece.covers[1] for piece in pieces)),
    )


def read_all(
    file: BinaryIO, form: Form, settings: Settings, *, any_object: bool = False
) -> list[Content]:
    """A file that was recognised as `form` may hold both ephemeris and attitude."""
    if form is not Form.LEVEL0:
        first = read(file, form, settings, any_object=any_object)
        if first.other_form:
            return [first, read(file, first.other_form, settings, any_object=any_object)]
        return [first]
    contents = [read(file, one, settings) for one in ancillary.forms_of(settings.craft.packet)]
    contents = [one for one in contents if len(one.records)]
    if not contents:
        cause = "none of its packets is whole, and valid by the description"
        raise DprepError(Code.E_L0_DATA_ERROR, cause, cut=True)
    for content in contents:
        screening.refuse_before_launch(content.records, settings.craft)
    return contents


def read(file: BinaryIO, form: Form, settings: Settings, *, any_object: bool = False) -> Content:
    """A file's records of one form. Whatever is dropped, changed or added is done here."""
    with unwrapped(file, settings) as plain:
        decoded = decoding.decode(plain, form, settings, any_object=any_object)
        size = plain.seek(0, os.SEEK_END)
    warnings = list(decoded.warnings)
    if form.pge is Pge.EDOS:
        launch = timescale.parse(settings.craft.orbit.launch)
        cadence = settings.for_form(form).edos.ephemeris_cadence
        decoded = salvage.sorted_out(decoded, cadence, launch, salvage=settings.edos.salvage)
        warnings += decoded.packets.remarks if decoded.packets else ()
    records = decoded.records
    if len(records):
        decoded = screening.checked(decoded, form, settings)
        conversion.to_j2000(decoded)
        mounting.to_body(decoded.records, settings.craft, form)
        records = _usable_records(decoded, form, settings, warnings)
    return Content(
        form=form,
        records=records,
        warnings=tuple(warnings),
        elements=decoded.elements,
        packets=decoded.packets,
        size=size,
        in_place=plain is file and decoded.packets is not None and not decoded.packets.is_salvaged,
        other_form=decoded.other_form,
        is_earth_fixed=_is_earth_fixed(decoded),
        is_on_board=decoded.is_on_board,
    )


def _is_earth_fixed(decoded: Decoded) -> bool:
    return any("earth-fixed" in (part.frame, part.attitude_frame) for part in decoded.parts)


def _usable_records(
    decoded: Decoded, form: Form, settings: Settings, warnings: list[str]
) -> Records:
    """The blocks end to end, resampled if they are coarse."""
    epsilon = settings.of(form.pge).clock_epsilon_seconds
    if form.pge is Pge.FDD_ATTITUDE:
        screening.refuse_wrong_rates(decoded.records, form, settings.craft, warnings)
    most_records = settings.station.max_file_bytes // EPHEMERIS.itemsize
    resampler = Resampler(settings.of_replacement(decoded.is_on_board), most_records)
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
    if _is_earth_fixed(decoded):
        screening.flag_past_the_tables(records)
    return records


def packets_again(data: bytes, craft: Spacecraft, form: Form = Form.LEVEL0) -> Records:
    """Some packets of a delivery that `read` has already accepted whole."""
    decoded = ancillary.decode(io.BytesIO(data), craft, form)
    conversion.to_j2000(decoded)
    mounting.to_body(decoded.records, craft, form)
    return decoded.records


def _pge_at_fault(
    file: BinaryIO, form: Form | None, error: DprepError, settings: Settings
) -> Pge | None:
    if _is_foreign(error):
        return None
    if form is Form.LEVEL0 and isinstance(error, packets.NotPackets):
        # Many a binary file starts as a packet might.
        with suppress(DprepError):
            if not packets.starts_with(compression.head_of(file), settings.craft.packet):
                return None
    return form.pge if form else None
