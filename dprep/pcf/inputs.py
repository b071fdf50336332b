"""The inputs that a PCF names, read as strictly as the paper has it."""

from collections.abc import Sequence
from dataclasses import replace

from dprep.archive.deliveries import Delivery
from dprep.codes import Code
from dprep.errors import DprepError, naming_file
from dprep.formats.toolkit import reading
from dprep.formats.toolkit.granule import Granule
from dprep.formats.toolkit.pcf import FileEntry
from dprep.intake import datasets, screening, steps
from dprep.intake.content import Content
from dprep.intake.steps import Arrival, Described, Refused
from dprep.intake.survey import track_of
from dprep.orbit import phase
from dprep.orbit.numbering import Reference
from dprep.orbit.phase import Phase
from dprep.pcf.logical_ids import EPHEMERIS
from dprep.pge.run import Input, Run
from dprep.pge.window import good_of
from dprep.planning import replacements
from dprep.production.job import product_input, product_ur
from dprep.quality.paper import consistency
from dprep.records import joined
from dprep.segments import Span
from dprep.settings.parameters import EphemerisParameters
from dprep.settings.station import Settings
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Form, Pge, Stream, universal_reference

_UNREADABLE = {
    Pge.EDOS: Code.E_L0_DATA_ERROR,
    Pge.FDD_ATTITUDE: Code.E_CANT_OPEN_FDD_FILE,
    Pge.FDD_EPHEMERIS: Code.E_FDD_OPEN_ERROR,
}


def raw(
    pge: Pge, stream: Stream, entries: Sequence[FileEntry], settings: Settings, within: Span | None
) -> Input | None:
    """The files listed under one logical ID, end to end. None if they lack that stream."""
    epsilon = settings.of(pge).clock_epsilon_seconds
    parts: list[Content] = []
    urs = []
    members = []
    record = None
    for entry in entries:
        with naming_file(entry.path, _UNREADABLE[pge]):
            taken, contents = _take(entry, pge, settings)
            if isinstance(taken, Described):
                record = entry, taken.record
                continue
            members.append(taken)
            for content in (one for one in contents if stream in one.form.streams):
                own = screening.without_closing_record(content, epsilon, within and within.end)
                if within:
                    consistency.check_within(own["time"], within)
                parts.append(replace(content, records=own))
                urs.append(entry.ur or settings.craft.ur(pge, entry.path.name))
    if record:
        with naming_file(record[0].path):
            datasets.check(record[1], members, epsilon)
    if not parts:
        return None
    records = joined([one.records for one in parts])
    with naming_file(" and ".join(str(entry.path) for entry in entries)):
        consistency.check_times(records["time"], epsilon)
    return Input(
        pge,
        records,
        urs=tuple(dict.fromkeys(urs)),
        elements=next((one.elements for one in parts if one.elements), None),
        warnings=tuple(text for one in parts for text in one.warnings),
        is_earth_fixed=any(one.is_earth_fixed for one in parts),
        is_on_board=any(one.is_on_board for one in parts),
    )


def _take(
    entry: FileEntry, pge: Pge, settings: Settings
) -> tuple[Delivery | Described, list[Content]]:
    contents: list[Content] = []
    with entry.path.open("rb") as file:
        arrival = Arrival(entry.path.name)
        taken = steps.take(file, arrival, lambda *_: "", settings, lambda c, _: contents.append(c))
    if isinstance(taken, Refused):
        raise taken.error
    forms = [one.form for one in contents] or [Form.CONSTRUCTION]
    if all(form.pge is not pge for form in forms):
        code = Code.E_NO_MATCHING_APID if pge is Pge.EDOS else Code.E_NOT_FDD
        expected = settings.craft.esdt.input(pge)
        raise DprepError(code, f"it holds {forms[0]}, where {expected} is expected")
    return taken, contents


def check_replacement(run: Run, settings: Settings) -> None:
    """A PCF lists no EDOS data of the same times, so FDD's must join its EDOS neighbours."""
    if settings.fdd_ephemeris.dynamics_check:
        offered = track_of(run.current.records, Pge.FDD_EPHEMERIS, settings)
        good = [
            good_of(one.records) if one.records.dtype == EPHEMERIS else one.records
            for one in (run.preceding, run.following)
            if one and one.pge is Pge.EDOS
        ]
        tracks = (track_of(records, Pge.EDOS, settings) for records in good if len(records))
        if why := replacements.refusal(replacements.compare(one, offered) for one in tracks):
            raise replacements.refusal_of(run.current.urs[0], why)


def product(
    entry: FileEntry, craft: Spacecraft, *, ephemeris: bool, code: Code
) -> tuple[Input, Granule]:
    try:
        granule = reading.read(entry.path)
    except DprepError as error:
        raise DprepError(code, error.cause, error.file) from None
    if granule.toolkit_id != craft.toolkit_id:
        advice = known.advice(lambda one: one.toolkit_id == granule.toolkit_id)
        cause = (
            f"it is a granule of spacecraft {granule.toolkit_id}, not {craft.toolkit_id}{advice}"
        )
        raise DprepError(Code.E_INVALID_SCNM, cause, str(entry.path))
    if granule.is_ephemeris != ephemeris:
        wanted = "ephemeris" if ephemeris else "attitude"
        raise DprepError(code, f"it is not an {wanted} granule", str(entry.path))
    esdt_named = entry.path.name.partition(".")[0] in craft.esdt.streams
    fallback = universal_reference(craft.esdt.product(granule.stream).native, entry.path.name)
    ur = entry.ur or (product_ur(entry.path.name) if esdt_named else fallback)
    return product_input(granule, ur), granule


def preceding_ephemeris(
    entry: FileEntry, craft: Spacecraft, p: EphemerisParameters, code: Code
) -> tuple[Input, Reference]:
    """A preceding product, and its last orbit, from which counting resumes."""
    preceding, granule = product(entry, craft, ephemeris=True, code=code)
    period, propagation = (
        granule.header[n].item() for n in ("orbitalPeriod", "descNodePropagation")
    )
    # NASA's granules may keep these two elsewhere in the header.
    if not (p.period_min <= period <= p.period_max and -1 < propagation < 0):
        rough = phase.estimate(good_of(granule.records))
        period, propagation = (rough.period, rough.propagation) if rough else (0, 0)
    last = granule.orbits[-1].tolist() if len(granule.orbits) else None
    if not (period and last and abs(last[2] - granule.records["time"][-1]) < 86400):
        cause = "it has no usable orbit record to count from"
        raise DprepError(Code.E_PRENAT_META_READ_ERROR, cause, str(entry.path))
    number, _, ascending, descending, longitude = last
    reference = Reference(number, Phase((ascending,), descending, longitude, period, propagation))
    return replace(preceding, revolution=(period, propagation)), reference
