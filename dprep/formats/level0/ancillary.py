"""Level-0 ancillary packets, in the layout of the spacecraft's description."""

from typing import Any, BinaryIO

import numpy as np

from dprep import timescale
from dprep.errors import DprepError
from dprep.formats.decoded import Decoded, Packets, Part
from dprep.formats.level0 import packets, time_codes
from dprep.orbit import frames
from dprep.records import Floats, Records
from dprep.rotations import axes_of, is_unit, quaternions_of
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from dprep.spacecraft.packet import HEADER_BYTES, AttitudeFields, Number, Packet, TimeCode


def record_type(packet: Packet) -> np.dtype[Any]:
    """A decoded packet: its state, the packet's own flags, and attitude as far as it is given.

    `axes` is roll, pitch and yaw against the orbital frame; `quaternion` is body to J2000.
    """
    attitude = packet.attitude
    fields: list[Any] = [("time", "f8"), ("position", "f8", 3), ("velocity", "f8", 3)]
    if attitude:
        fields += [("axes", "f8", 3) if attitude.frame == "orbital" else ("quaternion", "f8", 4)]
        fields += [("rates", "f8", 3)] if attitude.rates else []
        fields += [("attitude_time", "f8")] if attitude.time else []
    return np.dtype([*fields, ("flags", "u8")])


def decode(file: BinaryIO, craft: Spacecraft) -> Decoded:
    """Every ancillary packet, in the file's order and with states in the packet's own frame."""
    found, packet = packets.find(file, craft), craft.packet
    fields = _Fields(found.rows, packet)
    if packet.ccsds_id:
        _check_sender(fields.raw(packet.ccsds_id, 1)[:, 0], craft)
    first, last = _Fields(found.rows[[0, -1]], packet).times(packet.time).tolist()
    whole = Part(slice(0, len(found.rows)), frame=packet.ephemeris.frame)
    return Decoded(
        fields.records(), (whole,), packets=Packets(found.offsets, found.total, (first, last))
    )


def encode(records: Records, craft: Spacecraft) -> bytes:
    """From states in J2000."""
    packet, time = craft.packet, records["time"]
    rows = np.zeros((len(records), packet.bytes), np.uint8)
    rows[:, :HEADER_BYTES] = packets.headers(len(records), packet)
    fields, state, attitude = _Fields(rows, packet), packet.ephemeris, packet.attitude
    for code in filter(None, (packet.time, state.time)):
        fields.put_times(code, time)
    position, velocity = frames.from_j2000(
        state.frame, time, records["position"], records["velocity"]
    )
    fields.put(state.position, position)
    fields.put(state.velocity, velocity)
    fields.put(packet.flags, records["flags"][:, None])
    fields.put(packet.ccsds_id, np.full((len(records), 1), craft.ccsds_id))
    if attitude:
        _put_attitude(fields, attitude, records)
    return rows.tobytes()


def _put_attitude(fields: "_Fields", attitude: AttitudeFields, records: Records) -> None:
    if attitude.time:
        fields.put_times(attitude.time, records["attitude_time"])
    if attitude.rates:
        fields.put(attitude.rates, records["rates"])
    orbital = attitude.frame == "orbital"
    if attitude.angles:
        fields.put(attitude.angles, records["axes"] if orbital else axes_of(records["quaternion"]))
    else:
        q = quaternions_of(records["axes"]) if orbital else records["quaternion"]
        fields.put(attitude.quaternion, np.roll(q, -(attitude.scalar == "last"), axis=1))


def _check_sender(ids: Records, craft: Spacecraft) -> None:
    if (usual := int(np.sort(ids)[len(ids) // 2])) != craft.ccsds_id:
        cause = f"the packets are from spacecraft {usual}, not {craft.name} ({craft.ccsds_id})"
        advice = known.advice(lambda one: one.ccsds_id == usual)
        raise DprepError("DPREP_E_UNKNOWN_SATELLITE", cause + advice)


class _Fields:
    """Views of the fields of some packets."""

    def __init__(self, rows: Records, packet: Packet) -> None:
        self._rows, self._packet = rows, packet

    def _view(self, kind: Any, offset: int, *count: int) -> Records:
        strides = (self._packet.bytes, np.dtype(kind).itemsize)[: 1 + len(count)]
        return np.ndarray((len(self._rows), *count), kind, self._rows, offset, strides)

    def raw(self, number: Number, count: int) -> Records:
        return self._view(self._packet.order + number.type, number.offset, count)

    def times(self, code: TimeCode) -> Floats:
        kind = time_codes.dtype_of(code, self._packet.order)
        weeks = self.raw(code.week, 1)[:, 0].astype(np.int64) if code.week else 0
        return time_codes.decode(self._view(kind, code.offset), code, weeks)

    def fill(self, out: Floats, number: Number) -> None:
        spare = 8 * number.size - number.bits if number.bits else 0
        # By columns, because NumPy is slow along an axis of three.
        for column, counts in zip(out.T, self.raw(number, out.shape[1]).T, strict=True):
            counts = counts << spare >> spare if spare else counts
            np.multiply(counts, number.factor, out=column, dtype=np.float64)

    def records(self) -> Records:
        packet, attitude = self._packet, self._packet.attitude
        records = np.empty(len(self._rows), record_type(packet))
        records["time"] = self.times(packet.ephemeris.time or packet.time)
        records["flags"] = self.raw(packet.flags, 1)[:, 0] if packet.flags else 0
        with np.errstate(all="ignore"):  # a float field may hold anything
            self.fill(records["position"], packet.ephemeris.position)
            self.fill(records["velocity"], packet.ephemeris.velocity)
            if attitude:
                self._fill_attitude(records, attitude)
        return records

    def _fill_attitude(self, records: Records, attitude: AttitudeFields) -> None:
        orbital = attitude.frame == "orbital"
        if attitude.time:
            records["attitude_time"] = self.times(attitude.time)
        if attitude.rates:
            self.fill(records["rates"], attitude.rates)
        if attitude.angles and orbital:
            self.fill(records["axes"], attitude.angles)
        elif attitude.angles:
            self.fill(axes := np.empty((len(records), 3)), attitude.angles)
            records["quaternion"] = quaternions_of(axes)
        elif attitude.quaternion:
            self.fill(q := np.empty((len(records), 4)), attitude.quaternion)
            q = np.roll(q, int(attitude.scalar == "last"), axis=1)
            if orbital:
                records["axes"] = np.where(is_unit(q)[:, None], axes_of(q), np.nan)
            else:
                records["quaternion"] = q

    def put_times(self, code: TimeCode, tai93: Floats) -> None:
        values = time_codes.encode(tai93, code, self._packet.order)
        if code.week:
            weeks, values["second"] = np.divmod(values["second"], 7 * timescale.DAY)
            self.put(code.week, weeks[:, None])
        self._view(values.dtype, code.offset)[:] = values

    def put(self, number: Number | None, values: Floats) -> None:
        if number is None:
            return
        counts: Any = values / number.factor
        if number.type[0] != "f":
            counts = np.rint(counts).astype(np.int64)
        if number.bits:
            half = 1 << number.bits - 1
            counts = counts.clip(-half, half - 1) & 2 * half - 1
        self.raw(number, values.shape[1])[:] = counts
