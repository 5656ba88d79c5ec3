"""Which metadata a search passes on to its splitter and its scorer.

A scorer of scikit-learn's, applied to the held-out rows of a fold.
"""

import copy
import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import (
    MetadataRequest,
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)

from .._selection.search.samples import Rows

Metadata = dict[str, Any]
_ARGUMENTS_OF_FIT = {"sample_weight", "groups", "offset"}


def stated_requests(consumer: Any, method: str) -> Metadata:
    """Return the requests that are set for a method: True, False or an alias, by argument."""
    if not isinstance(routing := get_routing_for_object(consumer), MetadataRequest):
        return {}
    requests = getattr(routing, method).requests
    return {name: alias for name, alias in requests.items() if alias is not None}


def router_to(owner: str, splitter: Any, scorer: Any, with_groups: bool = True) -> MetadataRouter:
    """Return a router from `fit` to the splitter and the scorer, either of which may be None.

    Requests that are not set are left out. They would draw weights into a fit that has declined
    them, or raise an error for metadata that only the fit uses.
    """
    router = MetadataRouter(owner=owner)
    for name, method, consumer in ("splitter", "split", splitter), ("scorer", "score", scorer):
        if isinstance(request := get_routing_for_object(consumer), MetadataRequest):
            request = MetadataRequest(owner=name)
            for argument, alias in stated_requests(consumer, method).items():
                if with_groups or (name, argument) != ("splitter", "groups"):
                    getattr(request, method).add_request(param=argument, alias=alias)
        mapping = MethodMapping().add(caller="fit", callee=method)
        router.add(method_mapping=mapping, **{name: request})
    return router


def _takes_weights(scorer: Any) -> bool:
    arguments = inspect.signature(metric_of(scorer) or scorer).parameters.values()
    return any(each.name == "sample_weight" or each.kind is each.VAR_KEYWORD for each in arguments)


def route(owner: str, splitter: Any, scorer: Any, metadata: Metadata) -> tuple[Metadata, Metadata]:
    """Return the shares of the splitter and of the scorer in the metadata given to `fit`.

    By default the splitter gets the groups and the scorer the weights. Under metadata routing, a
    scorer that states any request gets only what it requests, and a splitter may decline groups.
    """
    given = {name: value for name, value in metadata.items() if value is not None}
    for_splitter: Metadata = {"groups": given.get("groups")}
    for_scorer: Metadata = {}
    is_weighted = scorer is not None and np.any(given.get("sample_weight", 1) != 1)
    if is_weighted and _takes_weights(scorer):
        for_scorer["sample_weight"] = given["sample_weight"]
    if not get_config()["enable_metadata_routing"]:
        if unknown := given.keys() - _ARGUMENTS_OF_FIT:
            raise TypeError(
                f"fit takes {unknown.pop()!r} only under scikit-learn's metadata routing"
            )
        if is_weighted and not for_scorer:
            raise TypeError(
                "scoring must take the argument sample_weight, since fit was given it. To weight "
                "the fits alone, enable scikit-learn's metadata routing"
            )
        return for_splitter, for_scorer

    router = router_to(owner, splitter, scorer)
    consumed = router.consumes("fit", list(given))
    unwanted = _ARGUMENTS_OF_FIT - consumed
    routed = process_routing(router, "fit", **{k: v for k, v in given.items() if k not in unwanted})
    if "groups" in {*consumed, *stated_requests(splitter, "split")} or "groups" not in given:
        for_splitter = {}
    if stated_requests(scorer, "score"):
        for_scorer = {}
    return {**for_splitter, **routed.splitter.split}, {**for_scorer, **routed.scorer.score}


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
