import os

import pytest

from tests.harness.command_line import dprep, process
from tests.harness.deliveries import APRIL, edos, packed, simulator, surveyed, write
from tests.harness.products import paths
from workers.station import Station


@pytest.mark.parametrize("damage", ["granule", "met", "gone", "stray", "raw", "hole", "orbit"])
def test_verify_finds_each_kind_of_fault(tmp_path, damage):
    out = tmp_path / "out"
    process(write(tmp_path / "in", edos(range(3))), out)
    assert "6 products" in dprep("verify", out).output
    path = paths(out)[APRIL + 1]
    if damage == "granule":
        path.write_bytes(path.read_bytes()[:-1] + b"x")
    elif damage == "met":
        path.with_name(f"{path.name}.met").write_text("END")
    elif damage == "gone":
        os.unlink(paths(out, "AM1ATTH0")[APRIL])
    elif damage == "stray":
        path.with_name(path.name[:-4] + "0000x").write_bytes(path.read_bytes())
    elif damage == "hole":
        process(write(tmp_path / "later", edos([5])), out, status=216)
    elif damage == "orbit":
        process(write(tmp_path / "later", edos([3])), out, orbit="17009@2021-04-09T06:00:00Z")
    else:
        out, data = tmp_path / "root", packed(simulator.ancillary(APRIL))
        Station.open(out, create=True).receipts.issue(surveyed("a", data, "raw/a"))
        write(out / "raw", {"a": data[:-64]})
    expected = {
        "gone": "missing",
        "stray": "not belong",
        "hole": "no product",
        "orbit": "the count gives",
    }
    assert expected.get(damage, "checksum") in dprep("verify", out, status=1).output
