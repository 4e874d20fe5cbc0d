"""Parsing a DBC file. Flaws that do not touch a signal's meaning are mended or left out."""

import logging
import re
from pathlib import Path
from typing import Final, NamedTuple

from cantools.database.can import Database, Message

from bmsd.records.frames import ID_MASK, LARGEST_STANDARD_ID

_STATEMENT: Final = re.compile(r"[ \t]*(BO_|SG_|BA_|VAL_|SG_MUL_VAL_|SIG_VALTYPE_|BA_DEF_|BA_DEF_DEF_|CM_)[ \t]")
_MESSAGE: Final = re.compile(r"\s*BO_\s+(\d+)\s+([^:\s]+)\s*:\s*(\d+)")
_NUMBER: Final = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_SIGNAL: Final = re.compile(
    rf"\s*SG_\s+([^:\s]+)\s*(M|m\d+M?)?\s*:\s*(\d+)\s*\|\s*(\d+)\s*@\s*([01])\s*([-+])\s*\({_NUMBER},{_NUMBER}\)"
    rf'\s*\[{_NUMBER}\|{_NUMBER}\]\s*"([^"]*)"'
)
_REFERENCE: Final = re.compile(r"\s*(VAL_|SG_MUL_VAL_|SIG_VALTYPE_)\s+(\d+)\s+(\w+)(.*;)")
_KEPT_ATTRIBUTE: Final = re.compile(r'\s*BA_(DEF_|DEF_DEF_)?\s.*"(GenMsgCycleTime|E2EProfile2DataID)".*;')
_J1939: Final = re.compile(r'BA_(DEF_DEF_)?\s+"(ProtocolType|VFrameFormat)"\s+"J1939')
_EXTENDED_FLAG: Final = 0x8000_0000

logging.getLogger("cantools").setLevel(logging.ERROR)


class Dbc(NamedTuple):
    messages: list[Message]
    warnings: list[str]
    flaws: dict[str, str]  # why a `Message` or `Message.Signal` cannot be used


def dbc_messages(text: str) -> list[Message]:
    database = Database(strict=False)
    database.add_dbc_string(text)
    return database.messages


def is_j1939(text: str) -> bool:
    """The file as a whole says so. cantools goes only by each message's attribute, which mending drops."""
    return bool(_J1939.search(text))


def identifier(name: str) -> str:
    name = re.sub(r"\W", "_", name, flags=re.ASCII)
    return f"_{name}" if not name or name[0].isdigit() else name


def mended_dbc(text: str, path: Path, flaws: dict[str, str]) -> str:
    """The statements that bear on decoding, written anew."""
    definitions, references = ['VERSION ""', "NS_ :", "BS_:", "BU_:"], []
    ids: dict[str, int] = {}
    signals: set[tuple[str, str]] = set()
    number = name = ""
    for line_number, line in enumerate(text.split("\n"), start=1):
        keyword, place = found[1] if (found := _STATEMENT.match(line)) else "", f"line {line_number} of {path.name}"
        if keyword == "BO_":
            number = ""
            if "VECTOR__INDEPENDENT_SIG_MSG" in line:  # where an editor parks unused signals
                continue
            if (found := _MESSAGE.match(line)) and int(found[1]) & ~_EXTENDED_FLAG > ID_MASK:
                flaws[identifier(found[2])] = f"{place} gives it an ID of more than 29 bits"
            elif found:
                number, name = found[1], identifier(found[2])
                ids[number] = int(number) | (_EXTENDED_FLAG if int(number) > LARGEST_STANDARD_ID else 0)
                definitions.append(f"BO_ {ids[number]} {name}: {found[3]} Vector__XXX")
            elif len(words := line.replace(":", " ").split()) > 2:
                flaws[identifier(words[2])] = f"{place} is not a message's definition"
        elif keyword == "SG_" and number:
            if (found := _SIGNAL.match(line)) and int(found[4]):
                signal, role, start, bits, order, sign, scale, offset, low, high, unit = found.groups("")
                signals.add((number, signal))
                layout = f"{start}|{bits}@{order}{sign} ({scale},{offset}) [{low}|{high}]"
                definitions.append(f' SG_ {identifier(signal)} {role} : {layout} "{unit}" Vector__XXX')
            elif len(words := line.replace(":", " ").split()) > 1:
                flaws[f"{name}.{identifier(words[1])}"] = f"{place} is not a signal's definition"
        elif (found := _REFERENCE.match(line)) and (found[2], found[3]) in signals:
            if found[1] != "VAL_" or re.fullmatch(r'(\s*-?\d+\s+"[^"]*")*\s*;', found[4]):
                references.append(f"{found[1]} {ids[found[2]]} {identifier(found[3])}{found[4]}")
        elif found := _KEPT_ATTRIBUTE.match(line):
            owner = re.search(r"BO_\s+(\d+)", line)
            if found[1] or (owner and ids.get(owner[1]) == int(owner[1])):
                references.append(found[0])
    return "\n".join([*definitions, *references, ""])
