"""Reading one segment's raw records back, at the cost of that segment whatever the file's size."""

import zlib
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np

from dprep import segments, timescale
from dprep.archive.deliveries import Origin, Piece
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.files.stored import sha256, sha256_of
from dprep.intake import screening, steps
from dprep.intake.content import Content
from dprep.orbit import iers
from dprep.pge import long_gaps
from dprep.pge.run import Input
from dprep.planning.sources import Source
from dprep.production import merging
from dprep.production.merging import DecodedPiece, Merged
from dprep.records import Records
from dprep.settings.station import Settings
from dprep.streams import Form, Pge

_LAYOUT = 4  # rises whenever intake would give other records for the same file


class RawInputs:
    """Level 0 is read by byte range. FDD files of many segments are split once, into `cache`."""

    def __init__(self, base: Path, cache: Path, settings: Settings) -> None:
        self._base = base
        self._cache = cache
        self._settings = settings
        # A segment is read three times: as itself and as each neighbour.
        kept = 2 * long_gaps.REACH + 3 if settings.edos.fill_seconds else 5
        self._kept = lru_cache(maxsize=kept)(self._input)

    def input(self, source: Source) -> Input:
        return self._kept(source, iers.current())

    def _input(self, source: Source, table: iers.IersTable) -> Input:
        """`table` is the one in use, so that no records outlive it."""
        copies, warnings = self._copies(source)
        merged = self._merged(source, copies)
        counts = np.bincount(merged.owners, minlength=len(copies)).tolist()
        pieces = [copy.piece for copy, count in zip(copies, counts, strict=True) if count]
        warnings += merged.warnings
        warnings += [text for piece in reversed(pieces) for text in piece.warnings]
        largest = copies[max(reversed(range(len(copies))), key=counts.__getitem__)]
        return Input(
            source.pge,
            merged.records,
            urs=tuple(self._settings.craft.ur(one.pge, one.origin.name) for one in pieces),
            elements=largest.piece.elements,
            warnings=tuple(dict.fromkeys(warnings)),
            deliveries=tuple(piece.origin.short_sha256 for piece in reversed(pieces)),
            is_earth_fixed=any(piece.is_earth_fixed for piece in pieces),
            is_on_board=any(piece.is_on_board for piece in pieces),
        )

    def _copies(self, source: Source) -> tuple[list[DecodedPiece], list[str]]:
        """The latest first, and any warnings. A spare that cannot be read is done without."""
        copies = []
        warnings = []
        needed = {piece.origin.sha256 for piece in source.pieces}
        for piece in reversed(source.copies):
            try:
                copies.append(DecodedPiece(piece, self._read(piece)))
            except DprepError as error:
                if piece.origin.sha256 in needed:
                    raise
                warnings.append(f"An earlier copy is not used: {error}")
        return copies, warnings

    def _merged(self, source: Source, copies: list[DecodedPiece]) -> Merged:
        if source.pge is Pge.EDOS:
            return merging.of_level0(copies, self._settings.edos)
        if source.pge is Pge.FDD_ATTITUDE:
            return merging.of_attitude(copies, self._settings.fdd_attitude.tolerance_arcsec)
        return merging.by_spans(copies, source.overruled[::-1])

    def split(self, content: Content, origin: Origin) -> None:
        """Keep the records of each segment for later, if decoding them again would be slow."""
        if not content.in_place:
            self._split(content, origin, self._settings)

    def _split(self, content: Content, origin: Origin, settings: Settings) -> dict[int, Records]:
        epsilon = settings.of(content.form.pge).clock_epsilon_seconds
        records = screening.without_closing_record(content, epsilon)
        parts = {segment: records[part] for segment, part in segments.split(records["time"])}
        if not content.in_place and len(parts) > 1:
            folder = self._folder(origin, content.form, content.is_earth_fixed, settings)
            for segment, part in parts.items():
                target = folder / f"{segment}.npy"
                with durable.replacing(target, syncs=False) as path, path.open("wb") as file:
                    np.save(file, part)
        return parts

    def _folder(self, origin: Origin, form: Form, is_earth_fixed: bool, settings: Settings) -> Path:
        """Named for all that decides the records of a file, so that it holds just what decoding
        that again would give."""
        parameters = _whole_files(settings).of(form.pge)
        deciding = stored.dumps(parameters) + stored.dumps(settings.craft) + form.encode()
        if is_earth_fixed:
            deciding += iers.current().mark().encode()
        deciding += repr(timescale.leap_seconds()).encode()
        return self._cache / f"{origin.sha256[:24]}-{sha256(deciding)[:8]}-{_LAYOUT}"

    def _read(self, piece: Piece) -> Records:
        try:
            records = self._decode(piece)
        except FileNotFoundError:
            raise DprepError(
                Code.E_FILE_ACCESS, "it has gone; send it again", piece.origin.path
            ) from None
        except DprepError as error:
            raise DprepError(error.code, error.cause, piece.origin.path) from None
        if records is not None:  # on arrival, `first_day_only` may have cut it short
            first, last = piece.runs[0][0] - piece.step / 2, piece.runs[-1][1] + piece.step / 2
            records = records[slice(*records["time"].searchsorted([first, last]))]
        if records is None or not len(records):
            cause = "it no longer holds what it held on arrival; send it again"
            raise DprepError(Code.E_FILE_ACCESS, cause, piece.origin.path)
        records.flags.writeable = False
        return records

    def _decode(self, piece: Piece) -> Records | None:
        """None if its bytes have changed."""
        settings = self._as_on_arrival(piece)
        if not piece.byte_range:
            folder = self._folder(piece.origin, piece.form, piece.is_earth_fixed, settings)
            with suppress(OSError, ValueError, EOFError):
                cached: Records = np.load(folder / f"{piece.segment}.npy")
                return cached
        with (self._base / piece.origin.path).open("rb") as file:
            if piece.byte_range:
                file.seek(piece.byte_range[0])
                data = file.read(piece.byte_range[1] - piece.byte_range[0])
                if zlib.crc32(data) != piece.crc:
                    return None
                return steps.packets_again(data, settings.craft, piece.form)
            if sha256_of(file) != piece.origin.sha256:
                return None
            content = steps.read(file, piece.form, settings, any_object=True)
        return self._split(content, piece.origin, settings).get(piece.segment)

    def _as_on_arrival(self, piece: Piece) -> Settings:
        """What was accepted stays readable, and as coarse as it was, whatever has been
        set since."""
        settings = _whole_files(self._settings).changed(Pge.EDOS, salvage=piece.salvaged)
        nominal = settings.for_form(piece.form).of(piece.pge).interval_seconds
        if 1 / 1.5 < piece.step / nominal < 1.5:
            return settings
        return settings.changed(piece.pge, interval_seconds=piece.step)


def _whole_files(settings: Settings) -> Settings:
    return settings.changed(Pge.FDD_EPHEMERIS, first_day_only=False)
