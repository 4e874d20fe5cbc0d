"""The stage between decoding and estimating: measurements become what is believed."""

import math

import numpy as np

from bmsd.cell.model import PackCell
from bmsd.config.root import Config
from bmsd.kernels.arrays import NO_CELL, Floats
from bmsd.kernels.jit import bind, kernel
from bmsd.plausibility.cell_sum import learn_anew
from bmsd.plausibility.cell_voltages import judge_cells, take_cell_readings
from bmsd.plausibility.currents import judge_currents
from bmsd.plausibility.extremes import believe_extremes
from bmsd.plausibility.link_and_relays import judge_circuit
from bmsd.plausibility.pack_voltage import comparable_v, judge_pack_voltage
from bmsd.plausibility.start_up_values import screen_start_up_values
from bmsd.plausibility.state import State
from bmsd.plausibility.thermistors import judge_thermistors
from bmsd.records.believed import Believed
from bmsd.records.contactors import ContactorState
from bmsd.records.host import Host
from bmsd.records.last_tick import LastTick
from bmsd.records.measurements import Input, Measurements, Request
from bmsd.records.stored import Saved

_PLUG = Input.CHARGER_PLUGGED.value
_OF_A_MISREADING = ("offset_v", "gain", "usual_a", "scatter_v2", "learnt_s", "disproved")


class Plausibility:
    def __init__(
        self, config: Config, cell: PackCell, measured: Measurements, last: LastTick, *, out: Believed
    ) -> None:
        self._out = out
        self.state = State.allocate(config, cell.tables, measured, last.bleed, out)
        self._judge = bind(_judge, self.state, example=(0.0, False, False, False))
        self._learn_anew = bind(learn_anew, self.state)
        self._clearings = self._inspections = 0

    def check(self, now_s: float, measured: Measurements, host: Host, last: LastTick) -> Believed:
        out, closed = self._out, last.closed
        if last.clearings != self._clearings:
            self._hear_operator(last.clearings, host.inspections)
        is_open = not (last.close_negative or last.contactor_state is ContactorState.OBSERVING)
        (
            (out.current_a, out.current_signal, out.zeroed_current_a, out.unmeasured_current_a),
            (out.cell_voltage_max_v, out.cell_sum_v, out.pack_voltage_v),
            (out.temperature_min_c, out.temperature_max_c),
            (out.stands_in, out.plugged),
        ) = self._judge(now_s, is_open, closed, closed and last.purpose is Request.DRIVE)
        return out

    def passed_range(self) -> tuple[Floats, Floats]:
        """The lowest and the highest sample of each cell and then each thermistor, without start-up values."""
        channels = self.state.cell_screen.channels, self.state.sensor_screen.channels
        lowest, highest = (np.concatenate([each[end] for each in channels]) for end in ("lowest", "highest"))
        return lowest, highest

    def save(self) -> Saved:
        """A step shows only as it happens, so a restart must not forget it."""
        pack = self.state.memory.pack
        if pack.misread_cell == NO_CELL:
            return {}
        figures = {name: float(pack[name]) for name in _OF_A_MISREADING if math.isfinite(pack[name])}
        usual_v = float(self.state.memory.cells[pack.misread_cell].usual_v)
        return {"misread": figures | {"cell": int(pack.misread_cell), "usual_v": usual_v}}

    def restore(self, saved: Saved, off_s: float) -> None:
        misread, pack, cells = saved.get("misread"), self.state.memory.pack, self.state.memory.cells
        if misread and misread["cell"] < len(cells):
            for name in _OF_A_MISREADING:
                pack[name] = misread.get(name, math.nan)
            pack.misread_cell, pack.residual_v = misread["cell"], -pack.offset_v
            cells[pack.misread_cell].usual_v = misread["usual_v"]

    def _hear_operator(self, clearings: int, inspections: int) -> None:
        """Only someone who has measured the cell can vouch for a reading that the pack voltage has disproved."""
        pack, inspected = self.state.memory.pack, inspections != self._inspections
        self._clearings, self._inspections = clearings, inspections
        if pack.misread_cell != NO_CELL and (inspected or not pack.disproved):
            self._learn_anew()


@kernel
def _judge(state: State, now_s: float, is_open: bool, closed: bool, driving: bool) -> tuple[object, ...]:
    pack = state.memory.pack
    pack.elapsed_s, pack.now_s = now_s - pack.now_s if now_s > pack.now_s else 0.0, now_s
    if math.isnan(pack.started_s):
        pack.started_s = now_s
    pack.open, pack.closed, pack.driving = is_open, closed, driving
    screen_start_up_values(state)
    judge_thermistors(state)
    take_cell_readings(state)
    judge_currents(state)
    judge_pack_voltage(state)
    stands_in = False
    if pack.extremes_only:
        believe_extremes(state)
    else:
        stands_in = judge_cells(state) > 0 and not math.isnan(pack.sum_v)
    judge_circuit(state)
    currents = pack.current_a, pack.signal, pack.zeroed_a, pack.unmeasured_a
    plugged = pack.plug_read and not state.contradicted[_PLUG]
    voltages = pack.highest_v, pack.sum_v, comparable_v(pack)
    return currents, voltages, (pack.coldest_c, pack.hottest_c), (stands_in, plugged)
