"""Puts the commit into each wheel and source archive. All else is in pyproject.toml."""

import runpy
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py
from setuptools.command.sdist import sdist

COMMIT = runpy.run_path(str(Path(__file__).parent / "dprep/version.py"))["commit"]()


def write_commit(top: str) -> None:
    path = Path(top, "dprep/commit.txt")
    if COMMIT and path.parent.is_dir():
        path.unlink(missing_ok=True)  # it may be a hard link to the source's
        path.write_text(f"{COMMIT}\n")


class BuildWithCommit(build_py):
    def run(self) -> None:
        super().run()
        write_commit(self.build_lib)


class SourceWithCommit(sdist):
    def make_release_tree(self, base_dir: str, files: list[str]) -> None:
        super().make_release_tree(base_dir, files)
        write_commit(base_dir)


setup(cmdclass={"build_py": BuildWithCommit, "sdist": SourceWithCommit})
