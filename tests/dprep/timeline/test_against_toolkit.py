"""Granules that NASA's SDP Toolkit accepted, and the answers that it gave."""

import numpy as np
import pytest
from pyhdf import VS
from pyhdf.HDF import HC, HDF

from dprep import DprepError, Timeline
from dprep.formats.toolkit import hdf, native, reading
from dprep.formats.toolkit.granule import Granule
from tests.harness import small_files
from tests.harness.command_line import ONE_SECOND, process
from tests.harness.deliveries import APRIL
from tests.harness.products import granules, met_of, paths
from tests.harness.reference_data import shared

SAMPLES = ["ephemeris-1", "ephemeris-2", "attitude-1", "attitude-2"]


def vdatas(path):
    """Every Vdata as pyhdf's own slow reader sees it."""
    file = HDF(str(path))
    tables = VS.VS(file)
    found = []
    for info in tables.vdatainfo(1):
        vdata = tables.attach(info[2])
        found.append((info, vdata.fieldinfo(), vdata.read(info[3])))
        vdata.detach()
    tables.end()
    file.close()
    return found


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("encoding", ["be", "le", "hdf"])
def test_reading_and_writing_again_gives_the_same_bytes_and_vdatas(tmp_path, sample, encoding):
    granule = reading.read(shared(f"toolkit/{sample}.{encoding}")[0])
    assert native.encode(granule) == shared(f"toolkit/{sample}.be")[0].read_bytes()
    hdf.write(granule, tmp_path / "again.hdf")
    assert vdatas(tmp_path / "again.hdf") == vdatas(shared(f"toolkit/{sample}.hdf")[0])


def test_the_packed_write_equals_vd_write(tmp_path):
    sample = reading.read(small_files.granule(tmp_path, "AM1EPHN0"))
    # One UR, because pyhdf's reader drops the padding between two.
    hdf.write(
        Granule(sample.header, ("UR",), sample.records, sample.orbits), tmp_path / "packed.hdf"
    )
    file = HDF(str(tmp_path / "slow.hdf"), HC.WRITE | HC.CREATE)
    tables = VS.VS(file)
    for info, fields, rows in vdatas(tmp_path / "packed.hdf"):
        vdata = tables.create(info[0], [field[:3] for field in fields])
        vdata._class = info[1]
        vdata.write(rows)
        vdata.detach()
    tables.end()
    file.close()
    assert (tmp_path / "slow.hdf").read_bytes() == (tmp_path / "packed.hdf").read_bytes()


def test_a_table_that_grew_by_appending_and_has_an_attribute_is_read(tmp_path):
    """HDF4 keeps such a table in linked blocks, as a writer of one record at a time would."""
    sample = reading.read(whole := small_files.granule(tmp_path, "AM1EPHH0"))
    hdf.write(Granule(sample.header, sample.urs, sample.records[:5], sample.orbits), tmp_path / "a")
    file = HDF(str(tmp_path / "a"), HC.WRITE)
    tables = VS.VS(file)
    vdata = tables.attach("HDF Vdata Ephemeris Data", write=1)
    vdata.seekend()
    vdata.write(vdatas(whole)[1][2][5:])
    vdata.attr("note").set(HC.CHAR8, "text")
    vdata.detach()
    tables.end()
    file.close()
    assert reading.read(tmp_path / "a").records.tobytes() == sample.records.tobytes()


def test_hdf_keeps_ten_urs_and_a_cut_file_does_not_spoil_its_path(tmp_path):
    sample = reading.read(small_files.granule(tmp_path, "AM1ATTN0"))
    urs = tuple(f"UR{n}" for n in range(14))
    path = tmp_path / "granule.hdf"
    hdf.write(Granule(sample.header, urs, sample.records), path)
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(DprepError, match="DPREP_E_HDF_OPEN"):
        reading.read(path)
    path.write_bytes(whole)
    assert reading.read(path).urs == urs[:10]


@pytest.mark.parametrize("pattern", ["*.be", "*.le", "*.hdf", "*-?.*"])
def test_every_answer_of_the_toolkit(pattern):
    answers = np.loadtxt(shared("toolkit/answers.csv")[0], delimiter=",", skiprows=1)
    answers = answers[np.random.default_rng(0).permutation(len(answers))]
    states = Timeline(shared(f"toolkit/{pattern}")).at(answers[:, 0])
    assert states.ephemeris_flags.tolist() == answers[:, 1].tolist()
    assert states.attitude_flags.tolist() == answers[:, 2].tolist()
    for values, columns, tolerance in (
        (states.position, slice(3, 6), 1e-6),
        (states.velocity, slice(6, 9), 1e-6),
        (states.euler, slice(9, 12), 1e-7),
        (states.rates, slice(12, 15), 1e-12),
    ):
        assert np.abs(values - answers[:, columns]).max() <= tolerance
    either_sign = [np.abs(states.quaternion - s * answers[:, 15:]).max(axis=1) for s in (1, -1)]
    assert np.minimum(*either_sign).max() <= 1e-7
    assert (states.usable == ((answers[:, 1:3].astype(int) & 0x11000) == 0).all(axis=1)).all()


def test_pvl_reads_each_met_and_it_describes_its_granule(tmp_path):
    process(shared("flight/*.PDS")[1], tmp_path, *ONE_SECOND)
    for esdt in ("AM1EPHN0", "AM1EPHH0", "AM1ATTN0", "AM1ATTH0"):
        path, granule = paths(tmp_path, esdt)[APRIL + 1], granules(tmp_path, esdt)[APRIL + 1]
        assert path.name.startswith(f"{esdt}.A2021099.0200.001.")
        assert (path.suffix == ".hdf") == ("H0" in esdt)
        met = met_of(path)
        assert met["ECSDATAGRANULE"]["LOCALGRANULEID"]["VALUE"] == path.name
        assert met["COLLECTIONDESCRIPTIONCLASS"]["SHORTNAME"]["VALUE"] == esdt
        assert met["INPUTGRANULE"]["INPUTPOINTER"]["VALUE"] == list(granule.urs)
        assert met["RANGEDATETIME"]["RANGEBEGINNINGTIME"]["VALUE"].startswith("02:00:00.0309")
        assert granule.source == "On-Board"
        if granule.is_ephemeris:
            orbits = [container for _, container in met["ORBITCALCULATEDSPATIALDOMAIN"].items()]
            assert [one["CLASS"] for one in orbits] == ["1", "2", "3"][: len(granule.orbits)]
            assert [one["ORBITNUMBER"]["VALUE"] for one in orbits] == granule.orbits[
                "number"
            ].tolist()
            degrees = [one["EQUATORCROSSINGLONGITUDE"]["VALUE"] for one in orbits]
            assert np.radians(degrees) == pytest.approx(granule.orbits["longitude"])
            assert granule.header["qaParameters"][[0, 1, 6, 8]].tolist() == [75, 23, 58, 7380000]
