"""Prints the reference to the commands' JSON, from what they print about a stored station."""

import json
import tarfile
import tempfile
from pathlib import Path

from tests.docs.json_meanings import meaning_of
from tests.harness.command_line import dprep
from tests.harness.reference_data import REPOSITORY

TIME = "2021-04-09T02:00:00Z"
TYPES = {str: "text", bool: "true or false", int: "number", float: "number", list: "list"}
KEYED_BY_DATA = ("streams", "counts", "flags", "settings", "kinds")


def key_types(value, path=""):
    """Yields the path of each key, with its type."""
    if isinstance(value, dict) and value:
        is_keyed = path.rpartition(".")[2] in KEYED_BY_DATA
        for key, inner in value.items():
            yield from key_types(inner, f"{path}.{'*' if is_keyed else key}".lstrip("."))
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for one in value:
            yield from key_types(one, f"{path}[]")
    else:
        yield path, "null" if value is None else TYPES.get(type(value), "object")


def table(title, *arguments):
    found = {}
    for path, kind in key_types(json.loads(dprep(*arguments, "--json").stdout)):
        found.setdefault(path, set()).add(kind)
    # One that is empty in places has its keys listed from where it is not.
    with_keys = {path.removesuffix(".*") for path in found if path.endswith(".*")}
    with_keys |= {path.rpartition("[].")[0] for path in found}
    rows = [
        f"| `{path}` | {' or '.join(sorted(kinds - {'null'}))} | {meaning_of(arguments[0], path)} |"
        for path, kinds in found.items()
        if path not in with_keys
    ]
    return "\n".join([f"### {title}\n\n| Key | Holds | Meaning |\n|---|---|---|", *rows, ""])


def markdown():
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(REPOSITORY / "tests/data/station-da12d45.tar.xz") as tar:
            tar.extractall(folder, filter="data")
        root = Path(folder, "root")
        granules = [min(root.glob(f"archive/{esdt}/*/*/*")) for esdt in ("AM1EPHN0", "AM1ATTN0")]
        tables = [
            table("status --json", "status", root),
            table("requests --json", "requests", root),
            table("history --json", "history", root, TIME),
            table("query --json", "query", root, f"--at={TIME}", "--ground"),
            table("inspect --json, of granules", "inspect", *granules),
        ]
    return "\n".join(tables)


if __name__ == "__main__":
    print(markdown(), end="")
