"""An ordered `map` over forked processes that takes its items only as fast as it needs them."""

import ctypes
import multiprocessing
import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain, islice
from typing import Any, TypeVar

# Takes a function of the shared object and an item, the items, and how many there are.
Mapper = Callable[[Callable[[Any, Any], Any], Iterable[Any], int], Iterator[Any]]
T = TypeVar("T")
_LONGEST_RUN = 24
_AHEAD = 2
_SET_PARENT_DEATH_SIGNAL = 1


def die_with(parent: int) -> None:
    """Or a child would outlive a `kill -9`, and go on holding its locks."""
    if parent == os.getpid():  # a pool of no processes
        return
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    if parent != os.getppid():  # it has died since the fork
        os._exit(1)


# Set only in a forked worker, which thereby keeps what it has decoded from one run to the next.
_shared: ContextVar[object] = ContextVar("shared")


def _become_worker(shared: object, parent: int) -> None:
    _shared.set(shared)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    die_with(parent)


@contextmanager
def mapper(jobs: int, shared: object) -> Iterator[Mapper]:
    """A function may return a `Future`, which is waited for while the next items are worked on."""
    if jobs == 1:
        yield lambda function, items, count: _finished(function(shared, item) for item in items)
        return
    fork = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(jobs, fork, _become_worker, (shared, os.getpid()))

    def each(
        function: Callable[[Any, Any], Any], items: Iterable[Any], count: int
    ) -> Iterator[Any]:
        # Runs of neighbours go to one process, which then decodes each input once. They
        # shorten towards the end, so that all processes finish together.
        source = iter(items)
        running = deque[Future[list[Any]]]()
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


def _all(function: Callable[[Any, Any], Any], items: list[Any]) -> list[Any]:
    return list(_finished(function(_shared.get(), item) for item in items))


def _finished(results: Iterable[Any]) -> Iterator[Any]:
    waiting = deque[Any]()
    for result in chain(results, [None] * _AHEAD):
        waiting.append(result)
        if len(waiting) > _AHEAD:
            oldest = waiting.popleft()
            yield oldest.result() if isinstance(oldest, Future) else oldest


def in_background(work: Callable[[], T]) -> Future[T]:
    """For work that mostly waits on the disk."""
    pool = ThreadPoolExecutor(1)
    done = pool.submit(work)
    pool.shutdown(wait=False)
    return done
