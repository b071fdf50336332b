import pytest

from dprep import DprepError
from dprep.settings.load import load
from tests.harness.command_line import dprep
from tests.harness.deliveries import text_variants, write
from tests.harness.reference_data import REPOSITORY

TOML = """# Réglages
[edos]
5050 = 1.0
absolute_limits = true
repair_method = "position"
[mail]
to = ["a@example.org"]
[[subscriptions]]
esdt = "AM1EPHN0"
"""


def test_set_beats_the_environment_which_beats_the_file(tmp_path, monkeypatch):
    file = write(
        tmp_path, {"a.toml": b"[station]\nwait_seconds=1\nlease_seconds=1\nsettle_seconds=1"}
    )
    monkeypatch.setenv("DPREP_STATION_LEASE_SECONDS", "2")
    monkeypatch.setenv("DPREP_STATION__SETTLE_SECONDS", "2")
    station = load(file / "a.toml", ["station.settle_seconds=3"]).station
    assert (station.wait_seconds, station.lease_seconds, station.settle_seconds) == (1, 2, 3)


def test_ordinary_variants_of_a_settings_file(tmp_path):
    shouted = TOML.upper().replace("A@EXAMPLE.ORG", "a@example.org")
    others = {"upper": shouted.encode(), "windows": TOML.encode("cp1252"), "clean": TOML.encode()}
    folder = write(tmp_path, text_variants(TOML), others)
    assert all(load(path) == load(folder / "clean") for path in folder.iterdir())
    assert load(folder / "clean").edos.interval_seconds == 1


@pytest.mark.parametrize(
    "setting, message",
    [
        ("station.wait_second=5", "did you mean station.wait_seconds?"),
        ("statoin.wait_seconds=5", "did you mean station?"),
        ("edos.5050=0", "interval_seconds: Input should be greater"),
        ("edos.5050=nan", "finite"),
        ("edos.5031=9e9", "radius_min must not exceed radius_max"),
        ("edos.5058=3600", "must be 7200"),
        ("edos", "SECTION.NAME=VALUE"),
        ("mail.to=a@b\nBcc: c@d", "not a mail address"),
        ("mail.smtp_url=http://user:hunter2@x", "must start with smtp://"),
        ("station.redis_url=redis://x:port", "redis_url"),
        ("fdd_attitude.layout.fields.roll=f8@99", "runs past record_bytes"),
        ("subscriptions.esdt=MOD03", "esdt must be one of"),
    ],
)
def test_a_bad_setting_is_a_usage_error_that_says_what_to_do(tmp_path, setting, message):
    result = dprep("process", tmp_path, "--out", tmp_path, "--set", setting, status=2)
    assert message in result.stderr and "hunter2" not in result.stderr


@pytest.mark.parametrize(
    "text", [b"[edos\n", b"edos = 3", b"[edos]\nwindow_max = 'x'", b"#" * (5 << 20)], ids=range(4)
)
def test_a_bad_file_is_named(tmp_path, text):
    with pytest.raises(DprepError, match=r"BAD_INPUT_PARAM: .*bad\.toml: "):
        load(write(tmp_path, {"bad.toml": text}) / "bad.toml")


def test_the_annotated_file_states_the_real_defaults(tmp_path):
    text = (REPOSITORY / "config/station.toml").read_text().partition("# [[subscriptions]]")[0]
    live = text.partition("\n")[2].replace("\n# ", "\n")
    assert "\nwait_seconds = 14400" in live
    assert load(write(tmp_path, {"a": live.encode()}) / "a") == load()


def test_a_station_of_a_later_format_is_left_alone(tmp_path):
    write(tmp_path, {"format.json": b'{"format": 3, "id": "x"}'})
    assert "format 3" in dprep("serve", tmp_path, status=200).stderr
    assert "not a station" in dprep("status", tmp_path / "elsewhere", status=200).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["format.json"]


@pytest.mark.parametrize(
    "setting",
    [
        "mail.smtp_url=smtp://me:s3cret@host:port",
        "mail.smtp_url=smtp://me:s3/cret@host",
        "mail.smtp_url=smpt://me:s3cret@host",
        "mail.smtp_ulr=smtp://me:s3cret@host",
        "mail.smtp_url smtp://me:s3cret@host",
        "station.redis_url=redis://:s3cret@[host",
        "station.redis_url=redis://:s3cret@127.0.0.1?colour=red",
        "station.redis_url=redis://127.0.0.1?password=s3cret&db=three",
        "replies.ftp_url=ftp://me:s3#cret@host",
        "mail.to=smtp://me:s3cret@host",
    ],
)
def test_no_mistake_in_a_url_shows_its_password(tmp_path, setting):
    said = dprep("watch", tmp_path / "root", "--set", setting, status=2).output
    assert "cret" not in said and "s3" not in said and not (tmp_path / "root").exists()
