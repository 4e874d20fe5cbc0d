"""One small capture, for writing out as each logger would."""

from bmsd.logs.reader import Log
from bmsd.records.frames import joined, payload

IDS = (0x100, 0x1A1, 0x18FF50E5)


def capture(rounds=20, period_s=0.1, start_s=0.0, ids=IDS):
    """Time, ID and data."""
    return [
        (
            round(start_s + n * period_s + slot * 0.002, 6),
            can_id,
            bytes((n * 37 + 11 * k) % 256 for k in range(8 - 3 * slot)),
        )
        for n in range(rounds)
        for slot, can_id in enumerate(ids)
    ]


def from_zero(frames):
    return [(round(time_s - frames[0][0], 3), can_id, data) for time_s, can_id, data in frames]


def text_of(header, line, frames):
    return header + "".join(line(*each) + "\n" for each in frames)


def spaced(data, between=" ", form="02X"):
    return between.join(format(byte, form) for byte in data)


def read(*paths, buses=None):
    log = Log(paths, buses)
    return joined(frames.copy() for frames in log), log


def plain(frames):
    return [(round(float(row["time_s"]), 3), int(row["can_id"]), payload(row)) for row in frames]


def saved(folder, content, name="log"):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name
