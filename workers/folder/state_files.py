"""The folders of JSON records under `state/`: what each holds, and how damage there is mended.

`audit` serves `dprep verify`, health and the scheduler's integrity scan. To have a new folder
checked by all three, add it to `declared`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

from dprep.archive.deliveries import Delivery
from dprep.archive.ledger import Ledger
from dprep.archive.orders import StoredOrder
from dprep.files import durable, stored
from dprep.files.stored import Damaged
from workers.folder import failures
from workers.folder.arrivals import Arrival, Arrivals
from workers.folder.failures import Failure
from workers.folder.offers import SETTLED, Offer, Offers, OfferState
from workers.folder.order_files import OrderFiles
from workers.folder.requests import Request, Requests
from workers.folder.root import Root
from workers.folder.spool import Mail, Push, SetAside, Spool


class Recovery(Enum):
    """How the station makes a damaged record again."""

    FROM_PRODUCTS = auto()
    FROM_RAW_COPY = auto()
    FROM_SECOND_COPY = auto()
    BY_REVIEWING_REQUESTS = auto()
    NOT_AT_ALL = auto()


_REMEDIES = {
    Recovery.FROM_PRODUCTS: "the next run on its segment makes it again",
    Recovery.FROM_RAW_COPY: "send the file of that SHA-256 again, or restore this from a backup",
}
_USUAL_REMEDY = "restore it from a backup, or delete it"


@dataclass(frozen=True)
class StateFolder:
    path: Path  # a folder of records, or one record
    record_type: type
    recovery: Recovery = Recovery.NOT_AT_ALL
    grows_with_archive: bool = False  # so it is too large to read in one go

    def files(self) -> list[Path]:
        if self.path.is_file():
            return [self.path]
        return [self.path / name for name in durable.visible(self.path)]


def declared(root: Root) -> list[StateFolder]:
    spool = Spool(root)
    orders = OrderFiles(root)
    folders = [
        StateFolder(root.archive.ledgers, Ledger, Recovery.FROM_PRODUCTS, grows_with_archive=True),
        StateFolder(root.receipts, Delivery, Recovery.FROM_RAW_COPY, grows_with_archive=True),
        StateFolder(orders.folder, StoredOrder, Recovery.FROM_SECOND_COPY),
        StateFolder(orders.plain_orbit, int),
        StateFolder(Requests(root).folder, Request, Recovery.BY_REVIEWING_REQUESTS),
        StateFolder(failures.unannounced(root), Failure),
        StateFolder(spool.mail, Mail),
        StateFolder(spool.digest, Mail),
        StateFolder(spool.pushes, Push),
        StateFolder(spool.refused, SetAside),
        StateFolder(Arrivals(root).folder, Arrival, grows_with_archive=True),
        StateFolder(Offers(root).not_understood, Offer),
        StateFolder(Offers(root).misnumbered, Offer),
    ]
    for state in OfferState:
        path = Offers(root).folder(state)
        folders.append(StateFolder(path, Offer, grows_with_archive=state in SETTLED))
    return folders


def folder_of(root: Root, path: Path) -> StateFolder:
    """The declaration that covers a file. One that none covers is only checked to be JSON."""
    for folder in declared(root):
        if path.is_relative_to(folder.path):
            return folder
    return StateFolder(path, object)


def audit(root: Root) -> Iterator[Damaged]:
    """Every damaged record, but for those of the folders that grow with the archive."""
    for folder in declared(root):
        if folder.grows_with_archive:
            continue
        for path in folder.files():
            try:
                stored.load(folder.record_type, path)
            except Damaged as error:
                yield error


def described(root: Root, error: Damaged) -> str:
    """A line for the operator: the file, what is wrong with it, and what to do."""
    recovery = folder_of(root, Path(error.file)).recovery
    return f"{error.file} is {error.cause}: {_REMEDIES.get(recovery, _USUAL_REMEDY)}"
