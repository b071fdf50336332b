"""A granule's QA summary, and whether it calls for replacement (paper 1.2.1.10, 1.2.2)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dprep.codes import Code
from dprep.errors import counted
from dprep.flags import BREAKS_LAWS, Flag, bits, in_range
from dprep.quality.paper.gaps import Gaps
from dprep.records import EPHEMERIS, Records, usable_share
from dprep.runlog import RunLog
from dprep.timescale import iso

_DROP_OUT_SECONDS = 10.0  # a gap under this is "long" only by the settings
_POINTS_ELSEWHERE = "it mostly points away from the Earth"
_CONJUGATE_FITS = ", and would point at it with the conjugate quaternions: check their direction"
_MESSAGES = {
    Flag.RED_LOW: Code.W_LOW_RED_EXCEEDED,
    Flag.YELLOW_LOW: Code.W_LOW_YELLOW_EXCEEDED,
    Flag.YELLOW_HIGH: Code.W_HIGH_YELLOW_EXCEEDED,
    Flag.RED_HIGH: Code.W_HIGH_RED_EXCEEDED,
    Flag.LONG_GAP_FOLLOWS: Code.W_LONG_GAP_FOLLOWS,
    Flag.LONG_GAP_PRECEDES: Code.W_LONG_GAP_END,
    Flag.SHORT_GAP_FOLLOWS: Code.W_SHORT_GAP_FOLLOWS,
    Flag.SHORT_GAP_PRECEDES: Code.W_SHORT_GAP_END,
    Flag.QA_FAILED: Code.W_INSUFFICIENT_POINTS,
    Flag.SAFE_MODE: Code.W_SAFE_MODE,
}


@dataclass(frozen=True)
class Summary:
    """Counts of records after repair."""

    nominal: int
    records: int
    repaired: int
    missing: int
    out_of_bounds: int
    long_gap: bool
    range_violation: bool
    no_nodes: bool = False
    unusable: int = 0  # of the missing: there, but in safe mode or untested
    break_metres: int | None = None  # the size of its largest break, within it or at a seam
    excused: int = 0  # of the out of bounds: beyond a limit only, in motion that is real
    dynamics_failed: int = 0
    usable: int = 0  # under the Toolkit's default mask
    points_elsewhere: bool = False  # though its spacecraft points at the Earth
    conjugate_fits: bool = False
    filled: int = 0  # of the missing: stood in for by orbit determination
    fill_bound_metres: float = 0.0  # the largest
    past_iers_table: int = 0  # of the out of bounds: Earth-fixed, and later than the table
    follows_missed_leap: bool = False  # a leap second that no table lists
    break_arcsec: int | None = None  # the size of its largest lasting step of attitude
    too_noisy: str = ""  # the noise and the setting, if the one is too much for the other
    lacks_orbit: int = 0  # attitude that is unusable or left out only for want of good ephemeris
    gaps: int = 0  # how many leave it short of records; not those between passes
    longest_gap_seconds: float = 0.0  # of those
    range_limit: str = ""  # the setting that most of its records are beyond, in words
    between_passes: int | None = None  # of the missing; None unless the site receives passes
    has_drop_out: bool = False  # a long gap within a pass

    @property
    def percentages(self) -> tuple[float, float, float]:
        """Interpolated, missing and out of bounds, exactly, as the header holds them."""
        scale = 100 / self.nominal
        return self.repaired * scale, self.missing * scale, self.out_of_bounds * scale

    @property
    def met_interpolated(self) -> int:
        return self.rounded_percent(self.repaired)

    @property
    def met_missing(self) -> int:
        return max(self.rounded_percent(self.missing), int(self.long_gap))

    @property
    def met_out_of_bounds(self) -> int:
        return max(self.rounded_percent(self.out_of_bounds), int(self.range_violation))

    @property
    def failing_percent(self) -> int:
        """As `met_out_of_bounds`, less the records that are excused."""
        return max(
            self.rounded_percent(self.out_of_bounds - self.excused), int(self.range_violation)
        )

    @property
    def percent_usable(self) -> float:
        return usable_share(self.usable, self.records, self.nominal, has_gap=self.missing > 0)

    @property
    def has_many_unusable(self) -> bool:
        """Whether over 1% of the records that it has are masked. It may pass all the same."""
        return 100 * self.usable < 99 * self.records

    @property
    def faults(self) -> list[str]:
        """Why the granule fails, in words. Empty if it passes."""
        if self.follows_missed_leap:
            return ["it follows a step of one second, so the table of leap seconds is out of date"]
        if self.past_iers_table:
            return [f"the IERS table ends too soon for {self.past_iers_table} Earth-fixed records"]
        if self.between_passes is not None:
            return self._within_passes().faults
        faults = []
        if self.met_missing:
            faults.append(f"{self._how_missing}: {self.missing} of {self.nominal} records missing")
        if self.failing_percent:
            how = "a range violation" if self.range_violation else "limit violations"
            faults.append(f"{how}: {self.out_of_bounds} of {self.nominal} records out of bounds")
        if self.range_limit:
            faults.append(self.range_limit)
        if self.break_metres is not None:
            faults.append(
                f"a break of {self.break_metres} m in the orbit, within it or at its edge"
            )
        if self.break_arcsec is not None:
            faults.append(f"a break of {self.break_arcsec} arcsec, within it or at its edge")
        if self.no_nodes:
            faults.append("no node crossing in the good records")
        if self.too_noisy:
            faults.append(self.too_noisy)
        if self.points_elsewhere:
            faults.append(self.pointing_fault)
        return faults

    def _within_passes(self) -> "Summary":
        """As if its segment were only its passes. Those are too short to need a node."""
        between = self.between_passes or 0
        return replace(
            self,
            nominal=max(self.nominal - between, 1),
            missing=max(self.missing - between, 0),
            long_gap=self.has_drop_out,
            no_nodes=False,
            between_passes=None,
        )

    @property
    def _how_missing(self) -> str:
        if not self.long_gap:
            return "unusable records" if 2 * self.unusable > self.missing else "short gaps"
        if self.gaps and self.longest_gap_seconds < _DROP_OUT_SECONDS:
            return f"{counted(self.gaps, 'drop-out')} of up to {self.longest_gap_seconds:.0f} s"
        return "a long gap" if self.gaps < 2 else f"a long gap, and {self.gaps - 1} more"

    @property
    def lacks_table(self) -> bool:
        """Whether it fails for want of a newer table, and through no fault of its data."""
        return self.follows_missed_leap or bool(self.past_iers_table)

    @property
    def pointing_fault(self) -> str:
        return _POINTS_ELSEWHERE + (_CONJUGATE_FITS if self.conjugate_fits else "")

    @property
    def is_wrong_as_a_whole(self) -> bool:
        """Whether it has a fault that no percentage shows."""
        has_break = self.break_metres is not None or self.break_arcsec is not None
        lacks_nodes = self.no_nodes and self.between_passes is None
        return has_break or lacks_nodes or self.points_elsewhere or bool(self.too_noisy)

    @property
    def verdict(self) -> str:
        """Its faults if it has any, and otherwise its counts."""
        if self.faults:
            return "; ".join([*self.faults, *self._remarks])
        counts = {
            "repaired": self.repaired,
            "missing": self.missing - (self.between_passes or 0),
            "between passes": self.between_passes,
            "out of bounds": self.out_of_bounds,
        }
        told = [f"{self.records} records", *(f"{n} {k}" for k, n in counts.items() if n)]
        return "; ".join([", ".join(told), *self._remarks])

    @property
    def _remarks(self) -> list[str]:
        """What the percentages hide, since those are of a whole segment."""
        remarks = []
        if self.lacks_orbit:
            remarks.append(f"{self.lacks_orbit} records are lost only for want of good ephemeris")
        if self.filled:
            bound = f"{self.fill_bound_metres:g} m"
            remarks.append(f"a fill stands in for {self.filled} records, within {bound}")
        if self.dynamics_failed and 2 * self.dynamics_failed >= self.records:
            share = "all" if self.dynamics_failed == self.records else f"{self.dynamics_failed} of"
            remarks.append(f"{share} {self.records} records fail the dynamics check")
        elif self.has_many_unusable:
            remarks.append(self.few_usable_text)
        return remarks

    @property
    def few_usable_text(self) -> str:
        """Empty unless many records are unusable."""
        if not self.has_many_unusable:
            return ""
        return f"only {self.usable} records ({self.percent_usable:.0f}%) are usable"

    def rounded_percent(self, count: int) -> int:
        return min((200 * count + self.nominal) // (2 * self.nominal), 100)

    def __str__(self) -> str:
        interpolated, missing, out_of_bounds = self.percentages
        return (
            f"{self.records} records; {interpolated:.2f}% interpolated, "
            f"{missing:.2f}% missing, {out_of_bounds:.2f}% out of bounds, "
            f"{self.percent_usable:.2f}% usable"
        )


def summarise(
    records: Records, gaps: Gaps, seconds: float, interval: float, *, of_passes: bool = False
) -> Summary:
    flags = np.ascontiguousarray(records["flags"])
    unusable = 0
    if records.dtype == EPHEMERIS:
        untested = (flags & bits(Flag.SAFE_MODE, Flag.QA_FAILED)) != 0
        unusable = int(np.count_nonzero(untested & ((flags & bits(Flag.OUT_OF_BOUNDS)) == 0)))
    is_between = gaps.lie_between_passes(interval) & of_passes
    is_fault = (gaps.lacking > 0) & ~is_between
    longest = np.maximum(gaps.missing, gaps.lacking).max(initial=0, where=is_fault)
    return Summary(
        gaps=int(np.count_nonzero(is_fault)),
        longest_gap_seconds=round(float(longest * interval), 3),
        between_passes=int(gaps.lacking[is_between].sum()) if of_passes else None,
        has_drop_out=of_passes and bool(gaps.long[is_fault].any()),
        nominal=max(math.ceil(seconds / interval - 1e-9), 1),
        records=len(records),
        repaired=int(np.count_nonzero(flags & bits(Flag.REPAIRED))),
        missing=int(gaps.lacking.sum()) + unusable,
        unusable=unusable,
        out_of_bounds=int(np.count_nonzero(flags & bits(Flag.OUT_OF_BOUNDS))),
        long_gap=gaps.lacks_long,
        range_violation=not in_range(flags).all(),
        dynamics_failed=int(np.count_nonzero(flags & bits(Flag.DYNAMICS_FAILED))),
        usable=len(records) - int(np.count_nonzero(flags & bits(Flag.TOOLKIT_DEFAULT))),
    )


def log_findings(records: Records, what: str, log: RunLog) -> None:
    """The paper's warning for each flagged record."""
    flagged = np.flatnonzero(records["flags"])
    times = records["time"][flagged]
    flags = records["flags"][flagged]
    # What only the dynamics check caught is logged by runs, and not here.
    is_logged_by_runs = in_range(flags) & (flags & bits(Flag.DYNAMICS_FAILED) != 0)
    flags[is_logged_by_runs] &= ~BREAKS_LAWS
    for flag, code in _MESSAGES.items():
        hits = times[(flags & bits(flag)) != 0].tolist()
        log.add_each(code, hits, lambda time: f"{what} record at {iso(time, 3)}")
