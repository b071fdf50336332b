"""The inputs that a PCF names, read as strictly as the paper has it."""

from collections.abc import Sequence
from dataclasses import replace

from dprep.archive.deliveries import Origin
from dprep.errors import DprepError, blaming
from dprep.formats import construction, delivery, toolkit
from dprep.formats.delivery import Form
from dprep.formats.granule import Granule
from dprep.formats.pcf import Entry
from dprep.orbit import phase
from dprep.orbit.numbering import Reference
from dprep.orbit.phase import Phase
from dprep.pge.run import Input
from dprep.production import datasets
from dprep.production.job import product_input, product_ur
from dprep.production.survey import survey
from dprep.quality import consistency
from dprep.records import joined
from dprep.segments import Span
from dprep.settings.parameters import EphemerisParameters
from dprep.settings.station import Settings
from dprep.terra import Pge, universal_reference

_UNREADABLE = {
    Pge.EDOS: "DPREP_E_L0_DATA_ERROR",
    Pge.FDD_ATTITUDE: "DPREP_E_CANT_OPEN_FDD_FILE",
    Pge.FDD_EPHEMERIS: "DPREP_E_FDD_OPEN_ERROR",
}


def raw(pge: Pge, entries: Sequence[Entry], settings: Settings, within: Span | None) -> Input:
    """The files listed under one logical ID, end to end."""
    epsilon = settings.of(pge).clock_epsilon_seconds
    record, parts, urs, members, elements = None, [], [], [], None
    for entry in entries:
        with blaming(entry.path, _UNREADABLE[pge]):
            with entry.path.open("rb") as file:
                data = delivery.read_limited(file, settings)
            form = delivery.identify(data, settings)
            if form.pge is not pge:
                code = "DPREP_E_NO_MATCHING_APID" if pge is Pge.EDOS else "DPREP_E_NOT_FDD"
                raise DprepError(code, f"it holds {form}, where {pge.input_esdt} is expected")
            if form is Form.CONSTRUCTION:
                record = entry, construction.decode_terra(data)
                continue
            content = delivery.decode(data, form, settings)
            parts.append(delivery.without_closing_record(content, epsilon, within and within.end))
            if within:
                consistency.check_within(parts[-1]["time"], within)
        urs.append(entry.ur or pge.ur(entry.path.name))
        elements = elements or content.elements
        if record:
            origin = Origin(entry.path.name, "", "", (0, 0, ""), 0)
            members.append(survey(content, origin, len(data), settings))
    if record:
        with blaming(record[0].path):
            datasets.check(record[1], members, epsilon)
    records = joined(parts)
    with blaming(" and ".join(str(entry.path) for entry in entries)):
        consistency.check_times(records["time"], epsilon)
    return Input(pge, records, tuple(dict.fromkeys(urs)), elements)


def product(entry: Entry, *, ephemeris: bool, code: str) -> tuple[Input, Granule]:
    try:
        granule = toolkit.read(entry.path)
    except DprepError as error:
        raise DprepError(code, error.cause, error.file) from None
    if granule.is_ephemeris != ephemeris:
        wanted = "ephemeris" if ephemeris else "attitude"
        raise DprepError(code, f"it is not an {wanted} granule", str(entry.path))
    esdt_named = entry.path.name.startswith("AM1")
    fallback = universal_reference(granule.stream.native_esdt, entry.path.name)
    ur = entry.ur or (product_ur(entry.path.name) if esdt_named else fallback)
    return product_input(granule, ur), granule


def preceding_ephemeris(entry: Entry, p: EphemerisParameters, code: str) -> tuple[Input, Reference]:
    """A preceding product, and its last orbit, from which counting resumes."""
    preceding, granule = product(entry, ephemeris=True, code=code)
    period, propagation = (
        granule.header[n].item() for n in ("orbitalPeriod", "descNodePropagation")
    )
    # NASA's granules may keep these two elsewhere in the header.
    if not (p.period_min <= period <= p.period_max and -1 < propagation < 0):
        rough = phase.estimate(granule.records)
        period, propagation = (rough.period, rough.propagation) if rough else (0, 0)
    last = granule.orbits[-1].tolist() if len(granule.orbits) else None
    if not (period and last and abs(last[2] - granule.records["time"][-1]) < 86400):
        cause = "it has no usable orbit record to count from"
        raise DprepError("DPREP_E_PRENAT_META_READ_ERROR", cause, str(entry.path))
    number, _, ascending, descending, longitude = last
    reference = Reference(number, Phase((ascending,), descending, longitude, period, propagation))
    return replace(preceding, revolution=(period, propagation)), reference
