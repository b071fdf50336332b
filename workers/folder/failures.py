"""Failures that have yet to be announced, and their FAILPGE tar files (paper 6.4)."""

import io
import tarfile
import time
from dataclasses import dataclass
from pathlib import Path

from dprep import segments
from dprep.archive.recovery import ledger_of
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import durable, stored
from dprep.pcf import logical_ids
from dprep.pge.run import profile_of
from dprep.planning.rules import Recipe
from dprep.planning.sources import Source
from dprep.runlog import RunLog
from dprep.settings.station import Settings
from dprep.streams import Pge, Stream
from workers.folder import advice
from workers.folder.root import Root

_RUNS_AGAIN = "It runs again by itself if an input changes. To try it again now:"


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
    root: Root, settings: Settings, pge: Pge | None, kept: Path, error: DprepError, *, id: str = ""
) -> None:
    """`kept` is where the file now is, under `rejected/` unless an `id` is given."""
    remedy = "Ask its sender for a good copy, and drop that in the inbox." if pge else ""
    version = settings.of(pge).pge_version if pge else ""
    advised = f"The file is kept as {kept}. {remedy}".strip()
    failure = Failure(
        id=id or kept.parent.name,
        pge=pge,
        pge_version=version,
        subject=kept.name,
        error=str(error),
        advice=advised,
        of_file=True,
    )
    if pge:
        run_log = RunLog(pge.executable)
        run_log.abort(error)
        pcf = logical_ids.written(pge, settings, {logical_ids.CURRENT: [(str(kept), "")]}, {})
        _write_tar(root, failure, pcf, run_log)
    stored.save(unannounced(root) / f"{failure.id}.json", failure)


def of_run(
    root: Root, settings: Settings, recipe: Recipe, error: DprepError, run_log: RunLog
) -> None:
    failure = Failure(
        id=f"{segments.stamp(recipe.segment)}.{recipe.fingerprint[:8]}",
        pge=recipe.pge,
        pge_version=settings.of(recipe.pge).pge_version,
        subject=str(segments.span(recipe.segment)),
        error=str(error),
        advice=_advice_for_run(root, recipe, error),
    )
    steering = {
        logical_ids.PROFILE: profile_of(recipe.preceding is not None, recipe.following is not None),
        logical_ids.START: segments.iso(recipe.segment),
        logical_ids.STOP: segments.iso(recipe.segment + 1),
    }
    pcf = logical_ids.written(recipe.pge, settings, _inputs_of(root, settings, recipe), steering)
    _write_tar(root, failure, pcf, run_log)
    stored.save(unannounced(root) / f"{failure.id}.json", failure)


def _advice_for_run(root: Root, recipe: Recipe, error: DprepError) -> str:
    if error.code == Code.E_BAD_EPHEMERIS:
        command = advice.deliver(root, Stream.EPHEMERIS)
        return f"It runs again by itself once that ephemeris has come:\n\n    {command}"
    return f"{_RUNS_AGAIN}\n\n    {advice.reprocess(root, recipe.segment)}"


def _inputs_of(root: Root, settings: Settings, recipe: Recipe) -> dict[int, list[tuple[str, str]]]:
    """The path and UR of each file that a PCF would list for the run, by logical ID."""

    def raw_files(source: Source | None) -> list[tuple[str, str]]:
        pieces = source.pieces if source else ()
        ur = settings.craft.ur
        return [(str(root.path / p.origin.path), ur(p.pge, p.origin.name)) for p in pieces]

    def product_file(segment: int, name: str) -> tuple[str, str]:
        return str(root.archive.product_path(segment, name)), ""

    following_id = logical_ids.FOLLOWING
    if recipe.following and recipe.following.pge is Pge.FDD_EPHEMERIS:
        following_id = logical_ids.FOLLOWING_FDD
    inputs = {
        logical_ids.CURRENT: raw_files(recipe.own),
        following_id: raw_files(recipe.following),
        logical_ids.EPHEMERIS: [product_file(segment, name) for segment, name in recipe.ephemeris],
    }
    if recipe.preceding:
        ledger = ledger_of(root.archive, recipe.preceding.segment, settings.craft)
        for stream, ids in logical_ids.STREAMS[recipe.pge].items():
            if product := ledger.slot(stream).current:
                inputs[ids.preceding[0]] = [product_file(ledger.segment, product.name)]
    return inputs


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
