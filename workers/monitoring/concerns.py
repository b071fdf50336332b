"""The one type for all that needs a person.

The banner, `dprep status`, `dprep health`, the metrics and the alarm all read lists of it.
`health.py` finds those of the running parts, and `attention.py` adds those of the archive.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from dprep.streams import Stream


class Severity(StrEnum):
    PROBLEM = "problem"  # work is stuck, so the health check fails and the alarm is mailed
    ACTION = "action"  # work goes on, but something will not mend without a person
    NOTICE = "notice"  # it is shown, and needs nobody


class Remedy(NamedTuple):
    purpose: str
    command: str


@dataclass(frozen=True)
class Item:
    """One of the several things that a concern may be about."""

    title: str
    detail: str
    remedies: Sequence[Remedy] = ()
    since: float | None = None  # Unix time
    page: tuple[Stream, int] | None = None  # the segment that it is about


@dataclass(frozen=True)
class Concern:
    kind: str  # for programs: a label of the metrics, and an id on the page
    severity: Severity
    cause: str  # in one line
    remedies: Sequence[Remedy] = ()  # for the whole of it
    heading: str = ""  # over its items, if it is of a kind that has any
    items: Sequence[Item] = ()
    unlisted: int = 0  # how many more there are than `items`
    is_routine: bool = False  # it is on the page even with no items


def problem(kind: str, cause: str, *remedies: Remedy) -> Concern:
    return Concern(kind, Severity.PROBLEM, cause, remedies)


def action(kind: str, cause: str, *remedies: Remedy) -> Concern:
    return Concern(kind, Severity.ACTION, cause, remedies)


def causes(concerns: Iterable[Concern], severity: Severity) -> list[str]:
    return [one.cause for one in concerns if one.severity is severity]
