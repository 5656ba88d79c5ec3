"""The best subset of the columns, as a regressor and a feature selector."""

from itertools import compress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from .._inputs import checks, memory
from .._inputs.tables import columns
from .._runtime import warnings
from .._sklearn import ConvergenceWarning
from ..problem import Problem
from ._regressor import Regressor


class SR3Subset(SelectorMixin, Regressor):
    """The fit on the few columns that explain y best, found by `sr3nb.Problem.subset`.

    There is nothing to tune, and the answer does not depend on the columns' units. Several targets
    share one set of columns. As a feature selector, `transform` keeps the chosen columns of X.

    Parameters
    ----------
    n_nonzero : int, optional
        How many columns to choose. Fewer come back if no more are independent of each other.
        By default `criterion` chooses the number.
    criterion : {"ebic", "bic", "aic"}, default "ebic"
        The information criterion: the extended BIC, or the BIC or AIC, which keep more columns.
    loss : str, Huber, Tweedie or NegativeBinomial, default "least_squares"
        "least_squares", "huber", "logistic", "multinomial", "poisson", "gamma", "cox", or a loss
        object. `sr3nb.losses` has the formulas.
    keep : array_like, optional
        Columns that must stay in: their indices, a mask, or names of terms or coefficients.
    fit_intercept : bool, default True
        Whether to fit an intercept, which is not penalised.
    categorical : list of column names, optional
        Further columns of a table to take as factors, such as integer codes. Columns of text or of
        a categorical type always are. Each level of a factor gets a coefficient.
    interactions : list of tuples of column names, optional
        The columns of a table to cross. Each combination of levels that occurs gets a coefficient,
        and a numeric column gives it a slope.

    Attributes
    ----------
    coef_ : ndarray, shape (n_features,) or (n_targets, n_features)
        The unpenalised fit on the chosen columns, with zeros for the others.
    intercept_ : float or ndarray, shape (n_targets,)
        The intercept of each target.
    support_ : ndarray of bool, shape (n_features,)
        The mask of the chosen entries of `coef_`. `get_support` gives their columns of X.
    alternatives_ : dict
        Maps each chosen column's index to the indices of those that could replace it at a cost
        below 2 in the criterion, the cheapest first.
    classes_ : ndarray
        The labels, for the multinomial loss only.
    coef_names_ : ndarray of str
        The name of each entry of `coef_`. For a table with factors, `coef_` has an entry for each
        column of its encoding, and not for each feature.
    n_features_in_ : int
        The number of features that `fit` saw.
    feature_names_in_ : ndarray of str
        The features' names, if X was a table whose column names are strings.

    Examples
    --------
    >>> import numpy as np
    >>> from sr3nb.estimators import SR3Subset
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100, 5))
    >>> y = 3 * X[:, 0] - 2 * X[:, 3] + 0.1 * rng.standard_normal(100)
    >>> model = SR3Subset().fit(X, y)
    >>> model.coef_.round(1).tolist()
    [3.0, 0.0, 0.0, -2.0, 0.0]
    >>> model.transform(X).shape
    (100, 2)
    """

    def __init__(
        self,
        n_nonzero: int | None = None,
        *,
        criterion: str = "ebic",
        loss: Any = "least_squares",
        keep: ArrayLike | None = None,
        fit_intercept: bool = True,
        categorical: Any = None,
        interactions: Any = None,
    ) -> None:
        self.n_nonzero = n_nonzero
        self.criterion = criterion
        self.loss = loss
        self.keep = keep
        self.fit_intercept = fit_intercept
        self.categorical = categorical
        self.interactions = interactions

    def _check_size(self, n_kept: int) -> None:
        if self.n_nonzero is None:
            return
        if not n_kept <= checks.integer("n_nonzero", self.n_nonzero, low=0) <= self._width:
            raise ValueError(
                f"n_nonzero must lie between the {n_kept} columns of keep and "
                f"n_features={self._width}, got {self.n_nonzero}"
            )

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        strata: Any = None,
    ) -> Self:
        """Choose the columns, and fit one target or several on them.

        Parameters
        ----------
        X : array_like, sparse matrix, table or Dask collection, shape (n_samples, n_features)
            The features. A sparse X stays sparse.
        y : array_like, shape (n_samples,) or (n_samples, n_targets)
            The responses. For the loss "cox", y has two columns: time and event. For "poisson", y
            may also hold rates, with their exposures as the weights.
        sample_weight : array_like, shape (n_samples,), optional
            Multiplies each row's loss. Whole numbers count as repeated rows, so large ones admit
            many columns. If they are not counts, divide them by their mean.
        offset : float or array_like, optional
            A known term that is added to each row's linear predictor, such as the logarithm of an
            exposure for counts. Predictions then require an offset too.
        strata : array_like, shape (n_samples,), optional
            For the loss "cox", a label for each row. Each stratum has a baseline hazard of its own.

        Returns
        -------
        self
            The fitted estimator.
        """
        with warnings.given_as(ConvergenceWarning), memory.explained("X", X):
            rows = self._begin_fit(X, y, sample_weight, offset, strata)
            fit_intercept = checks.flag("fit_intercept", self.fit_intercept)
            kept = self._column_indices("keep", self.keep)
            self._check_size(kept.size)
            problem = Problem(
                rows.X,
                rows.y,
                loss=self._loss,
                sample_weight=rows.weights,
                offset=rows.offset,
                fit_intercept=fit_intercept,
            )
            subset = problem.subset(self.n_nonzero, criterion=self.criterion, keep=kept)
        self.coef_ = subset.coef.T
        self.intercept_ = np.zeros(self._targets) + subset.intercept
        self.support_ = subset.support
        self.alternatives_ = subset.alternatives
        self._end_fit(rows)
        return self

    def transform(self, X: Any) -> Any:
        """Return the chosen columns of X.

        They are an array or a sparse matrix, as in scikit-learn. But a table that has factors,
        dates or missing numbers stays a table, since an array would lose what they mean.
        """
        kept, encoding = super().transform(X), self._encoding
        if encoding and isinstance(kept, np.ndarray) and columns.is_table(X):
            has_times = any(each.kind != "numbers" for each in encoding.measures.values())
            if has_times or not encoding.is_plain:
                table = columns.Table(X)
                return table.without(compress(table.names, ~self.get_support()))
        return kept

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self, "support_")
        if self._encoding is None:
            return self.support_
        pairs = zip(self._encoding.terms, self._encoding.layout.sums(self.support_), strict=True)
        used = {name for term, is_chosen in pairs if is_chosen for name in term.columns}
        return np.array([name in used for name in self._encoding.columns])
