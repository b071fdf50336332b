"""Cut and mutated files: each is either used or refused with a code, and nothing crashes."""

import re
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dprep import DprepError
from dprep.files import text
from dprep.formats.ccsds import aem, oem
from dprep.formats.fdd import ephem, fixed_attitude, tle
from dprep.formats.toolkit import pcf
from dprep.orbit import elements
from dprep.records import RAW_ATTITUDE, ephemeris_records
from dprep.settings.load import load
from tests.harness import small_files
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, NAMES, TERRA, at, packed, simulator, write
from tests.harness.live_station import SEEDS
from tests.harness.products import logs
from tests.harness.reference_data import REPOSITORY

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
NASTY = [
    b"\0" * 8,
    b"\xff" * 8,
    b"\x7f\xf0" + bytes(6),
    b"\x7f\xef" * 4,
    b"nan",
    b"1e999",
    b"\n",
    b"-",
    b"=",
]
EDITS = st.lists(
    st.tuples(
        st.one_of(st.integers(0, 450), st.integers(0, 10**6), st.integers(5600, 5700)),
        st.one_of(st.binary(max_size=4), st.sampled_from(NASTY)),
        st.sampled_from(["overwrite", "overwrite", "overwrite", "insert", "cut"]),
    ),
    min_size=1,
    max_size=3,
)


def mutated(data, edits):
    for place, new, how in edits:
        place %= len(data) + 1
        tail = {"overwrite": data[place + len(new) :], "insert": data[place:], "cut": b""}[how]
        data = data[:place] + new + tail
    return data


@cache
def deliveries_in_small():
    times = at(APRIL) + np.arange(60.0)
    states = ephemeris_records(times, *simulator.flight.states(times))
    attitude = np.zeros(len(times), RAW_ATTITUDE)
    attitude["time"], attitude["quaternion"][:, 0] = times, 1
    packets = simulator.ancillary(APRIL)[:60]
    return {
        "packets": packed(packets),
        "construction": list(simulator.data_set(packets, APRIL, record=True).values())[1],
        "ephem": ephem.encode(
            ephem.Ephem(9906801, *times[[0, -1]], elements.averaged(states), states)
        ),
        "oem": "".join(oem.encode([states], NAMES)).encode(),
        "aem": "".join(aem.encode([attitude], NAMES)).encode(),
        "fixed": fixed_attitude.encode(attitude, "AM1ATTF"),
    }


@pytest.mark.long
@pytest.mark.parametrize("kind", ["packets", "construction", "ephem", "oem", "aem", "fixed"])
@given(edits=EDITS)
@settings(max_examples=4 * SEEDS)
def test_a_mutated_delivery_goes_through_process(tmp_path_factory, kind, edits):
    folder, whole = tmp_path_factory.mktemp(kind), deliveries_in_small()
    beside = {"packets": whole["packets"]} if kind in ("aem", "construction") else {}
    write(folder / "in", beside, {"file": mutated(whole[kind], edits)})
    result = process(folder / "in", folder / "out", status=None)
    assert result.exit_code in (0, 216) or (result.exit_code == 200 and "DPREP_E_" in result.output)
    assert "UNEXPECT_RUNTIME" not in result.output, logs(folder / "out")
    assert dprep("inspect", folder / "in" / "file", status=None).exit_code in (0, 200)


@pytest.mark.parametrize("kind", ["construction", "ephem", "oem", "aem", "fixed", "packets"])
@given(share=st.floats(0, 1))
@settings(max_examples=30)
def test_a_cut_delivery_is_always_refused(tmp_path_factory, kind, share):
    whole = deliveries_in_small()[kind]
    size = int(share * (len(whole) - 2))
    size += kind == "packets" and size % 64 == 0  # whole packets are a shorter delivery
    path = write(tmp_path_factory.mktemp(kind), {"file": whole[:size]}) / "file"
    assert re.search(r"DPREP_E_\w+: .*file: ", dprep("inspect", path, status=200).stderr)


@pytest.mark.parametrize("name", ["AM1EPHN0", "AM1ATTN0", "AM1EPHH0"])
@given(edits=EDITS)
@settings(max_examples=40)
def test_a_damaged_granule(tmp_path_factory, name, edits):
    path = small_files.granule(tmp_path_factory.mktemp("granule"), name)
    path.write_bytes(mutated(path.read_bytes(), edits))
    for command in (["inspect", path], ["query", path, "--at", at(APRIL, 9)]):
        assert dprep(*command, status=None).exit_code in (0, 200)


def text_sample(kind):
    """A whole file, and its reader."""
    if kind == "tle":
        return small_files.TLE, lambda path: tle.read(path, TERRA)
    if kind == "toml":
        settings_text = (REPOSITORY / "config/station.toml").read_text().partition("# [[")[0]
        return re.sub(r"(?m)^#[ ]|^##.*\n", "", settings_text.partition("\n")[2]), load
    template = (REPOSITORY / "config/edos.pcf").read_text()
    return template, lambda path: pcf.decode(text.read_text(path, pcf.CODE))


@pytest.mark.parametrize("kind", ["pcf", "toml", "tle"])
@given(edits=EDITS)
def test_a_damaged_text_file(tmp_path_factory, kind, edits):
    whole, read = text_sample(kind)
    path = write(tmp_path_factory.mktemp(kind), {"file": mutated(whole.encode(), edits)}) / "file"
    try:
        assert read(path)
    except DprepError as error:
        assert error.code.startswith("DPREP_E_") and error.cause
