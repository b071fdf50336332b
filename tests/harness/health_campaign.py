"""Every way to strike a working fleet that can be listed, and the one rule that must then hold:
the work gets done, or health fails in time and names the cause."""

import os
import re
import shutil
import signal
import time
from contextlib import contextmanager
from functools import partial

import redis

from dprep.simulator.deliveries import Fault
from tests.harness.deliveries import APRIL, at, edos, listing, write
from tests.harness.fleet_under_faults import Fleet
from tests.harness.live_station import PATIENCE, UNPRIVILEGED
from tests.harness.products import paths
from workers.monitoring import health
from workers.store.fitness import COMMANDS
from workers.store.parts import SILENT_SECONDS

STUCK_SECONDS = 4
LEAST_SECONDS = 3  # for which a strike lasts, so that the parts run into it
SLACK_SECONDS = 8  # for the work to fall due, on a busy machine
PROGRESS = re.compile(" (Arrived:|Made|Mailed|Offered|Opened|Rejected|Replied) ")
STATE = [
    "arrivals",
    "unsettled",
    "receipts",
    "ledgers",
    "orders",
    "requests",
    "failures",
    "post",
    "offers",
]
FOLDERS = [
    *("inbox", "raw", "archive", "superseded", "rejected", "failed", "outbox", "replies"),
    *("logs", "work", "run", "cache", "daac", "state"),
    *(f"state/{name}" for name in STATE),
]
PARTS = {
    "watch": "watcher",
    "schedule": "scheduler",
    "worker": "edos|ingest|Taking in",
    "mailer": "subscriptions|Telling",
}

# While a file named for a part's process group exists, whatever it opens under ROOT hangs or fails.
HOOK = """
import errno, os, sys, time

def strike(event, arguments):
    if event in ("open", "os.listdir", "os.scandir") and {root!r} in str(arguments[0]):
        while os.access({flags!r} + "/hung" + str(os.getpgid(0)), 0):
            time.sleep(0.1)
        if os.access({flags!r} + "/failing" + str(os.getpgid(0)), 0):
            raise OSError(errno.EIO, os.strerror(errno.EIO), arguments[0])

sys.addaudithook(strike)
"""


def sick_disk(folder, under=""):
    code = HOOK.format(root=str(folder / "root" / under), flags=str(folder))
    return {"PYTHONPATH": str(write(folder / "hook", {"sitecustomize.py": code.encode()}))}


@contextmanager
def unwritable(name, fleet):
    (fleet.root / name).mkdir(exist_ok=True)
    folders = [folder for folder, _, _ in os.walk(fleet.root / name)]
    for folder in folders:
        os.chmod(folder, 0o555)
    yield f"Permission denied.*{name}|{name}.*Permission denied"
    for folder in folders:
        if os.path.exists(folder):
            os.chmod(folder, 0o755)


@contextmanager
def gone(name, fleet):
    (fleet.root / name).mkdir(exist_ok=True)
    away = (fleet.root / name).rename(fleet.folder / "away")
    yield f"gone.*{name}|{name}.*gone"
    if name in ("work", "run", "cache"):  # these hold nothing that lasts, and are made again
        shutil.rmtree(away)
    else:
        away.rename(fleet.root / name)


@contextmanager
def denied(command, fleet):
    fleet.admin.execute_command("ACL", "SETUSER", "dprep", f"-{command}")
    yield f"(?i){command}"
    fleet.admin.execute_command("ACL", "SETUSER", "dprep", "+@all")


@contextmanager
def stopped(part, fleet):
    fleet.parts[part].terminate()
    fleet.parts[part].wait()
    yield PARTS.get(part, "Redis")
    fleet.launch(part)


@contextmanager
def frozen(part, fleet):
    os.killpg(fleet.parts[part].pid, signal.SIGSTOP)
    yield PARTS[part]
    os.killpg(fleet.parts[part].pid, signal.SIGCONT)


@contextmanager
def ailing(how, part, fleet):
    (flag := fleet.folder / f"{how}{fleet.parts[part].pid}").touch()
    yield "Input/output error" if how == "failing" else PARTS[part]
    flag.unlink()


def every_strike():
    strikes = {f"{name} unwritable": partial(unwritable, name) for name in FOLDERS}
    strikes |= {f"{name} gone": partial(gone, name) for name in FOLDERS if "/" not in name}
    strikes |= {f"{name} denied": partial(denied, name) for name in COMMANDS}
    for part in PARTS:
        strikes |= {f"{part} {how.__name__}": partial(how, part) for how in (stopped, frozen)}
        strikes |= {f"{part} {how}": partial(ailing, how, part) for how in ("hung", "failing")}
    return strikes


class Target(Fleet):
    """Its parts have no privilege, so that a folder's mode binds them."""

    def __init__(self, folder):
        super().__init__(folder, env=sick_disk(folder))
        own = {
            "station.redis_url": f"redis://dprep:pw@127.0.0.1:{self.port}",
            "station.stuck_seconds": STUCK_SECONDS,
            "station.wait_seconds": 0.5,
            "handoff.folder": "daac",
        }
        self.configure(own)
        self.wrapper, self.files = UNPRIVILEGED, {}
        self.admin = redis.Redis("127.0.0.1", self.port)
        self.launch("redis").until(lambda: "Ready to accept" in self.log)
        self.admin.execute_command("ACL", "SETUSER", "dprep", "on", ">pw", "~*", "&*", "+@all")
        self.launch(*PARTS).until(lambda: (self.root / "format.json").exists())
        self.until(lambda: not self.problems())
        self.until(self.give_work())

    def problems(self):
        return "\n".join(health.examine(self.station).problems)

    def give_work(self):
        """A poor segment with its checksum and a PDR, and a cut file. Returns whether all that
        follows from them has been done."""
        step = len(self.files)
        self.files |= (new := edos([step], [Fault("gap", at(APRIL + step, 900), 300)]))
        (data,) = new.values()
        inbox = self.inbox if self.inbox.exists() else self.folder / "away"
        write(inbox, new, {f"{step}.PDR": listing(new), f"cut{step}.PDS": data[:1001]})

        def is_done():
            product = paths(self.archive).get(APRIL + step)
            return (
                product
                and (self.root / f"daac/{product.name}.PDR").exists()
                and (self.root / f"replies/{step}.PAN").exists()
                and any(f"cut{step}.PDS" in subject for subject in self.subjects())
                and sum("Replacement ephemeris" in one for one in self.subjects()) > step
            )

        return is_done

    def strike(self, blow):
        """Returns what came of it, and after how many seconds. Health must fail in time. On a busy
        machine it may first name work that is truly late, and has yet to meet the strike."""
        with blow(self) as cause:
            began, is_done = time.monotonic(), self.give_work()
            first_seen = {}  # by the number of things done

            def look():
                now, done = time.monotonic(), len(PROGRESS.findall(self.log))
                problems = self.problems()
                if re.search(cause, problems):
                    return "named"
                if is_done():
                    return "done"
                if problems:
                    first_seen.clear()
                    return now > began + 0.8 * PATIENCE and f"MISSED: {problems}"
                stalled = now - first_seen.setdefault(done, now)
                return stalled > STUCK_SECONDS + SLACK_SECONDS and "MISSED: healthy"

            outcome = self.until(look)
            seconds = time.monotonic() - began
            time.sleep(max(LEAST_SECONDS - seconds, 0))
        self.until(
            lambda: self.revive() or (is_done() and not self.problems()), 60 + SILENT_SECONDS
        )
        return outcome, seconds

    def assert_mended(self):
        for path in self.inbox.iterdir():  # what it was once not allowed to clear stays
            path.touch()
        self.settle()
        self.assert_same_as_process(self.files)
