"""PDRs in and replies out; granules handed on, and listed for programs downstream."""

import json
import os
import shutil
import socket
import subprocess
from pathlib import Path
from tempfile import mkdtemp

import pvl
import pytest

from dprep.files.stored import sha256
from dprep.formats.daac import pdr
from dprep.settings.load import load
from dprep.simulator.deliveries import Fault
from tests.harness.deliveries import APRIL, at, edos, listing, simulator, write
from tests.harness.fleet_under_faults import Fleet, saboteur
from tests.harness.live_station import (
    Site,
    body,
    certificates,
    free_port,
    ftp_server,
    get,
    program,
    until,
)
from tests.harness.products import paths
from workers.folder.spool import Push
from workers.outbox import ftp


def said(site, name):
    path = site.root / "replies" / name
    site.until(path.exists)
    return pvl.load(path).getall("DISPOSITION")


@pytest.mark.long
def test_pdrs_and_checksum_files_before_and_after_their_data(tmp_path):
    outside = write(tmp_path / "outside", edos([8]))
    described = edos([1]) | {"b.met": b"GROUP = INVENTORYMETADATA\nEND\n" * 9}
    data_set = simulator.edos(APRIL + 2, record=True)
    with ftp_server(tmp_path / "ftp") as url, Site(tmp_path) as site:
        site.configure(
            {"station.wait_seconds": 4, "replies.to": "edos@example.org", "replies.ftp_url": url}
        )
        site.serve().drop({"a.PDR": listing(edos([0]), "/from/edos")}, described)
        site.drop(
            {"out.PDR": listing(edos([8]), "../../outside"), "abs.PDR": listing(edos([8]), outside)}
        )
        site.drop(
            {"junk.PDR": b"no = PDR;\n", "size.PDR": listing(edos([5]), size=7)},
            edos([5], [Fault("spike", at(APRIL + 5), 1)]),
        )
        site.until(lambda: "waits for a PDR" in site.log)
        write(site.inbox / "from/edos", edos([0]))
        site.drop({"b.pdr": listing(described, types={"b.met": "METADATA"})}, edos([3]))
        site.drop(data_set, {"c.PDR": listing(data_set, types={list(data_set)[1]: "METADATA"})})
        assert [said(site, f"{name}.PAN") for name in "abc"] == [["SUCCESSFUL"]] * 3
        assert list(site.root.glob("raw/**/b.met")) and "b.met" not in site.reasons()
        assert said(site, "junk.PDRD") == ["INVALID PVL STATEMENT"] and said(site, "size.PAN") == [
            pdr.WRONG_SIZE
        ]
        assert said(site, "out.PAN") == said(site, "abs.PAN") == [pdr.NOT_FOUND]
        site.settle()
        assert (
            list(paths(site.archive)) == list(range(APRIL, APRIL + 4))
            and len(list(outside.iterdir())) == 1
        )

        # Long after their data: one that agrees, and one that may be about another delivery.
        site.drop({"again.PDR": listing(edos([0])), "late.PDR": listing(edos([3]), md5="0" * 32)})
        assert said(site, "again.PAN") == ["SUCCESSFUL"] and said(site, "late.PAN") == [
            pdr.WRONG_CHECKSUM
        ]
        site.settle()
        (told,) = (body(m) for m in site.mail() if "not as listed: late.PDR" in m["Subject"])
        assert APRIL + 3 in paths(site.archive) and "dprep withdraw" in told

        (sound, data), (spoilt, _) = edos([3, 4]).items()
        sums = {
            f"{sound}.sha256": f"{sha256(data)}  {sound}\n",
            f"{spoilt}.md5": f"{'1' * 32} *{spoilt}\r\n",
        }
        site.drop(edos([3, 4]), {name: text.encode() for name, text in sums.items()})
        site.until(lambda: f"Checked the files of {spoilt}.md5" in site.log)
        site.settle()
        site.assert_same_as_process(edos(range(4)))
        assert pdr.WRONG_CHECKSUM in site.reasons()[spoilt] and not set(sums) & set(site.reasons())
        replies = {path.name: path.read_bytes() for path in (site.root / "replies").iterdir()}
        assert {
            path.name: path.read_bytes() for path in (tmp_path / "ftp/drop").iterdir()
        } == replies
        assert sorted(
            m["Subject"][8:] for m in site.mail() if m["To"] == "edos@example.org"
        ) == sorted(replies)


@pytest.mark.long
def test_a_kill_at_each_step_loses_and_doubles_no_reply_and_no_offer(tmp_path):
    steps = [
        *(
            ("os.rename", text)
            for text in (
                "raw/manifests/",
                "unsettled/manifest.",
                "state/arrivals/",
                "/.unsent",
                "root/replies/",
            )
        ),
        ("os.link", "letters/reply-"),
        ("os.remove", "unsettled/manifest."),
        *(
            ("os.rename", text)
            for text in ("daac/staged/", "daac/AM1", "offers/offered/", "offers/accepted/")
        ),
        ("shutil.rmtree", "daac/staged/"),
    ]
    settings = {
        "replies.to": "edos@example.org",
        "handoff.folder": "daac",
        "station.lease_seconds": 0.5,
    }
    with Fleet(tmp_path, settings, env=saboteur(tmp_path, *steps)) as fleet:
        fleet.launch("redis", "watch", "schedule", "worker", "mailer")
        fleet.drop({"a.PDR": listing(edos([0]))}, edos([0]))
        taken = []

        def collect():
            """As the other ends do: each takes away what it has read."""
            for path in (*fleet.root.glob("replies/[!.]*"), *fleet.root.glob("daac/*.PDR")):
                taken.append(path.name)
                if path.suffix == ".PDR":
                    path.with_suffix(".PAN").write_text(
                        'MESSAGE_TYPE = SHORTPAN;\nDISPOSITION = "SUCCESSFUL";\n'
                    )
                path.unlink(missing_ok=True)
            return len(taken) >= 5 and not list(fleet.root.glob("daac/**/AM1*"))

        fleet.until(collect)
        fleet.settle()
        collect()
        assert (
            len(taken) == len(set(taken)) == 5
            and "a.PAN" in taken
            and len(fleet.mailbox.messages) == 1
        )
        assert len(list(tmp_path.glob("struck*"))) == len(steps)


@pytest.mark.long
def test_granules_are_handed_on_and_listed(tmp_path):
    daac, page = tmp_path / "daac", "/segment/ephemeris/2021-04-09T04:00:00Z"

    def offered():
        return sorted(path.stem for path in daac.glob("*.PDR"))

    def listed(query):
        status, text = get(query if "://" in query else f"{site.url}/api/granules?{query}")
        return json.loads(text) if status == 200 else status

    with Site(tmp_path) as site:
        site.drop(edos([0]))
        site.serve().settle()
        assert "handoff.folder" in site.run("resend", "2021-04-09", status=2).stderr
        site.stop()
        site.configure({"handoff.folder": str(daac), "handoff.reply_seconds": 5})
        site.drop(edos([2]))
        site.serve().until(lambda: len(offered()) == 4)
        assert all("A2021099.0400" in name for name in offered())
        silent, refused, hdf, native = offered()
        (group,) = pvl.load(daac / f"{native}.PDR").getall("FILE_GROUP")
        specs = group.getall("FILE_SPEC")
        assert [one["FILE_ID"] for one in specs] == [native, f"{native}.met", f"{native}.cmr.json"]
        for one in specs:
            crc, size, _ = subprocess.check_output(
                ["cksum", Path(one["DIRECTORY_ID"], one["FILE_ID"])]
            ).split()
            assert (int(crc), int(size)) == (one["FILE_CKSUM_VALUE"], one["FILE_SIZE"])

        success = 'MESSAGE_TYPE="SHORTPAN";\nDISPOSITION="SUCCESSFUL";\n'
        (daac / f"{hdf}.pan").write_text(success)
        (daac / f"{refused}.PDRD").write_text(
            'MESSAGE_TYPE = SHORTPDRD;\nDISPOSITION = "INVALID FILE COUNT";\n'
        )
        site.until(lambda: sum("Hand-off failed" in subject for subject in site.subjects()) == 3)
        assert offered() == [silent, refused, native] and not list(daac.rglob(f"{hdf}*"))
        assert (
            sum(
                "INVALID FILE COUNT" in body(m) and f"{refused}.PDR" in body(m) for m in site.mail()
            )
            == 1
        )
        assert "Accepted" in site.page(page) and "no answer in 5 s" in site.page(page)
        assert "3 failed hand-offs" in site.banner()

        site.run("reprocess", "2021-04-09T04:00:00Z", "--stream=ephemeris", "--force")
        site.run("resend", "2021-04-09T00:00:00Z", "2021-04-09T02:00:00Z")
        site.run("resend", "--stream=edos-attitude")
        site.until(lambda: native not in offered())  # it had failed, and is now superseded
        site.until(lambda: len(offered()) == 2 + 2 + 4 and not (daac / f"{refused}.PDRD").exists())

        (found,) = listed("esdt=AM1EPHN0&from=2021-04-09T05:00:00Z&to=2021-04-10")["granules"]
        data = paths(site.archive)[APRIL + 2].read_bytes()
        assert (found["sha256"], found["bytes"], get(found["url"])[1]) == (
            sha256(data),
            len(data),
            data,
        )
        assert (found["start"], found["orbits"], found["qa"]["flag"]) == (
            "2021-04-09T04:00:00Z",
            [17002, 17003],
            "Passed",
        )
        assert not listed("esdt=AM1EPHN0&from=2021-04-09T02:00:00Z&to=2021-04-09T04:00:00Z")[
            "granules"
        ]
        names, following = [], "limit=3"
        while following:
            answer = listed(following)
            names, following = names + [one["name"] for one in answer["granules"]], answer["next"]
        assert sorted(names) == sorted(
            p.name for p in site.archive.glob("*/*/*/*") if p.suffix != ".met"
        )
        assert [listed(query) for query in ("esdt=../x", "from=soon", "limit=0", "after=x")] == [
            400
        ] * 4


@pytest.mark.skipif(os.geteuid() != 0, reason="vsftpd as it comes needs root")
def test_a_push_to_vsftpd(tmp_path, request):
    """Its demand that the TLS session be used again is left on."""
    authority, certificate = certificates(tmp_path)
    port, home = free_port(), Path(mkdtemp())
    request.addfinalizer(lambda: shutil.rmtree(home))
    home.chmod(0o755)  # the account must be able to reach it
    (home / "drop").mkdir()
    (home / "drop").chmod(0o777)
    options = {
        **dict.fromkeys(("listen", "anonymous_enable", "write_enable", "ssl_enable"), "YES"),
        **dict.fromkeys(("anon_upload_enable", "anon_mkdir_write_enable", "allow_anon_ssl"), "YES"),
        **{"anon_other_write_enable": "YES", "listen_address": "127.0.0.1", "listen_port": port},
        **{"anon_root": home, "rsa_cert_file": certificate, "secure_chroot_dir": home},
    }
    text = "".join(f"{key}={value}\n" for key, value in options.items())
    with Site(tmp_path, {"mail.ca_file": str(authority)}) as site:
        site.spawn([program("vsftpd"), write(tmp_path, {"conf": text.encode()}) / "conf"])
        until(lambda: not socket.socket().connect_ex(("127.0.0.1", port)))
        settings = load(site.root / "station.toml")
        url = f"ftps://anonymous:x@127.0.0.1:{port}/drop"
        for name, outdated in (("a.PDRD", "a.PAN"), ("a.PAN", "a.PDRD")):
            item = Push(name, "", "", f"from/edos/{name}", (outdated,))
            ftp.push(tmp_path / "conf", item, url, settings, tmp_path / "marks")
        assert {p.name: p.read_text() for p in home.glob("drop/from/edos/*")} == {"a.PAN": text}
