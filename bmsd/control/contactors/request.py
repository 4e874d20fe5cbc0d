"""The vehicle's request, and whether it is fresh enough to close on."""

import math
from typing import Final

from bmsd.records.measurements import Input, Measurements, Request

_REQUESTS: Final = {float(request): request for request in Request}
_REQUEST: Final = Input.REQUEST
_INSTANT_S: Final = 1e-6


class Key:
    def __init__(self, hold_s: float) -> None:
        self._hold_s, self._taken = hold_s, 0
        self._refused_s = math.inf
        self.request: Request | None = None  # None while unknown
        self.armed = False  # it has gone from off to on, and waits to be served

    def read(self, now_s: float, measured: Measurements) -> None:
        """One change at each tick, so that the contactors see even those that came and went between two."""
        ring, total = measured.requests
        before = self.request
        if math.isnan(measured.fresh(_REQUEST, now_s)):
            self.request, self._taken = None, total.item()
        elif self._taken < total.item():
            self._taken = max(self._taken, total.item() - len(ring))
            self.request = _REQUESTS.get(ring.item(self._taken % len(ring)))
            self._taken += 1
        if self.request is not before:
            self.armed, self._refused_s = before is Request.OFF and self.request is not None, math.inf

    def outlasts(self, now_s: float) -> bool:
        """Something stands against the request. It is kept for a short while, in case that passes."""
        self._refused_s = min(self._refused_s, now_s)
        return now_s - self._refused_s + _INSTANT_S < self._hold_s
