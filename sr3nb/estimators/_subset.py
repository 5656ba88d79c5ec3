"""The best subset of the columns, as a regressor and a selector."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from .._inputs import checks, memory
from .._runtime import warnings
from .._sklearn import ConvergenceWarning
from ..problem import Problem
from ._regressor import Regressor


class SR3Subset(SelectorMixin, Regressor):
    """The fit on the few columns that explain y best, by `sr3nb.Problem.subset`.

    It has nothing to tune, and its answer does not depend on the columns' units. Several targets
    share one set of columns.

    Parameters
    ----------
    n_nonzero : int, optional
        How many columns to choose. Fewer come back if no more are independent of each other.
    criterion : {"ebic", "bic", "aic"}
        Without `n_nonzero`, it chooses the size. The last two keep more columns.
    keep : array_like, optional
        Columns that must stay in: their numbers, a mask, or a frame's names for them.
    fit_intercept : bool
    loss : str, Huber or Tweedie
        As for `SR3Regressor`.

    Attributes
    ----------
    coef_, intercept_
        As for `SR3Regressor`.
    support_ : ndarray of bool
        The chosen columns.
    alternatives_ : dict
        From each chosen column's number to the numbers of those that could replace it at a cost
        below 2 in the criterion, the cheapest first.
    """

    def __init__(
        self,
        n_nonzero: int | None = None,
        *,
        criterion: str = "ebic",
        loss: Any = "least_squares",
        keep: ArrayLike | None = None,
        fit_intercept: bool = True,
    ) -> None:
        self.n_nonzero, self.criterion, self.loss = n_nonzero, criterion, loss
        self.keep, self.fit_intercept = keep, fit_intercept

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit to dense, sparse or Dask X, and one target or several.

        Whole-number weights count as repeated rows, so large ones admit many columns. If they are
        not counts, divide them by their mean. With the Poisson loss, y may also hold rates, and the
        weights their exposures.
        """
        with warnings.given_as(ConvergenceWarning), memory.explained("X", X):
            rows, centre = (
                self._rows(X, y, sample_weight, offset),
                checks.flag("fit_intercept", self.fit_intercept),
            )
            kept, size, d = self._columns("keep", self.keep), self.n_nonzero, self.n_features_in_
            if size is not None and not kept.size <= checks.integer("n_nonzero", size, low=0) <= d:
                raise ValueError(
                    f"n_nonzero must lie between the {kept.size} columns of keep and "
                    f"n_features={d}, got {size}"
                )
            problem = Problem(
                rows.X,
                rows.y,
                loss=self.loss,
                sample_weight=rows.weights,
                offset=rows.offset,
                fit_intercept=centre,
            )
            found = problem.subset(size, criterion=self.criterion, keep=kept)
        self.coef_, self.intercept_ = found.coef.T, np.zeros(self._targets) + found.intercept
        self.support_, self.alternatives_ = found.support, found.alternatives
        return self

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self, "support_")
        return self.support_
