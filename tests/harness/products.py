"""Reading what a run has made."""

from pathlib import Path

import numpy as np

from dprep.formats.toolkit import reading
from dprep.formats.toolkit.granule import parse_name

METRE, DEGREE = 1.0, np.pi / 180


def paths(archive, esdt="AM1EPHN0"):
    found = (path for path in sorted(archive.glob(f"{esdt}/*/*/*")) if path.suffix != ".met")
    return {parse_name(path.name).segment: path for path in found}


def granules(archive, esdt="AM1EPHN0"):
    return {segment: reading.read(path) for segment, path in paths(archive, esdt).items()}


def all_records(archive, esdt="AM1EPHN0"):
    return np.concatenate([granule.records for granule in granules(archive, esdt).values()])


def science(archive):
    """Every product's records, flags and orbits."""
    return {
        (esdt, segment): granule
        for esdt in ("AM1EPHN0", "AM1ATTN0", "AM1ATTNF")
        for segment, granule in granules(archive, esdt).items()
    }


def are_the_same(one, other):
    """Each archive may keep a node that is up to half a millisecond from the newest."""
    return (
        (one.source, one.records.tobytes()) == (other.source, other.records.tobytes())
        and one.orbits["number"].tolist() == other.orbits["number"].tolist()
        and all(
            np.allclose(one.orbits[name], other.orbits[name], rtol=0, atol=margin)
            for name, margin in (("ascending", 1e-3), ("descending", 1e-3), ("longitude", 2e-7))
        )
    )


def differences(one, other):
    """The products in which two archives differ."""
    one, other = science(one), science(other)
    unlike = [key for key in one.keys() & other.keys() if not are_the_same(one[key], other[key])]
    return sorted([*(one.keys() ^ other.keys()), *unlike])


def flagged(records):
    return {int(at): int(records["flags"][at]) for at in np.flatnonzero(records["flags"])}


def logs(folder):
    return "".join(path.read_text() for path in sorted(folder.glob("logs/*/*/*.log")))


def met_of(path):
    import pvl

    return pvl.load(f"{path}.met")["INVENTORYMETADATA"]


def met_percentages(path):
    from dprep.formats.toolkit import met

    text = Path(f"{path}.met").read_text()
    names = ("INTERPOLATED", "MISSING", "OUTOFBOUNDS")
    return tuple(int(met.value_of(text, f"QAPERCENT{name}DATA")) for name in names)
