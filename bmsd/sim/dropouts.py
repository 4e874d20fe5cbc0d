"""Cells and boards that miss their turn on the bus."""

import math
from typing import Final

import numpy as np

from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.kernels.arrays import Ints
from bmsd.sim.hardware import Sensors
from bmsd.sim.instruments import NO_BOARD
from bmsd.sim.transmit import Transmitters

_WHOLE_BOARD_SHARE: Final = 0.25


class Dropouts:
    """They come at random times. Each silences one frame of a board, or all of them."""

    def __init__(
        self, settings: Sensors, transmitters: Transmitters, boards: Ints, random: np.random.Generator
    ) -> None:
        self._settings, self._random = settings, random
        self._quiet_until_s = transmitters.schedule["quiet_until_s"]
        self._periods_s = transmitters.plan.rows["period_s"]
        self._boards = boards[transmitters.slots.max(axis=1)]  # [frame]
        self.next_s = self._wait_s() if settings.dropouts_per_hour else math.inf

    def strike(self) -> None:
        """Start the one that was due at `next_s`."""
        random, now_s = self._random, self.next_s
        frame = random.choice(np.flatnonzero(self._boards != NO_BOARD))
        whole_board = random.random() < _WHOLE_BOARD_SHARE
        struck = self._boards == self._boards[frame] if whole_board else np.arange(len(self._boards)) == frame
        # A frame gets a turn between two dropouts, so that no silence is longer than the scenario says.
        struck &= self._quiet_until_s + self._periods_s < now_s
        self._quiet_until_s[struck] = now_s + random.uniform(0, self._settings.dropout_s)
        self.next_s = now_s + self._wait_s()

    def _wait_s(self) -> float:
        return self._random.exponential(SECONDS_PER_HOUR / self._settings.dropouts_per_hour)
