"""What the benchmarks share. They use the tests' own stations, so `tests` must be importable."""

import os
import platform
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))


def timed(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def process_in_place(folder, out, settings, jobs=1):
    """`dprep process`, less starting Python and printing."""
    from workers.offline import run
    from workers.offline.output import holding
    from workers.offline.report import Report

    with holding(out, settings, jobs) as output:
        run.process(output, sorted(folder.iterdir()), Report(), spacecraft="terra", initial=[17000])


@contextmanager
def scratch():
    """A folder on the disk that TMPDIR names."""
    with tempfile.TemporaryDirectory(prefix="dprep-bench-") as folder:
        yield Path(folder)


def report(what, figure, target="", met=None):
    verdict = "" if met is None else f"  [target {target}: {'met' if met else 'MISSED'}]"
    print(f"{what:<58} {figure}{verdict}", flush=True)


def heading(title):
    print(f"\n{title} ({os.cpu_count()} cores, Python {platform.python_version()})", flush=True)
