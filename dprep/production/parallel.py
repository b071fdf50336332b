"""An ordered `map` over forked processes that takes its items only as fast as it needs them."""

import multiprocessing
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import Any

# Takes the function, the items and how many there are.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any], int], Iterator[Any]]
_LONGEST_RUN = 24


@contextmanager
def mapper(jobs: int) -> Iterator[Mapper]:
    if jobs == 1:
        yield lambda function, items, count: map(function, items)
        return
    fork = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(jobs, fork, signal.signal, (signal.SIGINT, signal.SIG_IGN))

    def each(function: Callable[[Any], Any], items: Iterable[Any], count: int) -> Iterator[Any]:
        # Runs of neighbours go to one process, which then decodes each input once. They
        # shorten towards the end, so that all processes finish together.
        source, running = iter(items), deque[Future[list[Any]]]()
        while run := list(islice(source, max(1, min(_LONGEST_RUN, count // (3 * jobs))))):
            count -= len(run)
            running.append(pool.submit(_all, function, run))
            if len(running) > 3 * jobs:
                yield from running.popleft().result()
        while running:
            yield from running.popleft().result()

    try:
        yield each
    finally:
        pool.shutdown(cancel_futures=True)


def _all(function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    return [function(item) for item in items]
