"""Accepted inputs: the copy under `raw/`, and the receipt that makes it count."""

from collections.abc import Iterator
from pathlib import Path

from dprep import durable, segments, stored
from dprep.archive.deliveries import Delivery
from dprep.terra import Pge
from workers.root import Root


def raw_path(pge: Pge, first_tai93: float, sha256: str, name: str) -> str:
    """From ROOT. The folder named for the checksum lets every version keep its own name."""
    day = segments.folder(segments.containing(first_tai93))
    return f"raw/{pge.input_esdt}/{day}/{sha256[:16]}/{name}"


def path(root: Root, sha256: str) -> Path:
    return root.state / f"receipts/{sha256[:2]}/{sha256}.json"


def find(root: Root, sha256: str) -> Delivery | None:
    return stored.load(Delivery, path(root, sha256))


def issue(root: Root, delivery: Delivery) -> None:
    stored.save(path(root, delivery.origin.sha256), delivery, keep_existing=True)


def every(root: Root) -> Iterator[Delivery]:
    for prefix in durable.visible(root.state / "receipts"):
        yield from stored.load_all(Delivery, root.state / "receipts" / prefix)
