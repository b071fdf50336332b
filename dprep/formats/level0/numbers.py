"""The numbers of a description, read from and written to packets.

Packets are an (n, bytes) array of uint8. A vector comes out as (n, components).
"""

from typing import Any

import numpy as np

from dprep.records import Floats, Records
from dprep.spacecraft.packet import Number

_MIL_MANTISSA_BITS = {"mil4": 24, "mil6": 40}


def read(packets: Records, number: Number, order: str, count: int = 1) -> Records:
    """The values as they stand, before `scale` and `unit`."""
    if _is_plain(number):
        values = _view(packets, order + number.type, number.offset, count)
        spare = 8 * number.size - number.value_bits
        return values << spare >> spare if spare else values
    columns = [_read_word(packets, number, order, component) for component in range(count)]
    return _from_words(np.column_stack(columns), number)


def scaled(packets: Records, number: Number, order: str, out: Floats) -> None:
    """Fill `out` with the values in metres, radians and seconds."""
    values = read(packets, number, order, out.shape[1])
    # By columns, because NumPy is slow along an axis of three.
    for column, counts in zip(out.T, values.T, strict=True):
        np.multiply(counts, number.factor, out=column, dtype=np.float64)


def write(packets: Records, number: Number, order: str, values: Floats) -> None:
    """Into bits that are still zero. A signed integer saturates, and an unsigned one wraps."""
    words = _to_words(values / number.factor, number)
    for component, word in enumerate(words.T):
        first_bit, width = _place(number, component)
        bits = np.unpackbits(word.astype(">u8")[:, None].view(np.uint8), axis=1)[:, -width:]
        bits = _in_byte_order(bits, order)
        start, lead = divmod(first_bit, 8)
        packed = np.packbits(np.pad(bits, ((0, 0), (lead, 0))), axis=1)
        packets[:, start : start + packed.shape[1]] |= packed


def _is_plain(number: Number) -> bool:
    """Whether NumPy can read it where it lies."""
    return number.bit_offset is None and number.type not in _MIL_MANTISSA_BITS


def _view(packets: Records, kind: str, offset: int, count: int) -> Records:
    return packets[:, offset : offset + count * np.dtype(kind).itemsize].view(kind)


def _place(number: Number, component: int) -> tuple[int, int]:
    """The first bit of a component's word, and the word's width."""
    width = 8 * number.size if number.bit_offset is None else number.value_bits
    return 8 * number.offset + (number.bit_offset or 0) + component * width, width


def _in_byte_order(bits: Records, order: str) -> Records:
    """Byte order has a meaning only for a word of whole bytes. Swapping is its own inverse."""
    if order == ">" or bits.shape[1] % 8:
        return bits
    return bits.reshape(len(bits), bits.shape[1] // 8, 8)[:, ::-1].reshape(bits.shape)


def _read_word(packets: Records, number: Number, order: str, component: int) -> Records:
    first_bit, width = _place(number, component)
    start, lead = divmod(first_bit, 8)
    stop = (first_bit + width + 7) // 8
    bits = np.unpackbits(packets[:, start:stop], axis=1)[:, lead : lead + width]
    padded = np.pad(_in_byte_order(bits, order), ((0, 0), (64 - width, 0)))
    return np.ascontiguousarray(np.packbits(padded, axis=1)).view(">u8")[:, 0].astype(np.uint64)


def _signed(words: Records, width: int) -> Records:
    """The low `width` bits, as two's complement."""
    spare = 64 - width
    signed: Records = (words << np.uint64(spare)).view(np.int64) >> spare
    return signed


def _from_words(words: Records, number: Number) -> Records:
    if number.type[0] == "u":
        return words
    if number.type[0] == "i":
        return _signed(words, number.value_bits)
    if number.type[0] == "f":
        return words.astype(f"u{number.size}").view(number.type)
    # MIL-STD-1750A: 24 bits of mantissa, 8 of exponent, and perhaps 16 more of mantissa.
    mantissa_bits = _MIL_MANTISSA_BITS[number.type]
    low_bits = np.uint64(mantissa_bits - 24)
    head = words >> low_bits
    low = words - (head << low_bits)
    mantissa = _signed((head >> np.uint64(8)) << low_bits | low, mantissa_bits)
    values: Records = np.ldexp(mantissa.astype(np.float64), _signed(head, 8) - (mantissa_bits - 1))
    return values


def _to_words(counts: Floats, number: Number) -> Records:
    if number.type[0] == "f":
        return counts.astype(number.type).view(f"u{number.size}").astype(np.uint64)
    if number.is_integer:
        whole: Any = np.rint(counts).astype(np.int64)
        if number.type[0] == "i":
            half = 1 << number.value_bits - 1
            whole = whole.clip(-half, half - 1)
        words: Records = whole.view(np.uint64) & np.uint64((1 << number.value_bits) - 1)
        return words
    mantissa_bits = _MIL_MANTISSA_BITS[number.type]
    low_bits = mantissa_bits - 24
    fraction, exponent = np.frexp(np.where(np.abs(counts) < 1e-38, 0.0, counts))
    largest = (1 << mantissa_bits - 1) - 1
    mantissa = np.minimum(np.rint(np.ldexp(fraction, mantissa_bits - 1)), largest).astype(np.int64)
    head = (mantissa >> low_bits & 0xFFFFFF) << 8 | exponent & 0xFF
    words = (head << low_bits | mantissa & (1 << low_bits) - 1).astype(np.uint64)
    return words
