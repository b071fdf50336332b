"""Reading a Toolkit granule from a file, whichever its encoding."""

from pathlib import Path

import numpy as np

from dprep.errors import naming_file
from dprep.formats.toolkit import hdf, native
from dprep.formats.toolkit.granule import HEADER_BYTES, Granule, record_type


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
