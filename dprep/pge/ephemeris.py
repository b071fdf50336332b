"""An ephemeris granule from EDOS or FDD data: check, analyse, repair, count orbits, summarise.

FDD's records get no limit analysis or repair. The neighbours go through the same steps as the
segment itself, so two granules always agree about the boundary between them.
"""

from dataclasses import replace

import numpy as np

from dprep.flags import BAD, Flag, bits, with_summary_bits
from dprep.formats.granule import EPHEMERIS_HEADER, Granule
from dprep.orbit import elements, nodes, numbering
from dprep.orbit.numbering import Anchor, Orbits, Reference
from dprep.pge.run import Input, Product, Run, header_for, log_start, log_verdict
from dprep.quality import consistency, gaps, repair, spikes, suspects
from dprep.quality.limits import range_flags
from dprep.quality.summary import log_findings, summarise
from dprep.records import EPHEMERIS, Mask, Records, ephemeris_records, joined, magnitude, picked
from dprep.runlog import RunLog
from dprep.settings.parameters import EphemerisParameters
from dprep.settings.station import Settings
from dprep.terra import Pge, Stream

_ADJACENT_SECONDS = 7202


def make(run: Run, origin: Anchor | Reference, settings: Settings, log: RunLog) -> Product:
    edos = run.current.pge is Pge.EDOS
    p = _parameters(run.current, settings)
    log_start(run, Stream.EPHEMERIS, log)
    _check_overlaps(run)

    before = _excerpt(run.preceding, -1, settings)
    after = _excerpt(run.following, 0, settings)
    records = joined([before, _states(run.current.records, settings), after])
    own = slice(len(before), len(records) - len(after))
    from_edos = np.repeat(
        [bool(one and one.pge is Pge.EDOS) for one in (run.preceding, run.current, run.following)],
        [len(before), own.stop - own.start, len(after)],
    )
    original = from_edos & ((records["flags"] & bits(Flag.REPAIRED)) == 0)
    _analyse(records, original, from_edos, settings)

    seams = _seam(run, run.preceding, -1, settings), _seam(run, run.following, 0, settings)
    found = gaps.find(run.current.times, run.span, p.ephemeris_cadence, *seams)
    records["flags"][own] |= found.flags()
    log_findings(records[own], "Ephemeris", log)
    bad = np.count_nonzero(records["flags"][own] & BAD)

    mended = repair.repair(records, original, settings.edos)
    filled = np.concatenate([[False], mended.filled, [False]])[own.start : own.stop + 1]
    found = replace(found, lacking=np.where(filled, 0, found.lacking))
    # Records that fill a gap across a boundary go to the granule after it.
    bounds = [before["time"][-1] if len(before) else -np.inf, run.current.times[-1]]
    first, last = np.searchsorted(mended.records["time"], bounds, side="right")
    granule = mended.records[first:last]
    granule["flags"] = with_summary_bits(granule["flags"])
    if edos:
        _log_repairs(granule, len(granule) - len(run.current.records), int(bad), found, log)

    good = _good(granule)
    measured = nodes.measure(_good(mended.records), p.interval_seconds)
    orbits = _count_orbits(run, granule, good, measured, origin, p, log)
    inside = (measured["time"] >= run.span.start) & (measured["time"] < run.span.end)
    summary = summarise(granule, found, run.nominal_seconds(p), p.interval_seconds)
    summary = replace(summary, no_nodes=not inside.any())

    header = header_for(EPHEMERIS_HEADER, granule, run, summary, p)
    _describe_orbit(header, orbits, run.current.elements or elements.averaged(good), log)
    header["fddReplacement"] = not edos
    asks = bool(summary.faults) and not (edos and settings.edos.ignore_request)
    product = Product(
        Stream.EPHEMERIS, Granule(header, run.urs, granule, orbits.records), summary, asks
    )
    log_verdict(product, run.span, log)
    return product


def _parameters(one: Input, settings: Settings) -> EphemerisParameters:
    return settings.edos if one.pge is Pge.EDOS else settings.fdd_ephemeris


def _check_overlaps(run: Run) -> None:
    edos, times = run.current.pge is Pge.EDOS, run.current.times
    if run.preceding:
        code = "DPREP_E_L0_OVERLAP" if edos else "DPREP_E_OVERLAP_EPHEM_TIMELINE"
        consistency.check_no_overlap(run.preceding.times, times, code, run.preceding.urs[0])
    if run.following:
        code = "DPREP_E_OVERLAP_EPHEM_TIMELINE"
        if run.following.pge is Pge.EDOS:
            code = "DPREP_E_L0_OVERLAP" if edos else "DPREP_E_FDD_L0_OVERLAP"
        consistency.check_no_overlap(times, run.following.times, code, run.following.urs[0])


def _states(records: Records, settings: Settings) -> Records:
    """As ephemeris records; those from packets are flagged for safe mode."""
    if records.dtype == EPHEMERIS:
        return records
    states = ephemeris_records(records["time"], records["position"], records["velocity"])
    states["flags"][records["flags"] & settings.edos.safe_mode_mask != 0] = Flag.SAFE_MODE
    return states


def _excerpt(neighbour: Input | None, edge: int, settings: Settings) -> Records:
    """What matters of a neighbour: the records near our boundary and near its nodes."""
    if neighbour is None:
        return np.zeros(0, EPHEMERIS)
    records, p = neighbour.records, settings.edos
    # As far as one record's fate can depend on another: a repair, a window and a burst.
    reach = p.ephemeris_long_gap + 2 * repair.SIDE + p.window_max // 2 + suspects.LONGEST_BURST
    wanted = np.zeros(len(records), bool)
    wanted[slice(-2 * reach, None) if edge else slice(2 * reach)] = True
    coarse = max(reach // 4, 1)
    for at in (nodes.sign_changes(records[::coarse]) * coarse).tolist():
        wanted[max(at - reach, 0) : at + coarse + reach] = True
    wanted[slice(coarse + reach) if edge else slice(-coarse - reach, None)] = True
    return _states(picked(records, wanted), settings)


def _analyse(records: Records, original: Mask, from_edos: Mask, settings: Settings) -> None:
    """Set the range, limit and failure-of-QA flags."""
    sizes = np.array([magnitude(records["position"]), magnitude(records["velocity"])])
    flags = records["flags"].copy()
    for p, these in ((settings.edos, from_edos), (settings.fdd_ephemeris, ~from_edos)):
        if these.any():
            flags |= these * (
                range_flags(sizes[0], p.radius_min, p.radius_max)
                | range_flags(sizes[1], p.speed_min, p.speed_max)
            )
    tested = np.flatnonzero(original & ((flags & BAD) == 0))
    times = records["time"][tested]
    flags[tested] |= spikes.analyse(times, sizes.take(tested, 1), settings.edos).flags
    records["flags"] = flags


def _seam(run: Run, neighbour: Input | None, edge: int, settings: Settings) -> gaps.Seam | None:
    if neighbour is None:
        return None
    if neighbour.pge is run.current.pge:
        return gaps.Seam(neighbour.times[edge])
    allowance = settings.edos.interval_seconds + settings.fdd_ephemeris.interval_seconds
    return gaps.Seam(neighbour.times[edge], settings.edos.ephemeris_cadence, allowance)


def _good(records: Records) -> Records:
    good = (records["flags"] & BAD) == 0
    return records if good.all() else picked(records, good)


def _log_repairs(granule: Records, filled: int, bad: int, found: gaps.Gaps, log: RunLog) -> None:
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
    run: Run,
    granule: Records,
    good: Records,
    measured: Records,
    origin: Anchor | Reference,
    p: EphemerisParameters,
    log: RunLog,
) -> Orbits:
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
    return numbering.count(granule, good, measured[near], known, origin, log)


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
