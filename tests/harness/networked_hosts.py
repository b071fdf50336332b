"""A fleet on four hosts, each with its own mount of one GlusterFS volume, at a path of its own."""

import json
import shlex
import time
from contextlib import contextmanager
from pathlib import Path

from tests.harness.deliveries import write
from tests.harness.live_station import ANCHOR, DPREP, Site, any_redis_server, until
from tests.harness.network_namespaces import Host, need

NAMES = "server", "one", "two", "three"
ADDRESSES = {name: f"10.77.0.{number}" for number, name in enumerate(NAMES, 1)}
REDIS_PORT = 6379
PARTS = {
    "one": [["watch"], ["worker", "--queues", "subscriptions"]],
    "two": [
        ["schedule", "--initial-orbit", ANCHOR],
        ["worker", "--queues", "edos,fdd-attitude,fdd-ephemeris"],
    ],
    "three": [["worker", "--queues", "edos,fdd-attitude,fdd-ephemeris"]],
}


class Cluster(Site):
    """The test's own view of the station is the server's mount. Every cache is left as it comes."""

    def __init__(self, folder, settings):
        need("glusterd", "mount.glusterfs", "nft")
        super().__init__(folder)
        self._settings, self.hosts = settings, {}

    def __enter__(self):
        try:
            self._connect()
            self._share()
        except BaseException:
            self.__exit__()
            raise
        return self

    def _connect(self):
        lines = "".join(f"{address} {name}\n" for name, address in ADDRESSES.items())
        write(self.folder, {"hosts": f"127.0.0.1 localhost\n{lines}".encode()})
        for name in NAMES:
            self.hosts[name] = host = Host(self.spawn, name)
            host.sh(f"mount --bind {self.folder}/hosts /etc/hosts")
            for own in ("/var/lib/glusterd", "/var/log/glusterfs", "/run"):
                host.sh(f"mkdir -p {own} && mount -t tmpfs none {own}")
            if name == "server":
                host.sh(
                    f"ip link add lan up type bridge && ip address add {ADDRESSES[name]}/24 dev lan"
                )
            else:
                host.plug_into(self.hosts["server"], ADDRESSES[name])

    def _share(self):
        server, gluster = self.hosts["server"], "gluster --mode=script volume"
        server.sh(
            f"glusterd && {gluster} create V server:{self.folder}/brick force && "
            f"{gluster} set V network.ping-timeout 3 && {gluster} start V"
        )
        for name, host in self.hosts.items():
            host.sh(
                f"mkdir {self.folder}/{name} && mount -t glusterfs server:/V {self.folder}/{name}"
            )
        self.root = Path(f"/proc/{server.pid}/root{self.folder}/server/root")
        self.inbox, self.archive = self.root / "inbox", self.root / "archive"
        url = f"redis://server:{REDIS_PORT}?socket_timeout=3"
        self.configure({"station.redis_url": url, "handoff.folder": "daac"} | self._settings)
        options = ["--bind", ADDRESSES["server"], "--protected-mode", "no", "--save", ""]
        self.spawn([*server.enter, any_redis_server(), *options])

    def launch(self):
        """Each part is started again whenever it exits, as a service manager would."""
        for name, parts in reversed(PARTS.items()):
            for command, *options in parts:
                line = shlex.join([*DPREP, command, f"{self.folder}/{name}/root", *options])
                self.spawn(
                    [*self.hosts[name].enter, "sh", "-c", f"while :; do {line}; sleep 1; done"]
                )
        self.until(lambda: self.log.count("Ready for") == 3 and self.is_healthy(), 180)

    def ask(self, command, *options):
        line = shlex.join([*DPREP, command, f"{self.folder}/server/root", *options])
        return self.hosts["server"].sh(line, check=False)

    def until(self, condition, seconds=300):
        return until(condition, seconds, lambda: self.log[-6000:] + self.ask("status").stdout)

    def is_healthy(self):
        return self.ask("health").returncode == 0

    def is_idle(self):
        time.sleep(1)
        status = json.loads(self.ask("status", "--json").stdout or "{}")
        return status and not (
            any(path.is_file() for path in self.inbox.rglob("*"))
            or any(status[key] for key in ("problems", "unplanned", "waiting", "unsent"))
            or any(queue["depth"] for queue in status["queues"])
        )

    @contextmanager
    def cut(self, name, what):
        """Its packets to Redis, or to the files, vanish."""
        ports = f"{'==' if what == 'Redis' else '!='} {REDIS_PORT}"
        chain = f"chain out {{ type filter hook output priority 0; tcp dport {ports} drop; }}"
        self.hosts[name].sh(f"echo 'table ip cut {{ {chain}; }}' | nft -f -")
        yield
        self.hosts[name].sh("nft delete table ip cut")
