"""One fold of a search: paths on its training rows, scored on the rest."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._penalties.base import Penalty
from .._pose import pose
from .._solve import null, path, refit
from .._solve.monitor import Monitor
from .._solve.task import Outcome, Task
from . import scaling

_KAPPAS = (0.1, 1.0, 10.0)  # times the usual kappa
_DEPTH = 1e-3  # the last threshold of a grid over its first
PATIENCE = 4  # points of a path that must be clearly above its best before it stops


class Settings(NamedTuple):
    """What a search is asked to do. `alphas` and `kappas` are per unit of weight.

    Attributes
    ----------
    alphas : int or ndarray
        How many, or the values, falling.
    refit, shrunk : bool
        Whether to score the refit, and w.
    tol, support_tol : float
        For the solves; the second where they serve to find a support for a linear refit.
    options : dict
        For `Problem`.
    """

    R: Penalty
    alphas: Any
    kappas: np.ndarray | None
    refit: bool
    shrunk: bool
    standardize: bool
    tol: float
    support_tol: float
    max_iter: int
    options: dict[str, Any]


class Rows(NamedTuple):
    X: Any
    y: np.ndarray
    weights: np.ndarray

    def take(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.X[chosen], self.y[chosen], self.weights[chosen])


class Training:
    """Some rows, scaled by themselves alone, with the grid that they give."""

    def __init__(self, settings: Settings, rows: Rows) -> None:
        self._settings, self.total = settings, float(rows.weights.sum())
        X, self.scale = rows.X, np.ones(rows.X.shape[1])
        if settings.standardize:
            X, self.scale = scaling.standardized(X, rows.weights, settings.options["fit_intercept"])
        self._usual = pose(X, rows.y, sample_weight=rows.weights, **settings.options)
        self._usual.bind(settings.R)  # raises if its weights or groups do not fit
        self._usual_kappa = self._usual.system.kappa / self.total
        self.kappas = (
            self._usual_kappa * np.array(_KAPPAS) if settings.kappas is None else settings.kappas
        )

    def task(self, index: int) -> Task:
        """For one of the `kappas`."""
        kappa = self.kappas[index]
        return (
            self._usual
            if kappa == self._usual_kappa
            else self._usual.with_kappa(kappa * self.total)
        )

    def alphas(self, task: Task) -> np.ndarray:
        count, R = self._settings.alphas, self._settings.R.for_grid()
        if np.ndim(count):
            return count
        if R.is_constraint:
            return np.zeros(1)
        if R.limit() is None:  # a ridge, whose weight is in the units of kappa
            return self._usual_kappa * np.geomspace(1e2, 1e-4, count)
        lams = null.falling_lams(task, R, np.geomspace(1, _DEPTH, count))
        lams[0] *= 1 + 1e-12  # so that the model is still empty after the division below
        return lams / self.total


class Scores(NamedTuple):
    """By alpha, with NaN past the point where the path stopped. Searches add more axes."""

    refitted: np.ndarray
    shrunk: np.ndarray
    nonzeros: np.ndarray
    converged: np.ndarray


def _has_passed_its_best(errors: np.ndarray, counts: np.ndarray) -> bool:
    best = int(np.argmin(errors))
    clearly = errors[best] + max(0.02 * errors[best], 1e-12 * errors[0])
    worse = len(errors) > best + PATIENCE and errors[-PATIENCE:].min() > clearly
    return bool(worse and counts[-1] > 1.5 * counts[best] + 5)


class Fold:
    def __init__(self, settings: Settings, rows: Rows, train: np.ndarray, test: np.ndarray) -> None:
        self._settings, self._held_out = settings, rows.take(test)
        self._training = Training(settings, rows.take(train))

    def _error(self, task: Task, coefficients: np.ndarray) -> float:
        X, y, weights = self._held_out
        predictions = X @ (coefficients * self._training.scale).T + task.term.intercept(
            coefficients
        )
        squares = (predictions - y.reshape(len(y), -1)) ** 2
        return float(weights @ squares.sum(axis=1) / weights.sum() / squares.shape[1])

    def _unrefitted(self, task: Task, outcome: Outcome) -> np.ndarray:
        return outcome.w if self._settings.options["C"] is None else outcome.x

    def _refitted(self, task: Task, outcome: Outcome) -> np.ndarray:
        with suppress(refit.Undefined):
            return refit.refit(task, self._settings.R, outcome.x, outcome.w)
        return self._unrefitted(task, outcome)

    def path(self, index: int, at_least: int) -> Scores:
        """For one of the kappas. After `at_least` points it may stop, once past its best."""
        settings, task = self._settings, self._training.task(index)
        lams = (self._training.alphas(task) * self._training.total).tolist()
        linear = settings.refit and refit.is_linear(task, settings.R)
        tol = settings.support_tol if linear else settings.tol
        table, support, fit = np.full((4, len(lams)), np.nan), None, None
        outcomes = path.follow(
            task, settings.R, lams, "auto", tol, lambda: Monitor(task.shape, settings.max_iter)
        )
        for i, (outcome, _) in enumerate(outcomes):
            if settings.shrunk:
                table[:2, i] = self._error(task, self._unrefitted(task, outcome))
            if settings.refit and not linear:
                error = self._error(task, self._refitted(task, outcome))
            elif linear and (support is None or ((outcome.w != 0) != support).any()):
                start = outcome.x if fit is None else np.where(fit != 0, fit, outcome.x)
                fit = refit.warm_fit(task, (support := outcome.w != 0), start, tol / 10)
                error = self._error(task, fit)
            if settings.refit:
                table[: 2 - settings.shrunk, i] = error
            table[2:, i] = np.count_nonzero(outcome.w), outcome.residual <= tol
            so_far = table[:, : i + 1]
            if i >= at_least and _has_passed_its_best(so_far[:2].min(axis=0), so_far[2]):
                break
        return Scores(*table)
