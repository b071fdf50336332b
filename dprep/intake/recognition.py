"""Knowing a file by its first kilobytes, whatever its name."""

import os
from typing import BinaryIO

from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files.compression import head_of
from dprep.formats.level0 import construction, packets, rdr, resync, transfer_frames
from dprep.formats.toolkit import reading
from dprep.intake.decoding import READERS
from dprep.settings.station import Settings
from dprep.spacecraft import known
from dprep.streams import Form, Pge


def check_size(size: int, settings: Settings) -> None:
    if size > (limit := settings.station.max_file_bytes):
        cause = f"its {size} bytes are over the limit of {limit} (station.max_file_bytes)"
        raise DprepError(Code.E_MEM_ALLOCATION, cause)


def identify(file: BinaryIO, settings: Settings) -> Form:
    head = head_of(file)
    if rdr.looks_like(head):  # of any size, since only its diary is read
        return _level0(settings)
    check_size(file.seek(0, os.SEEK_END), settings)
    if not head:
        raise DprepError(Code.E_L0_DATA_ERROR, "the file is empty", cut=True)
    if construction.looks_like(head):
        return Form.CONSTRUCTION
    for form, reader in READERS.items():
        if reader.recognises(head, settings):
            return form
    if size := transfer_frames.frame_bytes(head):
        cause = (
            f"it holds CCSDS transfer frames of {size} bytes, not packets; "
            "have the ground station's software extract the packets first"
        )
        raise DprepError(Code.E_NO_MATCHING_APID, cause)
    if not reading.looks_like(head):
        has_our_packets = resync.has_header(head, settings.craft.packet)
        if packets.looks_like(head) or has_our_packets:
            return _level0(settings)
    what = "a finished granule" if reading.looks_like(head) else f"it starts {str(head[:16])[1:]}"
    advice = known.advice(
        lambda one: head.startswith(f"{one.esdt.fdd_attitude_input} START=".encode())
    )
    *others, last = (form for form in READERS if form.pge is not Pge.EDOS)
    raise DprepError(
        Code.E_UNKNOWN_SATELLITE if advice else Code.E_NO_MATCHING_APID,
        f"not {Form.LEVEL0}, a {Form.CONSTRUCTION}, {', '.join(others)} or {last} ({what}){advice}",
        cut=len(head) < 128 and not head.endswith(b"\n"),
    )


def _level0(settings: Settings) -> Form:
    if not settings.craft.packet.sizes:
        cause = f"it may hold packets, but the description of {settings.craft.name} has no [packet]"
        raise DprepError(Code.E_UNKNOWN_SATELLITE, cause)
    return Form.LEVEL0
