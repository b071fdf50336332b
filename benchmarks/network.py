"""What GlusterFS costs: one backlog on two workers, on the local disk and then on four hosts.

It needs root, and what `make test-hosts` does.
"""

from harness import heading, report, scratch, timed  # isort: skip

import time

from fleet import SETTINGS

from tests.harness.deliveries import edos, write
from tests.harness.fleet_under_faults import Fleet
from tests.harness.networked_hosts import Cluster

SEGMENTS = 120


def rate(site):
    def wait():
        while site.log.count("Made AM1") < 2 * SEGMENTS:
            time.sleep(0.1)

    write(site.root / "coming", edos(range(SEGMENTS))).rename(site.inbox / "backlog")
    return SEGMENTS / timed(wait)


def main():
    heading(f"A backlog of {SEGMENTS} segments")
    with scratch() as folder:
        with Fleet(folder / "local", SETTINGS) as local:
            local.launch("redis", "watch", "schedule", "mailer", "worker", "worker2")
            local.until(lambda: local.log.count("Ready for") == 3)
            near = rate(local)
        with Cluster(folder / "shared", SETTINGS | {"handoff.folder": ""}) as cluster:
            cluster.launch()
            far = rate(cluster)
    report(
        "GlusterFS against the local disk",
        f"{far:.1f} against {near:.1f} segments/s, {far / near:.2f}",
    )


if __name__ == "__main__":
    main()
