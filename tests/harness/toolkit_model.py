"""A model of NASA's SDP Toolkit 5.2.17: which times get a pixel, and where it lies.

It reads the files by itself, and follows the rules that were measured on the real one:
a record at that very time or else both neighbours; a mask only if both streams are masked;
nothing from NaN; no gap of over 60 s in a native file, and any within an HDF one.
"""

from dataclasses import dataclass

import numpy as np
from pyhdf import VS
from pyhdf.HDF import HDF
from scipy.spatial.transform import Rotation

from dprep.timeline.states import States
from tests.harness.pixel_errors import pixels_of

LOOK = 0, np.sin(np.radians(55)), np.cos(np.radians(55))
MASK = 0x11000
LONGEST_GAP = 60.0
ROW = np.dtype([("time", ">f8"), ("values", ">f8", 6), ("flags", ">u4"), ("spare", ">u4")])


class WholeCallFails(Exception):
    pass


@dataclass
class File:
    start: float
    end: float
    rows: np.ndarray  # (n, 8): time, six values, flags
    is_hdf: bool


def read(path):
    if path.suffix != ".hdf":
        data = path.read_bytes()
        start, end = np.frombuffer(data, ">f8", 2, 112)
        urs, count = np.frombuffer(data, ">u4", 2, 132)
        rows = np.frombuffer(data, ROW, count, 512 + 256 * int(urs))
        return File(start, end, np.column_stack([rows[n] for n in ROW.names[:3]]), False)
    file = HDF(str(path))
    tables = VS.VS(file)
    header, data = (tables.attach(info[2]) for info in tables.vdatainfo()[:2])
    fields = dict(zip(header.inquire()[2], header[0], strict=True))
    rows = np.array(data[:])
    for table in (header, data):
        table.detach()
    tables.end()
    file.close()
    return File(fields["startTime"], fields["endTime"], rows, True)


def neighbours(files, times):
    """For each time: the two rows that serve it, and whether there are any."""
    rows = np.vstack([file.rows for file in files])
    of_file = np.repeat(np.arange(len(files)), [len(file.rows) for file in files])
    before = rows[:, 0].searchsorted(times, "right") - 1
    after = np.where(rows[before, 0] == times, before, np.minimum(before + 1, len(rows) - 1))
    is_inside = (before >= 0) & (times <= rows[-1, 0])
    is_near = rows[after, 0] - rows[before, 0] <= LONGEST_GAP
    if files[0].is_hdf:
        is_held = np.any([(times >= one.start) & (times <= one.end) for one in files], axis=0)
        if not (is_held | (is_inside & is_near)).all():
            raise WholeCallFails
        is_near |= of_file[before] == of_file[after]
    return rows[before], rows[after], is_inside & is_near


def shares(first, second, times):
    width = np.maximum(second[:, :1] - first[:, :1], 1e-9)
    return (times[:, None] - first[:, :1]) / width, width


def hermite(first, second, times):
    s, width = shares(first, second, times)
    start, end = first[:, 4:7], second[:, 4:7]
    mean = np.where(s > 0, (second[:, 1:4] - first[:, 1:4]) / width, start)
    square, cube = 3 * mean - 2 * start - end, start + end - 2 * mean
    position = first[:, 1:4] + width * s * (start + s * (square + s * cube))
    return position, start + s * (2 * square + 3 * s * cube)


def slerp(first, second, times):
    start, end = (Rotation.from_euler("ZXY", rows[:, 1:4]) for rows in (first, second))
    turn = (start.inv() * end).as_rotvec() * shares(first, second, times)[0]
    return start * Rotation.from_rotvec(turn)


def orbital_frame(position, velocity):
    down = -position / np.linalg.norm(position, axis=1, keepdims=True)
    right = np.cross(down, velocity)
    right /= np.linalg.norm(right, axis=1, keepdims=True)
    return Rotation.from_matrix(np.stack([np.cross(right, down), right, down], axis=2))


def pixel_of(times, position, velocity, to_j2000):
    """Latitude and longitude in radians, (n, 2)."""
    q = to_j2000.as_quat(scalar_first=True)
    none, every = np.zeros(len(times), np.uint32), np.ones(len(times), bool)
    found = pixels_of(States(times, position, velocity, q, q, q, none, none, every))
    return np.column_stack([found.latitude, found.longitude])


class Toolkit:
    def __init__(self, ephemeris, attitude):
        self.streams = [[read(path) for path in paths] for paths in (ephemeris, attitude)]

    def pixels(self, times):
        """One call. NaN where there is no answer."""
        times = np.asarray(times, float)
        orbit, attitude = (neighbours(files, times) for files in self.streams)
        answered = orbit[2] & attitude[2]
        masked = np.ones(len(times), bool)
        for first, second, _ in (orbit, attitude):
            answered &= np.isfinite(first + second).all(axis=1)
            masked &= (first[:, 7].astype(int) | second[:, 7].astype(int)) & MASK != 0
        at = np.flatnonzero(answered & ~masked)
        found = np.full((len(times), 2), np.nan)
        if len(at):
            state = hermite(orbit[0][at], orbit[1][at], times[at])
            body = slerp(attitude[0][at], attitude[1][at], times[at])
            found[at] = pixel_of(times[at], *state, orbital_frame(*state) * body)
        return found


def of_archive(archive, form, attitude="0", prefix="AM1"):
    """`form` is N for native or H for HDF; `attitude` is 0 for EDOS's or F for FDD's."""
    esdts = f"{prefix}EPH{form}0", f"{prefix}ATT{form}{attitude}"
    paths = (sorted(archive.glob(f"{esdt}/*/*/*")) for esdt in esdts)
    return Toolkit(*([path for path in some if path.suffix != ".met"] for some in paths))


def metres_between(pixels, others):
    north, east = (pixels - others).T
    return 6.371e6 * np.hypot(north, ((east + np.pi) % (2 * np.pi) - np.pi) * np.cos(pixels[:, 0]))
