"""Small databases and logs as a stranger might have them. Frames are encoded by cantools."""

import tomllib

import cantools

from bmsd.config.templates import expand
from bmsd.draft.configuration import draft

V, MV, PACK_V = ("V", 0.001), ("mV", 1), ("V", 0.1)
A, UNSIGNED_A, C = ("A", 0.1, -16), ("A", 0.1), ("degC", 0.1, -16)
RAW, BYTE, BIT = ("", 1), ("", 1, 8), ("", 1, 1)


def database(folder, messages, more="", name="pack.dbc", first_id=0x100):
    """`messages` maps a name to its signals: a template to a unit, a scale, and the bits, negative if signed."""
    lines = ['VERSION ""', "BU_: Node"]
    for place, (message, signals) in enumerate(messages.items()):
        start, rows = 0, []
        for template, (unit, scale, *size) in signals.items():
            for signal in expand([template]):
                bits = size[0] if size else 16
                rows.append(
                    f' SG_ {signal} : {start}|{abs(bits)}@1{"-" if bits < 0 else "+"} ({scale},0) [0|0] "{unit}" Node'
                )
                start += abs(bits)
        length = next(each for each in (8, 16, 32, 64) if 8 * each >= start)
        lines += [f"BO_ {first_id + place}: {length} Vector__XXX".replace(":", f" {message}:"), *rows]
    (folder / name).write_text("\n".join([*lines, more, ""]))
    return folder / name


def log(dbc, rows, can_id=lambda frame_id: frame_id):
    """Rows of a time, a message and its values. A message's other signals are zero."""
    loaded, lines = cantools.database.load_file(dbc), []
    for time_s, name, values in rows:
        message = loaded.get_message_by_name(name)
        data = message.encode({signal.name: 0 for signal in message.signals} | values, strict=False)
        written = f"{can_id(message.frame_id):0{8 if message.is_extended_frame else 3}X}"
        lines.append(f"({time_s:.3f}) can0 {written}#{'#0' * (len(data) > 8)}{data.hex()}\n")
    dbc.with_suffix(".log").write_text("".join(lines))
    return dbc.with_suffix(".log")


def drafted(dbc, *logs):
    """The draft, and its content. It is kept beside its inputs."""
    dbcs = [] if dbc is None else dbc if isinstance(dbc, list) else [dbc]
    folder = [*dbcs, *logs][0].parent
    result = draft(dbcs, logs, folder)
    (folder / "pack.toml").write_text(result.text, encoding="utf-8")
    return result, tomllib.loads(result.text)


def mapped(content):
    names = {key: entry["name"] for key, entry in content.get("signals", {}).items()}
    return {key: name if isinstance(name, str) else " ".join(name) for key, name in names.items()}
