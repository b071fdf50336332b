"""`dprep inspect`."""

import json
import math
import os
import sys
from pathlib import Path
from typing import Any, BinaryIO

import click
import numpy as np

from dprep import segments
from dprep.codes import Code
from dprep.commands.options import (
    Command,
    as_json,
    print_table,
    warn_of_unused_settings,
    with_settings,
)
from dprep.errors import DprepError, Status, naming_file
from dprep.files import compression, places, text
from dprep.flags import Flag
from dprep.formats.daac import manifest, pdr, replies
from dprep.formats.daac.pdr import Pdr
from dprep.formats.level0 import ancillary
from dprep.formats.toolkit import hdf, met, reading
from dprep.formats.toolkit.granule import Granule
from dprep.intake import decoding, recognition, screening, steps, unwrapping
from dprep.orbit import table_files
from dprep.orbit.elements import Elements
from dprep.orbit.table_files import TableKind
from dprep.quality.paper.gaps import missing_between
from dprep.records import Floats, Records
from dprep.settings.load import load
from dprep.settings.station import Settings
from dprep.spacecraft import known
from dprep.streams import FDD, Form, Pge
from dprep.timescale import REAL_TIMES, iso

Facts = dict[str, Any]
_RECORDS_SHOWN = 3
_MET_ITEMS = (
    "LocalGranuleID ShortName ProductionDateTime RangeBeginningDate RangeBeginningTime "
    "RangeEndingDate RangeEndingTime AutomaticQualityFlag AutomaticQualityFlagExplanation "
    "QAPercentInterpolatedData QAPercentMissingData QAPercentOutofBoundsData InputPointer"
)


@click.command(cls=Command)
@click.argument("files", nargs=-1, required=True)
@as_json
@with_settings
def inspect(
    files: tuple[str, ...],
    as_json: bool,
    spacecraft: str | None,
    config: Path | None,
    overrides: tuple[str, ...],
) -> None:
    """Describe any input, product, PDR or reply: its kind, times, quality, source and inputs."""
    settings = load(config, overrides, known.chosen(spacecraft))
    warn_of_unused_settings(overrides, [*(pge.section for pge in Pge), "station.max_file_bytes"])
    found = []
    for path in map(places.place_of, files):
        facts: Facts = {"file": str(path)}
        try:
            with places.naming(path), naming_file(str(path), always=True):
                _describe(places.local(path, beside=".met"), settings, facts)
        except DprepError as error:
            facts["error"] = str(error)
            click.echo(f"Error: {error}", err=True)
        found.append(facts)
        if not as_json and facts.keys() - {"file", "error"}:
            print_table(["", ""], _rows(facts), str(path))
    if as_json:
        click.echo(json.dumps(found[0] if len(found) == 1 else found, indent=2))
    sys.exit(Status.FATAL if any("error" in facts for facts in found) else 0)


def _describe(path: Path, settings: Settings, facts: Facts) -> None:
    with path.open("rb") as file:
        if not unwrapping.is_raw_data_record(file):
            recognition.check_size(file.seek(0, os.SEEK_END), settings)
        head = compression.head_of(file)
        if kind := table_files.kind_of(head):
            facts["kind"] = _table(kind, compression.head_of(file, table_files.LARGEST_BYTES + 1))
        elif reading.looks_like(head):
            facts |= _granule(reading.read(path), "HDF4" if hdf.looks_like(head) else "native")
        elif b"INVENTORYMETADATA" in head[:200]:
            odl = text.decode(head)
            facts["kind"] = "inventory metadata"
            facts |= {name: met.value_of(odl, name.upper()) for name in _MET_ITEMS.split()}
        elif path.suffix.upper() in (".PAN", ".PDRD") or replies.looks_like(head):
            reply = replies.decode(compression.head_of(file, replies.LARGEST_BYTES))
            facts |= {
                "kind": "PAN" if "PAN" in reply.message_type else "PDRD",
                "message_type": reply.message_type,
            }
            facts["successful"] = reply.is_success
            facts["dispositions"] = [
                {"of": what or "all", "disposition": how} for what, how in reply.dispositions
            ]
        elif manifest.kind_of(path.name) == "pdr" or pdr.looks_like(head):
            facts["kind"] = "PDR"
            facts |= _pdr(pdr.decode(compression.head_of(file, pdr.LARGEST_BYTES + 1)))
        elif (form := recognition.identify(file, settings)) is Form.CONSTRUCTION:
            record = decoding.construction_record(file, None)
            facts |= {"kind": str(form), "data_set": record.data_set, "packets": record.packets}
            facts |= {"start": iso(record.first_tai93, 6), "end": iso(record.last_tai93, 6)}
            facts["sources"] = [
                {"spacecraft": craft, "apid": apid} for craft, apid in record.sources
            ]
            facts |= {"bytes": record.octets, "files": list(record.files)}
        else:
            _describe_delivery(file, form, settings, facts)


def _table(kind: TableKind, data: bytes) -> str:
    try:
        return str(table_files.checked(kind, data))
    except ValueError as error:
        raise DprepError(
            Code.E_FILE_ACCESS, f"it starts as {kind.label} does, but {error}"
        ) from None


def _describe_delivery(file: BinaryIO, form: Form, settings: Settings, facts: Facts) -> None:
    facts |= {"kind": str(form), "esdt": settings.craft.esdt.input(form.pge), "pge": str(form.pge)}
    if form is Form.LEVEL0:  # first, so that they show even if the file is then refused
        facts |= _first_records(file, settings)
    # The file's own records: none is resampled.
    as_it_is = settings.changed(Pge.FDD_EPHEMERIS, interval_seconds=math.inf)
    content, *others = steps.read_all(file, form, as_it_is, any_object=True)
    epsilon = settings.of(form.pge).clock_epsilon_seconds
    held = segments.split(screening.without_closing_record(content, epsilon)["time"])
    facts |= _times(content.records["time"]) | {"segments": sum(1 for _ in held)}
    if form is Form.LEVEL0 and others:
        facts["attitude"] = _times(others[0].records["time"])
    if content.elements:
        facts["elements"] = _elements(content.elements)
    warnings = content.warnings
    del content, others
    if form is not Form.LEVEL0:
        try:
            warnings = steps.read(file, form, settings).warnings
        except DprepError as error:
            facts["would_be_refused"] = str(error)
            warnings = ()
    if warnings:
        facts["warnings"] = list(warnings)


def _first_records(file: BinaryIO, settings: Settings) -> Facts:
    """As the description decodes them: in its own frames, and in metres, radians and seconds."""
    facts = {}
    for form in ancillary.forms_of(settings.craft.packet):
        with unwrapping.unwrapped(file, settings) as plain:
            records = decoding.decode(plain, form, settings, any_object=True).records
        key = "first_attitude_records" if form is Form.LEVEL0_ATTITUDE else "first_records"
        facts[key] = [_record(record) for record in records[:_RECORDS_SHOWN]]
    return facts


def _record(record: Records) -> Facts:
    facts: Facts = {}
    for name in record.dtype.names or ():
        if name.endswith("time"):
            is_real = REAL_TIMES[0] < record[name] < REAL_TIMES[1]
            facts[name] = iso(float(record[name]), 6) if is_real else "no real time"
        elif name == "flags":
            facts[name] = int(record[name])
        else:
            facts[name] = [one if math.isfinite(one) else None for one in record[name].tolist()]
    return facts


def _pdr(record: Pdr) -> Facts:
    files = [
        {
            "name": one.name,
            "directory": one.directory,
            "data_type": record.data_types[one.group],
            "file_type": one.file_type,
            "bytes": one.size,
            **(
                {"checksum_type": one.checksum_type, "checksum": one.checksum}
                if one.checksum
                else {}
            ),
        }
        for one in record.files
    ]
    return {
        "originating_system": record.originating_system,
        "groups": len(record.data_types),
        "files": files,
    }


def _times(time: Floats) -> Facts:
    interval = float(np.median(np.diff(time))) if len(time) > 1 else None
    missing = missing_between(time, interval or 1)
    return {
        "start": iso(time[0], 6),
        "end": iso(time[-1], 6),
        "records": len(time),
        "interval_seconds": interval and round(interval, 4),
        "gaps": int(np.count_nonzero(missing)),
        "records_missing_in_gaps": int(missing.sum()),
    }


def _elements(elements: Elements) -> Facts:
    return dict(zip(Elements._fields, elements, strict=True))


def _granule(granule: Granule, encoding: str) -> Facts:
    header = granule.header
    words, counts = np.unique(granule.records["flags"], return_counts=True)
    shares = [round(share, 4) for share in header["qaStatistics"].tolist()]
    facts = {
        "kind": f"{'ephemeris' if granule.is_ephemeris else 'attitude'} granule",
        "encoding": encoding,
        "spacecraft": granule.toolkit_id,
        "source": granule.source,
        "supplied_by": "FDD" if granule.source == FDD else "EDOS",
        "inputs": list(granule.urs),
        **_times(granule.records["time"]),
        "percent": dict(zip(("interpolated", "missing", "out_of_bounds"), shares, strict=False)),
        "percent_usable": round(granule.percent_usable, 4),
        "flags": [
            {"flag": hex(word), "records": count, "meaning": Flag(word).words()}
            for word, count in zip(words.tolist(), counts.tolist(), strict=True)
        ],
    }
    if not granule.is_ephemeris:
        return facts | {"euler_order": "-".join(map(str, granule.euler_order))}
    if not (np.abs([granule.orbits["ascending"], granule.orbits["descending"]]) < 6e9).all():
        raise DprepError(Code.E_FILE_ACCESS, "an orbit record has an impossible time")
    orbits = [
        {
            "number": number,
            "ascending": iso(ascending, 3),
            "descending": iso(descending, 3),
            "longitude_degrees": round(math.degrees(longitude), 6),
        }
        for number, _, ascending, descending, longitude in granule.orbits.tolist()
    ]
    kepler = Elements._make([*header["keplerElements"].tolist(), header["keplerEpochTai"].item()])
    period = round(header["orbitalPeriod"].item(), 3)
    return facts | {"orbits": orbits, "period_seconds": period, "elements": _elements(kepler)}


def _rows(facts: Facts) -> list[tuple[str, str]]:
    def plain(value: object) -> str:
        if isinstance(value, dict):
            return ", ".join(
                f"{key.replace('_', ' ')} {plain(item)}" for key, item in value.items()
            )
        if isinstance(value, list):
            return f"({' '.join(map(plain, value))})"
        return f"{value:.10g}" if isinstance(value, float) else str(value)

    return [
        ("" if at else key.replace("_", " "), plain(item))
        for key, value in facts.items()
        if key not in ("file", "error")
        for at, item in enumerate(value if isinstance(value, list) else [value])
    ]
