"""`Timeline.at`, in bulk and a scan line at a time, against the same answer from SciPy."""

from harness import heading, report, scratch, timed  # isort: skip

import tracemalloc
from statistics import median

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation, Slerp
from support import APRIL, all_records, at, edos, process, simulator, write

from dprep import Timeline

POINTS, SEGMENTS, ROUNDS = 500_000, 3, 7


def with_scipy(archive):
    """Builds the splines, and returns the function that answers from them."""
    orbit, attitude = all_records(archive), all_records(archive, "AM1ATTNF")
    spline = CubicHermiteSpline(orbit["time"], orbit["position"], orbit["velocity"])
    slerp = Slerp(attitude["time"], Rotation.from_euler("ZXY", attitude["euler"]))
    knots, columns = attitude["time"].copy(), attitude["rates"].T.copy()

    def answer(times):
        position, velocity, body = spline(times), spline(times, 1), slerp(times)
        rates = np.column_stack([np.interp(times, knots, column) for column in columns])
        z = -position / np.linalg.norm(position, axis=1, keepdims=True)
        y = np.cross(velocity, position)
        y /= np.linalg.norm(y, axis=1, keepdims=True)
        frame = Rotation.from_matrix(np.stack([np.cross(y, z), y, z], axis=2), assume_valid=True)
        quaternion = (frame * body).as_quat(scalar_first=True)
        return position, velocity, body.as_euler("ZXY"), rates, quaternion

    return answer


def assert_agree(ours, theirs, in_quaternion=1e-12):
    answers = ours.position, ours.velocity, ours.euler, ours.rates
    for mine, other, tolerance in zip(answers, theirs, (1e-2, 1e-5, 1e-9, 1e-12), strict=False):
        assert np.abs(mine - other).max() < tolerance
    assert np.abs(np.abs((ours.quaternion * theirs[4]).sum(axis=1)) - 1).max() < in_quaternion


def each(function, calls):
    return timed(lambda: [function(times) and None for times in calls]) / len(calls) * 1e6


def small_queries(archive, first, last):
    timeline, theirs = Timeline(archive), with_scipy(archive)
    for size in (1, 100, 1354):  # the last is a MODIS scan line, of 1.48 s
        calls = [
            start + np.linspace(0, 1.477, size) for start in np.linspace(first, last - 2, 1500)
        ]
        for times in calls:
            assert_agree(timeline.at(times), theirs(times), 1e-9)  # a table follows it to 1e-10
        turns = [(each(timeline.at, calls), each(theirs, calls)) for _ in range(ROUNDS)]
        mine, other = map(median, zip(*turns, strict=True))
        figure = f"{mine:.1f} µs a call against {other:.0f}, {other / mine:.1f}x"
        report(
            f"{size} points a call, with both sides' tables built",
            figure,
            "10x",
            other >= 10 * mine,
        )


def random_points(folder):
    attitude = (simulator.fdd_attitude(APRIL + step) for step in range(12))
    process(write(folder / "day", edos(range(12)), *attitude), folder / "day-out")
    times = np.random.default_rng(0).uniform(at(APRIL, 2), at(APRIL + 12, -2), 20_000)

    def cost(ordered):
        return each(Timeline(folder / "day-out").at, ordered.tolist())

    in_order, shuffled = map(
        median, zip(*[(cost(np.sort(times)), cost(times)) for _ in range(ROUNDS)], strict=True)
    )
    figure = f"{shuffled:.1f} µs against {in_order:.1f}, {shuffled / in_order:.2f}"
    report(
        "Single points at random over a day, against in order", figure, "2", shuffled < 2 * in_order
    )
    tracemalloc.start()
    cost(times)
    report("Peak memory for that", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
    tracemalloc.stop()


def main():
    heading(f"{POINTS:,} times over {SEGMENTS} segments, from opening the files")
    with scratch() as folder:
        attitude = (simulator.fdd_attitude(APRIL + step) for step in range(SEGMENTS))
        archive = folder / "out"
        process(write(folder / "in", edos(range(SEGMENTS)), *attitude), archive)
        first, last = all_records(archive)["time"][[2, -3]]
        shuffled = np.random.default_rng(0).uniform(first, last, POINTS)
        for order, times in (("in order", np.sort(shuffled)), ("shuffled", shuffled)):
            assert_agree(Timeline(archive).at(times), with_scipy(archive)(times))
            turns = [
                (
                    timed(lambda t=times: Timeline(archive).at(t)),
                    timed(lambda t=times: with_scipy(archive)(t)),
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

        small_queries(archive, first, last)
        random_points(folder)


if __name__ == "__main__":
    main()
