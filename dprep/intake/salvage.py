"""Choosing which packets of a file to keep, and in what order.

By default only wrongly dated packets at the two ends go, and any other fault is left for the
paper's checks to refuse. With `edos.salvage`, a bad packet costs only itself.
"""

from dataclasses import replace

import numpy as np

from dprep import timescale
from dprep.formats.decoded import Decoded, Packets
from dprep.intake import misdated
from dprep.records import Floats, Integers, Mask, Records, picked
from dprep.segments import Cadence


def sorted_out(decoded: Decoded, cadence: Cadence, launch: float, *, salvage: bool) -> Decoded:
    records = decoded.records
    packets = decoded.packets
    if packets is None or len(records) < 2:
        return decoded
    if (np.abs(np.diff(records["time"]) - cadence.interval) < cadence.interval / 2).all():
        return decoded
    if salvage:
        kept, remarks = _salvaged(decoded, packets, cadence, launch)
    else:
        kept, remarks = _without_strays(records, packets, cadence)
    if not remarks:
        return decoded
    packets = replace(
        packets,
        offsets=packets.offsets[kept],
        sequence_counts=packets.sequence_counts[kept],
        is_doubtful=packets.is_doubtful[kept],
        remarks=(*packets.remarks, *remarks),
        is_salvaged=True,
    )
    whole = replace(decoded.parts[0], rows=slice(0, len(kept)))
    return replace(decoded, records=picked(records, kept), parts=(whole,), packets=packets)


def _without_strays(
    records: Records, packets: Packets, cadence: Cadence
) -> tuple[Integers, list[str]]:
    time = records["time"]
    if len(records) < 4 or not np.isfinite(time).all():
        return np.arange(len(records)), []
    chains = misdated.chains_of(records, packets.sequence_counts, cadence.interval)
    right = np.flatnonzero(~misdated.within_chains(chains, cadence.interval, only_sure=True))
    if len(right) < 3:
        return right, []
    # Many strays that are also out of order are the paper's to refuse. If they are in order,
    # nothing else would stop them from being published.
    at_start = int(right[0])
    at_end = len(records) - 1 - int(right[-1])
    if max(at_start, at_end) > misdated.FEW_PACKETS and not _is_in_order(time, cadence):
        return right, []
    why = "their states follow their neighbours' by one interval, but their times do not"
    remarks = [
        f"Dropped {count} stray packets at the {end} of the file: {why}"
        for count, end in ((at_start, "start"), (at_end, "end"))
        if count
    ]
    return np.arange(right[0], right[-1] + 1), remarks


def _salvaged(
    decoded: Decoded, packets: Packets, cadence: Cadence, launch: float
) -> tuple[Integers, list[str]]:
    records = decoded.records
    time = records["time"]
    kept = np.flatnonzero((time >= launch) & (time < timescale.REAL_TIMES[1]))
    if not len(kept):
        return kept, []  # the whole file is refused, with the cause
    chains = misdated.chains_of(records[kept], packets.sequence_counts[kept], cadence.interval)
    is_right = ~misdated.within_chains(chains, cadence.interval, only_sure=False)
    kept = kept[is_right]
    frame = decoded.parts[0].frame
    kept = kept[~misdated.between_chains(records[kept], chains.chain[is_right], frame)]
    wrongly_dated = len(records) - len(kept)

    # Of packets with one time the first is kept, unless it is doubtful.
    kept = kept[np.lexsort((packets.is_doubtful[kept], time[kept]))]
    is_repeat = np.r_[False, np.diff(time[kept]) <= cadence.epsilon]
    exact = np.count_nonzero(is_repeat & _equals_the_one_before(picked(records, kept)))
    kept = kept[~is_repeat]
    counts = {
        "Dropped {} packets with a wrong time": wrongly_dated,
        "Dropped {} exact duplicates": exact,
        "Dropped {} packets that differ from another of the same time": is_repeat.sum() - exact,
        "Put packets back in order at {} places": np.count_nonzero(np.diff(kept) < 0),
    }
    return kept, [text.format(count) for text, count in counts.items() if count]


def _is_in_order(time: Floats, cadence: Cadence) -> bool:
    return bool((np.diff(time) > cadence.epsilon).all())


def _equals_the_one_before(records: Records) -> Mask:
    rows = records.view(f"V{records.itemsize}")
    equal: Mask = np.r_[False, rows[1:] == rows[:-1]]
    return equal
