"""Logistic regression with a given alpha and kappa, and the base class of both classifiers."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import column_or_1d

from .._inputs import checks, labels, memory
from .._runtime import warnings
from .._selection.search import sources
from .._selection.search.samples import Rows
from .._sklearn import ConvergenceWarning
from . import _arguments
from ._relaxed import RelaxedModel

_LOGISTIC_CURVATURE = 0.25  # the second derivative of log(1 + exp(u)) at u = 0


def _balanced_weights(codes: np.ndarray, weights: np.ndarray, n_classes: int) -> np.ndarray:
    """Return the class weights that give each class the same total; 0 for a class with no rows."""
    totals = np.bincount(codes, weights, n_classes)
    return weights.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)


class Classifier(ClassifierMixin, RelaxedModel):
    """An estimator that fits labels by the logistic or the multinomial loss."""

    # The defaults for pickles of 0.1.0.
    _loss = "logistic"
    multi_class = "ovr"
    class_weight: Any = None

    def _class_weights(self, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the weight of each class. `codes` are indices into `classes_`."""
        given = self.class_weight
        classes = self.classes_.tolist()
        if given is None:
            return np.ones(len(classes))
        if isinstance(given, str) and given == "balanced":
            return _balanced_weights(codes, weights, len(classes))
        if not isinstance(given, Mapping):
            raise ValueError(f"class_weight must be None, 'balanced' or a dict, got {given!r}")
        # A fold of an outer search may lack a class. So an unknown key is taken for a mistake only
        # if some class of y is also left without a weight.
        unknown = given.keys() - set(classes)
        if unknown and not given.keys() >= set(classes):
            raise ValueError(f"class_weight names {unknown.pop()!r}, which is not a class of y")
        return np.array([checks.number("each class_weight", given.get(c, 1)) for c in classes])

    def _loss_and_rows(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Any, Rows]:
        """Encode two classes as an indicator of the second, and more as one indicator for each."""
        multi_class = checks.choice("multi_class", self.multi_class, ("ovr", "multinomial"))
        X, sample_weight = self._checked_training_data(X, y, sample_weight)
        self.classes_, codes = labels.classes("y", column_or_1d(y, warn=True))
        n_classes = self.classes_.size
        if n_classes > 2:
            memory.require_classes("y", n_classes, X.shape, refits=True)

        factors = self._class_weights(codes, sample_weight)[codes]
        weights = sample_weight * factors
        if np.count_nonzero(np.bincount(codes, weights)) < 2:
            raise ValueError(
                "y has only one class with positive weight; at least 2 classes are needed"
            )
        # Integer class weights count as repeated rows, as integer sample weights do. Fractional
        # class weights do not change the number of observations.
        repeats_rows = np.array_equal(factors, np.rint(factors))
        counts = None if repeats_rows else np.where(factors > 0, sample_weight, 0.0)

        loss = "multinomial" if n_classes > 2 and multi_class == "multinomial" else "logistic"
        indicators = codes if n_classes == 2 else codes[:, None] == np.arange(n_classes)
        return loss, Rows(X, indicators.astype(float), weights, offset, counts)

    def _needs_entries(self) -> bool:
        return self.refit == "subset" or super()._needs_entries()

    def _shaped_as_coef(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients  # as in `LogisticRegression`, two classes have a matrix of one row

    def decision_function(self, X: Any, offset: ArrayLike | None = None) -> np.ndarray:
        """Return the linear predictor, ``X @ coef_.T + intercept_ + offset``.

        Parameters
        ----------
        X : array_like, sparse matrix or table, shape (n_samples, n_features)
            The features, with the columns that `fit` saw.
        offset : float or array_like, optional
            Is added to the linear predictor. It is required if `fit` was given one.

        Returns
        -------
        ndarray, shape (n_samples,) or (n_samples, n_classes)
            With two classes, the log-odds of the second. With more, a score for each class.
        """
        return self._predicted(Classifier._scores, X, offset)

    def _scores(self, u: np.ndarray) -> np.ndarray:
        return u[:, 0] if u.shape[1] == 1 else u

    def predict(self, X: Any, offset: ArrayLike | None = None) -> np.ndarray:
        """Predict the likeliest class of each row.

        Parameters
        ----------
        X : array_like, sparse matrix or table, shape (n_samples, n_features)
            The features, with the columns that `fit` saw.
        offset : float or array_like, optional
            Is added to the linear predictor. It is required if `fit` was given one.

        Returns
        -------
        ndarray, shape (n_samples,)
            Labels from `classes_`. For a Dask frame, this and the other predictions are lazy.
        """
        return self._predicted(Classifier._labels, X, offset)

    def _labels(self, u: np.ndarray) -> np.ndarray:
        return self.classes_[self._likeliest(u)]

    def _likeliest(self, u: np.ndarray) -> np.ndarray:
        return (u[:, 0] > 0).astype(int) if u.shape[1] == 1 else u.argmax(axis=1)

    def predict_log_proba(self, X: Any, offset: ArrayLike | None = None) -> np.ndarray:
        """Predict the logarithm of each class's probability.

        Parameters
        ----------
        X : array_like, sparse matrix or table, shape (n_samples, n_features)
            The features, with the columns that `fit` saw.
        offset : float or array_like, optional
            Is added to the linear predictor. It is required if `fit` was given one.

        Returns
        -------
        ndarray, shape (n_samples, n_classes)
            The logarithms, in the order of `classes_`. They are finite even where a probability
            underflows.
        """
        return self._predicted(Classifier._log_probabilities, X, offset)

    def _log_probabilities(self, u: np.ndarray) -> np.ndarray:
        if u.shape[1] == 1:
            return log_expit(np.column_stack([-u, u]))
        # Without the multinomial loss, each class was fitted against the rest.
        return log_softmax(u if self._loss_class.has_classes else log_expit(u), axis=1)

    def predict_proba(self, X: Any, offset: ArrayLike | None = None) -> np.ndarray:
        """Predict each class's probability.

        Parameters
        ----------
        X : array_like, sparse matrix or table, shape (n_samples, n_features)
            The features, with the columns that `fit` saw.
        offset : float or array_like, optional
            Is added to the linear predictor. It is required if `fit` was given one.

        Returns
        -------
        ndarray, shape (n_samples, n_classes)
            The probabilities, in the order of `classes_`. Each row sums to 1.
        """
        return np.exp(self.predict_log_proba(X, offset))

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """Return the accuracy of `predict`.

        Parameters
        ----------
        X : array_like, sparse matrix or table, shape (n_samples, n_features)
            The features, with the columns that `fit` saw.
        y : array_like, shape (n_samples,)
            The true labels.
        sample_weight : array_like, shape (n_samples,), optional
            The weight of each row in the score.
        offset : float or array_like, optional
            Is added to the linear predictor. It is required if `fit` was given one.

        Returns
        -------
        float
            The weighted share of the rows whose label is predicted correctly.
        """
        X, y, sample_weight, offset = _arguments.read(
            X, in_blocks=True, y=y, sample_weight=sample_weight, offset=offset
        )
        predicted = self._likeliest(self._decision(X, offset))
        if y.size != predicted.size:
            raise ValueError(f"y has shape {y.shape}, but X has {predicted.size} rows")
        is_right = _arguments.class_indices(self.classes_, y) == predicted
        return float(np.average(is_right, weights=checks.sample_weight(sample_weight, y.size)))


class SR3Classifier(Classifier):
    """Sparse logistic regression by SR3, with a given alpha.

    The fit minimises the mean logistic loss of x plus ``alpha R(w) + kappa / 2 ||x - w||^2``.
    `SR3ClassifierCV` chooses alpha and kappa.

    Parameters
    ----------
    alpha : float, default 0.01
        The weight of R.
    kappa : float or dict, optional
        The weight that ties w to x. The default is a quarter of the columns' mean variance, which
        is the loss's curvature at x = 0.
        With `L1` and a table, a dict gives each term its own kappa.
    regularizer : regularizer, optional
        R, which may be any of sr3nb's regularizers. The default is ``L1()``.
    fit_intercept : bool, default True
        Whether to fit an intercept, which is not penalised.
    standardize : bool or "auto", default False
        Whether to scale the columns to unit variance for the fit. The penalty then acts on that
        scale, and `coef_` is still in the units of X. "auto" scales as the searches do by default.
    refit : bool, float, "subset" or "dense", default True
        What `coef_` holds: the unpenalised fit on the support of w (True), w (False), a blend with
        this share of the former, the result of a subset search ("subset") or x ("dense"); see
        `SR3Regressor`. If the columns of a refit separate the classes, its likelihood has no
        maximum. The refit is then scaled to give calibrated probabilities, which changes no
        predicted class.
    linear_solver : {"auto", "cholesky", "cg"}, default "auto"
        How the solver's linear systems are solved, as in `sr3nb.Problem`.
    tol : float, default 1e-6
        The bound on the relative residual at which a solve stops, as in `sr3nb.solve`.
    max_iter : int, default 20000
        The most steps in one solve.
    n_threads : int, optional
        The most threads for one solve. By default, the cores that the process may use.
    multi_class : {"ovr", "multinomial"}, default "ovr"
        Whether more than two classes are each fitted against the rest, or all together. For one
        support in all of them, use ``regularizer=Group(range(n_features))`` or ``refit="subset"``.
    class_weight : "balanced" or dict, optional
        Multiplies the weight of each class's rows. "balanced" gives all classes the same total.
    random_state : int or RandomState, optional
        Has no effect, since no fit is random.
    categorical : list of column names, optional
        Further columns of a table to take as factors, such as integer codes. Columns of text or of
        a categorical type always are. Each level of a factor gets a coefficient. Beside a factor,
        numeric columns are scaled to unit variance for the fit, and `coef_` is in their own units.
    interactions : list of tuples of column names, optional
        The columns of a table to cross. Each combination of levels that occurs gets a coefficient,
        and a numeric column gives it a slope.

    Attributes
    ----------
    classes_ : ndarray, shape (n_classes,)
        The labels, sorted.
    coef_ : ndarray, shape (1, n_features) or (n_classes, n_features)
        The coefficients. With two classes there is one row, for the log-odds of the second.
    intercept_ : ndarray, shape (1,) or (n_classes,)
        The intercept of each row of `coef_`.
    x_, w_ : ndarray
        The solution of the relaxed problem, in the layout and the units of `coef_`.
    kappa_ : float or dict
        The kappa that was used.
    n_iter_ : int
        The number of steps in the solve that gave `x_` and `w_`.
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
    >>> from sr3nb.estimators import SR3Classifier
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 5))
    >>> y = np.where(3 * X[:, 0] - 3 * X[:, 3] + rng.logistic(size=200) > 0, "yes", "no")
    >>> model = SR3Classifier(alpha=0.05).fit(X, y)
    >>> np.flatnonzero(model.coef_).tolist()
    [0, 3]
    >>> model.predict([[1, 0, 0, -1, 0], [-1, 0, 0, 1, 0]]).tolist()
    ['yes', 'no']
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        kappa: float | Mapping[str, float] | None = None,
        regularizer: Any = None,
        fit_intercept: bool = True,
        standardize: bool | str = False,
        refit: bool | float | str = True,
        linear_solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int = 20_000,
        n_threads: int | None = None,
        multi_class: str = "ovr",
        class_weight: Any = None,
        random_state: Any = None,
        categorical: Any = None,
        interactions: Any = None,
    ) -> None:
        self.alpha = alpha
        self.kappa = kappa
        self.regularizer = regularizer
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.refit = refit
        self.linear_solver = linear_solver
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.multi_class = multi_class
        self.class_weight = class_weight
        self.random_state = random_state
        self.categorical = categorical
        self.interactions = interactions

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit the model to labels of two or more classes.

        Parameters
        ----------
        X : array_like, sparse matrix, table or Dask collection, shape (n_samples, n_features)
            The features. A sparse X stays sparse.
        y : array_like, shape (n_samples,)
            The labels.
        sample_weight : array_like, shape (n_samples,), optional
            Multiplies each row's loss. A whole number stands for so many copies of the row.
        offset : float or array_like, optional
            A known term that is added to `decision_function`. Predictions then require one too.

        Returns
        -------
        self
            The fitted estimator.
        """
        alpha = checks.number("alpha", self.alpha)
        refit = self._checked_refit()
        with warnings.given_as(ConvergenceWarning), memory.explained("X", X, "classes in y"):
            rows = self._begin_fit(X, y, sample_weight, offset)
            sample = sources.source_of(rows, self._preparation()).final
            kappa = sample.usual_kappa * _LOGISTIC_CURVATURE if self.kappa is None else self.kappa
            self._fit_at(sample, alpha, kappa, refit)
            self._end_fit(rows)
        return self
