"""The logistic loss, and the class weights that it shares with the multinomial loss."""

from typing import Any, Self

import numpy as np

from .._kernels.elementary import exp, log1p
from .base import Array, Data, are_counts, count_observations
from .rowwise import RowwiseLoss
from .separation import PSEUDO_COUNT, RIDGE, calibration_factor


class ClassWeighted(Data):
    """Data whose weights are the sample weights, `counts`, times the weights of the classes.

    Class weights repeat no rows, so the sample size comes from the counts alone.
    """

    counts: Array | None = None  # `_replace` drops the counts, since it may change the weights.

    @classmethod
    def of(cls, data: Data, counts: Array) -> Self:
        weighted = cls(*data)
        weighted.counts = counts
        return weighted

    @property
    def observations(self) -> float:
        return super().observations if self.counts is None else count_observations(self.counts)


class CategoricalLoss(RowwiseLoss):
    """A loss of class labels, whose data may be `ClassWeighted`."""

    def _count(self, members: Array) -> float:
        """Return the number of observations in the rows of a mask."""
        counts = self.data.counts if isinstance(self.data, ClassWeighted) else None
        weights = self.data.all_weights if counts is None else counts
        return float(members @ (weights if are_counts(weights) else weights > 0).astype(float))

    def deviance_unit(self, u: Array, parameters: int) -> float:
        """If whole sample weights repeat rows, take only the class weights as sampling weights."""
        counts = self.data.counts if isinstance(self.data, ClassWeighted) else None
        if counts is None or not are_counts(counts):
            return super().deviance_unit(u, parameters)
        weights = self.data.all_weights
        return float(np.average(weights / np.maximum(counts, 1), weights=weights))


class LogisticLoss(CategoricalLoss, name="logistic"):
    """loss(u, b) = log(1 + exp(u)) - b u, for b in {0, 1}. A label of -1 counts as 0."""

    def check(self) -> None:
        b = self.data.b
        if b.dtype.kind != "c" and not (np.isin(b, (0, 1)).all() or np.isin(b, (-1, 1)).all()):
            raise ValueError(
                f"{self.data.name} must hold labels 0 and 1, or -1 and 1, for loss='logistic'"
            )
        super().check()

    def _one_sided(self) -> tuple[Array, str]:
        ones, zeros = self._class_totals()
        return (ones == 0) | (zeros == 0), "only one class with positive weight"

    def _class_totals(self) -> tuple[Array, Array]:
        """Return each target's total weight of ones, and of zeros."""
        is_one = (self.data.b > 0).astype(float)
        return self.weigh(is_one).sum(axis=1), self.weigh(1 - is_one).sum(axis=1)

    @staticmethod
    def formula(u: float, b: float, centre: float, ridge: float) -> tuple[float, float, float]:
        """Return the loss plus ridge (u - centre)^2 / 2. The plain loss has a ridge of 0."""
        # The loss is log(1 + exp(log_odds)) for the log-odds of the wrong label. Nothing cancels.
        sign = -1.0 if b > 0 else 1.0
        log_odds = sign * u
        odds = exp(-abs(u))  # of the less likely label
        likely = 1 / (1 + odds)
        unlikely = odds * likely
        value = log1p(odds) + (log_odds if log_odds > 0 else 0.0)
        slope = sign * (likely if log_odds > 0 else unlikely)
        ridge_slope = ridge * (u - centre)
        return (
            value + ridge_slope * (u - centre) / 2,
            slope + ridge_slope,
            likely * unlikely + ridge,
        )

    @staticmethod
    def mean(u: Array) -> Array:
        return np.exp(-np.logaddexp(0, -u))

    @property
    def events(self) -> float:
        return sum(min(self._count(row > 0), self._count(row <= 0)) for row in self.data.b)

    def regularized(self) -> Any:
        return RegularizedLogisticLoss(self.data)

    def calibration_factor(self, u: Array, parameters: Array) -> Array:
        factors = np.ones(len(u))
        is_one = self.data.b > 0
        misclassified_weight = ((u > 0) != is_one) @ self.data.all_weights
        for k in np.flatnonzero(misclassified_weight == 0):
            by_class = np.array([np.zeros_like(u[k]), u[k]])
            shares = np.array([~is_one[k], is_one[k]], float)
            count = parameters[k] + 1  # The intercept is a parameter too.
            factors[k] = calibration_factor(by_class, shares, self.data, count)
        return factors


class RegularizedLogisticLoss(LogisticLoss):
    """The logistic loss plus RIDGE (u - centre)^2 / 2, which keeps a separating fit finite.

    The ridge is on u because the effect of a ridge on x would depend on A: even a small one
    changes the fit where two columns are nearly parallel.
    """

    parameter = RIDGE

    def prepare(self) -> Array:
        """Return the centre: the log-odds of the classes if an intercept is fitted, or else 0."""
        centres = np.zeros(self.data.b.shape)
        if self.data.fit_intercept:
            ones, zeros = self._class_totals()
            centres += np.log((ones + PSEUDO_COUNT) / (zeros + PSEUDO_COUNT))[:, None]
        return centres
