"""An ephemeris granule from EDOS or FDD data: check, analyse, repair, count orbits, summarise.

FDD's records get no limit analysis or repair.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dprep import segments
from dprep.codes import Code
from dprep.flags import BAD, BREAKS_LAWS, Flag, bits, in_range, with_summary_bits
from dprep.formats.toolkit.granule import EPHEMERIS_HEADER, Granule
from dprep.orbit import elements, nodes, numbering
from dprep.orbit.numbering import Anchor, Orbits, Reference
from dprep.pge.checks import check_ephemeris
from dprep.pge.long_gaps import Filler, with_fills
from dprep.pge.run import (
    Input,
    Product,
    Run,
    header_for,
    log_noise,
    log_start,
    log_verdict,
    with_tables,
)
from dprep.pge.window import Repaired, Window, good_of
from dprep.pge.withholding import guarded
from dprep.quality import findings
from dprep.quality.dynamics.orbit import Jump
from dprep.quality.findings import Finding, LongGap
from dprep.quality.paper import consistency
from dprep.quality.paper.gaps import Gaps
from dprep.quality.paper.summary import Summary, log_findings, summarise
from dprep.records import EPHEMERIS, Records, magnitude, picked
from dprep.runlog import RunLog
from dprep.segments import Span
from dprep.settings.parameters import EphemerisParameters
from dprep.settings.station import Settings
from dprep.streams import Pge, Stream
from dprep.timescale import iso

_ADJACENT_SECONDS = 7202


@dataclass(frozen=True)
class _Draft:
    """A granule's records, before its orbits are counted."""

    run: Run
    records: Records
    unsmoothed: Records  # the same, which give its elements
    around: Records  # the good records of it and its neighbours, which give its nodes
    gaps: Gaps
    breaks: list[Jump]
    findings: tuple[Finding, ...]
    long_gaps: tuple[LongGap, ...] = ()
    displaced: int = 0  # unusable records that a fill has taken the place of
    cuts: tuple[Span, ...] = ()  # the steps over which no reader may take a slope
    too_noisy: str = ""


def make(
    run: Run,
    origin: Anchor | Reference,
    settings: Settings,
    log: RunLog,
    filler: Filler | None = None,
) -> Product:
    log_start(run, Stream.EPHEMERIS, log)
    check_overlaps(run)
    checked = check_ephemeris(run, settings)
    window = checked.window
    mended = checked.repaired
    found = _report(run, window, mended, log)
    draft = _Draft(
        run=run,
        records=checked.published.records,
        unsmoothed=mended.granule,
        around=good_of(mended.records),
        gaps=mended.gaps,
        breaks=window.breaks,
        findings=found,
        cuts=tuple(checked.published.cuts),
        too_noisy=log_noise(window.noise(run.current), Stream.EPHEMERIS, log),
    )
    if filler:
        draft = _with_long_gaps_filled(draft, filler, filler.gaps_near(run, checked), log)
    return _finish(draft, window.parameters(run.current), origin, settings, log)


def make_from_fill(
    segment: int, origin: Anchor | Reference, settings: Settings, log: RunLog, filler: Filler
) -> Product | None:
    """Of a segment that never came. None if its gap stays open."""
    span = segments.span(segment)
    log.add(Code.M_PROCESS_TIMES, f"{Stream.EPHEMERIS.label}, {span}, which never came")
    nothing = np.zeros(0, EPHEMERIS)
    run = Run(
        settings.craft,
        span,
        Input(Pge.EDOS, nothing, urs=()),
        is_of_passes=settings.station.direct_readout,
    )
    whole = np.array([math.ceil(span.seconds / settings.edos.interval_seconds)])
    gaps = Gaps(missing=whole, long=np.array([True]), lacking=whole)
    draft = _Draft(run, nothing, nothing, nothing, gaps, breaks=[], findings=())
    draft = _with_long_gaps_filled(draft, filler, filler.gaps_near(None, None), log)
    return _finish(draft, settings.edos, origin, settings, log) if len(draft.records) else None


def _with_long_gaps_filled(
    draft: _Draft, filler: Filler, near: dict[LongGap, Records], log: RunLog
) -> _Draft:
    """The fills in its neighbours serve only to place the nodes that it shares with them."""
    run = draft.run
    own = {
        gap: filled
        for gap, filled in near.items()
        if run.current.pge is Pge.EDOS and gap.start < run.span.end and gap.end > run.span.start
    }
    for gap, filled in own.items():
        log.add(Code.M_DATA_FILLED if len(filled) else Code.W_CONT_MISSING_PKTS, str(gap))
    draft = replace(draft, long_gaps=tuple(own))
    fills = {gap: filled for gap, filled in near.items() if len(filled)}
    if not fills:
        return draft
    records = with_fills(draft.records, run.span, own)
    delivered = int(np.count_nonzero(records["flags"] & bits(Flag.FILLED) == 0))
    urs = [ur for gap in fills.keys() & own.keys() for ur in filler.urs_of(gap)]
    return replace(
        draft,
        run=replace(run, more_urs=tuple(sorted(urs))),
        records=records,
        unsmoothed=records,
        around=filler.orbit_near(fills.values()),
        breaks=[one for one in draft.breaks if all(one.before != gap.start for gap in fills)],
        cuts=tuple(c for c in draft.cuts if not any(g.start <= c.start < g.end for g in fills)),
        displaced=len(draft.records) - delivered,
        findings=tuple(findings.after_fills(one, fills) for one in draft.findings),
    )


def _finish(
    draft: _Draft,
    p: EphemerisParameters,
    origin: Anchor | Reference,
    settings: Settings,
    log: RunLog,
) -> Product:
    """Count orbits, summarise, and say whether to ask for replacement."""
    run = draft.run
    is_edos = run.current.pge is Pge.EDOS
    orbits, has_nodes = _count_orbits(draft, p, origin, log)
    if run.follows_missed_leap:
        flagged = draft.records.copy()
        flagged["flags"] = with_summary_bits(flagged["flags"] | BREAKS_LAWS)
        draft = replace(draft, records=flagged)
    summary = replace(
        _summary_of(draft, p),
        no_nodes=not has_nodes,
        break_metres=max((round(one.metres) for one in draft.breaks), default=None),
        too_noisy=draft.too_noisy,
        range_limit=_limit_exceeded(draft.records, p, run.current.pge),
    )
    header = header_for(EPHEMERIS_HEADER, draft.records, run, summary, p)
    kepler = run.current.elements or elements.averaged(good_of(draft.unsmoothed))
    _describe_orbit(header, orbits, kepler, log)
    header["fddReplacement"] = not is_edos
    granule = Granule(header, run.urs, draft.records, orbits.records, _fill_bounds(draft))
    if p.dynamics_check:
        covered = Span(run.span.start - run.hole_seconds, run.span.end)
        granule = guarded(granule, covered, draft.around["time"], draft.cuts)
    asks = bool(summary.faults) and settings.asks_for(Stream.EPHEMERIS)
    product = Product(
        Stream.EPHEMERIS,
        granule,
        summary,
        replace=asks,
        findings=draft.findings,
        long_gaps=draft.long_gaps,
    )
    product = with_tables(product, run, p.tolerance_metres, log)
    log_verdict(product, run.span, log)
    return product


def _summary_of(draft: _Draft, p: EphemerisParameters) -> Summary:
    """A fill is not data: its records count as missing, and so do any that it displaced."""
    summarised = partial(
        summarise,
        gaps=draft.gaps,
        seconds=draft.run.nominal_seconds(p),
        interval=p.interval_seconds,
        of_passes=draft.run.is_of_passes,
    )
    is_filled = draft.records["flags"] & bits(Flag.FILLED) != 0
    if not is_filled.any():
        return summarised(draft.records)
    real = summarised(picked(draft.records, ~is_filled))
    filled = int(np.count_nonzero(is_filled))
    return replace(
        real,
        records=real.records + filled,
        usable=real.usable + filled,
        missing=real.missing + draft.displaced,
        long_gap=True,
        filled=filled,
        fill_bound_metres=max(_fill_bounds(draft)),
    )


def _limit_exceeded(records: Records, p: EphemerisParameters, pge: Pge) -> str:
    """The setting, if most records are beyond it: then it is likelier wrong than they are."""
    if 2 * np.count_nonzero(in_range(records["flags"])) > len(records):
        return ""
    for name, field, unit in (("radius", "position", "m"), ("speed", "velocity", "m/s")):
        usual = float(np.median(magnitude(records[field])))
        low, high = getattr(p, f"{name}_min"), getattr(p, f"{name}_max")
        if usual < low or usual > high:
            setting = f"{pge.section}.{name}_{'min' if usual < low else 'max'}"
            return (
                f"its {name} of {usual:.0f} {unit} is beyond {setting},"
                " which follows from the description's [orbit]"
            )
    return ""


def _fill_bounds(draft: _Draft) -> tuple[float, ...]:
    """One for each run of filled records."""
    return tuple(
        gap.bound_metres
        for gap in draft.long_gaps
        if gap.bound_metres is not None and gap.holds(draft.records["time"]).any()
    )


def check_overlaps(run: Run) -> None:
    edos = run.current.pge is Pge.EDOS
    times = run.current.times
    if run.preceding:
        code = Code.E_L0_OVERLAP if edos else Code.E_OVERLAP_EPHEM_TIMELINE
        consistency.check_no_overlap(run.preceding.times, times, code, run.preceding.urs[0])
    if run.following:
        code = Code.E_OVERLAP_EPHEM_TIMELINE
        if run.following.pge is Pge.EDOS:
            code = Code.E_L0_OVERLAP if edos else Code.E_FDD_L0_OVERLAP
        consistency.check_no_overlap(times, run.following.times, code, run.following.urs[0])


def _report(run: Run, window: Window, mended: Repaired, log: RunLog) -> tuple[Finding, ...]:
    """Log what the checks found and what repair did about it."""
    own = window.records[window.own]
    log_findings(own, "Ephemeris", log)
    found = [*map(findings.of_break, window.breaks[: findings.MOST])]
    found += findings.of_runs(window.records, window.own, mended.records)
    found.sort(key=lambda one: one.start)
    for one in found:
        log.add(Code.W_BAD_DATA_FIT, str(one))
    log.add_each(Code.N_NOTICE, window.updates, _update_text)
    if run.current.pge is Pge.EDOS:
        bad = int(np.count_nonzero(own["flags"] & BAD))
        _log_repairs(mended.granule, len(mended.granule) - len(own), bad, mended.gaps, log)
    return tuple(found)


def _update_text(jump: Jump) -> str:
    return (
        f"A navigation update of {jump.metres:.0f} m lies between {iso(jump.before, 3)} and "
        f"{iso(jump.after, 3)}. The Toolkit's velocity in that step is the jump's"
    )


def _log_repairs(granule: Records, filled: int, bad: int, found: Gaps, log: RunLog) -> None:
    left = int(np.count_nonzero(granule["flags"] & BAD))
    if filled and bad > left:
        log.add(Code.M_DATA_FILLED_REPAIRED, f"Filled {filled} records, repaired {bad - left}")
    elif filled:
        log.add(Code.M_DATA_FILLED, f"Filled {filled} records")
    elif bad > left:
        log.add(Code.M_DATA_REPAIRED, f"Repaired {bad - left} records")
    if left:
        log.add(Code.W_FLAGGED_DATA_REMAINS, f"{left} bad records could not be repaired")
    if short := np.count_nonzero(found.lacking * ~found.long):
        log.add(Code.W_SHORT_GAP_REMAINS, f"{short} short gaps could not be filled")


def _count_orbits(
    draft: _Draft, p: EphemerisParameters, origin: Anchor | Reference, log: RunLog
) -> tuple[Orbits, bool]:
    """The granule's orbits, and whether any node was measured in it."""
    run = draft.run
    good = draft.around
    own = good_of(draft.unsmoothed)
    for one in draft.breaks:  # what lies beyond a break at a seam is not our orbit
        first, last = run.current.times[[0, -1]]
        if one.before < first:
            good = good[np.searchsorted(good["time"], one.after) :]
        if one.after > last:
            good = good[: np.searchsorted(good["time"], one.before, "right")]
    measured = nodes.measure(good, p.interval_seconds)
    limits = p.period_min, p.period_max
    near = measured["time"] > run.span.start - _ADJACENT_SECONDS
    known = numbering.revolution(measured[near], limits)
    if known is None:
        if np.count_nonzero(near) > 2:
            log.add(Code.W_EST_ORBIT_PERIOD, "The nodes found give no credible period")
        if run.preceding:
            known = run.preceding.revolution or numbering.revolution(measured[~near], limits)
        whence = "the preceding granule" if known else "the orbital elements"
        log.add(Code.W_USING_DEFAULT_ORBIT, f"Taking the period from {whence}")
    orbits = numbering.count(
        draft.unsmoothed, own, measured[near], known=known, origin=origin, log=log
    )
    if run.preceding and run.preceding.times[-1] > run.span.start - _ADJACENT_SECONDS:
        numbering.share(orbits.records[:1], measured, good, run.span.start)
    if run.following:
        numbering.share(orbits.records[-1:], measured, good, run.span.end)
    inside = (measured["time"] >= run.span.start) & (measured["time"] < run.span.end)
    return orbits, bool(inside.any())


def _describe_orbit(
    header: Records, orbits: Orbits, kepler: elements.Elements | None, log: RunLog
) -> None:
    numbers = orbits.records["number"]
    header["nOrbits"] = len(numbers)
    header["orbitNumberStart"] = numbers[0]
    header["orbitNumberEnd"] = numbers[-1]
    header["orbitalPeriod"] = orbits.period
    header["descNodePropagation"] = orbits.propagation
    header["keplerRefFrame"] = "J2000"
    if kepler:
        header["keplerElements"] = kepler[:6]
        header["keplerEpochTai"] = kepler.epoch_tai93
    else:
        log.add(Code.W_NO_ORBITAL_ELEMENTS, "No good record gives elements; they are left zero")
