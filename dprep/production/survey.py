"""What production must know of a delivery, noted once as it arrives: one piece a segment."""

import numpy as np

from dprep import segments
from dprep.archive.deliveries import Delivery, Origin, Piece
from dprep.formats import delivery
from dprep.formats.delivery import Content
from dprep.formats.level0 import PACKET
from dprep.orbit import phase
from dprep.settings.station import Settings
from dprep.terra import Pge

PADDING_SHARE = 0.05


def survey(content: Content, origin: Origin, size: int, settings: Settings) -> Delivery:
    pge = content.form.pge
    p = settings.of(pge)
    records = delivery.without_closing_record(content, p.clock_epsilon_seconds)
    time = np.ascontiguousarray(records["time"])
    steps = np.diff(time)
    step = float(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else p.interval_seconds
    parts = list(segments.split(time))
    shares = [(time[part][-1] - time[part][0]) / segments.SECONDS for _, part in parts]
    pieces = []
    for at, (segment, part) in enumerate(parts):
        breaks = np.flatnonzero(steps[part.start : part.stop - 1] > 1.5 * step) + part.start
        firsts, lasts = time[[part.start, *breaks + 1]], time[[*breaks, part.stop - 1]]
        sliver = at in (0, len(parts) - 1) and shares[at] < PADDING_SHARE <= max(shares)
        byte_range = None
        if content.offsets is not None:
            first, last = content.offsets[[part.start, part.stop - 1]].tolist()
            byte_range = first, last + PACKET.itemsize
        pieces.append(
            Piece(
                segment,
                origin,
                content.form,
                covers=(float(time[0]), float(time[-1])),
                runs=tuple(zip(firsts.tolist(), lasts.tolist(), strict=True)),
                step=step,
                padding=bool(sliver) and pge is not Pge.EDOS,
                phase=None if pge is Pge.FDD_ATTITUDE else phase.estimate(records[part]),
                elements=content.elements,
                byte_range=byte_range,
            )
        )
    return Delivery(origin, size, content.packets, tuple(pieces))
