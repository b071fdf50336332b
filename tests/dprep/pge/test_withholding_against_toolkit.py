"""The model of the Toolkit, against what the real one answered in faults and gaps."""

import csv

import numpy as np
import pytest

from tests.harness.reference_data import shared
from tests.harness.toolkit_model import Toolkit, WholeCallFails, metres_between


def alone(toolkit, time):
    try:
        return toolkit.pixels([time])[0]
    except WholeCallFails:
        return np.full(2, np.nan)


@pytest.mark.parametrize("form", ["native", "hdf"])
@pytest.mark.parametrize("kind", ["today", "cured"])
def test_the_model_answers_as_the_toolkit_did(kind, form):
    suffix = "be" if form == "native" else "hdf"
    streams = (f"toolkit/unusable/{kind}/{name}-?.{suffix}" for name in ("ephemeris", "attitude"))
    toolkit = Toolkit(*map(shared, streams))
    with shared("toolkit/unusable/answers.csv")[0].open() as file:
        rows = [one for one in csv.DictReader(file) if (one["set"], one["form"]) == (kind, form)]
    ours = np.array([alone(toolkit, float(one["tai93"])) for one in rows])
    answered = np.array([one["answered"] == "1" for one in rows])
    assert (np.isfinite(ours[:, 0]) == answered).all() and 0 < answered.sum() < len(rows)
    theirs = [[float(one["lat"]), float(one["lon"])] for one in rows if one["answered"] == "1"]
    assert metres_between(ours[answered], np.radians(theirs)).max() < 1

    inside = [one for one in rows if one["answered_together"]]
    try:
        together = np.isfinite(toolkit.pixels([float(one["tai93"]) for one in inside])[:, 0])
    except WholeCallFails:
        together = np.zeros(len(inside), bool)
    assert together.tolist() == [one["answered_together"] == "1" for one in inside]
