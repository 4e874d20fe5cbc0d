"""Which of the configuration's buses a log's channel is."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Final

from bmsd.config.buses import Bus
from bmsd.logs.source import note_once

OTHER_BUS: Final = 255


def bus_finder(buses: Mapping[str, Bus], notes: list[str]) -> Callable[[str], int]:
    """With several buses, a channel goes to the bus that has its name, or else its number."""

    @functools.cache
    def bus_of(channel: str) -> int:
        if len(buses) < 2:
            return 0
        for form in (str, _digits):
            for index, (name, bus) in enumerate(buses.items()):
                if form(channel) and form(channel) in (form(name), form(bus.channel)):
                    return index
        note_once(notes, f"The log's channel {channel} is none of the configuration's buses.")
        return OTHER_BUS

    return bus_of


def _digits(name: str) -> str:
    return re.sub(r"\D", "", name)
