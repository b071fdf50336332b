"""A progress bar on the standard error, when that is a terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TaskID

Advance = Callable[[str, int, int], None]  # the stage, how much is done, and the total


@contextmanager
def progress_bar(*, hidden: bool = False) -> Iterator[Advance]:
    console = Console(stderr=True)
    if hidden or not console.is_terminal:  # older versions of Rich print a line even if disabled
        yield lambda stage, done, total: None
        return
    stages: dict[str, TaskID] = {}
    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=console,
        auto_refresh=False,  # no thread: worker processes are forked while the bar is up
        redirect_stdout=False,
    ) as bar:

        def advance(stage: str, done: int, total: int) -> None:
            if stage not in stages:
                stages[stage] = bar.add_task(stage, total=total)
            bar.update(stages[stage], completed=done, refresh=done % (total // 200 + 1) == 0)

        yield advance
