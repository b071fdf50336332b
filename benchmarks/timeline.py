"""`Timeline.at` for 500,000 times, against the same answer from SciPy."""

from harness import heading, report, scratch, timed  # isort: skip

import tracemalloc
from statistics import median

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation, Slerp
from support import APRIL, all_records, edos, process, simulator, write

from dprep import Timeline

POINTS, SEGMENTS, ROUNDS = 500_000, 3, 7


def with_scipy(archive, times):
    orbit, attitude = all_records(archive), all_records(archive, "AM1ATTNF")
    spline = CubicHermiteSpline(orbit["time"], orbit["position"], orbit["velocity"])
    position, velocity = spline(times), spline(times, 1)
    body = Slerp(attitude["time"], Rotation.from_euler("ZXY", attitude["euler"]))(times)
    rates = np.column_stack([np.interp(times, attitude["time"], r) for r in attitude["rates"].T])
    z = -position / np.linalg.norm(position, axis=1, keepdims=True)
    y = np.cross(velocity, position)
    y /= np.linalg.norm(y, axis=1, keepdims=True)
    frame = Rotation.from_matrix(np.stack([np.cross(y, z), y, z], axis=2), assume_valid=True)
    quaternion = (frame * body).as_quat(scalar_first=True)
    return position, velocity, body.as_euler("ZXY"), rates, quaternion


def main():
    heading(f"{POINTS:,} times over {SEGMENTS} segments, from opening the files")
    with scratch() as folder:
        attitude = (simulator.fdd_attitude(APRIL + step) for step in range(SEGMENTS))
        archive = folder / "out"
        process(write(folder / "in", edos(range(SEGMENTS)), *attitude), archive)
        first, last = all_records(archive)["time"][[2, -3]]
        shuffled = np.random.default_rng(0).uniform(first, last, POINTS)
        for order, times in (("in order", np.sort(shuffled)), ("shuffled", shuffled)):
            ours, theirs = Timeline(archive).at(times), with_scipy(archive, times)
            answers = ours.position, ours.velocity, ours.euler, ours.rates
            for mine, other, tolerance in zip(
                answers, theirs, (1e-2, 1e-5, 1e-9, 1e-12), strict=False
            ):
                assert np.abs(mine - other).max() < tolerance
            assert np.abs(np.abs((ours.quaternion * theirs[4]).sum(axis=1)) - 1).max() < 1e-12
            turns = [
                (
                    timed(lambda t=times: Timeline(archive).at(t)),
                    timed(lambda t=times: with_scipy(archive, t)),
                )
                for _ in range(ROUNDS)
            ]
            mine, other = (median(column) / POINTS * 1e6 for column in zip(*turns, strict=True))
            figure = f"{mine:.2f} µs a point against {other:.2f}, {other / mine:.1f}x"
            report(f"Times {order}", figure, "6x", other >= 6 * mine)
        for count in (POINTS, 4 * POINTS):
            times = np.linspace(first, last, count)
            tracemalloc.start()
            Timeline(archive).at(times)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            report(
                f"Peak memory for {count:,} times",
                f"{peak / 1e6:.0f} MB; the answer is {count * 137e-6:.0f} MB",
            )


if __name__ == "__main__":
    main()
