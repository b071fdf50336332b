"""The quality passes over a segment's ephemeris, in the order in which they run.

Attitude has only some of them: see `edos_attitude.py` and `fdd_attitude.py`.
"""

from dataclasses import dataclass, replace

import numpy as np

from dprep.pge.run import Input, Run
from dprep.pge.window import Repaired, Window
from dprep.quality.repair import smoothing
from dprep.quality.repair.smoothing import Smoothed
from dprep.records import Floats, Records
from dprep.settings.station import Settings
from dprep.streams import Pge


@dataclass(frozen=True)
class Checked:
    window: Window  # the records as they were flagged, before repair
    repaired: Repaired
    published: Smoothed  # the granule's records


def check_ephemeris(run: Run, settings: Settings) -> Checked:
    """FDD's records get no limit check or repair."""
    window = Window(run, settings)
    window.check_dynamics()  # ours: every state against the laws of motion
    window.check_ranges()  # the paper's 1.2.1.3
    window.check_limits()  # 1.2.1.2
    gaps = window.flag_gaps()  # 1.2.1.4
    repaired = window.repair(gaps)  # 1.2.1.7
    return Checked(window, repaired, _smoothed(run, window, repaired))  # ours


def _smoothed(run: Run, window: Window, repaired: Repaired) -> Smoothed:
    own = repaired.granule
    if not window.smooths(run.current):
        return Smoothed(own)
    found = smoothing.smoothed(
        own,
        _last_published(run.preceding, window, repaired.before),
        window.parameters(run.current),
        _noise_of(run.current, window),
        is_one_source=bool(run.preceding and run.preceding.pge is run.current.pge),
    )
    # Under a PCF, the granule that follows a replacement is not made again.
    is_followed_by_edos = run.following and run.following.pge is Pge.EDOS
    if run.current.pge is not Pge.EDOS and is_followed_by_edos:
        at_end = smoothing.cuts_between(found.records[-1:], repaired.after[:1])
        return replace(found, cuts=found.cuts + at_end)
    return found


def _last_published(preceding: Input | None, window: Window, before: Records) -> Records:
    """The last record of the preceding granule, given the repaired records that lead up to it."""
    if not (preceding and len(before)) or preceding.is_product or not window.smooths(preceding):
        return before[-1:]
    p = window.parameters(preceding)
    tail = before[-round(smoothing.REACH_SECONDS / p.interval_seconds) - 2 :]
    noise = _noise_of(preceding, window)
    return smoothing.smoothed(tail, tail[:0], p, noise, is_one_source=True).records[-1:]


def _noise_of(one: Input, window: Window) -> Floats:
    return np.array([quantity.value for quantity in window.noise(one)])
