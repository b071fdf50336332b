"""An ephemeris granule from EDOS or FDD data: check, analyse, repair, count orbits, summarise.

FDD's records get no limit analysis or repair.
"""

from dataclasses import replace

import numpy as np

from dprep.flags import BAD
from dprep.formats.toolkit.granule import EPHEMERIS_HEADER, Granule
from dprep.orbit import elements, nodes, numbering
from dprep.orbit.numbering import Anchor, Orbits, Reference
from dprep.pge.checks import check_ephemeris
from dprep.pge.run import Product, Run, header_for, log_start, log_verdict
from dprep.pge.window import Repaired, Window, good_of
from dprep.quality import findings
from dprep.quality.dynamics.orbit import Jump
from dprep.quality.findings import Finding
from dprep.quality.paper import consistency
from dprep.quality.paper.gaps import Gaps
from dprep.quality.paper.summary import log_findings, summarise
from dprep.records import Records
from dprep.runlog import RunLog
from dprep.settings.station import Settings
from dprep.streams import Pge, Stream
from dprep.timescale import iso

_ADJACENT_SECONDS = 7202


def make(run: Run, origin: Anchor | Reference, settings: Settings, log: RunLog) -> Product:
    log_start(run, Stream.EPHEMERIS, log)
    check_overlaps(run)
    checked = check_ephemeris(run, settings)
    window, mended = checked.window, checked.repaired
    found = _report(run, window, mended, log)

    p, edos, granule = window.parameters(run.current), run.current.pge is Pge.EDOS, mended.granule
    orbits, has_nodes = _count_orbits(run, window, mended, origin, log)
    summary = replace(
        summarise(granule, mended.gaps, run.nominal_seconds(p), p.interval_seconds),
        no_nodes=not has_nodes,
        break_metres=max((round(one.metres) for one in window.breaks), default=None),
    )
    header = header_for(EPHEMERIS_HEADER, granule, run, summary, p)
    _describe_orbit(
        header, orbits, run.current.elements or elements.averaged(good_of(granule)), log
    )
    header["fddReplacement"] = not edos
    if checked.smoothed_positions is not None:
        own = mended.records["time"].searchsorted(granule["time"][0])
        granule["position"] = checked.smoothed_positions[own : own + len(granule)]
    asks = bool(summary.faults) and not (edos and settings.edos.ignore_request)
    product = Product(
        Stream.EPHEMERIS, Granule(header, run.urs, granule, orbits.records), summary, asks, found
    )
    log_verdict(product, run.span, log)
    return product


def check_overlaps(run: Run) -> None:
    edos, times = run.current.pge is Pge.EDOS, run.current.times
    if run.preceding:
        code = "DPREP_E_L0_OVERLAP" if edos else "DPREP_E_OVERLAP_EPHEM_TIMELINE"
        consistency.check_no_overlap(run.preceding.times, times, code, run.preceding.urs[0])
    if run.following:
        code = "DPREP_E_OVERLAP_EPHEM_TIMELINE"
        if run.following.pge is Pge.EDOS:
            code = "DPREP_E_L0_OVERLAP" if edos else "DPREP_E_FDD_L0_OVERLAP"
        consistency.check_no_overlap(times, run.following.times, code, run.following.urs[0])


def _report(run: Run, window: Window, mended: Repaired, log: RunLog) -> tuple[Finding, ...]:
    """Log what the checks found and what repair did about it."""
    own = window.records[window.own]
    log_findings(own, "Ephemeris", log)
    found = [*map(findings.of_break, window.breaks[: findings.MOST])]
    found += findings.of_runs(window.records, window.own, mended.records)
    found.sort(key=lambda one: one.start)
    for one in found:
        log.add("DPREP_W_BAD_DATA_FIT", str(one))
    log.add_each("DPREP_N_NOTICE", window.updates, _told_of_update)
    if run.current.pge is Pge.EDOS:
        bad = int(np.count_nonzero(own["flags"] & BAD))
        _log_repairs(mended.granule, len(mended.granule) - len(own), bad, mended.gaps, log)
    return tuple(found)


def _told_of_update(jump: Jump) -> str:
    return (
        f"A navigation update of {jump.metres:.0f} m lies between {iso(jump.before, 3)} and "
        f"{iso(jump.after, 3)}. There the Toolkit's velocity, and its orbital frame, are wrong"
    )


def _log_repairs(granule: Records, filled: int, bad: int, found: Gaps, log: RunLog) -> None:
    left = int(np.count_nonzero(granule["flags"] & BAD))
    if filled and bad > left:
        log.add("DPREP_M_DATA_FILLED_REPAIRED", f"Filled {filled} records, repaired {bad - left}")
    elif filled:
        log.add("DPREP_M_DATA_FILLED", f"Filled {filled} records")
    elif bad > left:
        log.add("DPREP_M_DATA_REPAIRED", f"Repaired {bad - left} records")
    if left:
        log.add("DPREP_W_FLAGGED_DATA_REMAINS", f"{left} bad records could not be repaired")
    if short := np.count_nonzero(found.lacking * ~found.long):
        log.add("DPREP_W_SHORT_GAP_REMAINS", f"{short} short gaps could not be filled")


def _count_orbits(
    run: Run, window: Window, mended: Repaired, origin: Anchor | Reference, log: RunLog
) -> tuple[Orbits, bool]:
    """The granule's orbits, and whether any node was measured in it."""
    p, good, own = window.parameters(run.current), good_of(mended.records), good_of(mended.granule)
    first, last = run.current.times[[0, -1]]
    for one in window.breaks:  # what lies beyond a break at a seam is not our orbit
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
            log.add("DPREP_W_EST_ORBIT_PERIOD", "The nodes found give no credible period")
        if run.preceding:
            known = run.preceding.revolution or numbering.revolution(measured[~near], limits)
        whence = "the preceding granule" if known else "the orbital elements"
        log.add("DPREP_W_USING_DEFAULT_ORBIT", f"Taking the period from {whence}")
    orbits = numbering.count(mended.granule, own, measured[near], known, origin, log)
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
    header["orbitNumberStart"], header["orbitNumberEnd"] = numbers[0], numbers[-1]
    header["orbitalPeriod"], header["descNodePropagation"] = orbits.period, orbits.propagation
    header["keplerRefFrame"] = "J2000"
    if kepler:
        header["keplerElements"], header["keplerEpochTai"] = kepler[:6], kepler.epoch_tai93
    else:
        log.add("DPREP_W_NO_ORBITAL_ELEMENTS", "No good record gives elements; they are left zero")
