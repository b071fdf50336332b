"""The dynamics check against seeded faults and manoeuvres in flight data, and its cost.

`python benchmarks/dynamics.py [TRIALS [SEED]]`
"""

from harness import heading, report  # isort: skip

import sys
from collections import Counter

import campaign
import numpy as np


def main(trials=2000, seed=5):
    heading(f"{trials} faults and {trials} manoeuvres, seed {seed}")
    tally = Counter()
    for number in range(trials):
        one = campaign.trial(np.random.default_rng([seed, number]))
        failed = one.wrong_and_usable or one.missed
        verdict = "untold" if failed and one.cannot_be_told else "failed" if failed else "caught"
        tally[verdict] += 1
        tally["hit"] += bool(one.good_but_hit)
        if verdict == "failed" or one.good_but_hit:
            print(number, one)
    report("Faults caught, with every usable record within 5 m and 2 cm/s", tally["caught"])
    report("Missed, of the kinds that cannot be told from real motion", tally["untold"])
    report("Missed otherwise", tally["failed"], "0", not tally["failed"])
    report("Trials in which a good record was flagged or repaired", tally["hit"])
    for number in range(trials):
        records = campaign.real_motion(np.random.default_rng([seed, trials + number]))
        product = campaign.made(records)
        if product.findings:
            tally["flagged"] += 1
            print(trials + number, *product.findings[:2])
    report("Flights with manoeuvres that got any flag", tally["flagged"], "0", not tally["flagged"])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
