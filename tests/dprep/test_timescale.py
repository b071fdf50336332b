from datetime import UTC, datetime, timedelta, timezone

import erfa
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dprep import DprepError, segments, timescale
from dprep.formats.level0 import time_codes
from dprep.timeline.times import to_tai93


@given(st.datetimes(datetime(1993, 1, 1), datetime(2026, 1, 1)))
def test_tai93_agrees_with_erfa(when):
    clock = (*when.timetuple()[:5], when.second + when.microsecond / 1e6)
    day, fraction = erfa.utctai(*erfa.dtf2d("UTC", *clock))
    expected = (day - 2448988.5) * 86400 + fraction * 86400 - 27
    for form in (when, when.isoformat(), np.datetime64(when), f"{when:%Y-%jT%H:%M:%S.%f}Z"):
        assert to_tai93(form)[0] == pytest.approx(expected, abs=1e-6)
    assert timescale.iso(expected, 6) == f"{when.isoformat(timespec='microseconds')}Z"


def test_the_leap_second_is_a_second_of_its_own():
    texts = [
        "2016-12-31T23:59:59.500000",
        "2016-12-31T23:59:60.500000",
        "2017-01-01T00:00:00.500000",
    ]
    times = to_tai93(texts)
    assert np.diff(times).tolist() == [1, 1]
    assert timescale.iso_many(times).tolist() == texts
    assert time_codes.encode(times)["millisecond"].tolist() == [86399500, 86400500, 500]
    assert time_codes.decode(time_codes.encode(times)).tolist() == times.tolist()
    last = segments.containing(times[1])
    assert [segments.span(last + step).seconds for step in (-1, 0, 1)] == [7200, 7201, 7200]
    assert segments.stamp(last) == "2016366.2200"


@pytest.mark.parametrize("scale, lead", [("TAI", 37), ("TT", 69.184), ("GPS", 18)])
def test_other_scales_lead_utc(scale, lead):
    text = "2021-04-09T02:00:00"
    assert timescale.parse(text) - timescale.parse(text, scale) == pytest.approx(lead, abs=1e-6)


def test_aware_datetimes_and_mixed_lists():
    east = datetime(2021, 4, 9, 5, tzinfo=timezone(timedelta(hours=3)))
    expected = timescale.parse("2021-04-09T02:00:00Z")
    mixed = [east, east.astimezone(UTC), "2021-099T02:00:00", expected]
    assert to_tai93(mixed).tolist() == [expected] * 4


@pytest.mark.parametrize(
    "text",
    [
        "2021-02-30",
        "2021-366T00:00:00",
        "2021-04-09T23:59:60",
        "2021-04-09T24:00:00",
        "2021-04-09T00:00:00.\0\0000",
        "soon",
        "",
    ],
)
def test_impossible_times_are_refused(text):
    with pytest.raises(DprepError, match="DPREP_E_BAD_TIME_CONVERSION"):
        to_tai93([text])
