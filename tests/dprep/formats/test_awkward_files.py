"""Files at the edge of each format."""

import bz2
import gzip
import hashlib
import io
import json
import lzma
import os
import struct
import zlib

import numpy as np
import pytest
from pyhdf import VS
from pyhdf.HDF import HC, HDF

from dprep.formats.daac import pdr, replies
from dprep.formats.toolkit import native, reading
from dprep.intake import recognition
from dprep.settings.load import load
from tests.harness import small_files
from tests.harness.command_line import dprep, process
from tests.harness.deliveries import SETTINGS, listing, write
from tests.harness.products import granules, paths

DATA = {"packets.PDS": small_files.packets()}
CLEAN = listing(DATA).decode()
PDRS = {
    "another type of file": listing(DATA, types={"packets.PDS": "EPHEMERIS"}),
    "a comment of two lines": CLEAN.replace("FILE_SIZE", "/* in\nbytes */ FILE_SIZE").encode(),
    "wrapped": CLEAN.replace("=", " =\n    ").encode(),
    "packed": gzip.compress(CLEAN.encode()),
}


def saved(folder, name, data):
    return write(folder, {name: data}) / name


def facts(path):
    return json.loads(dprep("inspect", path, "--json").stdout) | {"file": ""}


@pytest.mark.parametrize("name", PDRS)
def test_a_pdr_gives_the_product(tmp_path, name):
    process(write(tmp_path / "in", DATA, {"a.PDR": PDRS[name]}), tmp_path / "out", status=216)
    assert len(granules(tmp_path / "out")) == 1
    clean = facts(saved(tmp_path, "a.PDR", CLEAN.encode()))
    assert name == "another type of file" or facts(tmp_path / "in/a.PDR") == clean


@pytest.mark.parametrize("blank", [" /* a;\n b = c */ ", "\n\n", "/**/", " # note\n", "\f\n\t"])
def test_any_blank_may_be_a_comment_or_a_line_break(blank):
    clean = CLEAN.replace("=", " = ")
    spread = clean.replace(";", " ;").replace(" ", blank)
    assert pdr.decode(spread.encode()) == pdr.decode(clean.encode())


@pytest.mark.parametrize("name", ["checksums.md5", "all.MD5.gz", "{}.md5"])
def test_a_checksum_file_applies_to_the_files_named_inside(tmp_path, name):
    data = write(tmp_path, DATA) / "packets.PDS"
    for digest, status in ((hashlib.md5(data.read_bytes()).hexdigest(), 216), ("9" * 32, 200)):
        text = f"{digest}  {data.name}\n{'0' * 32}  absent\n"
        packed = gzip.compress(text.encode()) if name.endswith("gz") else text.encode()
        sums = write(tmp_path / digest, {name.format(data.name): packed})
        process([sums, data], tmp_path / digest / "out", status=status)
        assert len(paths(tmp_path / digest / "out")) == (status == 216)


def test_files_that_yield_nothing_are_never_a_silent_success(tmp_path):
    record = CLEAN.replace("SCIENCE", "BROWSE")
    record = "".join(line for line in record.splitlines(True) if "CKSUM" not in line)
    files = {"a.PDR": record.encode(), "packets.PDS": b"<p>" * 6400}
    assert (
        "not Level-0 packets"
        in process(write(tmp_path / "in", files), tmp_path / "o", status=200).output
    )


def test_replies_are_read_by_the_same_rules_or_called_not_understood(tmp_path):
    wrapped = b'MESSAGE_TYPE = SHORTPAN;\nDISPOSITION =\n\t"SUCCESSFUL";\n'
    assert facts(saved(tmp_path, "wrapped.PAN", wrapped))["successful"]
    assert replies.decode(
        b"MESSAGE_TYPE=SHORTPAN\nTIME_STAMP=   \nDISPOSITION=SUCCESSFUL"
    ).is_success
    for text in (b"DISPOSITION = ;", b'DISPOSITION = "SUCC', b"DISPOSITION SUCCESSFUL;"):
        path = write(tmp_path, {"a.PAN": b"MESSAGE_TYPE = SHORTPAN;\n" + text}) / "a.PAN"
        assert "cannot be understood" in dprep("inspect", path, status=200).stderr


def test_a_comment_does_not_decide_what_xml_is():
    text = b'<?xml version="1.0"?><!-- <aem id="CCSDS_AEM_VERS"> --><oem id="CCSDS_OEM_VERS">'
    assert recognition.identify(io.BytesIO(text), SETTINGS).name == "OEM"


def greedy_xz():
    data = bytearray(lzma.compress(b"x"))
    data[16] = 40  # a dictionary of 4 GiB
    struct.pack_into("<I", data, 20, zlib.crc32(data[12:20]))
    return bytes(data)


@pytest.mark.parametrize(
    "content, words",
    [
        (lambda: bz2.compress(b"<oem>" + b"<a>" * 10**6), "limit of depth, 32"),
        (lambda: b"<oem>" + b"".join(b"<a%d/>" % n for n in range(999)), "500 different names"),
        (lambda: gzip.compress(b"<oem>") + bz2.compress(b""), "cannot be unpacked"),
        (lambda: gzip.compress(b"<oem>") + gzip.compress(bytes(1 << 20)) * 65, "over the limit"),
        (greedy_xz, "128 MiB"),
    ],
)
def test_input_past_a_limit_is_refused_by_that_limit(tmp_path, content, words):
    assert words in dprep("inspect", write(tmp_path, {"f": content()}) / "f", status=200).stderr


def test_a_comment_that_is_never_closed(tmp_path):
    path = saved(tmp_path, "a.PDR", CLEAN.encode() + b"/* " * 100_000)
    assert "never closed" in dprep("inspect", path, status=200).stderr


def test_deep_toml_is_refused_and_dots_in_text_are_no_depth(tmp_path):
    deep = write(tmp_path, {"a": b"a = " + b"[" * 5000, "b": b"#" * 300_000})
    write(tmp_path, {"dots": b"a." * 20_000 + b"a = 1"})
    for path in (deep / "dots", deep / "a", deep / "b"):
        for option in ("--spacecraft", "--config"):
            assert "limit of" in dprep("inspect", "x", option, path, status=2).stderr
    write(tmp_path, {"c": b"# " + b"a.[" * 40 + b'\nweb.host = "' + b"a.[" * 40 + b'"'})
    assert load(tmp_path / "c").web != SETTINGS.web


def test_a_refused_hdf_file_is_closed(tmp_path):
    path = small_files.granule(tmp_path, "AM1EPHH0")
    sound, before = path.read_bytes(), len(os.listdir("/proc/self/fd"))
    for data, status in ((sound[:6] + b"\x7f" + sound[7:], 200), (sound, 0)):
        path.write_bytes(data)
        dprep("inspect", path, status=status)
    assert len(os.listdir("/proc/self/fd")) == before


def test_an_hdf_table_that_the_library_has_added_to_is_read_whole(tmp_path):
    path = small_files.granule(tmp_path, "AM1EPHH0")
    before, file = reading.read(path).records, HDF(str(path), HC.WRITE)
    tables = VS.VS(file)
    table = tables.attach("HDF Vdata Ephemeris Data", 1)
    times = before["time"][-1] + np.arange(1.0, 3000)
    table.seekend()
    table.write([[time, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7] for time in times.tolist()])
    table.detach(), tables.end(), file.close()
    assert reading.read(path).records["time"].tolist() == [*before["time"], *times]


@pytest.mark.parametrize("step", [1e-300, 1e6])
def test_absurd_time_steps_get_a_plain_message(tmp_path, step):
    granule = reading.read(small_files.granule(tmp_path, "AM1EPHN0"))
    granule.records["time"] = step * np.arange(len(granule.records))
    path = write(tmp_path, {"granule": native.encode(granule)}) / "granule"
    for command in ("inspect", "plot"):
        assert "the granule's times" in dprep(command, path, status=200).stderr
