"""The logistic loss, and the class weights that it shares with the multinomial loss."""

from typing import Any, Self

import numpy as np

from .._inputs import checks, labels
from .._kernels.elementary import exp, log1p
from .._runtime.lazy import lazy
from .base import Array, Data, are_counts, count_observations
from .rowwise import RowwiseLoss
from .separation import PSEUDO_COUNT, RIDGE, calibration_factor
from .tweedie import log_or_zero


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

    takes_labels = True

    def _count(self, members: Array) -> float:
        """Return the number of observations in a class, given its share of each row."""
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
    """loss(u, b) = log(1 + exp(u)) - b u, for labels or proportions b. A label -1 counts as 0."""

    has_variance_function = True

    @staticmethod
    def responses(name: str, given: Any) -> Array:
        """Return the responses as numbers. Of two text labels, the second in sorted order is 1."""
        if not labels.are_text(array := labels.as_array(name, given)):
            return checks.numeric(name, array)
        classes, codes = labels.classes(name, array)
        if classes.size != 2:
            shown = ", ".join(map(repr, classes[:3].tolist())) + ", ..." * (classes.size > 3)
            raise ValueError(f"{name} must have two labels for loss='logistic', but has {shown}")
        return codes.astype(float)

    def check(self) -> None:
        b = self.data.b
        if b.dtype.kind != "c" and not (0 <= b.min() <= b.max() <= 1 or np.isin(b, (-1, 1)).all()):
            raise ValueError(
                f"{self.data.name} must hold labels 0 and 1, or -1 and 1, or proportions from 0 "
                "to 1, for loss='logistic'"
            )
        super().check()

    @lazy
    def _shares(self) -> Array:
        """The share of ones in each row."""
        return np.clip(self.data.b, 0, 1)

    @lazy
    def _has_proportions(self) -> bool:
        return not are_counts(self.data.b)

    @property
    def may_be_overdispersed(self) -> bool:
        return self._has_proportions

    @property
    def independent_rows(self) -> float:
        """A row with a proportion counts as one, whatever its number of trials."""
        if self._has_proportions:
            return float(np.count_nonzero(self.data.all_weights))
        return super().independent_rows

    def _one_sided(self) -> tuple[Array, str]:
        ones, zeros = self._class_totals()
        return (ones == 0) | (zeros == 0), "only one class with positive weight"

    def _class_totals(self) -> tuple[Array, Array]:
        """Return each target's total weight of ones, and of zeros."""
        return self.weigh(self._shares).sum(axis=1), self.weigh(1 - self._shares).sum(axis=1)

    def prepare(self) -> Array:
        """Return each entry's least loss, the entropy of b, which is 0 for a label."""
        if not self._has_proportions:
            return np.zeros(self.data.b.shape)
        b = self._shares
        return -b * log_or_zero(b) - (1 - b) * np.log1p(-b * (b < 1))

    def constant(self) -> float:
        return float(self.weigh(self.prepare()).sum())

    @staticmethod
    def formula(u: float, b: float, prepared: float, ridge: float) -> tuple[float, float, float]:
        """Return the loss less its least value, which is `prepared`.

        `RegularizedLogisticLoss` shares this kernel. It has a ridge, whose centre is `prepared`.
        """
        ones = b if b > 0 else 0.0
        wrong = 1 - ones if u > 0 else ones  # The share of the label that u makes less likely.
        odds = exp(-abs(u))  # of that label
        likely = 1 / (1 + odds)
        unlikely = odds * likely
        value = log1p(odds) + (wrong * abs(u) if wrong > 0 else 0.0)
        value = value if ridge else max(value - prepared, 0.0)
        slope = wrong - unlikely if u > 0 else unlikely - wrong
        ridge_slope = ridge * (u - prepared)
        return (
            value + ridge_slope * (u - prepared) / 2,
            slope + ridge_slope,
            likely * unlikely + ridge,
        )

    def information(self, u: Array, observed: bool) -> Array:
        return self.mean(u) * self.mean(-u)

    @staticmethod
    def mean(u: Array) -> Array:
        return np.exp(-np.logaddexp(0, -u))

    @property
    def events(self) -> float:
        return sum(min(self._count(row), self._count(1 - row)) for row in self._shares)

    def regularized(self) -> Any:
        return RegularizedLogisticLoss(self.data)

    def calibration_factor(self, u: Array, parameters: Array) -> Array:
        factors = np.ones(len(u))
        ones = self._shares
        misclassified_weight = np.where(u > 0, 1 - ones, ones) @ self.data.all_weights
        for k in np.flatnonzero(misclassified_weight == 0):
            by_class = np.array([np.zeros_like(u[k]), u[k]])
            shares = np.array([1 - ones[k], ones[k]])
            count = parameters[k] + 1  # The intercept is a parameter too.
            factors[k] = calibration_factor(by_class, shares, self.data, count)
        return factors


class RegularizedLogisticLoss(LogisticLoss):
    """The logistic loss plus RIDGE (u - centre)^2 / 2, which keeps a separating fit finite.

    The ridge is on u because the effect of a ridge on x would depend on A: even a small one
    changes the fit where two columns are nearly parallel.
    """

    parameter = RIDGE

    def constant(self) -> float:
        return 0.0

    def prepare(self) -> Array:
        """Return the centre: the log-odds of the classes if an intercept is fitted, or else 0."""
        centres = np.zeros(self.data.b.shape)
        if self.data.fit_intercept:
            ones, zeros = self._class_totals()
            centres += np.log((ones + PSEUDO_COUNT) / (zeros + PSEUDO_COUNT))[:, None]
        return centres
