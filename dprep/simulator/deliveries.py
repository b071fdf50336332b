"""The simulated flight as EDOS and FDD would deliver it, with faults on request."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dprep import segments, terra, timescale
from dprep.formats import aem, construction, ephem, fixed_attitude, level0, oem
from dprep.orbit import elements
from dprep.records import RAW_ATTITUDE, Floats, Mask, Records, ephemeris_records, magnitude
from dprep.simulator import flight

Files = dict[str, bytes]
PACKET_SECONDS, ATTITUDE_SECONDS = 1.024, 0.512
SPIKE_METRES = 800.0


@dataclass(frozen=True)
class Fault:
    """`count` records from the first at or after `tai93`."""

    kind: Literal["gap", "spike", "safe-mode", "attitude-gap"]
    tai93: float
    count: int


def ancillary(segment: int, faults: Sequence[Fault] = ()) -> Records:
    """Decoded Level-0 packets."""
    time = _grid(segment, PACKET_SECONDS)
    records = np.zeros(len(time), level0.ANCILLARY)
    position, velocity = flight.states(time)
    records["axes"], records["rates"], _ = flight.attitude(time, position, velocity)
    spiked = _hit(time, PACKET_SECONDS, faults, "spike")
    position[spiked] *= 1 + SPIKE_METRES / magnitude(position[spiked])[:, None]
    records["time"], records["position"], records["velocity"] = time, position, velocity
    records["flags"] = _hit(time, PACKET_SECONDS, faults, "safe-mode")
    return records[~_hit(time, PACKET_SECONDS, faults, "gap")]


def edos(segment: int, faults: Sequence[Fault] = (), *, record: bool = False) -> Files:
    """A packet file and, if asked for, its construction record."""
    return data_set(ancillary(segment, faults), segment, record=record)


def data_set(packets: Records, segment: int, *, record: bool = False) -> Files:
    if not len(packets):
        return {}
    name = f"P0420004{'A' * 14}{segments.stamp(segment)[2:].replace('.', '')}000"
    data = level0.encode(packets)
    files = {f"{name}01.PDS": data}
    if record:
        first, last = packets["time"][[0, -1]]
        source = (terra.CCSDS_SPACECRAFT_ID, terra.ANCILLARY_APID)
        described = construction.ConstructionRecord(
            f"{name}00", first, last, len(packets), len(data), (source,), tuple(files)
        )
        files[f"{name}00.PDS"] = construction.encode(described)
    return files


def fdd_attitude(segment: int, faults: Sequence[Fault] = (), form: str = "fixed") -> Files:
    time = _grid(segment, ATTITUDE_SECONDS)
    time = time[~_hit(time, ATTITUDE_SECONDS, faults, "attitude-gap")]
    if not len(time):
        return {}
    records = np.zeros(len(time), RAW_ATTITUDE)
    records["time"] = time
    records["axes"], records["rates"], records["quaternion"] = flight.attitude(
        time, *flight.states(time)
    )
    name = f"AM1ATTF.{segments.stamp(segment)}"
    if form == "aem":
        return {f"{name}.aem": "".join(aem.encode([records])).encode()}
    return {f"{name}.att": fixed_attitude.encode(records)}


def fdd_ephemeris(segment: int, form: str = "ephem") -> Files:
    """Every second of the clock, with the closing record that FDD adds."""
    day, slot = divmod(segment, segments.PER_DAY)
    time = timescale.from_elapsed(day, slot * segments.SECONDS + np.arange(segments.SECONDS + 1.0))
    if form == "oem":
        time = np.arange(time[0], time[-1] + 1)
    records = ephemeris_records(time, *flight.states(time))
    name = f"AM1EPHF.{segments.stamp(segment)}"
    if form == "oem":
        return {f"{name}.oem": "".join(oem.encode([records])).encode()}
    kepler = elements.averaged(records[:1])
    assert kepler, "the simulated orbit is closed"
    file = ephem.Ephem(terra.FDD_SATELLITE_ID, time[0], time[-1], kepler, records)
    return {f"{name}.ephem": ephem.encode(file)}


def _grid(segment: int, interval: float) -> Floats:
    """The spacecraft clock's ticks, which take no notice of segments or leap seconds."""
    first, last = (math.ceil((t - 0.01) / interval) for t in segments.span(segment))
    return np.arange(first, last) * interval + 0.01


def _hit(time: Floats, interval: float, faults: Sequence[Fault], kind: str) -> Mask:
    hit = np.zeros(len(time), bool)
    for fault in faults:
        if fault.kind == kind:
            hit |= (time >= fault.tai93) & (time < fault.tai93 + fault.count * interval)
    return hit
