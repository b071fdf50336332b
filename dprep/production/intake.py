"""Taking a file in: the one way from a file to a delivery, for `process`, a PCF and the station."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO

from dprep.archive.deliveries import Delivery, Origin
from dprep.errors import DprepError
from dprep.formats import delivery, packets
from dprep.formats.construction import ConstructionRecord
from dprep.formats.delivery import Content, Form
from dprep.production.survey import survey
from dprep.settings.station import Settings
from dprep.stored import sha256_of
from dprep.streams import Pge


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
        return Origin(
            arrival.name, place(pge, first_tai93, checksum), checksum, arrival.rank, arrival.arrived
        )

    try:
        form = delivery.identify(file, settings)
        if form is Form.CONSTRUCTION:
            record = delivery.construction_record(file, settings.craft)
            return Described(record, origin_at(Pge.EDOS, record.first_tai93))
        contents = [delivery.decode(file, form, settings)]
        if other := contents[0].other_form:
            contents.append(delivery.decode(file, other, settings))
        origin = origin_at(form.pge, min(one.records["time"][0] for one in contents))
        pieces = [piece for one in contents for piece in survey(one, origin, file, settings)]
    except DprepError as error:
        return Refused(error, _pge_at_fault(file, form, error, settings))
    except (ArithmeticError, LookupError, ValueError, MemoryError) as error:
        # One file must never stop the rest, even through a fault of our own.
        fault = DprepError("DPREP_E_UNEXPECT_RUNTIME_ERROR", f"cannot be decoded ({error!r})")
        return Refused(fault, form.pge if form else None)
    for content in contents:
        keep(content, origin)
    level0 = contents[0].level0
    counted = (level0.packets, level0.stamped) if level0 else (0, None)
    stamped = counted[1] if counted[1] and math.isfinite(sum(counted[1])) else None
    return Delivery(origin, contents[0].size, counted[0], tuple(pieces), stamped)


def _pge_at_fault(
    file: BinaryIO, form: Form | None, error: DprepError, settings: Settings
) -> Pge | None:
    if form is Form.LEVEL0 and (
        error.code == "DPREP_E_L0_CORRUPTED" or error.cause.endswith("none")
    ):
        # Many a binary file starts as a packet might.
        with suppress(DprepError):
            if not packets.starts_with(delivery.head_of(file), settings.craft.packet):
                return None
    return form.pge if form else None
