"""The filter's noise model: one set of rules for every cell. What differs between cells comes from the cell file.

Currents are in C, so that nothing here depends on the size of the pack. A `_walk` is the standard deviation that a
state gains in one hour, or in one full capacity of throughput.
"""

from bmsd.cell.model import PackCell
from bmsd.config.estimator import EstimatorSettings
from bmsd.kernels.structs import Record, record

_BIAS_C = 0.015


def tuning_for(settings: EstimatorSettings, cell: PackCell) -> Record:
    doubt, in_doubt = cell.doubt, cell.curve_in_doubt
    return record(
        voltage_noise_v=settings.voltage_noise_v,
        voltage_offset_v=settings.voltage_offset_v,
        bias_c=_BIAS_C if settings.current_bias_a is None else settings.current_bias_a / cell.tables.capacity_ah,
        # Before the first voltage.
        capacity_sigma=max(settings.capacity_sigma, doubt.capacity),
        resistance_sigma=max(0.15, doubt.resistance),
        slow_resistance_sigma=1.5 * doubt.resistance,
        in_doubt=in_doubt,
        history_c=0.35,  # the load that the cell may have had
        # Process noise.
        soc_hourly_walk=0.00043,
        parked_hourly_walk=0.002,  # for drains that bypass the sensor
        soc_throughput_walk=0.0011,
        bias_hourly_walk=0.02,  # of `bias_c`
        capacity_throughput_walk=0.003,
        resistance_throughput_walk=0.057,
        curve_throughput_walk=0.05,  # a curve moves with age and with temperature
        slow_throughput_walk=0.3,  # of `slow_resistance_sigma`
        standstill_c=0.002,
        hysteresis_noise=0.011,
        polarisation_noise=0.0051,
        # A misfit that keeps its sign over this much throughput is put down to capacity, which may then move faster.
        misfit_soc=0.2,
        misfit_sigmas=0.71,
        misfit_walk=0.15 if cell.borrowed else 0.3,  # much of a borrowed file's misfit is its own
        # The model's error, as multiples of the cell file's figures, and how far and long it stays the same.
        rest_error_ratio=1.0,
        rest_error_soc=0.08 if in_doubt else 0.016,
        voltage_offset_s=20_000.0,
        load_error_ratio=0.5,
        load_error_s=72.0,
        steady_error_ratio=2.0,
        steady_error_s=1500.0,
        load_memory_s=300.0,
        fast_error_ratio=8.0,  # of a sample each second
        fast_rest_ratio=3.5,
        stirring_c=0.073,
        pair_doubt=cell.file.dynamics.pair_doubt,
        pair_error_samples=5.5,  # the second pair's unknown start is no white noise: it lasts about this long
        timing_error_ratio=0.27,  # of the voltage step, if the current has just stepped
    )
