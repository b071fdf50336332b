"""A granule's inventory metadata, the `.met` file, in ODL (the paper's Table 1-2)."""

import math
import re
from dataclasses import dataclass
from datetime import datetime

from dprep import terra
from dprep.formats.granule import Granule
from dprep.quality.summary import Summary
from dprep.timescale import iso

Value = str | int | float | list[str]


@dataclass(frozen=True)
class Identity:
    esdt: str
    local_id: str
    produced: datetime
    size_bytes: int
    pge_version: str
    reprocessed: bool = False


def encode(granule: Granule, summary: Summary, identity: Identity) -> bytes:
    first, last = (_date_and_time(granule.header[n].item()) for n in ("startTime", "endTime"))
    groups = [
        _group(
            "ECSDATAGRANULE",
            _items(
                REPROCESSINGPLANNED="further update is anticipated",
                REPROCESSINGACTUAL="reprocessed" if identity.reprocessed else "processed once",
                LOCALGRANULEID=identity.local_id,
                PRODUCTIONDATETIME=f"{identity.produced:%Y-%m-%dT%H:%M:%S}.000Z",
                LOCALVERSIONID=identity.pge_version,
                SIZEMBECSDATAGRANULE=identity.size_bytes / 2**20,
            ),
        ),
        _group("MEASUREDPARAMETER", _quality(granule, summary)),
        _group("ORBITCALCULATEDSPATIALDOMAIN", _orbits(granule)) if granule.is_ephemeris else [],
        _group(
            "COLLECTIONDESCRIPTIONCLASS",
            _items(SHORTNAME=identity.esdt, VERSIONID=int(terra.ESDT_VERSION)),
        ),
        _group("INPUTGRANULE", _items(INPUTPOINTER=list(granule.urs))),
        _group(
            "RANGEDATETIME",
            _items(
                RANGEBEGINNINGDATE=first[0],
                RANGEBEGINNINGTIME=first[1],
                RANGEENDINGDATE=last[0],
                RANGEENDINGTIME=last[1],
            ),
        ),
        _group(
            "ASSOCIATEDPLATFORMINSTRUMENTSENSOR",
            _container(
                "ASSOCIATEDPLATFORMINSTRUMENTSENSORCONTAINER",
                1,
                _items(1, ASSOCIATEDPLATFORMSHORTNAME=terra.PLATFORM_NAME),
            ),
        ),
        _group("PGEVERSIONCLASS", _items(PGEVERSION=identity.pge_version)),
    ]
    body = ["GROUPTYPE = MASTERGROUP", *(line for group in groups for line in group)]
    return "\n".join([*_group("INVENTORYMETADATA", body), "END", ""]).encode("ascii")


def value_of(text: str, name: str) -> str | None:
    """The first value of an item in a `.met` file of ours, without its quotes."""
    match = re.search(rf"OBJECT\s*=\s*{name}\s.*?VALUE\s*=\s*([^\n]*)", text, re.DOTALL)
    return match[1].strip().strip('"') if match else None


def _quality(granule: Granule, summary: Summary) -> list[str]:
    unassessed = "Not Investigated"
    flags = _items(
        1,
        AUTOMATICQUALITYFLAG="Failed" if summary.faults else "Passed",
        AUTOMATICQUALITYFLAGEXPLANATION="; ".join(summary.faults)
        or "No long gap or range violation",
        OPERATIONALQUALITYFLAG=unassessed,
        OPERATIONALQUALITYFLAGEXPLANATION="For the DAAC to set",
        SCIENCEQUALITYFLAG=unassessed,
        SCIENCEQUALITYFLAGEXPLANATION="For the science team to set",
    )
    statistics = _items(
        1,
        QAPERCENTINTERPOLATEDDATA=summary.met_interpolated,
        QAPERCENTMISSINGDATA=summary.met_missing,
        QAPERCENTOUTOFBOUNDSDATA=summary.met_out_of_bounds,
    )
    return _container(
        "MEASUREDPARAMETERCONTAINER",
        1,
        _items(1, PARAMETERNAME="Ephemeris" if granule.is_ephemeris else "Attitude")
        + _group("QAFLAGS", ['CLASS = "1"', *flags])
        + _group("QASTATS", ['CLASS = "1"', *statistics]),
    )


def _orbits(granule: Granule) -> list[str]:
    lines = []
    numbers = granule.orbits["number"].tolist()
    for rank, (number, _, _, descending, longitude) in enumerate(granule.orbits.tolist(), 1):
        day, time = _date_and_time(descending)
        items = _items(
            rank,
            ORBITALMODELNAME=granule.source,
            ORBITNUMBER=number,
            STARTORBITNUMBER=numbers[0],
            STOPORBITNUMBER=numbers[-1],
            EQUATORCROSSINGLONGITUDE=math.degrees(longitude),
            EQUATORCROSSINGTIME=time,
            EQUATORCROSSINGDATE=day,
        )
        lines += _container("ORBITCALCULATEDSPATIALDOMAINCONTAINER", rank, items)
    return lines


def _date_and_time(tai93: float) -> list[str]:
    return iso(tai93, 6).removesuffix("Z").split("T")


def _group(name: str, body: list[str], word: str = "GROUP") -> list[str]:
    return [f"{word} = {name}", *["  " + line for line in body], f"END_{word} = {name}"]


def _container(name: str, rank: int, body: list[str]) -> list[str]:
    return _group(name, [f'CLASS = "{rank}"', *body], "OBJECT")


def _items(rank: int = 0, /, **items: Value) -> list[str]:
    lines = []
    for name, value in items.items():
        body = [f'CLASS = "{rank}"'] if rank else []
        count = len(value) if isinstance(value, list) else 1
        lines += _group(name, [*body, f"NUM_VAL = {count}", f"VALUE = {_odl(value)}"], "OBJECT")
    return lines


def _odl(value: Value) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_odl, value))})"
    if isinstance(value, str):
        # ODL has no escape for a quote, and is ASCII.
        return '"' + re.sub(r'[^ -~]|["\\]', "?", value) + '"'
    return f"{value:.9f}" if isinstance(value, float) else str(value)
