"""Logistic regression with a given alpha and kappa, and what the classifiers share."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from .._inputs import checks, memory
from .._runtime import warnings
from .._selection.search import sources
from .._selection.search.samples import Rows
from .._sklearn import ConvergenceWarning
from ._base import RelaxedModel


def _balanced(labels: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Return the weights that give each class the same total; 0 for a class with no rows."""
    present, codes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    found = np.zeros(count)
    found[present] = compute_class_weight("balanced", classes=present, y=labels)
    # That balances the rows. It takes no sample weights before scikit-learn 1.7.
    found[present] *= weights.mean() / (np.bincount(codes, weights) / sizes)
    return found


class Classifier(ClassifierMixin, RelaxedModel):
    # For pickles of 0.1.0.
    _loss, multi_class = "logistic", "ovr"
    class_weight: Any = None

    def _class_weights(self, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the weight of each class. `labels` are places in `classes_`."""
        given, classes = self.class_weight, self.classes_.tolist()
        if given is None:
            return np.ones(len(classes))
        if isinstance(given, str) and given == "balanced":
            return _balanced(labels[weights > 0], weights[weights > 0], len(classes))
        if not isinstance(given, Mapping):
            raise ValueError(f"class_weight must be None, 'balanced' or a dict, got {given!r}")
        # A fold of an outer search may lack a class; but then all that it has are listed.
        if (unknown := given.keys() - set(classes)) and not given.keys() >= set(classes):
            raise ValueError(f"class_weight names {unknown.pop()!r}, which is not a class of y")
        return np.array([checks.number("each class_weight", given.get(c, 1)) for c in classes])

    def _rows(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Rows:
        """Of two classes, b marks the second. More have a column each."""
        multi_class = checks.choice("multi_class", self.multi_class, ("ovr", "multinomial"))
        X, y, sample_weight, offset = self._read_for_fit(
            X, y=y, sample_weight=sample_weight, offset=offset
        )
        X, y, weights = self._training_data(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        count = self.classes_.size
        if count > 2:
            memory.require_classes("y", count, X.shape, refits=True)
        factors = self._class_weights(labels, weights)[labels]
        # Whole class weights repeat rows, as whole sample weights do. Others add no observations.
        repeats = np.array_equal(factors, np.rint(factors))
        counts, weights = None if repeats else weights * (factors > 0), weights * factors
        if np.count_nonzero(np.bincount(labels, weights)) < 2:
            raise ValueError(
                "y has only one class with positive weight; at least 2 classes are needed"
            )
        self._loss = "multinomial" if count > 2 and multi_class == "multinomial" else "logistic"
        b = 1.0 * (labels if count == 2 else labels[:, None] == np.arange(count))
        return self._checked_rows(X, b, weights, offset)._replace(counts=counts)

    def _shaped(self, rows: np.ndarray) -> np.ndarray:
        return rows

    def decision_function(self, X: Any, offset: ArrayLike | None = None) -> np.ndarray:
        """The log-odds of the second of two classes; or a score for each of more."""
        scores = self._decision(X, offset)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any, offset: ArrayLike | None = None) -> np.ndarray:
        """The likeliest class."""
        scores = self.decision_function(X, offset)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]

    def predict_log_proba(self, X: Any, offset: ArrayLike | None = None) -> np.ndarray:
        """The logarithm of each class's probability. It is finite even where that underflows."""
        scores = self.decision_function(X, offset)
        if scores.ndim == 1:
            return log_expit(np.column_stack([-scores, scores]))
        return log_softmax(scores if self._form.has_classes else log_expit(scores), axis=1)

    def predict_proba(self, X: Any, offset: ArrayLike | None = None) -> np.ndarray:
        """Each class's probability."""
        return np.exp(self.predict_log_proba(X, offset))

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """The accuracy."""
        X, y, sample_weight, offset = self._read_for_score(
            X, y, sample_weight=sample_weight, offset=offset
        )
        return float(accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight))


class SR3Classifier(Classifier):
    """Logistic regression by SR3.

    It minimises the mean logistic loss plus ``alpha R(w) + kappa / 2 ||x - w||^2``.

    Parameters
    ----------
    alpha : float
        The weight of R.
    kappa : float, optional
        By default a quarter of the columns' mean variance, which is the loss's curvature at zero.
    refit : bool, "subset" or "dense"
        As for `SR3Regressor`. Where the columns of a refit separate the classes, it has no best
        size. It is then scaled to give sound probabilities, which changes no predicted class.
    regularizer, fit_intercept, standardize, linear_solver, tol, max_iter, n_threads, random_state
        As for `SR3Regressor`.
    multi_class : {"ovr", "multinomial"}
        More than two classes are each fitted against the rest, or all together. For one support
        in all of them, use ``regularizer=Group(range(n_features))`` or ``refit="subset"``.
    class_weight : "balanced" or dict, optional
        Multiplies the weight of each class's rows. "balanced" gives all classes the same total.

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
        refit: bool | str = True,
        linear_solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int = 20_000,
        n_threads: int | None = None,
        multi_class: str = "ovr",
        class_weight: Any = None,
        random_state: Any = None,
    ) -> None:
        self.alpha, self.kappa, self.regularizer = alpha, kappa, regularizer
        self.tol, self.max_iter, self.n_threads = tol, max_iter, n_threads
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.refit, self.linear_solver = refit, linear_solver
        self.multi_class, self.class_weight = multi_class, class_weight
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit to dense or sparse X. `offset` is added to `decision_function`."""
        alpha, kind = checks.number("alpha", self.alpha), self._kind()
        with warnings.given_as(ConvergenceWarning), memory.explained("X", X, "classes in y"):
            rows = self._rows(X, y, sample_weight, offset)
            sample = sources.source_of(rows, self._preparation()).final
            self._fit_at(
                sample, alpha, sample.usual_kappa / 4 if self.kappa is None else self.kappa, kind
            )
        return self
