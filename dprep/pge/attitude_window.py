"""A segment's attitude between the whole of its neighbours', through the check of its motion."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dprep import rotations
from dprep.flags import Flag, bits
from dprep.pge.run import Input, Run
from dprep.quality import body_rates, pointing
from dprep.quality.pointing import Pointing, Verdict
from dprep.records import ATTITUDE, RAW_ATTITUDE, Against, Floats, Mask, Records
from dprep.rotations import ARCSECOND
from dprep.settings.parameters import AttitudeParameters, EdosParameters


class AttitudeWindow:
    def __init__(self, run: Run, p: AttitudeParameters) -> None:
        self._run, self._p, self._tolerance = run, p, p.tolerance_arcsec * ARCSECOND
        inputs = [one for one in (run.preceding, run.current, run.following) if one]
        self._parts = [one.once("pointing", lambda one=one: self._of(one)) for one in inputs]  # type: ignore[misc]
        start = len(self._parts[0].time) if run.preceding else 0
        self.own = self._parts[bool(run.preceding)]
        self._own = slice(start, start + len(self.own.time))
        sizes = [len(part.time) for part in self._parts]
        found = Verdict(np.zeros(sum(sizes), bool), *np.zeros((2, sum(sizes))))
        if p.dynamics_check and not self._is_smooth(inputs):
            with np.errstate(all="ignore"):
                which = np.repeat(np.arange(len(sizes)), sizes)
                found = pointing.analyse(Pointing.joined(self._parts), which, self._tolerance)
        self._faulty, self.faulty = found.faulty, found.faulty[self._own]
        self.angles, self.rates = found.angles[self._own], found.rates[self._own]

    def derived_rates(self) -> Floats:
        """By rows, against each record's own frame, from the good records alone."""
        near = slice(max(self._own.start - 1, 0), self._own.stop + 1)
        around = Pointing.joined(self._parts)[near]
        at, rates = (
            np.flatnonzero(around.tested & ~self._faulty[near]),
            np.zeros(around.rates.shape),
        )
        apart = 1e9 * np.cumsum(np.diff(around.is_inertial[at], prepend=around.is_inertial[at[:1]]))
        rates[:, at] = rotations.rates_of(around.time[at] + apart, around.q[:, at])
        return rates[:, self._own.start - near.start :][:, : len(self.own.time)]

    def _is_smooth(self, inputs: Sequence[Input]) -> bool:
        def is_smooth(part: Pointing) -> bool:
            with np.errstate(all="ignore"):
                return pointing.is_smooth(part, self._tolerance)

        return (
            all(
                one.once("points smoothly", lambda part=part: is_smooth(part))  # type: ignore[misc]
                for one, part in zip(inputs, self._parts, strict=True)
            )
            and all(is_smooth(Pointing.joined([a[-2:], b[:2]])) for a, b in pairwise(self._parts))
        )

    def _of(self, one: Input) -> Pointing:
        records, time = one.records, attitude_times(one.records)[0]
        with np.errstate(all="ignore"):
            q, is_inertial, is_mixed, tested = self._attitude_of(records)
            rates = np.full((3, len(time)), np.nan)
            if "rates" in (records.dtype.names or ()):
                rates = records["rates"].T.copy()
                if is_mixed.any():
                    at = slice(None) if is_mixed.all() else is_mixed
                    rates[:, at] = body_rates.against_orbit(
                        time[at], q[:, at], rates[:, at], self._run.craft.orbit.rate
                    )
                rates[:, ~np.isfinite(rates[0] + rates[1] + rates[2]) & ~_lacks_rates(records)] = (
                    np.inf
                )
            return Pointing(
                np.ascontiguousarray(time), q, rates, is_inertial, tested & np.isfinite(q[0])
            )

    def _attitude_of(self, records: Records) -> tuple[Floats, Mask, Mask, Mask]:
        """The quaternions; where they are to J2000; where they are not, though the rates may be
        inertial; and which records are to be tested."""
        every = np.ones(len(records), bool)
        if records.dtype == RAW_ATTITUDE:
            frame = records["frame"]
            q = body_rates.quaternions(records)
            return q, frame == Against.J2000, frame == Against.ORBITAL, every
        if records.dtype == ATTITUDE:  # a preceding product
            q = rotations.from_euler(records["euler"].T, self._p.euler_order)
            return q, ~every, every, records["flags"] & bits(Flag.SAFE_MODE) == 0
        assert isinstance(self._p, EdosParameters), "packets are EDOS's"
        tested = records["flags"] & self._p.safe_mode_mask == 0
        if "axes" in (records.dtype.names or ()):
            return rotations.quaternions_of(records["axes"]).T, ~every, every, tested
        q = np.ascontiguousarray(records["quaternion"].T)
        return rotations.unit(q), every, ~every, tested & rotations.is_unit(q.T)


def _lacks_rates(records: Records) -> Mask:
    """Only FDD's may: in a packet, NaN is a wrong rate."""
    lacking: Mask = np.isnan(records["rates"][:, 0]) & (records.dtype == RAW_ATTITUDE)
    return lacking


def attitude_times(records: Records) -> tuple[Floats, float]:
    """The time of each attitude, and by how much it usually leads its ephemeris. One that is far
    from usual is put where it should be, so that the records stay in order."""
    if "attitude_time" not in (records.dtype.names or ()):
        return records["time"], 0.0
    time, given = records["time"], records["attitude_time"]
    leads = np.nan_to_num(time - given, nan=np.inf)
    lead = float(np.sort(leads)[len(leads) // 2])
    lead = lead if abs(lead) < 60 else 0.0
    tolerance = np.diff(time).min(initial=1.0) / 4
    return np.where(np.abs(leads - lead) < tolerance, given, time - lead), lead
