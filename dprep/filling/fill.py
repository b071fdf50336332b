"""One gap: fit an orbit to the records on both sides, test it, and make the records between."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dprep.filling import bound, burns, trajectory, wander
from dprep.filling.trajectory import STATE, Grid, Linearised
from dprep.flags import Flag, bits
from dprep.orbit import motion
from dprep.records import Floats, Integers, Records, ephemeris_records, joined, magnitude

LONGEST_SIDE_SECONDS = 3 * 3600.0
_SHORTEST_SIDE_SECONDS = 600.0
_SHORTEST_SIDE_SHARE = 0.1  # of the gap
_MEAN_SECONDS = 10.0
# Seconds from the edge at which a sample starts: close together where they tell the most.
_SAMPLE_OFFSETS = np.r_[0:120:20, 120:1200:60, 1200:LONGEST_SIDE_SECONDS:180]
_FADE_SECONDS = 30.0
_NEWTON_ROUNDS = 2
_WORST_RMS_METRES = 100.0
_STATE_PRIOR = 1e5  # metres, and millimetres a second: so wide that it tells nothing
_FORCE_PRIOR = 3.0  # micrometres a second squared: above the Moon, drag and sunlight
_PRIOR = np.r_[[_STATE_PRIOR] * 6, [_FORCE_PRIOR] * 9]


class Refusal(Exception):
    """Why a gap cannot be filled honestly."""


class TooLittleData(Refusal):
    pass


@dataclass(frozen=True)
class Fill:
    records: Records
    bound_metres: float


@dataclass(frozen=True)
class _Samples:
    """Short runs of records, each of which is reduced to its mean."""

    records: Records
    starts: Integers  # of each run

    def means(self, values: Floats) -> Floats:
        """Along the last axis, which has a value for each record."""
        counts = np.diff(self.starts, append=len(self.records))
        means: Floats = np.add.reduceat(values, self.starts, axis=-1) / counts
        return means


@dataclass(frozen=True)
class _Orbit:
    """The orbit that fits the samples best by plain least squares, and what it leaves."""

    linearised: Linearised
    problem: wander.Problem
    rms_metres: float


def fill(before: Records, after: Records, interval: float) -> Fill:
    """`before` and `after` are good records that run up to the gap, with no manoeuvre in them."""
    start = before["time"][-1]
    end = after["time"][0]
    _check_sides(before, after, interval)
    samples = _sampled(before, after)
    grid = Grid(*samples.records["time"][[0, -1]])
    guess = grid.coast(start, motion.states_of(before[-1:])[:, 0])
    # A navigation that coasts under simple gravity reports an orbit of that gravity.
    orbits = [_fitted(grid, guess, samples, j2_only=simple) for simple in (False, True)]
    orbit = min(orbits, key=lambda one: one.rms_metres)

    knots = np.linspace(start, end, max(int((end - start) / trajectory.STEP_SECONDS), 12) + 1)
    update_metres = max(bound.largest_update(before), bound.largest_update(after))
    jump = burns.jump_in(knots, grid, orbit.linearised, orbit.problem)
    if objection := jump.objection(update_metres):
        raise Refusal(objection)
    if not orbit.rms_metres < _WORST_RMS_METRES:
        raise Refusal(f"the fit is poor, with {orbit.rms_metres:.0f} m rms")

    position, deviation = _predicted(grid, orbit, wander.SWINGING, knots)
    _, plain_deviation = _predicted(grid, orbit, wander.PLAIN, knots)
    records, edge_metres = _records(knots, position, before[-1:], after[:1], interval)
    burn_metres = float(magnitude((_with_burn(grid, orbit, jump, knots) - position).T).max())
    metres = bound.of_fill((deviation, plain_deviation), update_metres, edge_metres + burn_metres)
    return Fill(records, metres)


def _with_burn(grid: Grid, orbit: _Orbit, jump: burns.JumpAcrossGap, time: Floats) -> Floats:
    """The positions, (3, m), if the burn that best explains the two sides did lie in the gap."""
    problem = orbit.problem
    of_burn = problem.design[..., STATE] @ jump.burn_jump * (problem.time > jump.burn_time)
    without = replace(orbit, problem=replace(problem, misses=problem.misses - of_burn))
    position, _ = _predicted(grid, without, wander.SWINGING, time)
    moved = np.tensordot(jump.burn_jump, orbit.linearised.responses[STATE], 1)
    return position + grid.at(moved, time) * (time > jump.burn_time)


def _check_sides(before: Records, after: Records, interval: float) -> None:
    gap_seconds = after["time"][0] - before["time"][-1]
    needed = max(_SHORTEST_SIDE_SECONDS, _SHORTEST_SIDE_SHARE * gap_seconds)
    for name, side in (("before", before), ("after", after)):
        held = np.minimum(np.diff(side["time"]), 2 * interval).sum() + interval
        if held < needed - interval:
            raise TooLittleData(
                f"there is too little data {name} it: {held:.0f} s of good records with no "
                f"manoeuvre, where {needed:.0f} s are needed"
            )


def _sampled(before: Records, after: Records) -> _Samples:
    def runs_of(seconds_from_edge: Floats) -> list[slice]:
        firsts = np.unique(seconds_from_edge.searchsorted(_SAMPLE_OFFSETS))
        firsts = firsts[firsts < len(seconds_from_edge)]
        stops = seconds_from_edge.searchsorted(seconds_from_edge[firsts] + _MEAN_SECONDS)
        return list(map(slice, firsts, np.minimum(stops, np.append(firsts[1:], stops[-1]))))

    backwards = before[::-1]
    earlier = [backwards[run][::-1] for run in runs_of(before["time"][-1] - backwards["time"])]
    later = [after[run] for run in runs_of(after["time"] - after["time"][0])]
    runs = [one.copy() for one in (*reversed(earlier), *later)]
    return _Samples(joined(runs), np.cumsum([0, *map(len, runs[:-1])]))


def _fitted(grid: Grid, guess: Floats, samples: _Samples, *, j2_only: bool) -> _Orbit:
    """Positions alone are fitted: flown velocities disagree with them by centimetres a second."""
    record_times = samples.records["time"]
    time = samples.means(record_times - record_times[0]) + record_times[0]
    for _ in range(_NEWTON_ROUNDS):
        orbit = grid.linearise(guess, j2_only=j2_only)
        misses = samples.means(
            samples.records["position"].T - grid.at(orbit.position, record_times)
        )
        misses = np.einsum("ain,in->an", grid.at(orbit.axes, time), misses)
        design = _design(grid, orbit, time)
        rows = np.vstack([*design, np.diag(10 / _PRIOR)])
        parameters = np.linalg.lstsq(rows, np.append(misses, 0 * _PRIOR), rcond=None)[0]
        guess = orbit.position + np.tensordot(parameters, orbit.responses, 1)
    rms = np.sqrt(np.mean((misses - design @ parameters) ** 2))
    return _Orbit(orbit, wander.Problem(time, misses, design, _PRIOR), float(rms))


def _design(grid: Grid, orbit: Linearised, time: Floats) -> Floats:
    """(3, n, 15): how the position on each of the orbit's axes moves with each parameter."""
    on_axes = np.einsum("aik,pik->apk", orbit.axes, orbit.responses)
    return grid.at(on_axes, time).transpose(0, 2, 1)


def _predicted(
    grid: Grid, orbit: _Orbit, kernels: Sequence[wander.Kernel], time: Floats
) -> tuple[Floats, Floats]:
    """Positions, (3, m), and their standard deviation."""
    fitted = orbit.linearised
    solution = wander.solve(orbit.problem, kernels)
    on_axes, deviation = wander.predict(orbit.problem, solution, time, _design(grid, fitted, time))
    moved = np.tensordot(solution.parameters, fitted.responses, 1)
    position = grid.at(fitted.position + moved, time)
    return position + np.einsum("ain,an->in", grid.at(fitted.axes, time), on_axes), deviation


def _records(
    knots: Floats, position: Floats, first: Records, last: Records, interval: float
) -> tuple[Records, float]:
    """The records between `first` and `last`, and how far those two lie from the prediction.

    That difference is faded out, so that the dynamics check sees no jump at either edge.
    """
    from scipy.interpolate import make_interp_spline

    seconds = knots[-1] - knots[0]
    elapsed = np.linspace(0, seconds, round(seconds / interval) + 1)
    curve = make_interp_spline(knots - knots[0], position.T, k=5)
    records = ephemeris_records(knots[0] + elapsed, curve(elapsed), curve(elapsed, 1))
    edges = joined([first, last])
    apart = {name: edges[name] - records[name][[0, -1]] for name in ("position", "velocity")}
    for side, distance in enumerate((elapsed, seconds - elapsed)):
        share = np.minimum(distance / min(_FADE_SECONDS, seconds), 1)
        weight = 1 - share**2 * (3 - 2 * share)
        for name, difference in apart.items():
            records[name] += weight[:, None] * difference[side]
    records["flags"] = bits(Flag.REPAIRED, Flag.FILLED)
    return records[1:-1], float(magnitude(apart["position"]).max())
