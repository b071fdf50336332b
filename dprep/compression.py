"""Input that comes packed by gzip, bzip2 or xz."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from dprep.errors import DprepError

_OPENERS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}


@contextmanager
def unpacking(file: BinaryIO) -> Iterator[BinaryIO]:
    """The file itself if it is not packed, and otherwise a stream of what it holds."""
    head = file.read(8)
    file.seek(0)
    opener = next((one for mark, one in _OPENERS.items() if head.startswith(mark)), None)
    if opener is None:
        yield file
        return
    try:
        with opener(file) as stream:
            yield stream
    except EOFError:
        raise DprepError("DPREP_E_FILE_ACCESS", "the packed file is cut off", cut=True) from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        if getattr(error, "errno", None):  # a fault of the disk, not of the file
            raise
        raise DprepError("DPREP_E_FILE_ACCESS", f"it cannot be unpacked: {error}") from None
