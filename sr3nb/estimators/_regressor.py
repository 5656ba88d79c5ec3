"""Least squares with a given alpha and kappa."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin

from .. import _checks
from .._solve.refit import Undefined
from ..operators._maps.convert import as_map
from ..problem import Problem
from ..result import Result
from ._base import LinearModel, sample_weights, warn_unconverged
from ._design import Design


class Regression:
    """One set of training rows, from which the intercept has been eliminated."""

    def __init__(self, model: Any, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        centre = _checks.flag("fit_intercept", model.fit_intercept)
        self._model = model
        self._threads = _checks.threads(model.n_threads)
        self.design = Design(X, weights, centre, _checks.flag("standardize", model.standardize))
        self.total, self.A = self.design.total, self.design.weighted(self._threads)
        self._level = np.average(y, axis=0, weights=weights) * centre
        self.b = ((y - self._level).T * np.sqrt(weights)).T
        self.C = None if model.C is None else as_map("C", model.C, self._threads)
        relaxation = X.shape[1] if self.C is None else self.C.squared_norm or 1.0
        self.usual_kappa = float(self.design.variances.sum() / relaxation) or 1.0

    def problem(self, kappa: float) -> Problem:
        options = {"linear_solver": self._model.linear_solver, "n_threads": self._threads}
        return Problem(self.A, self.b, C=self.C, kappa=kappa * self.total, **options)

    def coefficients(self, problem: Problem, result: Result, refit: bool) -> np.ndarray:
        if refit:
            try:
                return problem.refit(result)
            except Undefined:
                pass
        return result.w if self.C is None else result.x

    def in_units(self, coefficients: np.ndarray) -> tuple[np.ndarray, Any]:
        """`coef_` and `intercept_`."""
        coef = coefficients.T * self.design.scale
        return coef, self._level - coef @ self.design.means


class Regressor(MultiOutputMixin, RegressorMixin, LinearModel):
    tol: float
    max_iter: int

    def _data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        X, y = self._validated(X, y, y_numeric=True, multi_output=True)
        return X, _checks.numeric("y", y), sample_weights(sample_weight, X.shape[0])

    def _finish(
        self, regression: Regression, problem: Problem, alpha: float, refit: bool, **options: Any
    ) -> Self:
        lams = [alpha * regression.total]
        options.update(tol=self.tol, max_iter=self.max_iter, warn=False)
        result = next(problem._results(self._regularizer(), lams, **options))
        if not result.converged:
            warn_unconverged(f"the fit ended with residual {result.residual:.1e} > tol")
        self.coef_, self.intercept_ = regression.in_units(
            regression.coefficients(problem, result, refit)
        )
        self.x_ = regression.in_units(result.x)[0]
        self.w_ = regression.in_units(result.w)[0] if regression.C is None else result.w.T
        self.kappa_, self.n_iter_ = problem.kappa / regression.total, max(result.n_iter, 1)
        return self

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
        Otherwise, and where a refit means nothing, `coef_` is w, or x if C is given.
    method, linear_solver, tol, max_iter, n_threads
        As for `sr3nb.solve`.

    Attributes
    ----------
    coef_ : ndarray, shape (n_features,) or (n_targets, n_features)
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
        alpha = _checks.number("alpha", self.alpha)
        regression = Regression(self, *self._data(X, y, sample_weight))
        kappa = regression.usual_kappa if self.kappa is None else self.kappa
        problem = regression.problem(_checks.number("kappa", kappa, strict=True))
        return self._finish(
            regression, problem, alpha, _checks.flag("refit", self.refit), method=self.method
        )
