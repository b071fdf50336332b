"""CCSDS Orbit Ephemeris Messages."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import BinaryIO

import numpy as np

from dprep.formats.ccsds import blocks, kvn, message
from dprep.formats.ccsds.blocks import Block, BlockCollector
from dprep.formats.decoded import Decoded, FilePart
from dprep.records import Floats, Records, ephemeris_records
from dprep.streams import Form

_FRAMES = {
    **blocks.INERTIAL_FRAMES,
    **dict.fromkeys(("TOD", "TOD_EARTH", "TOE_EARTH"), "true-of-date"),
    **dict.fromkeys(("MOD", "MOD_EARTH", "MOE_EARTH"), "mean-of-date"),
    **dict.fromkeys(("TEME", "TEMEOFDATE", "TEMEOFEPOCH"), "teme"),
    "ITRF": "earth-fixed",
}
_ON_BOARD = "DPREP-ONBOARD"  # the ORIGINATOR of an export that holds a navigation's updates
_DEGREE = 5  # of the curve that we ask a reader for. A higher one magnifies noise at the ends
_OF_EPOCH = ("TOE_EARTH", "MOE_EARTH", "TEMEOFEPOCH")


def decode(file: BinaryIO, object_names: Iterable[str] | None) -> Decoded:
    """States, each in its block's frame. With no `object_names`, any spacecraft is read."""
    collector = BlockCollector("OEM", ("1.0", "2.0", "3.0"), partial(_reader, object_names))
    records = message.gather(file, collector)
    parts = tuple(map(_part, collector.blocks))
    return Decoded(
        records,
        parts,
        other_form=Form.AEM if collector.holds_other_kind else None,
        is_on_board=collector.originator == _ON_BOARD,
    )


def encode(
    runs: Iterable[Records],
    names: Sequence[str],
    *,
    is_on_board: bool = False,
    version: str = "1.0",
) -> Iterator[str]:
    """One block for each run of records. `names` begins with the object's name and id."""
    yield kvn.header("OEM", _ON_BOARD if is_on_board else "DPREP", version)
    for run in runs:
        degree = min(_DEGREE, len(run) - 1)
        method = (
            {"INTERPOLATION": "LAGRANGE", "INTERPOLATION_DEGREE": f"{degree}"} if degree else {}
        )
        yield kvn.metadata(names, run["time"], {"REF_FRAME": "EME2000"}, method)
        yield kvn.rows(run["time"], np.hstack([run["position"], run["velocity"]]) / 1e3, 9)


def _reader(
    object_names: Iterable[str] | None, block: Block
) -> tuple[tuple[int, ...], Callable[[Floats, Floats], Records]]:
    if object_names is not None:
        block.check_object(object_names)
    block.one_of("CENTER_NAME", ("EARTH",))
    _frame(block)
    return (6, 9), lambda times, km: ephemeris_records(times, km[:, :3] * 1e3, km[:, 3:] * 1e3)


def _frame(block: Block) -> str:
    is_earth_fixed = blocks.is_earth_fixed(block.get("REF_FRAME"))
    return "ITRF" if is_earth_fixed else block.one_of("REF_FRAME", _FRAMES)


def _part(block: Block) -> FilePart:
    name = _frame(block)
    degree = block.metadata.get("INTERPOLATION_DEGREE", "")
    frozen = block.metadata.get("REF_FRAME_EPOCH") if name != "ITRF" else None
    if name in _OF_EPOCH and not frozen:
        raise block.fault(f"the frame {name} needs a REF_FRAME_EPOCH")
    return block.part(
        frame=_FRAMES[name],
        frame_epoch=block.time(frozen) if frozen else None,
        interpolation=(
            block.metadata.get("INTERPOLATION", ""),
            int(degree) if re.fullmatch("[0-9]{1,2}", degree) else 0,
        ),
    )
