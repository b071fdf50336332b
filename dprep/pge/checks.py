"""The quality passes over a segment's ephemeris, in the order in which they run.

Attitude has only some of them: see `edos_attitude.py` and `fdd_attitude.py`.
"""

from dataclasses import dataclass

from dprep.pge.run import Run
from dprep.pge.window import Repaired, Window
from dprep.quality.repair import smoothing
from dprep.records import Floats, Records
from dprep.settings.station import Settings
from dprep.streams import Pge


@dataclass(frozen=True)
class Checked:
    window: Window  # the records as they were flagged, before repair
    repaired: Repaired
    smoothed_positions: Floats | None = None  # (n, 3), for `repaired.records`
    smoothed_slopes: Floats | None = None  # how their slope differs from the velocities, in m/s

    def published(self) -> Records:
        """The granule's records, smoothed if they are to be."""
        granule = self.repaired.granule
        if self.smoothed_positions is None:
            return granule
        first = self.repaired.records["time"].searchsorted(granule["time"][0])
        granule = granule.copy()
        granule["position"] = self.smoothed_positions[first : first + len(granule)]
        return granule


def check_ephemeris(run: Run, settings: Settings) -> Checked:
    """FDD's records get no limit check, repair or smoothing."""
    window = Window(run, settings)
    window.check_dynamics()  # ours: every state against the laws of motion
    window.check_ranges()  # the paper's 1.2.1.3
    window.check_limits()  # 1.2.1.2
    gaps = window.flag_gaps()  # 1.2.1.4
    repaired = window.repair(gaps)  # 1.2.1.7
    if run.current.pge is Pge.EDOS and settings.edos.smooth_positions:  # ours
        positions, slopes = smoothing.smoothed(repaired.records, settings.edos.interval_seconds)
        return Checked(window, repaired, positions, slopes)
    return Checked(window, repaired)
