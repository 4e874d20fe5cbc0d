"""Frames as a candump log."""

from collections.abc import Sequence

from bmsd.records.frames import EXTENDED, FD, MAX_DATA_BYTES, REMOTE, Frames


def candump_lines(frames: Frames, channels: Sequence[str], offset_s: float = 0.0) -> str:
    names = ["_".join(channel.split()) for channel in channels]  # a blank would end the field
    lines, data = [], frames["data"].tobytes().hex().upper()
    columns = (frames[name].tolist() for name in ("time_s", "can_id", "bus", "flags", "length"))
    for row, (time_s, can_id, bus, flags, length) in enumerate(zip(*columns, strict=True)):
        start = 2 * MAX_DATA_BYTES * row
        body = "R" if flags & REMOTE else "#1" * bool(flags & FD) + data[start : start + 2 * length]
        lines.append(f"({time_s + offset_s:.6f}) {names[bus]} {can_id:0{8 if flags & EXTENDED else 3}X}#{body}\n")
    return "".join(lines)
