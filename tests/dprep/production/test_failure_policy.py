"""A fault in a PGE fails its own segment, after a few tries, and no other."""

import pytest

from dprep.pge import ephemeris
from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, at, edos, write
from tests.harness.products import paths


@pytest.mark.parametrize("fault", [TypeError, MemoryError])
def test_process_goes_on_to_the_later_segments(tmp_path, monkeypatch, fault):
    make = ephemeris.make

    def faulty(run, *more):
        if run.span.start == at(APRIL + 1):
            raise fault("planted")
        return make(run, *more)

    monkeypatch.setattr(ephemeris, "make", faulty)
    said = process(write(tmp_path / "in", edos(range(3))), tmp_path / "out", status=200).output
    assert fault.__name__ in said
    assert list(paths(tmp_path / "out")) == [APRIL, APRIL + 2]
