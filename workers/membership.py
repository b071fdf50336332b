"""Joining a station as one of its parts, and keeping at a round."""

import fcntl
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from threading import Event

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import durable
from workers.folder import advice, occupant
from workers.folder.occupant import Occupant
from workers.folder.root import Root
from workers.log import error_text, log
from workers.station import OUTAGES, RUNNING, Station
from workers.store import fitness
from workers.store.connection import StoreError
from workers.store.leases import repeating
from workers.store.parts import HEARTBEAT_SECONDS

_LEASE_SECONDS = 5.0
_RENEW_SECONDS = 0.2
_STANDBY_SECONDS = 0.4
_FIRST_HEARTBEAT_SECONDS = 5.0
HOLD_SECONDS = 2.0
_HELD: list[int] = []


def waiting_for(path: Path) -> str:
    """What to say while there is no station at `path`; empty once there is."""
    with suppress(OSError):
        if Root.exists(path):
            return ""
    return (
        f"Waiting for a station at {path}: mount its disk, "
        "or start `dprep watch` or `dprep schedule`, which make a new one"
    )


def wait_for_station(path: Path, stop: Event) -> None:
    if text := waiting_for(path):
        log.warning("%s", text)
    while waiting_for(path) and not stop.wait(0.2):
        pass


def check(station: Station) -> None:
    """Refuse a Redis server that is unfit, or that another copy of this folder is using. One that
    is only away is waited for, and health makes the same checks."""
    with suppress(StoreError):
        fitness.check(station.store.connection)
        if is_copy(station):  # or they have just died, and then they will not be heard again
            since = station.store.connection.now()
            time.sleep(2.5 * HEARTBEAT_SECONDS)
            if station.store.parts.alive(since) and is_copy(station):
                raise DprepError(
                    Code.E_BAD_INPUT_PARAM, said_of_a_copy(station.root), str(station.root.path)
                )


def join(station: Station, part: str) -> None:
    """For as long as this process lives."""
    if part != "serve" or station.settings.station.redis_url:  # its own has yet to start
        check(station)
    root = station.root
    durable.never_make(root.path)
    ours = Occupant.this_process(part, station.settings.station.redis_url)
    with suppress(OSError), durable.file_lock(root.run / "joining.lock"):  # the disk may be full
        first = occupant.read(root) if is_in_use(root) else None
        is_other = first and first.server != ours.server
        if is_other and not (os.environ.get(RUNNING) or _hears_other_parts(station)):
            cause = f"a station is already at work here: {first}. Use the same station.redis_url"
            raise DprepError(Code.E_BAD_INPUT_PARAM, cause, str(root.path))
        hold_place(root)
        if first is None or (is_other and os.environ.get(RUNNING)):
            occupant.note(root, ours)
    hold_place(root)


def _hears_other_parts(station: Station) -> bool:
    """Then the two addresses are of one server. A part that has just started is waited for."""
    deadline = time.monotonic() + _FIRST_HEARTBEAT_SECONDS
    with suppress(StoreError, DprepError):
        while station.settings.station.redis_url and time.monotonic() < deadline:
            if station.store.parts.alive():
                return True
            time.sleep(0.1)
    return False


def running_station(root: Root) -> Occupant | None:
    return occupant.read(root) if is_in_use(root) else None


def with_running_server(station: Station) -> Station:
    """For a command in a terminal that lacks the fleet's address, if that holds no secret."""
    first = None if station.settings.station.redis_url else occupant.read(station.root)
    if not (first and first.server) or first.needs_password or not is_in_use(station.root):
        return station
    own = station.settings.station.model_copy(update={"redis_url": first.server})
    return replace(station, settings=station.settings.model_copy(update={"station": own}))


def hold_place(root: Root) -> None:
    """Share the folder's lock. It is taken afresh now and then, since a network file system drops
    the locks of a host that was cut off."""
    with suppress(OSError):
        _HELD.append(durable.lock_descriptor(_lock(root)))
        try:
            fcntl.flock(_HELD[-1], fcntl.LOCK_SH)
        finally:
            while len(_HELD) > 1:
                os.close(_HELD.pop(0))


def is_copy(station: Station) -> bool:
    """Every part shares a lock in the folder, by whatever path and from whatever host. So if parts
    are alive and the lock here is free, they are at work in another folder of the same id."""
    shared = station.settings.station.redis_url
    return bool(shared and station.store.parts.alive()) and not is_in_use(station.root)


def is_in_use(root: Root) -> bool:
    """Also if that cannot be found out."""
    for _ in range(3):  # another that asks the same may hold the lock for an instant
        with suppress(OSError), durable.file_lock(_lock(root), wait=False):
            return False
        time.sleep(0.003)
    return True


def said_of_a_copy(root: Root) -> str:
    return (
        "this station's Redis server is in use from another folder, of which this one is a copy. "
        f"Stop that one, or make this a station of its own: {advice.detach(root)}"
    )


def _lock(root: Root) -> Path:
    return root.state / ".parts.lock"


def repeat_as_leader(
    station: Station, name: str, step: Callable[[], None], stand_by: Callable[[], None], stop: Event
) -> None:
    """Repeat `step`, as the one part that holds its round. Only a step that ends well keeps the
    lease, so a part that fails or hangs gives way to one that stands by."""
    parts = station.store.parts
    lease = parts.lease(name, _LEASE_SECONDS)
    renewed = 0.0
    last_trouble = None
    with parts.heartbeat(name), repeating(lambda: hold_place(station.root), HOLD_SECONDS):
        while not stop.is_set():
            is_renewal_due = time.monotonic() > renewed + _RENEW_SECONDS
            try:
                if is_renewal_due:
                    station.root.check()
                    if not lease.take():
                        stand_by()
                        stop.wait(_STANDBY_SECONDS)
                        continue
                    renewed = time.monotonic()
                step()
            except Exception as error:
                parts.note(name, error)
                lease.release()
                if not isinstance(error, OUTAGES):
                    raise
                # Each trouble is logged once. A disk's may name another file each time.
                trouble = getattr(error, "errno", None) or str(error)
                if trouble != last_trouble:
                    log.error("Held up, and trying again: %s", error_text(error))
                last_trouble = trouble
                renewed = 0.0
                stop.wait(2 * _STANDBY_SECONDS)
                continue
            if is_renewal_due:
                parts.note(name)
            if last_trouble:
                log.info("Working again")
                last_trouble = None
        lease.release()
