"""The cause in a version's history is what really happened, and nothing else."""

import json
import random

import numpy as np
import pytest

from dprep import timescale
from dprep.records import ephemeris_records
from dprep.simulator.deliveries import Fault
from tests.harness.command_line import dprep
from tests.harness.deliveries import APRIL, at, edos, oem_text, packed, simulator
from tests.harness.operator_desk import WAIT
from tests.harness.products import granules, paths

SECOND = "2021-04-09T02:00:00Z"
UNCOVERED = ("a new delivery", "an order: restore")
BEYOND_A_HOLE = "a neighbour: the preceding segment"  # an order is named only if it is adjacent


def versions(desk, step):
    said = desk.site.run("history", at(APRIL + step), "--json", status=None)
    return json.loads(said.stdout)["versions"] if said.exit_code == 0 else []


def causes(desk, step, stream="ephemeris"):
    return [one["cause"] for one in versions(desk, step) if one["stream"] == stream]


def deliver(desk, files):
    desk.after(5, files)
    desk.after(WAIT + 5)


def order(desk, *arguments):
    desk.ahead += 5
    desk.order(*arguments)
    desk.after(WAIT + 5)


def shifted(step, metres):
    """The packets of a segment, with every position a little out."""
    records = simulator.ancillary(APRIL + step)
    records["position"][:, 0] += metres
    return packed(records)


def test_an_order_that_changed_nothing_is_not_blamed_for_a_later_delivery(desk):
    attitude = simulator.fdd_attitude(APRIL + 1)
    deliver(desk, {"first": shifted(1, 0), **attitude})
    order(desk, "withdraw", *attitude)
    deliver(desk, {"second": shifted(1, 2)})
    assert causes(desk, 1) == ["a new delivery: first", "a new delivery: second"]


def test_all_that_happened_between_two_runs_is_named(desk):
    deliver(desk, {"first": shifted(1, 0)})
    deliver(desk, {"second": shifted(1, 2)})
    desk.ahead += 5
    desk.take_in({"third": shifted(1, 4)})
    desk.site.run("withdraw", "second")
    desk.tell()
    assert causes(desk, 1)[2:] == ["an order: withdraw second; a new delivery: third"]


def test_a_fill_that_comes_and_goes_blames_no_neighbour_and_no_boot(desk):
    desk.reopen("edos.fill_seconds = 14400")
    deliver(desk, edos([0, 2]))
    deliver(desk, {"late": shifted(1, 0)})
    order(desk, "withdraw", "late")
    order(desk, "restore", "late")
    fill = f"a fill, since nothing came for {SECOND}"
    assert causes(desk, 1) == [
        fill,
        "a new delivery: late",
        f"an order: withdraw late; {fill}",
        "an order: restore late",
    ]
    assert causes(desk, 1, "edos-attitude") == ["a new delivery: late", "an order: restore late"]


def test_a_delivery_whose_first_run_failed_is_still_the_cause(desk):
    deliver(desk, {"first": shifted(1, 0)})
    desk.ahead += 5
    desk.take_in({"second": shifted(1, 2)})
    (raw,) = desk.site.root.glob("raw/**/second")
    sound = raw.read_bytes()
    raw.write_bytes(sound[:-7])
    desk.after(0)
    assert desk.site.states() == ["failed"]
    raw.write_bytes(sound)
    order(desk, "reprocess", "--force", SECOND)
    assert causes(desk, 1)[1:] == ["an order: reprocess; a new delivery: second"]


def test_a_version_with_the_same_records_says_what_else_changed(desk):
    deliver(desk, edos([0]))
    before = granules(desk.site.archive)[APRIL].orbits
    deliver(desk, edos([1]))
    moved = np.abs(granules(desk.site.archive)[APRIL].orbits["descending"] - before["descending"])
    *_, last = (one for one in versions(desk, 0) if one["stream"] == "ephemeris")
    assert last["change"]["records"] == 0
    assert last["change"]["node_seconds"] == pytest.approx(moved.max(), abs=1e-4)
    assert "a node or the period moved by 0.0" in desk.site.run("history", at(APRIL)).output

    paths(desk.site.archive)[APRIL].unlink()
    order(desk, "reprocess", "--force", at(APRIL))
    assert causes(desk, 0)[-1] == "an order: reprocess; the version before was damaged or gone"


def test_history_takes_a_granules_name_or_path(desk):
    deliver(desk, edos([1]))
    granule = paths(desk.site.archive)[APRIL + 1]
    by_time = desk.site.run("history", SECOND).output
    for given in (granule, granule.name, f"{granule}.met"):
        assert desk.site.run("history", given).output == by_time
    assert "is not a time" in desk.site.run("history", "AM1EPHN0.A2021", status=2).stderr


def test_a_whole_segment_is_wholly_usable_whatever_its_count_of_records(desk):
    deliver(desk, edos(range(4)) | edos([4], [Fault("attitude-spike", at(APRIL + 4, 999), 1)]))
    counts = set()
    for segment, path in paths(desk.site.archive).items():
        facts = json.loads(dprep("inspect", path, "--json").stdout)
        counts.add(facts["records"])
        assert facts["percent_usable"] == 100
        assert versions(desk, segment - APRIL)[0]["percent_usable"] == 100
    assert counts == {7031, 7032}


@pytest.mark.parametrize("seed", [2])
@pytest.mark.long
def test_each_new_version_names_what_was_just_done(desk, seed):
    rng = random.Random(seed)
    in_use = []
    withdrawn = []
    known = set()
    for turn in range(12):
        had_products = {step for step in range(3) if APRIL + step in paths(desk.site.archive)}
        action = rng.choice(["deliver", "deliver", "withdraw", "restore", "boot", "reprocess"])
        if action == "withdraw" and len(in_use) > 1:
            withdrawn.append(name := in_use.pop(rng.randrange(len(in_use))))
            order(desk, "withdraw", name)
            expected = [f"an order: withdraw {name}", BEYOND_A_HOLE]
        elif action == "restore" and withdrawn:
            in_use.append(name := withdrawn.pop())
            order(desk, "restore", name)
            expected = [f"an order: restore {name}", BEYOND_A_HOLE]
        elif action == "boot" and in_use:
            order(desk, "boot", f"{17000 + turn}@2021-04-09")
            expected = ["an order: boot, "]
        elif action == "reprocess" and in_use:
            order(desk, "reprocess", "--force", "2021-04-09T00:00:00Z", "2021-04-09T06:00:00Z")
            expected = ["an order: reprocess"]
        else:
            in_use.append(name := f"file-{turn:02}")
            deliver(desk, {name: shifted(rng.randrange(3), 1 + turn)})
            expected = [
                f"a new delivery: {name}",
                f"a neighbour: the preceding segment now has {name}",
                f"a neighbour: the following segment now has {name}",
            ]
        for step in range(3):
            for version in versions(desk, step):
                if version["product"] in known:
                    continue
                known.add(version["product"])
                told = version["cause"].split("; ")
                others = [one for one in told if not one.startswith(tuple(expected))]
                assert len(others) < len(told), (turn, action, version)
                # It may also name a delivery that this has uncovered, and after a time with no
                # product, all that changed meanwhile.
                if step in had_products:
                    assert all(one.startswith(UNCOVERED) for one in others), (turn, version)
    assert len(known) > 12


def test_a_count_that_new_data_carries_in_is_not_blamed_on_an_order(desk):
    """Two segments are too far apart to share a count, until the one between them comes."""
    desk.reopen("station.lookback_days = 1")
    deliver(desk, edos([0, 20]))
    order(desk, "boot", f"5000@{timescale.iso(at(APRIL + 24))}")
    deliver(desk, edos([10]))
    _, second = causes(desk, 20)
    assert second.startswith("the orbit count, which changed orbit 499")
    assert "an order" not in second


def test_fdd_attitude_is_remade_when_the_hole_before_it_shrinks(desk):
    deliver(desk, simulator.fdd_attitude(APRIL) | simulator.fdd_attitude(APRIL + 4))
    deliver(desk, simulator.fdd_attitude(APRIL + 2))
    assert causes(desk, 4, "fdd-attitude")[1:] == ["a neighbour: the hole before it has changed"]


def test_a_replacement_that_leaves_and_returns_with_no_order_on_it_is_named(desk):
    """EDOS data in the next segment has it refused, for as long as that data is in use."""
    seconds = np.arange(at(APRIL + 1), at(APRIL + 2))
    sound = ephemeris_records(seconds, *simulator.flight.states(seconds))
    late_clock = ephemeris_records(seconds, *simulator.flight.states(seconds - 18))
    deliver(desk, {"sound.oem": oem_text(sound).encode()})
    deliver(desk, {"late.oem": oem_text(late_clock).encode()})
    deliver(desk, {"witness": shifted(2, 0)})
    order(desk, "withdraw", "witness")
    came_back = "a delivery came back into use, in place of another"
    assert causes(desk, 1) == [
        "a new delivery: sound.oem",
        "a new delivery: late.oem",
        f"{came_back}: sound.oem; a neighbour: the following segment now has witness",
        f"{came_back}: late.oem; an order: withdraw witness",
    ]


@pytest.mark.long
def test_a_replacement_for_part_of_a_segment_goes_out_of_use_when_it_is_refused(desk):
    seconds = np.arange(at(APRIL + 1), at(APRIL + 2))
    sound = ephemeris_records(seconds, *simulator.flight.states(seconds))
    late_clock = ephemeris_records(seconds, *simulator.flight.states(seconds - 18))
    deliver(desk, {"sound.oem": oem_text(sound[:3600]).encode()})
    deliver(desk, {"late.oem": oem_text(late_clock[3600:]).encode()})
    deliver(desk, {"witness": shifted(2, 0)})
    assert causes(desk, 1)[-1].startswith("a delivery went out of use; a neighbour")
