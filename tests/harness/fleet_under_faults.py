"""A fleet of separate processes on one Redis server, and things to do to it."""

import os
import re
import signal
import time
from contextlib import suppress
from itertools import pairwise

import numpy as np
import redis

from dprep.files.stored import sha256
from dprep.formats.toolkit import reading
from dprep.simulator.deliveries import Fault
from tests.harness.deliveries import APRIL, at, edos, simulator, write
from tests.harness.faulty_proxy import Proxy
from tests.harness.live_station import (
    ANCHOR,
    Mailbox,
    Site,
    any_redis_server,
    children_of,
    free_port,
)
from tests.harness.reference_data import REPOSITORY

# Python runs this at start-up, so a test can strike at an exact step with no hook in the product.
SABOTEUR = """
import os, signal, sys

def strike(event, arguments):
    for at, (wanted, text) in enumerate({steps!r} if "worker" in sys.argv else ()):
        if event == wanted and text in str(arguments):
            if {once!r}:
                try:
                    os.symlink("struck", {once!r} + str(at or ""))
                except FileExistsError:
                    continue
            os.kill(os.getpid(), signal.{signal})

sys.addaudithook(strike)
"""


def user_of_the_manual():
    """The name and the rules of its ACL line."""
    manual = (REPOSITORY / "docs/deploying.md").read_text()
    return re.search(r"(?s)ACL SETUSER (.*?)```", manual)[1].split()


def saboteur(folder, *steps, signal="SIGKILL", once=True):
    """An environment in which a worker is struck at each step: an audit event, and some text of
    its arguments."""
    code = SABOTEUR.format(steps=steps, signal=signal, once=str(folder / "struck") if once else "")
    return {"PYTHONPATH": str(write(folder / "hook", {"sitecustomize.py": code.encode()}))}


def wrong_clock(folder, seconds):
    """An environment in which Python's clock is out by so much."""
    code = f"import time\ntrue = time.time\ntime.time = lambda: true() + {seconds}\n"
    return {
        "PYTHONPATH": str(write(folder / f"clock{seconds}", {"sitecustomize.py": code.encode()}))
    }


def backlog(count):
    """Files, and the segments among them that must ask for replacement."""
    poor = list(range(3, count, 17))
    faults = [Fault("gap", at(APRIL + step, 900), 300) for step in poor]
    faults += [Fault("gap", at(APRIL + step, -9), 20) for step in range(1, count, 5)]
    files = edos(range(count), faults)
    for step in range(4):
        files |= simulator.fdd_attitude(APRIL + step, form="aem" if step == 1 else "fixed")
    return files, [APRIL + step for step in poor]


class Fleet(Site):
    def __init__(self, folder, settings=None, **more):
        self.port, self.mailbox = free_port(), Mailbox().start()
        own = {
            "station.redis_url": self.redis_url,
            "mail.smtp_url": f"smtp://127.0.0.1:{self.mailbox.port}",
        }
        super().__init__(folder, own | (settings or {}), **more)
        self.parts, self.proxy, self.remote_clock = {}, None, 600
        self.commands = {
            "watch": ["watch"],
            "schedule": ["schedule", "--initial-orbit", ANCHOR],
            "worker": ["worker", "--queues", "edos,fdd-attitude,fdd-ephemeris"],
            "ingester": ["worker", "--queues", "ingest"],
            "mailer": ["worker", "--queues", "subscriptions"],
        }

    @property
    def redis_url(self):
        return f"redis://dprep:PASSWORD@127.0.0.1:{self.port}"

    @property
    def redis(self):
        """The administrator's connection. The station's has only the manual's rights."""
        return redis.Redis("127.0.0.1", self.port)

    def __exit__(self, *_):
        super().__exit__()
        self.mailbox.stop()
        if self.proxy:
            self.proxy.__exit__()

    def launch(self, *names):
        """A name like `worker2` is another of the same."""
        for name in names:
            if name == "redis":
                options = ["--bind", "127.0.0.1", "--port", self.port, "--dir", self.folder]
                options += ["--appendonly", "yes", "--user", *user_of_the_manual()]
                self.parts[name] = self.spawn([any_redis_server(), *options])
            elif name == "remote":
                self.parts[name] = self._start_remote()
            else:
                self.parts[name] = self.start(*self.commands[name.rstrip("0123456789")])
        return self

    def _start_remote(self):
        """A worker on another host: it shares the disk, but not the network or the clock."""
        self.proxy = self.proxy or Proxy(self.port)
        home, self.env = self.env, self.env | wrong_clock(self.folder, self.remote_clock)
        url = f"redis://dprep:PASSWORD@127.0.0.1:{self.proxy.port}?socket_timeout=2"
        started = self.start(*self.commands["worker"], f"--set=station.redis_url={url}")
        self.env = home
        return started

    def delay_link(self, seconds=2):
        self.proxy.delay = 0.2
        time.sleep(seconds)
        self.proxy.delay = 0

    def network_faults(self):
        def other_way():
            self.remote_clock *= -1
            self.restart("remote")

        return {
            "a partition longer than the lease": lambda: self.proxy.partition(3),
            "a link that goes silent": lambda: self.proxy.go_silent(),
            "200 ms of delay": self.delay_link,
            "a clock ten minutes out the other way": other_way,
        }

    def assert_nothing_published_twice(self):
        """No version has the same contents as the one before it."""
        files = [
            p
            for top in ("superseded", "archive")
            for p in self.root.glob(f"{top}/AM1???N?/*/*/*[0-9]")
        ]
        held = []
        for path in sorted(files, key=lambda path: path.name):
            granule = reading.read(path)
            granule.header["nURs"] = 0
            # A late neighbour may change only the posts, which stand in a hole before the granule.
            parts = granule.header, granule.records, granule.orbits, np.array(granule.posts)
            content = sha256(b"".join(one.tobytes() for one in parts))
            held.append((path.name, (path.name.rpartition(".")[0], content)))
        twice = [name for (_, one), (name, following) in pairwise(held) if one == following]
        assert held and not twice, twice

    def made(self):
        return self.log.count("Made AM1")

    def progress(self, products=3, seconds=90):
        """Wait for some more products, or for there to be none left to make."""
        target = self.made() + products

        def moved():
            self.revive()
            with suppress(redis.RedisError):
                return self.made() >= target or self.is_idle(mail=True)

        self.until(moved, seconds)

    def revive(self):
        """What `restart: unless-stopped` does."""
        self.launch(*(name for name, part in self.parts.items() if part.poll() is not None))

    def restart(self, *names):
        for name in names:
            self.kill(self.parts[name])
        self.launch(*names)

    def kill_child(self):
        for child in children_of(self.parts["worker"].pid):
            os.kill(child, signal.SIGKILL)

    def wipe(self):
        with suppress(redis.RedisError):
            self.redis.flushall()

    def pause(self, seconds=3):
        os.killpg(self.parts["worker"].pid, signal.SIGSTOP)
        time.sleep(seconds)
        os.killpg(self.parts["worker"].pid, signal.SIGCONT)

    def bounce_mail(self):
        self.mailbox.stop()
        time.sleep(1)
        self.mailbox.start()

    def faults(self):
        return {
            "kill a PGE child": self.kill_child,
            "kill the watcher": lambda: self.restart("watch"),
            "kill a worker": lambda: self.restart("worker"),
            "kill the scheduler": lambda: self.restart("schedule"),
            "wipe Redis": self.wipe,
            "kill Redis": lambda: self.restart("redis"),
            "pause a worker": self.pause,
            "stop the mail server": self.bounce_mail,
            "kill everything": lambda: self.restart(*self.parts),
        }

    def assert_whole(self, files, poor):
        self.progress(10**6, 600)
        self.settle(200)
        self.run("verify")
        self.assert_same_as_process(files)
        assert {p.name: p.read_bytes() for p in self.root.glob("raw/*/*/*/*/*")} == files
        assert not list(self.root.glob("work/*")) and not list(self.root.glob("failed/*"))
        asked = [one for one in self.requests("open") if one["stream"] == "ephemeris"]
        assert len(asked) == len(poor)
        mailed = {
            message["Message-ID"].strip("<").partition("@")[0] for message in self.mailbox.messages
        }
        assert mailed >= {one["id"] for one in asked}
