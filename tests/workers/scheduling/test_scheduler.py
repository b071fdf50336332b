"""Whatever happens, the station does at once all that a restart would make it do.

A restart plans every segment afresh, so any difference is an event that reached too few of them.
"""

import random

import pytest

from dprep import segments
from dprep.simulator.deliveries import Fault
from tests.harness.deliveries import APRIL, at, edos, simulator
from tests.harness.operator_desk import WAIT

STEPS = range(6)


def delivery(rng):
    step = rng.choice(STEPS)
    kind = rng.choice(["edos", "edos", "edos with a gap", "ephemeris", "fixed", "aem"])
    if kind == "edos":
        return edos([step])
    if kind == "edos with a gap":
        start = at(APRIL + step, rng.choice([0, 3000, 6900]))
        return edos([step], [Fault("gap", start, 400)])
    if kind == "ephemeris":
        return simulator.fdd_ephemeris(APRIL + step)
    return simulator.fdd_attitude(APRIL + step, form=kind)


def outcome(desk):
    status = desk.site.status()
    states = {
        stream: [(one["start"], one["state"]) for one in told["segments"]]
        for stream, told in status["streams"].items()
    }
    requests = sorted((one["id"], one["state"]) for one in desk.site.requests())
    products = sorted(path.name for path in desk.site.archive.glob("*/*/*/*"))
    return states, requests, products, desk.offered(), sorted(desk.site.subjects())


@pytest.mark.long
@pytest.mark.parametrize("seed", [13, 102])
def test_a_restart_finds_nothing_left_to_do(desk, seed):
    rng = random.Random(seed)
    if seed % 2:
        desk.reopen("edos.fill_seconds = 14400")
    if seed % 3 == 0:
        desk.reopen("station.provisional = true")
    in_use = []
    withdrawn = []
    for turn in range(14):
        action = rng.choice(
            [
                *["deliver"] * 5,
                "withdraw",
                "restore",
                "boot",
                "reprocess",
                "release",
                "resend",
                "cancel",
            ]
        )
        time = segments.iso(APRIL + rng.choice(STEPS))
        if action == "withdraw" and in_use:
            withdrawn.append(in_use.pop(rng.randrange(len(in_use))))
            desk.order("withdraw", withdrawn[-1], status=None)
        elif action == "restore" and withdrawn:
            in_use.append(withdrawn.pop())
            desk.order("restore", in_use[-1], status=None)
        elif action == "boot":
            desk.order("boot", f"{17000 + turn}@{time}")
        elif action == "cancel":
            for one in desk.site.requests("open")[:1]:
                desk.order("cancel", one["id"], "--why=x", status=None)
        elif action in ("reprocess", "release", "resend"):
            desk.order(action, time, status=None)
        else:
            (data,) = delivery(rng).values()
            in_use.append(f"file-{turn:02}")
            desk.after(5, {in_use[-1]: data})
        desk.after(rng.choice([5, WAIT + 5]))
        desk.after(0)

        before = outcome(desk)
        desk.reopen()
        desk.after(0)
        assert outcome(desk) == before, (turn, action)
    assert before[2]
