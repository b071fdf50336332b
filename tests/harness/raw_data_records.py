"""NOAA's raw data records, written here from the layout and not by the product."""

import struct

import h5py
import numpy as np

_TAI_1958_AT_APRIL = 1_996_617_637_000_000


def write_rdr(path, rows, platform="J01", *, first=0, science_bytes=0):
    """`rows` is packets, a second apart. Another APID lies among them, and padding after them."""
    other = b"\x08\x08\xc0\x00\x00\x03abcd"
    with h5py.File(path, "w") as file:
        file.attrs["Platform_Short_Name"] = np.array([[platform.encode()]])
        for number, start in enumerate(range(0, len(rows), 20)):
            packets = other + rows[start : start + 20].tobytes()
            time = _TAI_1958_AT_APRIL + (first + start) * 10**6
            head = struct.pack(
                ">4s16s16s5I2Q",
                *(platform.encode(), b"SPACECRAFT", b"DIARY"),
                *(0, 72, 72, 72, len(packets)),
                *(time, time + 20 * 10**6),
            )
            name = f"All_Data/SPACECRAFT-DIARY-RDR_All/RawApplicationPackets_{number}"
            file[name] = np.frombuffer(head + packets + bytes(40), np.uint8)
        if science_bytes:
            name = "All_Data/VIIRS-SCIENCE-RDR_All/RawApplicationPackets_0"
            file.create_dataset(name, (science_bytes,), np.uint8)[-1] = 1
    return path
