"""Strike a working fleet in every way that tests/harness/health_campaign.py can list.

`python benchmarks/health.py [PATTERN]` takes those whose name matches.
"""

from harness import heading, report, scratch  # isort: skip

import re
import sys

from tests.harness.health_campaign import SLACK_SECONDS, STUCK_SECONDS, Target, every_strike

STRIKES_A_FLEET = 12


def main(pattern=""):
    chosen = [one for one in every_strike().items() if re.search(pattern, one[0])]
    heading(f"{len(chosen)} strikes, with stuck_seconds = {STUCK_SECONDS}")
    outcomes = []
    for first in range(0, len(chosen), STRIKES_A_FLEET):
        with scratch() as folder, Target(folder) as fleet:
            for name, blow in chosen[first : first + STRIKES_A_FLEET]:
                outcomes.append(fleet.strike(blow))
                report(name, "{} after {:.1f} s".format(*outcomes[-1]))
            fleet.assert_mended()
    done, named = (sum(one == kind for one, _ in outcomes) for kind in ("done", "named"))
    report(
        "Work done, or the cause named",
        f"{done} + {named}",
        str(len(chosen)),
        done + named == len(chosen),
    )
    slowest, most = max(seconds for _, seconds in outcomes), STUCK_SECONDS + SLACK_SECONDS
    report("The slowest, from the delivery", f"{slowest:.1f} s", f"{most} s", slowest <= most)


if __name__ == "__main__":
    main(*sys.argv[1:])
