"""A CAN database in any format that cantools reads: DBC, SYM, KCD or ARXML. Each flaw that is passed over warns."""

import re
from collections import Counter
from collections.abc import Callable
from operator import itemgetter
from pathlib import Path
from typing import Final, NamedTuple

from cantools.database.can import Database, Message

from bmsd.canbus.dbc_file import Dbc, dbc_messages, identifier, is_j1939, mended_dbc
from bmsd.canbus.fields import bits_of, bytes_needed, field_of
from bmsd.canbus.repeats import join_pages
from bmsd.canbus.sym_file import mended_sym, sym_messages
from bmsd.errors import InputError


def _kcd_messages(text: str) -> list[Message]:
    database = Database(strict=False)
    database.add_kcd_string(text.lstrip())
    return database.messages


def _arxml_messages(text: str) -> list[Message]:
    database = Database(strict=False)
    database.add_arxml_string(text.lstrip())
    return database.messages


class _Format(NamedTuple):
    name: str
    mark: str  # by which its content is known
    messages: Callable[[str], list[Message]]
    mended: Callable[[str, Path, dict[str, str]], str] | None = None


_DBC: Final = _Format("DBC", r"^[ \t]*BO_[ \t]+\d", dbc_messages, mended_dbc)
_FORMATS: Final = (
    _DBC,
    _Format("SYM", r"^[ \t]*(FormatVersion[ \t]*=|\{(SEND|RECEIVE|SENDRECEIVE)\})", sym_messages, mended_sym),
    _Format("KCD", r"<(\w+:)?NetworkDefinition\b", _kcd_messages),
    _Format("ARXML", r"<(\w+:)?AUTOSAR\b", _arxml_messages),
)


def parse_database(text: str, path: Path) -> Dbc:
    kind = _format_of(text, path)
    warnings: list[str] = []
    flaws: dict[str, str] = {}
    try:
        messages = kind.messages(text)
    except Exception as refusal:  # cantools raises many kinds
        try:
            if kind.mended is None:
                raise
            messages = kind.messages(kind.mended(text, path, flaws))
        except Exception as error:
            raise InputError(f"{path}: not a usable {kind.name} file: {_brief(error)}.") from None
        warnings.append(f"{path}: read for its messages and signals alone, because of: {_brief(refusal)}.")
    if not messages and kind is _DBC:
        raise InputError(f"{path}: not a DBC file: it defines no message (`BO_`). Nor is it SYM, KCD or ARXML.")
    if not messages:
        raise InputError(f"{path}: this {kind.name} file defines no CAN message.")
    all_j1939 = is_j1939(text)
    for message in messages:
        if all_j1939 and message.is_extended_frame:
            message.protocol = "j1939"
        _make_names_plain(message)
        join_pages(message)
        warnings += [
            f"{path}: in {message.name}, {oddity}." for oddity in (_overlap(message), _twins(message)) if oddity
        ]
    return Dbc(messages, warnings + [f"{name} is left out: {flaw}." for name, flaw in flaws.items()], flaws)


def _format_of(text: str, path: Path) -> _Format:
    by_content = (kind for kind in _FORMATS if re.search(kind.mark, text, re.MULTILINE))
    by_suffix = (kind for kind in _FORMATS if path.suffix.upper() == f".{kind.name}")
    return next(by_content, None) or next(by_suffix, _DBC)


def _brief(error: Exception) -> str:
    return " ".join(str(error).split())[:160].rstrip(".")


def _make_names_plain(message: Message) -> None:
    """The other formats allow dots, colons and braces, which mean something in a mapping."""
    message.name = identifier(message.name)
    for signal in message.signals:
        signal.name = identifier(signal.name)
        if signal.multiplexer_signal is not None:
            signal.multiplexer_signal = identifier(signal.multiplexer_signal)


def _twins(message: Message) -> str:
    name, count = max(Counter(each.name for each in message.signals).items(), key=itemgetter(1), default=("", 0))
    return f"{count} signals are called {name}, and cannot be mapped" if count > 1 else ""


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
