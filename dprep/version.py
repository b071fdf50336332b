"""The release, and the commit that it was built from."""

from functools import cache
from pathlib import Path

__version__ = "0.6.0"


@cache
def commit() -> str:
    """From a checkout's git, or else from the file that the build leaves. Empty if not known."""
    package = Path(__file__).resolve().parent
    if (package.parent / ".git").exists():
        import subprocess

        ask = ["git", "-C", str(package.parent), "rev-parse", "HEAD"]
        try:
            return subprocess.run(ask, capture_output=True, text=True, check=True).stdout.strip()
        except (OSError, subprocess.CalledProcessError):
            return ""
    built = package / "commit.txt"
    return built.read_text().strip() if built.exists() else ""


def software() -> str:
    """Such as 0.4.0+g1a2b3c4d5e6f."""
    return f"{__version__}+g{commit()[:12]}" if commit() else __version__
