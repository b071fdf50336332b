"""`dprep pge`: one PGE, driven by a process control file, as PDPS or S4PM would run it."""

import shutil
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path

from dprep import timescale
from dprep.archive import publication
from dprep.codes import Code
from dprep.errors import DprepError, SettingError, Status, naming_file
from dprep.files import durable
from dprep.files.text import read_text
from dprep.formats.toolkit import pcf as pcf_format
from dprep.formats.toolkit.pcf import FileEntry, Pcf
from dprep.orbit import iers
from dprep.orbit.numbering import Anchor, Reference
from dprep.pcf import inputs, unused
from dprep.pcf import logical_ids as ids
from dprep.pge import edos_attitude, ephemeris, fdd_attitude
from dprep.pge.run import Input, Product, Run, log_profile_change
from dprep.runlog import RunLog
from dprep.segments import Span
from dprep.settings.load import Tree, load
from dprep.settings.parameters import EphemerisParameters
from dprep.settings.station import Settings
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Pge, Stream

_ID_ERROR = Code.E_PCF_ID_ERROR
_OWN_CODES = {
    "spacecraft": Code.E_INVALID_SCNM,
    "satellite_id": Code.E_PARSE_PCF_SCID_ERROR,
    "first_day_only": Code.E_INVALID_PROCESS_MODE,
}


def run(
    pge: Pge, path: Path, craft: Spacecraft, config: Path | None, overrides: Sequence[str]
) -> tuple[Status, list[str]]:
    """The exit status and the lines of LogReport. A failure leaves logs and no product."""
    log = RunLog(pge.executable)
    pcf = Pcf()
    log.add(Code.M_BEGIN, f"PCF {path}")
    try:
        iers.refresh()
        with naming_file(path, pcf_format.CODE, always=True):
            pcf = pcf_format.decode(read_text(path, pcf_format.CODE))
            settings = _settings(pge, pcf, path, partial(load, config, overrides, craft))
            job = _PcfJob(pge, pcf, settings, log)
            warnings = [f"Warning: {text}" for text in unused.parts_of(pcf, pge, settings)]
            for warning in warnings:
                log.add(Code.N_NOTICE, warning)
            products = job.make()
            report = [*warnings, *job.publish(products)]
        status = Status.REPLACE if any(one.replace for one in products) else Status.SUCCESS
        log.add(Code.S_SUCCESS, f"The run ended with status {status}")
    except DprepError as error:
        log.abort(error)
        status = Status.FATAL
        report = [str(error)]
    log.add(Code.M_END, "End of run")
    text = "".join(f"{line}\n" for line in (pge.executable, *report, f"Status {status}"))
    logs = {ids.LOG_STATUS: str(log), ids.LOG_REPORT: text, ids.LOG_USER: text}
    for id, content in logs.items():
        if target := _log_path(id, pcf, path):
            with naming_file(target):
                target.parent.mkdir(parents=True, exist_ok=True)
                with target.open("a", encoding="utf-8") as file:
                    file.write(content)
    return status, report


def _log_path(id: int, pcf: Pcf, pcf_path: Path) -> Path | None:
    """Where the PCF says. If it does not, two of the logs go beside it."""
    if id in pcf.files:
        return pcf.files[id][0].path
    name = {ids.LOG_STATUS: "LogStatus", ids.LOG_REPORT: "LogReport"}.get(id)
    return pcf_path.parent / name if name and pcf_path.is_file() else None


def _settings(
    pge: Pge, pcf: Pcf, path: Path, loader: Callable[[tuple[str, Tree]], Settings]
) -> Settings:
    names = Settings().of(pge).logical_ids()
    given = {names[id]: value for id, value in pcf.parameters.items() if id in names}
    try:
        return loader((str(path), {pge.section: given}))
    except SettingError as error:
        name = error.key.removeprefix(f"{pge.section}.")
        label = "".join(f"logical ID {id}, " for id, known in names.items() if known == name)
        raise DprepError(
            _OWN_CODES.get(name, error.code), label + error.cause, error.file
        ) from None


@dataclass
class _PcfJob:
    pge: Pge
    pcf: Pcf
    settings: Settings
    log: RunLog

    def make(self) -> list[Product]:
        span = self._span()
        profile = self._integer(ids.PROFILE, Code.E_INVALID_PROFILE_ID, 0)
        if profile not in (1, 2, 3, 4):
            raise DprepError(Code.E_INVALID_PROFILE_ID, "logical ID 999 must be 1, 2, 3 or 4")
        products: list[Product] = []
        for stream, numbers in ids.STREAMS[self.pge].items():
            current = inputs.raw(self.pge, stream, self._files(ids.CURRENT), self.settings, span)
            if current is None or (self.pge is Pge.EDOS and not self.settings.makes(stream)):
                continue
            following = self._following(stream) if profile in (1, 2) else None
            entry = self._preceding(numbers) if profile in (1, 3) else None
            log_profile_change(bool(entry), bool(following), profile, self.log)
            run = Run(self.settings.craft, span, current, following=following)
            if stream is Stream.EPHEMERIS:
                products.append(self._make_ephemeris(run, entry, profile))
            else:
                products.append(self._make_attitude(run, entry, products))
        if not products:
            self.log.add(Code.W_NO_OUTPUT_GEN, "Logical IDs 5028 and 5029 are both 0")
        return products

    def _make_ephemeris(self, run: Run, entry: FileEntry | None, profile: int) -> Product:
        preceding, origin = self._origin(entry, run.span, profile)
        run = replace(run, preceding=preceding)
        if self.pge is Pge.FDD_EPHEMERIS:
            ephemeris.check_overlaps(run)
            inputs.check_replacement(run, self.settings)
        return ephemeris.make(run, origin, self.settings, self.log)

    def _make_attitude(self, run: Run, entry: FileEntry | None, made: list[Product]) -> Product:
        if entry:
            code = Code.E_OPEN_PREV_ATT_DATA
            preceding, _ = inputs.product(entry, run.craft, ephemeris=False, code=code)
            run = replace(run, preceding=preceding)
        if self.pge is Pge.FDD_ATTITUDE:
            mask = self._integer(ids.EPHEMERIS_MASK, _ID_ERROR, 0) & 0xFFFFFFFF
            orbit = self._ephemeris() if run.current.records["frame"].any() else []
            return fdd_attitude.make(run, orbit, self.settings.fdd_attitude, self.log, mask)
        orbit = []
        layout = run.craft.packet.attitude
        if layout and layout.frame != "orbital" and run.craft.packet.has_attitude_apart:
            just_made = [Input(Pge.EDOS, one.granule.records, (), is_product=True) for one in made]
            orbit = self._ephemeris() or just_made
        return edos_attitude.make(run, self.settings, self.log, orbit)

    def publish(self, products: list[Product]) -> list[str]:
        """Nothing takes its final name until every file is written. Returns the report."""
        report = []
        moves: list[tuple[Path, Path]] = []
        try:
            for product in products:
                targets = self._targets(ids.STREAMS[self.pge][product.stream])
                self._write_beside(product, targets, moves)
                report.append(f"{product.stream.label}: {product.summary}")
                report.append(f"Wrote {targets[0]} and {targets[2]}, each with its .met")
                if product.replace:
                    report.append(
                        f"{'; '.join(product.summary.faults)}. Ask FDD for {self._span()}"
                    )
            for hidden, target in reversed(moves):
                hidden.replace(target)
        except OSError as error:
            cause = error.strerror or str(error)
            raise DprepError(Code.E_NATIVE_WRITE, cause, str(error.filename or "")) from None
        finally:
            for hidden, _ in moves:
                hidden.unlink(missing_ok=True)
        return report

    def _write_beside(
        self, product: Product, targets: list[Path], moves: list[tuple[Path, Path]]
    ) -> None:
        """Write each file under a hidden name beside its target, and add the pair to `moves`."""
        day, seconds = timescale.day_and_seconds(self._span().start)
        hour, minute = divmod(int(seconds // 60), 60)
        with tempfile.TemporaryDirectory() as staging:
            names = publication.write(
                product,
                self.pge,
                Path(staging),
                stamp=f"{timescale.date_of(day):%Y%j}.{hour:02d}{minute:02d}",
                produced=time.time(),
                settings=self.settings,
                final_names=[targets[0].name, targets[2].name],
            )
            for name, target in zip(names, targets, strict=True):
                target.parent.mkdir(parents=True, exist_ok=True)
                hidden = target.with_name(f".{name}.tmp")
                moves.append((hidden, target))
                shutil.copyfile(Path(staging, name), hidden)
                durable.sync(hidden)

    def _targets(self, numbers: ids.StreamIds) -> list[Path]:
        native, hdf = (self._files(id)[0].path for id in (numbers.native, numbers.hdf))
        pointer = self.pcf.parameters.get(numbers.metadata, str(numbers.native))
        id, _, version = pointer.partition(":")
        try:
            described = self._files(int(id))[int(version or 1) - 1].path
        except (ValueError, IndexError):
            cause = f"logical ID {numbers.metadata} must name a listed file, as ID:VERSION"
            raise DprepError(_ID_ERROR, cause) from None
        targets = [native, Path(f"{described}.met"), hdf, Path(f"{hdf}.met")]
        if len(set(targets)) < len(targets):
            raise DprepError(_ID_ERROR, "two output files have the same name")
        return targets

    def _files(self, id: int) -> list[FileEntry]:
        if id not in self.pcf.files:
            raise DprepError(pcf_format.CODE, f"no file is listed under logical ID {id}")
        return self.pcf.files[id]

    def _integer(self, id: int, code: Code, default: int) -> int:
        text = self.pcf.parameters.get(id, str(default))
        try:
            return int(text, 16 if text.lower().startswith("0x") else 10)
        except ValueError:
            raise DprepError(code, f"logical ID {id} is {text[:20]!r}, not an integer") from None

    def _time(self, id: int, code: Code) -> float:
        try:
            return timescale.parse(self.pcf.parameters.get(id, ""))
        except DprepError as error:
            raise DprepError(code, f"logical ID {id}: {error.cause}") from None

    def _span(self) -> Span:
        start = self._time(ids.START, Code.E_PARSE_PCF_CST_ERROR)
        end = start + self.settings.of(self.pge).segment_seconds
        if ids.STOP in self.pcf.parameters:
            end = self._time(ids.STOP, Code.E_PARSE_PCF_CSP_ERROR)
        if not 0 < end - start <= 5 * timescale.DAY + 1:
            cause = "the range must end after it starts, and last no more than five days"
            raise DprepError(Code.E_PARSE_PCF_CSP_ERROR, cause)
        return Span(start, end)

    def _following(self, stream: Stream) -> Input | None:
        choices = {ids.FOLLOWING: self.pge}
        if self.pge is Pge.FDD_EPHEMERIS:
            choices = {ids.FOLLOWING_FDD: Pge.FDD_EPHEMERIS, ids.FOLLOWING: Pge.EDOS}
            if chosen := self._integer(ids.FOLLOWING_CHOICE, _ID_ERROR, 0):
                if chosen not in choices:
                    raise DprepError(_ID_ERROR, "logical ID 960 must be 1010 or 1020")
                choices = {chosen: choices[chosen]}
        for id, pge in choices.items():
            try:
                if id in self.pcf.files:
                    return inputs.raw(pge, stream, self.pcf.files[id], self.settings, None)
            except DprepError as error:
                # A bad delivery is fatal to its own run only.
                self.log.add(Code.N_NOTICE, f"The following input is not used: {error}")
        return None

    def _preceding(self, numbers: ids.StreamIds) -> FileEntry | None:
        code = Code.E_PARSE_PCF_PREID_ERROR
        chosen = self._integer(numbers.preceding_choice, code, 0) if numbers.preceding_choice else 0
        if chosen and chosen not in numbers.preceding:
            allowed = f"0, or {numbers.preceding[0]} to {numbers.preceding[-1]}"
            raise DprepError(code, f"logical ID {numbers.preceding_choice} must be {allowed}")
        candidates = [chosen] if chosen else numbers.preceding
        listed = (id for id in candidates if id in self.pcf.files)
        return next((self.pcf.files[id][0] for id in listed), None)

    def _origin(
        self, entry: FileEntry | None, span: Span, profile: int
    ) -> tuple[Input | None, Anchor | Reference]:
        edos = self.pge is Pge.EDOS
        code = Code.E_OPEN_PREV_EPHEM_DATA if edos else Code.E_PRENAT_OPEN_ERROR
        p: EphemerisParameters = self.settings.edos if edos else self.settings.fdd_ephemeris
        if entry:
            return inputs.preceding_ephemeris(entry, self.settings.craft, p, code)
        number = self._integer(ids.INITIAL_ORBIT, Code.E_PARSE_PCF_ORBNUM_ERROR, -1)
        if 0 <= number < 10**7:
            return None, Anchor(number, span.start)
        if profile in (1, 3):
            cause = "no preceding ephemeris is listed; boot with profile 2 and logical ID 998"
            raise DprepError(code, cause)
        cause = f"profile {profile} needs the initial orbit number in logical ID 998"
        raise DprepError(Code.E_INVALID_ORBNUM, cause)

    def _ephemeris(self) -> list[Input]:
        entries = self.pcf.files.get(ids.EPHEMERIS, [])
        found = [
            inputs.product(e, self.settings.craft, ephemeris=True, code=Code.E_BAD_EPHEMERIS)[0]
            for e in entries
        ]
        found.sort(key=lambda one: float(one.times[0]))
        if any(a.times[-1] >= b.times[0] for a, b in pairwise(found)):
            raise DprepError(Code.E_BAD_EPHEMERIS, "the granules of logical ID 10501 overlap")
        return found
