"""A granule's inventory metadata, the `.met` file, in ODL (the paper's Table 1-2)."""

import math
import re
from datetime import datetime
from typing import NamedTuple

from dprep.formats.toolkit.granule import Granule
from dprep.timescale import iso
from dprep.version import __version__, software

REPROCESSED = "reprocessed"
SOFTWARE = "DPREPVersion"  # an attribute, where a site's own PGE version fills LocalVersionID
Value = str | int | float | list[str]
_UNWRITABLE = re.compile(r'[^ -~]|["\\]')


class Qa(NamedTuple):
    faults: list[str]
    interpolated: int  # per cent
    missing: int
    out_of_bounds: int
    remark: str = ""  # what the flag and the percentages do not show


class Inventory:
    """The metadata of one product. Its two encodings differ only in name and size."""

    def __init__(
        self,
        granule: Granule,
        qa: Qa,
        *,
        produced: datetime,
        platform_name: str,
        pge_version: str,
        reprocessed: bool,
    ) -> None:
        first, last = (_date_and_time(granule.header[n].item()) for n in ("startTime", "endTime"))
        self._production = _items(
            REPROCESSINGPLANNED="further update is anticipated",
            REPROCESSINGACTUAL=REPROCESSED if reprocessed else "processed once",
            PRODUCTIONDATETIME=f"{produced:%Y-%m-%dT%H:%M:%S}.000Z",
            LOCALVERSIONID=software() if pge_version == __version__ else pge_version,
        )
        self._science = _group("MEASUREDPARAMETER", _quality(granule, qa))
        if granule.is_ephemeris:
            self._science += _group("ORBITCALCULATEDSPATIALDOMAIN", _orbits(granule))
        times = _items(
            RANGEBEGINNINGDATE=first[0],
            RANGEBEGINNINGTIME=first[1],
            RANGEENDINGDATE=last[0],
            RANGEENDINGTIME=last[1],
        )
        sensor = "ASSOCIATEDPLATFORMINSTRUMENTSENSOR"
        platform = _items(1, ASSOCIATEDPLATFORMSHORTNAME=platform_name)
        self._provenance = (
            _group("INPUTGRANULE", _items(INPUTPOINTER=list(granule.urs)))
            + _group("RANGEDATETIME", times)
            + _group(sensor, _container(f"{sensor}CONTAINER", 1, platform))
            + _group("PGEVERSIONCLASS", _items(PGEVERSION=pge_version))
        )

        self.attributes = {} if pge_version == __version__ else {SOFTWARE: software()}

    def _attributes(self) -> str:
        """ECS's product-specific attributes."""
        lines = ""
        for rank, (name, value) in enumerate(self.attributes.items(), 1):
            content = _container(
                "INFORMATIONCONTENT", rank, _items(rank, PARAMETERVALUE=value), "GROUP"
            )
            named = _items(rank, ADDITIONALATTRIBUTENAME=name)
            lines += _container("ADDITIONALATTRIBUTESCONTAINER", rank, named + content)
        return _group("ADDITIONALATTRIBUTES", lines) if lines else ""

    def encode(self, local_id: str, size_bytes: int, file_name: str) -> bytes:
        """`file_name` differs from `local_id` only where a PCF names the file."""
        identity = _items(LOCALGRANULEID=file_name, SIZEMBECSDATAGRANULE=size_bytes / 2**20)
        esdt, _, _, version, *_ = local_id.split(".")
        collection = _items(SHORTNAME=esdt, VERSIONID=int(version))
        body = (
            "GROUPTYPE = MASTERGROUP\n"
            + _group("ECSDATAGRANULE", identity + self._production)
            + self._science
            + _group("COLLECTIONDESCRIPTIONCLASS", collection)
            + self._provenance
            + self._attributes()
        )
        return (_group("INVENTORYMETADATA", body) + "END\n").encode("ascii")


def value_of(text: str, name: str) -> str | None:
    """The first value of an item in a `.met` file of ours, without its quotes."""
    match = re.search(rf"OBJECT\s*=\s*{name}\s.*?VALUE\s*=\s*([^\n]*)", text, re.DOTALL)
    return match[1].strip().strip('"') if match else None


def values_of(text: str) -> dict[str, list[str]]:
    """Every value of every item in a `.met` file of ours, as text."""
    found: dict[str, list[str]] = {}
    for name, value in re.findall(
        r"OBJECT = (\w+)\n(?:\s*CLASS.*\n)?\s*NUM_VAL.*\n\s*VALUE = (.*)", text
    ):
        found.setdefault(name, []).extend(re.findall(r'"([^"]*)"', value) or [value])
    return found


def _quality(granule: Granule, qa: Qa) -> str:
    unassessed = "Not Investigated"
    explanation = "; ".join(qa.faults) or "No long gap or range violation"
    if qa.remark:
        explanation += f"; {qa.remark}"
    flags = _items(
        1,
        AUTOMATICQUALITYFLAG="Failed" if qa.faults else "Passed",
        AUTOMATICQUALITYFLAGEXPLANATION=explanation,
        OPERATIONALQUALITYFLAG=unassessed,
        OPERATIONALQUALITYFLAGEXPLANATION="For the DAAC to set",
        SCIENCEQUALITYFLAG=unassessed,
        SCIENCEQUALITYFLAGEXPLANATION="For the science team to set",
    )
    statistics = _items(
        1,
        QAPERCENTINTERPOLATEDDATA=qa.interpolated,
        QAPERCENTMISSINGDATA=qa.missing,
        QAPERCENTOUTOFBOUNDSDATA=qa.out_of_bounds,
    )
    return _container(
        "MEASUREDPARAMETERCONTAINER",
        1,
        _items(1, PARAMETERNAME="Ephemeris" if granule.is_ephemeris else "Attitude")
        + _container("QAFLAGS", 1, flags, "GROUP")
        + _container("QASTATS", 1, statistics, "GROUP"),
    )


def _orbits(granule: Granule) -> str:
    lines = ""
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


def _group(name: str, body: str, word: str = "GROUP") -> str:
    indented = body[:-1].replace("\n", "\n  ")
    return f"{word} = {name}\n  {indented}\nEND_{word} = {name}\n"


def _container(name: str, rank: int, body: str, word: str = "OBJECT") -> str:
    return _group(name, f'CLASS = "{rank}"\n{body}', word)


def _items(rank: int = 0, /, **items: Value) -> str:
    ranked = f'  CLASS = "{rank}"\n' if rank else ""
    return "".join(
        f"OBJECT = {name}\n{ranked}  NUM_VAL = {len(value) if isinstance(value, list) else 1}\n"
        f"  VALUE = {_odl(value)}\nEND_OBJECT = {name}\n"
        for name, value in items.items()
    )


def _odl(value: Value) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_odl, value))})"
    if isinstance(value, str):
        # ODL has no escape for a quote, and is ASCII.
        return '"' + _UNWRITABLE.sub("?", value) + '"'
    return f"{value:.9f}" if isinstance(value, float) else str(value)
