"""Which checks are waiting, by the files that say so."""

from collections.abc import Iterator

from dprep.files import durable
from workers.folder.awaiting import Awaiting
from workers.folder.root import Root
from workers.store.arrivals import Job, JobKind


def waiting(root: Root) -> Iterator[Job]:
    awaiting = Awaiting(root)
    for work, folder in (
        (JobKind.DATA_SET, awaiting.records),
        (JobKind.MANIFEST, awaiting.manifests),
        (JobKind.MANIFEST, awaiting.replies),
        (JobKind.PARKED, awaiting.parked),
    ):
        yield from (Job(work, name.partition(".")[0]) for name in durable.visible(folder))
    if durable.visible(awaiting.held):
        yield Job(JobKind.DATA_SET, "none")  # which frees a file that no record is holding
