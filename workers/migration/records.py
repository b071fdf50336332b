"""Receipts, orders and requests: giving each the fields that its release left out.

Each keeps its `rules`, which only `ledgers.py` reads.
"""

import json
import zlib
from contextlib import suppress
from functools import partial

from dprep import timescale
from dprep.archive.deliveries import Piece
from dprep.errors import DprepError
from dprep.files import stored
from dprep.intake.survey import track_of
from dprep.planning import sources
from dprep.production.inputs import RawInputs
from dprep.settings.station import Settings
from dprep.streams import Form, Pge, Stream
from workers.folder.root import Root
from workers.migration import documents
from workers.migration.documents import Document

_NO_TRACK: Document = {"samples": [], "ends": []}  # by which nothing is refused
_PIECE_DEFAULTS: Document = {
    "crc": None,
    "track": None,
    "warnings": [],
    "doubtful": [],
    "is_earth_fixed": False,
    "is_on_board": False,
}
# By kind of order: the fields that its first subject and its `why` have become.
_ORDER_FIELDS = {
    "withdraw": ("sha256", "name"),
    "restore": ("sha256", "name"),
    "remail": ("item", "what"),
    "resend": ("granule", ""),
    "cancel": ("request", ""),
    "prune": ("", "what"),
}


def upgrade_receipts(root: Root, settings: Settings) -> None:
    inputs = RawInputs(root.path, root.cache, settings)
    documents.upgrade_each(root.receipts, partial(_receipt, root, settings, inputs))


def _receipt(root: Root, settings: Settings, inputs: RawInputs, old: Document) -> Document:
    pieces = [_piece(root, settings, inputs, piece) for piece in old["pieces"]]
    has_strays = old.get("has_strays")
    if has_strays is None:
        has_strays = any(piece["warnings"] for piece in pieces)
    leap_count = timescale.leap_count_at(max(piece["covers"][1] for piece in pieces))
    return (
        {"stamped": None, "leap_count": leap_count}
        | old
        | {"pieces": pieces, "has_strays": has_strays}
    )


def _piece(root: Root, settings: Settings, inputs: RawInputs, old: Document) -> Document:
    new = _PIECE_DEFAULTS | old
    new["salvaged"] = old.get("salvaged") is not False  # what was accepted must stay readable
    if new["byte_range"] and new["crc"] is None:
        first, last = new["byte_range"]
        with suppress(FileNotFoundError), (root.path / new["origin"]["path"]).open("rb") as file:
            file.seek(first)
            new["crc"] = zlib.crc32(file.read(last - first))
    form = Form(new["form"])
    new["is_earth_fixed"] |= form.pge is Pge.EDOS and settings.craft.packet.is_earth_fixed
    if new["track"] is None and Stream.EPHEMERIS in form.streams:
        new["track"] = _track(new, settings, inputs) if form.pge is Pge.EDOS else _NO_TRACK
    return new


def _track(piece: Document, settings: Settings, inputs: RawInputs) -> Document:
    source = sources.joined(Pge.EDOS, Stream.EPHEMERIS, [stored.loads(Piece, json.dumps(piece))])
    with suppress(DprepError):
        if source and (track := track_of(inputs.input(source).records, Pge.EDOS, settings)):
            return dict(json.loads(stored.dumps(track)))
    return _NO_TRACK


def upgrade_orders(root: Root) -> None:
    for folder in ("orders", "order-copies"):
        documents.upgrade_each(root.state / folder, _order)


def _order(old: Document) -> Document:
    if old.get("is_upgraded"):
        return old
    kind = old["kind"]
    subjects = old.get("subjects", [])
    why = old.get("why", "")
    new = {name: value for name, value in old.items() if name not in ("subjects", "why")}
    of_subject, of_why = _ORDER_FIELDS.get(kind, ("", ""))
    if of_subject and subjects:
        new[of_subject] = subjects[0]
    if of_why:
        new[of_why] = why
    if kind == "cancel":
        new |= {"about": subjects[1], "reason": old.get("reason") or why}
    elif kind == "dismiss":
        new["ids"] = subjects
    elif kind == "reprocess":
        new["is_forced"] = True
    return new | {"is_upgraded": True}


def upgrade_requests(root: Root) -> None:
    documents.upgrade_each(root.state / "requests", _request)


def _request(old: Document) -> Document:
    return old | {"summary": with_usable(old["summary"])} if old["summary"] else old


def with_usable(summary: Document) -> Document:
    """Where they were not counted, and no granule is left to count them in."""
    if summary.get("usable") is not None:
        return summary
    return summary | {"usable": max(summary["records"] - summary["out_of_bounds"], 0)}
