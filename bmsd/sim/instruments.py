"""What the sensors read. The slots are the Inputs, then the cell voltages, then the temperatures."""

import math
from typing import Final, NamedTuple

import numpy as np

from bmsd.canbus.mapping import FIRST_CELL
from bmsd.config.root import Config
from bmsd.kernels.arrays import Bools, Floats, Ints, unknown
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, Records, record, records
from bmsd.records.measurements import Input
from bmsd.sim.circuit import NEGATIVE, POSITIVE, PRECHARGE
from bmsd.sim.lag import Lag, build_lag, follow
from bmsd.sim.physics import World
from bmsd.sim.random_numbers import RandomStream, normal
from bmsd.sim.scenario import Scenario
from bmsd.sim.true_pack import scatter

# Of a current sensor, as shares of the highest rated current.
_CURRENT_NOISE: Final = 2e-4
_CURRENT_BIAS: Final = 1e-4
_HIGH_VOLTAGE_NOISE: Final = 2e-4  # of the highest pack voltage
_SUPPLY_NOISE_V: Final = 0.03
_TEST_DWELL_S: Final = 0.5  # of each position of the isolation test switches
_TEST_POSITIONS: Final = 4
_POSITIVE_SWITCH, _NEGATIVE_SWITCH = 1, 2
# What a board sends until it has measured.
_START_UP_V: Final = 3.5
_START_UP_C: Final = 0.0
NO_BOARD: Final = -1


class Instruments(NamedTuple):
    readings: Floats  # [slot]: the latest
    channels: Records  # [slot]: each one's errors
    true_inputs: Floats
    weights: Floats  # [temperature sensor, cell]
    voltage_lag: Lag  # [cell]
    current_lag: Lag
    settings: Record
    rng: RandomStream


def boards_of(config: Config, covers: Bools) -> Ints:
    """[slot]: a board reads one module's cells, and the thermistors whose first cell is among them."""
    of_cells = np.arange(config.pack.series) // config.pack.cells_per_module
    return np.concatenate([np.full(FIRST_CELL, NO_BOARD), of_cells, of_cells[covers.argmax(axis=1)]])


def build_instruments(config: Config, scenario: Scenario, covers: Bools, random: np.random.Generator) -> Instruments:
    settings, cells = scenario.sensors, config.pack.series
    boards = boards_of(config, covers)
    waking_s = settings.start_up_s * (boards + 1) / (boards.max() + 1)
    channels = records(len(boards), gain=1.0, offset=0.0, noise=0.0, step=0.0, waking_s=waking_s, held=False)
    gain, offset, noise = channels["gain"], channels["offset"], channels["noise"]

    range_a = config.ratings.highest_current_a
    currents = [Input.CURRENT, Input.SECOND_CURRENT]
    noise[currents] = _CURRENT_NOISE * range_a if settings.current_noise_a is None else settings.current_noise_a
    offset[Input.CURRENT] = _CURRENT_BIAS * range_a if settings.current_bias_a is None else settings.current_bias_a
    gain[Input.CURRENT] = settings.current_gain
    high_voltages = [Input.PACK_VOLTAGE, Input.LINK_VOLTAGE]
    noise[high_voltages] = _HIGH_VOLTAGE_NOISE * cells * config.ratings.cell_voltage_max_v
    noise[Input.SUPPLY_VOLTAGE] = _SUPPLY_NOISE_V
    noise[FIRST_CELL : FIRST_CELL + cells] = settings.voltage_noise_v
    offset[FIRST_CELL : FIRST_CELL + cells] = settings.voltage_offset_spread_v * scatter(random, cells)
    noise[FIRST_CELL + cells :] = noise[Input.AMBIENT_TEMPERATURE] = settings.temperature_noise_k
    rng = RandomStream.seeded(random)
    offset[FIRST_CELL + cells :] = settings.temperature_offset_spread_k * scatter(random, len(covers))
    for cell, offset_v in settings.voltage_offsets_v.items():
        offset[FIRST_CELL + cell - 1] += offset_v
    step = channels["step"]
    step[currents] = settings.current_step_a
    step[FIRST_CELL : FIRST_CELL + cells] = settings.voltage_step_v
    step[FIRST_CELL + cells :] = settings.temperature_step_k

    return Instruments(
        readings=unknown(len(channels)),
        channels=channels,
        true_inputs=unknown(len(Input)),
        weights=covers / np.maximum(covers.sum(axis=1, keepdims=True), 1),
        voltage_lag=build_lag(cells, max(settings.voltage_lag_s, 0), settings.voltage_smoothing_s, config.rates.loop_s),
        current_lag=build_lag(1, max(-settings.voltage_lag_s, 0), 0, config.rates.loop_s),
        settings=record(
            pack_voltage_behind_contactors=settings.pack_voltage_behind_contactors,
            powered_s=0.0,  # when the boards got their supply
            bleed_error_v=settings.bleed_error_v,
            test_ohm=float(config.protection.isolation_test_ohm),
            test_dwell_s=config.rates.loop_s * math.ceil(_TEST_DWELL_S / config.rates.loop_s),
        ),
        rng=rng,
    )


@kernel
def _sense_isolation(instruments: Instruments, circuit: Record, pack_v: float, now_s: float) -> None:
    """A monitor's figure, and the chassis voltages as a switched test resistor pulls them (Plett, section 1.6)."""
    true, settings = instruments.true_inputs, instruments.settings
    positive, negative = 1.0 / circuit.positive_isolation_ohm, 1.0 / circuit.negative_isolation_ohm
    true[Input.ISOLATION_RESISTANCE.value] = 1.0 / (positive + negative)
    true[Input.ISOLATION_MONITOR_OK.value] = circuit.monitor_ok
    switches = int(now_s / settings.test_dwell_s + 1e-3) % _TEST_POSITIONS
    if circuit.test_switches_work:
        positive += 1.0 / settings.test_ohm if switches & _POSITIVE_SWITCH else 0.0
        negative += 1.0 / settings.test_ohm if switches & _NEGATIVE_SWITCH else 0.0
    true[Input.ISOLATION_SWITCHES.value] = switches
    true[Input.CHASSIS_POSITIVE_VOLTAGE.value] = pack_v * negative / (positive + negative)
    true[Input.CHASSIS_NEGATIVE_VOLTAGE.value] = pack_v * positive / (positive + negative)


@kernel
def sense_inputs(instruments: Instruments, world: World, now_s: float) -> None:
    true, whole, circuit, charger = instruments.true_inputs, world.pack.whole, world.circuit, world.charger
    current_a, lag = whole.current_a, instruments.current_lag
    if lag.state.acts:
        lag.true[0] = current_a
        follow(lag, now_s)
        current_a = lag.shown[0]
    true[Input.CURRENT.value] = true[Input.SECOND_CURRENT.value] = current_a
    behind = instruments.settings.pack_voltage_behind_contactors
    true[Input.PACK_VOLTAGE.value] = circuit.link_v if behind else whole.voltage_v
    true[Input.LINK_VOLTAGE.value] = circuit.link_v
    true[Input.REQUEST.value] = world.controls.request
    true[Input.CLEAR_FAULTS.value] = world.controls.clear_faults
    true[Input.NEGATIVE_CLOSED.value] = world.relays[NEGATIVE].closed
    true[Input.PRECHARGE_CLOSED.value] = world.relays[PRECHARGE].closed
    true[Input.POSITIVE_CLOSED.value] = world.relays[POSITIVE].closed
    true[Input.INTERLOCK_CLOSED.value] = circuit.interlock_closed
    true[Input.CRASH.value] = circuit.crashed
    true[Input.SUPPLY_VOLTAGE.value] = circuit.supply_v
    true[Input.CHARGER_PLUGGED.value] = charger.plugged
    true[Input.CHARGER_VOLTAGE.value] = circuit.link_v if charger.plugged else 0.0
    true[Input.CHARGER_CURRENT.value] = charger.current_a
    true[Input.CHARGER_FAULT.value] = charger.failed
    true[Input.AMBIENT_TEMPERATURE.value] = whole.ambient_c
    _sense_isolation(instruments, circuit, whole.voltage_v, now_s)


@kernel
def _sensed_cell_v(cells: Records, index: int, bleed_error_v: float) -> float:
    # Bleed current flows in the sense wires, which a cell shares with its neighbours.
    sensed_v = cells[index].voltage_v + cells[index].sense_error_v - bleed_error_v * cells[index].bleeding
    if index > 0 and cells[index - 1].bleeding:
        sensed_v += bleed_error_v / 2
    if index + 1 < len(cells) and cells[index + 1].bleeding:
        sensed_v += bleed_error_v / 2
    return sensed_v


@kernel
def sense_cells(instruments: Instruments, cells: Records, now_s: float) -> None:
    """Boards that lag need the voltages of every step, and not only of those at which they are read."""
    if instruments.voltage_lag.state.acts:
        for index in range(len(cells)):
            instruments.voltage_lag.true[index] = _sensed_cell_v(cells, index, instruments.settings.bleed_error_v)
        follow(instruments.voltage_lag, now_s)


@kernel
def take_reading(instruments: Instruments, cells: Records, slot: int, now_s: float) -> None:
    channel = instruments.channels[slot]
    if channel.held:
        return
    if channel.waking_s and now_s < instruments.settings.powered_s + channel.waking_s:
        instruments.readings[slot] = _START_UP_V if slot < FIRST_CELL + len(cells) else _START_UP_C
        return
    if slot < FIRST_CELL:
        true = instruments.true_inputs[slot]
    elif slot < FIRST_CELL + len(cells) and instruments.voltage_lag.state.acts:
        true = instruments.voltage_lag.shown[slot - FIRST_CELL]
    elif slot < FIRST_CELL + len(cells):
        true = _sensed_cell_v(cells, slot - FIRST_CELL, instruments.settings.bleed_error_v)
    else:
        # A sensor that is on no cell reads the air.
        true = ambient_c = instruments.true_inputs[Input.AMBIENT_TEMPERATURE.value]
        for index in range(len(cells)):
            true += instruments.weights[slot - FIRST_CELL - len(cells), index] * (cells[index].surface_c - ambient_c)
    reading = channel.gain * true + channel.offset + channel.noise * normal(instruments.rng)
    instruments.readings[slot] = channel.step * np.rint(reading / channel.step) if channel.step else reading
