"""Hosts of a test's own: network namespaces on a private bridge, with no route out."""

import os
import shutil
import subprocess

import pytest

from tests.harness.live_station import until


def need(*programs):
    """Skip, with the reason, where hosts cannot be made."""
    path = f"{os.environ['PATH']}:/usr/sbin:/sbin"
    if os.geteuid() != 0:
        pytest.skip("making network namespaces needs root")
    if lacking := [one for one in ("ip", "nsenter", *programs) if not shutil.which(one, path=path)]:
        pytest.skip(f"not installed: {', '.join(lacking)}")
    trial = ["unshare", "--net", "--mount", "ip", "link", "add", "trial", "type", "bridge"]
    if said := subprocess.run(trial, capture_output=True, text=True).stderr:
        pytest.skip(f"this kernel or container allows no private network: {said.strip()}")


class Host:
    """Everything on it dies with its first process, since it has its own process ids; and its
    mounts and links go with that. `spawn` is a `Site`'s."""

    def __init__(self, spawn, name):
        spaces = ["--net", "--uts", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
        # A shell that waits is init enough: it reaps the daemons that are left to it.
        first = spawn(["unshare", *spaces, "sh", "-c", "sleep infinity & wait"])
        children = f"/proc/{first.pid}/task/{first.pid}/children"
        self.name, self.pid = name, int(until(lambda: _read(children)))
        until(lambda: _read(f"/proc/{self.pid}/comm") == "sh")
        self.enter = ["nsenter", "--target", str(self.pid), "--net", "--uts", "--mount", "--pid"]
        self.sh(f"hostname {name} && ip link set lo up")

    def sh(self, script, check=True, **options):
        done = subprocess.run(
            [*self.enter, "sh", "-c", f"PATH=$PATH:/usr/sbin:/sbin; {script}"],
            capture_output=True,
            text=True,
            **options,
        )
        assert not (check and done.returncode), (
            f"{self.name}: {script}\n{done.stdout[-3000:]}{done.stderr[-3000:]}"
        )
        return done.stdout if check else done

    def plug_into(self, switch, address):
        """`switch` is a host with a bridge called `lan`."""
        plain = ["nsenter", "--target", str(switch.pid), "--net", "ip", "link", "add", self.name]
        subprocess.run([*plain, "type", "veth", "peer", "eth0", "netns", str(self.pid)], check=True)
        switch.sh(f"ip link set {self.name} master lan up")
        self.sh(f"ip address add {address}/24 dev eth0 && ip link set eth0 up")


def _read(path):
    with open(path) as file:
        return file.read().strip()
