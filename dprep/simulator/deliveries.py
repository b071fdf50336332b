"""The simulated flight as EDOS and FDD would deliver it, with faults on request."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dprep import segments, timescale
from dprep.formats.ccsds import aem, oem
from dprep.formats.fdd import ephem, fixed_attitude
from dprep.formats.level0 import ancillary, construction, time_codes
from dprep.orbit import elements
from dprep.records import RAW_ATTITUDE, Floats, Mask, Records, ephemeris_records, magnitude
from dprep.rotations import ARCSECOND
from dprep.settings.station import Settings
from dprep.simulator import flight
from dprep.simulator.flight import Flight
from dprep.spacecraft.packet import Packet, TimeCode
from dprep.streams import Form

Files = dict[str, bytes]

SPIKE_METRES = 800.0
SPIKE_ARCSEC = 200.0


@dataclass(frozen=True)
class Fault:
    """`count` records from the first at or after `tai93`."""

    kind: Literal["gap", "spike", "safe-mode", "attitude-gap", "attitude-spike"]
    tai93: float
    count: int


class Simulator:
    """Writes what the spacecraft's description, and its default settings, expect."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._craft = settings.craft
        self.flight = Flight(settings.craft.orbit)

    def ancillary(
        self, segment: int, faults: Sequence[Fault] = (), form: Form = Form.LEVEL0
    ) -> Records:
        """Decoded Level-0 packets: the main ones, or those of attitude that has its own."""
        layout = ancillary.layout_of(self._craft.packet, form)
        interval = layout.interval_seconds
        # A time is sent only as finely as its code allows, and the state must be of that time.
        time = _as_sent(_grid(segment, interval), layout.record_time, self._craft.packet)
        position, velocity = self.flight.states(time)
        axes, rates, quaternion = flight.attitude(
            time, position, velocity, _roll(time, interval, faults)
        )
        spiked = _hit(time, interval, faults, "spike")
        position[spiked] *= 1 + SPIKE_METRES / magnitude(position[spiked])[:, None]
        values: dict[str, Any] = {
            "time": time,
            "position": position,
            "velocity": velocity,
            "axes": axes,
            "rates": rates,
            "quaternion": quaternion,
            "attitude_time": time,
            "flags": _hit(time, interval, faults, "safe-mode"),
        }
        records = np.zeros(len(time), ancillary.record_type(self._craft.packet, form))
        for name in records.dtype.names or ():
            records[name] = values[name]
        return records[~_hit(time, interval, faults, "gap")]

    def edos(self, segment: int, faults: Sequence[Fault] = (), *, record: bool = False) -> Files:
        """A packet file and, if asked for, its construction record."""
        has_two_kinds = len(self._craft.packet.sizes) > 1
        attitude = self.ancillary(segment, faults, Form.LEVEL0_ATTITUDE) if has_two_kinds else None
        return self.data_set(self.ancillary(segment, faults), segment, attitude, record=record)

    def data_set(
        self,
        packets: Records,
        segment: int,
        attitude: Records | None = None,
        *,
        record: bool = False,
    ) -> Files:
        """`attitude` is any packets of its own, which go among the others in time order."""
        if not len(packets):
            return {}
        craft = self._craft
        created = segments.stamp(segment)[2:].replace(".", "")
        name = f"P{craft.ccsds_id:03d}{craft.packet.apid:04d}{'A' * 14}{created}000"
        data = ancillary.encode(packets, craft)
        times = packets["time"]
        if attitude is not None:
            more = ancillary.encode(attitude, craft, Form.LEVEL0_ATTITUDE)
            times = np.concatenate([times, attitude["time"]])
            each = [*_split(data, len(packets)), *_split(more, len(attitude))]
            data = b"".join(each[at] for at in np.argsort(times, kind="stable").tolist())
        files = {f"{name}01.PDS": data}
        if record:
            described = construction.ConstructionRecord(
                data_set=f"{name}00",
                first_tai93=times.min(),
                last_tai93=times.max(),
                packets=len(times),
                octets=len(data),
                sources=tuple((craft.ccsds_id, apid) for apid in craft.packet.sizes),
                files=tuple(files),
            )
            files[f"{name}00.PDS"] = construction.encode(described)
        return files

    def fdd_attitude(
        self, segment: int, faults: Sequence[Fault] = (), form: str = "fixed"
    ) -> Files:
        interval = self._settings.fdd_attitude.interval_seconds
        esdt = self._craft.esdt.fdd_attitude_input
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


def _as_sent(time: Floats, code: TimeCode, packet: Packet) -> Floats:
    is_coarse = code.fine_bytes < 3 if code.code == "cuc" else code.code == "calendar"
    if not is_coarse:
        return time
    rows = np.zeros((len(time), max(packet.sizes.values())), np.uint8)
    time_codes.write(rows, code, packet.order, time)
    return time_codes.read(rows, code, packet.order)


def _split(data: bytes, count: int) -> list[bytes]:
    size = len(data) // max(count, 1)
    return [data[at * size : (at + 1) * size] for at in range(count)]


def _roll(time: Floats, interval: float, faults: Sequence[Fault]) -> Floats:
    return np.where(_hit(time, interval, faults, "attitude-spike"), SPIKE_ARCSEC * ARCSECOND, 0.0)


def _hit(time: Floats, interval: float, faults: Sequence[Fault], kind: str) -> Mask:
    hit = np.zeros(len(time), bool)
    for fault in faults:
        if fault.kind == kind:
            hit |= (time >= fault.tai93) & (time < fault.tai93 + fault.count * interval)
    return hit
