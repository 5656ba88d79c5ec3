"""A scorer of scikit-learn's, applied to the held-out rows of a fold."""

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

from .._tuning.samples import Rows

Array = np.ndarray
_IMPOSSIBLE = -1e3  # an intercept whose exponential underflows, so that the probability is 0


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


def _told_of_classes(scorer: Any, model: Any, lacks_a_class: bool) -> Any:
    """Return a copy of the scorer whose metric need not infer the model's classes from y.

    scikit-learn has no public way to add an argument to a scorer.
    """
    if (metric := metric_of(scorer)) is None:
        return scorer
    if scorer._response_method == "predict" and is_classifier(model):  # noqa: SLF001
        return scorer  # it compares labels, and `labels` would change what it averages over
    scorer, classes, options = copy.copy(scorer), model.classes_, dict(scorer._kwargs)  # noqa: SLF001
    arguments = inspect.signature(metric).parameters
    if classes.size == 2 and "pos_label" in arguments and arguments["pos_label"].default is None:
        options.setdefault("pos_label", classes[1])
    if lacks_a_class and "labels" in arguments:
        options.setdefault("labels", classes)
    is_ovr_auc = metric is roc_auc_score and options.get("multi_class") == "ovr"
    if lacks_a_class and classes.size > 2 and (is_ovr_auc or metric is average_precision_score):
        scorer._score_func = functools.partial(_over_present_classes, metric, classes)  # noqa: SLF001
    scorer._kwargs = options  # noqa: SLF001
    return scorer


def _cut(value: Any, rows: Array, count: int) -> Any:
    """Return these rows of metadata that has `count` rows, and any other metadata whole."""
    shape = getattr(value, "shape", (len(value),) if isinstance(value, list | tuple) else ())
    return _safe_indexing(value, rows) if shape[:1] == (count,) else value


class FoldScorer:
    """The `held_out.Scorer` of one split.

    Parameters
    ----------
    model
        The estimator, ready to predict but for its coefficients.
    rows : Rows
        All the rows, with y as the scorer is to see it.
    metadata : mapping
        The scorer's keyword arguments, for all the rows.
    has_classes : bool
        Whether y holds labels from `model.classes_`.
    """

    def __init__(
        self,
        scorer: Any,
        model: Any,
        rows: Rows,
        metadata: Mapping[str, Any],
        split: tuple[Any, Any],
        has_classes: bool,
    ) -> None:
        self._scorer, self._model, self._rows, self._metadata = scorer, model, rows, metadata
        self._test = np.arange(len(rows.y))[split[1]]
        self._untrained, self._tested = np.zeros(0, bool), np.ones(0, bool)
        if has_classes:
            trained, self._tested = (
                np.isin(model.classes_, rows.y[part][rows.weights[part] > 0]) for part in split
            )
            self._untrained = ~trained & model.fit_intercept
            self._scorer = _told_of_classes(scorer, model, not self._tested.all())

    def __call__(self, coefficients: Array, intercept: Array) -> float:
        if self._untrained.any():
            # A class with no training rows has no best intercept. Where each solve happened to
            # stop would be noise in a log loss, so the class gets its limit, a probability of 0.
            coefficients = np.where(self._untrained[:, None], 0, coefficients)
            intercept = np.where(self._untrained, _IMPOSSIBLE, intercept)
        rows, test, model = self._rows, self._test, copy.copy(self._model)
        offset = None if rows.offset is None else rows.offset[test]
        model._take_fold(offset, coefficients, intercept)  # noqa: SLF001
        metadata = {name: _cut(value, test, len(rows.y)) for name, value in self._metadata.items()}
        return float(self._scorer(model, rows.X[test], rows.y[test], **metadata))

    def why_undefined(self, targets: int) -> str | None:
        """Say why a class that the test rows lack leaves the score undefined, if it does."""
        if self._tested.all():
            return None
        name = getattr(metric_of(self._scorer), "__name__", "")
        if self._tested.sum() == 1 and name.startswith("d2_"):
            return f"{name} divides by the loss of the best constant, which is 0 for one class"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                score = self(np.zeros((targets, self._rows.X.shape[1])), np.zeros(targets))
            except ValueError as error:
                return str(error)
        return None if np.isfinite(score) else f"it gives {score}"
