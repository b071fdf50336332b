"""Failing, and killing, at each change on disk in turn. What was begun is always finished."""

import errno
import hashlib
import os
import shutil
import sys
from contextlib import suppress
from itertools import count

import pytest

from dprep.files import temporaries
from tests.harness.command_line import dprep
from tests.harness.deliveries import APRIL, edos, listing, packed, simulator
from tests.harness.fleet_under_faults import Fleet
from tests.harness.live_station import Site
from tests.harness.operator_desk import GRACE, WAIT
from tests.harness.products import all_records, paths
from tests.workers.migration.test_stored_formats import unpack
from workers.folder.arrivals import Arrivals
from workers.store.arrivals import Job

CHANGES = ("os.rename", "os.remove", "os.link", "os.rmdir")
FILES = {"listed": packed(simulator.ancillary(APRIL)[:200])}


def struck_at(number, how, action):
    """Do `action` in a child, which meets its fate at that change. False if it made fewer."""
    child = os.fork()
    if not child:
        changes = count()
        status = [0]

        def strike(event, arguments):
            is_change = event in CHANGES and os.path.lexists(arguments[0])
            if is_change and "/run/writing" not in str(arguments[0]) and next(changes) == number:
                if how == "kill":
                    os._exit(1)
                status[0] = 1
                raise OSError(errno.EIO, "Input/output error")

        sys.addaudithook(strike)
        with suppress(BaseException):
            action()
        os._exit(status[0])
    return os.waitpid(child, 0)[1] != 0


def each_strike(desk, how, action):
    """Yields after each, with the station started again on what was left."""
    root = desk.site.root
    saved = shutil.copytree(root, desk.site.folder / "saved", symlinks=True)
    ahead = desk.ahead
    for number in count():
        was_struck = struck_at(number, how, action)
        if not was_struck:
            assert number > 3
            return
        desk.site.redis.flushall()
        desk.start(root)
        desk.station.store.arrivals.wake(map(Job.check_of, Arrivals(desk.station.root).unsettled()))
        yield number
        shutil.rmtree(root)
        shutil.copytree(saved, root, symlinks=True)
        desk.ahead = ahead
        desk.site.redis.flushall()
        desk.start(root)


def test_a_pdr_may_give_sha512(desk):
    record = listing(FILES, md5=hashlib.sha512(FILES["listed"]).hexdigest()).replace(
        b"MD5", b"SHA512"
    )
    desk.after(0, FILES | {"a.PDR": record})
    desk.after(1)
    assert desk.said("a.PAN") == ["SUCCESSFUL"]


@pytest.mark.long
@pytest.mark.parametrize("how", ["fail", "kill"])
def test_a_condemnation_takes_the_file_out_of_use(desk, how):
    desk.after(0, FILES)
    desk.order("release", "2021-04-09T00:00:00Z")
    desk.after(0, {"a.PDR": listing(FILES, md5="0" * 32)})
    assert desk.in_use() == [0]

    def condemn():
        desk.ahead += GRACE + 5
        desk.station.store.arrivals.wake(map(Job.check_of, Arrivals(desk.station.root).unsettled()))
        desk.take_in({})

    for number in each_strike(desk, how, condemn):
        desk.after(GRACE + 5)
        desk.after(1)
        assert (desk.in_use(), desk.offered()) == ([], []), number
        assert desk.said("a.PAN") == ["CHECKSUM VERIFICATION FAILURE"], number
        assert list(desk.site.reasons()) == ["listed"], number


@pytest.mark.long
def test_a_restore_that_is_killed_can_be_repeated(desk):
    desk.after(0, FILES | {"a.PDR": listing(FILES, md5="0" * 32)})
    desk.after(GRACE + 5)
    for number in each_strike(desk, "kill", lambda: desk.site.run("restore", "listed")):
        desk.site.run("restore", "listed", status=None)
        desk.after(0)
        desk.after(WAIT + 1)
        assert desk.in_use() == [0], number
        temporaries.clear_abandoned(desk.station.root.writing)  # as the scheduler's scan does
        assert not list(desk.site.root.rglob(".*.tmp")), number


@pytest.mark.long
def test_a_migration_that_is_killed_is_finished_by_the_next_command(tmp_path):
    unpack("station-da12d45", tmp_path / "whole")
    expected = dprep("history", tmp_path / "whole/root", "2021-04-09T02:00:00Z").output
    for number in count(0, 3):
        unpack("station-da12d45", tmp_path / str(number))
        root = tmp_path / str(number) / "root"
        if not struck_at(number, "kill", lambda root=root: dprep("requests", root)):
            break
        assert dprep("history", root, "2021-04-09T02:00:00Z").output == expected
        assert "Restored" in dprep("restore", root, "listed.pkts").output
    assert number > 10


@pytest.mark.long
def test_what_a_sender_writes_after_a_long_pause_is_used(tmp_path):
    (data,) = edos([0]).values()
    with Site(tmp_path, {"station.wait_seconds": 60}) as site:
        site.serve()
        with (site.inbox / "pass").open("wb", buffering=0) as sender:
            sender.write(data[: 64 * 300])
            site.until(lambda: not (site.inbox / "pass").exists())
            sender.write(data[64 * 300 :])
        site.until(lambda: site.log.count("Arrived: pass") == 2)
        site.run("release", "2021-04-09T00:00:00Z")
        site.until(lambda: paths(site.archive))
        assert len(all_records(site.archive)) == len(data) // 64


@pytest.mark.long
def test_a_second_station_on_one_folder_is_refused_and_the_first_is_seen(tmp_path):
    with Fleet(tmp_path) as fleet:
        fleet.launch("redis", "watch", "schedule").until(lambda: "Watching" in fleet.log)
        lacking = "--set=station.redis_url="
        second = fleet.start("serve", lacking)
        assert second.wait(30) != 0
        assert f"127.0.0.1:{fleet.port}" in fleet.log.splitlines()[-1]
        assert "stopped" not in fleet.run("status", lacking, status=None).output
