"""The estimator for linear mixed models. The fit itself is in `_models.mixed`."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, column_or_1d

from .._inputs import checks, containers, labels, memory
from .._inputs.tables import columns
from .._models.mixed.design import GroupedData, MixedDesign, require_memory
from .._models.mixed.selection import effects
from .._penalties.base import Penalty
from .._runtime import warnings
from .._sklearn import ConvergenceWarning
from ..regularizers.base import penalty_of
from ..regularizers.penalties import L1
from . import _arguments
from ._base import LinearModel

# The smallest ratio of a row's known variance to the median. Rows are weighted by one over their
# standard deviation, so next to a still more precise row the others would be lost to rounding.
_LEAST_VARIANCE_RATIO = 1e-24
_NO_GROUPS = (
    "groups was given to fit but not here, and the random effects cannot do without it. Pass "
    "groups to predict and score. Inside scikit-learn's tools, keep the labels in a column of X "
    "and give fit its name, as in params={'groups': 'site'}; metadata routing also delivers them, "
    "except in cross_val_predict or with scoring set. For the population-level prediction, pass "
    "labels that fit never saw, such as groups=['new'] * X.shape[0]"
)


def _column_if_named(name: str, given: Any, X: Any) -> Any:
    """Return the column of X that the argument `given` names, or `given` if it is no string."""
    if not isinstance(given, str):
        return given
    if given not in containers.column_names(X):
        raise ValueError(f"{name} names {given!r}, which is not a column of X")
    return X[given]


def _checked_variance(given: Any, n_rows: int) -> np.ndarray | None:
    """Return the known variance of each row's noise, or None if it is to be estimated."""
    if given is None:
        return None
    variance = checks.array("variance", checks.by_row("variance", given), real=True)
    if variance.shape not in ((), (n_rows,)):
        raise ValueError(
            f"variance has shape {variance.shape}; with {n_rows} rows it must be ({n_rows},)"
        )
    least = variance.min()
    if least <= 0:
        raise ValueError(f"variance must be positive in every row, got {least:g}")
    if least < _LEAST_VARIANCE_RATIO * np.median(variance):
        raise ValueError(
            f"variance has an entry of {least:g}, below {_LEAST_VARIANCE_RATIO:g} of its median"
        )
    return np.broadcast_to(variance, n_rows)


def _require_identifiable(
    n_groups: int, n_rows: int, random: np.ndarray, noise_is_known: bool
) -> None:
    """Refuse random effects that the groups cannot identify. `random` has the intercept first."""
    if n_groups == 1 and random.any():
        raise ValueError("groups has only one group, so no effect can vary by group; use SR3Subset")
    if n_groups == n_rows and random[0] and not noise_is_known:
        raise ValueError(
            "groups has one row in each group, so the random intercept cannot be told from "
            "the noise; give variance, or set random_intercept=False"
        )


class SR3MixedEffects(RegressorMixin, LinearModel):
    """The linear mixed model ``y = X (coef + u[group]) + noise``, with few effects of either kind.

    `coef` holds the fixed effects. The random effects u are independent and Gaussian, with one
    variance for each column. The effects are chosen by the relaxed likelihood, and then fitted by
    plain maximum likelihood. The choice does not depend on the columns' units.

    Parameters
    ----------
    alpha : float, optional
        The penalty's weight beside the log-likelihood; with `L1`, about 1 is moderate, and 0 keeps
        every effect. By default the extended BIC chooses the effects.
    random : "all", None or array_like, default "all"
        The columns whose effect may vary by group: their indices, a mask, or a table's names.
        In a table with factors, "all" stands for the numeric terms.
    random_intercept : bool, default True
        Whether each group has an intercept of its own. Its variance is not penalised.
    fit_intercept : bool, default True
        Whether to fit a fixed intercept, which is not penalised.
    regularizer : regularizer, optional
        The default is ``L1()``. It acts on the fixed effects and on the variances in turn, each
        with one entry for each column.
    categorical : list of column names, optional
        Further columns of a table to take as factors, such as integer codes. Columns of text or of
        a categorical type always are. Each level of a factor gets a coefficient.
    interactions : list of tuples of column names, optional
        The columns of a table to cross. Each combination of levels that occurs gets a coefficient,
        and a numeric column gives it a slope.

    Attributes
    ----------
    coef_ : ndarray, shape (n_features,)
        The fixed effects.
    intercept_ : float
        The fixed intercept.
    variances_ : ndarray, shape (n_features,)
        The variance of each column's random effect, which is 0 if it has none.
    intercept_variance_ : float
        The variance of the random intercept, at the origin of the random slopes. That is zero, or
        the columns' means if the search finds that those fit better.
    noise_variance_ : float
        The estimated variance of the noise, or the median of a known `variance`.
    random_effects_ : dict
        Maps each group's label to its predicted u: the intercept's, then one for each column.
    coef_names_ : ndarray of str
        The name of each entry of `coef_`. For a table with factors, `coef_` has an entry for each
        column of its encoding, and not for each feature.
    n_features_in_ : int
        The number of features that `fit` saw.
    feature_names_in_ : ndarray of str
        The features' names, if X was a table whose column names are strings.

    Examples
    --------
    Columns 0 and 1 have fixed effects, and the effect of column 1 also varies by group.

    >>> import numpy as np
    >>> from sr3nb.estimators import SR3MixedEffects
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 4))
    >>> groups = np.arange(200) % 20
    >>> slopes = 2 + rng.standard_normal(20)
    >>> y = 3 * X[:, 0] + slopes[groups] * X[:, 1] + 0.1 * rng.standard_normal(200)
    >>> model = SR3MixedEffects().fit(X, y, groups)
    >>> np.flatnonzero(model.coef_).tolist(), np.flatnonzero(model.variances_).tolist()
    ([0, 1], [1])
    >>> round(model.score(X, y, groups), 2)
    1.0
    """

    # Under metadata routing these are requested by default, since the model is wrong without them.
    __metadata_request__fit = {"groups": True, "variance": True}  # noqa: RUF012
    __metadata_request__predict = {"groups": True}  # noqa: RUF012
    __metadata_request__score = {"groups": True}  # noqa: RUF012

    # The names of the columns of X from which `fit` took the groups and the variance, each None if
    # that argument named no column. Released pickles hold the list under this name.
    _named: list[str | None]

    def __init__(
        self,
        alpha: float | None = None,
        *,
        random: Any = "all",
        random_intercept: bool = True,
        fit_intercept: bool = True,
        regularizer: Any = None,
        categorical: Any = None,
        interactions: Any = None,
    ) -> None:
        self.alpha = alpha
        self.random = random
        self.random_intercept = random_intercept
        self.fit_intercept = fit_intercept
        self.regularizer = regularizer
        self.categorical = categorical
        self.interactions = interactions

    def _feature_columns(self, X: Any) -> Any:
        """Return X without the columns that held the groups and the variance in `fit`."""
        named = [
            name
            for name in containers.column_names(X)
            if isinstance(name, str) and name in self._named
        ]
        return columns.Table(X).without(named) if named else X

    def _checked_penalty(self) -> Penalty:
        penalty = penalty_of("regularizer", L1() if self.regularizer is None else self.regularizer)
        if not penalty.may_select():
            raise ValueError(
                f"regularizer must choose among the effects, and {self.regularizer!r} does not"
            )
        if penalty.is_constraint and self.alpha is not None:
            raise ValueError(f"alpha has no effect with {self.regularizer!r}; leave it at None")
        # Binding raises if the regularizer's weights or groups do not fit the columns.
        penalty.bind((self._width,), np.dtype(float))
        return penalty

    def _random_mask(self) -> np.ndarray:
        """Return which effects may vary by group: first the intercept, and then each column."""
        random_intercept = checks.flag("random_intercept", self.random_intercept)
        varies = np.zeros(self._width, bool)
        if isinstance(self.random, str) and self.random == "all":
            varies[:] = (
                True if (layout := self._layout) is None else layout.spread(layout.is_numeric)
            )
        else:
            varies[self._column_indices("random", self.random)] = True
        return np.append(random_intercept, varies)

    def fit(self, X: Any, y: ArrayLike, groups: Any, variance: Any = None) -> Self:
        """Choose the fixed and the random effects, and fit them by maximum likelihood.

        Parameters
        ----------
        X : array_like, sparse matrix or table, shape (n_samples, n_features)
            The features. The fit holds them as a dense array.
        y : array_like, shape (n_samples,)
            The responses.
        groups : array_like, shape (n_samples,), or str
            Each row's group, as a label of any hashable type. A string names the column of a
            pandas, polars or pyarrow table X that holds the labels, which is then no feature.
        variance : float, array_like of shape (n_samples,), or str, optional
            The variance of the noise, if it is known: a number, one for each row, or the name of
            a column, as for `groups`. By default one variance is estimated for all the rows.

        Returns
        -------
        self
            The fitted estimator.
        """
        alpha = None if self.alpha is None else checks.number("alpha", self.alpha)
        if groups is None:
            raise ValueError("groups is required: give a label for each row")
        self._named = [each if isinstance(each, str) else None for each in (groups, variance)]
        X, y, weights, groups, variance = self._read_for_fit(
            X, y=y, sample_weight=None, groups=groups, variance=variance
        )
        groups = _column_if_named("groups", groups, X)
        variance = _column_if_named("variance", variance, X)
        X, weights = self._checked_training_data(
            self._feature_columns(X), y, weights, ensure_min_samples=2
        )
        y = _arguments.numbers(column_or_1d(y, warn=True))
        if not (is_used := weights > 0).all():  # Some rows are empty.
            X, y, groups = X[is_used], y[is_used], labels.as_array("groups", groups)[is_used]
            variance = np.asarray(variance)[is_used] if np.ndim(variance) else variance
        checks.sum_of_squares("y", float(np.einsum("i,i", y, y)), y)
        names, codes = labels.encoded("groups", groups, len(y))
        variance = _checked_variance(variance, len(y))

        random = self._random_mask()
        _require_identifiable(len(names), len(y), random, noise_is_known=variance is not None)
        penalty = self._checked_penalty()
        fit_intercept = checks.flag("fit_intercept", self.fit_intercept)
        threads = checks.threads(None)
        require_memory(X.shape, int(random[1:].sum()), len(names), threads)
        with warnings.given_as(ConvergenceWarning), memory.explained("X", X):
            data = GroupedData(X.toarray() if sp.issparse(X) else X, y, codes, variance)
            design = MixedDesign(data, fit_intercept, random, penalty.positive, threads)
            fitted = effects(design, penalty, alpha)

        found = np.vstack([fitted.fixed, fitted.by_group])  # The intercepts are the first column.
        found[:, 1:], change = self._uncentred(found[:, 1:])
        found[:, 0] += change
        self.intercept_, self.coef_ = float(found[0, 0]), found[0, 1:]
        self.intercept_variance_, self.variances_ = float(fitted.variances[0]), fitted.variances[1:]
        self.noise_variance_ = fitted.noise if variance is None else float(np.median(variance))
        self.random_effects_ = dict(zip(names, found[1:], strict=True))
        return self

    def _random_effects_of(self, names: list[Any]) -> np.ndarray:
        """Return a row of random effects for each label, with zeros for a label that is new."""
        places = labels.Index(list(self.random_effects_)).places(names)
        return np.vstack([*self.random_effects_.values(), np.zeros(1 + self.coef_.size)])[places]

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """Predict from the fixed effects, and from the random effects of groups that `fit` saw.

        Parameters
        ----------
        X : array_like, sparse matrix or table, shape (n_samples, n_features)
            The features, with the columns that `fit` saw.
        groups : array_like, shape (n_samples,), or str, optional
            Each row's group, or the name of their column. The default is the column that held them
            in `fit`, if X has it. They are required if the model has any random effect. For the
            population-level prediction, pass labels that `fit` never saw.

        Returns
        -------
        ndarray, shape (n_samples,)
            The predicted responses.
        """
        check_is_fitted(self, "coef_")
        X, groups = self._read_for_predict(X, groups=groups)
        groups_column = self._named[0]
        if (
            groups is None
            and groups_column is not None
            and groups_column in containers.column_names(X)
        ):
            groups = groups_column
        groups = _column_if_named("groups", groups, X)
        X = self._checked_features(self._feature_columns(X))
        population = X @ self.coef_ + self.intercept_
        if groups is None:
            if self.intercept_variance_ or self.variances_.any():
                raise ValueError(_NO_GROUPS)
            return population
        names, codes = labels.encoded("groups", groups, X.shape[0])
        u = self._random_effects_of(names)
        varying = np.flatnonzero(u[:, 1:].any(axis=0))
        slopes = X[:, varying].toarray() if sp.issparse(X) else X[:, varying]
        return population + u[codes, 0] + np.einsum("ij,ij->i", slopes, u[:, 1 + varying][codes])

    def score(self, X: Any, y: ArrayLike, groups: Any = None, sample_weight: Any = None) -> float:
        """Return the R^2 of `predict`.

        Parameters
        ----------
        X : array_like, sparse matrix or table, shape (n_samples, n_features)
            The features, with the columns that `fit` saw.
        y : array_like, shape (n_samples,)
            The true responses.
        groups : array_like, shape (n_samples,), or str, optional
            Each row's group, as for `predict`.
        sample_weight : array_like, shape (n_samples,), optional
            The weight of each row in the score.

        Returns
        -------
        float
            The share of the variance of y that the predictions explain.
        """
        X, y, groups, sample_weight = _arguments.read(
            X, in_blocks=False, y=y, groups=groups, sample_weight=sample_weight
        )
        return float(
            r2_score(_arguments.numbers(y), self.predict(X, groups), sample_weight=sample_weight)
        )
