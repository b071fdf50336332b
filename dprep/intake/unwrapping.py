"""Getting at what a delivery holds: through any packing, and out of a raw data record."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from dprep.files import compression
from dprep.formats.level0 import rdr
from dprep.settings.station import Settings

_LARGEST_RECORD_BYTES = 64 << 30  # unpacked; only its diary counts against the usual limit


def is_raw_data_record(file: BinaryIO) -> bool:
    return rdr.looks_like(compression.head_of(file))


@contextmanager
def unwrapped(file: BinaryIO, settings: Settings) -> Iterator[BinaryIO]:
    """The file itself if it is plain."""
    most_bytes = settings.station.max_file_bytes
    if is_raw_data_record(file):
        with compression.unpacked(file, _LARGEST_RECORD_BYTES) as record:
            yield io.BytesIO(rdr.diary(record, settings.craft, most_bytes))
    else:
        with compression.unpacked(file, most_bytes) as plain:
            yield plain


def worth_keeping(file: BinaryIO, settings: Settings) -> BinaryIO:
    """Of a raw data record, its diary's packets. Of any other file, all of it."""
    if not is_raw_data_record(file):
        return file
    with unwrapped(file, settings) as diary:
        return diary
