"""A simulated pack, watched twice: with all of its cells, and with only the lowest and the highest."""

import struct

import numpy as np

from bmsd.cell.lookup import bounded_soc_at_rest
from bmsd.core import Bms
from bmsd.records.frames import FD, frame
from bmsd.records.measurements import Input
from bmsd.replay.session import observing
from tests.packs import merged, rig_for, small_pack
from tests.synthetic_logs import HEADER

EXTREMES = """BO_ 256 Pack: 12 X
 SG_ Low : 0|16@1+ (0.001,0) [0|0] "V" X
 SG_ High : 16|16@1+ (0.001,0) [0|0] "V" X
 SG_ Amps : 32|32@1- (0.01,0) [0|0] "A" X
 SG_ Volts : 64|16@1+ (0.01,0) [0|0] "V" X
 SG_ Heat : 80|16@1- (0.01,0) [0|0] "degC" X
"""
SIGNALS = {
    "cell_voltage_min": "Low",
    "cell_voltage_max": "High",
    "current": "Amps",
    "pack_voltage": "Volts",
    "temperature": "Heat",
}


def extremes_config(folder, **changes):
    (folder / "extremes.dbc").write_text(HEADER + EXTREMES)
    return small_pack(**merged({"mode": "observe", "dbc": str(folder / "extremes.dbc"), "signals": SIGNALS}, changes))


def extremes_frame(time_s, low_v, high_v, current_a, pack_v, heat_c=25.0):
    raw = np.round([1000 * low_v, 1000 * high_v, 100 * current_a, 100 * pack_v, 100 * heat_c]).astype(int)
    return frame(time_s, 256, struct.pack("<HHiHh", *raw), flags=FD)


class Watched:
    def __init__(self, folder, cells, seed=0, **changes):
        changes = merged({"pack": {"series": 24}, "rates": {"loop_s": 1}}, changes)
        self.rig = rig_for({"cells": cells, "seed": seed}, **changes)
        assert self.rig.close()
        self.rig.plant.obeys_limits = False
        self._bms = Bms(observing(self.rig.config)), Bms(extremes_config(folder, **changes))
        self.whole, self.extremes = (bms.snapshot for bms in self._bms)
        self.truth, self.raised = self.rig.plant.cells, set()

    @property
    def true_soc(self):
        """What the emptiest cell can give, over that and what the fullest can take."""
        tables, soc, capacity_ah = self._bms[0].estimator.bank.tables, self.truth.soc, self.truth.capacity_ah
        ratings = self.rig.config.ratings
        gives_ah = ((soc - bounded_soc_at_rest(tables, ratings.cell_voltage_min_v)) * capacity_ah).min()
        takes_ah = ((bounded_soc_at_rest(tables, ratings.cell_voltage_max_v) - soc) * capacity_ah).min()
        return gives_ah / (gives_ah + takes_ah)

    def cycle(self):
        """Down to 12% and back, within the extremes' 10 s limits and at times right at them. Yields at every load."""
        loads_a, limits = np.random.default_rng(0).choice([0, 20, 40, 80, -20], 2000), self.extremes.commands
        loads_a[19::20] = 10_000
        self.run(30, 0)
        for load_a in loads_a:
            if self.truth.soc.min() < 0.12:
                break
            yield self.run(10, np.clip(load_a, -limits.charge.current_a[1], limits.discharge.current_a[1]))
        yield self.run(900, 0)
        while self.truth.soc.max() < 0.9 and self.rig.plant.connected:
            yield self.run(10, -min(35, limits.charge.current_a[1]))
        yield self.run(900, 0)

    def run(self, duration_s, load_a):
        """Returns the lowest and the highest true cell voltage on the way."""
        rig, measured, voltages_v = self.rig, self.rig.snapshot.measured, []
        rig.plant.load_a = load_a
        for _ in range(duration_s):
            rig.tick()
            cells_v = measured.cell_voltage_min_v, measured.cell_voltage_max_v
            others = (
                measured.current_a,
                measured.fresh(Input.PACK_VOLTAGE, rig.now_s),
                measured.temperature.value.mean(),
            )
            self._bms[0].step(rig.now_s, rig.received)
            self._bms[1].step(rig.now_s, extremes_frame(rig.now_s, *cells_v, *others))
            self.raised |= {event.name for event in self.extremes.events}
            voltages_v += [self.truth.voltage_v.min(), self.truth.voltage_v.max()]
        return min(voltages_v), max(voltages_v)
