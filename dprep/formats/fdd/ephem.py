"""FDD's binary ephemeris, EPHEM or "Code 500", in either byte order."""

import math
from dataclasses import dataclass
from datetime import date

import numpy as np

from dprep import timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.orbit.elements import Elements
from dprep.records import Floats, Records, ephemeris_records

RECORD_BYTES = 2800
STATES = 50
SENTINEL = 1e16
_FIELDS = {
    "product": ("S8", 0),
    "satellite": ("f8", 8),
    "time_system": ("f8", 16),
    "start": ("3f8", 24),
    "end": ("3f8", 48),
    "step": ("f8", 72),
    "tape": ("S8", 80),
    "source": ("S8", 88),
    "frame": ("S4", 216),
    "epoch": ("6f8", 344),
    "elements": ("6f8", 392),
}
HEADER = np.dtype(
    {
        "names": list(_FIELDS),
        "formats": [kind for kind, _ in _FIELDS.values()],
        "offsets": [offset for _, offset in _FIELDS.values()],
        "itemsize": RECORD_BYTES,
    }
)
DATA = np.dtype([("start", "3f8"), ("step", "f8"), ("states", "f8", (STATES, 6)), ("rest", "V368")])
_UNITS = np.repeat([1e7, 1e7 / 864], 3)
_FRAMES = {"2000": "j2000", "INER": "true-of-date"}
_OTHER_FRAMES = {"MEAN": "B1950", "EFI": "Earth-fixed"}
_IDS = {"product": ("EPHEM",), "tape": ("STANDARD",), "source": ("GTDS", "AMPT")}


@dataclass(frozen=True)
class Ephem:
    satellite: int
    start_tai93: float
    end_tai93: float
    elements: Elements | None  # None if they are not of J2000
    records: Records
    frame: str = "j2000"


def looks_like(head: bytes) -> bool:
    return head.startswith(b"EPHEM") or head[80:88] == b"STANDARD"


def check_header(data: bytes) -> Records:
    """The first header, which needs only the start of the file."""
    if len(data) < 2 * RECORD_BYTES:
        first = len(data) < RECORD_BYTES
        code = Code.E_FDD_HEADER1_READ_ERROR if first else Code.E_FDD_HEADER2_READ_ERROR
        raise DprepError(code, f"cut off in the headers, at byte {len(data)}", cut=True)
    order = next((o for o in "<>" if np.frombuffer(data, f"{o}f8", 1, 16)[0] in (1, 2)), None)
    if order is None:
        cause = "the time system is neither A.1 (1) nor UTC (2), in either byte order"
        raise DprepError(Code.E_FDD_HEADER1_READ_ERROR, cause)
    header = np.frombuffer(data, HEADER.newbyteorder(order), 1)[0]  # type: ignore[arg-type]
    for name, allowed in _IDS.items():
        if (found := _text(header[name])) not in allowed:
            cause = f"the {name} id is {found!r}, not {' or '.join(allowed)}"
            raise DprepError(Code.E_NOT_FDD, cause)
    if (frame := _text(header["frame"])) not in _FRAMES:
        name = _OTHER_FRAMES.get(frame, "unknown")
        cause = f"frame {frame} ({name}) is not converted; ask for J2000"
        raise DprepError(Code.E_FDD_DATA_ERROR, cause)
    if not np.isfinite([header["satellite"], *header["elements"]]).all():
        cause = "the satellite id or an element is not a number"
        raise DprepError(Code.E_FDD_HEADER1_READ_ERROR, cause)
    return np.array(header)


def decode(data: bytes) -> Ephem:
    header = check_header(data)
    frame = _text(header["frame"].item())
    order = header.dtype["step"].str[0]
    if len(data) % RECORD_BYTES:
        cause = f"cut off inside record {len(data) // RECORD_BYTES + 1}"
        raise DprepError(Code.E_FDD_EPHEM_READ_ERROR, cause, cut=True)
    scale = "UTC" if header["time_system"] == 2 else "A.1"
    blocks = np.frombuffer(data, DATA.newbyteorder(order), offset=2 * RECORD_BYTES)  # type: ignore[arg-type]
    start, end = _times(np.array([header["start"], header["end"]]), np.zeros((2, 1)), scale)
    elements = _elements(header, scale)
    return Ephem(
        satellite=round(header["satellite"].item()),
        start_tai93=start,
        end_tai93=end,
        elements=elements if frame == "2000" else None,
        records=_states(blocks, scale),
        frame=_FRAMES[frame],
    )


def encode(ephem: Ephem, order: str = ">") -> bytes:
    """Records must be evenly spaced in clock time, as the format has them."""
    time = ephem.records["time"]
    step = round(float(np.median(np.diff(time))), 6)
    blocks = np.zeros(len(time) // STATES + 1, DATA.newbyteorder(order))  # type: ignore[arg-type]
    states = np.full((len(blocks) * STATES, 6), SENTINEL)
    states[: len(time)] = np.hstack([ephem.records["position"], ephem.records["velocity"]]) / _UNITS
    blocks["states"] = states.reshape(-1, STATES, 6)
    blocks["step"] = step
    blocks["start"] = SENTINEL
    blocks["start"][: len(time[::STATES])] = _stamps(time[::STATES])
    return _encoded_headers(ephem, step, order) + blocks.tobytes()


def _encoded_headers(ephem: Ephem, step: float, order: str) -> bytes:
    """The second of the two is left empty."""
    assert ephem.elements, "only J2000 files are written"
    a, e, inclination, node, perigee, anomaly, epoch = ephem.elements
    day, seconds = timescale.day_and_seconds(epoch)
    when = timescale.date_of(day)
    clock = seconds // 3600, seconds // 60 % 60, seconds % 60 * 1000
    start, end = _stamps(np.array([ephem.start_tai93, ephem.end_tai93]))
    values = {
        "product": b"EPHEM   ",
        "satellite": ephem.satellite,
        "time_system": 2,  # UTC
        "start": start,
        "end": end,
        "step": step,
        "tape": b"STANDARD",
        "source": b"GTDS    ",
        "frame": b"2000",
        "epoch": (when.year - 1900, when.month, when.day, *clock),
        "elements": (a / 1e3, e, inclination, perigee, node, anomaly),
    }
    headers = np.zeros(2, HEADER.newbyteorder(order))  # type: ignore[arg-type]
    headers[0] = tuple(values[name] for name in _FIELDS)
    return headers.tobytes()


def _text(field: bytes) -> str:
    return field.decode("ascii", "replace").strip()


def _states(blocks: Records, scale: str) -> Records:
    states = blocks["states"].reshape(-1, 6)
    ends = np.flatnonzero((states[:, 0] > 0.99 * SENTINEL) | (states == 0).all(axis=1))
    if not ends.size:
        raise DprepError(Code.E_EOF_PRIOR_EODS, "the end-of-data mark is missing", cut=True)
    count = int(ends[0])
    if not count:
        raise DprepError(Code.E_FDD_DATA_ERROR, "the file holds no state")
    blocks = blocks[: math.ceil(count / STATES)]
    if not ((blocks["step"] > 0) & (blocks["step"] <= timescale.DAY)).all():
        raise DprepError(Code.E_FDD_TIME_CONV_ERROR, "a record's step is not from 0 to a day")
    times = _times(blocks["start"], blocks["step"][:, None] * np.arange(STATES), scale)
    with np.errstate(all="ignore"):
        metres = states[:count] * _UNITS
    return ephemeris_records(times[:count], metres[:, :3], metres[:, 3:])


def _day(packed: float) -> int:
    try:
        year, rest = divmod(int(packed), 10000)
        if year < 1000:  # GTDS writes it less 1900, and GMAT in full
            year += 1900
        day = timescale.day_of(date(year, *divmod(rest, 100)))
        if timescale.FIRST_DAY <= day < timescale.LAST_DAY:
            return day
    except (ValueError, OverflowError):
        pass
    raise DprepError(Code.E_FDD_TIME_CONV_DATE, f"{packed:.0f} is not a date"[-60:])


def _times(stamps: Floats, offsets: Floats, scale: str) -> Floats:
    """TAI93 of each stamp (date, day of year, seconds) plus each of its row of offsets."""
    dates, which = np.unique(stamps[:, 0], return_inverse=True)
    days = np.array([_day(packed) for packed in dates])
    of_year = np.array([timescale.date_of(day).timetuple().tm_yday for day in days.tolist()])
    if (stamps[:, 1] != of_year[which]).any():
        raise DprepError(Code.E_FDD_TIME_CONV_DAYS, "a day of year does not match its date")
    if not ((stamps[:, 2] >= 0) & (stamps[:, 2] <= timescale.DAY)).all():
        raise DprepError(Code.E_FDD_TIME_CONV_SECDAY, "a time is outside its day")
    elapsed = ((days[which] - days[0]) * timescale.DAY + stamps[:, 2])[:, None] + offsets
    return timescale.from_elapsed(int(days[0]), elapsed.ravel(), scale)


def _stamps(tai93: Floats) -> Floats:
    days, seconds = timescale.days_and_seconds(tai93)
    dates = [timescale.date_of(day) for day in days.tolist()]
    packed = [
        ((d.year - 1900) * 10000 + d.month * 100 + d.day, d.timetuple().tm_yday) for d in dates
    ]
    return np.column_stack([packed, seconds])


def _elements(header: Records, scale: str) -> Elements:
    year, month, day, hour, minute, milliseconds = header["epoch"].tolist()
    seconds = hour * 3600 + minute * 60 + milliseconds / 1000
    if not 0 <= seconds <= timescale.DAY:
        raise DprepError(Code.E_FDD_TIME_CONV_SECDAY, "the elements' epoch is outside its day")
    epoch = timescale.from_elapsed(_day(year * 10000 + month * 100 + day), np.array(seconds), scale)
    axis_km, eccentricity, inclination, perigee, node, anomaly = header["elements"].tolist()
    return Elements(
        semi_major_axis=min(axis_km, 1e12) * 1e3,
        eccentricity=eccentricity,
        inclination=inclination,
        node=node,
        perigee=perigee,
        mean_anomaly=anomaly,
        epoch_tai93=float(epoch),
    )
