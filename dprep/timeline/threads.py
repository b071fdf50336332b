"""Spreading work on large arrays over the processor's cores. NumPy lets other threads run."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Job = TypeVar("Job")


def cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)  # which only Linux has
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def for_each(work: Callable[[Job], None], jobs: Sequence[Job], *, at_once: bool) -> None:
    """With NumPy's warnings off, since a flagged record may hold anything."""

    def quietly(job: Job) -> None:
        with np.errstate(all="ignore"):
            work(job)

    if not at_once or len(jobs) < 2 or cores() < 2:
        for job in jobs:
            quietly(job)
        return
    pool = ThreadPoolExecutor(cores())
    try:
        list(pool.map(quietly, jobs))
    finally:
        pool.shutdown(cancel_futures=True)
