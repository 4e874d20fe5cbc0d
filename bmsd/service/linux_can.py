"""The layout of Linux's `can_frame` and `canfd_frame`, from linux/can.h and linux/can/error.h."""

import struct
from typing import Final

HEADER: Final = struct.Struct("=IBB2x")  # identifier with flags, length, FD flags
CLASSIC_BYTES: Final = 16
FD_BYTES: Final = 72
CLASSIC_DATA_BYTES: Final = 8

# Bits of the identifier.
EXTENDED_BIT: Final = 0x8000_0000
REMOTE_BIT: Final = 0x4000_0000
ERROR_BIT: Final = 0x2000_0000

# The identifier of an error frame.
TX_TIMEOUT: Final = 0x001
BUS_OFF: Final = 0x040
RESTARTED: Final = 0x100

BIT_RATE_SWITCH: Final = 0x01


def packed(identifier: int, data: bytes = b"", fd: bool = False) -> bytes:
    header = HEADER.pack(identifier, len(data), BIT_RATE_SWITCH if fd else 0)
    return (header + data).ljust(FD_BYTES if fd else CLASSIC_BYTES, b"\0")
