"""What a PCF gives that its PGE does not use. None of it stops the run, but each is named."""

from dprep.formats.toolkit.pcf import Pcf
from dprep.pcf import logical_ids as ids
from dprep.settings.station import Settings
from dprep.streams import Pge

_FIRST_OF_THE_TOOLKIT = 10_000  # any real PCF has many IDs from here on


def parts_of(pcf: Pcf, pge: Pge, settings: Settings) -> list[str]:
    """A sentence on each."""
    found = _parameters(pcf, pge, settings) + _files(pcf, pge, settings)
    if pge is Pge.EDOS and settings.edos.fill_seconds:
        found.append("edos.fill_seconds is not used: a PCF gives too few segments")
    return found


def _parameters(pcf: Pcf, pge: Pge, settings: Settings) -> list[str]:
    known = ids.parameters(pge, settings).keys()
    unknown = sorted(id for id in pcf.parameters.keys() - known if id < _FIRST_OF_THE_TOOLKIT)
    found = [
        f"logical ID {id} is not used: it is no parameter of {pge.executable}" for id in unknown
    ]
    for id in sorted(pcf.repeated & known):
        found.append(f"logical ID {id} is given more than one value, and only the first is used")
    return found


def _files(pcf: Pcf, pge: Pge, settings: Settings) -> list[str]:
    known = ids.file_ids(pge, settings)
    takes_several = ids.CURRENT, ids.FOLLOWING, ids.FOLLOWING_FDD, ids.EPHEMERIS
    # A parameter may put a `.met` beside any file that is listed.
    pointers = (pcf.parameters.get(one.metadata, "") for one in ids.STREAMS[pge].values())
    pointed_at = {pointer.partition(":")[0].strip() for pointer in pointers}
    found = []
    for id, entries in sorted(pcf.files.items()):
        if id >= _FIRST_OF_THE_TOOLKIT:
            continue
        if id not in known and str(id) not in pointed_at:
            found.append(f"logical ID {id} is not used: {pge.executable} has no such file")
        elif id in known and id not in takes_several and len(entries) > 1:
            found.append(f"logical ID {id} lists {len(entries)} files, and only the first is used")
    return found
