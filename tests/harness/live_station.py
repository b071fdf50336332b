"""Real stations, servers and mailboxes for tests, all on loopback or a Unix socket."""

import html
import json
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress
from email import message_from_bytes, policy
from functools import cache, partial
from pathlib import Path

import pytest
import redis
from aiosmtpd.controller import Controller

from dprep.planning.segment_state import State
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import SETTINGS, write
from tests.harness.products import differences
from workers.folder.spool import Spool
from workers.station import Station
from workers.store.connection import StoreError
from workers.store.keys import Key
from workers.store.server import server_program

DPREP = [sys.executable, "-m", "dprep"]
# Root could otherwise read and write anything.
UNPRIVILEGED = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.geteuid() == 0)
ANCHOR = "17000@2021-04-09T00:00:00Z"
QUICK = {
    "station.wait_seconds": 1,
    "station.settle_seconds": 0.1,
    "station.grace_seconds": 0.5,
    "station.scan_seconds": 0.2,
    "station.lease_seconds": 2,
    "mail.retry_seconds": 0.3,
    "mail.digest_seconds": 0,
    "station.low_disk_bytes": 0,
    "web.port": 0,
}

PATIENCE = float(os.environ.get("TEST_PATIENCE", 90))  # seconds, for any one wait
SEEDS = int(os.environ.get("TEST_SEEDS", 3))  # for each test that draws its cases
PORTS_HELD = []


def free_port():
    """Below the range that the kernel gives out. A socket of the port's name, which lasts as long
    as this process, keeps every other test process from being given it."""
    for _ in range(1000):
        port, claim = random.SystemRandom().randrange(20000, 32000), socket.socket(socket.AF_UNIX)
        with socket.socket() as probe, suppress(OSError):
            claim.bind(f"\0dprep-test-port-{port}")
            probe.bind(("127.0.0.1", port))
            PORTS_HELD.append(claim)
            return port
        claim.close()
    raise AssertionError("no port is free")


@cache
def reaper():
    """Kills every process group that it is told of, once this process has ended in any way."""
    code = (
        "import os, sys\n"
        "groups = set()\n"
        "for line in sys.stdin: groups ^= {int(line)}\n"
        "for group in groups:\n"
        "    try: os.killpg(group, 9)\n"
        "    except OSError: pass\n"
    )
    command = [sys.executable, "-S", "-c", code]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return subprocess.Popen(command, 0, stdin=subprocess.PIPE, start_new_session=True, **quiet)


def until(condition, seconds=PATIENCE, explain=lambda: ""):
    """The first true value of `condition`. Asking must not take the processor from the station."""
    deadline = time.monotonic() + seconds
    while True:
        began = time.process_time()
        if value := condition():
            return value
        assert time.monotonic() < deadline, f"timed out\n{explain()}"
        time.sleep(min(max(50 * (time.process_time() - began), 0.1), 1))


def children_of(pid):
    tasks = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for task in tasks for child in task.read_text().split()]


def is_running(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


class Site:
    """A station's folder, and the processes that a test starts on it."""

    def __init__(self, folder, settings=None, toml="", env=None, root=None):
        self.folder, self.root = folder, root or folder / "root"
        self.inbox, self.archive = self.root / "inbox", self.root / "archive"
        self.env, self.processes = os.environ | (env or {}), []
        self.wrapper = []
        self.configure(settings, toml)

    def configure(self, settings=None, toml=""):
        lines = [
            f"{key} = {json.dumps(value)}" for key, value in (QUICK | (settings or {})).items()
        ]
        write(self.root, {"station.toml": "\n".join([*lines, toml]).encode()})
        self.inbox.mkdir(exist_ok=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        while self.processes:
            self.kill(started := self.processes.pop())
            reaper().stdin.write(b"%d\n" % started.pid)  # told twice, it forgets

    def spawn(self, command):
        with (self.folder / "log").open("ab") as log:
            started = subprocess.Popen(
                list(map(str, command)),
                stdout=log,
                stderr=log,
                env=self.env,
                start_new_session=True,
            )
        self.processes.append(started)
        reaper().stdin.write(b"%d\n" % started.pid)
        return started

    def start(self, command, *options):
        return self.spawn([*self.wrapper, *DPREP, command, self.root, *options])

    def serve(self, *options, orbit=ANCHOR):
        anchor = ("--initial-orbit", orbit) if orbit else ()
        seen = self.log.count("Ready for")
        self.server = self.start("serve", "--workers", 2, *anchor, *options)
        self.until(
            lambda: self.log.count("Ready for") >= seen + 2 and not self.status()["problems"]
        )
        return self

    def stop(self, number=signal.SIGTERM):
        self.server.send_signal(number)
        return self.server.wait(30)

    def kill(self, started):
        if started.poll() is None:
            os.killpg(started.pid, signal.SIGKILL)
        started.wait()

    @property
    def log(self):
        path = self.folder / "log"
        return path.read_text(errors="replace") if path.exists() else ""

    @property
    def redis(self):
        return redis.Redis(
            connection_pool=redis.ConnectionPool(**self.station.store.connection.address.options)
        )

    @property
    def station(self):
        return Station.join(self.root)

    @property
    def url(self):
        """Of the console."""
        return self.until(lambda: re.findall(r"The console is at (\S+)/", self.log))[-1]

    def page(self, path="/"):
        return get(self.url + path)[1].decode()

    def banner(self):
        section = re.search(r'(?s)<section id="verdict".*?</section>', self.page())[0]
        return html.unescape(" ".join(re.sub("<[^>]*>", " ", section).split()))

    def metric(self, name):
        return float(re.search(rf"(?m)^dprep_{name} (\S+)", self.page("/metrics"))[1])

    def until(self, condition, seconds=PATIENCE):
        return until(
            condition, seconds, lambda: self.log[-6000:] + self.run("status", status=None).output
        )

    def run(self, command, *options, status=0):
        return dprep(command, self.root, *options, status=status)

    def status(self, *options):
        self.until(lambda: (self.root / "format.json").exists())
        return json.loads(self.run("status", "--json", *options).stdout)

    def states(self, stream="ephemeris"):
        return [one["state"] for one in self.status()["streams"][stream]["segments"]]

    def requests(self, state=None):
        found = json.loads(self.run("requests", "--json").stdout)
        return [one for one in found if state in (None, one["state"])]

    def drop(self, *file_sets):
        write(self.inbox, *file_sets)

    def is_idle(self, waits=False, mail=False):
        """Work only moves down this list, so it is read in that order; and Redis between two of
        the scheduler's commits, since a job there may hand work back."""
        if any(path.is_file() and path.name[0] != "." for path in self.inbox.rglob("*")):
            return False
        if not (self.root / "format.json").exists():
            return False
        station = self.station
        with suppress(StoreError):
            index, orders, connection = (
                station.store.index,
                station.orders,
                station.store.connection,
            )
            turn = partial(connection.call, "GET", connection.key(Key.TURN))
            began = turn()
            sound = {name for name in orders.names() if orders.read(name)}
            if not (index.catalogue().is_whole and index.order_names() >= sound):
                return False
            counts = index.counts().values()
            return not (
                any(one[State.QUEUED] or (one[State.WAITING] and not waits) for one in counts)
                or any(station.store.work.depths().values())
                or turn() != began
                or any(self.root.glob("state/failures/*"))
                or (Spool(station.root).unsent() and not mail)
            )

    def settle(self, seconds=PATIENCE, **allowed):
        """Wait until all that has been delivered has been dealt with."""
        self.until(lambda: self.is_idle(**allowed), seconds)

    def mail(self):
        paths = sorted((self.root / "outbox").glob("*.eml"), key=lambda path: path.stat().st_mtime)
        return [message_from_bytes(path.read_bytes(), policy=policy.default) for path in paths]

    def subjects(self):
        return [message["Subject"].removeprefix("[DPREP] ") for message in self.mail()]

    def reasons(self):
        return {path.stem: path.read_text() for path in self.root.glob("rejected/*/*.reason")}

    def assert_same_as_process(self, *file_sets, orbit=ANCHOR):
        """The files of later sets are later deliveries."""
        batch = self.folder / f"batch-{time.monotonic_ns()}"
        inputs = [write(batch / f"in{at}", files) for at, files in enumerate(file_sets)]
        process(
            inputs, batch / "out", "--config", self.root / "station.toml", orbit=orbit, status=None
        )
        assert not differences(batch / "out", self.archive)
        assert "Traceback" not in self.log, self.log


def get(url, host=None):
    request = urllib.request.Request(url, headers={"Host": host} if host else {})
    try:
        with urllib.request.urlopen(request) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        return error.code, error.read()


def body(message):
    return message.get_body().get_content()


class Mailbox:
    """A real SMTP server that can be stopped and started on one port."""

    def __init__(self, **options):
        self.port, self.messages, self.refuse = free_port(), [], set()
        self._options, self._controller = options, None

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address in self.refuse:
            return "450 try again later"
        if address.startswith("nobody"):
            return "550 5.1.1 no such user here"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        message = message_from_bytes(envelope.content, policy=policy.default)
        message.recipients = envelope.rcpt_tos
        self.messages.append(message)
        return "250 OK"

    def start(self):
        self._controller = Controller(
            self, "127.0.0.1", self.port, ready_timeout=30, **self._options
        )
        self._controller.start()
        return self

    def stop(self):
        if self._controller:
            self._controller.stop()
        self._controller = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


def program(name):
    """A system program that only some tests need. CI must have them all."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if not path:
        assert not os.environ.get("CI"), f"CI must install {name}"
        pytest.skip(f"{name} is not installed")
    return path


def any_redis_server():
    return server_program(SETTINGS)[0]


@contextmanager
def ftp_server(folder, perm="elwdf"):
    """Yields the URL of `folder/drop` on a real FTP server."""
    from pyftpdlib.authorizers import DummyAuthorizer
    from pyftpdlib.handlers import FTPHandler
    from pyftpdlib.ioloop import IOLoop
    from pyftpdlib.servers import FTPServer

    (folder / "drop").mkdir(parents=True)
    authorizer = DummyAuthorizer()
    authorizer.add_user("daac", "p@ss", str(folder), perm=perm)
    handler = type("Handler", (FTPHandler,), {"authorizer": authorizer})
    server, done = FTPServer(("127.0.0.1", 0), handler, IOLoop()), threading.Event()

    def serve():
        while not done.is_set():
            server.serve_forever(timeout=0.1, blocking=False, handle_exit=False)
        server.close_all()

    threading.Thread(target=serve, daemon=True).start()
    try:
        yield f"ftp://daac:p%40ss@127.0.0.1:{server.address[1]}/drop"
    finally:
        done.set()


def certificates(folder):
    """A private authority and a certificate for loopback, as files."""
    import trustme

    authority = trustme.CA()
    server = authority.issue_cert("127.0.0.1", "localhost")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    server.private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
    return folder / "ca.pem", folder / "server.pem"
