"""Where deliveries overlap, the best of each is used."""

import os

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dprep import Timeline, rotations
from dprep.formats.ccsds import aem
from dprep.records import RAW_ATTITUDE, AttitudeFrame
from dprep.rotations import ARCSECOND
from tests.harness.attitude_campaign import rotation
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, NAMES, as_packed, at, packed, simulator, write
from tests.harness.products import all_records, logs

PACKETS = as_packed(simulator.ancillary(APRIL))


def in_order(folder, *files):
    """Each is later than the one before."""
    for place, data in enumerate(files):
        os.utime(write(folder, {str(place): data}) / str(place), (place, place))
    return folder


def flipped(rng, count):
    rows = np.frombuffer(packed(PACKETS), np.uint8).reshape(len(PACKETS), -1).copy()
    at = rng.choice(len(rows), count, replace=False)
    rows[at, rng.integers(16, 52, count)] ^= (1 << rng.integers(0, 8, count)).astype(np.uint8)
    return rows.tobytes()


@pytest.mark.parametrize("kinds", ["sound damaged", "damaged sound", "damaged damaged damaged"])
def test_a_sound_packet_beats_a_damaged_one(tmp_path, kinds):
    rng = np.random.default_rng(0)
    files = (packed(PACKETS) if one == "sound" else flipped(rng, 150) for one in kinds.split())
    process(in_order(tmp_path / "in", *files), tmp_path / "out")
    orbit, attitude = (all_records(tmp_path / "out", one) for one in ("AM1EPHN0", "AM1ATTN0"))
    assert not orbit["flags"].any() and not attitude["flags"].any()
    assert np.abs(orbit["position"] - PACKETS["position"]).max() < 1


def test_a_long_run_of_damage_gives_way_too(tmp_path):
    damaged = PACKETS.copy()
    damaged["position"][2000:3000] += 400
    process(in_order(tmp_path / "in", packed(PACKETS), packed(damaged)), tmp_path / "out")
    assert not all_records(tmp_path / "out")["flags"].any()


def test_a_later_version_that_is_as_sound_is_the_one_meant(tmp_path):
    later = PACKETS.copy()
    later["axes"][:, 0] += 30 * ARCSECOND
    process(in_order(tmp_path / "in", packed(PACKETS), packed(later)), tmp_path / "out")
    assert np.allclose(
        all_records(tmp_path / "out", "AM1ATTN0")["euler"][:, 1], later["axes"][:, 0]
    )


def orbital_aem(kept=np.s_[:], arcsec=0.0):
    records = np.zeros(14_062, RAW_ATTITUDE)
    records["time"] = at(APRIL) + 0.512 * np.arange(len(records))
    turn = Rotation.from_rotvec([arcsec * ARCSECOND, 0, 0])
    records["quaternion"] = (rotation(rotations.quaternions_of(records["axes"])) * turn).as_quat(
        scalar_first=True
    )
    records["frame"] = AttitudeFrame.J2000
    text = "".join(aem.encode([records[kept]], NAMES))
    return text.replace("EME2000", "LVLH").encode()


WITH_A_GAP = np.r_[0:5000, 7000:14_062]


@pytest.mark.parametrize(("arcsec", "records"), [(2, 14_062), (60, 12_062)])
def test_earlier_fdd_attitude_fills_a_gap_if_the_two_agree(tmp_path, arcsec, records):
    files = packed(PACKETS), orbital_aem(arcsec=arcsec), orbital_aem(WITH_A_GAP)
    process(in_order(tmp_path / "in", *files), tmp_path / "out", status=None)
    assert len(all_records(tmp_path / "out", "AM1ATTNF")) == records
    assert ("does not fill its gaps" in logs(tmp_path / "out")) == (records < 14_062)


def test_orbital_angles_are_kept_through_a_gap_in_the_ephemeris(tmp_path):
    files = packed(np.delete(PACKETS, np.s_[3000:4000])), orbital_aem()
    process(in_order(tmp_path / "in", *files), tmp_path / "out", status=216)
    records = all_records(tmp_path / "out", "AM1ATTNF")
    assert len(records) == 14_062 and not records["flags"].any()


def test_a_source_of_attitude_is_preferred_at_each_time(tmp_path):
    files = packed(PACKETS), orbital_aem(np.s_[2000:3758], arcsec=10)
    process(in_order(tmp_path / "in", *files), tmp_path / "out", status=216)
    for count in (9, 3000, 200_000):
        times = np.linspace(*PACKETS["time"][[0, -1]], count)
        states, edos = (
            Timeline(tmp_path / "out", attitude=one).at(times) for one in ("fdd", "edos")
        )
        is_fdds = (times >= at(APRIL, 1024)) & (times <= at(APRIL, 3757 * 0.512))
        assert states.usable.all() and np.allclose(states.euler[is_fdds, 1], 10 * ARCSECOND)
        assert np.abs(states.euler - edos.euler)[~is_fdds].max() < 1e-8
