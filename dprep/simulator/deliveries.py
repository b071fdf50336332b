"""The simulated flight as EDOS and FDD would deliver it, with faults on request."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dprep import segments, timescale
from dprep.formats.ccsds import aem, oem
from dprep.formats.fdd import ephem, fixed_attitude
from dprep.formats.level0 import ancillary, construction
from dprep.orbit import elements
from dprep.records import RAW_ATTITUDE, Floats, Mask, Records, ephemeris_records, magnitude
from dprep.rotations import ARCSECOND
from dprep.settings.station import Settings
from dprep.simulator import flight
from dprep.simulator.flight import Flight

Files = dict[str, bytes]

SPIKE_METRES, SPIKE_ARCSEC = 800.0, 200.0


@dataclass(frozen=True)
class Fault:
    """`count` records from the first at or after `tai93`."""

    kind: Literal["gap", "spike", "safe-mode", "attitude-gap", "attitude-spike"]
    tai93: float
    count: int


class Simulator:
    """Writes what the spacecraft's description, and its default settings, expect."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._craft = settings, settings.craft
        self.flight = Flight(settings.craft.orbit)

    def ancillary(self, segment: int, faults: Sequence[Fault] = ()) -> Records:
        """Decoded Level-0 packets."""
        interval = self._craft.packet.interval_seconds
        time = _grid(segment, interval)
        position, velocity = self.flight.states(time)
        axes, rates, quaternion = flight.attitude(
            time, position, velocity, _roll(time, interval, faults)
        )
        spiked = _hit(time, interval, faults, "spike")
        position[spiked] *= 1 + SPIKE_METRES / magnitude(position[spiked])[:, None]
        flags = _hit(time, interval, faults, "safe-mode")
        values: dict[str, Any] = {
            "time": time,
            "position": position,
            "velocity": velocity,
            "flags": flags,
        }
        values |= {"axes": axes, "rates": rates, "quaternion": quaternion, "attitude_time": time}
        records = np.zeros(len(time), ancillary.record_type(self._craft.packet))
        for name in records.dtype.names or ():
            records[name] = values[name]
        return records[~_hit(time, interval, faults, "gap")]

    def edos(self, segment: int, faults: Sequence[Fault] = (), *, record: bool = False) -> Files:
        """A packet file and, if asked for, its construction record."""
        return self.data_set(self.ancillary(segment, faults), segment, record=record)

    def data_set(self, packets: Records, segment: int, *, record: bool = False) -> Files:
        if not len(packets):
            return {}
        source = self._craft.ccsds_id, self._craft.packet.apid
        created = segments.stamp(segment)[2:].replace(".", "")
        name = f"P{source[0]:03d}{source[1]:04d}{'A' * 14}{created}000"
        data = ancillary.encode(packets, self._craft)
        files = {f"{name}01.PDS": data}
        if record:
            first, last = packets["time"][[0, -1]]
            described = construction.ConstructionRecord(
                f"{name}00", first, last, len(packets), len(data), (source,), tuple(files)
            )
            files[f"{name}00.PDS"] = construction.encode(described)
        return files

    def fdd_attitude(
        self, segment: int, faults: Sequence[Fault] = (), form: str = "fixed"
    ) -> Files:
        interval, esdt = (
            self._settings.fdd_attitude.interval_seconds,
            self._craft.esdt.fdd_attitude_input,
        )
        time = _grid(segment, interval)
        time = time[~_hit(time, interval, faults, "attitude-gap")]
        if not len(time):
            return {}
        records = np.zeros(len(time), RAW_ATTITUDE)
        records["time"] = time
        records["axes"], records["rates"], records["quaternion"] = flight.attitude(
            time, *self.flight.states(time), _roll(time, interval, faults)
        )
        name = f"{esdt}.{segments.stamp(segment)}"
        if form == "aem":
            return {
                f"{name}.aem": "".join(aem.encode([records], self._craft.object_names)).encode()
            }
        return {f"{name}.att": fixed_attitude.encode(records, esdt)}

    def fdd_ephemeris(self, segment: int, form: str = "ephem") -> Files:
        """Every second of the clock, with the closing record that FDD adds."""
        day, slot = divmod(segment, segments.PER_DAY)
        time = timescale.from_elapsed(
            day, slot * segments.SECONDS + np.arange(segments.SECONDS + 1.0)
        )
        if form == "oem":
            time = np.arange(time[0], time[-1] + 1)
        records = ephemeris_records(time, *self.flight.states(time))
        name = f"{self._craft.esdt.fdd_ephemeris_input}.{segments.stamp(segment)}"
        if form == "oem":
            return {
                f"{name}.oem": "".join(oem.encode([records], self._craft.object_names)).encode()
            }
        kepler = elements.averaged(records[:1])
        file = ephem.Ephem(self._craft.fdd_satellite_id, time[0], time[-1], kepler, records)
        return {f"{name}.ephem": ephem.encode(file)}


def _grid(segment: int, interval: float) -> Floats:
    """The spacecraft clock's ticks, which take no notice of segments or leap seconds."""
    first, last = (math.ceil((t - 0.01) / interval) for t in segments.span(segment))
    return np.arange(first, last) * interval + 0.01


def _roll(time: Floats, interval: float, faults: Sequence[Fault]) -> Floats:
    return np.where(_hit(time, interval, faults, "attitude-spike"), SPIKE_ARCSEC * ARCSECOND, 0.0)


def _hit(time: Floats, interval: float, faults: Sequence[Fault], kind: str) -> Mask:
    hit = np.zeros(len(time), bool)
    for fault in faults:
        if fault.kind == kind:
            hit |= (time >= fault.tai93) & (time < fault.tai93 + fault.count * interval)
    return hit
