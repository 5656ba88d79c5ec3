"""The logistic loss."""

import numpy as np

from .._lazy import lazy
from .base import Array
from .rowwise import Rowwise, Terms

_GUARD = 1e-6  # beside a curvature of up to 1/4; it stops separated rows at about |u| = 11


class Logistic(Rowwise, name="logistic"):
    """``log(1 + exp(u)) - b u``, for b in {0, 1}; -1 counts as 0."""

    def check(self) -> None:
        b = self.data.b
        if b.dtype.kind != "c" and not (np.isin(b, (0, 1)).all() or np.isin(b, (-1, 1)).all()):
            raise ValueError("b must hold labels 0 and 1, or -1 and 1, for loss='logistic'")
        super().check()

    def _one_sided(self) -> tuple[Array, str]:
        ones, zeros = (self.weigh(1.0 * (self._against * side < 0)).any(axis=1) for side in (1, -1))
        return np.logical_not(ones & zeros), "only one class with positive weight"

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


class GuardedLogistic(Logistic):
    """With a faint pull of u towards the classes' log-odds, which keeps a separating fit finite.

    A ridge on x would depend on the columns: it is not faint between two that are nearly parallel.
    """

    @lazy
    def _odds(self) -> Array:
        ones, zeros = (self.weigh(1.0 * (self._against * side < 0)).sum(axis=1) for side in (1, -1))
        return np.log((ones + 1e-12) / (zeros + 1e-12))[:, None] * self.data.fit_intercept

    def evaluate(self, u: Array) -> Terms:
        (values, slopes, curvatures), pull = super().evaluate(u), _GUARD * (u - self._odds)
        return Terms(values + pull * (u - self._odds) / 2, slopes + pull, curvatures + _GUARD)
