"""Sparse logistic regression."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import Bounds
from scipy.special import expit, log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from .. import _checks
from .._kernels.losses import LOGISTIC
from .._solve.losses import Pointwise
from ..problem import Problem
from ..regularizers.base import to_rows
from ..regularizers.composite import Spectral
from ..regularizers.constraints import Box
from ._base import LinearModel, sample_weights, warn_unconverged
from ._design import Design

_RIDGE = 1e-6  # times each column's variance: it keeps the refit finite on separable classes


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
        Make `coef_` the logistic fit on the support of w, and not w itself. A faint ridge keeps
        it finite where the classes are separable.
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

    def _problem(self, design: Design, X: Any, b: np.ndarray, C: Any, **options: Any) -> Problem:
        """The intercept is a last unknown, which C leaves out."""
        if self.fit_intercept:
            ones = np.full((X.shape[0], 1), self._unit)
            X = (
                sp.hstack([X, sp.csr_array(ones)], format="csr")
                if sp.issparse(X)
                else np.hstack([X, ones])
            )
            C = sp.hstack([C, sp.csr_array((C.shape[0], 1))], format="csr")
        loss = Pointwise(LOGISTIC, 0.0, to_rows(b), np.array(design.weights))
        options.update(linear_solver=self.linear_solver, n_threads=self.n_threads)
        return Problem(X, b, C=C, loss=loss, **options)

    def _refitted(self, design: Design, b: np.ndarray, chosen: np.ndarray, bounds: Any) -> Any:
        """One class's coefficients, followed by its intercept's if there is one."""
        d, intercept = design.matrix.shape[1], int(self.fit_intercept)
        fit = np.zeros(d + intercept)
        if chosen.size == 0:
            share = np.clip(np.average(b, weights=design.weights), 1e-12, 1 - 1e-12)
            fit[d:] = np.log(share / (1 - share)) / self._unit
            return fit
        C = sp.diags_array(np.sqrt(design.variances[chosen]))
        if bounds is not None:
            free = np.full(intercept, np.inf)
            bounds = Bounds(np.r_[bounds[0][chosen], -free], np.r_[bounds[1][chosen], free])
        options = {"kappa": _RIDGE * design.total, "constraints": bounds}
        problem = self._problem(design, design.matrix[:, chosen], b, C, **options)
        x = problem.x_of(np.zeros(chosen.size))
        fit[np.r_[chosen, d : d + intercept]] = (
            x if bounds is None else np.clip(x, bounds.lb, bounds.ub)
        )
        return fit

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to dense or sparse X."""
        alpha, R = _checks.number("alpha", self.alpha), self._regularizer()
        X, y = self._validated(X, y)
        check_classification_targets(y)
        weights, d = sample_weights(sample_weight, X.shape[0]), X.shape[1]
        self.classes_, labels = np.unique(y, return_inverse=True)
        if np.unique(labels[weights > 0]).size < 2:
            raise ValueError(
                "y has only one class with positive weight; at least 2 classes are needed"
            )
        b = (
            1.0
            * (labels[:, None] == np.arange(self.classes_.size))[:, int(self.classes_.size == 2) :]
        )
        flags = (
            _checks.flag(name, getattr(self, name)) for name in ("fit_intercept", "standardize")
        )
        design = Design(X, weights, *flags)
        self._unit = float(np.sqrt(design.variances.mean())) or 1.0
        kappa = self._unit**2 / 4 if self.kappa is None else self.kappa
        self.kappa_ = _checks.number("kappa", kappa, strict=True)
        target = b[:, 0] if b.shape[1] == 1 else b
        problem = self._problem(
            design, design.matrix, target, sp.eye_array(d), kappa=kappa * design.total
        )
        options: dict[str, Any] = {"tol": self.tol, "max_iter": self.max_iter, "warn": False}
        result = next(problem._results(R, [alpha * design.total], **options))
        if not result.converged:
            warn_unconverged(f"the fit ended with residual {result.residual:.1e} > tol")

        x, w = to_rows(result.x), to_rows(result.w)
        rigid = isinstance(R, Spectral) or (
            R._is_constraint and not isinstance(R, Box) and "k" not in R._arguments
        )
        if _checks.flag("refit", self.refit) and not rigid:
            bounds = R._bounds(result.w.shape)
            limits = zip(*map(to_rows, bounds), strict=True) if bounds else [None] * len(w)
            parts = zip(b.T, map(np.flatnonzero, w), limits, strict=True)
            fit = np.array([self._refitted(design, *part) for part in parts])
        else:  # w takes the intercept that keeps the mean of x's decision values
            level = (
                x[:, d:]
                + ((x[:, :d] - w) * design.scale @ (design.means - design.shift))[:, None]
                / self._unit
            )
            fit = np.hstack([w, level])
        self.coef_, self.x_, self.w_ = (part[:, :d] * design.scale for part in (fit, x, w))
        self.intercept_ = self._unit * fit[:, d:].sum(axis=1) - self.coef_ @ design.shift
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
