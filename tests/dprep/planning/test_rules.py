"""The production rules, with no clock and no Redis."""

import math
from dataclasses import replace
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dprep import segments, timescale
from dprep.archive import products
from dprep.archive.deliveries import Origin
from dprep.archive.orders import Boot, Release
from dprep.orbit.numbering import Anchor, Reference
from dprep.orbit.phase import Phase
from dprep.planning.catalogue import MemoryCatalogue
from dprep.planning.counting import OrbitCount
from dprep.planning.planner import Planner
from dprep.planning.rules import Halt, Recipe, Redo, Wait
from dprep.planning.sources import Source
from dprep.production.inputs import RawInputs
from dprep.production.job import Runner
from dprep.settings.load import load
from dprep.simulator.deliveries import Fault
from dprep.streams import Pge, Stream
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, SETTINGS, at, packed, simulator, surveyed, write
from tests.harness.products import differences

HOUR = 3600
EPHEMERIS = Stream.EPHEMERIS


def taken(files, arrived=1.0, folder=""):
    ((name, data),) = files.items()
    return surveyed(name, data, f"{folder}/{name}", arrived)


def decide(file_sets, step, now, stream=EPHEMERIS, anchored=0, given_orders=()):
    catalogue = MemoryCatalogue()
    for files in file_sets:
        catalogue.add(taken(files))
    catalogue.orders += given_orders
    if anchored is not None:
        catalogue.orders.append(Boot(anchor=Anchor(17000, at(APRIL + anchored))))
    planner = Planner(catalogue, SETTINGS, now)
    planner.recount_all(catalogue.received[EPHEMERIS])
    return planner.decision(stream, APRIL + step)


def edos(*steps):
    return [simulator.edos(APRIL + step) for step in steps]


def test_each_side_is_waited_for_four_hours():
    assert isinstance(decide(edos(0, 1, 2), 1, now=1), Recipe)
    for steps, side in (((0, 1), "following"), ((1, 2), "preceding")):
        wait = decide(edos(*steps), 1, now=4 * HOUR)
        assert wait.until == 1 + 4 * HOUR and side in wait.reasons[0]
        assert getattr(decide(edos(*steps), 1, now=4 * HOUR + 1), side) is None


def test_the_segment_with_the_anchor_does_not_wait_for_a_predecessor():
    assert decide(edos(0, 1), 0, now=1).count.boots


def test_ephemeris_looks_back_seven_days_and_then_halts():
    assert decide(edos(0, 85), 85, now=math.inf).preceding.segment == APRIL
    assert isinstance(decide(edos(0, 86), 86, now=1), Wait)
    assert decide(edos(0, 86), 86, now=math.inf) == Halt()


def test_fdd_attitude_does_not_look_back_and_never_halts():
    sets = [simulator.fdd_attitude(APRIL + step) for step in (0, 2)]
    assert decide(sets, 2, math.inf, Stream.FDD_ATTITUDE, anchored=None).preceding is None


def test_a_release_ends_only_waits_that_had_begun():
    for given_at, kind in ((2, Recipe), (0.5, Wait)):
        order = Release(first=APRIL, last=APRIL, given=given_at)
        assert isinstance(decide(edos(0), 0, now=3, given_orders=[order]), kind)


def test_fdd_ephemeris_waits_for_fdd_only_where_the_following_level_0_is_poor():
    poor = simulator.edos(APRIL + 1, [Fault("gap", at(APRIL + 1, 500), 99)])
    fdd = simulator.fdd_ephemeris(APRIL)
    assert isinstance(decide([fdd, *edos(1)], 0, now=1), Recipe)
    assert "FDD ephemeris" in decide([fdd, poor], 0, now=1).reasons[0]
    assert (
        decide([fdd, poor, simulator.fdd_ephemeris(APRIL + 1)], 0, now=1).following.pge
        == "fdd-ephemeris"
    )


def test_an_aem_never_gives_up_on_ephemeris_that_is_still_to_be_made():
    sets = [*edos(0), simulator.fdd_attitude(APRIL, form="aem")]
    assert decide(sets, 0, math.inf, Stream.FDD_ATTITUDE).until is None


FIRST = segments.containing(timescale.parse("2016-12-31T18:00:00"))  # the third has a leap second


@cache
def pool():
    faults = [
        Fault("gap", at(FIRST + 3, -20), 45),
        Fault("spike", at(FIRST + 1, -4), 9),
        Fault("gap", at(FIRST + 5, -100), 300),
        Fault("attitude-gap", at(FIRST + 3, -1), 4),
    ]
    halves = simulator.ancillary(FIRST + 1, faults)
    return [
        *(simulator.edos(FIRST + step, faults) for step in (0, 2, 3, 4, 5, 60, 140)),
        *(
            {f"half{n}": next(iter(simulator.data_set(half, FIRST).values()))}
            for n, half in enumerate((halves[:999], halves[999:]))
        ),
        *(simulator.fdd_ephemeris(FIRST + step) for step in (2, 4)),
        simulator.fdd_attitude(FIRST + 2, faults),
        simulator.fdd_attitude(FIRST + 3, faults, "aem"),
        Anchor(90000, at(FIRST + 3, 100)),
    ]


@pytest.mark.long
@given(
    st.lists(
        st.tuples(st.integers(0, 13), st.sampled_from([0, 0, HOUR, 5 * HOUR]), st.booleans()),
        min_size=6,
        max_size=18,
    ),
    st.integers(0, 18),
)
@settings(max_examples=6)
def test_any_order_delay_and_repetition_ends_as_process_does(tmp_path_factory, events, booted):
    folder = tmp_path_factory.mktemp("rules")
    store, catalogue, now, seen = (
        products.Archive(
            folder / "events", *(folder / one for one in ("old", "logs", "ledgers", "work"))
        ),
        MemoryCatalogue(),
        1.0,
        set(),
    )
    runner = Runner(RawInputs(folder, folder / "cache", load()), store, load())
    anchor = pool()[-1]

    def work():
        planner = Planner(catalogue, SETTINGS, now)
        while due := [recipes for s in catalogue.segments if (recipes := planner.due(s))]:
            recipe = due[0][-1]
            segment, staging = recipe.segment, store.new_staging(recipe.segment, "test")
            ledger = runner.stage(catalogue.ledger(segment), [recipe], staging).ledger
            catalogue.ledgers[segment] = ledger
            store.commit(ledger, staging)
            store.settle(ledger, [staging])
            products.clear([staging])

    events.insert(booted, (13, 0, True))
    for which, delay, workers_keep_up in events:
        now += delay
        if which not in seen:
            seen.add(which)
            if which == 13:
                catalogue.orders.append(Boot(anchor=anchor, given=now))
                touched = [segments.containing(anchor.tai93)]
            else:
                found = taken(pool()[which], now, write(folder / "in", pool()[which]))
                catalogue.add(found)
                touched = [piece.segment for piece in found.pieces]
            # As the scheduler does: only from what has changed, and its nearest on each side.
            near = [catalogue.nearest(EPHEMERIS, s, way) for s in touched for way in (-1, 1)]
            list(
                Planner(catalogue, SETTINGS, now).recount(
                    [s for s in touched + near if s is not None]
                )
            )
        if workers_keep_up:
            work()
    now = math.inf
    work()

    if seen != {13}:
        process(folder / "in", folder / "batch", orbit=anchor, status=None)
    assert not differences(folder / "batch", folder / "events")


def test_a_recipes_fingerprint_is_that_of_the_releases():
    """If it changed, every stored station would run every segment again."""
    phase = Phase((1.5, 2.25), 3.0, -0.5, 5933.125, -0.4321)
    (model,) = surveyed("a", packed(simulator.ancillary(APRIL)[:9])).pieces

    def source(segment, digest):
        origin = Origin("name", "path", digest * 64, (1.0, 0, "name"), 1.0)
        piece = replace(model, segment=segment, origin=origin, phase=phase)
        return Source(segment, Pge.EDOS, (piece,), ((),), 1.0, 1.0)

    def fingerprint(stream, origin, ephemeris=(), redo=0.0):
        sources = source(5, "a"), source(4, "b"), None
        return Recipe(stream, *sources, OrbitCount(origin, True), ephemeris, Redo(redo)).fingerprint

    assert fingerprint(EPHEMERIS, Reference(17000, phase)) == "a20c284f7dc8f7c0"
    assert fingerprint(EPHEMERIS, Anchor(17000, 8.5), redo=12.5) == "995beb9aa8004ca5"
    assert (
        fingerprint(Stream.FDD_ATTITUDE, Anchor(1, 0.0), ((5, "AM1EPHN0.x"),)) == "cea3c7312323dbfa"
    )
