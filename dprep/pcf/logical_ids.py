"""The logical IDs that name files and steer a run, for each PGE, and PCFs written from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dprep.formats.toolkit import pcf
from dprep.settings.station import Settings
from dprep.streams import Pge, Stream

CURRENT = 1000
FOLLOWING = 1010
FOLLOWING_FDD = 1020
FOLLOWING_CHOICE = 960
INITIAL_ORBIT = 998
PROFILE = 999
LOG_STATUS = 10100
LOG_REPORT = 10101
LOG_USER = 10102
START = 10258
STOP = 10259
EPHEMERIS = 10501
EPHEMERIS_MASK = 10507
_LOGS = {LOG_STATUS: "LogStatus", LOG_REPORT: "LogReport", LOG_USER: "LogUser"}

Inputs = Mapping[int, Sequence[tuple[str, str]]]


@dataclass(frozen=True)
class StreamIds:
    native: int
    hdf: int
    metadata: int  # the parameter that names the file beside which the native `.met` goes
    preceding: Sequence[int]
    preceding_choice: int = 0  # the parameter that picks one of `preceding`


STREAMS = {
    Pge.EDOS: {
        Stream.EPHEMERIS: StreamIds(1151, 1152, 1256, range(1700, 1784), 970),
        Stream.EDOS_ATTITUDE: StreamIds(1001, 1100, 1255, range(1800, 1884), 980),
    },
    Pge.FDD_ATTITUDE: {Stream.FDD_ATTITUDE: StreamIds(1001, 1100, 1255, [1800])},
    Pge.FDD_EPHEMERIS: {Stream.EPHEMERIS: StreamIds(1100, 1101, 1256, [1001])},
}


def written(
    pge: Pge,
    settings: Settings,
    inputs: Inputs | None = None,
    steering: Mapping[int, object] | None = None,
) -> str:
    """A PCF with every logical ID of a PGE. `inputs` gives the path and UR of each file;
    with none, it is a template. `steering` gives other values for some parameters."""
    if inputs is None:
        inputs = {id: [("", "")] for id in _input_meanings(pge, settings)}
        inputs[CURRENT] = [("current", "")]
    parameter_lines = [
        pcf.line(id, label, (steering or {}).get(id, value))
        for id, (label, value) in sorted(parameters(pge, settings).items())
    ]
    sections = {
        pcf.INPUTS: _input_lines(pge, settings, inputs),
        pcf.OUTPUTS: _output_lines(pge, settings),
        pcf.LOGS: [pcf.file_line(id, name) for id, name in _LOGS.items()],
        pcf.PARAMETERS: parameter_lines,
    }
    return f"# Process control file for {pge.executable}\n{pcf.encode(sections)}"


def file_ids(pge: Pge, settings: Settings) -> set[int]:
    """Every ID under which a PGE reads or writes a file."""
    found = {*_input_meanings(pge, settings), *_LOGS}
    for ids in STREAMS[pge].values():
        found |= {ids.native, ids.hdf, *ids.preceding}
    return found


def parameters(pge: Pge, settings: Settings) -> dict[int, tuple[str, object]]:
    """The label and the usual value of each of a PGE's parameters, by ID."""
    values: dict[int, tuple[str, object]] = {
        PROFILE: ("Profile, 1 to 4", 1),
        START: ("Start of the range to process", "2021-04-09T02:00:00Z"),
        STOP: ("End of the range", "2021-04-09T04:00:00Z"),
    }
    if pge is Pge.FDD_ATTITUDE:
        values[EPHEMERIS_MASK] = ("Ephemeris flag bits that rule a record out", "")
    else:
        values[INITIAL_ORBIT] = ("Orbit in progress at the start, for profiles 2 and 4", -1)
    if pge is Pge.FDD_EPHEMERIS:
        values[FOLLOWING_CHOICE] = ("Following input, 1010 or 1020; empty prefers 1020", "")
    for stream, ids in STREAMS[pge].items():
        native = settings.craft.esdt.product(stream).native
        values[ids.metadata] = (f"File that gets the {native} .met", f"{ids.native}:1")
        if ids.preceding_choice:
            label = f"ID of the preceding {native}; 0 takes the first listed"
            values[ids.preceding_choice] = (label, 0)

    section = settings.of(pge)
    for id, name in section.logical_ids().items():
        label = str(type(section).model_fields[name].description)
        if unit := section.note(name, "unit"):
            label += f" ({unit})"
        value = getattr(section, name)
        values[id] = (label, int(value) if isinstance(value, bool) else value)
    return values


def _input_meanings(pge: Pge, settings: Settings) -> dict[int, str]:
    esdt = settings.craft.esdt
    meanings = {
        CURRENT: f"{esdt.input(pge)} to process",
        FOLLOWING: f"{esdt.level0} of the following segment",
    }
    for stream, ids in STREAMS[pge].items():
        meanings[ids.preceding[0]] = f"Preceding {esdt.product(stream).native} product"
    if pge is Pge.EDOS:
        meanings[CURRENT] += ", with its construction record if any"
    elif pge is Pge.FDD_ATTITUDE:
        meanings[FOLLOWING] = f"{esdt.input(pge)} of the following segment"
        meanings[EPHEMERIS] = "For an AEM: ephemeris products of this segment and its neighbours"
    else:
        meanings[FOLLOWING_FDD] = f"{esdt.input(pge)} of the following segment"
    return meanings


def _input_lines(pge: Pge, settings: Settings, inputs: Inputs) -> list[str]:
    lines = []
    for id, meaning in sorted(_input_meanings(pge, settings).items()):
        lines.append(f"# {meaning}")
        given = inputs.get(id, ())
        for at, (path, ur) in enumerate(given):
            folder, _, name = path.rpartition("/")
            lines.append(pcf.file_line(id, name, folder=folder, ur=ur, version=len(given) - at))
    return lines


def _output_lines(pge: Pge, settings: Settings) -> list[str]:
    lines = []
    for stream, ids in STREAMS[pge].items():
        esdts = settings.craft.esdt.product(stream)
        lines.append(pcf.file_line(ids.native, esdts.native))
        lines.append(pcf.file_line(ids.hdf, f"{esdts.hdf}.hdf"))
    return lines
