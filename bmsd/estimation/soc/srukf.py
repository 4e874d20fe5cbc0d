"""A square-root unscented Kalman filter with one output, for a block of cells at a time. It knows no model.

The belief is a mean x and a lower-triangular S with P = S S'. Sigma points lie at x and x ± h S_j, h = √3. With Y the
points after a function, each pair gives a first-order and a second-order column,

    d_j = (Y_j+ - Y_j-) / 2h,    c_j = (Y_j+ + Y_j- - 2 Y_0) / 2h
    mean = Y_0 + Σ c_j / h,      covariance = Σ d_j d_j' + Σ c_j c_j'

This is the scaled unscented transform of van der Merwe and Wan (2001) at α² n = 3, β = α², κ = 0. There the centre
point drops out of the covariance, so both steps are orthogonal rotations and no Cholesky downdate can fail.
"""

import math
from typing import Final, NamedTuple, Self

from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import inline, kernel
from bmsd.kernels.lanes import WIDTH, Lanes, aligned_zeros, filled, load, padded, sqrt, store

SPREAD: Final = math.sqrt(3.0)
IGNORED_VARIANCE: Final = 1e30  # as a sample's noise, it leaves that cell as it was
_TINY: Final = 1e-15  # keeps a state that is known exactly from dividing zero by zero


class Belief(NamedTuple):
    mean: Floats  # [state, cell]
    root: Floats  # [state, column, cell]
    # For the block in hand. Point 0 is the centre, and 2j + 1 and 2j + 2 are column j's pair.
    points: Floats  # [state, point, lane]
    outputs: Floats  # [point, lane]
    gain: Floats  # [state, lane], of the latest correction

    @classmethod
    def allocate(cls, states: int, cells: int) -> Self:
        columns, points = padded(cells), 2 * states + 1
        shapes = (states, columns), (states, states, columns), (states, points, WIDTH), (points, WIDTH), (states, WIDTH)
        return cls(*(aligned_zeros(*shape) for shape in shapes))


@kernel
def spread_sigma_points(belief: Belief, first: int) -> None:
    """Fill `points` for the block that begins at cell `first`. The model then moves them, or fills `outputs`."""
    states = len(belief.mean)
    for state in range(states):
        centre = load(belief.mean, (state, first))
        store(belief.points, (state, 0, 0), centre)
        for column in range(states):
            step = SPREAD * load(belief.root, (state, column, first))
            store(belief.points, (state, 2 * column + 1, 0), centre + step)
            store(belief.points, (state, 2 * column + 2, 0), centre - step)


@inline
def _to_differences(values: Floats) -> Lanes:
    """Replace each pair of points by its d and c, and return the mean."""
    centre, curvature = load(values, (0, 0)), filled(0.0)
    for column in range(len(values) // 2):
        above, below = load(values, (2 * column + 1, 0)) - centre, load(values, (2 * column + 2, 0)) - centre
        second = (above + below) * (0.5 / SPREAD)
        store(values, (2 * column + 1, 0), (above - below) * (0.5 / SPREAD))
        store(values, (2 * column + 2, 0), second)
        curvature += second
    return centre + curvature * (1 / SPREAD)


@inline
def _dot(points: Floats, left: int, right: int) -> Lanes:
    # Two sums, because each addition must wait for the one before.
    odd, even = filled(0.0), filled(0.0)
    for column in range(len(points)):
        odd += load(points, (left, 2 * column + 1, 0)) * load(points, (right, 2 * column + 1, 0))
        even += load(points, (left, 2 * column + 2, 0)) * load(points, (right, 2 * column + 2, 0))
    return odd + even


@kernel
def gather_prediction(belief: Belief, first: int, noise: Floats) -> None:
    """The belief from the moved points, and each state's process noise as a standard deviation.

    Householder reflections fold the columns d and c into the diagonal matrix of noise, which leaves it triangular.
    """
    points, states = belief.points, len(belief.mean)
    for state in range(states):
        store(belief.mean, (state, first), _to_differences(points[state]))
    for pivot in range(states):
        seed = noise[pivot] + _TINY
        length = sqrt(_dot(points, pivot, pivot) + seed * seed)
        store(belief.root, (pivot, pivot, first), length)
        inverse = 1.0 / (length * (length + seed))
        for state in range(pivot + 1, states):
            share = _dot(points, pivot, state) * inverse
            store(belief.root, (state, pivot, first), share * (length + seed))
            for point in range(1, 2 * states + 1):
                store(
                    points, (state, point, 0), load(points, (state, point, 0)) - share * load(points, (pivot, point, 0))
                )


@kernel
def expect_output(belief: Belief, mean: Floats, variance: Floats, first: int) -> None:
    """Write the mean and variance of `outputs` for the block. The variance leaves out the sensor's noise."""
    store(mean, (first,), _to_differences(belief.outputs))
    total = filled(0.0)
    for point in range(1, len(belief.outputs)):
        difference = load(belief.outputs, (point, 0))
        total += difference * difference
    store(variance, (first,), total)


@kernel
def correct(belief: Belief, first: int, innovation: Floats, noise_variance: Floats) -> None:
    """Follows `expect_output`. Givens rotations turn [r d'; 0 S] into [s 0; g S⁺], and the gain is g / s."""
    states, variance = len(belief.mean), load(noise_variance, (first,))
    for column in range(states):
        second = load(belief.outputs, (2 * column + 2, 0))
        variance += second * second
        store(belief.gain, (column, 0), filled(0.0))
    length = sqrt(variance)
    for column in range(states - 1, -1, -1):
        slope = load(belief.outputs, (2 * column + 1, 0))
        variance += slope * slope
        longer = sqrt(variance)
        inverse = 1.0 / longer
        cosine, sine, length = length * inverse, slope * inverse, longer
        for state in range(column, states):
            gain, root = load(belief.gain, (state, 0)), load(belief.root, (state, column, first))
            store(belief.gain, (state, 0), cosine * gain + sine * root)
            store(belief.root, (state, column, first), cosine * root - sine * gain)
    inverse, surprise = 1.0 / length, load(innovation, (first,))
    for state in range(states):
        gain = load(belief.gain, (state, 0)) * inverse
        store(belief.gain, (state, 0), gain)
        store(belief.mean, (state, first), load(belief.mean, (state, first)) + gain * surprise)


@inline
def _covariance(belief: Belief, first: int, left: int, right: int) -> Lanes:
    total = filled(0.0)
    for column in range(min(left, right) + 1):
        total += load(belief.root, (left, column, first)) * load(belief.root, (right, column, first))
    return total


@kernel
def shift_state(belief: Belief, first: int, moved: int, value: float) -> None:
    """Set one state's mean, and move the others as their correlation with it demands. The covariance stays."""
    step = (value - load(belief.mean, (moved, first))) / (_covariance(belief, first, moved, moved) + _TINY**2)
    for state in range(len(belief.mean)):
        shifted = load(belief.mean, (state, first)) + _covariance(belief, first, state, moved) * step
        store(belief.mean, (state, first), shifted)


@inline
def sigma_of(belief: Belief, state: int, cell: int) -> float:
    total = 0.0
    for column in range(state + 1):
        total += belief.root[state, column, cell] ** 2
    return math.sqrt(total)


@kernel
def restart_state(belief: Belief, state: int, cell: int, mean: float, sigma: float) -> None:
    """Give one state a new value. Do it for all of a cell's states, in order, and they are uncorrelated."""
    belief.mean[state, cell] = mean
    for column in range(state):
        belief.root[state, column, cell] = 0.0
    belief.root[state, state, cell] = sigma


@kernel
def detach_states(belief: Belief, first_state: int, cell: int) -> None:
    """Make the states from this one on independent of those before. Their covariance with each other stays."""
    root, states = belief.root, len(belief.mean)
    for column in range(first_state):
        for pivot in range(first_state, states):
            length = math.hypot(root[pivot, pivot, cell], root[pivot, column, cell]) + _TINY
            cosine, sine = root[pivot, pivot, cell] / length, root[pivot, column, cell] / length
            for state in range(pivot, states):
                own, folded = root[state, pivot, cell], root[state, column, cell]
                root[state, pivot, cell] = cosine * own + sine * folded
                root[state, column, cell] = cosine * folded - sine * own
