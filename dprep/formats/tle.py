"""Two-line element sets, read only for the orbit count that they carry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from pathlib import Path

from dprep import segments, terra, timescale
from dprep.errors import DprepError, blaming
from dprep.orbit.numbering import Anchor
from dprep.text import read_text

CODE = "DPREP_E_INVALID_ORBNUM"
WRAP = 100_000
_LAUNCH_TAI93 = 219_700_000.0  # 1999-12-18, within hours
_ORBITS_A_DAY = 14.571


@dataclass(frozen=True)
class Tle:
    epoch_tai93: float
    revolution: int  # with the hundred thousands that the five digits drop
    orbits_a_day: float

    def anchor_near(self, tai93: float) -> Anchor:
        """The count at a descending node near `tai93`.

        A TLE's epoch is at an ascending node, so descending ones come half an orbit on, where
        the count is furthest from changing.
        """
        period = timescale.DAY / self.orbits_a_day
        turns = math.floor((tai93 - self.epoch_tai93) / period)
        return Anchor(self.revolution + turns, round(self.epoch_tai93 + (turns + 0.5) * period))


def anchor_from(tles: Sequence[Tle], wanted: Sequence[int], reach: int) -> Anchor:
    """An anchor near the first of the segments `wanted` that has a TLE within `reach` segments."""
    for segment in wanted:
        middle = segments.start(segment) + segments.SECONDS / 2
        tle = min(tles, key=lambda one: abs(one.epoch_tai93 - middle))
        if abs(tle.epoch_tai93 - middle) <= max(reach, segments.PER_DAY) * segments.SECONDS:
            return tle.anchor_near(middle)
    cause = (
        f"the TLE of {timescale.iso(tle.epoch_tai93)} is too far from the data; get a nearer one"
    )
    raise DprepError(CODE, cause)


def read(path: Path) -> list[Tle]:
    """Terra's sets in a file, which may hold other satellites and name lines too."""
    with blaming(path):
        lines = [line.strip() for line in read_text(path, CODE).split("\n") if line.strip()]
        ours = f"{terra.CATALOGUE_NUMBER}"
        found = [
            _decode(first, second)
            for first, second in pairwise(lines)
            if first.startswith(f"1 {ours}") and second.startswith(f"2 {ours}")
        ]
        if not found:
            raise DprepError(CODE, f"no two-line element set of Terra (catalogue number {ours})")
    return found


def _decode(first: str, second: str) -> Tle:
    for line in (first, second):
        total = sum(int(c) if c in "0123456789" else c == "-" for c in line[:68])
        if len(line) != 69 or line[68] != str(total % 10):
            raise DprepError(CODE, f"a TLE line fails its length or checksum: {line[:69]!r}")
    try:
        year, day = int(first[18:20]), float(first[20:32])
        revolution, motion = int(second[63:68]), float(second[52:63])
        if not (1 <= day < 367 and 10 < motion < 17):
            raise ValueError("the epoch or mean motion is impossible")
    except ValueError as error:
        raise DprepError(CODE, f"unreadable TLE: {error}") from None
    new_year = timescale.day_of(date(year + (1900 if year >= 57 else 2000), 1, 1))
    epoch = timescale.midnight(new_year + int(day) - 1) + day % 1 * timescale.DAY
    expected = (epoch - _LAUNCH_TAI93) / timescale.DAY * _ORBITS_A_DAY
    return Tle(epoch, revolution + WRAP * round((expected - revolution) / WRAP), motion)
