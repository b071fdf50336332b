"""What a run took from the tables of leap seconds and Earth orientation, and when that is stale."""

from dataclasses import dataclass

from dprep import segments, timescale
from dprep.orbit import iers
from dprep.orbit.motion import EARTH_RADIUS

_MOST_METRES = 1.0  # on the ground


@dataclass(frozen=True)
class Orientation:
    """Of the Earth, in the middle of a segment."""

    values: tuple[float, float, float]  # UT1 - UTC in seconds, and the pole in radians
    is_past: bool  # the table ends too soon for it
    measured_until_day: int
    is_kept: bool  # the table lies in the station's folder, so every host has it

    def metres_from(self, other: "Orientation") -> float:
        changes = (ours - theirs for ours, theirs in zip(self.values, other.values, strict=True))
        return EARTH_RADIUS * iers.radians_of(*changes)


@dataclass(frozen=True)
class TablesUsed:
    leap_count: int
    leaps_expire_day: int
    earth: Orientation | None  # None unless the input came Earth-fixed

    def why_better_than(self, old: "TablesUsed | None") -> str:
        """Why a product that was made with `old` is to be made again; empty if it is not.

        A host whose installed tables are older than another's leaves that one's work alone.
        """
        if old is None:
            return ""
        if self.leap_count != old.leap_count and self.leaps_expire_day >= old.leaps_expire_day:
            return "a new table of leap seconds"
        now, then = self.earth, old.earth
        if not (now and then) or (now.is_past and then.is_past):
            return ""
        if now.measured_until_day < then.measured_until_day and not then.is_kept:
            return ""
        table = f"a new IERS table, measured until {timescale.date_of(now.measured_until_day)}"
        if now.is_past != then.is_past:
            return f"{table}, which {'ends too soon for' if now.is_past else 'reaches'} it"
        metres = now.metres_from(then)
        return f"{table}, which moves it by {metres:.1f} m" if metres > _MOST_METRES else ""


def tables_for(segment: int, *, is_earth_fixed: bool) -> TablesUsed:
    """As they stand now."""
    leaps = timescale.leap_seconds()
    day, slot = divmod(segment, segments.PER_DAY)
    is_last_of_day = slot == segments.PER_DAY - 1  # which would hold a leap second
    count = leaps.count_on(day + is_last_of_day)
    return TablesUsed(count, leaps.expires_day, _orientation(day, slot) if is_earth_fixed else None)


def _orientation(day: int, slot: int) -> Orientation:
    table = iers.current()
    today, tomorrow, is_past = table.says_of(day)
    leap = round(tomorrow[0] - today[0])
    share = (slot + 0.5) / segments.PER_DAY
    ends = zip(today, (tomorrow[0] - leap, *tomorrow[1:]), strict=True)
    ut1, x, y = (start + share * (end - start) for start, end in ends)
    return Orientation((ut1, x, y), is_past, table.best.last_measured_day, table.is_kept)
