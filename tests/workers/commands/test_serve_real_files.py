"""JPSS-1's own EDOS files through a whole station."""

from datetime import date

import pytest

from dprep.files.stored import sha256
from tests.harness.command_line import process
from tests.harness.deliveries import edos
from tests.harness.iers_tables import write_table
from tests.harness.live_station import Site, body
from tests.harness.products import all_records
from tests.harness.reference_data import shared


@pytest.mark.long
def test_the_real_files_unchanged_and_then_cut(tmp_path):
    files = {path.name: path.read_bytes() for path in shared("edos-jpss1/*.PDS")}
    record, middle = list(files)[2:4]
    cut = {middle: files[middle][: 71 * 3000] + files[middle][71 * 3400 :]}
    with Site(tmp_path, env={"DPREP_IERS": write_table(tmp_path, str(date.today()))}) as site:
        site.serve("--spacecraft", "jpss-1").drop(files)
        site.settle()
        process(shared("edos-jpss1/*.PDS"), tmp_path / "out", "--spacecraft", "jpss-1")
        for esdt in ("J01EPHN0", "J01ATTH0"):
            assert (
                all_records(site.archive, esdt).tobytes()
                == all_records(tmp_path / "out", esdt).tobytes()
            )
        assert {p.name: p.read_bytes() for p in site.root.glob("raw/J01ANC/*/*/*/*")} == files
        assert site.states() == ["passed"] * 3 and not site.mail()
        assert "All is well" in site.banner() and "JPSS-1 ephemeris" in site.page()
        assert "J01EPHN0.A2021099.0200" in site.page("/segment/ephemeris/2021-04-09T02:00:00Z")
        assert "JPSS-1" in site.run("worker", "--spacecraft", "terra", status=2).stderr

        site.drop({record: files[record]}, cut, edos([5]))
        site.until(lambda: len(site.reasons()) == 3)
        site.settle()
        assert "gives 7200 packets" in site.reasons()[middle] and site.states() == ["passed"] * 3
        assert "--spacecraft terra" in site.reasons()[next(iter(edos([5])))]

        site.drop(cut)
        site.settle()
        assert site.states() == ["passed"] * 3 and not site.requests()  # the first copy fills it
        site.run("withdraw", sha256(files[middle])[:12])
        site.settle()
        (asked,) = (one for one in site.mail() if "needed" in one["Subject"])
        assert "Ask FDD for JPSS-1 ephemeris" in body(asked) and len(site.requests()) == 1
        site.run("verify")
