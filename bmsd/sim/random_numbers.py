"""Random numbers inside kernels. Each plant has its own stream, so a run depends on its seed alone."""

from typing import Final, NamedTuple

import numpy as np

from bmsd.kernels.arrays import Floats, Ints
from bmsd.kernels.jit import inline

# The "minimal standard" generator of Park, Miller and Stockmeyer (1993).
_MULTIPLIER: Final = 48271
_MODULUS: Final = 2**31 - 1
_NORMALS: Final = 8192


class RandomStream(NamedTuple):
    state: Ints
    normals: Floats

    @classmethod
    def seeded(cls, random: np.random.Generator) -> "RandomStream":
        half = random.standard_normal(_NORMALS // 2)
        # Mirrored, so that noise has no mean that would add up over hours.
        return cls(random.integers(1, _MODULUS, 1), np.concatenate([half, -half]) / np.sqrt(np.mean(half**2)))


@inline
def uniform(rng: RandomStream) -> float:
    rng.state[0] = rng.state[0] * _MULTIPLIER % _MODULUS
    return rng.state[0] / _MODULUS


@inline
def normal(rng: RandomStream) -> float:
    return rng.normals[int(uniform(rng) * _NORMALS)]
