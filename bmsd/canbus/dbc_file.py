"""Parsing a DBC file. Flaws that do not touch a signal's meaning are mended or left out, each with a warning."""

import logging
import re
from collections import Counter
from operator import itemgetter
from pathlib import Path
from typing import Final, NamedTuple

from cantools.database.can import Database, Message

from bmsd.canbus.fields import bits_of, bytes_needed, field_of
from bmsd.errors import InputError
from bmsd.records.frames import LARGEST_STANDARD_ID

_STATEMENT: Final = re.compile(r"[ \t]*(BO_|SG_|BA_|VAL_|SG_MUL_VAL_|SIG_VALTYPE_|BA_DEF_|BA_DEF_DEF_|CM_)[ \t]")
_MESSAGE: Final = re.compile(r"\s*BO_\s+(\d+)\s+([^:\s]+)\s*:\s*(\d+)")
_NUMBER: Final = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_SIGNAL: Final = re.compile(
    rf"\s*SG_\s+([^:\s]+)\s*(M|m\d+M?)?\s*:\s*(\d+)\s*\|\s*(\d+)\s*@\s*([01])\s*([-+])\s*\({_NUMBER},{_NUMBER}\)"
    rf'\s*\[{_NUMBER}\|{_NUMBER}\]\s*"([^"]*)"'
)
_REFERENCE: Final = re.compile(r"\s*(VAL_|SG_MUL_VAL_|SIG_VALTYPE_)\s+(\d+)\s+(\w+)(.*;)")
_KEPT_ATTRIBUTE: Final = re.compile(r'\s*BA_(DEF_|DEF_DEF_)?\s.*"(GenMsgCycleTime|E2EProfile2DataID)".*;')
_EXTENDED_FLAG: Final = 0x8000_0000

logging.getLogger("cantools").setLevel(logging.ERROR)


class Dbc(NamedTuple):
    messages: list[Message]
    warnings: list[str]
    flaws: dict[str, str]  # why a `Message` or `Message.Signal` cannot be used


def parse_dbc(text: str, path: Path) -> Dbc:
    warnings: list[str] = []
    flaws: dict[str, str] = {}
    try:
        messages = _messages(text)
    except Exception as refusal:  # cantools raises many kinds
        try:
            messages = _messages(_mended(text, path, flaws))
        except Exception as error:
            raise InputError(f"{path}: not a usable DBC file: {_brief(error)}.") from None
        warnings.append(f"{path}: read for its messages and signals alone, because of: {_brief(refusal)}.")
    if not messages:
        raise InputError(f"{path}: not a DBC file: it defines no message (`BO_`).")
    for message in messages:
        if overlap := _overlap(message):
            warnings.append(f"{path}: in {message.name}, {overlap}.")
        name, count = max(Counter(each.name for each in message.signals).items(), key=itemgetter(1), default=("", 0))
        if count > 1:
            warnings.append(f"{path}: in {message.name}, {count} signals are called {name}, and cannot be mapped.")
    return Dbc(messages, warnings + [f"{name} is left out: {flaw}." for name, flaw in flaws.items()], flaws)


def _messages(text: str) -> list[Message]:
    database = Database(strict=False)
    database.add_dbc_string(text)
    return database.messages


def _brief(error: Exception) -> str:
    return " ".join(str(error).split())[:160].rstrip(".")


def _identifier(name: str) -> str:
    name = re.sub(r"\W", "_", name, flags=re.ASCII)
    return f"_{name}" if name[0].isdigit() else name


def _mended(text: str, path: Path, flaws: dict[str, str]) -> str:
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
            if found := _MESSAGE.match(line):
                number, name = found[1], _identifier(found[2])
                ids[number] = int(number) | (_EXTENDED_FLAG if int(number) > LARGEST_STANDARD_ID else 0)
                definitions.append(f"BO_ {ids[number]} {name}: {found[3]} Vector__XXX")
            elif len(words := line.replace(":", " ").split()) > 2:
                flaws[_identifier(words[2])] = f"{place} is not a message's definition"
        elif keyword == "SG_" and number:
            if (found := _SIGNAL.match(line)) and int(found[4]):
                signal, role, start, bits, order, sign, scale, offset, low, high, unit = found.groups("")
                signals.add((number, signal))
                layout = f"{start}|{bits}@{order}{sign} ({scale},{offset}) [{low}|{high}]"
                definitions.append(f' SG_ {_identifier(signal)} {role} : {layout} "{unit}" Vector__XXX')
            elif len(words := line.replace(":", " ").split()) > 1:
                flaws[f"{name}.{_identifier(words[1])}"] = f"{place} is not a signal's definition"
        elif (found := _REFERENCE.match(line)) and (found[2], found[3]) in signals:
            if found[1] != "VAL_" or re.fullmatch(r'(\s*-?\d+\s+"[^"]*")*\s*;', found[4]):
                references.append(f"{found[1]} {ids[found[2]]} {_identifier(found[3])}{found[4]}")
        elif found := _KEPT_ATTRIBUTE.match(line):
            owner = re.search(r"BO_\s+(\d+)", line)
            if found[1] or (owner and ids.get(owner[1]) == int(owner[1])):
                references.append(found[0])
    return "\n".join([*definitions, *references, ""])


def _overlap(message: Message) -> str:
    """Each signal still decodes as it is written, but one of the two is likely to be wrong."""
    taken: dict[object, list[tuple[int, str]]] = {}
    for signal in message.signals:
        if not 0 < signal.length <= 64 or bytes_needed(field_of(signal)) > message.length:
            return f"{signal.name} does not fit, and cannot be mapped"
        bits, page = bits_of(field_of(signal)), (signal.multiplexer_signal, *(signal.multiplexer_ids or ()))
        if other := next((name for used, name in taken.get(page, ()) if used & bits), None):
            return f"{signal.name} and {other} overlap"
        taken.setdefault(page, []).append((bits, signal.name))
    return ""
