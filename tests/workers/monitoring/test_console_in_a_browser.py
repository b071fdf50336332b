"""All that needs a person is on the front page, each with the command that mends exactly that."""

import re
import shlex
import signal

import pytest
from playwright.sync_api import expect, sync_playwright

from dprep.files.stored import sha256
from dprep.simulator.deliveries import Fault
from tests.harness.deliveries import APRIL, at, edos, packed, simulator
from tests.harness.fleet_under_faults import Fleet
from tests.harness.live_station import Site, program
from tests.harness.operator_desk import NO, WAIT
from tests.harness.products import granules, paths
from tests.workers.monitoring.test_console import QUIET

pytestmark = pytest.mark.long
REFUSAL = (
    b'MESSAGE_TYPE = SHORTPAN;\nDISPOSITION = "CHECKSUM VERIFICATION FAILURE";\n'
    b"TIME_STAMP = 2021-04-09T00:00:00Z;\n"
)


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)


@pytest.fixture
def page(browser):
    page = browser.new_page()
    errors = []
    page.on("pageerror", errors.append)
    yield page
    page.close()
    assert not errors


@pytest.fixture
def console(desk):
    """The address of a real console on the desk's station."""
    desk.site.start("web")
    return desk.site.url


def made(desk, *file_sets):
    for files in file_sets:
        desk.after(0, files)
    desk.after(WAIT + 1)


def refuse_ephemeris(desk):
    """Returns the name of its granule."""
    granule = paths(desk.site.archive)[APRIL].name
    (desk.daac / f"{granule}.PAN").write_bytes(REFUSAL)
    desk.after(5)
    return granule


def test_each_command_mends_only_its_own_trouble(desk, console, page):
    made(desk, edos([0]), {"README": b"hello\n"})
    refused = refuse_ephemeris(desk)
    paths(desk.site.archive, "AM1ATTN0")[APRIL].write_bytes(b"cut")
    page.goto(console)
    expect(page.locator("#hand-offs")).to_contain_text(refused)
    expect(page.locator("#failed")).to_contain_text("is damaged")

    desk.copy_and_run(page.locator("#rejected code").inner_text())
    expect(page.locator("#rejected")).to_contain_text("None.")
    assert page.locator("#hand-offs, #failed").count() == 2
    desk.copy_and_run(page.locator("#hand-offs code").first.inner_text())
    expect(page.locator("#hand-offs")).to_have_count(0)
    assert page.locator("#failed").count() == 1


def test_the_command_on_a_damaged_products_page_makes_it_alone_again(desk, console, page):
    made(desk, edos([0]))
    attitude = paths(desk.site.archive, "AM1ATTN0")
    cut = paths(desk.site.archive)[APRIL]
    cut.write_bytes(cut.read_bytes()[:9000])
    page.goto(console)
    page.locator("#failed a").click()
    expect(page.locator("#state")).to_contain_text("is damaged")
    desk.copy_and_run(page.locator("#state code").inner_text())
    expect(page.locator("#state strong")).to_have_text("Passed:")
    assert paths(desk.site.archive, "AM1ATTN0") == attitude


def test_a_refusal_clears_once_its_granule_is_superseded(desk, console, page):
    made(desk, edos([0]))
    refused = refuse_ephemeris(desk)
    page.goto(console)
    expect(page.locator("#hand-offs")).to_have_count(1)
    desk.order("reprocess", "2021-04-09", "--force")
    expect(page.locator("#hand-offs")).to_have_count(0)
    assert "No hand-off has failed" in desk.order("resend")
    page.get_by_role("link", name="Offers").click()
    page.get_by_label("State").select_option("superseded")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#offers td.name")).to_have_text([refused])


def test_days_with_no_data_are_in_the_grid_and_in_the_list(desk, console, page):
    made(desk, edos([0, 24, 96]))
    page.goto(console)
    page.get_by_role("link", name="Earlier").click()
    expect(page.locator("#ephemeris th[scope=row]")).to_have_text(["2021-04-10", "2021-04-09"])
    assert page.locator("#ephemeris tr").nth(1).locator(".missing").count() == 12
    page.get_by_role("link", name="Segments").click()
    page.get_by_label("To").fill("2021-04-09")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#segments tr", has_text="missing").first).to_contain_text("22:00")


def test_the_usable_share_is_in_the_grid_and_on_the_segments_page(desk, console, page):
    made(desk, edos([0], [Fault("safe-mode", at(APRIL, 1000), 5000)]))
    page.goto(console)
    expect(page.locator("#edos-attitude .share")).to_have_text("29%")
    page.goto(f"{console}/segment/edos-attitude/2021-04-09T00:00:00Z")
    expect(page.locator("#quality tr", has_text="Usable")).to_contain_text("28.9")


def test_the_list_can_be_narrowed_to_one_state(desk, console, page):
    made(desk, edos([0, 1], [Fault("gap", at(APRIL, 3000), 400)]))
    page.goto(f"{console}/segments")
    page.get_by_label("State").select_option("needs replacement")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#segments td a")).to_have_count(1)


def test_a_phone_gets_the_whole_plot_and_is_told_where_the_findings_stop(desk, console, page):
    made(desk, edos([0], [Fault("spike", at(APRIL, 100 * step), 1) for step in range(1, 61)]))
    page.set_viewport_size({"width": 375, "height": 700})
    page.goto(f"{console}/segment/ephemeris/2021-04-09T00:00:00Z")
    expect(page.locator("#findings")).to_contain_text("stops at 50")
    assert page.locator("img.plot").bounding_box()["width"] >= 900
    page.get_by_role("link", name="Open the plot").click()
    assert "plot.png" in page.url


def test_a_refresh_keeps_the_selection_the_focus_and_what_is_typed(tmp_path, page):
    with Site(tmp_path, {"station.wait_seconds": 600}) as site:
        site.serve(orbit=None).drop(edos([0, 12 * 8]))
        page.goto(site.url)
        expect(page.locator("#verdict")).to_contain_text("Waiting for an orbit number")
        expect(page.locator("#unnumbered code")).to_contain_text("dprep boot")

        page.get_by_label("Go to").fill("2021-0")
        site.drop({"first": b"junk\n"})
        expect(page.locator("#rejected")).to_contain_text("first")
        expect(page.get_by_label("Go to")).to_be_focused()
        expect(page.get_by_label("Go to")).to_have_value("2021-0")

        site.drop({f"junk{number}": b"junk %d\n" % number for number in range(5)})
        expect(page.locator("#rejected summary")).to_have_text("2 more")
        page.locator("#rejected summary").click()

        button = page.locator("#unnumbered button")
        button.focus()
        page.evaluate("getSelection().selectAllChildren(document.querySelector('#workers h2'))")
        site.drop({"second": b"more junk\n"})
        expect(page.locator("#rejected")).to_contain_text("second")
        expect(button).to_be_focused()
        expect(page.locator("#rejected details strong", has_text="first")).to_be_visible()
        assert page.evaluate("String(getSelection())").strip() == "Queues and workers"


def test_a_missing_worker_is_named_before_any_work_comes(tmp_path, page):
    with Fleet(tmp_path) as fleet:
        fleet.launch("redis", "watch", "schedule", "mailer").start("web")
        page.goto(fleet.url)
        expect(page.locator("#verdict")).to_contain_text("No worker is running for the edos queue")
        expect(page.locator("#verdict code")).to_have_text(
            [re.compile("--queues edos,fdd-a[^ ]*,ingest$")]
        )
        fleet.spawn(
            [
                *fleet.processes[-1].args[:3],
                *shlex.split(page.locator("#verdict code").inner_text())[1:],
            ]
        )
        expect(page.locator("#verdict h1")).to_contain_text("All is well")


def test_a_time_to_be_asked_for_is_never_broken_over_two_lines(desk, console, page):
    lines_of_each_time = r"""paragraph => {
        const texts = document.createTreeWalker(paragraph, NodeFilter.SHOW_TEXT);
        const lines = [];
        while (texts.nextNode()) {
            for (const time of texts.currentNode.data.matchAll(/\d{4}-\d\d-\d\dT[\d:.]+Z/g)) {
                const range = new Range();
                range.setStart(texts.currentNode, time.index);
                range.setEnd(texts.currentNode, time.index + time[0].length);
                lines.push(range.getClientRects().length);
            }
        }
        return lines;
    }"""
    made(desk, edos([0], [Fault("gap", at(APRIL, 3000), 400)]))
    page.goto(console)
    request = page.locator("#requests .item p").first
    expect(request).to_contain_text("Ask FDD for 2021-04-09T")
    for width in range(320, 1400, 40):
        page.set_viewport_size({"width": width, "height": 700})
        assert request.evaluate(lines_of_each_time) == [1, 1], width


BROKEN_WORDS = r"""selector => [...document.querySelectorAll(selector)].flatMap(element => {
    const texts = document.createTreeWalker(element, NodeFilter.SHOW_TEXT);
    const broken = [];
    while (texts.nextNode()) {
        for (const word of texts.currentNode.data.matchAll(/(?<!\S)\S{2,24}(?!\S)/g)) {
            const range = new Range();
            range.setStart(texts.currentNode, word.index);
            range.setEnd(texts.currentNode, word.index + word[0].length);
            const mayBreak = /^[a-z]+-[a-z]+/.test(word[0]);
            if (range.getClientRects().length > 1 && !mayBreak) broken.push(word[0]);
        }
    }
    return broken;
})"""


def test_a_slip_of_the_count_stays_until_its_undo_mends_it(desk, console, page):
    made(desk, edos(range(3)))
    numbers = [one.orbits["number"].tolist() for one in granules(desk.site.archive).values()]
    desk.order("boot", "71000@2021-04-09T02:00:00Z")
    desk.order("boot", "71001@2021-04-09T04:00:00Z")
    desk.order("dismiss")
    page.goto(console)
    expect(page.locator("#verdict")).to_contain_text("wrong orbit numbers")
    while undo := [one for one in desk.commands("count-changes") if "--undo" in one]:
        expect(page.locator("#count-changes")).to_contain_text(undo[0])
        desk.copy_and_run(undo[0])
    assert [
        one.orbits["number"].tolist() for one in granules(desk.site.archive).values()
    ] == numbers
    desk.site.run("verify")
    page.goto(f"{console}/offers")
    expect(page.locator("#offers")).to_contain_text("starts in orbit 71000, which was corrected")


def test_a_damaged_product_leaves_the_api_and_shows_on_every_page(desk, console, page):
    made(desk, edos([0]))
    paths(desk.site.archive)[APRIL].write_bytes(b"")
    assert "AM1EPHN0" not in page.request.get(f"{console}/api/granules").text()
    desk.after(0)
    page.goto(f"{console}/segments")
    expect(page.locator("#segments")).to_contain_text("damaged")


def test_gaps_limits_and_checksums_are_told_and_fit_a_phone(desk, console, page):
    faults = [Fault("gap", at(APRIL, 3000), 400), Fault("spike", at(APRIL, 500), 3)]
    desk.after(0, edos([0, 1], faults) | simulator.fdd_attitude(APRIL + 1))
    desk.reopen("fdd_attitude.roll_yellow = 2e-5")
    desk.after(WAIT + 1)
    desk.order("reprocess", "2021-04-09T02:00:00Z")
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(f"{console}/segment/fdd-attitude/2021-04-09T02:00:00Z")
    expect(page.locator("#remarks")).to_contain_text("roll beyond its yellow limit")
    expect(page.locator("#remarks")).to_contain_text("It passes QA: motion that obeys")

    segment = "/segment/ephemeris/2021-04-09T00:00:00Z"
    page.goto(console + segment)
    expect(page.locator("#remarks .item")).to_have_text(
        [re.compile("00:49:5.* 400 records: left open")]
    )
    expect(page.locator("#versions")).to_contain_text(
        sha256(paths(desk.site.archive)[APRIL].read_bytes())
    )
    for path in ("/", "/segments", "/offers", segment):
        page.goto(console + path)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, path
        assert page.evaluate(BROKEN_WORDS, ".list:not(.log), .command") == [], path
        names = [one.get_attribute("aria-label") for one in page.locator(".command button").all()]
        assert all(name.startswith("Copy: ") for name in names)


def test_bad_records_under_a_fill_are_said_to_be_replaced(desk, console, page):
    desk.reopen("edos.fill_seconds = 600")
    made(desk, edos([0], [Fault("spike", at(APRIL, 3500), 100)]))
    page.goto(f"{console}/segment/ephemeris/2021-04-09T00:00:00Z")
    expect(page.locator("#findings")).to_contain_text("replaced by a fill")
    expect(page.locator("#findings")).not_to_contain_text("left flagged")


def test_brief_drop_outs_are_not_called_a_long_gap(desk, console, page):
    desk.reopen("edos.ephemeris_long_gap = 2")
    made(desk, edos([0], [Fault("gap", at(APRIL, 100 * step), 3) for step in range(1, 61)]))
    page.goto(f"{console}/segment/ephemeris/2021-04-09T00:00:00Z")
    expect(page.locator("#state")).to_contain_text("60 drop-outs")
    expect(page.locator("#state")).not_to_contain_text("long gap")


def test_one_command_offers_every_failed_hand_off_again(desk, console, page):
    made(desk, edos([0]))
    offered = desk.offered()
    for granule in offered:
        (desk.daac / f"{granule}.PDRD").write_bytes(NO)
    desk.after(5)
    page.goto(console)
    expect(page.locator("#verdict")).to_contain_text("4 failed hand-offs")
    desk.copy_and_run(
        page.locator("#hand-offs .item", has_text="all again").locator("code").inner_text()
    )
    expect(page.locator("#hand-offs")).to_have_count(0)
    assert desk.offered() == offered and not list(desk.daac.glob("*.PDRD"))


def test_the_history_says_how_records_changed(desk, console, page):
    records = simulator.ancillary(APRIL)
    wrong = records.copy()
    wrong["position"][3000:3300, 0] += 5000
    made(desk, {"first": packed(wrong)})
    made(desk, {"second": packed(records)})
    page.goto(f"{console}/segment/ephemeris/2021-04-09T00:00:00Z")
    expect(page.locator("#versions")).to_contain_text(
        re.compile(r"300 mended, by up to (4999|5000)")
    )


def test_a_wrong_date_keeps_its_form(console, page):
    for path, label in (
        ("/?until=", "Go to"),
        ("/offers?from=", "From"),
        ("/segment/ephemeris/", "Go to"),
    ):
        page.goto(f"{console}{path}2021-13-45")
        expect(page.get_by_label(label)).to_have_value("2021-13-45")


def test_an_open_page_names_a_redis_that_hangs(desk, console, page):
    page.goto(console)
    server = desk.site.parts["redis"]
    server.send_signal(signal.SIGSTOP)
    try:
        expect(page.locator("#verdict")).to_contain_text(
            f"127.0.0.1:{desk.site.port}", timeout=10_000
        )
        assert "dprep serve" not in page.locator("#verdict").inner_text()
    finally:
        server.send_signal(signal.SIGCONT)
