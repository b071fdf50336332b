"""Input that comes packed by gzip, bzip2 or xz, within limits of memory and size."""

import bz2
import gzip
import io
import lzma
import os
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

from dprep.codes import Code
from dprep.errors import DprepError

SUFFIXES = (".gz", ".bz2", ".xz")
_XZ_MEMORY_BYTES = 128 << 20  # `xz -9` needs 65 MiB; gzip and bzip2 cannot ask for much
_MOST_GROWTH = 200  # real data grows tenfold at most
_SMALL_BYTES = 64 << 20
_PIECE_BYTES = 1 << 20


class _Xz(io.RawIOBase):
    """`lzma.open` takes no limit of memory, and a header may ask for gigabytes."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._stream = lzma.LZMADecompressor(memlimit=_XZ_MEMORY_BYTES)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            packed = b""
            if self._stream.eof:  # another stream may follow, as from `cat a.xz b.xz`
                packed = (self._stream.unused_data + self._file.read(8192)).lstrip(b"\0")
                if not packed:
                    return 0
                self._stream = lzma.LZMADecompressor(memlimit=_XZ_MEMORY_BYTES)
            elif self._stream.needs_input and not (packed := self._file.read(8192)):
                raise EOFError
            if plain := self._stream.decompress(packed, len(buffer)):
                buffer[: len(plain)] = plain
                return len(plain)


_OPENERS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lambda file: io.BufferedReader(_Xz(file)),
}


@contextmanager
def unpacking(file: BinaryIO) -> Iterator[BinaryIO]:
    """The file itself if it is not packed, and otherwise a stream of what it holds."""
    file.seek(0)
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
        raise DprepError(Code.E_FILE_ACCESS, "the packed file is cut off", cut=True) from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        if getattr(error, "errno", None):  # a fault of the disk, not of the file
            raise
        cause = f"it cannot be unpacked: {error}"
        if isinstance(error, lzma.LZMAError):
            cause += f" (xz is allowed {_XZ_MEMORY_BYTES >> 20} MiB of memory)"
        raise DprepError(Code.E_FILE_ACCESS, cause) from None


def head_of(file: BinaryIO, size: int = 65536) -> bytes:
    """The start of what a file holds, packed or not."""
    with unpacking(file) as stream:
        return stream.read(size)


@contextmanager
def unpacked(file: BinaryIO, most_bytes: int) -> Iterator[BinaryIO]:
    """As `unpacking`, but a file in which one can seek."""
    grown = max(_MOST_GROWTH * file.seek(0, os.SEEK_END), _SMALL_BYTES)
    why = "station.max_file_bytes" if most_bytes < grown else "send it without packing"
    limit = min(most_bytes, grown)
    with ExitStack() as stack:
        with unpacking(file) as stream:
            plain: Any = file
            if stream is not file:
                plain = stack.enter_context(tempfile.TemporaryFile())
                while piece := stream.read(_PIECE_BYTES):
                    plain.write(piece)
                    if plain.tell() > limit:
                        cause = f"unpacked, it is over the limit of {limit} bytes ({why})"
                        raise DprepError(Code.E_MEM_ALLOCATION, cause)
        yield plain
