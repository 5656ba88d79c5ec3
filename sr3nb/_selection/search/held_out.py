"""Rows on which the models of a fold are scored. A lower error is better."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._losses.glm import GLMLoss
from ..._operators.moments import Moments
from ..._runtime.layout import to_rows
from .samples import Rows, Sample

Array = np.ndarray
# Scores one fold's held-out rows, given coefficients and intercepts with one row a target.
Scorer = Callable[[Array, Array], float]


class HeldOut(ABC):
    count = 0.0  # of the observations, where the error is a deviance

    @abstractmethod
    def _error(self, coefficients: Array, intercept: Array) -> float:
        """For coefficients in X's units."""

    def error(self, sample: Sample, coefficients: Array, intercept: Array | None = None) -> float:
        """For the solver's coefficients, by default with their best intercept on the sample."""
        intercept = sample.intercept(coefficients) if intercept is None else intercept
        return self._error(coefficients * sample.scale, intercept)

    def errors(self, sample: Sample, models: Array, columns: Any = slice(None)) -> Array:
        """The `error` of many models of one target, which are zero outside these columns."""
        whole = np.zeros((len(models), 1, sample.scale.size))
        whole[:, 0, columns] = models
        return np.array([self.error(sample, model) for model in whole])


class _Squares(HeldOut):
    """The mean squared error, which is found for many models at once."""

    @abstractmethod
    def _errors(self, coefficients: Array, columns: Any, means: Array, levels: Array) -> Array:
        """Of each row of ``levels + coefficients @ (X[:, columns] - means).T``."""

    def _error(self, coefficients: Array, intercept: Array) -> float:
        means = np.zeros(coefficients.shape[1])
        return float(self._errors(coefficients, slice(None), means, intercept).mean())

    def errors(self, sample: Sample, models: Array, columns: Any = slice(None)) -> Array:
        means, levels = sample.centre
        return self._errors(models * sample.scale[columns], columns, means[columns], levels)


class HeldOutRows(_Squares):
    def __init__(self, rows: Rows) -> None:
        self._X, self._y, self._shares = rows.X, to_rows(rows.y), rows.weights / rows.weights.sum()

    def _errors(self, coefficients: Array, columns: Any, means: Array, levels: Array) -> Array:
        X = self._X if isinstance(columns, slice) else self._X[:, columns]
        intercepts = levels - np.einsum("kj,j->k", coefficients, means)
        misfit = (X @ coefficients.T).T + intercepts[:, None] - self._y
        return np.einsum("ki,ki,i->k", misfit, misfit, self._shares)


class HeldOutMoments(_Squares):
    def __init__(self, moments: Moments) -> None:
        self._moments = moments

    def _errors(self, coefficients: Array, columns: Any, means: Array, levels: Array) -> Array:
        own = self._moments
        images = coefficients @ own.gram[columns][:, columns] - 2 * own.correlation[:, columns]
        spread = (
            np.maximum(own.target_variation + (images * coefficients).sum(axis=1), 0) / own.weight
        )
        return (
            spread + (own.target_means - levels - coefficients @ (own.means[columns] - means)) ** 2
        )


class HeldOutDeviance(HeldOut):
    """The mean deviance. Cox's is that of the held-out rows among themselves."""

    def __init__(self, X: Any, loss: GLMLoss) -> None:
        self._X, self._loss, self.count = X, loss, loss.data.observations

    def _error(self, coefficients: Array, intercept: Array) -> float:
        loss, data = self._loss, self._loss.data
        u = np.add((self._X @ coefficients.T).T, intercept[:, None], order="C")
        if data.offset is not None:
            u += data.offset
        deviance = 2 * loss.half_deviance(loss.at(u)) / data.total_weight
        return deviance if deviance < 1e150 else 1e150  # a mean may overflow on a far-out row


class HeldOutScore(HeldOut):
    """Minus the user's score."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer

    def _error(self, coefficients: Array, intercept: Array) -> float:
        if not np.isfinite(score := self._scorer(coefficients, intercept)):
            raise ValueError(f"scoring gave {score} on a fold; use larger folds, or another score")
        return -score
