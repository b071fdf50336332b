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
    inputs: Mapping[int, Sequence[tuple[str, str]]] | None = None,
    steering: Mapping[int, object] | None = None,
) -> str:
    """A PCF with every logical ID of a PGE. `inputs` gives the path and UR of each file;
    with none, it is a template."""
    streams = STREAMS[pge]
    p = settings.of(pge)
    esdt = settings.craft.esdt
    files = {
        CURRENT: f"{esdt.input(pge)} to process"
        + ", with its construction record if any" * (pge is Pge.EDOS),
        FOLLOWING: (
            f"{esdt.input(pge) if pge is Pge.FDD_ATTITUDE else esdt.level0} "
            "of the following segment"
        ),
        **{
            ids.preceding[0]: f"Preceding {esdt.product(s).native} product"
            for s, ids in streams.items()
        },
    }
    values: dict[int, tuple[str, object]] = {PROFILE: ("Profile, 1 to 4", 1)}
    if pge is Pge.FDD_ATTITUDE:
        files[EPHEMERIS] = "For an AEM: ephemeris products of this segment and its neighbours"
        values[EPHEMERIS_MASK] = ("Ephemeris flag bits that rule a record out", "")
    else:
        values[INITIAL_ORBIT] = ("Orbit in progress at the start, for profiles 2 and 4", -1)
    if pge is Pge.FDD_EPHEMERIS:
        files[FOLLOWING_FDD] = f"{esdt.input(pge)} of the following segment"
        values[FOLLOWING_CHOICE] = ("Following input, 1010 or 1020; empty prefers 1020", "")
    outputs = []
    for stream, ids in streams.items():
        native = esdt.product(stream).native
        hdf = esdt.product(stream).hdf
        outputs.append(pcf.line(ids.native, native, "", "", "", "", 1))
        outputs.append(pcf.line(ids.hdf, f"{hdf}.hdf", "", "", "", "", 1))
        values[ids.metadata] = (f"File that gets the {native} .met", f"{ids.native}:1")
        if ids.preceding_choice:
            label = f"ID of the preceding {native}; 0 takes the first listed"
            values[ids.preceding_choice] = (label, 0)
    for id, name in p.logical_ids().items():
        value = getattr(p, name)
        unit = p.note(name, "unit")
        label = f"{type(p).model_fields[name].description}{f' ({unit})' if unit else ''}"
        values[id] = (label, int(value) if isinstance(value, bool) else value)
    values[START] = ("Start of the range to process", "2021-04-09T02:00:00Z")
    values[STOP] = ("End of the range", "2021-04-09T04:00:00Z")

    listed = []
    for id, meaning in sorted(files.items()):
        listed.append(f"# {meaning}")
        given = [("current" if id == CURRENT else "", "")] if inputs is None else inputs.get(id, ())
        for at, (path, ur) in enumerate(given):
            folder, _, name = path.rpartition("/")
            listed.append(pcf.line(id, name, folder, "", ur, "", len(given) - at))
    logs = {LOG_STATUS: "LogStatus", LOG_REPORT: "LogReport", LOG_USER: "LogUser"}
    return f"# Process control file for {pge.executable}\n" + pcf.encode(
        {
            pcf.INPUTS: listed,
            pcf.OUTPUTS: outputs,
            pcf.LOGS: [pcf.line(id, name, "", "", "", "", 1) for id, name in logs.items()],
            pcf.PARAMETERS: [
                pcf.line(id, label, (steering or {}).get(id, value))
                for id, (label, value) in sorted(values.items())
            ],
        }
    )
