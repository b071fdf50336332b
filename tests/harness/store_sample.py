"""Make the sample station of a release, which every later release must open unchanged.

Run it on the release's own commit: `.venv/bin/python -m tests.harness.store_sample`. It writes
`tests/data/station-COMMIT.tar.xz`, with the station's folder and a dump of its Redis data.
"""

import os
import shutil
import tarfile
import tempfile
from pathlib import Path

from dprep.simulator.deliveries import Fault
from dprep.version import commit
from tests.harness.deliveries import APRIL, at, edos, listing, packed, simulator
from tests.harness.live_station import Site, any_redis_server, free_port
from tests.harness.reference_data import REPOSITORY

ANSWER = 'MESSAGE_TYPE = SHORTPAN;\nDISPOSITION = "{}";\nTIME_STAMP = 2021-04-09T00:00:00Z;\n'
SETTINGS = {
    "handoff.folder": "daac",
    "handoff.node_name": "dprep.example.org",
    "handoff.reply_seconds": 1e9,
    "station.silence_seconds": 0,
}


def live_a_little(site):
    """Leaves versions, orders, offers in several states, an open request and a condemned file."""
    site.drop(edos([0]), edos([1], [Fault("gap", at(APRIL + 1, 600), 6000)]))
    site.settle()

    site.drop({"undone": packed(simulator.ancillary(APRIL + 1)[1000:1500])})
    site.settle()
    site.run("withdraw", "undone", "--why", "it was a test file")
    site.settle()

    listed = {"listed.pkts": packed(simulator.ancillary(APRIL + 2)[:300])}
    site.drop({"wrong.PDR": listing(listed, md5="0" * 32)}, listed)
    site.until(lambda: list(site.root.glob("replies/*.PAN")))

    daac = site.root / "daac"
    for esdt, disposition in (("AM1EPHN0", "SUCCESSFUL"), ("AM1EPHH0", "FILE I/O ERROR")):
        offer = sorted(daac.glob(f"{esdt}*.0000.*.PDR"))[-1]
        offer.with_suffix(".PAN").write_text(ANSWER.format(disposition))
    site.until(lambda: site.status()["failed_handoffs"])
    site.settle()


def without_ownership(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def main():
    os.environ["SUDO_USER"] = "operator"  # the name that its orders are stored under
    target = REPOSITORY / f"tests/data/station-{commit()[:7]}.tar.xz"
    with tempfile.TemporaryDirectory(prefix="sample") as name:
        folder = Path(name)
        port = free_port()
        with Site(folder, SETTINGS | {"station.redis_url": f"redis://127.0.0.1:{port}"}) as site:
            site.spawn([any_redis_server(), "--bind", "127.0.0.1", "--port", port, "--dir", folder])
            live_a_little(site.serve())
            site.stop()
            site.redis.save()
            site.configure(SETTINGS)
        for passing in ("run", "work", "cache"):
            shutil.rmtree(site.root / passing, ignore_errors=True)
        for mail in site.root.glob("outbox/*"):
            mail.unlink()
        with tarfile.open(target, "w:xz", preset=9) as tar:
            for kept in ("root", "dump.rdb"):
                tar.add(folder / kept, kept, filter=without_ownership)
    print(f"Wrote {target}")


if __name__ == "__main__":
    main()
