"""The logistic loss."""

import numpy as np

from .._lazy import lazy
from .base import Array
from .rowwise import Rowwise, Terms


class Logistic(Rowwise, name="logistic"):
    """``log(1 + exp(u)) - b u``, for b in {0, 1}; -1 counts as 0."""

    def check(self) -> None:
        super().check()
        b = self.data.b
        if not (np.isin(b, (0, 1)).all() or np.isin(b, (-1, 1)).all()):
            raise ValueError("b must hold labels 0 and 1, or -1 and 1, for loss='logistic'")
        both = self.weigh(1.0 * (b > 0)).any(axis=1) & self.weigh(1.0 * (b <= 0)).any(axis=1)
        if self.data.fit_intercept and not both.any():
            raise ValueError("b has only one class with positive weight, so no intercept is best")

    @lazy
    def _against(self) -> Array:
        """The sign of u that speaks against the label."""
        return np.where(self.data.b > 0, -1.0, 1.0)

    def evaluate(self, u: Array) -> Terms:
        error = self._against * u
        small = np.exp(-abs(error))  # so that nothing overflows
        likelier = 1 / (1 + small)
        rarer = small * likelier
        values = np.log1p(small) + np.maximum(error, 0)
        return Terms(values, self._against * np.where(error > 0, likelier, rarer), rarer * likelier)
