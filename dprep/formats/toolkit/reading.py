"""Reading a Toolkit granule from a file, whichever its encoding."""

import glob
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from dprep.errors import DprepError, naming_file
from dprep.formats.toolkit import hdf, native
from dprep.formats.toolkit.granule import HEADER_BYTES, Granule, parse_name, record_type
from dprep.records import values_of


def looks_like(head: bytes) -> bool:
    return native.looks_like(head) or hdf.looks_like(head)


def read(path: Path, *, header_only: bool = False) -> Granule:
    with naming_file(path), path.open("rb") as file:
        head = file.read(HEADER_BYTES)
        if hdf.looks_like(head):
            granule = hdf.read(file, header_only=header_only)
        else:
            header, _ = native.decode_header(head, path.stat().st_size)
            granule = Granule(header, (), np.zeros(0, record_type(header)))
            if not header_only:
                granule = native.decode(head + file.read())
        return granule if header_only else granule.checked()


def read_as_delivered(path: Path) -> Granule:
    """A granule with its withheld values put back, for a plot."""
    return read_with_withheld(path).as_delivered()


def read_with_withheld(path: Path) -> Granule:
    """A native granule does not hold its withheld values. They come from its HDF twin, if that
    lies beside it or in the same archive."""
    granule = read(path)
    has_withheld = np.isnan(values_of(granule.records)[:, 0]).any()
    if granule.withheld is not None or not (has_withheld and parse_name(path.name)):
        return granule
    folder = path.resolve().parent
    name = f"*.{glob.escape(path.name.partition('.')[2])}.hdf"
    in_archive = f"*/{glob.escape(folder.parent.name)}/{glob.escape(folder.name)}/{name}"
    for candidate in (*folder.glob(name), *folder.parent.parent.parent.glob(in_archive)):
        with suppress(DprepError):
            twin = read(candidate)
            if twin.records.tobytes() == granule.records.tobytes():
                return replace(granule, withheld=twin.withheld)
    return granule
