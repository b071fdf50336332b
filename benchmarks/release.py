"""Against the last release: `python benchmarks/release.py [segment] [fleet] [timeline]`.

The last of those is run only when it is named, or by `timeline.py`.
The two take turns, each in a process of its own, since the machine's speed drifts.
"""

from harness import heading, report, scratch  # isort: skip

import json
import os
import subprocess
import sys
from statistics import median

from tests.harness.command_line import process
from tests.harness.deliveries import APRIL, edos, simulator, write
from tests.harness.reference_data import REPOSITORY

RELEASE = "da12d45"  # 0.5.0
TIMELINE_TARGETS = 3, 3, 3, 5, 2, 2, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1


def checked_out(folder):
    packed = subprocess.check_output(["git", "archive", RELEASE], cwd=REPOSITORY)
    subprocess.run(["tar", "x", "-C", write(folder)], input=packed, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return folder


def by_turns(old, rounds, probe, *arguments):
    """The name of each figure that the probe prints, with the release's median and ours."""
    found = {old: [], REPOSITORY: []}
    for _ in range(rounds):
        for code, figures in found.items():
            path = os.pathsep.join([str(code), str(code / "benchmarks")])
            command = [sys.executable, "-P", REPOSITORY / "benchmarks" / probe, *arguments]
            printed = subprocess.check_output(
                command, env=os.environ | {"PYTHONPATH": path}, cwd=code
            )
            figures.append(json.loads(printed))
    for name in found[old][0]:
        yield name, *(median(one[name] for one in figures) for figures in found.values())


def report_cost(name, theirs, ours, most):
    figure = f"{ours * 1e3:.1f} ms against {theirs * 1e3:.1f}, {ours / theirs:.2f} of it"
    report(name, figure, f"{most:.2f}", ours <= most * theirs)


def segment(old, folder):
    write(folder / "in", edos(range(60)))
    for figures in by_turns(old, 5, "fleet_probe.py", "segment", folder):
        report_cost(*figures, most=1.15)


def fleet(old, folder):
    write(folder / "in", edos(range(150)))
    for figures in by_turns(old, 3, "fleet_probe.py", "fleet", folder):
        report_cost(*figures, most=1.2)


def timeline(old, folder):
    attitude = (simulator.fdd_attitude(APRIL + step) for step in range(3))
    process(write(folder / "in", edos(range(3)), *attitude), folder / "out")
    found = by_turns(old, 5, "timeline_probe.py", folder / "out")
    for (name, theirs, ours), target in zip(found, TIMELINE_TARGETS, strict=True):
        figure = f"{ours * 1e3:.4g} ms against {theirs * 1e3:.4g}, {theirs / ours:.2f}x"
        report(name, figure, f"{target}x", theirs >= target * ours)


def main(*names):
    heading(f"Against release {RELEASE}")
    parts = {one.__name__: one for one in (segment, fleet, timeline)}
    with scratch() as folder:
        old = checked_out(folder / "release")
        for name in names or ("segment", "fleet"):
            parts[name](old, folder / name)


if __name__ == "__main__":
    main(*sys.argv[1:])
