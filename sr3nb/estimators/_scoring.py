"""Apply one of scikit-learn's scorers to the held-out rows of a fold.

The search has only coefficients, and a scorer wants an estimator, so each fit is put into a copy of
the model. The rest of this module deals with folds whose training or test rows lack a class.
"""

import copy
import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.utils import _safe_indexing

from .._selection.search.samples import Rows

Array = np.ndarray
_IMPOSSIBLE_INTERCEPT = -1e3  # its exponential underflows, so the class has a probability of 0


def metric_of(scorer: Any) -> Any:
    """Return the function that was given to `make_scorer`, or None for any other scorer."""
    return getattr(scorer, "_score_func", None)


def _over_present_classes(
    metric: Callable[..., float], classes: Array, y: Array, scores: Array, **options: Any
) -> float:
    """Return a one-against-the-rest ranking score, averaged over the classes that y has."""
    members = y[:, None] == classes
    weights = options.get("sample_weight")
    present = members.any(axis=0) if weights is None else np.asarray(weights) @ members > 0
    if options.get("average") == "micro":  # it pools the classes, so it is defined for them all
        present[:] = True
    options.pop("labels", None)
    return metric(y_true=members[:, present], y_score=scores[:, present], **options)


def _with_known_classes(scorer: Any, model: Any, test_lacks_a_class: bool) -> Any:
    """Return a copy of the scorer whose metric need not infer the model's classes from y.

    This sets private members, since scikit-learn has no public way to add an argument to a scorer.
    """
    metric = metric_of(scorer)
    if metric is None:
        return scorer
    if scorer._response_method == "predict" and is_classifier(model):  # noqa: SLF001
        return scorer  # it compares labels, and `labels` would change what it averages over
    classes = model.classes_
    arguments = inspect.signature(metric).parameters
    options = dict(scorer._kwargs)  # noqa: SLF001
    if classes.size == 2 and "pos_label" in arguments and arguments["pos_label"].default is None:
        options.setdefault("pos_label", classes[1])
    if test_lacks_a_class and "labels" in arguments:
        options.setdefault("labels", classes)
    is_ovr_auc = metric is roc_auc_score and options.get("multi_class") == "ovr"
    ranks_each_class = classes.size > 2 and (is_ovr_auc or metric is average_precision_score)

    scorer = copy.copy(scorer)
    scorer._kwargs = options  # noqa: SLF001
    if test_lacks_a_class and ranks_each_class:
        scorer._score_func = functools.partial(_over_present_classes, metric, classes)  # noqa: SLF001
    return scorer


def _take_rows(value: Any, indices: Array, n_rows: int) -> Any:
    """Return these rows of metadata that has `n_rows` rows, and any other metadata whole."""
    shape = getattr(value, "shape", (len(value),) if isinstance(value, list | tuple) else ())
    return _safe_indexing(value, indices) if shape[:1] == (n_rows,) else value


def _classes_present(classes: Array, rows: Rows, indices: Any) -> Array:
    """Return a mask of the classes that have a row of positive weight among `indices`."""
    return np.isin(classes, rows.y[indices][rows.weights[indices] > 0])


class FoldScorer:
    """A function from a fit's coefficients and intercept to its score on one fold's test rows.

    Parameters
    ----------
    scorer : callable
        A scorer of scikit-learn's, ``scorer(estimator, X, y, **metadata)``.
    model : LossModel
        The estimator, ready to predict but for its coefficients.
    rows : Rows
        All the rows, with y as the scorer is to see it.
    strata : ndarray or None
        Each row's stratum, if Cox's model has any.
    metadata : mapping
        The scorer's keyword arguments, for all the rows.
    split : tuple
        The indices of the training rows and of the test rows.
    has_classes : bool
        Whether y holds labels from `model.classes_`.
    """

    def __init__(
        self,
        scorer: Any,
        model: Any,
        rows: Rows,
        strata: Array | None,
        metadata: Mapping[str, Any],
        split: tuple[Any, Any],
        has_classes: bool,
    ) -> None:
        train, test = split
        self._scorer = scorer
        self._model = model
        self._rows = rows
        self._metadata = metadata
        self._test = np.arange(len(rows.y))[test]
        self._strata = None if strata is None else strata[test]
        # Two masks over the classes, which are empty if y holds no labels.
        self._class_is_in_test = np.zeros(0, bool)
        self._class_is_impossible = np.zeros(0, bool)
        if has_classes:
            self._class_is_in_test = _classes_present(model.classes_, rows, test)
            # A class with no training rows has no best intercept. Where each solve happened to
            # stop would be noise in a log loss, so the class gets its limit, a probability of 0.
            if model.fit_intercept:
                self._class_is_impossible = ~_classes_present(model.classes_, rows, train)
            self._scorer = _with_known_classes(scorer, model, not self._class_is_in_test.all())

    def __call__(self, coefficients: Array, intercept: Array) -> float:
        rows, test = self._rows, self._test
        if self._class_is_impossible.any():
            coefficients = np.where(self._class_is_impossible[:, None], 0, coefficients)
            intercept = np.where(self._class_is_impossible, _IMPOSSIBLE_INTERCEPT, intercept)
        offset = None if rows.offset is None else rows.offset[test]
        model = self._model._for_fold(coefficients, intercept, offset, self._strata)  # noqa: SLF001
        metadata = {
            name: _take_rows(value, test, len(rows.y)) for name, value in self._metadata.items()
        }
        return float(self._scorer(model, rows.X[test], rows.y[test], **metadata))

    def why_undefined(self, n_targets: int) -> str | None:
        """Return why a class that the test rows lack leaves the score undefined, or else None.

        We find out by scoring the model whose coefficients, in `n_targets` rows, are all zero.
        """
        if self._class_is_in_test.all():
            return None
        name = getattr(metric_of(self._scorer), "__name__", "")
        if self._class_is_in_test.sum() == 1 and name.startswith("d2_"):
            return f"{name} divides by the loss of the best constant, which is 0 for one class"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                score = self(np.zeros((n_targets, self._rows.X.shape[1])), np.zeros(n_targets))
            except ValueError as error:
                return str(error)
        return None if np.isfinite(score) else f"it gives {score}"
