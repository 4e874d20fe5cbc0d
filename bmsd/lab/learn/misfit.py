"""How surprising a set of residuals is. A model's errors last for minutes, so a thousand rows are not a thousand facts.

The covariance is C = D + S K S: white noise D, and a first-order Markov process K of size S. K's inverse is
tridiagonal, so Woodbury's identity applies C's inverse in linear time.
"""

from typing import Final, NamedTuple, Self

import numpy as np
from scipy.linalg import solveh_banded

from bmsd.kernels.arrays import Floats
from bmsd.lab.learn.samples import Samples

_WHITE_V, _WHITE_OF_DROP, _WHITE_OF_STEP = 0.002, 0.03, 0.3
_LASTING_V, _LASTING_OF_DROP, _LASTING_SOC = 0.003, 0.05, 0.002
_REACH_SOC, _REACH_S, _REACH_V = 0.05, 3600.0, 0.1  # over which a lasting error is forgotten
_DEGREES: Final = 4.0  # of Student's t


class Misfit(NamedTuple):
    white_v: Floats
    lasting_v: Floats
    kept: Floats  # the lasting error's correlation with the row before

    @classmethod
    def expected(cls, samples: Samples, capacity_ah: float, ohm: Floats, drop_v: Floats, slope_v: Floats) -> Self:
        drop_v = np.maximum(np.abs(drop_v), ohm * samples.load_a)
        white_v = np.sqrt(_WHITE_V**2 + (_WHITE_OF_DROP * drop_v) ** 2 + (_WHITE_OF_STEP * ohm * samples.step_a) ** 2)
        lasting_v = np.sqrt(_LASTING_V**2 + (_LASTING_OF_DROP * drop_v) ** 2 + (_LASTING_SOC * slope_v) ** 2)
        way = samples.throughput_ah / capacity_ah / _REACH_SOC + samples.elapsed_s / _REACH_S
        moved_v = slope_v * np.abs(np.diff(samples.removed_ah, prepend=0)) / capacity_ah
        kept = np.exp(-np.diff(way, prepend=0).clip(1e-4) - moved_v.clip(0) / _REACH_V)
        kept[samples.firsts] = 0.0
        return cls(white_v, lasting_v, kept)

    def widened(self, ratio: float) -> Self:
        """With more white noise only, since a lasting error would excuse a curve that is in the wrong place."""
        return self._replace(white_v=ratio * np.hypot(self.white_v, self.lasting_v))

    def allowing_for(self, error_v: Floats) -> Self:
        """Wider where the residuals are far larger than expected, so that a bad reading counts little."""
        misfit = self
        for _ in range(3):
            white_v = misfit.white_v**2 * misfit.weigh(error_v[:, None])[:, 0]
            misfit = self._replace(
                white_v=np.sqrt(self.white_v**2 + white_v**2 / _DEGREES),
                # Huber's weights: unlike Student's, they never give up on a whole end of the curve.
                lasting_v=np.sqrt(self.lasting_v * np.hypot(self.lasting_v, (error_v - white_v) / 2)),
            )
        return misfit

    def weigh(self, columns: Floats) -> Floats:
        """C's inverse times the columns."""
        renewed = 1 / (1 - self.kept**2)
        diagonal = renewed + np.r_[(self.kept**2 * renewed)[1:], 0] + (self.lasting_v / self.white_v) ** 2
        precision, size_v = self.white_v[:, None] ** -2, self.lasting_v[:, None]
        bands = np.vstack([-self.kept * renewed, diagonal])
        return precision * (columns - size_v * solveh_banded(bands, size_v * precision * columns, check_finite=False))
