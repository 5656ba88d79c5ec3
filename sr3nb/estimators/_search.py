"""Cross-validation over alpha and kappa, for any estimator."""

import copy
import inspect
import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import PredefinedSplit, check_cv
from sklearn.utils.metadata_routing import (
    UNUSED,
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)
from sklearn.utils.parallel import Parallel, delayed

from .. import _checks, _room, _warnings
from .._sklearn import ConvergenceWarning
from .._tuning import rules, scaling, sources, strategies
from .._tuning.samples import Rows
from .._tuning.settings import DEPTH, DEVIANCE_DEPTH, Settings
from ..regularizers.base import penalty_of
from ._model import Model

TOL = 1e-6
_SUPPORT_TOL = 1e-3  # a support settles long before the last digits of w do


def _grid(name: str, given: Any, strict: bool) -> np.ndarray:
    values = np.atleast_1d(_checks.array(name, given, real=True))
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"{name} must be a nonempty list of numbers")
    _checks.number(f"each of {name}", values.min(), strict=strict)
    return values


def _takes_weights(scorer: Any) -> bool:
    arguments = inspect.signature(scorer).parameters.values()
    return any(each.name == "sample_weight" or each.kind is each.VAR_KEYWORD for each in arguments)


def _interleaved(y: np.ndarray, count: int) -> PredefinedSplit:
    """Folds with like times and events. Survival data are often sorted, and a fold of near times
    would hardly tell one model from another."""
    if not 2 <= count <= len(y):
        raise ValueError(f"cv must lie between 2 and the {len(y)} rows, got {count}")
    return PredefinedSplit(np.argsort(np.lexsort(y.T)) % count)


class Tuned(Model):
    alphas: Any
    kappas: Any
    rule: str
    cv: Any
    n_jobs: int | None
    progress: bool
    # For pickles of 0.1.0.
    search_tol: float | None = None
    eps: float | None = None
    scoring: Any = None
    verbose: int = False
    __metadata_request__fit = {"groups": UNUSED}  # noqa: RUF012  (they are the splitter's)

    def _labels(self, rows: Rows) -> np.ndarray:
        """y, as a splitter and a scorer are to see it."""
        if not hasattr(self, "classes_") or not (is_classifier(self) or self._form.has_classes):
            return rows.y
        return self.classes_[rows.y.astype(int) if rows.y.ndim == 1 else rows.y.argmax(axis=1)]

    def get_metadata_routing(self) -> MetadataRouter:
        """As in scikit-learn: what is given to `fit` can be routed on to the splitter."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        to_split = MethodMapping().add(caller="fit", callee="split")
        return router.add(splitter=check_cv(self.cv), method_mapping=to_split)

    def _scorer(self, rows: Rows, sample_weight: Any) -> Any:
        if self.scoring is None:
            return None
        if not (isinstance(self.scoring, str) or callable(self.scoring)):
            raise TypeError(f"scoring must be one score's name or a function, got {self.scoring!r}")
        if sources.stays_in_blocks(rows.X):
            raise ValueError("scoring is not supported with a Dask X, which is read only once")
        scorer, weights = (
            check_scoring(self, self.scoring),
            _checks.sample_weight(sample_weight, len(rows.y)),
        )
        model = copy.copy(self)
        model.cv = None  # a generator cannot be sent to another process
        given = rows._replace(y=self._labels(rows), weights=weights)  # type: ignore[arg-type]
        if weights is not None and not _takes_weights(scorer):
            raise TypeError("scoring must take the argument sample_weight, since fit was given it")
        return partial(model._score_fold, scorer, given)  # noqa: SLF001

    def _score_fold(self, scorer: Any, given: Rows, rows: np.ndarray, *fit: np.ndarray) -> float:
        """A `held_out.Scorer`, once the first two arguments are bound."""
        model = copy.copy(self)
        model._take_fold(None if given.offset is None else given.offset[rows], *fit)  # noqa: SLF001
        weights = {} if given.weights is None else {"sample_weight": given.weights[rows]}
        return float(scorer(model, given.X[rows], given.y[rows], **weights))

    def _take_fold(self, offset: Any, coefficients: np.ndarray, intercept: np.ndarray) -> None:
        self._keep(coefficients, intercept)
        self._bound_offset = offset
        self.__dict__.pop("feature_names_in_", None)  # the scorer gets an array

    def _settings(self, scorer: Any) -> Settings:
        R = penalty_of("regularizer", self._regularizer())
        kinds: tuple[Any, ...] = (self._kind("auto"),)
        if kinds == ("auto",):
            shared = self._targets in ((), (1,)) or self._form.has_classes
            single = R.counts_entries and not R.is_constraint and self.C is None and shared
            kinds = (False,) if R.only_shrinks else (True, False, *["subset"] * single)
        if isinstance(self.alphas, int | np.integer):
            alphas: Any = _checks.integer("alphas", self.alphas)
        else:
            alphas = np.sort(_grid("alphas", self.alphas, strict=False))[::-1]
        tol = _checks.number("tol", self.tol)
        support_tol = _SUPPORT_TOL if tol == TOL else tol
        if self.search_tol is not None:
            tol = support_tol = _checks.number("search_tol", self.search_tol)
        usual = DEPTH if self._form.is_quadratic else DEVIANCE_DEPTH
        depth = usual if self.eps is None else _checks.number("eps", self.eps, strict=True)
        if depth >= 1:
            raise ValueError(f"eps must be below 1, got {self.eps!r}")
        if self.eps is not None and np.ndim(alphas):
            raise ValueError(
                "eps is not supported with a list of alphas, which sets the depth itself"
            )
        return Settings(
            R=R,
            alphas=alphas,
            kappas=None if self.kappas is None else _grid("kappas", self.kappas, strict=True),
            kinds=kinds,
            tol=tol,
            support_tol=support_tol,
            max_iter=_checks.integer("max_iter", self.max_iter),
            depth=depth,
            by_deviance=not self._form.is_quadratic,
            scorer=scorer,
        )

    def _splits(self, rows: Rows, **metadata: Any) -> list[Any]:
        given = {name: value for name, value in metadata.items() if value is not None}
        y = self._labels(rows)
        # First, since a generator can be read only once.
        splitter = check_cv(self.cv, y, classifier=is_classifier(self))
        if self._form.ignores_a_level and isinstance(self.cv, int | np.integer | None):
            splitter = _interleaved(y, splitter.get_n_splits())
        if get_config()["enable_metadata_routing"]:
            if not get_routing_for_object(splitter).consumes("split", ["sample_weight"]):
                given.pop("sample_weight", None)  # we use it ourselves, asked for or not
            for_splitter = process_routing(self, "fit", **given).splitter.split
        elif unknown := given.keys() - {"groups", "sample_weight"}:
            raise TypeError(
                f"fit takes {unknown.pop()!r} only under scikit-learn's metadata routing"
            )
        else:
            for_splitter = {"groups": metadata["groups"]}
        X = np.empty((len(rows.y), 0)) if sources.stays_in_blocks(rows.X) else rows.X
        splits = splitter.split(X, y, **for_splitter)
        return sources.usable_splits(rows, self._preparation(), splits, self.scoring is None)

    def _run(self, function: Callable[..., Any], calls: list[tuple[Any, ...]]) -> Iterable[Any]:
        if effective_n_jobs(self.n_jobs) == 1:
            return (function(*arguments) for arguments in calls)
        # Not every back end of joblib can return results as they come.
        parallel = Parallel(self.n_jobs, return_as="generator" if self.progress else "list")
        return parallel(delayed(function)(*arguments) for arguments in calls)

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: Any = None,
        offset: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Search, then fit to all the rows. `groups` and routed `params` go to the splitter."""
        rule = _checks.choice("rule", self.rule, rules.RULES)
        verbose = _checks.integer(
            "verbose", self.verbose + 0 if isinstance(self.verbose, bool) else self.verbose, low=0
        )
        with _warnings.given_as(ConvergenceWarning), _room.explained("X", X):
            rows = self._rows(X, y, sample_weight, offset)
            settings = self._settings(self._scorer(rows, sample_weight))
            splits = self._splits(rows, groups=groups, sample_weight=sample_weight, **params)
            source = sources.source_of(rows, self._preparation(), splits)
            held_out = [rows.weights[test] for _, test in splits]
            tell = partial(print, file=sys.stderr) if verbose else None
            search = strategies.DevianceSearch if settings.by_deviance else strategies.SquaresSearch
            choice = search(
                settings, source, held_out, rule, self._run, self.progress, tell
            ).choice()
            self.kappas_, self.alphas_, self.mse_path_ = choice.kappas, choice.alphas, choice.errors
            self.alpha_, self.refit_ = choice.alpha, choice.refit
            self._fit_at(source.final, choice.alpha, choice.kappa, choice.refit, w0=choice.w0)
            if not self.standardize:
                whole, fit = source.whole, np.ascontiguousarray(np.atleast_2d(self.coef_))
                if cause := scaling.swamped_search(
                    rows.X, whole.squares, fit, whole.near, whole.observations
                ):
                    _warnings.warn(cause, UserWarning)
        return self
