"""The IDs that a log holds, against those that the mapping waits for."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from bmsd.canbus.decode_plan import patterns_of
from bmsd.canbus.guards import ABSENT
from bmsd.canbus.j1939 import ADDRESS, FROM_ANYONE, FROM_SENDER, group_of
from bmsd.canbus.sensors import Sensors
from bmsd.records.frames import ERROR, EXTENDED, REMOTE, Frames

_MOST_IDS, _MOST_NAMED = 10_000, 4


class Senders:
    def __init__(self, sensors: Sensors) -> None:
        rows = zip(sensors.messages, patterns_of(sensors.plan), strict=True)
        self._rows = [(message, pattern) for (_, message), pattern in rows]
        self._unheard = set(self._rows)
        self._ids: set[tuple[int, bool]] = set()  # and whether each is extended
        self._addresses: dict[str, dict[int, None]] = defaultdict(dict)  # of the messages that take any one sender

    def note(self, frames: Frames, sensors: Sensors) -> None:
        """The IDs matter only while some mapped message has not come."""
        self.add(sensors)
        if self._unheard and len(self._ids) < _MOST_IDS:
            flags = frames["flags"]
            for kind in (0, EXTENDED):
                ids = np.unique(frames["can_id"][flags & (EXTENDED | ERROR | REMOTE) == kind])
                self._ids.update((can_id, bool(kind)) for can_id in ids.tolist())

    def add(self, sensors: Sensors) -> None:
        rows = sensors.plan.messages
        self._unheard.difference_update(self._rows[row] for row in np.flatnonzero(rows["frames"]))
        for row in np.flatnonzero(rows["sender"] != ABSENT):
            addresses = (int(rows[row][name]) for name in ("sender", "other_sender"))
            self._addresses[self._rows[row][0].name].update({each: None for each in addresses if each != ABSENT})

    def findings(self) -> list[str]:
        found = list(self._of_other_addresses())
        if shared := {name: addresses for name, addresses in self._addresses.items() if len(addresses) > 1}:
            senders = _some(f"0x{address:02X}" for addresses in shared.values() for address in addresses)
            found.append(
                f"{_some(shared)}: sent from several addresses ({senders}), of which bmsd read the first. "
                "Set `source_address` to the pack's."
            )
        if self._ids and self._unheard == set(self._rows):
            wanted = _some(f"0x{message.frame_id:X}" for message, _ in self._rows)
            held = _some(f"0x{can_id:X}" for can_id, _ in sorted(self._ids))
            found.append(
                f"No mapped message is in the log. The mapping reads the IDs {wanted}, and the log has {held}."
                + " Check that the DBC and the log are of the same bus." * (not found)
            )
        return found

    def _of_other_addresses(self) -> Iterator[str]:
        heard = {pattern for _, pattern in set(self._rows) - self._unheard}
        by_group = defaultdict(list)
        for can_id, extended in sorted(self._ids):
            if extended and not {can_id, FROM_SENDER | group_of(can_id) | can_id & ADDRESS} & heard:
                by_group[group_of(can_id)].append(can_id)
        names = defaultdict(list)
        for message, pattern in self._rows:
            missed = (message, pattern) in self._unheard and message.is_extended_frame and not pattern & FROM_ANYONE
            if missed and (ids := [each for each in by_group[group_of(message.frame_id)] if each != pattern]):
                names[tuple(dict.fromkeys(can_id & ADDRESS for can_id in ids))].append(message.name)
        for addresses, messages in names.items():
            yield (
                f"{_some(messages)}: never sent under the mapped ID, but the same J1939 PGN comes from the address "
                f"{_some(f'0x{address:02X}' for address in addresses)}. "
                f"If that is the pack, set `source_address = 0x{addresses[0]:02X}` on these signals."
            )


def _some(words: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(words))
    return ", ".join(distinct[:_MOST_NAMED]) + f" and {len(distinct) - _MOST_NAMED} more" * (
        len(distinct) > _MOST_NAMED
    )
