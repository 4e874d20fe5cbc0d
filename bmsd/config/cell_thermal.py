"""A cell file's thermal constants."""

from typing import Self

from bmsd.config.base import Positive, Section


class ThermalConstants(Section):
    """Of one cell."""

    core_j_per_k: Positive
    surface_j_per_k: Positive
    core_w_per_k: Positive  # from core to surface
    ambient_w_per_k: Positive  # from surface to ambient, as the cell was mounted for its tests

    @classmethod
    def typical(cls, capacity_ah: float) -> Self:
        """An 18650 cell in still air, scaled by capacity."""
        per_ah = cls(core_j_per_k=13.0, surface_j_per_k=2.0, core_w_per_k=0.2, ambient_w_per_k=0.015)
        return per_ah.scaled(capacity_ah)

    def scaled(self, size: float) -> Self:
        return self.model_copy(update={name: size * value for name, value in self})
