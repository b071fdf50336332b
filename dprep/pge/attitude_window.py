"""A segment's attitude between the whole of its neighbours', through the check of its motion."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from dprep import rotations
from dprep.flags import Flag, bits
from dprep.pge.orbital_angles import Velocity, frame_at
from dprep.pge.run import Input, Run
from dprep.quality.dynamics import body_rates, noise, pointing, unseen_turns
from dprep.quality.dynamics.attitude_steps import Pointing
from dprep.quality.dynamics.pointing import AttitudeVerdict
from dprep.quality.paper.limits import range_flags
from dprep.records import (
    ATTITUDE,
    RAW_ATTITUDE,
    AttitudeFrame,
    Flags,
    Floats,
    Integers,
    Mask,
    Records,
)
from dprep.rotations import ARCSECOND
from dprep.segments import Span
from dprep.settings.parameters import AttitudeParameters, EdosParameters
from dprep.spacecraft.description import Spacecraft

_SAMPLE_SECONDS = 16.0
_NOISE_DEVIATIONS = 8.0  # of one record: what noise alone can make of a steady turn across a gap


class AttitudeWindow:
    def __init__(self, run: Run, p: AttitudeParameters) -> None:
        self._run = run
        self._p = p
        self._tolerance = p.tolerance_arcsec * ARCSECOND
        self._inputs = [one for one in (run.preceding, run.current, run.following) if one]
        self._parts = [one.once("pointing", partial(self._of, one)) for one in self._inputs]
        self.own = self._parts[1 if run.preceding else 0]
        start = len(self._parts[0].time) if run.preceding else 0
        self._own = slice(start, start + len(self.own.time))

        self._verdict = self._check_dynamics()
        self.faulty = self._verdict.faulty[self._own]
        self.angles = self._verdict.angles[self._own]
        self.rates = self._verdict.rates[self._own]
        self.follows_jump = self._verdict.follows_jump[self._own]
        self.breaks = self._verdict.breaks  # in the neighbours too
        section = run.current.pge.section
        self.noise = noise.of_attitude(self.own.time, self.own.q, p.tolerance_arcsec, section)

    def _check_dynamics(self) -> AttitudeVerdict:
        sizes = [len(part.time) for part in self._parts]
        with np.errstate(all="ignore"):
            if not self._p.dynamics_check or self._is_smooth():
                return AttitudeVerdict.clean(sum(sizes))
            inputs = np.repeat(np.arange(len(sizes)), sizes)
            whole = Pointing.joined(self._parts)
            verdict = pointing.analyse(whole, inputs, self._tolerance)
            # Records in safe mode condemn no others, but one that is wrong is withheld.
            is_safe_mode = np.concatenate([self._in_safe_mode(one) for one in self._inputs])
            is_safe_mode &= np.isfinite(whole.q[0])
            if is_safe_mode.any():
                with_those = replace(whole, tested=whole.tested | is_safe_mode)
                again = pointing.analyse(with_those, inputs, self._tolerance)
                verdict.faulty[is_safe_mode] = again.faulty[is_safe_mode]
            return verdict

    def _in_safe_mode(self, one: Input) -> Mask:
        if not isinstance(self._p, EdosParameters) or one.records.dtype == ATTITUDE:
            return np.zeros(len(one.records), bool)
        found: Mask = one.records["flags"] & self._p.safe_mode_mask != 0
        return found

    def offsets(self, ephemeris: Sequence[Records]) -> tuple[Floats, Floats]:
        """For a sample of the good records of all three segments: their times, and the turn from
        the orbital frame to the body, as vectors, (3, n)."""
        whole = Pointing.joined(self._parts)
        good = np.flatnonzero(whole.tested & ~self._verdict.faulty)
        every = max(round(_SAMPLE_SECONDS / self._p.interval_seconds), 1)
        after_breaks = whole.time[good].searchsorted([one.after for one in self.breaks])
        beside_breaks = np.r_[after_breaks - 1, after_breaks].clip(0, len(good) - 1)
        at = np.union1d(np.arange(0, len(good), every), beside_breaks[: len(good)]).astype(int)
        sample = whole[good[at]]
        q, is_known = _in_orbital_frame(sample, ephemeris)
        return sample.time[is_known], rotations.rotation_vector(q[:, is_known])

    def rates_of(self, time: Floats, q: Floats) -> Floats:
        """(3, n): from the change of attitude, and steadied if that is noisy."""
        radians = self.noise.value * ARCSECOND * self._p.dynamics_check
        return body_rates.derived(time, q, radians, self._tolerance)

    def derived_rates(self) -> Floats:
        """(3, n), against each record's own frame, from the good records alone."""
        near = slice(max(self._own.start - 1, 0), self._own.stop + 1)
        around = Pointing.joined(self._parts)[near]
        good = np.flatnonzero(around.tested & ~self._verdict.faulty[near])
        # No rate is taken across a jump or a change of frame: those records are put far apart.
        is_inertial = around.is_inertial[good]
        changes_frame = np.diff(is_inertial, prepend=is_inertial[:1])
        time = around.time[good] + 1e9 * np.cumsum(
            changes_frame | self._verdict.follows_jump[near][good]
        )
        rates = np.zeros(around.rates.shape)
        rates[:, good] = self.rates_of(time, around.q[:, good])
        first = self._own.start - near.start
        return rates[:, first : first + len(self.own.time)]

    def unsteady_gaps(
        self, is_kept: Mask, ephemeris: Callable[[], Sequence[Records]]
    ) -> list[Span]:
        """The short gaps, in the segment or at its seams, that no reader may bridge.

        `is_kept` says which of its own records the granule has.
        """
        is_sound = ~self._verdict.faulty
        is_sound[self._own] &= is_kept
        gaps = self._short_gaps(is_sound)
        if not len(gaps):
            return []
        whole = Pointing.joined(self._parts)
        q = whole.q
        limit = max(self._tolerance, _NOISE_DEVIATIONS * self.noise.value * ARCSECOND)
        with np.errstate(all="ignore"):
            if whole.is_inertial.any() and not whole.is_inertial.all():
                q, is_known = _in_orbital_frame(whole, ephemeris())
                is_sound &= is_known
                gaps = self._short_gaps(is_sound)
            return unseen_turns.among(gaps, whole.time[is_sound], q[:, is_sound], limit)

    def _short_gaps(self, is_sound: Mask) -> Integers:
        """Among the sound records, the place of the one before each gap that touches our own."""
        sound = np.flatnonzero(is_sound)
        time = np.concatenate([part.time for part in self._parts])[sound]
        gaps = unseen_turns.short_gaps(time, self._p.interval_seconds)
        before, after = sound[gaps], sound[gaps + 1]
        is_ours = (before < self._own.stop) & (after >= self._own.start)
        has_nan = self._verdict.faulty[before + 1]  # which keeps readers out already
        return gaps[is_ours & ~has_nan]

    def _is_smooth(self) -> bool:
        """The quick test that spares a clean segment the whole analysis."""
        for one, part in zip(self._inputs, self._parts, strict=True):
            if not one.once("points smoothly", partial(pointing.is_smooth, part, self._tolerance)):
                return False
        seams = (Pointing.joined([a[-2:], b[:2]]) for a, b in pairwise(self._parts))
        return all(pointing.is_smooth(seam, self._tolerance) for seam in seams)

    def _of(self, one: Input) -> Pointing:
        records = one.records
        time = attitude_times(one.records)[0]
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
                is_not_finite = ~np.isfinite(rates[0] + rates[1] + rates[2])
                rates[:, is_not_finite & ~_lacks_rates(records)] = np.inf  # wrong, and not absent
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
            return q, frame == AttitudeFrame.J2000, frame == AttitudeFrame.ORBITAL, every
        if records.dtype == ATTITUDE:  # a preceding product
            q = rotations.from_euler(records["euler"].T, self._p.euler_order)
            return q, ~every, every, records["flags"] & bits(Flag.SAFE_MODE) == 0
        assert isinstance(self._p, EdosParameters), "packets are EDOS's"
        tested = records["flags"] & self._p.safe_mode_mask == 0
        tested &= saturation_flags(records, self._run.craft) == 0
        if "axes" in (records.dtype.names or ()):
            return rotations.quaternions_of(records["axes"]).T, ~every, every, tested
        q = np.ascontiguousarray(records["quaternion"].T)
        return rotations.unit(q), every, ~every, tested & rotations.is_unit(q.T)


def _in_orbital_frame(given: Pointing, ephemeris: Sequence[Records]) -> tuple[Floats, Mask]:
    """The quaternions from the body to that frame, and which of them are known."""
    if not given.is_inertial.any():
        return given.q, np.ones(len(given.time), bool)
    frame = frame_at(given.time, ephemeris, Velocity.STORED)
    q = np.where(given.is_inertial, frame.from_body(given.q), given.q)
    return q, frame.is_known | ~given.is_inertial


def saturation_flags(packets: Records, craft: Spacecraft) -> Flags:
    """Range flags where an angle or rate is at the end of what its field can hold."""
    layout = craft.packet.attitude
    flags = np.zeros(len(packets), np.uint32)
    if layout is None:
        return flags
    fields = {"rates": layout.rates}
    if layout.frame == "orbital" and layout.angles and layout.angles.saturation < np.pi / 2:
        fields["axes"] = layout.angles  # a field that holds any attitude wraps instead
    for name, number in fields.items():
        # By columns, because NumPy is slow along an axis of three.
        if number and any(np.abs(one).max() >= number.saturation for one in packets[name].T):
            beyond = range_flags(packets[name], -number.saturation, number.saturation)
            flags |= np.bitwise_or.reduce(beyond, axis=1) * np.isfinite(packets[name]).all(axis=1)
    return flags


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
