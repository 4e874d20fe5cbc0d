"""Rolling counters and checksums, for frames in both directions."""

import functools
from typing import Annotated, Final, NamedTuple

import numpy as np
from cantools.database.can import Message

from bmsd.canbus.dbc import signal_in
from bmsd.canbus.fields import Field, Payload, bits_of, field_of, read_bits, write_bits
from bmsd.config.signals import Protection
from bmsd.kernels.jit import inline
from bmsd.kernels.structs import Table
from bmsd.records.frames import MAX_DATA_BYTES

DATA_ID_ATTRIBUTE: Final = "E2EProfile2DataID"
ABSENT: Final = -1

_CRC, _SUM, _NIBBLE_SUM, _XOR = range(4)
_SUMS: Final = {"sum": _SUM, "nibble_sum": _NIBBLE_SUM, "xor": _XOR}
_DATA_IDS: Final = 16


class Guard(NamedTuple):
    length: int  # of the message
    counter: int = ABSENT  # positions among the fields
    checksum: int = ABSENT
    method: int = _CRC
    crc_bits: int = 8
    initial: int = 0
    final_xor: int = 0
    subtract: bool = False
    data_id_bytes: int = 0
    last_count: int = ABSENT
    data_ids: Annotated[tuple[int, ...], _DATA_IDS] = (0,) * _DATA_IDS  # by counter
    covered: Annotated[tuple[int, ...], MAX_DATA_BYTES] = (0,) * MAX_DATA_BYTES  # the bits of each byte
    crc_table: Annotated[tuple[int, ...], 256] = (0,) * 256


def declared_protection(message: Message) -> Protection | None:
    """What the DBC itself says, as the reference one does."""
    attribute = message.dbc.attributes.get(DATA_ID_ATTRIBUTE) if message.dbc and message.dbc.attributes else None
    if attribute is None:
        return None
    return Protection(counter="Counter", checksum="Crc", algorithm="autosar_p2", data_id=(int(attribute.value),))


def build_guard(message: Message, protection: Protection | None, fields: list[Field]) -> Guard:
    """Appends the fields that the guard needs."""
    guard = Guard(message.length)
    if protection and protection.counter:
        fields.append(field_of(signal_in(message, protection.counter)))
        guard = guard._replace(counter=len(fields) - 1)
    if not protection or not protection.checksum:
        return guard
    fields.append(field := field_of(signal_in(message, protection.checksum)))
    covered = tuple(~byte & 0xFF for byte in bits_of(field).to_bytes(MAX_DATA_BYTES, "little"))
    guard = guard._replace(checksum=len(fields) - 1, covered=covered)
    guard = guard._replace(initial=protection.initial, final_xor=protection.final_xor)
    if protection.algorithm in _SUMS:
        return guard._replace(method=_SUMS[protection.algorithm], subtract=protection.subtract)

    data_ids = (protection.data_id * _DATA_IDS)[:_DATA_IDS] or guard.data_ids
    polynomial = protection.polynomial or 0
    if protection.algorithm == "autosar_p2":
        polynomial, guard = 0x2F, guard._replace(initial=0xFF, final_xor=0xFF, data_id_bytes=1)
    elif protection.algorithm == "autosar_p5":
        polynomial, guard = 0x1021, guard._replace(initial=0xFFFF, final_xor=0, data_id_bytes=2, crc_bits=16)
    if field.bits != guard.crc_bits or field.shift:
        raise ValueError(f"{protection.algorithm} needs {guard.crc_bits} bits in whole bytes for {protection.checksum}")
    return guard._replace(data_ids=data_ids, crc_table=_crc_table(polynomial, guard.crc_bits))


@functools.cache
def _crc_table(polynomial: int, bits: int) -> tuple[int, ...]:
    remainders = []
    for byte in range(256):
        remainder = byte << (bits - 8)
        for _ in range(8):
            remainder = (remainder << 1 ^ (polynomial if remainder >> (bits - 1) else 0)) % 2**bits
        remainders.append(remainder)
    return tuple(remainders)


@inline
def _crc_step(guard: Guard, crc: int, byte: int) -> int:
    return (crc << 8 ^ int(guard.crc_table[(crc >> (guard.crc_bits - 8) ^ byte) & 0xFF])) & 0xFFFF


@inline
def _checksum(guard: Guard, data: Payload, count: int) -> int:
    if guard.method == _CRC:
        crc = guard.initial
        for index in range(guard.length):
            if guard.covered[index]:
                crc = _crc_step(guard, crc, int(data[index]))
        for index in range(guard.data_id_bytes):
            crc = _crc_step(guard, crc, int(guard.data_ids[count % _DATA_IDS]) >> 8 * index)
        return crc ^ guard.final_xor
    total = np.int64(0)
    for index in range(guard.length):
        byte = np.int64(data[index] & guard.covered[index])
        if guard.method == _XOR:
            total ^= byte
        else:
            total += byte if guard.method == _SUM else (byte >> 4) + (byte & 0xF)
    if guard.method == _XOR:
        return int(total ^ guard.initial ^ guard.final_xor)
    return int((guard.initial - total if guard.subtract else guard.initial + total) ^ guard.final_xor)


@inline
def checksum_holds(guard: Guard, fields: Table, data: Payload) -> bool:
    if guard.checksum == ABSENT:
        return True
    count = 0 if guard.counter == ABSENT else read_bits(fields[guard.counter], data)
    return _checksum(guard, data, count) & fields[guard.checksum].mask == read_bits(fields[guard.checksum], data)


@inline
def take_count(guard: Table, fields: Table, data: Payload) -> bool:
    """False if the counter stands still. A jump only means that frames were lost, and this one is good."""
    if guard.counter == ABSENT:
        return True
    before = guard.last_count
    guard.last_count = read_bits(fields[guard.counter], data)
    return guard.last_count != before


@inline
def seal(guard: Table, fields: Table, data: Payload) -> None:
    """Write the next count, and then the checksum."""
    count = 0
    if guard.counter != ABSENT:
        guard.last_count = count = (guard.last_count + 1) & fields[guard.counter].mask
        write_bits(fields[guard.counter], data, count)
    if guard.checksum != ABSENT:
        write_bits(fields[guard.checksum], data, _checksum(guard, data, count))
