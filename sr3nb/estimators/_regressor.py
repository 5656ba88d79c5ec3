"""Least squares with a given alpha and kappa."""

from contextlib import suppress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin

from .. import _checks, _foreign, _warnings
from .._sklearn import ConvergenceWarning
from ..problem import Problem
from ..regularizers.base import penalty_of
from ._base import LinearModel


class Regressor(MultiOutputMixin, RegressorMixin, LinearModel):
    C: Any
    linear_solver: str
    n_threads: int | None
    tol: float
    max_iter: int

    def _data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        with suppress(TypeError):  # scikit-learn reads numbers from strings too
            y = _foreign.native("y", y)
        X, y, weights = self._training_data(X, y, sample_weight, y_numeric=True, multi_output=True)
        return X, _checks.numeric("y", y), weights

    def _problem_options(self) -> dict[str, Any]:
        names = "C", "fit_intercept", "linear_solver", "n_threads"
        return {name: getattr(self, name) for name in names}

    def _can_refit(self) -> bool:
        """A ridge selects nothing, so a refit would only undo alpha."""
        return not penalty_of("regularizer", self._regularizer()).only_shrinks

    def _fit_at(
        self, data: Any, alpha: float, kappa: float | None, refit: bool, **options: Any
    ) -> None:
        X, y, weights = data
        (X, scale), total = self._scaled(X, weights), float(weights.sum())
        kappa = None if kappa is None else _checks.number("kappa", kappa, strict=True) * total
        problem = Problem(X, y, kappa=kappa, sample_weight=weights, **self._problem_options())
        options.update(lam=alpha * total, tol=self.tol, max_iter=self.max_iter)
        result = problem.solve(self._regularizer(), **options)
        coefficients = result.w if self.C is None else result.x
        if refit and self._can_refit():
            with suppress(_checks.Undefined):
                coefficients = problem.refit(result)
        self.coef_, self.x_ = coefficients.T * scale, result.x.T * scale
        self.w_ = result.w.T * scale if self.C is None else result.w.T
        self.intercept_ = np.zeros(y.shape[1:]) + problem.intercept(coefficients)
        self.kappa_, self.n_iter_ = problem.kappa / total, max(result.n_iter, 1)

    def predict(self, X: Any) -> np.ndarray:
        """``X @ coef_.T + intercept_``."""
        return self._decision(X)


class SR3Regressor(Regressor):
    """Linear regression by SR3. With W the total sample weight, it minimises::

        sum(weight * (y - X x - intercept)^2) / (2 W) + alpha R(w) + kappa / 2 ||C x - w||^2

    Parameters
    ----------
    alpha : float
        The weight of R, on Lasso's scale.
    kappa : float, optional
        By default the columns' total variance over ``||C||_F^2``. With `L1` and ``refit=False``,
        a large kappa gives the lasso.
    regularizer : optional
        Any of sr3nb's; ``L1()`` by default.
    C : matrix or operator, optional
        The identity by default.
    fit_intercept : bool
        Fit an intercept, which is not penalised. Sparse X stays sparse.
    standardize : bool
        Scale the columns to unit variance for the fit; R and C then act on that scale.
    refit : bool
        Make `coef_` the least-squares fit on the support of w, of least norm if it is not unique.
        Otherwise `coef_` is w, or x if C is given. So it is where a refit means nothing: for a
        ridge, which selects nothing, for a rank, and for a set that the fit would leave.
    method, linear_solver, tol, max_iter, n_threads
        As for `sr3nb.solve`.

    Attributes
    ----------
    coef_ : ndarray, shape (n_features,) or (n_targets, n_features)
        A y of shape (n_samples, 1) counts as one of several targets, so it gives the second shape,
        and predictions of its own shape. Lasso flattens both.
    intercept_ : float or ndarray
    x_, w_ : ndarray
        The solver's pair, laid out as `coef_`. They are in X's units, but for w with a C.
    kappa_ : float
    n_iter_ : int
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        kappa: float | None = None,
        regularizer: Any = None,
        C: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        refit: bool = True,
        method: str = "auto",
        linear_solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int = 20_000,
        n_threads: int | None = None,
    ) -> None:
        self.alpha, self.kappa, self.regularizer, self.C = alpha, kappa, regularizer, C
        self.fit_intercept, self.standardize, self.refit = fit_intercept, standardize, refit
        self.method, self.linear_solver, self.n_threads = method, linear_solver, n_threads
        self.tol, self.max_iter = tol, max_iter

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to dense or sparse X, and one target or several."""
        alpha, refit = _checks.number("alpha", self.alpha), _checks.flag("refit", self.refit)
        with _warnings.given_as(ConvergenceWarning):
            data = self._data(X, y, sample_weight)
            self._fit_at(data, alpha, self.kappa, refit, method=self.method)
        return self
