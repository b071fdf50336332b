"""A station's folder, as each format version wrote it, opens whole.

The archives in `data/` are frozen: add one for a new version, and never make one again.
"""

import tarfile

import pytest
from stations import Site
from support import APRIL, REPOSITORY, paths

from dprep import Timeline
from workers.folder.root import FORMAT


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_an_older_folder_opens_with_nothing_remade_or_mailed_again(tmp_path, version):
    with Site(tmp_path) as site:
        with tarfile.open(REPOSITORY / "tests/data" / f"station-format-{version}.tar.xz") as tar:
            tar.extractall(tmp_path, filter="data")
        before, states = paths(site.archive), ["replaced", "replaced", "missing", "replaced"]
        assert site.states() == states and list(before) == [APRIL, APRIL + 1, APRIL + 3]
        site.serve(orbit=None).settle()
        assert site.states() == states and paths(site.archive) == before and not site.mail()
        assert [(one["kind"], one["state"]) for one in site.requests()] == [
            ("hole", "open"),
            ("granule", "closed"),
        ]
        assert list(site.reasons()) == ["page.html"]
        assert "3 products and 4 raw inputs: 1 fault" in site.run("verify", status=1).output
        assert Timeline(site.root).orbits()["number"][0] == 17000
