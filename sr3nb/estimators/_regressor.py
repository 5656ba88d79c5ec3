"""Regression with a given alpha and kappa, and what all the regressors share."""

from contextlib import suppress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score

from .._inputs import checks, containers, memory
from .._runtime import warnings
from .._runtime.layout import from_rows, to_rows
from .._selection.search import sources
from .._selection.search.linked_samples import loss_of
from .._selection.search.samples import Rows, Sample
from .._sklearn import ConvergenceWarning
from ..losses import loss_class
from ._base import LinearModel, RelaxedModel


class Regressor(MultiOutputMixin, RegressorMixin, LinearModel):
    loss: Any = "least_squares"  # for pickles of 0.1.0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with suppress(TypeError, ValueError):  # `fit` names a bad loss
            tags.target_tags.positive_only = loss_class(self.loss).is_positive
        return tags

    def _stays_in_blocks(self, X: Any) -> bool:
        return loss_class(self.loss).is_quadratic and sources.stays_in_blocks(X)

    def _rows(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Rows:
        self._loss = self.loss
        if not self._form.has_rows:
            raise ValueError("loss must not be a CustomLoss, which has no rows; use sr3nb.Problem")
        X, y, sample_weight, offset = self._read_for_fit(
            X, y=y, sample_weight=sample_weight, offset=offset
        )
        if self._form.is_quadratic:
            with suppress(TypeError):  # scikit-learn reads numbers from strings too
                y = containers.native("y", y)
            if sources.stays_in_blocks(X):
                X, y, weights = self._data_in_blocks(X, y, sample_weight)
                return self._checked_rows(X, y, weights, offset)
        elif y is not None:
            labels, y = y, self._form.responses("y", y)
            if self._form.has_classes:
                self.classes_ = (
                    np.unique(labels) if np.size(labels) == len(y) else np.arange(y.shape[1])
                )
        X, y, weights = self._training_data(X, y, sample_weight, y_numeric=True, multi_output=True)
        return self._checked_rows(X, checks.numeric("y", y), weights, offset)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> np.ndarray:
        """The mean response, which is ``u = X @ coef_.T + intercept_ + offset`` for least squares.

        It is ``exp(u)`` for counts and amounts, and a probability for labels. For Cox it is u, the
        log hazard ratio.
        """
        u = self._decision(X, offset)
        return u if self._form.is_quadratic else from_rows(self._form.mean(to_rows(u)), u.shape)

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """R^2 for least squares and Huber, and the concordance for Cox.

        For the other losses it is D^2, the share of the deviance that the coefficients explain.
        """
        X, y, sample_weight, offset = self._read_for_score(
            X, y, sample_weight=sample_weight, offset=offset
        )
        u, form = self._decision(X, offset), self._form
        if not form.is_quadratic:
            if form.has_classes and np.size(y) == len(u):
                y = 1.0 * (np.reshape(y, (-1, 1)) == self.classes_)
            b = checks.array("y", form.responses("y", y), real=True)
            if len(b) != len(u) or np.prod(form.targets_of(b)) != u[0].size:
                raise ValueError(
                    f"y has shape {b.shape}, which does not fit predictions of {u.shape}"
                )
            weights = checks.sample_weight(sample_weight, len(u))
            offset = self._offset(self._bound_offset if offset is None else offset, u.shape)
            rows = Rows(None, b, np.ones(len(u)) if weights is None else weights, offset)
            loss_of(self._loss, rows).check()
            if (found := loss_of(self._loss, rows, True).score(to_rows(u))) is not None:
                return float(found)
        return float(r2_score(y, u, sample_weight=sample_weight))


class SR3Regressor(Regressor, RelaxedModel):
    """Linear regression by SR3. With W the total sample weight, it minimises::

        sum(weight * (y - X x - intercept)^2) / (2 W) + alpha R(w) + kappa / 2 ||C x - w||^2

    Another `loss` takes the place of half the square.

    Parameters
    ----------
    alpha : float
        The weight of R, on Lasso's scale.
    kappa : float, optional
        By default the columns' total variance over ``||C||_F^2``, times the loss's mean curvature
        at x = 0. With `L1` and ``refit=False``, a large kappa gives the lasso.
    regularizer : optional
        Any of sr3nb's; ``L1()`` by default.
    C : matrix or operator, optional
        The identity by default.
    fit_intercept : bool
        Fit an intercept, which is not penalised. Sparse X stays sparse.
    standardize : bool
        Scale the columns to unit variance for the fit; R and C then act on that scale.
    refit : bool, "subset" or "dense"
        True makes `coef_` the unpenalised fit on the support of w, of least norm for squares.
        Otherwise `coef_` is w, or x if C is given. So it is where a refit means nothing: for a
        ridge, which selects nothing, for a rank, and for a set that the fit would leave.
        "subset" runs the search of `SR3Subset` from the solution, for a truer support. "dense"
        makes `coef_` x, which holds a ridge fit beside the sparse one, and often predicts best.
    method, linear_solver, tol, max_iter, n_threads
        As for `sr3nb.solve`.
    loss : str, Huber or Tweedie
        As for `sr3nb.Problem`. For "cox", y has the columns time and event.
    positive : bool
        Keep the coefficients from being negative.
    warm_start : bool
        Start from the last fit's `w_`, if it has the same shape.
    random_state : optional
        Is taken so that calls written for `Lasso` run. No fit is random.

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

    warm_start = False  # for pickles of 0.1.0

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
        loss: Any = "least_squares",
        positive: bool = False,
        warm_start: bool = False,
        random_state: Any = None,
    ) -> None:
        self.alpha, self.kappa, self.regularizer, self.C = alpha, kappa, regularizer, C
        self.fit_intercept, self.standardize, self.refit = fit_intercept, standardize, refit
        self.method, self.linear_solver, self.n_threads = method, linear_solver, n_threads
        self.tol, self.max_iter, self.loss = tol, max_iter, loss
        self.positive, self.warm_start, self.random_state = positive, warm_start, random_state

    def _start(self, sample: Sample) -> np.ndarray | None:
        if not checks.flag("warm_start", self.warm_start) or not hasattr(self, "w_"):
            return None
        length = sample.scale.size if self.C is None else sample.task.shape[0]
        if self.w_.shape != (*self._targets, length):
            return None
        return np.atleast_2d(self.w_ / sample.scale if self.C is None else self.w_)

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit to dense or sparse X, and one target or several.

        `offset` is added to the linear prediction, as the log of an exposure is for counts.
        """
        alpha, kind, kappa = checks.number("alpha", self.alpha), self._kind(), self.kappa
        with warnings.given_as(ConvergenceWarning), memory.explained("X", X):
            rows = self._rows(X, y, sample_weight, offset)
            sample = sources.source_of(rows, self._preparation()).final
            if kappa is None and not (self._form.is_quadratic and self.C is None):
                kappa = sample.usual_kappa * sample.curvature
            self._fit_at(sample, alpha, kappa, kind, method=self.method, w0=self._start(sample))
        return self
