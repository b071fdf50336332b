"""Bringing delivered records to J2000, and to quaternions of length 1. All in place."""

from itertools import groupby

import numpy as np

from dprep import rotations
from dprep.formats.decoded import Decoded
from dprep.orbit import frames
from dprep.records import RAW_ATTITUDE, Records

_PIECE = 50_000


def to_j2000(decoded: Decoded) -> None:
    alike = groupby(decoded.parts, lambda one: (one.frame, one.frame_epoch, one.has_quaternions))
    for (frame, epoch, has_quaternions), parts in alike:
        rows = [part.rows for part in parts]
        records = decoded.records[rows[0].start : rows[-1].stop]
        for start in range(0, len(records), _PIECE):
            piece = records[start : start + _PIECE]
            if records.dtype == RAW_ATTITUDE:
                _attitude(piece, frame, has_quaternions)
            elif frame != "j2000":
                time = piece["time"] if epoch is None else np.full(len(piece), epoch)
                piece["position"], piece["velocity"] = frames.to_j2000(
                    frame, time, piece["position"], piece["velocity"]
                )


def _attitude(records: Records, frame: str, has_quaternions: bool) -> None:
    q = np.asfortranarray(records["quaternion"].T)
    if has_quaternions:
        q = rotations.unit(q)
    if frame == "icrf":
        q = rotations.multiply(rotations.from_axes(*frames.frame_bias().T[:, :, None]), q)
    records["quaternion"] = q.T
