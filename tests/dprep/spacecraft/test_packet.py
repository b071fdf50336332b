"""Every layout that a description can give, from `simulate` through `process` to a reader."""

import io
import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dprep import Timeline
from dprep.formats.level0 import ancillary, numbers
from dprep.spacecraft import known
from dprep.spacecraft.packet import Number
from dprep.streams import Form
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, at, write
from tests.harness.products import flagged
from tests.harness.reference_data import REPOSITORY, shared

HEAD = (REPOSITORY / "dprep/spacecraft/jpss-1.toml").read_text().split("# Confirmed on")[0]
HEAD = HEAD.replace('name = "JPSS-1"', 'name = "Mine"').replace('"JPSS1" ', '"MINE" ')
CDS = '{ offset = 6, code = "cds" }'
CALENDAR = (
    '{ code = "calendar", year = { offset = 6, type = "u2", bit_offset = 1, bits = 12 }, '
    'day = { offset = 7, type = "u2", bit_offset = 5, bits = 9 }, '
    'hour = { offset = 9, type = "u1" }, minute = { offset = 10, type = "u1" }, '
    'second = { offset = 11, type = "u1" } }'
)
WEEK = (
    '{ offset = 6, code = "seconds", epoch = "1980-01-06", scale = "gps", '
    'week = { offset = 14, type = "u2", bits = 13 } }'
)
VALID = 'valid = { offset = 17, type = "u1", bit_offset = 2, bits = 2, equals = 3 }'


def description(time=CDS, states="f8", attitude='frame = "j2000"', own_time="", ephemeris=""):
    text = f"{HEAD}[packet]\napid = 11\nbytes = 120\ninterval_seconds = 1.0\ntime = {time}\n"
    if states:
        text += (
            f'[packet.ephemeris]\nframe = "j2000"\n{ephemeris}\n'
            f'position = {{ offset = 20, type = "{states}", unit = "m" }}\n'
            f'velocity = {{ offset = 44, type = "{states}", unit = "m/s" }}\n'
        )
    text += f'[packet.attitude]\nform = "quaternion"\nscalar = "last"\n{attitude}\n'
    if "quaternion =" not in attitude:
        text += 'quaternion = { offset = 70, type = "f8" }\n'
    if own_time:
        text += f"apid = 12\nbytes = 104\ninterval_seconds = 0.5\ntime = {own_time}\n"
    return text


LAYOUTS = {
    "own packets": description(own_time=CDS),
    "own packets by calendar": description(time=CALENDAR, own_time=WEEK),
    "attitude alone": description(states=""),
    "frame to body": description(attitude='frame = "j2000"\ndirection = "frame-to-body"'),
    "valid states": description(ephemeris=VALID),
    "valid attitude": description(attitude=f'frame = "j2000"\n{VALID}'),
    "mil6": description(states="mil6"),
    "mil4": description(attitude='frame = "j2000"\nquaternion = { offset = 70, type = "mil4" }'),
    "bit fields": description(
        attitude='frame = "j2000"\nquaternion = '
        '{ offset = 70, type = "i4", bit_offset = 3, bits = 27, scale = 1.5e-8 }'
    ),
    **{
        f"{count} fine bytes": description(f'{{ offset = 6, code = "cuc", fine_bytes = {count} }}')
        for count in (0, 3)
    },
    **{
        frame: description(attitude=f'frame = "{frame}"')
        for frame in ("earth-fixed", "teme", "true-of-date", "mean-of-date", "icrf", "orbital")
    },
}


def described(folder, text):
    return f"--spacecraft={write(folder, {'mine.toml': text.encode()}) / 'mine.toml'}"


def read_back(folder, text):
    option = described(folder, text)
    kinds = ["--kind=edos"] + ["--kind=fdd-ephemeris"] * ("[packet.ephemeris]" not in text)
    dprep("simulate", folder / "raw", option, "--segments=1", "--start=2021-04-09", *kinds)
    process(folder / "raw", folder / "out", option)
    return Timeline(folder / "out").at(at(APRIL) + np.arange(10.3, 7000, 61))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return read_back(tmp_path_factory.mktemp("plain"), description())


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_reader_gets_the_same_flight_from_every_layout(tmp_path, plain, name):
    states = read_back(tmp_path, LAYOUTS[name])
    assert states.usable.all()
    assert np.abs(states.position - plain.position).max() < 0.05
    one, other = (Rotation.from_quat(s.quaternion, scalar_first=True) for s in (states, plain))
    assert np.degrees((one.inv() * other).magnitude().max()) * 3600 < 1


def test_a_packet_with_no_fix_is_a_missing_state_and_keeps_its_attitude(tmp_path):
    option = described(tmp_path, LAYOUTS["valid states"])
    dprep("simulate", tmp_path / "raw", option, "--segments=1", "--kind=edos")
    (path,) = (tmp_path / "raw").iterdir()
    rows = np.fromfile(path, np.uint8).reshape(-1, 120)
    rows[3000:3005, 17:68] = 0
    rows.tofile(path)
    process(path, tmp_path / "out", option)
    timeline = Timeline(tmp_path / "out")
    assert set(flagged(timeline.ephemeris_records())) >= set(range(3000, 3005))
    assert "5 repaired" in process(path, tmp_path / "again", option).output
    assert not flagged(timeline.attitude_records())


@pytest.mark.parametrize("seed", range(8))
def test_bit_fields_are_read_as_ccsdspy_reads_them(seed):
    import ccsdspy

    rng = np.random.default_rng(seed)
    rows = rng.integers(0, 256, (50, 40), np.uint8)
    rows[:, :6] = [0x08, 11, 0xC0, 0, 0, 33]
    rows[:, 3] = np.arange(50)
    kind = "ui"[seed % 2]
    offset, bit_offset, bits = (int(rng.integers(*r)) for r in ((6, 12), (0, 20), (2, 25)))
    fields = [
        ccsdspy.PacketField(
            f"c{at}", {"u": "uint", "i": "int"}[kind], bits, 8 * offset + bit_offset + at * bits
        )
        for at in range(3)
    ]
    theirs = ccsdspy.FixedLength(fields).load(io.BytesIO(rows.tobytes()))
    number = Number(offset=offset, type=f"{kind}4", bit_offset=bit_offset, bits=bits)
    ours = np.empty((50, 3))
    numbers.scaled(rows, number, ">", ours)
    assert ([theirs[f"c{at}"] for at in range(3)] == ours.T).all()


@pytest.mark.parametrize(
    ("kind", "code", "value"),
    [  # from the tables of MIL-STD-1750A
        ("mil4", "40000001", 1.0),
        ("mil4", "50000004", 10.0),
        ("mil4", "400000FF", 0.25),
        ("mil4", "80000000", -1.0),
        ("mil4", "9FFFFF04", -0.7500001 * 16),
        ("mil6", "4000007F0000", 0.5 * 2.0**127),
        ("mil6", "A00000FF0000", -0.375),
    ],
)
def test_mil_std_1750a_floats(kind, code, value):
    rows = np.frombuffer(bytes(6) + bytes.fromhex(code), np.uint8)[None]
    assert numbers.read(rows, Number(offset=6, type=kind), ">")[0, 0] == pytest.approx(value)


def cygnss():
    manual = (REPOSITORY / "docs/spacecraft.md").read_text()
    return re.search(r'(?s)```text\n(name = "CYGNSS.*?)```', manual)[1]


def test_cygnss_quaternions_and_calendar_are_those_that_ccsdspy_finds(tmp_path):
    import ccsdspy
    from ccsdspy.utils import split_by_apid

    (path,) = shared("other-flights/CYGNSS*")
    fields = [ccsdspy.PacketField("second", "uint", 6, 102)]
    fields += [ccsdspy.PacketField("microsecond", "uint", 20, 108)]
    fields += [ccsdspy.PacketField(f"q{at}", "int", 32, 216 + 32 * at) for at in range(4)]
    fields += [ccsdspy.PacketField("last", "uint", 8, 139 * 8)]
    theirs = ccsdspy.FixedLength(fields).load(split_by_apid(str(path))[393])

    option = described(tmp_path, cygnss())
    process(path, tmp_path / "out", option, status=216)
    timeline = Timeline(tmp_path / "out")
    times = timeline.attitude_records()["time"]
    assert len(times) == 40
    seconds = theirs["second"] + theirs["microsecond"] / 1e6
    assert np.abs((times - 10) % 60 - seconds).max() < 1e-6

    states = timeline.at(times)
    sent = Rotation.from_quat(np.stack([theirs[f"q{at}"] for at in range(4)], 1)[states.usable])
    got = Rotation.from_quat(states.quaternion[states.usable], scalar_first=True)
    assert np.count_nonzero(states.usable) >= 36
    assert np.degrees((got.inv() * sent).magnitude().max()) * 3600 < 1

    said = dprep("inspect", path, option).output
    assert "2022-03-2" in said
    assert f"{theirs['q3'][0] / 2_048_000_000:.4f}"[:-1] in said


@pytest.mark.parametrize(
    ("text", "key"),
    [
        (description(attitude='frame = "j2000"\napid = 12\nbytes = 110'), "attitude.interval_sec"),
        (description(own_time=CDS).replace("apid = 12", "apid = 11"), "packet.attitude.apid"),
        (description(own_time=CDS).replace("= 104", "= 80"), "packet.attitude.quaternion.offset"),
        (description(attitude='frame = "j2000"\ndirection = "up"'), "packet.attitude.direction"),
        (description(ephemeris=VALID.replace("= 3", "= 4")), "packet.ephemeris.valid.equals"),
        (description(CALENDAR.replace("hour", "microsecond")), "packet.time.hour"),
        (description('{ offset = 6, code = "cuc", fine_bytes = 5 }'), "packet.time.fine_bytes"),
        (description(ephemeris=VALID.replace(", bits = 2", "")), "packet.ephemeris.valid"),
    ],
    ids=range(8),
)
def test_a_mistake_in_a_description_is_reported_with_its_key(tmp_path, text, key):
    result = dprep("simulate", tmp_path / "raw", described(tmp_path, text), status=None)
    assert result.exit_code
    assert key in result.stderr


def test_bits_alone_masks_a_week(tmp_path):
    option = described(tmp_path, description(WEEK))
    dprep("simulate", tmp_path / "raw", option, "--segments=1", "--kind=edos")
    craft = known.chosen(str(tmp_path / "mine.toml"))
    rows = np.fromfile(next((tmp_path / "raw").iterdir()), np.uint8).reshape(-1, 120)
    before = ancillary.decode(io.BytesIO(rows.tobytes()), craft, Form.LEVEL0).records["time"]
    rows[:, 14] |= 0xE0
    after = ancillary.decode(io.BytesIO(rows.tobytes()), craft, Form.LEVEL0).records["time"]
    assert (after == before).all()
