"""CCSDS Orbit Ephemeris Messages."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import BinaryIO

import numpy as np

from dprep.formats.ccsds import blocks, kvn, message
from dprep.formats.ccsds.blocks import Block, Gatherer
from dprep.formats.ccsds.message import Message
from dprep.formats.resampling import Resampler
from dprep.orbit import frames
from dprep.records import Floats, Records, ephemeris_records

_FRAMES = {
    **blocks.INERTIAL_FRAMES,
    "TOD": "true-of-date",
    "MOD": "mean-of-date",
    "TEME": "teme",
    "ITRF": "earth-fixed",
}
_ITRF = re.compile(r"ITRF[-_]?\d{2,4}")  # its versions differ by centimetres


def decode(
    file: BinaryIO,
    object_names: Iterable[str] | None,
    epsilon: float,
    resampler: "Resampler | None" = None,
) -> Message:
    """States in J2000. With no `object_names`, any spacecraft is read."""
    gatherer = Gatherer("OEM", ("1.0", "2.0", "3.0"), partial(_reader, object_names))
    records, parts = message.gather(file, gatherer), []
    for block in gatherer.blocks:
        part = records[block.checked_rows(records["time"], epsilon)]
        if resampler:  # each block alone, since a manoeuvre may lie between two
            degree = block.metadata.get("INTERPOLATION_DEGREE", "")
            declared = (
                block.metadata.get("INTERPOLATION", ""),
                int(degree) if re.fullmatch("[0-9]{1,2}", degree) else 0,
            )
            part = resampler.filled(part, *declared)
        parts.append(part[block.useable(part["time"], epsilon)])
    return Message(blocks.chained(parts, epsilon), (), gatherer.holds_other_kind)


def encode(runs: Iterable[Records], names: Sequence[str]) -> Iterator[str]:
    """One block for each run of records. `names` begins with the object's name and id."""
    yield kvn.header("OEM")
    for run in runs:
        method = {"INTERPOLATION": "HERMITE", "INTERPOLATION_DEGREE": "3"} if len(run) > 1 else {}
        yield kvn.metadata(names, run["time"], {"REF_FRAME": "EME2000"}, method)
        yield kvn.rows(run["time"], np.hstack([run["position"], run["velocity"]]) / 1e3, 9)


def _reader(
    object_names: Iterable[str] | None, block: Block
) -> tuple[tuple[int, ...], Callable[[Floats, Floats], Records]]:
    if object_names is not None:
        block.check_object(object_names)
    block.one_of("CENTER_NAME", ("EARTH",))
    name = "ITRF" if _ITRF.fullmatch(block.get("REF_FRAME")) else block.one_of("REF_FRAME", _FRAMES)
    frozen = block.metadata.get("REF_FRAME_EPOCH") if name != "ITRF" else None
    epoch = block.time(frozen) if frozen else None

    def records_of(times: Floats, kilometres: Floats) -> Records:
        records = ephemeris_records(times, kilometres[:, :3] * 1e3, kilometres[:, 3:] * 1e3)
        frames.turn_to_j2000(_FRAMES[name], records, epoch)
        return records

    return (6, 9), records_of
