"""Turning attitude that is delivered for a mounted frame, such as a tracker's, into the body's."""

import numpy as np

from dprep import rotations
from dprep.records import RAW_ATTITUDE, AttitudeFrame, Records
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Form, Pge


def to_body(records: Records, craft: Spacecraft, form: Form) -> None:
    """In place. Records that hold no attitude are left as they are."""
    mounting = craft.mounting
    kind = "packets" if form.pge is Pge.EDOS else "files"
    if mounting is None or mounting.applies_to not in ("all", kind):
        return
    degrees = [[mounting.roll_degrees, mounting.pitch_degrees, mounting.yaw_degrees]]
    mounted_to_body = rotations.quaternions_of(np.radians(degrees)).T  # (4, 1)
    body_to_mounted = rotations.inverse(mounted_to_body)
    fields = records.dtype.names or ()
    with np.errstate(all="ignore"):
        if "quaternion" in fields:
            records["quaternion"] = rotations.multiply(records["quaternion"].T, body_to_mounted).T
        if "axes" in fields:
            has_axes = np.ones(len(records), bool)
            if records.dtype == RAW_ATTITUDE:
                has_axes = records["frame"] == AttitudeFrame.ORBITAL
            mounted = rotations.quaternions_of(records["axes"][has_axes]).T
            records["axes"][has_axes] = rotations.axes_of(
                rotations.multiply(mounted, body_to_mounted).T
            )
        if "rates" in fields:
            records["rates"] = rotations.rotate(mounted_to_body, records["rates"].T).T
