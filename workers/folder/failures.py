"""Failures that have yet to be announced, and their FAILPGE tar files (paper 6.4)."""

import io
import tarfile
import time
from dataclasses import dataclass
from pathlib import Path

from dprep import segments
from dprep.archive.recovery import ledger_of
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.pcf import logical_ids
from dprep.pge.run import profile_of
from dprep.planning.rules import Recipe
from dprep.planning.sources import Source
from dprep.runlog import RunLog
from dprep.settings.station import Settings
from dprep.streams import Pge
from workers.folder import advice
from workers.folder.root import Root


@dataclass(frozen=True)
class Failure:
    id: str
    pge: Pge | None  # None for a file that is plainly no delivery
    pge_version: str
    subject: str  # the file or the segment
    error: str
    advice: str
    of_file: bool = False

    @property
    def tar_name(self) -> str:
        """Empty where no PGE has failed."""
        return f"FAILPGE.{self.pge.executable}.{self.id}.tar" if self.pge else ""


def unannounced(root: Root) -> Path:
    return root.state / "failures"


def of_delivery(
    root: Root, settings: Settings, pge: Pge | None, kept: Path, error: DprepError, id: str = ""
) -> None:
    """`kept` is where the file now is, under `rejected/` unless an `id` is given."""
    remedy = "Ask its sender for a good copy, and drop that in the inbox." if pge else ""
    version = settings.of(pge).pge_version if pge else ""
    advised = f"The file is kept as {kept}. {remedy}".strip()
    failure = Failure(id or kept.parent.name, pge, version, kept.name, str(error), advised, True)
    if pge:
        run_log = RunLog(pge.executable)
        run_log.abort(error)
        pcf = logical_ids.written(pge, settings, {logical_ids.CURRENT: [(str(kept), "")]}, {})
        _write_tar(root, failure, pcf, run_log)
    stored.save(unannounced(root) / f"{failure.id}.json", failure)


def of_run(
    root: Root, settings: Settings, recipe: Recipe, error: DprepError, run_log: RunLog
) -> None:
    def files(source: Source | None) -> list[tuple[str, str]]:
        pieces = source.pieces if source else ()
        ur = settings.craft.ur
        return [(str(root.path / p.origin.path), ur(p.pge, p.origin.name)) for p in pieces]

    span = segments.span(recipe.segment)
    pge = recipe.pge
    after = recipe.following
    fdd_after = after and after.pge is Pge.FDD_EPHEMERIS
    inputs = {
        logical_ids.CURRENT: files(recipe.own),
        logical_ids.FOLLOWING_FDD if fdd_after else logical_ids.FOLLOWING: files(after),
    }
    archive = root.archive
    before = recipe.preceding
    for stream, ids in logical_ids.STREAMS[pge].items():
        ledger = ledger_of(archive, before.segment, settings.craft) if before else None
        if before and ledger and (product := ledger.slot(stream).current):
            inputs[ids.preceding[0]] = [
                (str(archive.product_path(before.segment, product.name)), "")
            ]
    inputs[logical_ids.EPHEMERIS] = [
        (str(archive.product_path(*one)), "") for one in recipe.ephemeris
    ]
    steering = {
        logical_ids.PROFILE: profile_of(before is not None, after is not None),
        logical_ids.START: segments.iso(recipe.segment),
        logical_ids.STOP: segments.iso(recipe.segment + 1),
    }
    command = advice.reprocess(root, recipe.segment)
    failure = Failure(
        f"{segments.stamp(recipe.segment)}.{recipe.fingerprint[:8]}",
        pge,
        settings.of(pge).pge_version,
        str(span),
        str(error),
        f"It runs again by itself if an input changes. To try it again now:\n\n    {command}",
    )
    _write_tar(root, failure, logical_ids.written(pge, settings, inputs, steering), run_log)
    stored.save(unannounced(root) / f"{failure.id}.json", failure)


def _write_tar(root: Root, failure: Failure, pcf: str, run_log: RunLog) -> None:
    members = {
        "PCF": pcf,
        "LogStatus": str(run_log),
        "LogReport": f"{failure.subject}\n{failure.error}\nStatus 200\n\n{failure.advice}\n",
    }
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as tar:
        for name, text in members.items():
            member = tarfile.TarInfo(name)
            data = text.encode(errors="replace")
            member.size = len(data)
            member.mtime = int(time.time())
            tar.addfile(member, io.BytesIO(data))
    durable.write(root.failed / failure.tar_name, packed.getvalue(), keep_existing=True)
