"""Least squares with a given alpha and kappa."""

from contextlib import suppress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin

from .. import _checks, _foreign, _warnings
from .._layout import to_rows
from .._sklearn import ConvergenceWarning
from .._tuning import sources, subsets
from .._tuning.samples import Preparation, Rows, Sample
from ..problem import Problem
from ..regularizers.base import penalty_of
from ._base import LinearModel


class Regressor(MultiOutputMixin, RegressorMixin, LinearModel):
    C: Any
    refit: bool | str
    linear_solver: str
    n_threads: int | None
    tol: float
    max_iter: int

    def _rows(self, X: Any, y: Any, sample_weight: Any) -> Rows:
        with suppress(TypeError):  # scikit-learn reads numbers from strings too
            y = _foreign.native("y", _foreign.gathered("y", y, expected=True))
        if sources.stays_in_blocks(X):
            return Rows(*self._data_in_blocks(X, y, sample_weight))
        X, y, weights = self._training_data(X, y, sample_weight, y_numeric=True, multi_output=True)
        return Rows(X, _checks.numeric("y", y), weights)

    def _preparation(self) -> Preparation:
        options = {name: getattr(self, name) for name in ("C", "linear_solver", "n_threads")}
        flags = (
            _checks.flag(name, getattr(self, name)) for name in ("fit_intercept", "standardize")
        )
        return Preparation(*flags, options)  # type: ignore[call-arg, arg-type]

    def _kind(self, *others: str) -> Any:
        """The argument `refit`, checked; False if it would refit a ridge, and so undo alpha."""
        R = penalty_of("regularizer", self._regularizer())
        if not isinstance(self.refit, str):
            return _checks.flag("refit", self.refit) and not R.only_shrinks
        if self.refit not in ("subset", "dense", *others):
            names = ", ".join(map(repr, ("subset", "dense", *others)))
            raise ValueError(f"refit must be True, False or one of {names}; got {self.refit!r}")
        if self.refit == "subset" and not (R.counts_entries and self.C is None):
            other = "C" if self.C is not None else repr(self._regularizer())
            raise ValueError(
                f"refit='subset' picks single columns, so it is not supported with {other}"
            )
        return self.refit

    def _fit_at(self, sample: Sample, alpha: float, kappa: Any, kind: Any, **options: Any) -> None:
        total, scale, R = sample.total, sample.scale, self._regularizer()
        kappa = None if kappa is None else _checks.number("kappa", kappa, strict=True) * total
        problem = Problem(kappa=kappa, **sample.arguments)
        result = problem.solve(
            R, lam=alpha * total, tol=self.tol, max_iter=self.max_iter, **options
        )
        fit = to_rows(result.w if self.C is None and kind != "dense" else result.x)
        if kind == "subset":
            penalty, x = penalty_of("regularizer", R), to_rows(result.x)
            fit = subsets.from_solution(sample.system, sample.observations, penalty, x)
        elif kind is True:
            with suppress(_checks.Undefined):
                fit = to_rows(problem.refit(result))
        self.coef_, self.x_ = fit.reshape(result.x.T.shape) * scale, result.x.T * scale
        self.w_ = result.w.T * scale if self.C is None else result.w.T
        self.intercept_ = sample.intercept(fit).reshape(result.x.shape[1:])[()]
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
    refit : bool, "subset" or "dense"
        True makes `coef_` the least-squares fit of least norm on the support of w.
        Otherwise `coef_` is w, or x if C is given. So it is where a refit means nothing: for a
        ridge, which selects nothing, for a rank, and for a set that the fit would leave.
        "subset" runs the search of `SR3Subset` from the solution, for a truer support. "dense"
        makes `coef_` x, which holds a ridge fit beside the sparse one, and often predicts best.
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
        refit: bool | str = True,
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
        alpha, kind = _checks.number("alpha", self.alpha), self._kind()
        with _warnings.given_as(ConvergenceWarning):
            source = sources.source_of(self._rows(X, y, sample_weight), self._preparation())
            self._fit_at(source.final, alpha, self.kappa, kind, method=self.method)
        return self
