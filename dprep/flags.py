"""The quality flag of a record (the paper's Table 1-1)."""

from enum import IntFlag
from functools import cache

import numpy as np

from dprep.records import Flags, Mask


class Flag(IntFlag):
    """One bit for each finding, and named groups of bits for use as masks."""

    OVERALL = 1 << 0
    DATA_STATE = 1 << 1
    RED_LOW = 1 << 2
    YELLOW_LOW = 1 << 3
    YELLOW_HIGH = 1 << 4
    RED_HIGH = 1 << 5
    LONG_GAP_FOLLOWS = 1 << 6
    SHORT_GAP_FOLLOWS = 1 << 7
    SHORT_GAP_PRECEDES = 1 << 8
    LONG_GAP_PRECEDES = 1 << 9
    REPAIRED = 1 << 10
    QA_FAILED = 1 << 11
    NO_DATA = 1 << 12
    INTERPOLATED = 1 << 14
    PLATFORM_FATAL = 1 << 16
    SAFE_MODE = 1 << 17
    DYNAMICS_FAILED = 1 << 18  # ours, in a bit that NASA leaves to the platform

    FILLED = 1 << 19  # ours: made by orbit determination, across a long gap

    OUT_OF_BOUNDS = RED_LOW | YELLOW_LOW | YELLOW_HIGH | RED_HIGH
    FATAL = RED_LOW | RED_HIGH | QA_FAILED | NO_DATA | PLATFORM_FATAL | SAFE_MODE
    TOOLKIT_DEFAULT = NO_DATA | PLATFORM_FATAL

    def words(self) -> str:
        """The findings in words, such as `short gap follows, repaired`; `good` for none."""
        findings = self & ~(Flag.OVERALL | Flag.DATA_STATE | Flag.PLATFORM_FATAL) or self
        names = [str(bit.name).lower().replace("_", " ") for bit in findings]
        return ", ".join(names) or (hex(self) if self else "good")


@cache
def bits(*flags: Flag) -> np.uint32:
    """Flags as a NumPy word, which combines with an array without widening it."""
    return np.uint32(sum(flags))


_FATAL_HERE = bits(Flag.SAFE_MODE, Flag.DYNAMICS_FAILED)
BAD = bits(Flag.OUT_OF_BOUNDS, Flag.QA_FAILED, Flag.PLATFORM_FATAL) | _FATAL_HERE
BREAKS_LAWS = bits(Flag.DYNAMICS_FAILED, Flag.RED_HIGH)  # a record that breaks the laws of motion
_GENERIC = np.uint32(0x0FFC)


def with_summary_bits(flags: Flags) -> Flags:
    found = flags & ~bits(Flag.OVERALL, Flag.DATA_STATE, Flag.PLATFORM_FATAL)
    summarised: Flags = (
        found
        | (found != 0) * bits(Flag.OVERALL)
        | ((found & _GENERIC) != 0) * bits(Flag.DATA_STATE)
        | ((found & _FATAL_HERE) != 0) * bits(Flag.PLATFORM_FATAL)
    )
    return summarised


def in_range(flags: Flags) -> Mask:
    """False where a red and a yellow bit of one side mark a range violation."""
    low = bits(Flag.RED_LOW, Flag.YELLOW_LOW)
    high = bits(Flag.RED_HIGH, Flag.YELLOW_HIGH)
    inside: Mask = ((flags & low) != low) & ((flags & high) != high)
    return inside
