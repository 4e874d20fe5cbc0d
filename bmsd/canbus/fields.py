"""A signal's bits within a frame."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from cantools.database.can import Signal

from bmsd.kernels.jit import inline

Payload: TypeAlias = Any  # a frame's bytes


class Field(NamedTuple):
    """Both byte orders are walked from the least significant byte, forwards or backwards."""

    byte: int
    step: int
    bytes: int
    shift: int
    bits: int
    mask: int
    signed: bool
    floating: bool


def field_of(signal: Signal) -> Field:
    if signal.byte_order == "little_endian":
        step, (byte, shift) = 1, divmod(signal.start, 8)
    else:  # a DBC gives the most significant bit
        byte, from_top = divmod(signal.start // 8 * 8 + 7 - signal.start % 8 + signal.length - 1, 8)
        step, shift = -1, 7 - from_top
    count, mask = (shift + signal.length + 7) // 8, as_int64(2**signal.length - 1)
    return Field(byte, step, count, shift, signal.length, mask, signal.is_signed, signal.is_float)


def bytes_needed(field: Field) -> int:
    return field.byte + (field.bytes if field.step > 0 else 1)


def bits_of(field: Field) -> int:
    """The field's bits, in the frame read as one little-endian number."""
    spread = (2**field.bits - 1) << field.shift
    return sum((spread >> 8 * count & 0xFF) << 8 * (field.byte + count * field.step) for count in range(field.bytes))


def pattern(field: Field, raw: int) -> int:
    """A raw value, negative or not, as `read_bits` returns it."""
    return as_int64(raw % 2**field.bits)


def as_int64(bits: int) -> int:
    return bits - 2**64 if bits >= 2**63 else bits


def raw_range(field: Field) -> tuple[int, int]:
    return (-(2 ** (field.bits - 1)), 2 ** (field.bits - 1) - 1) if field.signed else (0, 2**field.bits - 1)


@inline
def read_bits(field: Field, data: Payload) -> int:
    bits: Any = np.int64(data[field.byte]) >> field.shift
    for count in range(1, field.bytes):
        bits |= np.int64(data[field.byte + count * field.step]) << (8 * count - field.shift)
    return bits & field.mask


@inline
def as_number(field: Field, bits: int) -> float:
    if field.floating:
        return float(np.int64(bits).view(np.float64)) if field.bits == 64 else float(np.uint32(bits).view(np.float32))
    if field.signed:
        return float(bits << (64 - field.bits) >> (64 - field.bits))
    return float(bits) if bits >= 0 else float(np.uint64(bits))


@inline
def as_bits(field: Field, number: float) -> Any:
    if field.floating:
        return np.float64(number).view(np.int64) if field.bits == 64 else np.int64(np.float32(number).view(np.uint32))
    return np.int64(number)


@inline
def write_bits(field: Field, data: Payload, bits: int) -> None:
    """The field must be zero beforehand."""
    bits &= field.mask
    data[field.byte] |= (bits << field.shift) & 0xFF
    for count in range(1, field.bytes):
        moved = 8 * count - field.shift
        data[field.byte + count * field.step] |= (bits >> moved) & ((1 << min(field.bits - moved, 8)) - 1)
