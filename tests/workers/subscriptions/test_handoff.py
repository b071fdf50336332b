"""Names that come again, verdicts that are undone, and offers that are taken back.

The parts are called by hand against a real Redis server, on a clock that the test winds on.
"""

import gzip
import hashlib
import itertools
import random
import shutil
import struct
import subprocess
import time

import pytest

from dprep.errors import DprepError
from dprep.formats.daac import pdr
from dprep.intake.listings import Mismatch
from dprep.settings.station import StationSettings
from dprep.simulator.deliveries import Fault
from tests.harness.command_line import dprep
from tests.harness.deliveries import APRIL, at, edos, listing, simulator
from tests.harness.live_station import SEEDS
from tests.harness.operator_desk import DAY, GRACE, NO, WAIT, YES
from tests.harness.reference_data import REPOSITORY
from workers.folder.offers import Event, Offers, OfferState, following
from workers.ingest import claims
from workers.ingest.claims import Claim, Copy, Match, Outcome, VerifiedBy


def day(step, name="L0.PDS"):
    return {name: next(iter(edos([step]).values()))}


def md5(files):
    return {
        f"{n}.md5": f"{hashlib.md5(data).hexdigest()}  {n}\n".encode() for n, data in files.items()
    }


def spoilt(files):
    return {name: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:] for name, data in files.items()}


@pytest.mark.parametrize("lead", [10 * GRACE, 3 * WAIT])
def test_todays_checksum_never_condemns_yesterdays_file(desk, lead):
    desk.after(0, day(0))
    desk.after(DAY, md5(day(1)))
    desk.after(lead)
    assert desk.in_use() == [0] and len(desk.mailed("not as listed")) == (lead > WAIT)
    desk.after(0, day(1))
    desk.after(DAY)
    assert desk.in_use() == [0, 1] and not desk.site.reasons()


@pytest.mark.parametrize("record_first", [True, False])
def test_a_file_blamed_for_another_is_acquitted_when_that_one_comes(desk, record_first):
    for files in (day(0), md5(day(1)))[:: -1 if record_first else 1]:
        desk.after(1, files)
    desk.after(2 * GRACE)
    assert list(desk.site.reasons()) == ["L0.PDS"]
    desk.after(1, day(1))
    desk.after(DAY)
    assert desk.in_use() == [0, 1] and not desk.site.reasons()


def test_a_record_speaks_only_of_its_own_folder_and_only_until_it_is_satisfied(desk):
    desk.after(0, {"a/L0.PDS.md5": md5(day(0))["L0.PDS.md5"]})
    desk.after(1, day(1, "b/L0.PDS"))
    desk.after(1, day(0, "a/L0.PDS") | {"x.PDR": listing(day(2, "x") | day(9, "never"))})
    desk.after(1, day(2, "x"))
    desk.after(5 * GRACE, day(3, "x"))
    desk.after(DAY)
    assert desk.in_use() == [0, 1, 2, 3] and not desk.site.reasons()


def test_a_construction_record_never_condemns_other_times_under_its_names(desk):
    (packets, _), (record, text) = simulator.edos(APRIL + 1, record=True).items()
    desk.after(0, day(0, packets))
    desk.after(DAY, {record: text})
    desk.after(2 * WAIT)
    assert desk.in_use() == [0] and list(desk.site.reasons()) == [record]


@pytest.mark.parametrize("by", ["checksum", "checksum first", "construction record"])
@pytest.mark.long
def test_a_verdict_outlives_prune_and_is_overruled_by_restore(desk, by):
    (name, data), (record, text) = simulator.edos(APRIL, record=True).items()
    files = {name: data[:-6400]}
    verdict = {record: text} if by == "construction record" else md5({name: data})
    for one in (files, verdict)[:: -1 if by == "checksum first" else 1]:
        desk.after(1, one)
    desk.after(2 * WAIT)
    assert not desk.in_use() and name in desk.site.reasons()
    desk.order("prune", "--older-than", 0)
    assert "Restored" in desk.order("restore", name) and name not in desk.site.reasons()
    desk.after(DAY)
    desk.site.assert_same_as_process(files)


def test_only_the_latest_pdr_of_a_name_has_an_answer_standing(desk):
    desk.after(0, {"a.PDR": b"no = PDR;\n"})
    desk.after(WAIT, {"a.PDR": listing(day(0))} | day(0))
    desk.after(1)
    assert desk.said("a.PAN") == ["SUCCESSFUL"] and not desk.said("a.PDRD")
    desk.after(DAY, {"a.PDR": listing(day(1, "never"))})
    assert not desk.said("a.PAN")
    desk.after(1, {"a.PDR": listing(day(2))} | day(2))
    desk.after(DAY)
    assert desk.said("a.PAN") == ["SUCCESSFUL"] and "never" in desk.mailed("not as listed")[0]
    assert len(list(desk.site.root.glob("raw/manifests/*/*/*/a.P[AD][NR]*"))) == 3 + 4
    assert "a.PDR" in desk.site.reasons()


def test_each_folder_and_each_long_name_gets_its_own_answer(desk):
    long = "n" * 250
    records = {"x/a.PDR": day(0, "one"), "y/a.PDR": day(1, "never"), f"{long}1.PDR": day(0, "one")}
    desk.after(0, {name: listing(files) for name, files in records.items()} | day(0, "x/one"))
    desk.after(0, {f"{long}2.PDR": b"no = PDR;\n"})
    desk.after(2 * WAIT)
    assert desk.said("x/a.PAN") == desk.said(f"{long}1.PAN") == ["SUCCESSFUL"]
    assert desk.said("y/a.PAN") == [pdr.NOT_FOUND] and desk.said(f"{long}.PDRD")
    assert len(desk.mailed("not as listed: y/a.PDR")) == 1


def test_a_size_alone_does_not_pass_yesterdays_file_for_todays(desk):
    def by_size(files, note):
        lines = listing(files).splitlines(keepends=True)
        return {"a.PDR": note + b"".join(one for one in lines if b"CKSUM" not in one)}

    today = spoilt(day(0))
    desk.after(0, by_size(day(0), b"DAY=0;\n") | day(0))
    desk.after(DAY, by_size(today, b"DAY=1;\n"))
    desk.after(5 * GRACE)
    assert not desk.said("a.PAN")
    desk.after(0, today)
    assert desk.said("a.PAN") == ["SUCCESSFUL"]


def test_edoss_binary_pdr_gets_the_binary_pan(desk):
    header = b"\x09\0\x01\x06\x2a" + bytes(range(5, 24)) + b"L" * 40
    text = b"DAN_SEQ_NO = 0077;\n" + listing(day(1, "zz") | day(0, "aa"), "/d")
    desk.after(0, {"X1.PDR": header + text} | day(0, "aa") | spoilt(day(1, "zz")))
    desk.after(2 * GRACE)
    reply, days = (desk.site.root / "replies/X1.PAN").read_bytes(), time.time() / DAY - 9413
    stamp, length = struct.unpack_from(">I", reply, 5)[0], 40 + 2 * 257
    assert reply[:5] == b"\x0c\x01\x06\x01\x2a" and reply[9:18] == bytes(3) + header[12:18]
    assert stamp >> 17 == 2**14 + int(days) % 10000 and abs(stamp % 2**17 - days % 1 * DAY) < 60
    assert struct.unpack_from(">H4xI4xI4s", reply, 18) == (
        length,
        0x0C << 24 | length - 24,
        77,
        b"0002",
    )
    assert reply[40:] == b"".join(
        b"/d".ljust(216) + name.ljust(40) + code
        for name, code in ((b"aa", b"\x08"), (b"zz", b"\x03"))
    )
    assert "zz, disposition CHECKSUM" in dprep("inspect", desk.site.root / "replies/X1.PAN").output


def test_a_withdrawal_takes_back_what_it_can_and_names_the_rest(desk):
    desk.after(0, day(0))
    desk.after(2 * WAIT)
    accepted, refused, late, _ = desk.offered()
    (desk.daac / f"{accepted}.PAN").write_bytes(YES)
    (desk.daac / f"{refused}.PDRD").write_bytes(NO)
    desk.after(1)
    desk.order("withdraw", "L0.PDS")
    assert not desk.offered() and not list(desk.daac.glob("staged/*"))
    assert "No hand-off has failed" in desk.order("resend")
    assert "no product" in desk.order("resend", "2021-04-09", status=200)
    (desk.daac / f"{late}.PAN").write_bytes(YES)
    desk.after(1)
    named = [text.split("\n\n")[1].split() for text in desk.mailed("Withdrawn granules")]
    assert sorted(named) == [[accepted], [late]] and not list(desk.daac.glob("AM1*"))
    desk.order("restore", "L0.PDS")
    assert len(desk.offered()) == 4 and not {accepted, refused, late} & set(desk.offered())


def test_a_hand_off_folder_that_has_gone_is_an_outage(desk):
    desk.after(0)
    shutil.rmtree(desk.daac)
    desk.after(0, day(0) | day(2, "other"))
    desk.after(2 * WAIT)
    desk.order("withdraw", "other")
    due = Offers(desk.station.root).having(OfferState.DUE)
    assert not desk.daac.exists() and len(due) == 4
    assert "gone" in desk.station.store.parts.round("subscriptions").error
    desk.daac.mkdir()
    desk.after(1)
    assert desk.offered() == [one.granule for one in due]


def test_so_is_a_hand_off_folder_that_is_an_empty_mount_point(desk):
    desk.daac.mkdir()
    mount = ["mount", "-t", "tmpfs", "none", desk.daac]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("no right to mount a file system")
    try:
        desk.after(0)
    finally:
        subprocess.run(["umount", desk.daac], check=True)
    desk.after(0, day(0))
    desk.after(2 * WAIT)
    assert not list(desk.daac.iterdir())
    assert len(Offers(desk.station.root).having(OfferState.DUE)) == 4
    assert "not mounted" in desk.station.store.parts.round("subscriptions").error


def test_each_refusal_is_told_once_even_after_a_success(desk):
    desk.after(0, day(0))
    desk.after(2 * WAIT)
    first, second, third, _ = desk.offered()
    (desk.daac / f"{first}.PAN").write_bytes(YES)
    (desk.daac / f"{second}.PAN").write_bytes(YES.replace(b"SUCCESSFUL", b"FAILED"))
    (desk.daac / f"{second}.PDRD").write_bytes(NO)
    (desk.daac / f"{third}.PAN").write_bytes(b"<html>")
    desk.after(1)
    (desk.daac / f"{first}.PDRD").write_bytes(NO)
    desk.after(1)
    assert len(desk.site.status()["failed_handoffs"]) == 2
    desk.order("dismiss")
    desk.after(1)
    assert len(desk.mailed("Hand-off failed")) == 3 and len(desk.mailed("not understood")) == 1
    assert not desk.site.status()["failed_handoffs"]
    assert desk.order("resend").count("again") == 2 and first in desk.offered()


def test_the_station_reads_packed_and_many_file_records_as_process_does(desk):
    lines = b"".join(md5(day(0, "one") | day(1, "two") | day(2, "absent")).values())
    records = {"checksums.md5": lines, "a.PDR.gz": gzip.compress(listing(day(0, "one")))}
    desk.after(0, records | day(0, "one") | spoilt(day(1, "two")))
    desk.after(2 * WAIT)
    assert desk.in_use() == [0] and list(desk.site.reasons()) == ["two"]
    assert desk.said("a.PAN") == ["SUCCESSFUL"]


def test_bad_edos_attitude_asks_for_fdds_and_is_answered_by_it(desk):
    desk.after(0, edos([0], [Fault("attitude-spike", at(APRIL, 900), 200)]))
    desk.after(2 * WAIT)
    (asked,) = desk.mailed("Replacement attitude needed")
    assert "AM1ATTN0" in asked and len(desk.site.requests("open")) == 1
    desk.after(0, simulator.fdd_attitude(APRIL))
    desk.after(2 * WAIT)
    assert len(desk.mailed("Request closed")) == 1 and not desk.site.requests("open")


def test_a_hand_off_folder_that_s4p_would_misread_is_refused(desk):
    assert "handoff.folder" in desk.order("status", "--set=handoff.folder=/a b", status=2)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.long) for n in range(1, SEEDS))]
)
def test_random_orders_lose_nothing_and_hand_on_nothing_withdrawn(desk, seed):
    draw, out, accepted, answers = random.Random(seed), set(), set(), []
    for step in range(4):
        files = day(step, draw.choice(["L0.PDS", "L0.PDS", "other.PDS"]))
        record = draw.choice([{}, md5(files), {"a.PDR": listing(files)}, {"a.PDR": listing(files)}])
        sent = [files, record, *draw.choice([[], [files], [record]])]
        draw.shuffle(sent)
        if record and draw.random() < 0.3:
            sent.insert(draw.randint(0, sent.index(files)), spoilt(files))
        for one in sent:
            desk.after(draw.choice([1, 1, 2 * GRACE, 2 * WAIT]), one)
            answers += ["a.PDR"] * ("a.PDR" in one)
        desk.after(draw.choice([1, 3 * GRACE, DAY]))
        for name in desk.offered():
            if reply := draw.choice([YES, NO, None]):
                (desk.daac / f"{name}.PAN").write_bytes(reply)
                accepted |= {name} if reply is YES else set()
        if draw.random() < 0.5:
            out.add(undone := draw.randint(0, step))
            for data in (*day(undone).values(), *spoilt(day(undone)).values()):
                desk.order("withdraw", hashlib.sha256(data).hexdigest(), status=None)
        desk.after(0)
    desk.after(DAY)

    assert desk.in_use() == sorted(set(range(4)) - out)
    assert len(list(desk.site.root.glob("raw/manifests/*/*/*/a.PAN"))) == len(answers)
    stamps = tuple(f"A2021099.{2 * step:02}00" for step in out)
    assert not [path for path in desk.daac.rglob("*") if path.name[9:].startswith(stamps)]
    recalled = "".join(desk.mailed("Withdrawn granules"))
    assert all(name in recalled for name in accepted if name[9:].startswith(stamps))


def test_the_manual_has_both_tables_as_the_code_does():
    rows = [
        line.strip("|").split("|") for line in (REPOSITORY / "docs/daac.md").read_text().split("\n")
    ]
    rows = [[cell.strip() for cell in row] for row in rows]
    wrong = Mismatch(pdr.WRONG_SIZE, DprepError("DPREP_E_FILE_ACCESS", "too short"))
    copies = {
        Match.SOUND: [Copy(DAY)],
        Match.HELD: [Copy(DAY, held=True)],
        Match.REFUSED: [Copy(DAY, in_raw=False)],
        Match.WRONG: [Copy(DAY, mismatch=wrong)],
        Match.ALIKE: [Copy(0, verified_by=VerifiedBy.ANOTHER_RECORD)],
        Match.OTHER: [Copy(0, mismatch=wrong)],
        Match.PART: [Copy(DAY, incomplete=True)],
        Match.NOTHING: [],
    }
    times = StationSettings(wait_seconds=WAIT, grace_seconds=GRACE)
    waits = {"": 0, "`grace_seconds`": GRACE, "`wait_seconds`": WAIT}
    waits["twice `wait_seconds`"] = 2 * WAIT
    for match in Match:
        ((_, _, wait, outcome),) = (r for r in rows if r[0] == match.name.lower() and len(r) == 4)
        before, after = (
            claims.decide(Claim(DAY), copies[match], DAY + waits[wait] + step, times)
            for step in (-1, 0)
        )
        assert before.outcome is Outcome.WAITING
        assert (after.match, after.outcome) == (match, outcome.split(":")[0])
    for standing, event in itertools.product(OfferState, Event):
        listed = [
            row[2]
            for row in rows
            if row[0].startswith(f"{event}:")
            and (row[1] == "any" or standing in row[1].split(", "))
        ]
        assert (listed or [standing]) == [following(standing, event)]
