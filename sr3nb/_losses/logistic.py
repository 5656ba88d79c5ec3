"""The logistic loss, and the class weights that it shares with the multinomial."""

from typing import Any, Self

import numpy as np

from .._runtime.lazy import lazy
from . import separation
from .base import Array, Data, are_counts, count_observations
from .glm import Pointwise
from .rowwise import RowwiseLoss

_LARGEST = 700.0  # whose exponential does not overflow


class ClassWeighted(Data):
    """Data whose weights are the sample weights, `counts`, times fractional class weights."""

    counts: Array | None = None  # `_replace` drops them, since it may change the weights

    @classmethod
    def of(cls, data: Data, counts: Array) -> Self:
        weighted = cls(*data)
        weighted.counts = counts
        return weighted

    @property
    def observations(self) -> float:
        return super().observations if self.counts is None else count_observations(self.counts)


class Categorical(RowwiseLoss):
    """A loss of labels, whose data may be `ClassWeighted`."""

    def deviance_unit(self, u: Array, parameters: int) -> float:
        """Where whole sample weights repeat rows, only class weights are sampling weights."""
        counts = self.data.counts if isinstance(self.data, ClassWeighted) else None
        if counts is None or not are_counts(counts):
            return super().deviance_unit(u, parameters)
        weights = self.data.all_weights
        return float(np.average(weights / np.maximum(counts, 1), weights=weights))


class Logistic(Categorical, name="logistic"):
    """``log(1 + exp(u)) - b u``, for b in {0, 1}; -1 counts as 0."""

    def check(self) -> None:
        b = self.data.b
        if b.dtype.kind != "c" and not (np.isin(b, (0, 1)).all() or np.isin(b, (-1, 1)).all()):
            raise ValueError(
                f"{self.data.name} must hold labels 0 and 1, or -1 and 1, for loss='logistic'"
            )
        super().check()

    def _one_sided(self) -> tuple[Array, str]:
        ones, zeros = (self.weigh(1.0 * (self._against * side < 0)).any(axis=1) for side in (1, -1))
        return np.logical_not(ones & zeros), "only one class with positive weight"

    @lazy
    def _against(self) -> Array:
        """The sign of u that speaks against the label."""
        return np.where(self.data.b > 0, -1.0, 1.0)

    def evaluate(self, u: Array) -> Pointwise:
        error = self._against * u
        beyond = np.maximum(error - _LARGEST, 0)
        odds = np.exp(np.minimum(error, _LARGEST))  # of the wrong label
        right = 1 / (1 + odds)
        wrong = odds * right
        return Pointwise(np.log1p(odds) + beyond, self._against * wrong, wrong * right)

    @staticmethod
    def mean(u: Array) -> Array:
        return np.exp(-np.logaddexp(0, -u))

    def regularized(self) -> Any:
        return RegularizedLogistic(self.data)

    def calibration_factor(self, u: Array, parameters: Array) -> Array:
        factors, weights, ones = np.ones(len(u)), self.data.all_weights, self._against < 0
        for k in np.flatnonzero(((u > 0) != ones) @ weights == 0):
            pair, shares = np.array([0 * u[k], u[k]]), 1.0 * np.array([~ones[k], ones[k]])
            factors[k] = separation.calibration_factor(pair, shares, self.data, parameters[k] + 1)
        return factors


class RegularizedLogistic(Logistic):
    """With a faint pull of u towards the classes' log-odds, which keeps a separating fit finite.

    A ridge on x would depend on the columns: it is not faint between two that are nearly parallel.
    """

    @lazy
    def _odds(self) -> Array:
        ones, zeros = (self.weigh(1.0 * (self._against * side < 0)).sum(axis=1) for side in (1, -1))
        return np.log((ones + 1e-12) / (zeros + 1e-12))[:, None] * self.data.fit_intercept

    def evaluate(self, u: Array) -> Pointwise:
        (values, slopes, curvatures, _), apart = super().evaluate(u), u - self._odds
        pull = separation.GUARD * apart
        return Pointwise(values + pull * apart / 2, slopes + pull, curvatures + separation.GUARD)
