"""The tests' own machinery: ports, and what an interrupted run leaves behind."""

import os
import signal
import subprocess
import sys

import pytest

from tests.harness.fleet_under_faults import Fleet
from tests.harness.live_station import children_of, is_running, until
from tests.harness.reference_data import REPOSITORY


def python(code):
    command = [sys.executable, "-uc", f"from tests.harness.live_station import *\n{code}\ninput()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, cwd=REPOSITORY, text=True, **pipes)


@pytest.mark.long
def test_two_processes_are_never_given_one_port():
    code = "print(*(free_port() for _ in range(400)))"
    with python(code) as one, python(code) as other:
        ports = one.stdout.readline().split() + other.stdout.readline().split()
        one.kill(), other.kill()
    assert len(set(ports)) == 800


@pytest.mark.long
def test_a_run_that_is_killed_leaves_no_worker(tmp_path):
    with python(f"print(Site(Path({str(tmp_path)!r})).serve().server.pid)") as run:
        family = [int(run.stdout.readline())]
        for pid in family:
            family += children_of(pid)
        run.kill()
    assert len(family) >= 9
    until(lambda: not any(map(is_running, family)), 10)


@pytest.mark.long
def test_a_worker_that_is_killed_as_it_forks_leaves_no_child(tmp_path):
    slow = "import os, time; os.register_at_fork(after_in_child=lambda: time.sleep(2))"
    with Fleet(tmp_path) as fleet:
        fleet.launch("redis", "schedule")
        code = f"{slow}; from dprep.commands import main; main()"
        worker = fleet.spawn([sys.executable, "-c", code, "worker", fleet.root, "--concurrency=2"])
        fleet.until(lambda: len(children_of(worker.pid)) == 2)
        children = children_of(worker.pid)
        worker.kill()
        try:
            until(lambda: not any(map(is_running, children)), 15)
        finally:
            for pid in filter(is_running, children):
                os.kill(pid, signal.SIGKILL)
