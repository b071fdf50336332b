"""All that is in `cache/` can be deleted at any time."""

import shutil

import numpy as np
import pytest

from dprep.records import ephemeris_records
from tests.harness.deliveries import APRIL, at, oem_text, simulator
from tests.harness.operator_desk import WAIT
from tests.harness.products import granules


@pytest.mark.long
def test_products_do_not_depend_on_it_after_first_day_only_has_changed(desk):
    """The file's first day ends in the middle of a segment."""
    time = np.arange(at(APRIL, 3600), at(APRIL + 13), 60.0)
    desk.reopen("fdd_ephemeris.first_day_only = false")
    text = oem_text(ephemeris_records(time, *simulator.flight.states(time)))
    desk.after(0, {"long.oem": text.encode()})
    desk.after(WAIT + 1)
    first = granules(desk.site.archive)[APRIL + 12].records

    settings = desk.site.root / "station.toml"
    settings.write_text(settings.read_text().replace("only = false", "only = true"))
    assert list(desk.site.root.glob("cache/*/*.npy"))
    shutil.rmtree(desk.site.root / "cache")
    desk.reopen()
    desk.order("reprocess", "2021-04-10T00:00:00Z", "--force")
    assert len(list(desk.site.root.glob("superseded/AM1EPHN0/*/*/*[0-9]"))) == 1
    assert granules(desk.site.archive)[APRIL + 12].records.tobytes() == first.tobytes()
