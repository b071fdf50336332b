"""The log of one PGE run, in the paper's message codes and the Toolkit's LogStatus form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from dprep.codes import Code
from dprep.errors import DprepError, printable

MOST_OF_ONE_CODE = 20
T = TypeVar("T")


@dataclass
class RunLog:
    function: str
    entries: list[tuple[str, str]] = field(default_factory=list)

    def add(self, code: Code, text: str) -> None:
        self.entries.append((code, printable(text)))

    def add_each(self, code: Code, items: Sequence[T], describe: Callable[[T], str]) -> None:
        """One entry for each item, up to a limit: the flags in the granule tell the rest."""
        for item in items[:MOST_OF_ONE_CODE]:
            self.add(code, describe(item))
        if len(items) > MOST_OF_ONE_CODE:
            self.add(code, f"and {len(items) - MOST_OF_ONE_CODE} more of the same")

    def abort(self, error: DprepError) -> None:
        self.add(error.code, f"{error.file}: {error.cause}" if error.file else error.cause)
        self.add(Code.E_ABORT, "The run failed with status 200")

    def __str__(self) -> str:
        # NASA's numeric codes are not published, so each is written as 0.
        return "".join(f"{self.function}():{code}:0\n{text}\n\n" for code, text in self.entries)
