"""Parsing a PCAN symbol file. cantools reads only version 6.0, and only a part of that, so the rest is rewritten."""

import re
from pathlib import Path
from typing import Final

from cantools.database.can import Database, Message

from bmsd.canbus.dbc_file import identifier
from bmsd.records.frames import LARGEST_STANDARD_ID

_NAME: Final = r'("[^"]*"|\S+)'
_IDS: Final = re.compile(r"^[ \t]*ID[ \t]*=[ \t]*([0-9A-F]+)h(?:[ \t]*-[ \t]*([0-9A-F]+)h)?", re.I | re.M)
_DEFINITION: Final = re.compile(rf"{_NAME}\s+(\S+)(?:\s+(\d+))?(\s.*)?")
_PLACEMENT: Final = re.compile(rf"{_NAME}\s+(\d+)(\s.*)?")
_VARIABLE: Final = re.compile(rf"{_NAME}\s+(\S+)\s+(\d+)\s*,\s*([1-9]\d*)(\s.*)?")
_MULTIPLEXER: Final = re.compile(rf"{_NAME}\s+(\d+)\s*,\s*([1-9]\d*)\s+(?:([0-9A-Fa-f]+)h|(\d+))(\s.*)?")
_OPTION: Final = re.compile(r'(?<!\S)(-m(?!\S)|/\w+:(?:"[^"]*"|\S*))')
_BEFORE_COMMENT: Final = re.compile(r'(?:"[^"]*"|(?!//).)*')
_FIXED_BITS: Final = {"bit": 1, "char": 8, "float": 32, "double": 64}
_MOST_IDS: Final = 16384


def sym_messages(text: str) -> list[Message]:
    # cantools makes a message for each ID of a range.
    if sum(max(int(last, 16) - int(first, 16), 0) for first, last in _IDS.findall(text) if last) > _MOST_IDS:
        raise ValueError(f"its ranges span more than {_MOST_IDS} IDs")
    database = Database(strict=False)
    database.add_sym_string(f"{text}\n")
    for message in database.messages:
        message.is_extended_frame |= message.frame_id > LARGEST_STANDARD_ID
        message.senders.clear()  # cantools invents them from the section, and the file names none
    return database.messages


def mended_sym(text: str, path: Path, flaws: dict[str, str]) -> str:
    """The statements that bear on decoding, written anew."""
    lines, message = ["FormatVersion=6.0 // Do not edit this line!", "{SENDRECEIVE}"], ""
    defined: dict[str, tuple[str, str, str]] = {}
    for number, line in enumerate(text.split("\n"), start=1):
        statement = found[0].strip() if (found := _BEFORE_COMMENT.match(line)) else ""
        key, _, value = (part.strip() for part in statement.partition("="))
        if statement.startswith("{"):
            message = ""
        elif statement.startswith("[") and statement.endswith("]"):
            message = _plain(statement[1:-1])
            lines.append(f'["{message}"]')
        elif not message:
            if key == "Sig" and (found := _DEFINITION.fullmatch(value)):
                defined[found[1]] = found[2], found[3] or str(_FIXED_BITS.get(found[2], 0)), found[4] or ""
        elif key in ("Var", "Sig"):
            if variable := _variable(value if key == "Var" else _placed(value, defined)):
                lines.append(variable)
            elif found := re.match(_NAME, value):
                flaws[f"{message}.{_plain(found[1])}"] = f"line {number} of {path.name} is not a signal's definition"
        elif key in ("ID", "Mux"):
            # Without either, the signals that follow would be read from the wrong frames.
            if not (rewritten := _ids(statement) if key == "ID" else _multiplexer(value)):
                flaws[message] = f"line {number} of {path.name} is not a message's definition"
            lines.append(rewritten)
        elif key in ("Len", "DLC", "CycleTime") and (found := re.match(r"\d+", value)):
            lines.append(f"{key.replace('DLC', 'Len')}={found[0]}")
        elif key == "Type" and "extended" in value.lower():
            lines.append("Type=Extended")
    blocks = "\n".join(lines).split("\n[")
    return "\n[".join(block for block in blocks if block.partition("]")[0].strip('"') not in flaws)


def _plain(name: str) -> str:
    return identifier(name.strip('"'))


def _ids(statement: str) -> str:
    if not (found := _IDS.match(statement)):
        return ""
    extended = len(found[1]) == 8 or int(found[1], 16) > LARGEST_STANDARD_ID
    # cantools takes eight digits for an extended ID, and wants a numeral first.
    return "ID=" + "-".join(f"{int(each, 16):0{8 if extended else 4}X}h" for each in found.groups() if each)


def _multiplexer(value: str) -> str:
    if not (found := _MULTIPLEXER.fullmatch(value)):
        return ""
    raw, order = int(found[4], 16) if found[4] else int(found[5]), " -m" * ("-m" in _OPTION.findall(found[6] or ""))
    return f'Mux="{_plain(found[1])}" {found[2]},{found[3]} {raw}{order}'


def _placed(value: str, defined: dict[str, tuple[str, str, str]]) -> str:
    """A signal from the file's list, as a variable of the message."""
    if not (found := _PLACEMENT.fullmatch(value)) or found[1] not in defined:
        return ""
    kind, bits, options = defined[found[1]]
    return f"{found[1]} {kind} {found[2]},{bits}{options}{found[3] or ''}"


def _variable(value: str) -> str:
    if not (found := _VARIABLE.fullmatch(value)):
        return ""
    name, kind, start, bits, rest = found.groups("")
    options = _OPTION.findall(rest)
    given = {key: each.strip('"') for key, _, each in (option.partition(":") for option in options)}
    try:
        numbers = [f"{key}:{float(given[key])!r}" for key in ("/f", "/o", "/min", "/max") if key in given]
    except ValueError:
        return ""
    kind = kind if kind in ("signed", "float", "double") else "unsigned"
    unit = [f'/u:"{given["/u"]}"'] if given.get("/u") else []
    return " ".join([f'Var="{_plain(name)}" {kind} {start},{bits}', *["-m"] * ("-m" in given), *unit, *numbers])
