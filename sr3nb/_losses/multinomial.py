"""The multinomial logistic loss."""

from typing import Any

import numpy as np

from .._inputs import checks, dask_frames, memory
from .._runtime.lazy import lazy
from .._runtime.warnings import listed
from . import intercept, separation
from .base import Array
from .glm import Evaluation, Pointwise
from .logistic import Categorical


def _indicators(name: str, labels: Array) -> Array:
    if labels.dtype.kind in "fc":
        labels = checks.array(name, labels, real=True)
        if (labels != np.rint(labels)).any():
            raise ValueError(f"{name} must hold labels for loss='multinomial', but has fractions")
    try:
        classes, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise ValueError(f"{name} has labels that are missing, or of mixed types") from None
    if labels.dtype.kind == "O" and (classes != classes).any():
        raise ValueError(f"{name} contains NaN")
    memory.require_classes(name, classes.size, (labels.size, 0))
    return 1.0 * (codes[:, None] == np.arange(classes.size))


class Multinomial(Categorical, name="multinomial"):
    """``log(sum(exp(u))) - u[label]``. `Data.b` has each class's share of each row."""

    has_classes = True

    @staticmethod
    def responses(name: str, given: Any) -> Array:
        given = dask_frames.gathered(name, given, expected=True)
        if np.ma.is_masked(given) or (np.ndim(given) == 2 and np.shape(given)[1] > 1):
            return checks.array(name, given, real=True)
        if np.ndim(given) not in (1, 2):
            raise ValueError(f"{name} must hold a label for each row, got shape {np.shape(given)}")
        return _indicators(name, np.asarray(given).ravel())

    def check(self) -> None:
        b, name = self.data.b, self.data.name
        if b.dtype.kind != "c" and (b.min() < 0 or abs(b.sum(axis=0) - 1).max() > 1e-6):
            raise ValueError(
                f"{name} must hold labels for loss='multinomial', or rows of shares that sum to 1"
            )
        if not self.data.A.structure.identity:  # with the identity, it only scores predictions
            memory.require_classes(name, len(b), self.data.A.shape)
        if np.count_nonzero(self._counts) < 2:
            raise ValueError(f"{name} has only one class with positive weight; it needs at least 2")
        super().check()

    @lazy
    def _counts(self) -> Array:
        return self.weigh(self.data.b).sum(axis=1)

    def without_intercept(self) -> str | None:
        if not self.data.fit_intercept or self._counts.all():
            return None
        empty = listed("place", np.flatnonzero(self._counts == 0))
        return f"the sorted classes have no weight at {empty}, so no intercept is best"

    @lazy
    def _entropies(self) -> Array:
        return -(self.data.b * np.log(np.where(self.data.b > 0, self.data.b, 1))).sum(axis=0)

    def evaluate(self, u: Array) -> Pointwise:
        below = u - u.max(axis=0)
        p = np.exp(below)
        total = p.sum(axis=0)
        p /= total
        values = np.log(total) - np.einsum("ki,ki->i", self.data.b, below) - self._entropies
        return Pointwise(np.maximum(values, 0)[None], p - self.data.b, p * (1 - p), p)

    def best_shift(self, u: Array, known: Evaluation | None) -> tuple[Array, Evaluation]:
        return intercept.best_coupled_shift(self.at, u, known, 1e-13 * self.data.total_weight)

    def intercept(self, x: Array) -> Array:
        levels = super().intercept(x)
        return levels - levels[self._counts > 0].mean()

    def constant(self) -> float:
        return float(self.weigh(self._entropies[None]).sum())

    @staticmethod
    def mean(u: Array) -> Array:
        odds = np.exp(u - u.max(axis=0))
        return odds / odds.sum(axis=0)

    def regularized(self) -> Any:
        return RegularizedMultinomial(self.data)

    def calibration_factor(self, u: Array, parameters: Array) -> Array:
        count = parameters.sum() + len(u) - 1
        return np.full(len(u), separation.calibration_factor(u, self.data.b, self.data, count))


class RegularizedMultinomial(Multinomial):
    """With the faint pull of `logistic.RegularizedLogistic`, on the differences among the classes."""

    @lazy
    def _odds(self) -> Array:
        return np.log(self._counts + 1e-12)[:, None] * self.data.fit_intercept

    def evaluate(self, u: Array) -> Pointwise:
        (values, slopes, curvatures, coupling), apart = super().evaluate(u), u - self._odds
        apart -= apart.mean(axis=0)
        values += separation.GUARD / 2 * np.einsum("ki,ki->i", apart, apart)
        slopes += separation.GUARD * apart
        return Pointwise(values, slopes, curvatures + separation.GUARD, coupling)
