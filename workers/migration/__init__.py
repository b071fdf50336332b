"""From format 1 to format 2. This is the only code that knows what an earlier release stored.

Each step is safe to repeat, and `format.json` is written last. So a migration that is killed is
finished by whichever command opens the folder next.
"""

import secrets
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.settings.station import Settings
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from workers.folder.kept_settings import KeptSettings
from workers.folder.offers import Offers, OfferState
from workers.folder.root import FORMAT, PRIVATE, Marker, Root, home_of, spacecraft_of
from workers.log import log

_LOCKS_OF_RUNNING_PARTS = "state/.parts.lock", "run/serve.lock", "lock"


@dataclass(frozen=True)
class _AnyMarker:
    format: int
    id: str
    spacecraft: str = "terra"  # the first release knew no other


def spacecraft_of_any_format(path: Path, choice: str | None) -> Spacecraft:
    old = _old_marker(path)
    return spacecraft_of(path, choice, old)


def bring_up_to_date(path: Path, settings: Settings) -> None:
    """Do nothing unless `path` is a station, or an output folder, of format 1."""
    if not _old_marker(path):
        return
    home = home_of(path)
    with durable.file_lock(home / ".making.lock"), ExitStack() as stack:
        marker = _old_marker(path)
        if marker is None:  # another part has done it meanwhile
            return
        _keep_old_parts_out(home, stack)
        log.info("Bringing %s from format 1 to format %d", path, FORMAT)
        _migrate(path, marker, KeptSettings(home).in_force(settings))
        stored.save(home / "format.json", marker)


def _old_marker(path: Path) -> Marker | None:
    """What a folder of format 1 is to say of itself. None for any other."""
    home = home_of(path)
    old = stored.load(_AnyMarker, home / "format.json")
    if old:
        return Marker(FORMAT, old.id, old.spacecraft) if old.format == 1 else None
    has_ledgers = any(durable.exists(home / one) for one in ("ledgers", "state/ledgers"))
    if home.name == PRIVATE and has_ledgers:
        return Marker(FORMAT, secrets.token_hex(6), _spacecraft_of_products(path))
    return None


def _spacecraft_of_products(out: Path) -> str:
    """Empty if it is not built in. The next `process` then names it."""
    held = set(durable.visible(out))
    ours = (name for name in known.NAMES if held & known.built_in(name).esdt.streams.keys())
    return next(ours, "")


def _keep_old_parts_out(home: Path, stack: ExitStack) -> None:
    for lock in filter(durable.exists, (home / one for one in _LOCKS_OF_RUNNING_PARTS)):
        try:
            stack.enter_context(durable.file_lock(lock, wait=False))
        except BlockingIOError:
            cause = "an earlier release is at work here; stop all its parts, and try again"
            raise DprepError(Code.E_FILE_ACCESS, cause, str(home)) from None


def _migrate(path: Path, marker: Marker, settings: Settings) -> None:
    from workers.migration import arrivals, ledgers, records  # which are slow to import

    home = home_of(path)
    is_output = home != path
    if is_output or not (durable.exists(home / "state") or durable.visible(home / "raw")):
        (home / "state").mkdir(exist_ok=True)  # it was made only once there was anything to keep
    if is_output:
        (home / "raw").mkdir(exist_ok=True)
        durable.move(home / "ledgers", home / "state/ledgers")
    root = Root(path, marker)
    root.check()
    records.upgrade_receipts(root, settings)
    records.upgrade_orders(root)
    records.upgrade_requests(root)
    ledgers.upgrade(root, settings)
    arrivals.record_all(root, settings)
    _note_hand_off_folder(root, settings)
    if durable.exists(counter := root.state / "counter"):  # it may be another user's
        durable.write(counter, counter.read_bytes())


def _note_hand_off_folder(root: Root, settings: Settings) -> None:
    """Offers show that it was made. Without the note it would be made again if unmounted."""
    offers = Offers(root)
    note = offers.note_of_folder(settings.handoff.folder)
    staged = (offers.folder(state) for state in OfferState if state is not OfferState.DUE)
    if settings.handoff.folder and not note.parent.exists() and any(map(durable.exists, staged)):
        durable.write(note, b"{}")
