"""Telling the operator of replacement ephemeris that the EDOS data contradicts.

The file stays in `raw/`, since later data may change the verdict. Only its reason is listed
under `rejected/`, and that goes again if the verdict does change.
"""

import shutil

from dprep import segments
from dprep.archive.deliveries import Piece
from dprep.planning.planner import Planner
from dprep.planning.replacements import refusal_of
from dprep.streams import Pge, Stream
from workers.folder import failures, rejections
from workers.folder.arrivals import id_of
from workers.log import log
from workers.station import Station


def review(station: Station, planner: Planner, segment: int, waiting: bool) -> list[float]:
    """Returns any time at which to look again."""
    refused = dict(planner.refusals(segment))
    again = []
    for piece in planner.catalogue.pieces(segment):
        if piece.pge is not Pge.FDD_EPHEMERIS or piece.padding:
            continue
        origin = piece.origin
        folder = station.root.rejected / id_of(origin.name, f"{origin.sha256} refused")
        if piece not in refused:
            if folder.exists() and not _is_refused_anywhere(planner, piece):
                shutil.rmtree(folder, ignore_errors=True)
        elif planner.now < origin.arrived:  # what came with it has yet to be read
            again.append(origin.arrived)
        elif not (folder.exists() or (waiting and _may_be_borne_out(planner, segment))):
            error = refusal_of(origin.name, refused[piece])
            raw = station.root.path / origin.path
            failures.of_delivery(
                station.root, station.settings, piece.pge, raw, error, id=folder.name
            )
            rejections.give_reason(folder / origin.name, error)
            log.warning("Rejected %s: %s: %s", origin.name, error.code, error.cause)
    return again


def _may_be_borne_out(planner: Planner, segment: int) -> bool:
    """With no neighbour yet, it may be the EDOS data that proves to be wrong."""
    return not any(planner.source(Stream.EPHEMERIS, segment + way) for way in (-1, 1))


def _is_refused_anywhere(planner: Planner, piece: Piece) -> bool:
    first, last = map(segments.containing, piece.covers)
    return any(
        other.origin.sha256 == piece.origin.sha256 and not other.padding
        for segment in range(first, last + 1)
        for other, _ in planner.refusals(segment)
    )
