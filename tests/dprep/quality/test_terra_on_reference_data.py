"""Terra's own values, and simulated flights of its navigation that we did not make."""

import numpy as np
import pytest

from dprep import Flag, segments, timescale
from dprep.orbit import frames, motion
from tests.harness.command_line import process
from tests.harness.deliveries import decoded, simulator, write_packets
from tests.harness.products import all_records, granules
from tests.harness.reference_data import shared


@pytest.mark.parametrize("name", ["one-short-contact", "two-contacts", "large-updates"])
def test_healthy_navigation_is_published_unflagged_within_metres(tmp_path, name):
    files = shared(f"terra/{name}/*.PDS")
    process(files, tmp_path)
    delivered = np.concatenate([decoded(path.read_bytes()).records for path in files])
    published = all_records(tmp_path)
    assert not published["flags"].any()
    assert np.linalg.norm(published["position"] - delivered["position"], axis=1).max() < 4


def test_real_states_give_the_node_of_nasas_own_production(tmp_path):
    table = np.loadtxt(shared("terra/states-2007-064.csv")[0], delimiter=",", skiprows=1)
    known = table[:, 0]
    states = np.hstack(frames.to_j2000("earth-fixed", known, table[:, 1:4], table[:, 4:])).T
    axis = motion.pole(known[0])
    others = motion.coast(states[:, [3] * 7], known - known[3], axis)
    assert np.abs(others[:3] - states[:3]).max() < 5

    segment = segments.containing(known[0])
    packets = simulator.ancillary(segment)[:900]
    coasted = motion.coast(states[:, [3] * 900], packets["time"] - known[3], axis)
    packets["position"], packets["velocity"] = coasted[:3].T, coasted[3:].T
    process(write_packets(tmp_path / "in", packets), tmp_path / "out", orbit=38362, status=216)
    granule = granules(tmp_path / "out")[segment]
    assert not (granule.records["flags"] & Flag.FATAL).any()
    (orbit,) = granule.orbits
    assert orbit["number"] == 38362
    assert abs(orbit["descending"] - timescale.parse("2007-03-05T16:08:49.084137Z")) < 0.02
    assert abs(np.degrees(orbit["longitude"]) + 84.711883) < 0.0005
