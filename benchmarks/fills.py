"""Long gaps filled by orbit determination, against a J2 coast from the nearer side.

Usage: python benchmarks/fills.py [GAPS OF EACH LENGTH] [FLIGHT...]
"""

from harness import heading  # isort: skip

import sys
import time

import numpy as np

from tests.harness.fill_campaign import MINUTES, NAMES, draw


def measure(name: str, minutes: int, count: int) -> str:
    rng = np.random.default_rng([32, minutes])
    errors, bounds, coasts, seconds, coast_seconds = [], [], [], [], []
    burns_missed = 0
    for _ in range(count):
        case = draw(name, minutes, rng)
        began = time.perf_counter()
        gap, records = case.filled()
        seconds.append(time.perf_counter() - began)
        began = time.perf_counter()
        coasts.append(case.error_of_a_coast())
        coast_seconds.append(time.perf_counter() - began)
        if len(records):
            errors.append(case.error_of(records))
            bounds.append(gap.bound_metres)
        burns_missed += bool(len(case.with_burn(rng, 0.2).filled()[1]))
    ratios = np.array(bounds) / errors
    return (
        f"| {name} | {minutes} | {np.median(errors):.1f}, {max(errors):.1f} "
        f"| {np.median(coasts):.0f}, {max(coasts):.0f} | {np.count_nonzero(ratios < 1)} "
        f"| {np.median(ratios):.1f} | {count - len(errors)} | {burns_missed} "
        f"| {np.median(seconds):.2f} s, {np.median(seconds) / np.median(coast_seconds):.0f}x |"
    )


if __name__ == "__main__":
    gaps = int(sys.argv[1]) if sys.argv[1:] else 100
    heading(f"{gaps} gaps of each length")
    print(
        "| Flight | Minutes | Fill: median, worst (m) | Coast | Over its bound | Bound / error "
        "| Refused | Burns of 0.2 m/s missed | Time, against the coast |"
    )
    for flight in sys.argv[2:] or NAMES:
        for length in MINUTES:
            print(measure(flight, length, gaps), flush=True)
