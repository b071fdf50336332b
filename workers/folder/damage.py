"""Finding state files that do not hold what they should."""

from collections.abc import Iterator
from pathlib import Path

from dprep.archive.deliveries import Delivery
from dprep.archive.orders import Order
from dprep.files import durable, stored
from dprep.files.stored import Damaged
from dprep.intake.steps import Described
from workers.folder import failures
from workers.folder.awaiting import Awaiting, Manifest, Parked
from workers.folder.failures import Failure
from workers.folder.offers import SETTLED, Offer, Offers, Standing
from workers.folder.order_files import OrderFiles
from workers.folder.requests import Request, Requests
from workers.folder.root import Root
from workers.folder.spool import Mail, Push, SetAside, Spool


def described(error: Damaged) -> str:
    path = Path(error.file)
    remedies = {
        "receipts": "send the file of that SHA-256 again, or restore this from a backup",
        "ledgers": "the next run on its segment makes it again",
    }
    known_kinds = (text for kind, text in remedies.items() if kind in path.parts[-4:])
    return f"{path} is {error.cause}: {next(known_kinds, 'restore it from a backup, or delete it')}"


def in_small_folders(root: Root) -> Iterator[Damaged]:
    """Of all but ledgers and receipts, whose number grows with the archive."""
    spool, awaiting, offers, orders = Spool(root), Awaiting(root), Offers(root), OrderFiles(root)
    kinds: dict[Path, type] = {
        orders.folder: Order,
        Requests(root).folder: Request,
        failures.unannounced(root): Failure,
        spool.mail: Mail,
        spool.digest: Mail,
        spool.pushes: Push,
        spool.refused: SetAside,
        awaiting.records: Described,
        awaiting.held: Delivery,
        awaiting.manifests: Manifest,
        awaiting.parked: Parked,
        **{offers.folder(one): Offer for one in Standing if one not in SETTLED},
    }
    files = [(top / name, kind) for top, kind in kinds.items() for name in durable.visible(top)]
    for path, kind in (*files, (orders.plain_orbit, int)):
        try:
            stored.load(kind, path)
        except Damaged as error:
            yield error
