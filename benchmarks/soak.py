"""Faults at random through a long backlog: `python benchmarks/soak.py [SEED [SEGMENTS]]`."""

from harness import heading, report, scratch  # isort: skip

import random
import sys
import time
from collections import Counter

from tests.harness.fleet_under_faults import Fleet, backlog


def main(seed=1, count=600):
    heading(f"Soak, seed {seed}")
    rng, struck = random.Random(seed), Counter()
    files, poor = backlog(count)
    names = rng.sample(sorted(files), len(files))
    with scratch() as folder, Fleet(folder) as fleet:
        fleet.launch(
            "redis", "watch", "watch2", "schedule", "schedule2", "worker", "remote", "mailer"
        )
        faults = list((fleet.faults() | fleet.network_faults()).items())
        for at in range(0, len(names), 12):
            fleet.drop({name: files[name] for name in names[at : at + 12]})
            fleet.progress(rng.randint(1, 12))
            time.sleep(rng.uniform(0, 0.05))
            if not (turn := at // 12 % len(faults)):
                rng.shuffle(faults)
            name, fault = faults[turn]
            fault()
            struck[name] += 1
        fleet.assert_whole(files, poor)
        fleet.assert_nothing_published_twice()
        report("Jobs that were held up, and tried again", fleet.log.count("will be tried again"))
    for name, times in sorted(struck.items()):
        report(name, f"{times} times")
    report("The archive is whole, and equals that of `process`", f"{count} segments")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
