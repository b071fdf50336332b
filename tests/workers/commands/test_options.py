"""An option, a parameter or a line of input is obeyed, refused or named. Never passed over."""

import hashlib
import re

import pytest

from dprep.settings.load import load
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, edos, packed, simulator, text_variants, write
from tests.harness.live_station import Site, get
from tests.harness.operator_desk import WAIT
from workers.station import Station

PART = {"part": packed(simulator.ancillary(APRIL)[1000:2000])}


@pytest.mark.long
def test_a_running_station_names_what_it_does_not_use(tmp_path, monkeypatch):
    subscription = '[[subscriptions]]\nname = "x"\nfailed_pge = "any"\nmissing_percent = 5'
    with Site(tmp_path, toml=subscription) as site:
        site.serve("--why=the first start", orbit=17000)
        site.drop(PART, {"all.md5": b"0" * 32 + b"  other\n# a comment\n123  part\n"})
        site.until(lambda: "line 3 is malformed" in site.log and "stored as" in site.log)
        assert re.search(r"Arrived: part.*T00:17:0.*T00:34:0", site.log)
        assert "missing_percent of subscription 'x' is not used" in site.log
        assert "the first start" in site.run("history", "2021-04-09").output
        for query in (
            "/api/granules?estd=AM1EPHN0",
            "/api/granules?limit=1&limit=2",
            "/?day=3",
            "/segments?state=sad",
        ):
            assert get(site.url + query)[0] == 400
        monkeypatch.setenv("DPREP_EDSO_SALVAGE", "true")
        assert "$DPREP_EDSO_SALVAGE is not used" in site.run("status").stderr


@pytest.mark.long
def test_a_command_cannot_change_the_settings_of_products(desk, monkeypatch, tmp_path):
    desk.after(0, PART)
    desk.after(2 * WAIT)
    station, site = desk.station, desk.site
    station.keep_settings()
    station.kept_settings.record(station.settings)
    own = site.root / "station.toml"
    other = write(tmp_path, {"other.toml": b"edos.5008 = 30\n" + own.read_bytes()}) / "other.toml"

    for option in ("--set=edos.5008=30", f"--config={other}"):
        said = site.run("reprocess", "2021-04-09", option, status=2).stderr
        assert "edos.ephemeris_long_gap would have no effect" in said
        assert "would have no effect" in site.run("release", option).stderr
    said = site.run("reprocess", "2021-04-09", "--set=Station.Wait-Seconds=5").stderr
    assert "--set station.wait_seconds is not used by `dprep reprocess`" in said
    for harmless in ("--set=edos.5008=58", f"--config={own}"):
        assert not site.run("reprocess", "2021-04-09", harmless).stderr
    assert not site.run("health", "--set=station.stuck_seconds=9", status=None).stderr

    with monkeypatch.context() as patch:
        patch.setenv("DPREP_EDOS_SALVAGE", "true")
        assert "edos.salvage would have no effect" in site.run("reprocess", "2021-04-09").stderr
    own.write_bytes(other.read_bytes())
    assert "send SIGHUP" in site.run("reprocess", "2021-04-09").stderr


def test_a_good_config_serves_while_the_stations_own_file_is_broken(tmp_path):
    root = Station.open(tmp_path / "root", create=True).root.path
    write(root, {"station.toml": b"[broken", "good.toml": b"mail.to = ['a@example.org']"})
    assert "No data yet" in dprep("status", root, "--config", root / "good.toml").output


@pytest.mark.parametrize(
    ("command", "warning"),
    [
        ("boot ROOT --initial-orbit 1@2021-099 --initial-orbit 2@2021-099", "given 2 times"),
        ("release ROOT --why one --why two", "--why is given 2 times"),
        ("status ROOT --set mail.to=a@example.org", "mail.to is not used by `dprep status`"),
        ("prune ROOT --older-than 1 --dry-run --why tidy", "--why is not kept"),
        ("config terra --spacecraft jpss-1", "--spacecraft is not used"),
        ("simulate OUT --segments 1 --gap 5@2020-01-01", "does not begin within"),
        ("simulate OUT --segments 1 --attitude-gap 5@2021-099", "without --kind fdd-attitude"),
        ("inspect IN/part --set web.port=1", "--set web.port is not used by `dprep inspect`"),
        ("process IN --out OUT --initial-orbit 1 --set station.wait_seconds=1", "is not used"),
        ("process IN --out OUT --initial-orbit 1 --initial-orbit 2", "for the same segment"),
        ("process IN --out OUT --initial-orbit 1 --initial-orbit 2@2020-001", "no segment lies"),
    ],
)
def test_an_option_that_has_no_effect_is_named(tmp_path, command, warning):
    places = {
        "ROOT": Station.open(tmp_path / "root", create=True).root.path,
        "IN": write(tmp_path / "in", PART),
        "OUT": tmp_path / "out",
    }
    words = re.sub("ROOT|IN|OUT", lambda name: str(places[name[0]]), command).split()
    result = dprep(*words, status=None)
    assert warning in result.output and result.exit_code in (0, 216)


def test_a_span_that_runs_backwards_is_refused(tmp_path):
    root = Station.open(tmp_path / "root", create=True).root.path
    dprep("status", root, "--from=2021-04-09", "--to=2021-04-01", status=2)


@pytest.mark.parametrize("saved_as", ["crlf", "utf16", "bom"])
def test_process_names_each_line_of_a_checksum_file_that_checks_nothing(tmp_path, saved_as):
    right = hashlib.md5(PART["part"]).hexdigest()
    text = f"{'0' * 32}  part\n{right}  part\n{right}  absent\nnonsense\n12  short\n"
    raw = write(tmp_path / "in", PART, {"all.md5": text_variants(text)[saved_as]})
    (raw / "link").symlink_to(write(tmp_path / "elsewhere"))
    said = process(raw, tmp_path / "out", status=216).output
    assert "line 1 is not used: a later line" in said
    assert "each of lines 4, 5 is malformed" in said
    assert "not checked, as not given: 1 file (absent)" in said
    assert "link, a link to a folder" in said


def test_an_orbit_number_with_no_ephemeris_is_named(tmp_path):
    raw = write(tmp_path / "in", simulator.fdd_attitude(APRIL))
    assert "The orbit number is not used" in process(raw, tmp_path / "out").output


def test_a_pge_names_each_part_of_its_pcf_that_it_does_not_use(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path,) = write(tmp_path / "in", edos([1])).iterdir()
    pcf = dprep("config", "edos").output.replace("1000|current|", f"1000|{path.name}|{path.parent}")
    write(tmp_path, {"plain.pcf": re.sub(r"(?m)^998\|.*", "998|orbit|17000", pcf).encode()})
    assert "Warning" not in dprep("pge", "edos", "--pcf=plain.pcf").output

    pcf = re.sub(
        r"(?m)^998\|.*", "998|orbit|17000\n998|orbit|5\n5999|a slip|1\n10117|theirs|1", pcf
    )
    pcf = pcf.replace(
        "?   PRODUCT OUTPUT", "1011|a||||\n1700|b||||\n1700|c||||\n?   PRODUCT OUTPUT"
    )
    write(tmp_path, {"job.pcf": re.sub(r"(?m)^999\|.*", "999|profile|4", pcf).encode()})
    said = dprep("pge", "edos", "--pcf=job.pcf", "--set=fdd_attitude.5050=1").output
    assert re.findall(r"logical ID (\d+)", said) == ["5999", "998", "1011", "1700"]
    assert "--set fdd_attitude.interval_seconds is not used" in said


def test_settings_that_others_make_pointless(tmp_path):
    text = """
        station.redis_url = "redis://127.0.0.1"
        station.redis_server = "valkey-server"
        [[subscriptions]]
        name = "twice"
        failed_pge = "any"
        [[subscriptions]]
        name = "Twice"
        esdt = "AM1EPHN0"
        ftp_url = "ftp://127.0.0.1/x"
    """
    found = load(write(tmp_path, {"a.toml": text.encode()}) / "a.toml").without_effect()
    assert [one.split()[0] for one in found] == ["station.redis_server", "only", "ftp_url"]
    assert not load().without_effect()
