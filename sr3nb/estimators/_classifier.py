"""Sparse logistic regression."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from .. import _checks, _warnings
from .._layout import from_rows, to_rows
from .._sklearn import ConvergenceWarning
from .._tuning import scaling
from ..losses import GuardedLogistic
from ..problem import Problem
from ..regularizers.base import penalty_of
from ..regularizers.constraints import Box
from ..regularizers.penalties import L1
from ..result import Result
from ._base import LinearModel


class SR3Classifier(ClassifierMixin, LinearModel):
    """Logistic regression by SR3; with more than two classes, each against the rest.

    It minimises the mean logistic loss plus ``alpha R(w) + kappa / 2 ||x - w||^2``.

    Parameters
    ----------
    alpha : float
        The weight of R.
    kappa : float, optional
        By default a quarter of the columns' mean variance, which is the loss's curvature at zero.
    refit : bool
        Make `coef_` the logistic fit on the support of w, and not w itself. A faint ridge on
        the log-odds keeps it finite where the classes are separable. Where a refit means nothing,
        as listed for `SR3Regressor`, `coef_` is w.
    regularizer, fit_intercept, standardize, linear_solver, tol, max_iter, n_threads
        As for `SR3Regressor`.

    Attributes
    ----------
    classes_ : ndarray
    coef_, x_, w_ : ndarray, shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray
    kappa_ : float
    n_iter_ : int
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        kappa: float | None = None,
        regularizer: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        refit: bool = True,
        linear_solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int = 20_000,
        n_threads: int | None = None,
    ) -> None:
        self.alpha, self.kappa, self.regularizer = alpha, kappa, regularizer
        self.tol, self.max_iter, self.n_threads = tol, max_iter, n_threads
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.refit, self.linear_solver = refit, linear_solver

    def _problem(self, X: Any, b: np.ndarray, weights: np.ndarray, **options: Any) -> Problem:
        options.update(linear_solver=self.linear_solver, n_threads=self.n_threads)
        options.update(sample_weight=weights, fit_intercept=self.fit_intercept)
        return Problem(X, b, **{"loss": "logistic", **options})

    def _refitted(self, problem: Problem, result: Result, *data: Any) -> np.ndarray:
        """The refit, in the shape of w; or w itself, where a refit means nothing."""
        R, (X, b, weights) = penalty_of("regularizer", result.regularizer), data
        if (allowed := R.refit_set(result.w.shape)) is None or R.only_shrinks:
            return result.w
        if allowed.radius < np.inf:  # which keeps the fit finite by itself
            return problem.refit(result)
        rows = to_rows(result.w)
        for target, chosen in enumerate(map(np.flatnonzero, rows)):
            if chosen.size and np.ptp(b[weights > 0, target]):
                bounds = allowed.bounds and [to_rows(end)[target, chosen] for end in allowed.bounds]
                start = rows[target, chosen]
                part = replace(
                    result, x=start, w=start, regularizer=Box(*bounds) if bounds else L1()
                )
                guarded = self._problem(X[:, chosen], b[:, target], weights, loss=GuardedLogistic())
                rows[target, chosen] = guarded.refit(part)
        fit = from_rows(rows, result.w.shape)
        return fit if R.admits(fit) else result.w

    def _indicators(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A column for each class; of two classes, for the second alone."""
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if np.unique(labels[weights > 0]).size < 2:
            raise ValueError(
                "y has only one class with positive weight; at least 2 classes are needed"
            )
        count = self.classes_.size
        return 1.0 * (labels[:, None] == np.arange(int(count == 2), count))

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to dense or sparse X."""
        alpha, refit = _checks.number("alpha", self.alpha), _checks.flag("refit", self.refit)
        with _warnings.given_as(ConvergenceWarning):
            X, y, weights = self._training_data(X, y, sample_weight)
            b, total = self._indicators(y, weights), float(weights.sum())
            X, scale = self._scaled(X, weights)
            kappa = self.kappa
            if kappa is None:
                kappa = (scaling.variances(X, weights, self.fit_intercept).mean() or 1.0) / 4
            self.kappa_ = _checks.number("kappa", kappa, strict=True)
            problem = self._problem(
                X, b[:, 0] if b.shape[1] == 1 else b, weights, kappa=kappa * total
            )
            accuracy: dict[str, Any] = {"tol": self.tol, "max_iter": self.max_iter}
            result = problem.solve(self._regularizer(), lam=alpha * total, **accuracy)
            fit = self._refitted(problem, result, X, b, weights) if refit else result.w
            self.coef_, self.x_, self.w_ = (
                np.atleast_2d(part.T) * scale for part in (fit, result.x, result.w)
            )
            self.intercept_ = np.zeros(len(self.coef_)) + problem.intercept(fit)
            self.n_iter_ = max(result.n_iter, 1)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of the second of two classes, or of each class against the rest."""
        scores = self._decision(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class."""
        scores = self.decision_function(X)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return np.column_stack([expit(-scores), expit(scores)])
        return softmax(log_expit(scores), axis=1)
