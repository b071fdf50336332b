"""Quick-look plots of one granule. All but the findings comes from the granule itself."""

import io
import threading
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MultipleLocator, NullLocator

from dprep import rotations, segments, timescale
from dprep.flags import BAD, Flag, bits, in_range
from dprep.formats.toolkit.granule import ATTITUDE_QA_IDS, EPHEMERIS_QA_IDS, Granule
from dprep.orbit import frames, motion
from dprep.orbit.frames import EARTH_RATE
from dprep.orbit.motion import EARTH_RADIUS
from dprep.quality.dynamics import attitude_steps, body_rates, excursions, orbit_steps
from dprep.quality.dynamics.attitude_steps import Pointing
from dprep.quality.findings import Finding
from dprep.quality.paper import spikes
from dprep.records import Floats, Mask, magnitude
from dprep.segments import Span
from dprep.settings.parameters import EdosParameters
from dprep.streams import EULER_ORDER, FDD

INK = "#1f4e79"
REPAIRED = "#00876c"
RED = "#c62828"
YELLOW = "#d99a00"
GAP = "#f6d9d5"
FILL = "#d3eee4"
_ARCSECONDS = 648000 / np.pi
_FLATTENING = 1 / 298.257223563
_DRAWING = threading.Lock()  # Matplotlib's font cache is not safe between threads


def quick_look(
    granule: Granule, title: str, form: str = "png", findings: Sequence[Finding] = ()
) -> bytes:
    """`findings` are those of its run, which show how far out each record was before repair."""
    with _DRAWING, np.errstate(all="ignore"):
        height = 10 if granule.is_ephemeris else 8.6  # inches
        figure = Figure(figsize=(11, height))
        # Fixed margins: to work them out would take as long as the drawing.
        figure.subplots_adjust(
            left=0.07,
            bottom=0.65 / height,
            right=0.975,
            top=1 - 0.75 / height,
            wspace=0.17,
            hspace=0.35,
        )
        sheet = _Sheet(granule, findings)
        if granule.is_ephemeris:
            _ephemeris(figure, sheet)
        else:
            _attitude(figure, sheet)
        interpolated, missing, out_of_bounds, _ = granule.header["qaStatistics"]
        figure.suptitle(
            f"{title}\n{granule.source}, {sheet.span}:  {interpolated:.2f}% interpolated, "
            f"{missing:.2f}% missing, {out_of_bounds:.2f}% out of bounds, "
            f"{granule.percent_usable:.2f}% usable",
            y=1 - 0.06 / height,
            fontsize=11,
            parse_math=False,
        )
        figure.legend(
            handles=sheet.legend(),
            loc="lower center",
            ncols=9,
            fontsize=9,
            columnspacing=1,
            frameon=False,
        )
        image = io.BytesIO()
        figure.savefig(image, format=form, dpi=100)
        return image.getvalue()


class _Sheet:
    """The time axis, gaps and marks that every panel of a granule shares."""

    def __init__(self, granule: Granule, findings: Sequence[Finding]) -> None:
        self.findings = findings
        self.granule = granule
        self.time = granule.records["time"]
        flags = granule.records["flags"]
        self.repaired = flags & bits(Flag.REPAIRED, Flag.FILLED) == bits(Flag.REPAIRED)
        self.fills = granule.fills()
        self.bad = (flags & BAD) != 0
        self.sane = in_range(flags)
        # Filled records may start up to a minute before the segment.
        first = segments.containing(min(self.time[0] + 61, self.time[-1]))
        self.span = segments.span(first, segments.containing(self.time[-1]))
        edges = np.concatenate([[self.span.start], self.time, [self.span.end]])
        usual = np.median(np.diff(edges))
        wide = np.flatnonzero(np.diff(edges) > 1.5 * usual)
        self.gaps = [Span(edges[at], edges[at + 1]) for at in wide]
        self._breaks = wide[(wide > 0) & (wide < len(self.time))]

    def broken(self, values: Floats) -> Floats:
        """With NaN in each gap, so that no line is drawn across it."""
        return np.insert(values, self._breaks, np.nan)

    def panel(self, axes: Axes, title: str, values: Floats, shown: Mask) -> None:
        values = np.where(shown, values, np.nan)
        minutes = (self.time - self.span.start) / 60
        axes.plot(self.broken(minutes), self.broken(values), color=INK, linewidth=0.9)
        axes.plot(
            minutes[self.repaired], values[self.repaired], "o", color=REPAIRED, markersize=3.5
        )
        foot = axes.get_xaxis_transform()
        marks = minutes[self.bad]
        axes.plot(marks, np.full(len(marks), 0.03), "x", color=RED, markersize=4, transform=foot)
        bars = [((gap.start - self.span.start) / 60, gap.seconds / 60) for gap in self.gaps]
        axes.broken_barh(
            bars,
            (0, 1),
            transform=foot,
            facecolor=GAP,
            edgecolor="#d9958c",
            hatch="//",
            linewidth=0.6,
        )
        for rows, _ in self.fills:
            axes.axvspan(minutes[rows.start], minutes[rows.stop - 1], color=FILL, linewidth=0)
        axes.set_xlim(min(minutes[0], 0), self.span.seconds / 60)
        axes.xaxis.set_major_locator(
            MultipleLocator(20 * round(self.span.seconds / segments.SECONDS))
        )
        axes.xaxis.set_major_formatter(
            FuncFormatter(lambda at, _: timescale.iso(self.span.start + at * 60 + 1)[11:16])
        )
        axes.ticklabel_format(axis="y", useOffset=False)
        _dress(axes, title)

    def legend(self) -> list[Line2D | Patch]:
        handles: list[Line2D | Patch] = [
            Patch(facecolor=GAP, edgecolor="#d9958c", hatch="//", label="gap"),
            Line2D([], [], color=RED, marker="x", linestyle="", label="flagged"),
            Line2D([], [], color=YELLOW, linestyle="--", label="yellow limit"),
            Line2D([], [], color=RED, linestyle="-", label="red limit"),
        ]
        if self.fills:
            bound = max(metres for _, metres in self.fills)
            handles.append(Patch(facecolor=FILL, label=f"fill, within {bound:g} m"))
        if self.findings:
            handles += [
                Line2D([], [], color=RED, marker="D", linestyle="", label="size of a fault")
            ]
        if self.granule.is_ephemeris:
            handles += [
                Line2D([], [], color=colour, marker=marker, linestyle="", label=label)
                for colour, marker, label in (
                    (REPAIRED, "o", "repaired"),
                    ("black", "^", "ascending node"),
                    ("black", "v", "descending node"),
                )
            ]
        return handles


def _dress(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", y=1, fontsize=10, fontweight="bold")
    axes.grid(color="#e6e9ed", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)


def _limits(axes: Axes, yellow: float, red: float, signs: tuple[int, ...] = (-1, 1)) -> None:
    if not red:
        return
    for sign in signs:
        axes.axhline(sign * yellow, color=YELLOW, linestyle="--", linewidth=1)
        axes.axhline(sign * red, color=RED, linewidth=1)


def _ephemeris(figure: Figure, sheet: _Sheet) -> None:
    records = sheet.granule.records
    sizes = np.array([magnitude(records["position"]), magnitude(records["velocity"])])
    x, y, z = frames.true_of_date(float(sheet.time[0])) @ records["position"].T
    latitude = np.arctan2(z, np.hypot(x, y))
    altitude = sizes[0] - EARTH_RADIUS * (1 - _FLATTENING * np.sin(latitude) ** 2)
    turned = frames.sidereal_time(sheet.time[:1]) + EARTH_RATE * (sheet.time - sheet.time[0])
    longitude = frames.wrapped(np.arctan2(y, x) - turned)

    grid = figure.subplot_mosaic("AB;CD;FG;EE", height_ratios=[1, 1, 1, 2.1])
    sheet.panel(grid["A"], "Altitude (km)", altitude / 1e3, sheet.sane)
    sheet.panel(grid["B"], "Speed (m/s)", sizes[1], sheet.sane)
    _limit_analysis(grid["C"], grid["D"], sheet, sizes)
    _dynamics(grid["F"], grid["G"], sheet)
    _ground_track(grid["E"], sheet, np.degrees(longitude), np.degrees(latitude))


def _limit_analysis(left: Axes, right: Axes, sheet: _Sheet, sizes: Floats) -> None:
    """The paper's test of |r| and |v|, run again with the parameters in the header."""
    header = sheet.granule.header
    by_id = dict(zip(EPHEMERIS_QA_IDS, header["qaParameters"].tolist(), strict=True))
    p = _parameters_of(by_id, sheet.time)
    scores = np.full(sizes.shape, np.nan)
    sane = sheet.sane & np.isfinite(sizes).all(axis=0)
    scores[:, sane] = spikes.analyse(sheet.time[sane], sizes[:, sane], p).scores

    has_limits = sheet.granule.source != FDD and p.position_red > 0
    panels = (
        (left, "Position", "m", p.position_yellow, p.position_red),
        (right, "Velocity", "m/s", p.velocity_yellow, p.velocity_red),
    )
    for values, (axes, name, unit, yellow, red) in zip(scores, panels, strict=True):
        title = f"{name} magnitude, residual ({unit if p.absolute_limits else 'SD'})"
        if has_limits:
            shown = np.clip(values, -1.25 * red, 1.25 * red) if red else values
            sheet.panel(axes, title, shown, sane)
            _limits(axes, yellow, red)
        else:
            sheet.panel(axes, title, values, sane)
            axes.set_ylim(-10, 10)
            axes.set_title("no limits apply", loc="right", y=1, fontsize=9, color="#586675")


def _parameters_of(by_id: dict[int, float], time: Floats) -> EdosParameters:
    """From a header's values, by logical ID. They are not checked, as the file may be anyone's."""
    values: dict[str, object] = {
        "interval_seconds": float(np.median(np.diff(time))) if len(time) > 1 else 1.0,
        "absolute_limits": bool(by_id[5025]),
        "position_yellow": by_id[5004],
        "position_red": by_id[5005],
        "velocity_yellow": by_id[5006],
        "velocity_red": by_id[5007],
    }
    if 7 <= by_id[5000] <= 301:
        values["window_max"] = int(by_id[5000]) | 1
    return EdosParameters().model_copy(update=values)


def _dynamics(left: Axes, right: Axes, sheet: _Sheet) -> None:
    """By how much each record misses where the one before it leads, beside what the run found."""
    records = sheet.granule.records
    sane = (
        sheet.sane & (magnitude(records["position"]) < 1e9) & (magnitude(records["velocity"]) < 1e5)
    )
    size = np.full((2, len(records)), np.nan)
    if (at := np.flatnonzero(sane)).size > 1:
        # Not across a gap, where the limit is a coast's and not the one that is drawn.
        time = sheet.time[at]
        states = motion.states_of(records[at])
        longest = min(1.5 * float(np.median(np.diff(time))), excursions.LONGEST_COAST_SECONDS)
        miss = orbit_steps.sizes(motion.residuals(time, states, motion.pole(time[0]), longest))
        least = [[1e-3], [1e-6]]
        size[:, at[1:]] = np.where(np.diff(time) > longest, np.nan, np.maximum(miss, least))
    titles = "Dynamics residual, position (m)", "Dynamics residual, velocity (m/s)"
    found = [one.metres for one in sheet.findings], [one.metres_a_second for one in sheet.findings]
    for row, axes in enumerate((left, right)):
        _residuals(
            axes,
            sheet,
            titles[row],
            size=size[row],
            found=found[row],
            least=orbit_steps.ROUNDING[row] / 200,
        )


def _attitude_residuals(panels: Sequence[Axes], sheet: _Sheet, q: Floats) -> None:
    """By how much each step's turn, and each rate, departs from the motion around it."""
    size = np.full((2, len(sheet.time)), np.nan)
    if (at := np.flatnonzero(np.isfinite(q[0]))).size > 2:
        time = sheet.time[at]
        q = q[:, at]
        every = np.ones(len(at), bool)
        rates = body_rates.against_orbit(time, q, sheet.granule.records["rates"][at].T, None)
        records = Pointing(time, q, rates, ~every, every)
        found = attitude_steps.steps_of(records, np.zeros((3, len(at))), 20 / _ARCSECONDS)
        size[0, at[1:]] = np.where(found.turns.is_gap, np.nan, found.turns.size)
        size[1, at] = found.rate_misses()
    titles = "Dynamics residual, angle (arcsec)", "Dynamics residual, rate (arcsec/s)"
    told = [one.arcsec for one in sheet.findings], [one.arcsec_a_second for one in sheet.findings]
    for row, axes in enumerate(panels):
        _residuals(
            axes,
            sheet,
            titles[row],
            size=np.clip(size[row] * _ARCSECONDS, 0.1, 1e7),
            found=told[row],
            least=0.05,
        )


def _residuals(
    axes: Axes,
    sheet: _Sheet,
    title: str,
    *,
    size: Floats,
    found: Sequence[float | None],
    least: float,
) -> None:
    sheet.panel(axes, title, size, np.isfinite(size))
    minutes = [(one.start - sheet.span.start) / 60 for one in sheet.findings]
    axes.plot(minutes, [one or np.nan for one in found], "D", color=RED, markersize=4)
    axes.set_yscale("log")
    axes.yaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())
    axes.set_ylim(least, max(axes.get_ylim()[1], 1000 * least))


@cache
def _coastlines() -> Floats:
    """Longitudes and latitudes by rows, with NaN between one line and the next."""
    lines = (Path(__file__).parent / "coastlines.txt").read_text().splitlines()
    points = (np.array(f"{line} nan nan".split(), float) for line in lines if line[0] != "#")
    return np.concatenate([np.cumsum(one.reshape(-1, 2) / 10, axis=0) for one in points]).T


def _ground_track(axes: Axes, sheet: _Sheet, longitude: Floats, latitude: Floats) -> None:
    axes.plot(*_coastlines(), color="#a9b4bf", linewidth=0.6)
    east = sheet.broken(np.where(sheet.sane, longitude, np.nan))
    north = sheet.broken(latitude)
    east[1:][np.abs(np.diff(east)) > 180] = np.nan
    axes.plot(east, north, color=INK, linewidth=1.2)
    axes.plot(
        longitude[sheet.repaired], latitude[sheet.repaired], "o", color=REPAIRED, markersize=3.5
    )
    axes.annotate(
        "start", (longitude[0], latitude[0]), (5, 3), textcoords="offset points", fontsize=9
    )
    axes.plot(longitude[0], latitude[0], "s", color=INK, markersize=4)
    labelled: set[str] = set()
    for number, _, ascending, descending, under in sheet.granule.orbits.tolist():
        opposite = under + np.pi + EARTH_RATE * (descending - ascending)
        for time, where, marker in ((ascending, opposite, "^"), (descending, under, "v")):
            if sheet.span.start <= time < sheet.span.end:
                point = float(np.degrees(frames.wrapped(np.array(where)))), 0.0
                axes.plot(*point, marker, color="black", markersize=7)
                # Like nodes are only 25 degrees apart, so their labels face opposite ways.
                side = -1 if marker in labelled else 1
                across = side if abs(point[0]) < 150 or side < 0 else -int(np.sign(point[0]))
                labelled.add(marker)
                axes.annotate(
                    f"orbit {number}\n{timescale.iso(time)[11:19]}",
                    point,
                    (8 * across, 5 * side),
                    textcoords="offset points",
                    ha="left" if across > 0 else "right",
                    va="bottom" if side > 0 else "top",
                    bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1},
                    fontsize=9,
                )
    axes.set(
        xlim=(-180, 180), ylim=(-90, 90), xticks=range(-180, 181, 30), yticks=range(-90, 91, 30)
    )
    _dress(axes, "Ground track (degrees east and north)")


def _attitude(figure: Figure, sheet: _Sheet) -> None:
    granule = sheet.granule
    given = dict(zip(ATTITUDE_QA_IDS, granule.header["qaParameters"] * _ARCSECONDS, strict=True))
    euler = granule.records["euler"].T
    if granule.euler_order != EULER_ORDER:
        euler = rotations.to_euler(rotations.from_euler(euler, granule.euler_order), EULER_ORDER)
    grid = figure.subplots(4, 2)
    _attitude_residuals(grid[3], sheet, rotations.from_euler(euler, EULER_ORDER))
    for axis, (name, column) in enumerate((("Roll", 1), ("Pitch", 2), ("Yaw", 0))):
        sheet.panel(grid[axis, 0], f"{name} (arcsec)", euler[column] * _ARCSECONDS, sheet.sane)
        _limits(grid[axis, 0], given[5010 + axis], given[5013 + axis])
        rate = granule.records["rates"][:, axis] * _ARCSECONDS
        sheet.panel(grid[axis, 1], f"{'XYZ'[axis]} rate (arcsec/s)", rate, sheet.sane)
        # The Y rate carries the orbital rate, so only its negative limits are near.
        _limits(
            grid[axis, 1], given[5019 + axis], given[5016 + axis], (-1,) if axis == 1 else (-1, 1)
        )
