"""A good packet that has arrived is used, and a bad packet costs only itself."""

import io
import sys

import numpy as np
import pytest

from dprep.formats.level0 import resync
from dprep.intake import steps
from dprep.intake.steps import Arrival, Refused
from dprep.settings.load import load
from dprep.spacecraft import known
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, write
from tests.harness.jpss_passes import (
    JPSS,
    MARKER,
    SALVAGE,
    SIZE,
    cut_into_passes,
    flight,
    redated,
    with_debris,
    wrapped,
)
from tests.harness.live_station import SEEDS
from tests.harness.products import all_records, granules, logs, paths

ESDTS = ("J01EPHN0", "J01ATTN0")


def products(out):
    return {
        (esdt, segment): (granule.records.tobytes(), granule.orbits.tobytes())
        for esdt in ESDTS
        for segment, granule in granules(out, esdt).items()
    }


def made(folder, files, *options, status=None):
    """The files arrive in the order given."""
    write(folder / "in", files)
    inputs = [folder / "in" / name for name in files]
    result = process(inputs, folder / "out", *JPSS, *options, status=status)
    return products(folder / "out"), result


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("has_debris", [False, True])
@pytest.mark.long
def test_passes_give_the_products_of_one_file_of_every_sound_packet(tmp_path, seed, has_debris):
    rng = np.random.default_rng(seed)
    rows = flight(12_000)
    files = {}
    sound = []
    passes = cut_into_passes(rng, len(rows))
    for at in rng.permutation(len(passes)):
        if has_debris:
            files[f"pass{at}"], numbers = with_debris(rng, rows, passes[at])
        else:
            files[f"pass{at}"], numbers = wrapped(rng, rows[passes[at]]), passes[at]
        sound.extend(numbers)

    merged, result = made(tmp_path / "passes", files, *(SALVAGE if has_debris else ()))
    whole, _ = made(tmp_path / "whole", {"whole": rows[np.unique(sound)].tobytes()})
    assert result.exit_code in (0, 216), result.output
    assert len(whole) >= 4
    assert merged == whole


def test_input_pointer_names_each_file_that_gave_a_packet_and_no_other(tmp_path):
    rows = flight(7200)
    files = {
        "hidden": rows[3000:3100].tobytes(),
        "early": rows[:5000].tobytes(),
        "late": np.delete(rows[2000:], slice(1500, 1700), axis=0).tobytes(),
    }
    _, result = made(tmp_path, files, status=0)
    names = " ".join(granules(tmp_path / "out", "J01EPHN0")[APRIL].urs)
    assert "early" in names
    assert "late" in names
    assert "hidden" not in names
    unused = [line for line in result.output.splitlines() if "Not used" in line]
    assert len(unused) == 1
    assert "hidden" in unused[0]


@pytest.mark.parametrize("seconds", [0.3, 1, -2, 18])
def test_copies_whose_clocks_differ_are_not_interleaved(tmp_path, seconds):
    rows = flight(7000)
    late = np.delete(rows[1000:6000], slice(2000, 2200), axis=0)
    files = {"early": redated(rows[2000:5000], seconds).tobytes(), "late": late.tobytes()}
    merged, _ = made(tmp_path / "both", files)
    alone, _ = made(tmp_path / "alone", {"late": files["late"]})
    assert merged == alone
    assert "clocks of early and late differ" in logs(tmp_path / "both" / "out")


@pytest.mark.parametrize("padding", [1, 5, 70, 71, 72, 5000])
@pytest.mark.parametrize("marker", [b"", MARKER])
def test_wrapping_is_accepted_by_default_with_one_line_in_the_log(tmp_path, padding, marker):
    rows = flight(300)
    data = b"".join(marker + row.tobytes() for row in rows) + bytes(padding)
    got, _ = made(tmp_path / "wrapped", {"pass": data})
    plain, _ = made(tmp_path / "plain", {"pass": rows.tobytes()})
    assert got == plain != {}
    assert f"{padding} bytes of zero padding" in logs(tmp_path / "wrapped" / "out")


@pytest.mark.parametrize(("marker", "size"), [(MARKER, 1020), (MARKER, 1275), (b"", 892)])
@pytest.mark.parametrize("options", [(), SALVAGE])
def test_transfer_frames_are_called_frames(tmp_path, marker, size, options):
    stream = flight(3000).tobytes()
    room = size - 8
    frames = []
    for count, at in enumerate(range(0, len(stream) - room, room)):
        header = (0x4000 | 159 << 6).to_bytes(2) + count.to_bytes(3) + b"\0"
        frames.append(marker + header + (-at % SIZE).to_bytes(2) + stream[at : at + room])
    got, result = made(tmp_path, {"cadu": b"".join(frames)}, *options, status=200)
    assert "transfer frames" in result.stderr
    assert not got


def damaged(kind):
    rows = flight(2000)
    head, tail = rows[:900].tobytes(), rows[900:].tobytes()
    return {
        "duplicates": head + head + head + tail,
        "cut": (head + tail)[:-9],
        "length": head + tail[:5] + b"\xf0" + tail[6:],
        "junk": head + b"\xa7junk" * 99 + tail,
        "leading junk": b"\xa7junk" * 9 + head + tail,
    }[kind]


@pytest.mark.parametrize(
    ("kind", "counted"),
    [
        ("duplicates", "1800 exact duplicates"),
        ("cut", "1 packets that were cut short"),
        ("length", "1 packets with a damaged length field"),
        ("junk", "495 bytes of junk"),
        ("leading junk", "45 bytes of junk"),
    ],
)
def test_damage_is_salvaged_with_a_count_or_else_refused_with_advice(tmp_path, kind, counted):
    strict = "--set=edos.salvage=false"
    _, refusal = made(tmp_path / "strict", {"pass": damaged(kind)}, strict, status=200)
    assert "edos.salvage" in refusal.stderr
    made(tmp_path / "salvaged", {"pass": damaged(kind)}, status=216)
    assert counted in logs(tmp_path / "salvaged" / "out")
    assert len(all_records(tmp_path / "salvaged" / "out", "J01EPHN0")) >= 1999


@pytest.mark.parametrize("run", [slice(0, 40), slice(3000, 3011), slice(6000, 7000)])
@pytest.mark.parametrize("seconds", [-86_400, 9000, 30 * 86_400, 101 * 60 + 30])
@pytest.mark.long
def test_salvage_never_publishes_a_packet_under_a_wrong_time(tmp_path, run, seconds):
    rows = flight(7000)
    sound = np.delete(rows, run, axis=0)
    rows[run] = redated(rows[run], seconds)
    got, _ = made(tmp_path / "misdated", {"pass": rows.tobytes()}, *SALVAGE)
    expected, _ = made(tmp_path / "sound", {"pass": sound.tobytes()})
    assert got == expected
    assert list(paths(tmp_path / "misdated" / "out", "J01EPHN0")) == [APRIL]
    dropped = f"Dropped {run.stop - run.start} packets with a wrong time"
    assert dropped in logs(tmp_path / "misdated" / "out")


def lines_run(function, *arguments):
    """A measure of work that no clock enters."""
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += 1
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        function(*arguments)
    finally:
        sys.settrace(previous)
    return count


@pytest.mark.parametrize(
    "unit",
    [b"\x08\x0b\xc0\x00\x00\x40", b"\x08\x0b", b"\x08\x0c\xc0\x00\x00\x00\x01", MARKER, b"\0\1"],
)
def test_the_search_for_headers_is_linear_in_the_worst_files(unit):
    packet = load(None, [], known.built_in("jpss-1")).craft.packet
    small, large = (lines_run(resync.find, unit * n, packet, 11) for n in (1000, 8000))
    assert large < 8.5 * small


@pytest.mark.parametrize("seed", range(40))
def test_fuzzed_files_keep_every_packet_that_was_not_touched(seed):
    rng = np.random.default_rng(seed)
    settings = load(None, ["edos.salvage=true"], known.built_in("jpss-1"))
    rows = flight(400)
    parts = [row.tobytes() for row in rows]
    touched = rng.choice(np.arange(0, 400, 3), 20, replace=False)
    for at in touched:
        start = rng.integers(0, SIZE)
        stop = rng.integers(start, SIZE + 1)
        parts[at] = parts[at][:start] + rng.bytes(rng.choice([0, 1, 8, 200])) + parts[at][stop:]

    def read(data):
        kept = []
        taken = steps.take(
            io.BytesIO(data), Arrival("f"), lambda *_: "", settings, lambda c, _: kept.append(c)
        )
        assert not isinstance(taken, Refused), taken
        return kept[0].records

    got = read(b"".join(parts))
    truth = read(rows.tobytes())
    assert np.isin(np.delete(truth["time"], touched), got["time"]).all()
    assert np.abs(got["time"] - truth["time"].mean()).max() < 300
