"""All that needs a person is on the front page, each with the command that mends exactly that.

`test_console_in_a_browser.py` has the same rule in a browser, against a running station.
"""

import json
import re

import pytest

from dprep import segments
from dprep.simulator.deliveries import Fault
from dprep.streams import Stream
from tests.harness.deliveries import APRIL, at, edos, packed, simulator
from tests.harness.live_station import body
from tests.harness.operator_desk import NO, WAIT, YES
from tests.harness.products import granules, paths
from workers.monitoring import file_states
from workers.monitoring.states import never_came, states_of
from workers.scheduling.checksums import ChecksumScan

SECOND = "2021-04-09T02:00:00Z"


def made(desk, *file_sets):
    for files in file_sets:
        desk.after(0, files)
    desk.after(2 * WAIT)


def scraps(steps):
    """A few minutes of each of those segments, which is quick to make."""
    return {f"scrap{step}": packed(simulator.ancillary(APRIL + step)[:200]) for step in steps}


def products(desk):
    return {path.name for path in desk.site.archive.glob("*N0/*/*/*[0-9]")}


def scan_every_checksum(desk):
    for _ in range(2):  # a product that is put right is seen on the second round at the latest
        scan = ChecksumScan(desk.station)
        for _ in range(len(paths(desk.site.archive))):
            scan.step()
            scan._due = 0
    desk.after(0)


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(("esdt", "suffix"), [("AM1EPHN0", ""), ("AM1ATTH0", ".met")])
@pytest.mark.long
def test_a_changed_byte_is_found_and_only_its_product_is_made_again(desk, esdt, suffix):
    made(desk, edos(range(2)))
    granule = paths(desk.site.archive, esdt)[APRIL]
    changed = granule.with_name(granule.name + suffix)
    flip_a_byte(changed)
    stream = "ephemeris" if "EPH" in esdt else "edos-attitude"
    assert f"{changed.name} is damaged" in desk.card("state", f"/segment/{stream}/2021-04-09")

    scan_every_checksum(desk)
    assert "1 lost product" in desk.card("verdict")
    assert f"{changed.name} is damaged" in desk.card("failed")
    assert changed.name in desk.card("segments", "/segments")
    before = products(desk)
    desk.copy_and_run(desk.commands("failed")[0])
    assert len(products(desk) - before) == 1
    assert not desk.card("failed")
    scan_every_checksum(desk)
    assert not list(desk.station.root.archive.alteration_marks.iterdir())


def test_a_product_that_is_restored_from_a_backup_passes_again(desk):
    made(desk, edos([0]))
    path = paths(desk.site.archive)[APRIL]
    flip_a_byte(path)
    scan_every_checksum(desk)
    assert desk.site.states() == ["failed"]
    flip_a_byte(path)
    scan_every_checksum(desk)
    assert desk.site.states() == ["passed"] and paths(desk.site.archive)[APRIL] == path


@pytest.mark.parametrize("suffix", ["", ".met"])
@pytest.mark.long
def test_a_damaged_file_that_no_scan_has_met_is_neither_handed_on_nor_served(desk, suffix):
    made(desk, edos([0]))
    granule = paths(desk.site.archive)[APRIL]
    (desk.daac / f"{granule.name}.PAN").write_bytes(YES)
    desk.after(10)
    address = f"/segment/ephemeris/2021-04-09T00:00:00Z/files/{granule.name}{suffix}"
    assert f'{address}"' in desk.page("/segment/ephemeris/2021-04-09")

    flip_a_byte(granule.with_name(granule.name + suffix))
    assert "is damaged in the archive" in desk.page(address, status=404)
    assert f'{address}"' not in desk.page("/segment/ephemeris/2021-04-09")
    desk.order("resend", "--granule", granule.name)
    desk.after(0)
    assert granule.name not in desk.offered()
    assert "is damaged in the archive" in desk.card("hand-offs")

    desk.copy_and_run(desk.commands("failed")[0])
    assert paths(desk.site.archive)[APRIL].name in desk.offered()
    assert not desk.card("hand-offs") and not desk.card("failed")
    assert not (desk.daac / "staged" / granule.name).exists()


def test_each_dismiss_and_release_leaves_the_other_streams_alone(desk):
    made(desk, edos([0]))
    for esdt in ("AM1EPHN0", "AM1ATTN0"):
        paths(desk.site.archive, esdt)[APRIL].unlink()
    _, of_ephemeris, *_ = desk.commands("failed")
    desk.copy_and_run(of_ephemeris)
    assert re.findall(r"AM1\w+(?=\S+ is missing)", desk.card("failed")) == ["AM1ATTN0"]

    desk.after(0, edos([1]) | simulator.fdd_attitude(APRIL + 1))
    of_edos, of_fdd = desk.commands("waits")
    desk.copy_and_run(of_edos)
    assert desk.commands("waits") == [of_fdd]


def test_every_rejected_file_is_counted_and_can_be_dismissed_by_itself(desk):
    desk.after(0, {f"junk {number}": b"junk %d\n" % number for number in range(23)})
    assert "23 files rejected in the last day" in desk.card("verdict")
    assert "16 more</summary>" in desk.card("rejected") and "And 3 more" in desk.card("rejected")
    *each, every = desk.commands("rejected")
    desk.copy_and_run(each[-1])
    assert "22 files rejected" in desk.card("verdict")
    desk.copy_and_run(every)
    assert "rejected in the last day" not in desk.card("verdict")


def test_the_usable_share_shows_wherever_a_pass_would_hide_it(desk):
    made(desk, edos([0], [Fault("safe-mode", at(APRIL, 1000), 5000)]))
    assert desk.site.states("edos-attitude") == ["passed"]
    assert ">29%</span>" in desk.card("grid")
    assert "has passed, but only 29% of it is usable" in desk.site.run("status").output
    assert "28.90% usable" in desk.site.run("history", "2021-04-09").output
    (listed,) = json.loads(desk.page("/api/granules?esdt=AM1ATTN0"))["granules"]
    assert listed["qa"]["percent_usable"] == pytest.approx(28.90, abs=0.01)
    for metadata in (".met", ".cmr.json"):
        (staged,) = desk.daac.glob(f"staged/AM1ATTN0*/*{metadata}")
        assert "only 2032 records (29%) are usable" in staged.read_text()


def test_attitude_that_lacks_ephemeris_asks_for_that_and_not_for_a_reprocess(desk):
    made(desk, simulator.fdd_attitude(APRIL, form="aem"))
    assert "cp FDD_EPHEMERIS_FILE" in desk.card("failed")
    assert [one.split()[1] for one in desk.commands("failed")] == ["dismiss"]
    (mail,) = desk.site.mail()
    assert "cp FDD_EPHEMERIS_FILE" in body(mail)
    assert "dprep reprocess" not in body(mail)
    made(desk, simulator.fdd_ephemeris(APRIL))
    assert not desk.card("failed")


def test_two_halts_far_apart_each_get_a_command(desk):
    made(desk, scraps([200, 201, 400]))
    wanted = [f"N@{segments.iso(APRIL + step)}" for step in (200, 400)]
    assert [command.split()[-1] for command in desk.commands("halted")] == wanted


def test_a_withdrawn_granule_that_the_archive_holds_is_shown_until_dismissed(desk):
    made(desk, edos([0]))
    accepted = desk.offered()[0]
    (desk.daac / f"{accepted}.PAN").write_bytes(YES)
    desk.after(1)
    desk.order("withdraw", *edos([0]))
    assert accepted in desk.card("recalls") and desk.site.status()["recalled"] == [accepted]
    assert "1 withdrawn granule in the archive" in desk.card("verdict")
    assert "(out of use)" in desk.site.run("history", "2021-04-09").output
    desk.copy_and_run(*desk.commands("recalls"))
    assert not desk.card("recalls")


def test_a_late_refusal_of_a_superseded_granule_asks_for_nothing(desk):
    made(desk, edos([0]))
    old = desk.offered()[0]
    desk.order("reprocess", "2021-04-09", "--force")
    (desk.daac / f"{old}.PDRD").write_bytes(NO)
    desk.after(5)
    (mail,) = desk.mailed("Hand-off failed")
    assert "A newer version" in mail and "dprep resend" not in mail
    assert not desk.card("hand-offs") and old not in desk.offered()


@pytest.mark.parametrize("ending", ["resend", "dismiss", "a better reply"])
def test_a_reply_that_cannot_be_understood_is_shown_until_it_is_dealt_with(desk, ending):
    made(desk, edos([0]))
    granule = paths(desk.site.archive)[APRIL].name
    reply = desk.daac / f"{granule}.PAN"
    reply.write_bytes(b"<html>Service unavailable</html>")
    desk.after(10)
    assert "1 answer from the archive not understood" in desk.card("verdict")
    assert f"{reply.name} cannot be read" in desk.card("not-understood")

    resend, dismiss = desk.commands("not-understood")
    if ending == "a better reply":
        reply.write_bytes(YES)
    else:
        desk.copy_and_run(resend if ending == "resend" else dismiss)
    desk.after(10)
    assert not desk.card("not-understood")
    assert (granule in desk.offered()) == (ending != "a better reply")


def test_a_reply_to_no_offer_is_named_once(desk, caplog):
    made(desk, edos([0]))
    (desk.daac / "other.PAN").write_bytes(YES)
    desk.after(1)
    assert caplog.text.count("other.PAN is not used") == 1


@pytest.mark.parametrize(
    ("step", "slip", "has_products"),
    [(1, 54000, True), (1, 54000, False), (1, -1, True), (240, 54000, True), (240, -900, False)],
)
def test_a_slip_in_boot_is_noticed_however_far_the_count_has_to_be_carried(
    desk, step, slip, has_products
):
    if has_products:
        made(desk, edos([0]))
    count = simulator.flight.orbit_number
    right = 17000 + count(at(APRIL + step)) - count(at(APRIL))
    when = segments.iso(APRIL + step)
    said = desk.order("boot", f"{right + slip}@{when}")
    shift = int(re.search(r"([-+]\d+) from it", said)[1])
    is_exact = has_products and step < 84
    assert shift == pytest.approx(slip, abs=0 if is_exact else 2)
    assert f"moved by {shift:+,}" in desk.card("verdict")
    undo, _ = desk.commands("count-changes")
    desk.copy_and_run(undo)
    assert not desk.card("count-changes")


def test_a_right_number_after_a_long_outage_is_no_slip_but_a_wrong_year_is_named(desk):
    made(desk, edos([0]), scraps([1200]))
    count = simulator.flight.orbit_number
    right = 17000 + count(at(APRIL + 1200)) - count(at(APRIL))
    assert "Warning" not in desk.order("boot", right)
    assert not desk.card("halted") and not desk.card("count-changes")
    assert granules(desk.site.archive)[APRIL + 1200].orbits["number"][0] == right
    assert "no segment lies within" in desk.order("boot", "17000@2012-04-09")


@pytest.mark.parametrize(("empty", "renumbered"), [(0, [2, 3, 6]), (4, [6]), (9, [])])
def test_a_number_for_a_time_with_no_data_takes_effect_at_once(desk, empty, renumbered):
    def first_orbits():
        found = granules(desk.site.archive)
        return {at - APRIL: granule.orbits["number"][0] for at, granule in found.items()}

    made(desk, edos([2, 3, 6]))
    before = first_orbits()
    count = simulator.flight.orbit_number
    right = 17000 + count(at(APRIL + empty)) - count(at(APRIL))
    desk.order("boot", f"{right + 5}@{segments.iso(APRIL + empty)}")
    assert first_orbits() == {at: n + 5 * (at in renumbered) for at, n in before.items()}


@pytest.mark.parametrize("empty", [1195, 1203])
@pytest.mark.long
def test_a_number_for_a_time_with_no_data_ends_a_halt_near_it(desk, empty):
    made(desk, edos([0]), scraps([1200]))
    assert desk.card("halted")
    desk.order("boot", f"18400@{segments.iso(APRIL + empty)}")
    assert not desk.card("halted")
    assert desk.in_use() == [0, 1200]


def test_history_names_each_anchor_that_a_version_was_counted_from(desk):
    made(desk, edos(range(3)))
    desk.ahead += 10
    desk.order("boot", f"71000@{SECOND}", "--why=a slip")
    desk.copy_and_run(desk.commands("count-changes")[1] + " '--why=it is right after all'")
    told = json.loads(desk.site.run("history", "2021-04-09T04:00:00Z", "--json").stdout)
    assert [(one["order"], one["reason"]) for one in told["orders"]] == [
        ("boot 17000@2021-04-09T00:00:00Z", None),
        (f"boot 71000@{SECOND}", "a slip"),
        ("dismiss 1 rejection or failure", "it is right after all"),
    ]
    assert {one["percent_usable"] for one in told["versions"]} == {100}
    first = json.loads(desk.site.run("history", "2021-04-09", "--json").stdout)
    assert [one["kind"] for one in first["orders"]] == ["anchor"]


def test_a_withdrawal_closes_by_mail_a_halt_and_a_request_that_poorer_data_takes_over(desk):
    made(desk, scraps([200]))
    desk.order("withdraw", "scrap200")
    (closing,) = desk.mailed("Request closed")
    assert "halt" in closing and "its data was withdrawn" in closing

    whole = simulator.ancillary(APRIL, [Fault("gap", at(APRIL, 100), 400)])
    made(desk, {"early": packed(whole[:3000]), "late": packed(whole[3000:])})
    desk.order("withdraw", "late")
    assert "what is left also falls short" in desk.mailed("Request closed")[-1]
    assert len(desk.site.requests("open")) == 1


def days_shown(html):
    return re.findall(
        r'scope="row">([\d-]+)', html.partition('id="ephemeris"')[2].split("</table")[0]
    )


def link(html, text):
    found = re.search(rf'href="([^"]*)">[^<]*{text}', html)
    return found and found[1]


def test_paging_shows_every_day_of_a_long_hole_and_can_skip_it(desk):
    desk.after(0, scraps([0, 12 * 40]))
    seen = []
    page = "/"
    while page:
        html = desk.page(page)
        seen += days_shown(html)
        page = link(html, "Earlier")
    assert len(seen) == len(set(seen)) == 41
    assert days_shown(desk.page("/?until=2021-04-29"))[0] == "2021-04-29"
    assert days_shown(desk.page(link(desk.page(), "Skip back"))) == ["2021-04-09"]
    assert days_shown(desk.page(link(html, "Skip on")))[0] == "2021-05-19"
    assert "39 days with no data" in desk.site.run("status").output
    assert 'value="2021-04-09x"' in desk.page("/?until=2021-04-09x", status=400)


def test_the_list_of_segments_has_each_hole_that_the_grid_has(desk):
    came = [0, 1, 3, 70, 72, 73, 150]
    desk.after(0, scraps(came))  # no wait is over, so there is no request yet
    missing = [APRIL + step for step in reversed(range(151)) if step not in came]
    for states in (states_of(desk.station), file_states.FileStates(desk.station)):
        assert list(never_came(states, Stream.EDOS_ATTITUDE, segments.ALL)) == missing
        assert list(never_came(states, Stream.EPHEMERIS, range(APRIL, APRIL + 4))) == [APRIL + 2]

    listed = []
    page = "/segments?state=missing&stream=edos-attitude"
    while page:
        html = desk.page(page.replace("&amp;", "&"))
        listed += re.findall(r'href="/segment/edos-attitude/([^"]*)', html)
        page = link(html.replace(' rel="next"', ""), "Earlier")
    assert listed == [segments.iso(segment) for segment in missing]


def test_with_no_index_a_large_archive_is_not_read_through(desk, monkeypatch):
    made(desk, edos([0]), scraps([12, 24]))
    desk.site.redis.flushall()
    assert "only what has been made" not in desk.card("grid")
    monkeypatch.setattr(file_states, "_MOST_DAYS_READ", 2)
    monkeypatch.setattr(file_states, "FileStates", None)
    grid = desk.card("grid")
    assert "only what has been made" in grid
    assert days_shown(grid) == ["2021-04-11", "2021-04-10", "2021-04-09"]
    assert "2021-04-09T00:00:00Z: passed" in grid and ": missing" not in grid
    assert "Passed" in desk.card("state", "/segment/ephemeris/2021-04-09")
    assert "dprep_healthy 0" in desk.page("/metrics")
    assert "only while the station runs" in desk.page("/segments", status=503)


def test_every_command_that_changes_a_station_keeps_its_reason(desk):
    made(desk, edos([0], [Fault("gap", at(APRIL, 3000), 400)]), {"junk": b"junk\n"})
    (name,) = edos([0])
    (request,) = desk.site.requests("open")
    commands = [
        ("boot", "17000@2021-04-09"),
        ("release", "2021-04-09"),
        ("reprocess", "2021-04-09"),
        ("resend", "2021-04-09"),
        ("cancel", request["id"]),
        ("withdraw", name),
        ("restore", name),
        ("prune", "--older-than=0"),
        ("detach",),
    ]
    for command in commands:
        desk.site.run(*command, f"--why=to {command[0]}")
        if command[0] != "detach":
            desk.after(1)
    told = json.loads(desk.site.run("history", "2021-04-09", "--json").stdout)
    assert [one["reason"] for one in told["orders"][1:]] == [f"to {one[0]}" for one in commands]
