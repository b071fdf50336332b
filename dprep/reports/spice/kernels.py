"""An SPK and a CK that are named by their span, and the text kernels that go with them."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dprep import extras, rotations, timescale
from dprep.codes import Code
from dprep.errors import DprepError
from dprep.files import durable, temporaries
from dprep.records import Floats
from dprep.reports.spice import stretches, text_kernels
from dprep.reports.spice.text_kernels import Identity
from dprep.segments import Span
from dprep.timeline.timeline import Timeline
from dprep.version import __version__

_EARTH = 399
_HERMITE_DEGREE = 3  # the Toolkit's cubic
_LONGEST_FOLDER = 200  # SPICE takes a path of 255 characters
# A caller's own conversion of an end's time may differ from ours in the last place.
_PAD_SECONDS = 2e-6


def write(
    orbit: Timeline,
    attitude: Timeline | None,
    *,
    span: Span,
    identity: Identity,
    folder: Path,
    watched: Callable[[range], Iterable[int]],
) -> list[str]:
    """Returns the names of the files, the meta-kernel last. `watched` may show progress."""
    spice = extras.load("spiceypy")
    folder = folder.absolute()
    if not re.fullmatch(rf"[ -#%-~]{{1,{_LONGEST_FOLDER}}}", str(folder)):
        cause = f"SPICE needs a path of at most {_LONGEST_FOLDER} ASCII characters, with no $"
        raise DprepError(Code.E_BAD_INPUT_PARAM, cause, str(folder))
    stem = re.sub(r"\W", "_", identity.name.lower())
    own_clock = identity.clock_kernel
    texts = {
        f"{stem}.tls": text_kernels.leap_seconds().encode(),
        f"{stem}.tsc": own_clock.read_bytes()
        if own_clock
        else text_kernels.clock(identity).encode(),
        f"{stem}.tf": text_kernels.frames(identity).encode(),
    }
    _check_same_ids(folder / f"{stem}.tf", identity)
    try:
        with ExitStack() as stack:
            # None takes its name until all are whole.
            for name, text in texts.items():
                path = stack.enter_context(durable.replacing(folder / name))
                path.write_bytes(text)
                spice.furnsh(str(path))
                stack.callback(spice.unload, str(path))
            spk, ck = (stack.enter_context(temporaries.beside(folder / stem)) for _ in range(2))
            writer = _Writer(spice, identity, span)
            written = {f"{stem}_{writer.spk(spk, orbit, watched)}.bsp": spk}
            if attitude:
                written[f"{stem}_{writer.ck(ck, attitude, watched)}.bc"] = ck
            for name, path in written.items():
                durable.sync(path)
                durable.move(path, folder / name)
    except spice.SpiceyError as error:
        raise DprepError(
            Code.E_FILE_ACCESS, f"SPICE: {error.long}", str(own_clock or folder)
        ) from None
    _add_to_meta_kernel(folder / f"{stem}.tm", list(texts), list(written), identity)
    return [*texts, *written, f"{stem}.tm"]


def _check_same_ids(frames: Path, identity: Identity) -> None:
    """Other ids would leave the kernels of an earlier export with no frame or clock."""
    if not frames.exists():
        return
    theirs = text_kernels.ids_in(frames.read_text("ascii", "replace"))
    if theirs != text_kernels.ids_in(text_kernels.frames(identity)):
        cause = (
            "an earlier export there has other ids for its body, frame or clock; "
            "give the same with the --spice options, or name another folder"
        )
        raise DprepError(Code.E_BAD_INPUT_PARAM, cause, str(frames))


def _add_to_meta_kernel(path: Path, texts: list[str], new: list[str], identity: Identity) -> None:
    """The new kernels go last, so they win where they overlap an earlier export."""
    named = text_kernels.named_in(path.read_text("ascii", "replace")) if path.exists() else []
    earlier = [one for one in named if one not in texts + new and (path.parent / one).exists()]
    about = f"Ephemeris and attitude of {identity.name}. Each SPK and CK lists its granules."
    durable.write(path, text_kernels.meta([*texts, *earlier, *new], about).encode())


class _Writer:
    def __init__(self, spice: Any, identity: Identity, span: Span) -> None:
        self._spice = spice
        self._identity = identity
        self._span = span
        self._ends: list[float] = []  # of each stretch of the latest kernel

    def spk(self, path: Path, timeline: Timeline, watched: Callable[[range], Iterable[int]]) -> str:
        """Returns what it covers, for its name. So does `ck`."""
        handle = self._spice.spkopn(str(path), "DPREP ephemeris", 0)
        with self._filling(handle, timeline, watched, "ephemeris") as each_stretch:
            for times in each_stretch:
                states = timeline.at(times)
                padded = _padded(times)
                position = states.position + states.velocity * (padded - times)[:, None]
                kilometres = np.hstack([position, states.velocity]) / 1e3
                self._spice.spkw13(
                    handle,
                    self._identity.body,
                    _EARTH,
                    "J2000",
                    *text_kernels.ephemeris_time(self._covered(padded)),
                    timescale.iso(times[0]),
                    _HERMITE_DEGREE,
                    len(times),
                    kilometres,
                    text_kernels.ephemeris_time(padded),
                )
        return self._name_of_span()

    def ck(self, path: Path, timeline: Timeline, watched: Callable[[range], Iterable[int]]) -> str:
        handle = self._spice.ckopn(str(path), "DPREP attitude", 0)
        with self._filling(handle, timeline, watched, "attitude") as each_stretch:
            for times in each_stretch:
                wanted = np.unique(times.clip(self._span.start, self._span.end))
                states = stretches.attitude_at(timeline, wanted)
                ticks = self._ticks(_padded(states.tai93))
                to_j2000 = states.quaternion.T
                self._spice.ckw03(
                    handle,
                    ticks[0],
                    ticks[-1],
                    self._identity.frame,
                    "J2000",
                    True,
                    timescale.iso(times[0]),
                    len(ticks),
                    ticks,
                    rotations.inverse(to_j2000).T.copy(),  # a CK turns J2000 to the body
                    rotations.rotate(to_j2000, states.rates.T).T.copy(),
                    1,
                    ticks[:1],
                )
        return self._name_of_span()

    def _name_of_span(self) -> str:
        ends = np.clip([self._ends[0], self._ends[-1]], self._span.start, self._span.end)
        return "_".join(re.sub("[-:]", "", one[:19]) for one in timescale.iso_many(ends))

    @contextmanager
    def _filling(
        self, handle: int, timeline: Timeline, watched: Callable[[range], Iterable[int]], what: str
    ) -> Iterator[Iterator[Floats]]:
        """Yields the usable stretches. Then it names their granules in the comments, and closes."""
        granules: dict[str, None] = {}
        self._ends = []

        def each_stretch() -> Iterator[Floats]:
            for segment in watched(timeline.holdings.segments(self._span)):
                for times in stretches.of_segment(timeline, segment, self._span):
                    granules.update(dict.fromkeys(timeline.holdings.granule_names(segment)))
                    self._ends += [times[0], times[-1]]
                    yield times

        try:
            yield each_stretch()
            if not granules:
                advice = "; --attitude none leaves it out" if what == "attitude" else ""
                cause = f"no usable {what} lies in that span{advice}"
                raise DprepError(Code.E_RECORD_NOT_IN_FILE, cause)
            comments = [
                f"The {what} of {self._identity.name}, written by DPREP {__version__}.",
                f"Records with any of the flags {timeline.ephemeris_mask:#x} are left out.",
                "Made from these SDP Toolkit granules:",
                *(f"    {name}".encode("ascii", "replace").decode() for name in granules),
            ]
            self._spice.dafac(handle, comments)
        finally:
            self._spice.dafcls(handle)

    def _covered(self, times: Floats) -> Floats:
        wanted = _padded(np.array([self._span.start, self._span.end]))
        return np.array([max(times[0], wanted[0]), min(times[-1], wanted[1])])

    def _ticks(self, tai93: Floats) -> Floats:
        if self._identity.clock_kernel is None:
            return text_kernels.ticks(tai93)
        times = text_kernels.ephemeris_time(tai93).tolist()
        return np.array([self._spice.sce2c(self._identity.clock, one) for one in times])


def _padded(times: Floats) -> Floats:
    padded = times.copy()
    padded[0] -= _PAD_SECONDS
    padded[-1] += _PAD_SECONDS
    return padded
