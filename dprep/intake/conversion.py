"""Bringing delivered records to J2000, and to quaternions of length 1. All in place."""

from itertools import groupby

import numpy as np

from dprep import rotations
from dprep.formats.decoded import Decoded
from dprep.orbit import frames
from dprep.records import RAW_ATTITUDE, Floats, Records

_PIECE = 50_000


def to_j2000(decoded: Decoded) -> None:
    attitude_frame = decoded.parts[0].attitude_frame
    if attitude_frame not in ("orbital", "j2000"):
        for start in range(0, len(decoded.records), _PIECE):
            _packet_attitude(decoded.records[start : start + _PIECE], attitude_frame)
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


def _packet_attitude(records: Records, frame: str) -> None:
    time = records["time"]
    if "attitude_time" in (records.dtype.names or ()):  # a wild one is flagged by the PGE
        is_near = np.abs(records["attitude_time"] - time) < 60
        time = np.where(is_near, records["attitude_time"], time)
    with np.errstate(all="ignore"):
        turned = rotations.multiply(frames.rotation_to_j2000(frame, time), records["quaternion"].T)
    records["quaternion"] = turned.T


def _attitude(records: Records, frame: str, has_quaternions: bool) -> None:
    q = np.asfortranarray(records["quaternion"].T)
    if has_quaternions:
        q = rotations.unit(q)
    if frame == "icrf":
        q = rotations.multiply(rotations.from_axes(*frames.frame_bias().T[:, :, None]), q)
    elif frame == "earth-fixed":
        q = rotations.multiply(frames.rotation_to_j2000(frame, records["time"]), q)
        records["rates"] = _inertial_rates(records, q).T
    records["quaternion"] = q.T


def _inertial_rates(records: Records, body_to_j2000: Floats) -> Floats:
    """(3, n), of attitude that was given against the Earth.

    By the standard its rates lack the Earth's own, but some producers give a gyro's.
    """
    given = records["rates"].T
    time = records["time"]
    axis = frames.true_of_date(time[len(time) // 2])[2, :, None]
    against_stars: Floats = given + rotations.rotate(
        rotations.inverse(body_to_j2000), frames.SPIN * axis
    )
    if len(time) < 3 or np.isnan(given).all():
        return against_stars
    change = rotations.rates_of(time, body_to_j2000)
    misfits = [np.linalg.norm(np.nanmedian(one - change, axis=1)) for one in (against_stars, given)]
    return given if misfits[1] < misfits[0] / 2 else against_stars
