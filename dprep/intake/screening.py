"""Refusing a delivery that contradicts itself, and leaving out the records that do not count."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from dprep import rotations, segments, timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.flags import BREAKS_LAWS
from dprep.formats.decoded import Decoded, FilePart
from dprep.formats.level0.packets import SALVAGE_ADVICE
from dprep.intake.content import Content
from dprep.orbit import iers
from dprep.quality.dynamics import body_rates
from dprep.quality.paper import consistency
from dprep.records import EPHEMERIS, Floats, Records, joined
from dprep.settings.station import Settings
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Form, Pge


def checked(decoded: Decoded, form: Form, settings: Settings) -> Decoded:
    """Times must be in order and as the header says, and quaternions near a length of 1."""
    epsilon = settings.of(form.pge).clock_epsilon_seconds
    parts = []
    for part in decoded.parts:
        records = decoded.records[part.rows]
        time = records["time"]
        if part.has_quaternions:
            _check_quaternions(records, settings.fdd_attitude.quaternion_tolerance)
        # A CCSDS block may close with a record that all but repeats the one before it.
        closes = form in (Form.OEM, Form.AEM) and len(time) > 1
        repeats = int(closes and 0 < time[-1] - time[-2] <= epsilon)
        with _advising_salvage(form, settings, len(time)):
            consistency.check_times(time[: len(time) - repeats], epsilon)
        _check_header(part, time, epsilon)
        parts.append(replace(part, rows=slice(part.rows.start, part.rows.stop - repeats)))
    return replace(decoded, parts=tuple(parts))


@contextmanager
def _advising_salvage(form: Form, settings: Settings, count: int) -> Iterator[None]:
    try:
        yield
    except DprepError as error:
        if form.pge is not Pge.EDOS or settings.edos.salvage or count < 2:
            raise
        raise DprepError(error.code, error.cause + SALVAGE_ADVICE) from None


def refuse_wrong_rates(
    records: Records, form: Form, craft: Spacecraft, warnings: list[str]
) -> None:
    """If they are wrong throughout, the PGE derives others. A few wrong ones are for it to flag."""
    if form is Form.FIXED_ATTITUDE:  # here NaN is a wrong rate, not an absent one
        records["rates"][np.isnan(records["rates"])] = np.inf
    if body_rates.contradict_attitude(records, craft.orbit.rate):
        records["rates_refused"] = ~np.isnan(records["rates"][:, 0])
        records["rates"] = np.nan
        warnings.append(
            f"The rates of {np.count_nonzero(records['rates_refused'])} of {len(records)} records "
            "contradict the attitude's own change, so they are derived from it; check their unit"
        )


def flag_past_the_tables(records: Records) -> None:
    """For states that came Earth-fixed. Packets have no room for our flags, and get them later."""
    if records.dtype == EPHEMERIS:
        records["flags"][iers.current().is_past(records["time"])] |= BREAKS_LAWS


def useable(records: Records, part: FilePart, epsilon: float) -> Records:
    """Those within the span that their block says to use."""
    start, stop = part.useable
    if np.isinf(start) and np.isinf(stop):
        return records
    time = records["time"]
    return records[time.searchsorted(start - epsilon) : time.searchsorted(stop + epsilon, "right")]


def chained(parts: list[Records], epsilon: float) -> Records:
    """The records of all blocks. Where one starts at the time the last ended, it has that time."""
    parts = [part for part in parts if len(part)]
    if not parts:
        raise DprepError(Code.E_FDD_DATA_ERROR, "no record lies in the useable span")
    if len(parts) == 1:
        return parts[0]
    for at, following in enumerate(parts[1:]):
        if abs(following["time"][0] - parts[at]["time"][-1]) <= epsilon:
            parts[at] = parts[at][:-1]
    records = joined(parts)
    consistency.check_times(records["time"], epsilon)
    return records


def first_day(records: Records, epsilon: float) -> Records:
    time = records["time"]
    return records[: time.searchsorted(time[0] + timescale.DAY - epsilon)]


def without_closing_record(content: Content, epsilon: float, end: float | None = None) -> Records:
    """FDD files may close on a boundary (or on `end`); that record starts no segment."""
    last = content.records["time"][-1]
    boundary = segments.start(segments.containing(last + epsilon)) if end is None else end
    closes = content.form.pge is not Pge.EDOS and abs(last - boundary) <= epsilon
    return content.records[:-1] if closes and len(content.records) > 1 else content.records


def _check_header(part: FilePart, time: Floats, epsilon: float) -> None:
    if not part.stated:
        return
    start, stop = part.stated
    if part.covariances and abs(min(part.covariances[0], time[0]) - start) <= epsilon:
        start = time[0]
    if part.covariances and abs(max(part.covariances[-1], time[-1]) - stop) <= epsilon:
        stop = time[-1]
    consistency.check_header_times(time, start, stop, epsilon)


def _check_quaternions(records: Records, tolerance: float) -> None:
    if not (sound := rotations.is_unit(records["quaternion"], tolerance)).all():
        when = timescale.iso(records["time"][sound.argmin()], 3)
        raise DprepError(Code.E_BAD_QUATERNION, f"the quaternion of {when} is not of length 1")


def refuse_before_launch(records: Records, craft: Spacecraft) -> None:
    first = float(records["time"][0])
    launch = timescale.parse(craft.orbit.launch)
    if first >= launch:
        return
    cause = (
        f"its packets are dated {timescale.iso(first)}, before {craft.name}'s launch on "
        f"{timescale.iso(launch)[:10]}. A GPS week may have rolled over, which puts a date "
        "1,024 weeks early: check the time code's epoch in the description"
    )
    raise DprepError(Code.E_BAD_TIME_CONVERSION, cause)
