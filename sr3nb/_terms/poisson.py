"""The Poisson loss."""

import numpy as np

from .._lazy import lazy
from .base import Array
from .linked import LONGEST_STEP, Terms
from .rowwise import Rowwise


class Poisson(Rowwise, name="poisson"):
    """``exp(u) - b u``, for b >= 0."""

    is_positive = True

    def check(self) -> None:
        b, name = self.data.b, self.data.name
        if b.dtype.kind != "c" and b.min() < 0:
            raise ValueError(f"{name} must not be negative for loss='poisson', got {b.min():g}")
        super().check()

    def _one_sided(self) -> tuple[Array, str]:
        return self.weigh(self.data.b).sum(axis=1) == 0, "no count above zero"

    @lazy
    def _logs(self) -> Array:
        return np.log(np.where(self.data.b > 0, self.data.b, 1))

    def evaluate(self, u: Array) -> Terms:
        b, mean = self.data.b, np.exp(u)
        slopes = mean - b
        # Far below a count the true curvature would ask for a step of b / mean in u.
        bends = np.maximum(mean, b / LONGEST_STEP)
        return Terms(np.maximum(slopes - b * (u - self._logs), 0), slopes, bends)

    @staticmethod
    def mean(u: Array) -> Array:
        return np.exp(u)

    def constant(self) -> float:
        return float(self.weigh(self.data.b * (1 - self._logs)).sum())
