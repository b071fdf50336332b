"""Body rates against one frame or another, and telling a file whose rates are all wrong."""

import numpy as np

from dprep import rotations
from dprep.records import AttitudeFrame, Floats, Records, magnitude, stretches_of

_SAMPLE = 20_000
_LEAST_ERROR = 2e-5  # rad/s: a fiftieth of the orbital rate
_SCALE_ERROR = 0.05  # no gyro's scale, and no nominal orbital rate, is this far out
_LONGEST_MEAN_SECONDS = 5.0


def contradict_attitude(records: Records, orbital_rate: float) -> bool:
    """Whether most of the rates disagree with the attitude's own change, as in a wrong unit."""
    sample = records[~np.isnan(records["rates"][:, 0])][:_SAMPLE]
    if len(sample) < 3:
        return False
    with np.errstate(all="ignore"):
        q = quaternions(sample)
        is_fixed = sample["frame"][0] == AttitudeFrame.ORBITAL
        own = rotations.rates_of(sample["time"], q)
        # Quaternions that stand still may be frozen, and then it is they that are wrong.
        moving = own.any(axis=0) | is_fixed
        own += frame_turning(q, orbital_rate * is_fixed)
        miss = magnitude(sample["rates"] - own.T)[moving]
        noise = 3 * np.median(magnitude(np.diff(own).T))
        allowed = _LEAST_ERROR + _SCALE_ERROR * magnitude(own.T)[moving] + noise
        allowed += is_fixed * abs(orbital_rate) / 2  # which is known only roughly
        return bool(2 * np.count_nonzero(miss > allowed) > len(miss))


def derived(time: Floats, q: Floats, noise: float, tolerance: float) -> Floats:
    """(3, n): from the change of the quaternions `q`, whose `noise` is in radians.

    Where that noise would put more than the `tolerance` into a rate, the rate is a running mean.
    """
    rates = rotations.rates_of(time, q)
    if len(time) < 3:
        return rates
    seconds = np.diff(time)
    usual = float(np.median(seconds))
    wanted_seconds = min(3 * noise / tolerance, _LONGEST_MEAN_SECONDS)
    half = int(wanted_seconds / usual / 2)
    if not half:
        return rates
    total = np.pad(np.cumsum(rates, axis=1), ((0, 0), (1, 0)))
    for first, last in stretches_of(seconds <= 3.5 * usual):
        at = np.arange(first, last + 1)
        width = min(2 * half + 1, len(at))
        start = (at - half).clip(first, last + 1 - width)
        rates[:, at] = (total[:, start + width] - total[:, start]) / width
    return rates


def quaternions(records: Records) -> Floats:
    """Of delivered FDD attitude, by rows, each against its own frame."""
    q = records["quaternion"].T.copy()
    is_fixed = records["frame"] == AttitudeFrame.ORBITAL
    if is_fixed.any():
        q[:, is_fixed] = rotations.quaternions_of(records["axes"][is_fixed]).T
    return q


def frame_turning(body: Floats, pitch_rate: Floats | float) -> Floats:
    """The turning of the orbital frame on the body's axes, by rows."""
    turning = np.zeros((3, body.shape[1]))
    turning[1] = pitch_rate
    return rotations.rotate(rotations.inverse(body), turning)


def _rate_about(normal: Floats, time: Floats, body: Floats, rates: Floats) -> float | None:
    """By how much the delivered rates exceed the body's own turning, in rad/s about `normal`."""
    at = np.arange(0, len(time) - 1, len(time) // 50 + 1)
    if not len(at):
        return None
    turn = rotations.multiply(rotations.inverse(body[:, at]), body[:, at + 1])
    own = rotations.rotation_vector(turn) / (time[at + 1] - time[at])
    return float(np.median(np.nan_to_num(rotations.dot(rates[:, at] - own, normal[:, at]))))


def against_orbit(time: Floats, body: Floats, rates: Floats, nominal: float | None) -> Floats:
    """Rates less the turning of the orbital frame, if they include it.

    `body` is (4, n), and the rates are (3, n) in rad/s. The records themselves tell that turning
    better than the `nominal` rate does.
    """
    w, x, y, z = body
    normal = np.array([2 * (x * y + w * z), w * w - x * x + y * y - z * z, 2 * (y * z - w * x)])
    rate = _rate_about(normal, time, body, rates)
    if rate is None:
        rate = nominal or 0.0
    elif nominal is not None and rate / nominal <= 0.5:
        rate = 0.0
    elif nominal is not None:
        rate = nominal * float(np.clip(rate / nominal, 1 - _SCALE_ERROR, 1 + _SCALE_ERROR))
    relative: Floats = rates - rate * normal
    return relative
