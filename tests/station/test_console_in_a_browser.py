"""All that needs a person is on the front page, each with the command that mends exactly that."""

import re
import shlex

import pytest
from chaos import Fleet
from playwright.sync_api import expect, sync_playwright
from stations import Site, program
from support import APRIL, at, dprep, edos, paths, write
from test_console import QUIET

from dprep.simulator.deliveries import Fault

pytestmark = pytest.mark.long
REFUSAL = (
    b'MESSAGE_TYPE = SHORTPAN;\nDISPOSITION = "CHECKSUM VERIFICATION FAILURE";\n'
    b"TIME_STAMP = 2021-04-09T00:00:00Z;\n"
)


@pytest.fixture
def page():
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(
            executable_path=program("chromium"), args=QUIET
        ).new_page()
        errors = []
        page.on("pageerror", errors.append)
        yield page
        assert not errors


def run_shown(locator):
    dprep(*shlex.split(locator.inner_text())[1:])


def test_each_command_mends_only_its_own_trouble(tmp_path, page):
    daac = write(tmp_path / "daac")
    with Site(tmp_path, {"handoff.folder": str(daac)}) as site:
        site.serve().drop(edos(range(2)), {"README": b"hello\n"})
        site.until(lambda: len(list(daac.glob("*.PDR"))) == 8)
        refused, accepted = (
            next(daac.glob(f"{esdt}*.0000.*.PDR")) for esdt in ("AM1EPHN0", "AM1EPHH0")
        )
        accepted.with_suffix(".PAN").write_bytes(
            REFUSAL.replace(b"CHECKSUM VERIFICATION FAILURE", b"SUCCESSFUL")
        )
        refused.with_suffix(".PAN").write_bytes(REFUSAL)
        cut = paths(site.archive)[APRIL + 1]
        cut.write_bytes(cut.read_bytes()[:9000])

        page.goto(site.url)
        expect(page.locator("#hand-offs")).to_contain_text(refused.name)
        expect(page.locator("#failed")).to_contain_text("is damaged")
        run_shown(page.locator("#rejected code"))
        expect(page.locator("#rejected")).to_contain_text("None.")
        assert page.locator("#hand-offs, #failed").count() == 2

        run_shown(page.locator("#hand-offs code").first)
        expect(page.locator("#hand-offs")).to_have_count(0)
        site.settle()
        assert not accepted.exists()
        attitude = paths(site.archive, "AM1ATTN0")
        page.locator("#failed a").click()
        expect(page.locator("#state")).to_contain_text("is damaged")
        run_shown(page.locator("#state code"))
        expect(page.locator("#state strong")).to_have_text("Passed:")
        assert paths(site.archive, "AM1ATTN0") == attitude

        # A change that keeps the size is found too, with nobody looking at that segment.
        attitude[APRIL + 1].write_bytes(attitude[APRIL + 1].read_bytes()[:-9] + bytes([1] * 9))
        page.goto(site.url)
        expect(page.locator("#edos-attitude .cell.failed")).to_have_count(1)
        run_shown(page.locator("#failed code").first)
        expect(page.locator("#failed")).to_have_count(0)

        # A refusal clears once its granule is superseded, and is not offered again.
        site.until(refused.exists)
        refused.with_suffix(".PAN").write_bytes(REFUSAL)
        site.until(lambda: site.status()["failed_handoffs"])
        site.run("reprocess", "2021-04-09", "--force")
        page.goto(site.url)
        expect(page.locator("#verdict h1")).to_contain_text("All is well")
        assert "No hand-off has failed" in site.run("resend").output
        assert not refused.exists()
        page.get_by_role("link", name="Offers").click()
        page.get_by_label("State").select_option("superseded")
        page.get_by_role("button", name="Show").click()
        expect(page.locator("#offers td.name")).to_have_text([refused.stem])


def test_lists_empty_days_usable_share_and_a_phone(tmp_path, page):
    spikes = [Fault("spike", at(APRIL, 100 * step), 1) for step in range(1, 61)]
    safe_mode = [Fault("safe-mode", at(APRIL + 1, 1000), 5000)]
    with Site(tmp_path) as site:
        site.serve().drop(
            edos([0], spikes), edos([1], safe_mode), edos([12 * day for day in range(2, 9)])
        )
        site.settle()
        page.goto(site.url)
        page.get_by_role("link", name="Earlier").click()
        expect(page.locator("#ephemeris th[scope=row]")).to_have_text(["2021-04-10", "2021-04-09"])
        assert page.locator("#ephemeris tr").nth(1).locator(".missing").count() == 12

        expect(page.locator("#edos-attitude .share")).to_have_text("29%")

        page.get_by_role("link", name="Segments").click()
        page.get_by_label("To").fill("2021-04-09")
        page.get_by_role("button", name="Show").click()
        expect(page.locator("#segments tr", has_text="missing").first).to_contain_text("22:00")
        page.get_by_label("State").select_option("needs replacement")
        page.get_by_role("button", name="Show").click()
        expect(page.locator("#segments td a")).to_have_count(1)

        page.goto(f"{site.url}/segment/edos-attitude/2021-04-09T02:00:00Z")
        expect(page.locator("#quality tr", has_text="Usable")).to_contain_text("28.8")
        page.set_viewport_size({"width": 375, "height": 700})
        page.goto(f"{site.url}/segment/ephemeris/2021-04-09T00:00:00Z")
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


def test_a_time_to_be_asked_for_is_never_broken_over_two_lines(tmp_path, page):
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
    with Site(tmp_path) as site:
        site.serve().drop(edos([0], [Fault("gap", at(APRIL, 3000), 400)]))
        page.goto(site.url)
        request = page.locator("#requests .item p").first
        expect(request).to_contain_text("Ask FDD for 2021-04-09T")
        for width in range(320, 1400, 40):
            page.set_viewport_size({"width": width, "height": 700})
            assert request.evaluate(lines_of_each_time) == [1, 1], width
