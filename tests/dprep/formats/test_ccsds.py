"""CCSDS files as XML, compressed, coarse, long or junk; and what the Toolkit asks of products."""

import bz2
import gzip
import io
import json
import lzma
import re

import numpy as np
import pytest

from dprep import Timeline
from dprep.errors import DprepError
from dprep.intake import recognition, steps
from dprep.intake.steps import Arrival, Refused
from dprep.records import ephemeris_records
from tests.harness.command_line import ONE_SECOND, dprep, process
from tests.harness.deliveries import (
    APRIL,
    SETTINGS,
    at,
    decoded,
    oem_text,
    simulator,
    write,
    write_packets,
)
from tests.harness.products import METRE, differences, granules
from tests.harness.reference_data import flown, need_the_real_flight, shared

KEYS = "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"


def flown_oem(step=1.0, count=30):
    time = at(APRIL) + step * np.arange(count)
    return oem_text(ephemeris_records(time, *simulator.flight.states(time)))


def as_xml(text):
    head, data = text.split("META_STOP")
    keys = re.findall(r"(?m)^(\w+) = (.*)", head.split("META_START")[1])
    states = (
        zip(("EPOCH", *KEYS), line.split(), strict=True) for line in data.strip().splitlines()
    )

    def elements(pairs):
        return "".join(f"<{key}>{value}</{key}>" for key, value in pairs)

    rows = "".join(f"<stateVector>{elements(one)}</stateVector>" for one in states)
    segment = f"<segment><metadata>{elements(keys)}</metadata><data>{rows}</data></segment>"
    return f'<oem id="CCSDS_OEM_VERS" version="2.0"><header/><body>{segment}</body></oem>'


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: as_xml(text).encode(),
        lambda text: f'<?xml version="1.0"?>\n<ndm xmlns="urn:ccsds">{as_xml(text)}</ndm>'.encode(),
        lambda text: f'<?xml version="1.0" encoding="UTF-16"?>{as_xml(text)}'.encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
        lambda text: bz2.compress(as_xml(text).encode()),
        lambda text: lzma.compress(text.encode()),
        lambda text: re.sub(r"(?m)^(2021.*\d)$", r"\1 0 0 0", text).encode(),
    ],
)
def test_every_way_of_saving_an_oem_gives_the_same_records(saved):
    text = flown_oem()
    assert decoded(saved(text)).records.tobytes() == decoded(text.encode()).records.tobytes()


@pytest.mark.parametrize(
    "name",
    ["oem/orekit_OEMExample3.xml", "aem/orekit_AEMExample11.xml", "aem/orekit_AEMExample13.xml"],
)
def test_other_peoples_xml_is_known_for_what_it_is(name):
    with shared(name)[0].open("rb") as file:
        assert recognition.identify(file, SETTINGS).name == name[:3].upper()


def test_an_entity_or_a_dtd_is_refused():
    with pytest.raises(DprepError, match="DTD"):
        decoded(
            f'<?xml version="1.0"?><!DOCTYPE oem [<!ENTITY a "b">]>{as_xml(flown_oem())}'.encode()
        )


def test_compressed_packets_give_the_same_products_within_the_size_limit(tmp_path):
    files = simulator.edos(APRIL, record=True)
    process(write(tmp_path / "plain", files), tmp_path / "a")
    write(
        tmp_path / "packed", {f"{name}.gz": gzip.compress(data, 1) for name, data in files.items()}
    )
    process(tmp_path / "packed", tmp_path / "b")
    assert not differences(tmp_path / "a", tmp_path / "b")
    limit = "--set=station.max_file_bytes=440000"
    assert (
        "unpacked, it is over"
        in process(tmp_path / "packed", tmp_path / "c", limit, status=200).output
    )


@pytest.mark.parametrize(
    "method, degree, step",
    [
        ("HERMITE", 3, 60),
        ("HERMITE", 3, 120),
        ("LAGRANGE", 7, 150),
        ("LAGRANGE", 7, 300),
        ("LINEAR", 1, 10),
        ("", 0, 420),
    ],
)
def test_a_coarse_oem_is_resampled_to_within_a_metre(method, degree, step):
    declared = f"INTERPOLATION = {method}\nINTERPOLATION_DEGREE = {degree}\n" * bool(method)
    text = re.sub(r"INTERPOLATION.*\n", "", flown_oem(step, 17)).replace(
        "META_STOP", f"{declared}META_STOP"
    )
    records = decoded(text.encode()).records
    truth, _ = simulator.flight.states(records["time"])
    assert len(records) == 16 * step + 1
    assert np.linalg.norm(records["position"] - truth, axis=1).max() < 1 * METRE


def test_a_file_too_coarse_to_resample_is_refused():
    with pytest.raises(DprepError, match="600 s"):
        decoded(flown_oem(600).encode())


def test_junk_is_refused_from_its_first_kilobytes():
    class Counted(io.BytesIO):
        taken = 0

        def read(self, size=-1):
            data = super().read(size)
            self.taken += len(data)
            return data

    for start in (b"no delivery at all\n", b"\x08\x04" + b"\xff" * 62, b"CCSDS_OEM_VERS = 2.0\n"):
        file = Counted(start + b"lorem ipsum\n" * 2_000_000)
        refused = steps.take(file, Arrival("junk"), lambda *_: "", SETTINGS)
        assert isinstance(refused, Refused) and file.taken < 5e6, start


def test_an_exported_block_of_one_record_declares_no_interpolation():
    assert "INTERPOLATION" in flown_oem() and "INTERPOLATION" not in flown_oem(count=1)


def test_a_step_that_is_no_number_is_a_usage_error(tmp_path):
    assert "nan is not" in dprep("export", tmp_path, "--step", "nan", status=2).stderr


def test_stored_velocity_is_nearer_the_truth_than_the_derivative(tmp_path):
    need_the_real_flight()
    truth = flown()[0]
    process(write_packets(tmp_path / "in", truth[::2]), tmp_path / "out", "--set=edos.5050=2")
    between = truth[1:2001:2]
    worst = {
        how: np.abs(
            Timeline(tmp_path / "out", velocity=how).at(between["time"]).velocity
            - between["velocity"]
        ).max()
        for how in ("derivative", "stored")
    }
    assert worst["stored"] < 0.01 and worst["derivative"] > 0.1
    shown = dprep(
        "query", tmp_path / "out", "--at", between["time"][5], "--velocity=stored", "--json"
    ).stdout
    assert np.allclose(list(json.loads(shown)[0].values())[5:8], between["velocity"][5], atol=0.01)


@pytest.mark.parametrize("hidden", ["ascending", "descending", "neither"])
def test_two_granules_give_a_shared_orbit_identical_nodes(tmp_path, hidden):
    records = np.concatenate(flown()[:2])
    process(write_packets(tmp_path / "whole", records), tmp_path / "a", *ONE_SECOND)
    if hidden == "neither":  # a coarse replacement beside EDOS data
        coarse = np.concatenate(flown())[7200:14401:120]
        write(
            tmp_path / "in",
            {
                "oem": oem_text(
                    ephemeris_records(coarse["time"], coarse["position"], coarse["velocity"])
                ).encode()
            },
        )
        records = records[:7200]
    else:
        node = granules(tmp_path / "a")[APRIL].orbits[hidden][-1]
        records = records[np.abs(records["time"] - node) > 200]
    process(write_packets(tmp_path / "in", records), tmp_path / "b", *ONE_SECOND, status=None)
    first, second = granules(tmp_path / "b").values()
    assert first.orbits[-1].tolist() == second.orbits[0].tolist()


def test_a_simulated_construction_record_fills_its_file_slots():
    packets, record = simulator.edos(APRIL, record=True).values()
    assert record[-24:] == b"\0\x2a\0\x04" + packets[6:14] + packets[-58:-50] + bytes(4)
