"""A folder's own tables of Earth orientation and leap seconds: taken in, fetched or shared."""

import shutil
import time
import urllib.request
from contextlib import suppress
from dataclasses import dataclass, replace
from http.client import HTTPException
from pathlib import Path
from typing import BinaryIO

import astropy_iers_data

from dprep import timescale
from dprep.codes import Code
from dprep.errors import DprepError, redacted
from dprep.files import compression, durable, stored
from dprep.files.stored import sha256
from dprep.orbit import iers, table_files
from dprep.orbit.table_files import LARGEST_BYTES, Checked, TableKind
from workers.folder.arrivals import Arrival, Kind, Standing
from workers.folder.root import Root
from workers.log import error_text, log

_FETCHED = {TableKind.IERS: "fetched-finals2000A", TableKind.LEAP_SECONDS: "fetched-leap-seconds"}
_IN_A_FOLDER = "finals2000A.all", "Leap_Second.dat"
_AGAIN_AFTER_FAILURE_SECONDS = 3600
_SILENCE_SECONDS = 20
_LONGEST_FETCH_SECONDS = 300


def kind_of(file: BinaryIO) -> TableKind | None:
    with suppress(DprepError):
        return table_files.kind_of(compression.head_of(file, 32768))
    return None


def read(file: BinaryIO, kind: TableKind) -> Checked:
    """It is kept as it came, so it must not be packed."""
    file.seek(0)
    data = file.read(LARGEST_BYTES + 1)
    try:
        if not table_files.kind_of(data[:32768]):
            raise ValueError("it is packed; give it as plain text")
        return table_files.checked(kind, data)
    except ValueError as error:
        cause = f"it starts as {kind.label} does, but {error}"
        raise DprepError(Code.E_FILE_ACCESS, cause, cut=True) from None


def as_arrival(arrival: Arrival, table: Checked) -> Arrival:
    home = table.place(arrival.sha256, arrival.name)
    return replace(arrival, kind=Kind.TABLE, standing=Standing.KEPT, home=home)


def share(root: Root) -> None:
    """Give the folder this host's own tables, if they are the best, so that all have them."""
    table = iers.current()
    if not table.is_kept:
        _keep(root, TableKind.IERS, table.best.data, table.best.name)
    if timescale.leap_seconds() is timescale.installed_leap_seconds():
        path = Path(astropy_iers_data.IERS_LEAP_SECOND_FILE)
        _keep(root, TableKind.LEAP_SECONDS, path.read_bytes(), path.name)
    iers.refresh()


def _keep(root: Root, kind: TableKind, data: bytes, name: str) -> Path:
    path = root.path / table_files.checked(kind, data).place(sha256(data), name)
    durable.write(path, data, keep_existing=True)
    return path


@dataclass(frozen=True)
class Fetch:
    """The last that was tried."""

    addresses: str  # a hash of them
    when: float
    error: str


def last_fetch(root: Root, urls: tuple[str, ...]) -> Fetch | None:
    """None if those addresses have yet to be tried."""
    last = stored.load_if_valid(Fetch, root.state / "table-fetch.json")
    return last if last and last.addresses == _hash_of(urls) else None


def fetch_if_due(root: Root, urls: tuple[str, ...], *, retries_at_once: bool = False) -> None:
    """Once a day. One that fails changes nothing, and is tried again sooner."""
    if not urls:
        return
    with suppress(BlockingIOError), durable.file_lock(root.run / "fetch.lock", wait=False):
        if last := last_fetch(root, urls):
            after_failure = 0 if retries_at_once else _AGAIN_AFTER_FAILURE_SECONDS
            if 0 <= time.time() - last.when < (after_failure if last.error else timescale.DAY):
                return
        errors = [error for url in _files_of(urls) if (error := _fetch(root, url))]
        done = Fetch(_hash_of(urls), time.time(), "; ".join(errors))
        stored.save(root.state / "table-fetch.json", done)


def _hash_of(urls: tuple[str, ...]) -> str:
    return sha256(" ".join(urls).encode())[:12]


def _files_of(urls: tuple[str, ...]) -> list[str]:
    return [url + name for url in urls for name in (_IN_A_FOLDER if url.endswith("/") else [""])]


def _fetch(root: Root, url: str) -> str:
    """Returns what went wrong, if anything did."""
    try:
        data = _download(url)
        kind = table_files.kind_of(data[:32768])
        if kind is None:
            raise ValueError("it is no table of Earth orientation or of leap seconds")
        table = table_files.checked(kind, data)
    except (OSError, ValueError, HTTPException) as error:
        return f"{redacted(url)}: {error_text(error)}"
    path = _keep(root, kind, data, _FETCHED[kind])
    log.info("Fetched %s", table)
    fetched = [one.path for one in table_files.kept(root.path, kind) if one.path.name == path.name]
    for older in fetched[2:]:
        shutil.rmtree(older.parent, ignore_errors=True)
    return ""


def _download(url: str) -> bytes:
    deadline = time.monotonic() + _LONGEST_FETCH_SECONDS
    data = bytearray()
    with urllib.request.urlopen(url, timeout=_SILENCE_SECONDS) as response:
        while piece := response.read1(1 << 20):
            data += piece
            if len(data) > LARGEST_BYTES or time.monotonic() > deadline:
                raise ValueError("it is too large or too slow for a table")
        if getattr(response, "length", None):
            raise ValueError("it was cut off")
    return bytes(data)
