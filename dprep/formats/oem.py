"""CCSDS Orbit Ephemeris Messages in text form."""

from collections.abc import Iterable, Iterator

import numpy as np

from dprep.formats import ccsds
from dprep.orbit import frames
from dprep.records import Records, ephemeris_records


def decode(data: bytes, object_names: Iterable[str] | None, epsilon: float) -> Records:
    """States in J2000. With no `object_names`, any spacecraft is read."""
    parts = []
    for block in ccsds.blocks(data, ("1.0", "2.0", "3.0")):
        if object_names is not None:
            block.check_object(object_names)
        block.one_of("CENTER_NAME", ("EARTH",))
        frame = block.one_of("REF_FRAME", ccsds.J2000_FRAMES + ccsds.ICRF_FRAMES)
        times, kilometres, useable = block.table(6, epsilon)
        with np.errstate(all="ignore"):
            states = kilometres.reshape(-1, 2, 3) * 1e3
            if frame in ccsds.ICRF_FRAMES:
                states = states @ frames.frame_bias().T
        parts.append(ephemeris_records(times, states[:, 0], states[:, 1])[useable])
    return ccsds.chained(parts, epsilon)


def encode(runs: Iterable[Records]) -> Iterator[str]:
    """One block for each run of records."""
    yield ccsds.header("OEM")
    for run in runs:
        method = {"INTERPOLATION": "HERMITE", "INTERPOLATION_DEGREE": "3"}
        yield ccsds.metadata(run["time"], {"REF_FRAME": "EME2000"}, method)
        yield ccsds.rows(run["time"], np.hstack([run["position"], run["velocity"]]) / 1e3, 9)
