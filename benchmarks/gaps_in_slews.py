"""Gaps of up to a minute in flown attitude: which are bridged, and how far out a reader then is.

`python benchmarks/gaps_in_slews.py [TRIALS]`
"""

from harness import heading, report  # isort: skip

import sys

import numpy as np

from dprep.rotations import ARCSECOND
from tests.harness import attitude_campaign as campaign
from tests.harness.orbit_campaign import FIRST, FLIGHTS, LAST, clean, direction

GAPS = 20  # in each trial
APART = (LAST - FIRST) // GAPS


def trial(rng, path, flight, in_slews):
    """For each gap: whether it has a post, and the worst error of a steady turn, in arcseconds."""
    starts = FIRST + APART * np.arange(GAPS) + rng.integers(0, 100, GAPS) - 30
    counts = rng.choice([1, 3, 10, 30, 58], GAPS)
    slews = [
        campaign.slew(
            start + rng.uniform(-100, 60),
            10 ** rng.uniform(-3, 1.3),
            rng.uniform(20, 120),
            rng.choice(["smooth", "bang", "even"]),
        )
        for start in starts
    ]

    def angle(at):
        return in_slews * sum((-1) ** n * one(at) for n, one in enumerate(slews))

    turned, rates = campaign.moved(flight, angle, direction(rng))
    kept = np.ones(len(rates), bool)
    for start, count in zip(starts, counts, strict=True):
        kept[start : start + count] = False
    granule = campaign.made(path, flight, campaign.delivered(path, flight, turned, rates)[kept])
    rows = granule.granule.with_posts().records
    unanswered = rows["time"][np.isnan(rows["euler"][:, 0])]
    body, time = campaign.frame(flight).inv() * turned, clean(flight)["time"]
    for start, stop in zip(starts[1:], (starts + counts)[1:], strict=True):
        shares = np.arange(1, stop - start + 1)[:, None] / (stop - start + 1)
        whole = (body[start - 1].inv() * body[stop]).as_rotvec()
        steady = body[start - 1] * type(body).from_rotvec(shares * whole)
        error = (steady.inv() * body[start:stop]).magnitude().max() / ARCSECOND
        yield ((unanswered > time[start - 1] - 0.2) & (unanswered < time[stop] + 0.2)).any(), error


def main(trials=10):
    heading("Gaps of 2 to 59 s in attitude")
    rng = np.random.default_rng(0)
    for flight in FLIGHTS[:2]:
        for in_slews in (False, True):
            found = [
                gap
                for _ in range(int(trials))
                for path in ("quaternion packets", "FDD's layout")
                for gap in trial(rng, path, flight, in_slews)
            ]
            is_cut, error = np.array(found).T
            bridged, is_small = error[is_cut == 0], error < 5
            report(
                f"{flight}, {'beside slews' if in_slews else 'as flown'}",
                f"{np.sum(bridged > 20)} of {np.sum(error > 20)} over 20″ are bridged, "
                f"{bridged.max():.0f}″ at worst; with no posts, {error.max():.0f}″. "
                f"{is_cut[is_small].sum():.0f} of {is_small.sum()} under 5″ are not",
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
