"""A granule's record for NASA's Common Metadata Repository, in UMM-G, from its `.met` file."""

import json
import os
from pathlib import Path
from typing import Any

from dprep.codes import Code
from dprep.errors import DprepError, naming_file
from dprep.files.stored import sha256_of
from dprep.formats.toolkit import met

SUFFIX = ".cmr.json"
_SPECIFICATION = {
    "URL": "https://cdn.earthdata.nasa.gov/umm/granule/v1.6.7",
    "Name": "UMM-G",
    "Version": "1.6.7",
}
_FLAGS = [
    f"{who}QualityFlag{more}"
    for who in ("Automatic", "Operational", "Science")
    for more in ("", "Explanation")
]
_STATISTICS = [f"QAPercent{what}Data" for what in ("Missing", "OutOfBounds", "Interpolated")]


def of_granule(path: Path, version: str | None = None) -> bytes:
    """With no `version`, the collection's is the one that the granule was made for."""
    described = Path(f"{path}.met")
    with naming_file(described):
        items = met.values_of(described.read_text("ascii", "replace"))
        with naming_file(path), path.open("rb") as file:
            digest = sha256_of(file)
            size = file.seek(0, os.SEEK_END)
        try:
            record = _record(items, path.name, size, digest, version)
        except (KeyError, ValueError) as error:
            raise DprepError(
                Code.E_FILE_ACCESS, f"not whole metadata of DPREP's ({error})"
            ) from None
    return json.dumps(record, indent=2).encode() + b"\n"


def _record(
    items: dict[str, list[str]], name: str, size: int, digest: str, version: str | None
) -> dict[str, Any]:
    def one(item: str) -> str:
        return items[item.upper()][0]

    produced = one("ProductionDateTime")
    names, values = (items.get(key, []) for key in ("ADDITIONALATTRIBUTENAME", "PARAMETERVALUE"))
    software = dict(zip(names, values, strict=True)).get(met.SOFTWARE, one("LocalVersionID"))
    record: dict[str, Any] = {
        "GranuleUR": one("LocalGranuleID"),
        "ProviderDates": [{"Type": "Create", "Date": produced}],
        "CollectionReference": {
            "ShortName": one("ShortName"),
            "Version": version or one("VersionID").zfill(3),
        },
        "DataGranule": {
            "ArchiveAndDistributionInformation": [
                {
                    "Name": name,
                    "SizeInBytes": size,
                    "Checksum": {"Algorithm": "SHA-256", "Value": digest},
                }
            ],
            **{item: one(item) for item in ("ReprocessingPlanned", "ReprocessingActual")},
            "DayNightFlag": "Unspecified",
            "ProductionDateTime": produced,
            "Identifiers": [
                {"IdentifierType": "ProducerGranuleId", "Identifier": one("LocalGranuleID")},
                {"IdentifierType": "LocalVersionId", "Identifier": one("LocalVersionID")},
            ],
        },
        "PGEVersionClass": {"PGEName": f"DPREP {software}", "PGEVersion": one("PGEVersion")},
        "TemporalExtent": {
            "RangeDateTime": {
                f"{end}DateTime": _date_time(one(f"Range{end}Date"), one(f"Range{end}Time"))
                for end in ("Beginning", "Ending")
            }
        },
        "MeasuredParameters": [
            {
                "ParameterName": one("ParameterName"),
                "QAFlags": {item: one(item)[:2048] for item in _FLAGS},
                "QAStats": {item: int(one(item)) for item in _STATISTICS},
            }
        ],
        "Platforms": [{"ShortName": one("AssociatedPlatformShortName")}],
        "InputGranules": list(dict.fromkeys(ur[:500] for ur in items["INPUTPOINTER"])),
        "MetadataSpecification": _SPECIFICATION,
    }
    columns = (
        "ORBITALMODELNAME",
        "ORBITNUMBER",
        *(f"EQUATORCROSSING{x}" for x in ("LONGITUDE", "DATE", "TIME")),
    )
    orbits = [
        {
            "OrbitalModelName": model,
            "OrbitNumber": int(number),
            "EquatorCrossingLongitude": float(longitude),
            "EquatorCrossingDateTime": _date_time(day, clock),
        }
        for model, number, longitude, day, clock in zip(
            *(items.get(c, []) for c in columns), strict=True
        )
    ]
    return record | {"OrbitCalculatedSpatialDomains": orbits} if orbits else record


def _date_time(day: str, clock: str) -> str:
    """The CMR refuses a 60th second, so a leap second becomes the instant before it."""
    return f"{day}T{'23:59:59.999999' if clock.startswith('23:59:60') else clock}Z"
