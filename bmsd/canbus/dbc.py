"""CAN databases, and finding a signal in them by name."""

import functools
import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Final, NamedTuple

from cantools.database.can import Message, Signal

from bmsd.canbus.database_file import parse_database
from bmsd.canbus.dbc_file import Dbc
from bmsd.canbus.fields import bytes_needed, field_of, raw_range
from bmsd.canbus.repeats import without_repeats
from bmsd.errors import suggestion
from bmsd.files import shipped
from bmsd.files.text import read_text

MAX_DBC_MEGABYTES: Final = 16
_MAX_ALTERNATIVES: Final = 4096
_CONDITION: Final = re.compile(r"(\w+)\s*=\s*(-?(?:0[xX][0-9a-fA-F]+|\d+))")


class Condition(NamedTuple):
    signal: Signal
    raw: int


class Located(NamedTuple):
    """A signal, and the plain indices that a frame must hold to mean it."""

    message: Message
    signal: Signal
    indices: tuple[Condition, ...] = ()

    @property
    def name(self) -> str:
        indices = "".join(f"{index.signal.name}={index.raw}:" for index in self.indices)
        return f"{indices}{self.message.name}.{self.signal.name}"

    def selections(self) -> list[tuple[Condition, ...]]:
        """Each set of multiplexer and index values under which the signal is in the frame, outermost first."""
        levels: list[list[Condition]] = []
        signal, indexed = self.signal, {index.signal.name for index in self.indices}
        while signal.multiplexer_signal is not None and len(levels) < len(self.message.signals):
            parent = signal_in(self.message, signal.multiplexer_signal)
            if parent.name not in indexed:
                levels.insert(0, [Condition(parent, raw) for raw in signal.multiplexer_ids or ()])
            signal = parent
        chosen = list(itertools.islice(itertools.product(*levels), _MAX_ALTERNATIVES + 1))
        if len(chosen) > _MAX_ALTERNATIVES:
            raise ValueError(f"{self.name} stands under more than {_MAX_ALTERNATIVES} multiplexer values")
        return [(*each, *self.indices) for each in chosen]


def load_dbc(path: Path) -> Dbc:
    return _parsed(read_text(path, MAX_DBC_MEGABYTES), path)


_parsed = functools.lru_cache(maxsize=8)(parse_database)


def signal_in(message: Message, name: str) -> Signal:
    found = [signal for signal in message.signals if signal.name == name]
    if not found:
        hint = suggestion(name, (signal.name for signal in message.signals))
        raise ValueError(f"message {message.name} has no signal `{name}`.{hint}")
    if len(found) > 1:
        raise ValueError(f"message {message.name} has {len(found)} signals called `{name}`. Rename one in the DBC")
    if not fits(message, found[0]):
        raise ValueError(f"{name} does not fit in the {message.length} bytes of {message.name}. Mend the DBC")
    return found[0]


def fits(message: Message, signal: Signal) -> bool:
    return 0 < signal.length <= 64 and bytes_needed(field_of(signal)) <= message.length <= 64


def _refuse_another_page(located: Located) -> None:
    """An index may go beyond the multiplexer values that the DBC lists, but not onto another signal's."""
    message, signal = located.message, located.signal
    for index, raw in located.indices:
        if index.name == signal.multiplexer_signal and raw not in (signal.multiplexer_ids or ()):
            page = (each for each in message.signals if each.multiplexer_signal == index.name)
            if other := next((each for each in page if raw in (each.multiplexer_ids or ())), None):
                raise ValueError(f"with {index.name}={raw}, {message.name} holds {other.name} and not {signal.name}")


def condition_in(message: Message, text: str) -> Condition:
    found = _CONDITION.fullmatch(text)
    if not found:
        raise ValueError(f"`{text}` is not a condition such as `Module=3`")
    signal, raw = signal_in(message, found[1]), int(found[2], 16 if "x" in found[2].lower() else 10)
    low, high = raw_range(field_of(signal))
    if not low <= raw <= high:
        raise ValueError(f"{signal.name} holds {low} to {high}, and never {raw}")
    return Condition(signal, raw)


class Catalogue:
    """The user's DBC files. A message that they lack is looked for in those that come with bmsd."""

    def __init__(self, paths: Sequence[Path]) -> None:
        files = [load_dbc(path) for path in dict.fromkeys(paths)]
        self.messages, aliases, conflicts = without_repeats(tuple(each for file in files for each in file.messages))
        self.by_file = [file.messages for file in files]
        self.warnings = [warning for file in files for warning in file.warnings]
        self._flaws = {name: flaw for file in files for name, flaw in file.flaws.items()} | conflicts
        self.warnings += [f"{name} is left out: {flaw}." for name, flaw in conflicts.items()]
        self._files = ", ".join(path.name for path in paths)
        self._by_name: dict[str, list[Message]] = defaultdict(list)
        self._by_signal: dict[str, list[Message]] = defaultdict(list)
        self._located = _located_among(tuple(self.messages))
        for message in self.messages:
            self._by_name[message.name].append(message)
            for name in dict.fromkeys(signal.name for signal in message.signals):
                self._by_signal[name].append(message)
        for name, message in aliases:
            self._by_name[name].append(message)

    def message(self, name: str) -> Message:
        """By its name, or by its ID in hexadecimal."""
        if re.fullmatch(r"0[xX][0-9a-fA-F]+", name):
            found = [message for message in self.messages if message.frame_id == int(name, 16)]
        else:
            found = self._by_name.get(name) or [message for message in _shipped() if message.name == name]
        if not found:
            self._refuse_if_flawed(name)
            raise ValueError(f"{self._files} has no message `{name}`.{suggestion(name, self._by_name)}")
        if len(found) > 1:
            ids = ", ".join(f"0x{message.frame_id:X}" for message in found)
            raise ValueError(f"{len(found)} messages go by `{name}` ({ids}). Write the ID, or rename one in the DBC")
        return found[0]

    def locate(self, name: str) -> Located:
        """`Signal`, `Message.Signal`, or either after `Index=3:`."""
        if name not in self._located:
            self._located[name] = self._search(name)
        return self._located[name]

    def _search(self, name: str) -> Located:
        *indices, qualified = name.split(":")
        message_name, _, signal_name = qualified.rpartition(".")
        self._refuse_if_flawed(qualified)
        message = self.message(message_name) if message_name else self._message_with(signal_name)
        self._refuse_if_flawed(f"{message.name}.{signal_name}")
        signal, conditions = signal_in(message, signal_name), tuple(condition_in(message, each) for each in indices)
        _refuse_another_page(located := Located(message, signal, conditions))
        return located

    def shortest_name(self, located: Located) -> str:
        indices, message, signal = located.name.rpartition(":")[0], located.message, located.signal.name
        prefix = message.name if len(self._by_name[message.name]) == 1 else f"0x{message.frame_id:X}"
        return f"{indices}:".lstrip(":") + (signal if len(self._by_signal[signal]) == 1 else f"{prefix}.{signal}")

    def _message_with(self, signal: str) -> Message:
        found = self._by_signal.get(signal, [])
        if not found:
            for name in self._flaws:
                if name.endswith(f".{signal}"):
                    self._refuse_if_flawed(name)
            raise ValueError(f"{self._files} has no signal `{signal}`.{suggestion(signal, self._by_signal)}")
        if len(found) > 1:
            options = " or ".join(f"`{message.name}.{signal}`" for message in found[:4])
            raise ValueError(f"`{signal}` is in {len(found)} messages. Write {options}")
        return found[0]

    def _refuse_if_flawed(self, name: str) -> None:
        if name in self._flaws:
            raise ValueError(f"{name} cannot be used: {self._flaws[name]}")


@functools.lru_cache(maxsize=8)
def _located_among(messages: tuple[Message, ...]) -> dict[str, Located]:
    """What has been found so far. A file that has changed is parsed into other messages, so nothing stale is met."""
    return {}


@functools.cache
def _shipped() -> Sequence[Message]:
    paths = shipped.REFERENCE_DBC, shipped.REFERENCE_DBC.with_name("elcon.dbc")
    return [message for path in paths for message in load_dbc(path).messages]
