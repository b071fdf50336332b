"""Reading one segment's raw records back, at the cost of that segment whatever the file's size."""

import os
import secrets
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np

from dprep import segments, stored
from dprep.archive.deliveries import Origin, Piece
from dprep.errors import DprepError
from dprep.formats import delivery, level0
from dprep.formats.delivery import Content
from dprep.pge.run import Input
from dprep.planning.sources import Source
from dprep.records import Records, joined, picked
from dprep.settings.station import Settings
from dprep.stored import sha256


class RawInputs:
    """Level 0 is read by byte range. FDD files of many segments are split once, into `cache`."""

    def __init__(self, base: Path, cache: Path, settings: Settings) -> None:
        self._base, self._cache, self._settings = base, cache, settings
        # A segment is read three times: as itself and as each neighbour.
        self._records = lru_cache(maxsize=6)(self._read)

    def input(self, source: Source) -> Input:
        parts = []
        for piece, overruled in zip(source.pieces, source.overruled, strict=True):
            part = self._records(piece)
            for start, end in overruled:
                part = picked(part, (part["time"] < start) | (part["time"] > end))
            parts.append(part)
        records = parts[0]
        if len(parts) > 1:
            records = joined(parts)
            records = picked(records, np.argsort(records["time"]))
        largest = max(zip(source.pieces, parts, strict=True), key=lambda pair: len(pair[1]))[0]
        return Input(source.pge, records, source.urs, largest.elements)

    def split(self, content: Content, origin: Origin) -> dict[int, Records]:
        """The records of each segment, kept for later if decoding them again would be slow."""
        epsilon = self._settings.of(content.form.pge).clock_epsilon_seconds
        records = delivery.without_closing_record(content, epsilon)
        parts = {segment: records[part] for segment, part in segments.split(records["time"])}
        if content.offsets is None and len(parts) > 1:
            folder = self._folder(origin)
            folder.mkdir(parents=True, exist_ok=True)
            for segment, part in parts.items():
                temporary = folder / f".{secrets.token_hex(8)}.npy"
                np.save(temporary, part)
                os.replace(temporary, folder / f"{segment}.npy")
        return parts

    def _folder(self, origin: Origin) -> Path:
        layout = stored.dumps(self._settings.fdd_attitude.layout)
        return self._cache / f"{origin.sha256[:24]}-{sha256(layout)[:8]}"

    def _read(self, piece: Piece) -> Records:
        try:
            records = self._decode(piece)
        except FileNotFoundError:
            raise DprepError("DPREP_E_FILE_ACCESS", "it has gone", piece.origin.path) from None
        except DprepError as error:
            raise DprepError(error.code, error.cause, piece.origin.path) from None
        if records is None or records["time"][0] != piece.runs[0][0]:
            cause = "it no longer holds what it held on arrival"
            raise DprepError("DPREP_E_FILE_ACCESS", cause, piece.origin.path)
        records.flags.writeable = False
        return records

    def _decode(self, piece: Piece) -> Records | None:
        path = self._base / piece.origin.path
        if piece.byte_range:
            with path.open("rb") as file:
                file.seek(piece.byte_range[0])
                return level0.decode(file.read(piece.byte_range[1] - piece.byte_range[0])).records
        with suppress(OSError, ValueError, EOFError):
            cached: Records = np.load(self._folder(piece.origin) / f"{piece.segment}.npy")
            return cached
        content = delivery.decode(path.read_bytes(), piece.form, self._settings, any_object=True)
        return self.split(content, piece.origin).get(piece.segment)
