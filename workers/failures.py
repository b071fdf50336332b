"""FAILPGE tar files (paper 6.4), and the queue of those that have yet to be announced."""

import io
import tarfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dprep import durable, segments, stored
from dprep.errors import DprepError
from dprep.pcf import logical_ids
from dprep.pge.run import profile_of
from dprep.planning.rules import Recipe
from dprep.planning.sources import Source
from dprep.runlog import RunLog
from dprep.terra import Pge
from workers.root import Root
from workers.station import Station


@dataclass(frozen=True)
class Failure:
    id: str
    pge: Pge | None  # None for a file of no known kind
    pge_version: str
    subject: str  # the file or the segment
    error: str
    advice: str

    @property
    def tar_name(self) -> str:
        return f"FAILPGE.{self.pge.executable if self.pge else 'unknown'}.{self.id}.tar"


def unannounced(root: Root) -> Path:
    return root.state / "failures"


def of_delivery(station: Station, pge: Pge | None, kept: Path, error: DprepError) -> None:
    """`kept` is the file's place under `rejected/`."""
    log = RunLog(pge.executable if pge else "DPREP")
    log.abort(error)
    advice = (
        f"The file is kept as {kept}. Ask its sender for a good copy, and drop that in the inbox."
    )
    version = station.settings.of(pge or Pge.EDOS).pge_version
    failure = Failure(kept.parent.name, pge, version, kept.name, str(error), advice)
    _record(station, failure, log, {logical_ids.CURRENT: [(str(kept), "")]}, {})


def of_run(station: Station, recipe: Recipe, error: DprepError, log: RunLog, command: str) -> None:
    def files(source: Source | None) -> list[tuple[str, str]]:
        pieces = source.pieces if source else ()
        return [(str(station.root.path / p.origin.path), p.pge.ur(p.origin.name)) for p in pieces]

    span, pge, after = segments.span(recipe.segment), recipe.pge, recipe.following
    fdd_after = after and after.pge is Pge.FDD_EPHEMERIS
    inputs = {
        logical_ids.CURRENT: files(recipe.own),
        logical_ids.FOLLOWING_FDD if fdd_after else logical_ids.FOLLOWING: files(after),
    }
    archive, before = station.root.archive, recipe.preceding
    for stream, ids in logical_ids.STREAMS[pge].items():
        if before and (product := archive.ledger(before.segment).slot(stream).current):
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
    failure = Failure(
        f"{segments.stamp(recipe.segment)}.{recipe.fingerprint[:8]}",
        pge,
        station.settings.of(pge).pge_version,
        str(span),
        str(error),
        f"It runs again by itself if an input changes. To try it again now:\n\n    {command}",
    )
    _record(station, failure, log, inputs, steering)


def _record(
    station: Station,
    failure: Failure,
    log: RunLog,
    inputs: Mapping[int, Sequence[tuple[str, str]]],
    steering: Mapping[int, object],
) -> None:
    pge = failure.pge or Pge.EDOS
    members = {
        "PCF": logical_ids.written(pge, station.settings.of(pge), inputs, steering),
        "LogStatus": str(log),
        "LogReport": f"{failure.subject}\n{failure.error}\nStatus 200\n\n{failure.advice}\n",
    }
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as tar:
        for name, text in members.items():
            member, data = tarfile.TarInfo(name), text.encode(errors="replace")
            member.size, member.mtime = len(data), int(time.time())
            tar.addfile(member, io.BytesIO(data))
    durable.write(station.root.failed / failure.tar_name, packed.getvalue(), keep_existing=True)
    stored.save(unannounced(station.root) / f"{failure.id}.json", failure)
