"""What the state estimator assumes of the sensors."""

from bmsd.config.base import NotNegative, Positive, Section


class EstimatorSettings(Section):
    """Each is one standard deviation."""

    voltage_noise_v: Positive = 0.001
    voltage_offset_v: NotNegative = 0.002
    capacity_sigma: Positive = 0.012  # of the capacity at the first start; raise it for used cells
    current_bias_a: NotNegative | None = None  # by default in proportion to the pack's capacity
