"""Body rates from the attitude's own change, and the check of delivered rates against it."""

from collections.abc import Sequence

import numpy as np

from dprep import rotations
from dprep.records import Floats, Mask, Records, magnitude

_PIECE = 20_000
_LEAST_ERROR = 2e-5  # rad/s: a fiftieth of the orbital rate
_FAINT = 1e-9  # the weight of a step that is used only if there is no other


def differenced(times: Floats, q: Floats) -> Floats:
    """Rates by rows, for quaternions by rows; one-sided beside a gap."""
    return _differences(times, q, np.zeros(len(times) - 1, bool), 0.0)[0]


def reconcile(records: Records, block_starts: Sequence[int], epsilon: float) -> int:
    """Derive the rates that are NaN, and those that the quaternions contradict. Returns how many
    were contradicted. A step between blocks serves only a record that has no other."""
    frames_differ, between = np.diff(records["frame"]) != 0, np.zeros(len(records), bool)
    between[np.array(block_starts[1:], np.int64) - 1] = True
    contradicted = 0
    for start in range(0, len(records), _PIECE):
        first, last = max(start - 1, 0), min(start + _PIECE + 1, len(records))
        part, own = records[first:last], slice(start - first, start - first + _PIECE)
        time = part["time"] + 1e9 * np.cumsum(np.r_[0, frames_differ[first : last - 1]])  # no step
        derived, doubt = _differences(
            time, part["quaternion"].T, between[first : last - 1], epsilon
        )
        given = part["rates"].T
        with np.errstate(all="ignore"):
            allowed = _LEAST_ERROR + 0.05 * magnitude(derived.T) + doubt
            wrong = magnitude((given - derived).T) > allowed
        contradicted += int(np.count_nonzero(wrong[own]))
        replaced = (wrong | np.isnan(given).any(axis=0))[own]
        part["rates"][own][replaced] = derived.T[own][replaced]
    return contradicted


def reconcile_orbital(records: Records, orbital_rate: float) -> int:
    """For angles against the orbital frame, whose own turning is known only roughly. So the file
    is judged as a whole: returns how many records had their rates derived, which is all or none."""
    sample = records[:_PIECE]
    with np.errstate(all="ignore"):
        miss = magnitude(sample["rates"] - _inertial(sample, orbital_rate))
        if len(records) < 3 or not np.median(miss) > abs(orbital_rate) / 2:
            return 0
        for part in np.array_split(records, -(-len(records) // _PIECE)):
            part["rates"] = _inertial(part, orbital_rate)
    return len(records)


def warning(derived: int, total: int) -> str:
    return (
        f"The rates of {derived} of {total} records contradict the attitude's own change, "
        "so they are derived from it; check their unit"
    )


def frame_turning(body: Floats, pitch_rate: Floats | float) -> Floats:
    """The turning of the orbital frame on the body's axes, by rows."""
    turning = np.zeros((3, body.shape[1]))
    turning[1] = pitch_rate
    return rotations.rotate(rotations.inverse(body), turning)


def _inertial(records: Records, orbital_rate: float) -> Floats:
    body = rotations.quaternions_of(records["axes"]).T
    return (differenced(records["time"], body) + frame_turning(body, orbital_rate)).T


def _differences(times: Floats, q: Floats, weak: Mask, epsilon: float) -> tuple[Floats, Floats]:
    """The rates, and how far each may be from the truth."""
    if len(times) < 2:
        return np.zeros((3, 1)), np.full(1, np.inf)
    steps = np.diff(times)
    real = (steps > epsilon) & (steps < 1e8)
    usual = np.median(steps[real]) if real.any() else 1.0
    steps = np.where(real, steps, np.inf)
    turns = rotations.multiply(rotations.inverse(q[:, :-1]), q[:, 1:])
    mean = np.pad(rotations.rotation_vector(turns) / steps, ((0, 0), (1, 1)))
    close = steps <= 1.5 * usual
    weight = np.pad(np.where(close, 1, _FAINT**2) * np.where(weak, _FAINT, 1) / steps, 1)
    total = np.maximum(weight[:-1] + weight[1:], 1e-300)
    rates: Floats = (mean[:, :-1] * weight[:-1] + mean[:, 1:] * weight[1:]) / total
    # Where the steps on either side disagree, the attitude itself is noisy, or has a spike.
    close = np.pad(close, 1)
    both = close[:-1] & close[1:]
    change = np.where(both, magnitude(np.diff(mean).T), 0)
    beside = np.maximum(np.r_[change[1:], 0], np.r_[0, change[:-1]])
    doubt = 2 * np.where(both, change, beside) + 3 * (np.median(change[both]) if both.any() else 0)
    return rates, np.where(close[:-1] | close[1:], doubt, np.inf)
