"""Level-0 ancillary packets, in the layout of the spacecraft's description.

A file is read as one form at a time. `Form.LEVEL0` has a state and an attitude in each record.
Where the two can come apart, `LEVEL0_STATES` and `LEVEL0_ATTITUDE` have one each.
"""

from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from dprep import rotations
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.formats.decoded import Decoded, FilePart, Packets
from dprep.formats.level0 import numbers, packets, resync, thinning, time_codes
from dprep.orbit import frames
from dprep.records import Floats, Integers, Records
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from dprep.spacecraft.packet import AttitudeFields, EphemerisFields, Number, Packet, TimeCode
from dprep.streams import Form

_SEARCHED_BYTES = 1 << 19  # a damaged file with no sound header this far in is not searched on


@dataclass(frozen=True)
class Layout:
    """The fields that one form is read from."""

    apid: int
    interval_seconds: float
    packet_time: TimeCode
    record_time: TimeCode
    states: EphemerisFields | None
    attitude: AttitudeFields | None
    flags: Number | None = None
    ccsds_id: Number | None = None

    @property
    def has_attitude_time(self) -> bool:
        """Whether its records have a second time."""
        return bool(self.states and self.attitude and self.attitude.time)


def forms_of(packet: Packet) -> list[Form]:
    if not packet.has_attitude_apart:
        return [Form.LEVEL0]
    return (
        [Form.LEVEL0_STATES, Form.LEVEL0_ATTITUDE] if packet.ephemeris else [Form.LEVEL0_ATTITUDE]
    )


def layout_of(packet: Packet, form: Form) -> Layout:
    """`Form.LEVEL0` is all that the main packet holds."""
    states = packet.ephemeris
    attitude = packet.attitude
    if attitude and attitude.apid and attitude.time and attitude.interval_seconds:
        if form is Form.LEVEL0_ATTITUDE:
            return Layout(
                apid=attitude.apid,
                interval_seconds=attitude.interval_seconds,
                packet_time=attitude.time,
                record_time=attitude.time,
                states=None,
                attitude=attitude,
            )
        attitude = None
    time = states.time if states and states.time else packet.time
    if form is Form.LEVEL0_ATTITUDE:
        states = None
    if form is Form.LEVEL0_STATES:
        attitude = None
    if not states and attitude and attitude.time:
        time = attitude.time
    return Layout(
        apid=packet.apid,
        interval_seconds=packet.interval_seconds,
        packet_time=packet.time,
        record_time=time,
        states=states,
        attitude=attitude,
        flags=packet.flags,
        ccsds_id=packet.ccsds_id,
    )


def record_type(packet: Packet, form: Form = Form.LEVEL0) -> np.dtype[Any]:
    """A decoded packet: its state, its attitude, and the packet's own flags.

    `axes` is roll, pitch and yaw against the orbital frame. `quaternion` is from the body to the
    description's frame, until intake turns that to J2000.
    """
    layout = layout_of(packet, form)
    fields: list[Any] = [("time", "f8")]
    if layout.states:
        fields += [("position", "f8", 3), ("velocity", "f8", 3)]
    if layout.attitude:
        is_orbital = layout.attitude.frame == "orbital"
        fields.append(("axes", "f8", 3) if is_orbital else ("quaternion", "f8", 4))
        if layout.attitude.rates:
            fields.append(("rates", "f8", 3))
    if layout.has_attitude_time:
        fields.append(("attitude_time", "f8"))
    return np.dtype([*fields, ("flags", "u8")])


def decode(
    file: BinaryIO, craft: Spacecraft, form: Form = Form.LEVEL0, *, salvage: bool = False
) -> Decoded:
    """Every valid record of that form, in the file's order and in the packet's own frames."""
    layout = layout_of(craft.packet, form)
    order = craft.packet.order
    found = _find(file, craft, layout.apid, salvage=salvage)
    rows = found.packets
    offsets = found.offsets
    stamped = time_codes.read(rows[[0, -1]], layout.packet_time, order) if len(rows) else None
    if layout.ccsds_id and len(rows):
        _check_sender(numbers.read(rows, layout.ccsds_id, order)[:, 0], craft)
    for table in (layout.states, layout.attitude):
        if table and table.valid:
            is_valid = numbers.read(rows, table.valid, order)[:, 0] == table.valid.equals
            rows = rows[is_valid]
            offsets = offsets[is_valid]

    if craft.packet.thin_to_seconds and layout.apid == craft.packet.apid:
        time = time_codes.read(rows, layout.record_time, order)
        kept = thinning.kept(time, layout.interval_seconds, craft.packet.thin_to_seconds)
        rows, offsets = rows[kept], offsets[kept]
    records = np.empty(len(rows), record_type(craft.packet, form))
    with np.errstate(all="ignore"):  # a float field may hold anything
        _read_records(rows, layout, order, records)
    if np.isnan(records["time"]).any():  # they are read once a table lists that second
        has_time = ~time_codes.in_unlisted_leap_second(rows, layout.record_time, order)
        records, rows, offsets = records[has_time], rows[has_time], offsets[has_time]
    whole = FilePart(
        slice(0, len(records)),
        frame=layout.states.frame if layout.states else "j2000",
        attitude_frame=layout.attitude.frame if layout.attitude else "orbital",
    )
    about = Packets(
        offsets=offsets,
        size=craft.packet.sizes[layout.apid],
        count=found.total,
        stamped=None if stamped is None else (stamped[0], stamped[1]),
        sequence_counts=packets.sequence_counts(rows),
        is_doubtful=np.isin(offsets, found.doubtful),
        remarks=found.remarks,
        is_salvaged=found.is_salvaged,
    )
    return Decoded(records, (whole,), packets=about)


def encode(records: Records, craft: Spacecraft, form: Form = Form.LEVEL0) -> bytes:
    """From states and quaternions in J2000."""
    layout = layout_of(craft.packet, form)
    order = craft.packet.order
    time = records["time"]
    rows = packets.blank(layout.apid, craft.packet.sizes[layout.apid], _counts(time, layout))

    def put(number: Number | None, values: Floats | int) -> None:
        if number:
            table = values if np.ndim(values) else np.full((len(rows), 1), values)
            numbers.write(rows, number, order, np.asarray(table, np.float64))

    time_codes.write(rows, layout.packet_time, order, time)
    time_codes.write(rows, layout.record_time, order, time)
    put(layout.flags, records["flags"][:, None])
    put(layout.ccsds_id, craft.ccsds_id)
    for table in (layout.states, layout.attitude):
        if table and table.valid:
            put(table.valid, table.valid.equals)
    if layout.states:
        position, velocity = records["position"], records["velocity"]
        position, velocity = frames.from_j2000(layout.states.frame, time, position, velocity)
        put(layout.states.position, position)
        put(layout.states.velocity, velocity)
    if attitude := layout.attitude:
        if layout.has_attitude_time and attitude.time:
            time = records["attitude_time"]
            time_codes.write(rows, attitude.time, order, time)
        if attitude.rates:
            put(attitude.rates, records["rates"])
        put(attitude.angles or attitude.quaternion, _attitude_as_sent(records, time, attitude))
    return rows.tobytes()


def _find(file: BinaryIO, craft: Spacecraft, apid: int, *, salvage: bool) -> packets.FoundPackets:
    """Junk may pass for a long packet of another APID, which would hide sound ones of ours. So
    salvage searches every file that holds anything but our own."""
    try:
        found = packets.find(file, craft, apid)
    except DprepError as error:
        file.seek(0)
        if not resync.has_header(file.read(_SEARCHED_BYTES), craft.packet):
            raise
        if not salvage:
            would_help = file.tell() > craft.packet.bytes
            cause = error.cause + (packets.SALVAGE_ADVICE if would_help else "")
            raise DprepError(error.code, cause, cut=error.cut) from None
    else:
        if not salvage or found.total == len(found.packets):
            return found
    file.seek(0)
    return resync.find(file.read(), craft.packet, apid)


def _check_sender(ids: Records, craft: Spacecraft) -> None:
    usual = int(np.sort(ids)[len(ids) // 2])
    if usual != craft.ccsds_id:
        cause = f"the packets are from spacecraft {usual}, not {craft.name} ({craft.ccsds_id})"
        advice = known.advice(lambda one: one.ccsds_id == usual)
        raise DprepError(Code.E_UNKNOWN_SATELLITE, cause + advice)


def _read_records(rows: Records, layout: Layout, order: str, out: Records) -> None:
    out["time"] = time_codes.read(rows, layout.record_time, order)
    out["flags"] = numbers.read(rows, layout.flags, order)[:, 0] if layout.flags else 0
    if layout.states:
        numbers.scaled(rows, layout.states.position, order, out["position"])
        numbers.scaled(rows, layout.states.velocity, order, out["velocity"])
    attitude = layout.attitude
    if attitude is None:
        return
    if layout.has_attitude_time and attitude.time:
        out["attitude_time"] = time_codes.read(rows, attitude.time, order)
    if attitude.rates:
        numbers.scaled(rows, attitude.rates, order, out["rates"])
    if attitude.angles and _is_stored_as_sent(attitude):
        numbers.scaled(rows, attitude.angles, order, out["axes"])
        return
    q = _read_quaternions(rows, attitude, order)
    if attitude.frame == "orbital":
        out["axes"] = np.where(rotations.is_unit(q)[:, None], rotations.axes_of(q), np.nan)
    else:
        out["quaternion"] = q


def _is_stored_as_sent(attitude: AttitudeFields) -> bool:
    return attitude.frame == "orbital" and attitude.direction == "body-to-frame"


def _read_quaternions(rows: Records, attitude: AttitudeFields, order: str) -> Floats:
    """(n, 4), scalar first, from the body to the frame."""
    q = np.empty((len(rows), 4))
    if attitude.angles:
        axes = np.empty((len(rows), 3))
        numbers.scaled(rows, attitude.angles, order, axes)
        q = rotations.quaternions_of(axes)
    elif attitude.quaternion:
        numbers.scaled(rows, attitude.quaternion, order, q)
        if attitude.scalar == "last":
            q = np.roll(q, 1, axis=1)
    return rotations.inverse(q.T).T if attitude.direction == "frame-to-body" else q


def _attitude_as_sent(records: Records, time: Floats, attitude: AttitudeFields) -> Floats:
    if attitude.angles and _is_stored_as_sent(attitude):
        return records["axes"]
    if attitude.frame == "orbital":
        q = rotations.quaternions_of(records["axes"]).T
    elif attitude.frame == "j2000":
        q = records["quaternion"].T
    else:
        from_j2000 = rotations.inverse(frames.rotation_to_j2000(attitude.frame, time))
        q = rotations.multiply(from_j2000, records["quaternion"].T)
    if attitude.direction == "frame-to-body":
        q = rotations.inverse(q)
    if attitude.angles:
        return rotations.axes_of(q.T)
    return np.roll(q.T, -1, axis=1) if attitude.scalar == "last" else q.T


def _counts(time: Floats, layout: Layout) -> Integers:
    """Sequence counts, which go on rising through a gap as a spacecraft's do."""
    steps = np.nan_to_num(np.diff(time, prepend=time[:1]) / layout.interval_seconds, nan=1)
    steps[1:] = np.where(steps[1:] < 1.5, 1, np.rint(steps[1:]))
    return np.cumsum(steps).astype(np.int64)
