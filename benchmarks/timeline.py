"""`Timeline` on flight data: against SciPy, simulated data, plain ERFA and the last release."""

from harness import heading, report, scratch, timed  # isort: skip

import tracemalloc
from functools import partial
from statistics import median

import erfa
import numpy as np
import release
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation, Slerp

from dprep import Timeline
from tests.harness import pixel_errors
from tests.harness.command_line import ONE_SECOND, process
from tests.harness.deliveries import APRIL, at, edos, simulator, write, write_packets
from tests.harness.products import all_records
from tests.harness.reference_data import flown, shared

POINTS, SEGMENTS, ROUNDS = 500_000, 3, 7


def with_scipy(archive):
    """Builds the splines, and returns the function that answers from them."""
    orbit, attitude = all_records(archive), all_records(archive, "AM1ATTN0")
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


def assert_agree(ours, theirs, in_quaternion=1e-9):
    answers = ours.position, ours.velocity, ours.euler, ours.rates
    for mine, other, tolerance in zip(answers, theirs, (1e-2, 1e-5, 1e-9, 1e-10), strict=False):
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
            assert_agree(timeline.at(times), theirs(times))
        turns = [(each(timeline.at, calls), each(theirs, calls)) for _ in range(ROUNDS)]
        mine, other = map(median, zip(*turns, strict=True))
        figure = f"{mine:.1f} µs a call against {other:.0f}, {other / mine:.1f}x"
        report(
            f"{size} points a call, with both sides' tables built",
            figure,
            "10x",
            other >= 10 * mine,
        )


def small_sightings(archive, first, last):
    timeline = Timeline(archive)
    for size, target in ((1, 3), (100, 4)):
        calls = [
            start + np.linspace(0, 1.477, size) for start in np.linspace(first, last - 2, 1500)
        ]
        locate = partial(timeline.locate, look=np.tile(pixel_errors.LOOK, (size, 1)))
        turns = [(each(locate, calls), each(timeline.at, calls)) for _ in range(ROUNDS)]
        mine, other = map(median, zip(*turns, strict=True))
        figure = f"{mine:.1f} µs a call against {other:.1f}, {mine / other:.2f}"
        report(
            f"locate for {size} pixels, against `at`", figure, f"{target}", mine <= target * other
        )


def against_simulated(folder, archive, first, last):
    """The same records' times and attitude, with states that have no noise but their rounding."""
    smooth = np.concatenate(flown())
    smooth["position"], smooth["velocity"] = simulator.flight.states(smooth["time"])
    process(write_packets(folder / "smooth", smooth), folder / "smooth-out", *ONE_SECOND)
    both, rng = [Timeline(archive), Timeline(folder / "smooth-out")], np.random.default_rng(0)
    starts = np.linspace(first, last - 2, 500)
    for what, calls in (
        *((f"{n} points", [t + np.linspace(0, 1.477, n) for t in starts]) for n in (1, 100, 1354)),
        ("100 scattered points", list(rng.uniform(first, last, (500, 100)))),
        (f"{POINTS:,} points", [np.linspace(first, last, POINTS)]),
    ):
        turns = [[each(one.at, calls) for one in both] for _ in range(ROUNDS)]
        noisy, quiet = map(median, zip(*turns, strict=True))
        figure = f"{noisy:.1f} µs against {quiet:.1f}, {noisy / quiet:.2f}"
        report(f"{what}, flown against simulated", figure, "1.4", noisy <= 1.4 * quiet)


def on_the_ground(archive, times):
    def with_erfa(times):
        """Only the turn to the Earth's axes, which is less than `locate` does."""
        states, days = Timeline(archive).at(times), times / 86400
        turn = erfa.c2teqx(
            erfa.pnm80(2448988.5, days), erfa.gst94(2448988.5, days), erfa.pom00(0 * days, 0, 0)
        )
        return erfa.gc2gd(erfa.WGS84, erfa.rxp(turn, states.position))

    turns = [
        (
            timed(lambda: Timeline(archive).locate(times, pixel_errors.LOOK)),
            timed(lambda: with_erfa(times)),
        )
        for _ in range(3)
    ]
    mine, other = (median(column) / len(times) * 1e6 for column in zip(*turns, strict=True))
    figure = f"{mine:.2f} µs a pixel against {other:.1f}, {other / mine:.1f}x"
    report("locate, against `at` and plain ERFA", figure, "5x", other >= 5 * mine)


def pixels_of_jpss1(folder):
    for smooth in ("true", "false"):
        options = "--spacecraft=jpss-1", f"--set=edos.smooth_positions={smooth}"
        process(shared("edos-jpss1/*.PDS"), folder / smooth, *options)
        for velocity in ("derivative", "stored"):
            out = pixel_errors.metres_out(folder / smooth, velocity)
            figure = f"{np.sqrt(np.mean(out**2)):.2f} m rms, {out.max():.1f} m at worst"
            report(f"A pixel 55° off nadir, smoothing {smooth}, {velocity}", figure)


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


def memory_of_a_swath(archive, first):
    across = np.radians(np.linspace(-55, 55, 1354))
    looks = np.column_stack([0 * across, np.sin(across), np.cos(across)])
    lines = first + np.arange(2030)[:, None] * 0.1477
    for each_what, times in (("line", lines), ("pixel", lines + np.arange(1354) * 1e-4)):
        tracemalloc.start()
        found = Timeline(archive).locate(times, looks)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert found.usable.all()
        figure = f"{peak / 1e6:.0f} MB; the answer is {held / 1e6:.0f} MB"
        report(f"Peak memory for a MODIS granule, a time for each {each_what}", figure)


def a_month_of_overpasses(folder):
    process(write(folder / "month", edos(range(360))), archive := folder / "month-out")
    site = np.radians([78.2, 15.4])
    seconds = median(timed(lambda: Timeline(archive).overpasses(*site)) for _ in range(3))
    count = len(Timeline(archive).overpasses(*site))
    report("Thirty days of passes over Svalbard", f"{count} in {seconds:.1f} s")


def main():
    heading(f"{POINTS:,} times over {SEGMENTS} segments, from opening the files")
    with scratch() as folder:
        process(shared("flight/*.PDS"), archive := folder / "out", *ONE_SECOND)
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
        small_sightings(archive, first, last)
        against_simulated(folder, archive, first, last)
        on_the_ground(archive, np.sort(shuffled))
        pixels_of_jpss1(folder)
        random_points(folder)
        memory_of_a_swath(archive, first)
        a_month_of_overpasses(folder)
    release.main("timeline")


if __name__ == "__main__":
    main()
