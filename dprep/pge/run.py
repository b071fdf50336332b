"""What a PGE is given and what it gives back."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from dprep import timescale
from dprep.codes import Code
from dprep.flags import Flag, bits
from dprep.formats.toolkit.granule import (
    ATTITUDE_QA_IDS,
    EPHEMERIS_HEADER,
    EPHEMERIS_QA_IDS,
    Granule,
)
from dprep.orbit import iers
from dprep.orbit.elements import Elements
from dprep.quality.dynamics.noise import Noise
from dprep.quality.findings import Finding, LongGap
from dprep.quality.paper.summary import Summary
from dprep.records import Floats, Records
from dprep.runlog import RunLog
from dprep.segments import Span
from dprep.settings.parameters import Parameters
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Pge, Stream
from dprep.timescale import iso

T = TypeVar("T")


@dataclass(frozen=True)
class Input:
    """One segment's records: raw, or those of a preceding product with their flags."""

    pge: Pge  # the PGE whose data these are
    records: Records
    urs: tuple[str, ...]
    elements: Elements | None = None  # from an EPHEM header
    revolution: tuple[float, float] | None = None  # a product's period and propagation
    warnings: tuple[str, ...] = ()  # from decoding
    deliveries: tuple[str, ...] = ()  # the short checksum of each that gave a record
    is_earth_fixed: bool = False  # as it came, so that its records depend on the IERS table
    is_on_board: bool = False  # an OEM of the spacecraft's own navigation
    is_product: bool = False  # a granule of ours, and so checked and smoothed already
    _known: dict[Hashable, Any] = field(default_factory=dict, init=False, compare=False)

    def once(self, what: Hashable, work_out: Callable[[], T]) -> T:
        """A segment is read three times, as itself and as each neighbour, with the same result."""
        if what not in self._known:
            self._known[what] = work_out()
        result: T = self._known[what]
        return result

    @cached_property
    def times(self) -> Floats:
        return self.records["time"].copy()


@dataclass(frozen=True)
class Run:
    craft: Spacecraft
    span: Span
    current: Input
    preceding: Input | None = None  # perhaps days earlier
    following: Input | None = None
    more_urs: tuple[str, ...] = ()  # of the inputs further off that a fill was made from
    is_of_passes: bool = False  # so long gaps are normal
    follows_missed_leap: bool = False  # so all its times are a second out
    hole_seconds: float = 0.0  # just before the span, which no granule covers

    @property
    def profile(self) -> int:
        return profile_of(self.preceding is not None, self.following is not None)

    @property
    def urs(self) -> tuple[str, ...]:
        inputs = (self.current, self.preceding, self.following)
        urs = [ur for one in inputs if one for ur in one.urs]
        return tuple(dict.fromkeys([*urs, *self.more_urs]))

    def nominal_seconds(self, parameters: Parameters) -> float:
        """The span if it is a whole number of segments, leap second and all; else one segment."""
        rest = self.span.seconds % parameters.segment_seconds
        return self.span.seconds if rest <= 1 else parameters.segment_seconds


@dataclass(frozen=True)
class Product:
    stream: Stream
    granule: Granule
    summary: Summary
    replace: bool  # whether it asks for replacement data
    findings: tuple[Finding, ...] = ()
    long_gaps: tuple[LongGap, ...] = ()
    iers_table: iers.TableUsed | None = None


def profile_of(has_preceding: bool, has_following: bool) -> int:
    """The paper's number for the neighbours that a run has."""
    if has_following:
        return 1 if has_preceding else 2
    return 3 if has_preceding else 4


def header_for(
    kind: np.dtype[Any], records: Records, run: Run, summary: Summary, parameters: Parameters
) -> Records:
    """A header with the fields that ephemeris and attitude share."""
    first, last = records["time"][[0, -1]]
    header = np.zeros((), kind)
    header["spacecraftId"] = run.craft.toolkit_id
    header["asciiTimeRange"] = f"{iso(first)} - {iso(last)}"
    header["source"] = run.current.pge.source
    header["version"] = parameters.pge_version[:7]
    header["startTime"] = first
    header["endTime"] = last
    header["interval"] = parameters.interval_seconds
    header["nURs"] = len(run.urs)
    header["nRecords"] = len(records)
    ids = EPHEMERIS_QA_IDS if kind == EPHEMERIS_HEADER else ATTITUDE_QA_IDS
    header["qaParameters"] = parameters.values_of(ids)
    header["qaStatistics"] = (*summary.percentages, 0)
    return header


def log_start(run: Run, stream: Stream, log: RunLog) -> None:
    log.add(Code.M_PROCESS_TIMES, f"{stream.label}, {run.span}, profile {run.profile}")
    log.add(Code.N_NOTICE, f"Inputs: {', '.join(run.urs)}")
    for warning in run.current.warnings:
        code = Code.W_L0_FILE_WARNING if run.current.pge is Pge.EDOS else Code.W_BAD_DATA_FIT
        log.add(code, warning)
    if run.span.end > timescale.midnight(timescale.leap_seconds().expires_day):
        lack = "the leap-second table has expired, so its last count is used"
        log.add(Code.N_NOTICE, f"Warning: {lack}; {iers.RENEW_LEAPS}")
    if run.span.end > timescale.midnight(iers.current().best.last_day):
        lack = f"{iers.current().age()}, so its last UT1 and pole are used"
        log.add(Code.N_NOTICE, f"Warning: {lack}; {iers.RENEW}")


def with_tables(product: Product, run: Run, tolerance_metres: float, log: RunLog) -> Product:
    """Note what the tables lack, and the IERS table that Earth-fixed input was turned with.

    Records are then flagged through no fault of the data, so FDD is not asked.
    """
    if run.follows_missed_leap:
        summary = replace(product.summary, follows_missed_leap=True)
        log.add(Code.W_BAD_DATA_FIT, f"The granule fails: {summary.faults[0]}")
        product = replace(product, summary=summary, replace=False)
    if not (
        run.current.is_earth_fixed
        or (run.current.pge is Pge.EDOS and run.craft.packet.is_earth_fixed)
    ):
        return product
    table = iers.current()
    time = product.granule.records["time"]
    use = table.use_until(float(time[-1]), tolerance_metres)
    log.add(Code.N_NOTICE, f"Earth orientation is from the IERS table {use}")
    if use.warning:
        log.add(Code.W_BAD_DATA_FIT, use.warning)
    is_flagged = product.granule.records["flags"] & bits(Flag.DYNAMICS_FAILED) != 0
    late = int(np.count_nonzero(is_flagged & table.is_past(time)))
    summary = replace(product.summary, past_iers_table=late)
    return replace(product, summary=summary, replace=product.replace and not late, iers_table=use)


def log_noise(noise: Sequence[Noise], stream: Stream, log: RunLog) -> str:
    """Returns the fault of a granule whose noise is too much to judge by; else nothing."""
    if noise:
        figures = " and ".join(map(str, noise))
        log.add(Code.N_NOTICE, f"{stream.label}: the noise of a record is {figures}")
    complaint = next((one.complaint for one in noise if one.is_too_much), "")
    if complaint:
        log.add(Code.W_BAD_DATA_FIT, f"The granule fails: {complaint}")
    return complaint


def log_verdict(product: Product, span: Span, log: RunLog) -> None:
    summary = product.summary
    ask = f"; ask FDD for {span}" if product.replace else ""
    if summary.missing:
        log.add(Code.W_MISSING_DATA, f"{summary.missing} records are missing")
    if summary.filled:
        log.add(Code.W_CONT_MISSING_PKTS, f"A fill stands in for {summary.filled} records{ask}")
    elif summary.long_gap:
        log.add(Code.W_CONT_MISSING_PKTS, f"A long gap remains{ask}")
    if summary.range_violation:
        log.add(Code.W_RANGE_VIOLATION, f"Records out of range remain{ask}")
    if summary.points_elsewhere:
        log.add(Code.W_BAD_DATA_FIT, f"The granule fails: {summary.pointing_fault}")
    if summary.range_limit:
        log.add(Code.W_RANGE_VIOLATION, f"The granule fails: {summary.range_limit}")
    if summary.no_nodes and summary.between_passes is None:
        log.add(Code.E_NO_NODE_CROSSINGS, f"All orbits are projected{ask}")
    log.add(Code.M_QA_SUMMARY, f"{product.stream.label}: {summary}{ask}")


def log_profile_change(preceding: bool, following: bool, asked: int, log: RunLog) -> None:
    """The paper's warnings for each neighbour that profile `asked` wants and does not have."""
    if asked in (1, 3) and not preceding:
        text = f"No preceding granule: profile {asked} becomes profile {asked + 1}"
        log.add(Code.W_PREV_PROFILE_CHANGE, text)
        asked += 1
    if asked in (1, 2) and not following:
        text = f"No following granule: profile {asked} becomes profile {asked + 2}"
        log.add(Code.W_NEXT_PROFILE_CHANGE, text)
