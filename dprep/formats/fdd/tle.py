"""Two-line element sets and CCSDS OMMs, read only for the orbit count that they carry."""

import csv
import io
import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any

from dprep import segments, timescale
from dprep.codes import Code
from dprep.errors import DprepError, naming_file
from dprep.files.text import read_text
from dprep.formats.ccsds import xml
from dprep.orbit.numbering import Anchor
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft

CODE = Code.E_INVALID_ORBNUM
WRAP = 100_000
Items = dict[str, str]


@dataclass(frozen=True)
class Tle:
    epoch_tai93: float  # of an ascending node
    revolution: int  # with the hundred thousands that the five digits drop
    orbits_a_day: float

    def anchor_near(self, tai93: float) -> Anchor:
        """The count at a descending node near `tai93`, where it is furthest from changing."""
        period = timescale.DAY / self.orbits_a_day
        turns = math.floor((tai93 - self.epoch_tai93) / period)
        return Anchor(self.revolution + turns, round(self.epoch_tai93 + (turns + 0.5) * period))


def anchor_from(tles: Sequence[Tle], wanted: Sequence[int], reach: int) -> Anchor:
    """An anchor near the first of the segments `wanted` that has a TLE within `reach` segments."""
    for segment in wanted:
        middle = segments.start(segment) + segments.SECONDS / 2
        tle = min(tles, key=lambda one: abs(one.epoch_tai93 - middle))
        if abs(tle.epoch_tai93 - middle) <= max(reach, segments.PER_DAY) * segments.SECONDS:
            return tle.anchor_near(middle)
    cause = (
        f"the TLE of {timescale.iso(tle.epoch_tai93)} is too far from the data; get a nearer one"
    )
    raise DprepError(CODE, cause)


def read(path: Path, craft: Spacecraft) -> list[Tle]:
    """One spacecraft's sets in a file, which may hold others too."""
    with naming_file(path):
        content = read_text(path, CODE).strip()
        try:
            sets = _omms(content) if "MEAN_MOTION" in content.upper() else _two_line_sets(content)
            found = [_counted(one, craft) for one in sets if _is_of(one, craft)]
        except KeyError as error:
            raise DprepError(CODE, f"an OMM lacks {error.args[0]}") from None
        except (ValueError, OverflowError, RecursionError, AttributeError, csv.Error) as error:
            raise DprepError(CODE, f"unreadable elements: {error}") from None
        if not found:
            cause = (
                f"no two-line element set or OMM of {craft.name} (catalogue "
                f"number {craft.catalogue_number})"
            )
            advice = known.advice(lambda other: any(_is_of(one, other) for one in sets))
            raise DprepError(CODE, cause + advice)
    return found


def _is_of(items: Items, craft: Spacecraft) -> bool:
    if number := items.get("NORAD_CAT_ID"):
        return number.lstrip("0 ") == str(craft.catalogue_number)
    return items.get("OBJECT_ID", "").upper() in map(str.upper, craft.object_names)


def _two_line_sets(content: str) -> list[Items]:
    lines = [line.strip() for line in content.split("\n") if line.strip()]
    return [
        {"NORAD_CAT_ID": first[2:7], "1": first, "2": second}
        for first, second in pairwise(lines)
        if first[:2] + second[:2] == "1 2 " and first[2:7] == second[2:7]
    ]


def _omms(content: str) -> list[Items]:
    """In any of the forms that the catalogues serve: KVN, XML, JSON or CSV."""
    pairs: list[tuple[str, str]] = []
    rows: Any
    if content[0] in "[{":
        rows = json.loads(content if content[0] == "[" else f"[{content}]")
    elif content.partition("\n")[0].count(",") > 5 and "=" not in content and content[0] != "<":
        rows = csv.DictReader(io.StringIO(content))
    else:
        if content[0] == "<":
            xml.parse(
                [content], lambda *_: None, lambda key, value, _: pairs.append((key, value)), CODE
            )
        else:
            pairs = re.findall(r"(?m)^[ \t]*(\w+)[ \t]*=([^\[\n]*)", content)
        rows = []
        for key, value in pairs:
            if key.upper() == "OBJECT_NAME" or not rows:
                rows.append({})
            rows[-1].setdefault(key, value)
    return [
        {str(key).strip().upper(): str(value).strip() for key, value in row.items()} for row in rows
    ]


def _from_lines(first: str, second: str) -> tuple[float, Items]:
    for line in (first, second):
        total = sum(int(c) if c in "0123456789" else c == "-" for c in line[:68])
        if len(line) != 69 or line[68] != str(total % 10):
            raise DprepError(CODE, f"a TLE line fails its length or checksum: {line[:69]!r}")
    year, day = int(first[18:20]), float(first[20:32])
    if not 1 <= day < 367:
        raise ValueError("the epoch is impossible")
    new_year = timescale.day_of(date(year + (1900 if year >= 57 else 2000), 1, 1))
    return timescale.midnight(new_year + int(day) - 1) + day % 1 * timescale.DAY, {
        "ARG_OF_PERICENTER": second[34:42],
        "MEAN_ANOMALY": second[43:51],
        "MEAN_MOTION": second[52:63],
        "REV_AT_EPOCH": second[63:68],
    }


def _counted(items: Items, craft: Spacecraft) -> Tle:
    if "1" in items:
        epoch, items = _from_lines(items["1"], items["2"])
    else:
        epoch = timescale.parse(items["EPOCH"])
    revolution = int(items["REV_AT_EPOCH"])
    motion = float(items["MEAN_MOTION"])
    if not 10 < motion < 17:
        raise ValueError("the mean motion is impossible")
    # The catalogue puts its epochs at the ascending node; other makers of elements need not.
    past_node = (float(items["ARG_OF_PERICENTER"]) + float(items["MEAN_ANOMALY"])) % 360
    if 10 < past_node < 350:
        epoch -= past_node / 360 / motion * timescale.DAY
    days = (epoch - timescale.parse(craft.orbit.launch)) / timescale.DAY
    turns = round((days * craft.orbit.orbits_a_day - revolution) / WRAP)
    return Tle(epoch, revolution + WRAP * turns, motion)
