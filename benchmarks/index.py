"""The whole mission against a small station: start-up, memory, arrivals, pages and `history`.

The 110,000 segments are copies of one real segment's receipts and ledger, moved in time. They have
no raw files, and products of one byte. `python benchmarks/index.py [SEGMENTS]`
"""

from harness import heading, report, scratch, timed  # isort: skip

import math
import os
import sys
import time
from dataclasses import replace
from functools import partial
from statistics import median

from dprep import segments
from dprep.archive.ledger import Ledger
from dprep.archive.orders import Boot
from dprep.files import stored
from dprep.orbit.numbering import Anchor
from dprep.planning.catalogue import MemoryCatalogue
from dprep.planning.planner import Planner
from tests.harness.deliveries import APRIL, at, edos, simulator
from tests.harness.live_station import Site, get
from tests.harness.station_by_hand import moved

ROUNDS = 40
PATIENT = {"station.wait_seconds": 14400, "station.lease_seconds": 30, "station.scan_seconds": 1}


def fill(site, count):
    """Put that many segments of EDOS and FDD attitude before the three that the station has."""
    station = site.station
    models = [
        one
        for one in map(station.receipts.read, station.receipts.digests())
        if one.segments == [APRIL + 1]
    ]
    ledger, catalogue = station.root.archive.ledger(APRIL + 1), MemoryCatalogue()
    first = APRIL - 300 - count  # far enough back for the real ones not to depend on them
    station.orders.give(Boot(anchor=Anchor(1, at(first))))
    catalogue.orders = station.orders.every()
    for segment in range(first, first + count):
        for model in models:
            delivery = moved(station, model, segment)
            catalogue.add(delivery)
            put(station.receipts.path(delivery.origin.sha256), delivery)
    planner = Planner(catalogue, station.settings, math.inf)
    for segment in range(first, first + count):
        planner.recount_one(segment)
        slots = {}
        for recipe in planner.due(segment):
            slot = ledger.slot(recipe.stream)
            name = slot.current.name.replace(segments.stamp(APRIL + 1), segments.stamp(segment))
            path = station.root.archive.product_path(segment, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(b"x")
            version = replace(
                slot.current,
                files={name: stored.sha256(b"x")},
                sizes=(1,),
                source=recipe.own.key,
                rests_on=tuple(recipe.own.in_use),
            )
            orbit = None if slot.orbit is None else recipe.count.origin.number
            slot = replace(slot, fingerprint=recipe.fingerprint, orbit=orbit)
            slots[recipe.stream] = replace(slot, current=version)
        put(station.root.archive.ledger_path(segment), Ledger(segment, 1, slots))


def put(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(stored.dumps(value))


def arrival(site, step):
    """Seconds from dropping a segment to the product of the one before."""
    files = edos([step])
    began = time.perf_counter()
    site.drop(files)
    while not list(
        site.archive.glob(
            f"AM1EPHN0/{segments.folder(APRIL + step - 1)}/*{segments.stamp(APRIL + step - 1)}*"
        )
    ):
        time.sleep(0.005)
    return time.perf_counter() - began


def compare(what, actions):
    """Each action is of the small station and of the full one, by turns."""
    pairs = [[timed(action) for action in actions] for _ in range(ROUNDS)]
    show(what, pairs)


def show(what, pairs):
    small, large = (median(column) * 1e3 for column in zip(*pairs, strict=True))
    report(
        what, f"{small:.1f} ms, then {large:.1f} ms, {large / small:.2f}x", "2x", large <= 2 * small
    )


def compare_pages(title, sites):
    compare(f"The front page, {title}", [site.page for site in sites])
    history = [partial(site.run, "history", "2021-04-09T02:00:00Z") for site in sites]
    compare(f"`dprep history`, {title}", history)


def start_full(full, count):
    began = time.perf_counter()
    full.server = full.start("serve", "--workers", 2)
    seconds = arrival(full, 3)
    report("From `serve` to a new segment's product", f"{seconds:.1f} s", "15 s", seconds <= 15)
    full.until(lambda: "Indexed" in full.log, 900)
    built = time.perf_counter() - began
    while any(full.station.store.work.depths().values()):
        time.sleep(1)
    report(
        "To the whole index, and to the end of its review",
        f"{built:.0f} s, {time.perf_counter() - began:.0f} s",
    )
    assert full.log.count("Indexed") == 1, "it found nothing wrong with the index"
    assert not [one for one in full.subjects() if "stuck" in one], "a rebuild is no stall"
    counts = [one["counts"] for one in full.status()["streams"].values()]
    assert all(one.get("passed", 0) >= count for one in counts), counts
    used = full.redis.info()["used_memory"] / 1e6
    report("Redis memory, with three streams", f"{used:.0f} MB", "150 MB", used <= 150)


def serve_only_the_console(site):
    site.stop()
    consoles = site.log.count("The console is at")
    site.start("web")
    site.until(lambda: site.log.count("The console is at") > consoles)


def main(count=110_000):
    heading(f"A small station against one of {count:,} segments")
    with (
        scratch() as folder,
        Site(folder / "a", PATIENT) as small,
        Site(folder / "b", PATIENT) as full,
    ):
        sites = small, full
        for site in sites:
            site.drop(edos(range(3)), *(simulator.fdd_attitude(APRIL + step) for step in range(3)))
            site.serve().settle(waits=True)
            site.stop()
        fill(full, count)
        os.sync()
        start_full(full, count)
        small.serve()
        arrival(small, 3)

        arrivals = [[arrival(site, step) for site in sites] for step in range(4, 10)]
        compare_pages("against ten segments", sites)
        arrivals += [[arrival(site, step) for site in sites] for step in range(10, 88)]
        compare_pages("against a week", sites)
        show("One arrival, to its product", arrivals)
        compare("`dprep status`", [site.status for site in sites])
        query = "/api/granules?esdt=AM1EPHN0&from=2021-04-09&to=2021-04-12"
        compare("`/api/granules`", [partial(get, site.url + query) for site in sites])
        seconds = median(timed(partial(full.page, "/segments")) for _ in range(5))
        report("`/segments`, with a page of holes to find", f"{seconds * 1e3:.0f} ms")

        for site in sites:
            serve_only_the_console(site)
        first = [timed(site.page) for site in sites]
        show("The first front page with the station stopped", [first])
        compare_pages("stopped", sites)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
