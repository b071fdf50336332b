"""Real PDRs, replies and the UMM-G schema; and pvl reading what we write."""

import hashlib
import io
import json
import re
from datetime import datetime

import jsonschema
import pvl
import pytest

from dprep.formats.daac import checksums, pdr, replies
from dprep.formats.daac.pdr import InvalidPdr
from tests.harness.command_line import ONE_SECOND, dprep, process
from tests.harness.deliveries import text_variants, write
from tests.harness.products import paths
from tests.harness.reference_data import shared


@pytest.mark.parametrize(
    "name",
    [
        "MOD09GQ",
        "MODAPSops7.1234567",
        "MYD13A1_5_grans",
        "PDN.ID1611071307",
        "MOD09GQ_1granule_v3_with_NODE_NAME",
    ],
)
def test_a_real_pdr_is_read_however_it_is_saved(name):
    path = shared(f"daac/pdr-valid/{name}.PDR")[0]
    text, found = path.read_text(), pdr.decode(path.read_bytes())
    assert [one.name for one in found.files] == re.findall(r'FILE_ID *= *"?([^";\s]+)', text)
    assert [one.size for one in found.files] == list(
        map(int, re.findall(r'FILE_SIZE *= *"?(\d+)', text))
    )
    assert all(pdr.decode(data) == found for data in text_variants(text).values())
    assert found.files[0].name in dprep("inspect", path).output


@pytest.mark.parametrize(
    "name, disposition",
    [
        ("without-file-id-value", "INVALID FILE ID"),
        ("without-FILE_CKSUM_TYPE", "MISSING FILE_CKSUM_TYPE PARAMETER"),
        ("with-invalid-CKSUM-checksum", "INVALID FILE_CKSUM_VALUE"),
    ],
)
def test_an_invalid_pdr_gets_a_pdrd_with_its_reason(name, disposition):
    for data in text_variants(
        shared(f"daac/pdr-invalid/MOD09GQ-{name}.PDR")[0].read_text()
    ).values():
        with pytest.raises(InvalidPdr) as raised:
            pdr.decode(data)
        reply = pvl.loads(replies.pdrd(raised.value).decode())
        assert reply["MESSAGE_TYPE"] == "LONGPDRD" and disposition in reply.getall("DISPOSITION")


def test_other_systems_replies_are_read():
    found = {
        p.name: replies.decode(p.read_bytes()).is_success
        for p in shared("daac/made/*.[Pp][Aa][Nn]")
    }
    assert found == {"s4p-short.PAN": True, "cumulus-short.pan": False, "s4p-long.PAN": False}
    assert "LONGPAN" in dprep("inspect", *shared("daac/made/s4p-long.PAN")).output


def test_cksum_is_posixs():
    assert [checksums.of(io.BytesIO(data), "CKSUM") for data in (b"123456789", b"")] == [
        "930766865",
        "4294967295",
    ]


def test_process_checks_files_against_edoss_pdr(tmp_path):
    record, packets = shared("daac/made/X*.PDR")[0], shared("flight/*.PDS")[0]
    process([record, packets], tmp_path / "whole", *ONE_SECOND)
    write(tmp_path / "in", {packets.name: packets.read_bytes()[:-64]})
    said = process([record, tmp_path / "in"], tmp_path / "cut", *ONE_SECOND, status=200).output
    assert pdr.WRONG_SIZE in said and paths(tmp_path / "whole") and not paths(tmp_path / "cut")


@pytest.mark.parametrize("craft", ["terra", "jpss-1"])
def test_every_umm_g_record_is_valid(tmp_path, craft):
    schema = json.loads(shared("daac/umm-g-json-schema.json")[0].read_text())
    option = "--spacecraft", craft
    dprep(
        "simulate",
        tmp_path / "in",
        "--segments=1",
        "--kind=edos",
        "--kind=fdd-attitude",
        "--gap=400@2021-04-09T01:00:00Z",
        *option,
    )
    process(tmp_path / "in", tmp_path / "out", *option, status=216)
    dprep(
        "export",
        tmp_path / "out",
        "--out",
        tmp_path / "umm",
        "--umm-g",
        "--set=handoff.collection_version=2",
    )
    written = list((tmp_path / "umm").iterdir())
    assert len(written) == 6
    for path in written:
        record = json.loads(path.read_text())
        jsonschema.validate(record, schema)
        (granule,) = (tmp_path / "out").glob(f"*/*/*/{record['GranuleUR']}")
        (file,) = record["DataGranule"]["ArchiveAndDistributionInformation"]
        assert file["Checksum"]["Value"] == hashlib.sha256(granule.read_bytes()).hexdigest()
        assert record["CollectionReference"]["Version"] == "002"
        assert ("OrbitCalculatedSpatialDomains" in record) == ("EPH" in path.name)
        assert all(
            datetime.fromisoformat(t).year == 2021
            for t in record["TemporalExtent"]["RangeDateTime"].values()
        )
