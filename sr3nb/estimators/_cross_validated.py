"""The base class of the estimators that choose alpha and kappa by cross-validation.

The search itself is in `_selection.search`, which knows nothing of scikit-learn. This module gives
it the settings, the folds and their scorers, and then fits its choice to all the rows.
"""

import copy
import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import PredefinedSplit, check_cv
from sklearn.utils import check_random_state
from sklearn.utils.metadata_routing import MetadataRouter
from sklearn.utils.parallel import Parallel, delayed

from .._inputs import checks, dask_frames, labels, memory
from .._inputs.progress import progress_bar
from .._penalties.base import Penalty
from .._runtime import warnings
from .._selection.search import sources
from .._selection.search.held_out import KEPT_ROWS
from .._selection.search.pattern import Choice, Search
from .._selection.search.rule import RULES
from .._selection.search.samples import Rows, Sample
from .._selection.search.settings import BLENDS, DEPTH, ByTerm, Refit, Settings
from .._selection.search.splits import DEFAULT_FOLDS, shuffled_folds
from .._selection.variances import kappas_of_terms
from .._sklearn import ConvergenceWarning
from ..regularizers.base import penalty_of
from . import _kappas, _routing
from ._relaxed import RelaxedModel
from ._scoring import FoldScorer

# Held-out errors settle long before the last digits of w do, so the folds' solves stop here.
_SEARCH_TOL = 3e-3
# A `tol` below this asks for more than the usual accuracy, so it holds for those solves too.
_STRICT_TOL = 1e-6
_FLOATS_PER_SCORE = 60  # The objects that hold a candidate's score on a fold, besides its losses.


def _checked_grid(name: str, given: Any, strict: bool) -> np.ndarray:
    """Return a list of numbers as a vector. They must be at least 0, or above it if `strict`."""
    values = np.atleast_1d(checks.array(name, given, real=True))
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"{name} must be a nonempty list of numbers")
    checks.number(f"each of {name}", values.min(), strict=strict)
    return values


def _require_memory_for_grid(settings: Settings, shape: Any, folds: int) -> None:
    """Refuse a grid whose solutions and scores could not fit in memory. `shape` is that of X."""
    kappas, alphas = 1 if settings.kappas is None else settings.kappas.size, settings.places
    losses = min(shape[0], folds * KEPT_ROWS)
    floats_per_point = 3 * shape[1] + len(settings.refits) * (
        folds * _FLOATS_PER_SCORE + 3 * losses
    )
    sizes = {"alphas": alphas, "kappas": kappas, "cv": folds}
    name = max(sizes, key=sizes.__getitem__)
    cause = f"{name} gives a search of {alphas:,} alphas by {kappas:,} kappas on {folds:,} folds"
    memory.require_floats(alphas * kappas * floats_per_point, cause, "use fewer")


def _without_untrained_classes(rows: Rows, splits: Iterable[Any]) -> list[Any]:
    """Take out of each fold's test rows those of a class that its training rows lack.

    Their deviance is infinite for every model. Its computed value tells only where a solve stopped.
    If that would leave no test row in any fold, the splits are returned as they are.
    """
    given = list(splits)
    kept = []
    for train, test in given:
        test = np.arange(len(rows.y))[test]
        untrained = rows.weights[train] @ rows.y[train] == 0
        kept.append((train, test[~rows.y[test][:, untrained].any(axis=1)]))
    return kept if any(test.size for _, test in kept) else given


class CrossValidatedModel(RelaxedModel):
    """An estimator whose `fit` chooses alpha, kappa and the kind of refit on held-out rows."""

    alphas: Any
    kappas: Any
    rule: str
    cv: Any
    n_jobs: int | None
    progress: bool
    # The defaults for pickles of 0.1.0.
    search_tol: float | None = None
    eps: float | None = None
    scoring: Any = None
    verbose: int = False
    # `set_fit_request` takes groups, but by default they are routed only if the splitter asks.
    __metadata_request__fit = {"groups": False}  # noqa: RUF012

    def _needs_entries(self) -> bool:
        return self.scoring is not None

    def _standardize(self) -> bool | str:
        """Listed alphas or kappas are in the user's units, so "auto" then scales nothing."""
        standardize = super()._standardize()
        is_listed = np.ndim(self._checked_alphas()) or self.kappas is not None
        return False if standardize == "auto" and is_listed else standardize

    # The settings of the search.

    def _candidate_refits(self, penalty: Penalty, in_blocks: bool) -> tuple[Refit, ...]:
        """Return the values of `refit` among which the search chooses."""
        refit = self._checked_refit("auto")
        if refit != "auto":
            return (refit,)
        if penalty.only_shrinks:
            return (False,)
        has_one_support = self._targets in ((), (1,)) or self._loss_class.has_classes
        picks_columns = penalty.selects_entries and not penalty.is_constraint and self.C is None
        has_entries = self._loss_class.is_quadratic or not in_blocks
        return (*BLENDS, "subset") if has_one_support and picks_columns and has_entries else BLENDS

    def _checked_alphas(self) -> int | np.ndarray:
        """Return how many alphas to try, or the alphas themselves in falling order."""
        if isinstance(self.alphas, int | np.integer):
            return checks.integer("alphas", self.alphas)
        return np.sort(_checked_grid("alphas", self.alphas, strict=False))[::-1]

    def _fold_tolerance(self, lists_alphas: bool) -> float:
        """Return the tolerance of the folds' solves."""
        tol = checks.number("tol", self.tol)
        if self.search_tol is not None:
            return checks.number("search_tol", self.search_tol)
        is_strict = tol < _STRICT_TOL or (lists_alphas and self._loss_class.is_quadratic)
        return tol if is_strict else max(tol, _SEARCH_TOL)

    def _grid_depth(self, alphas: int | np.ndarray) -> float:
        """Return the ratio of the grid's last threshold to its first."""
        if self.eps is None:
            return DEPTH
        depth = checks.number("eps", self.eps, strict=True)
        if depth >= 1:
            raise ValueError(f"eps must be below 1, got {self.eps!r}")
        if np.ndim(alphas):
            raise ValueError(
                "eps is not supported with a list of alphas, which sets the depth itself"
            )
        return depth

    def _settings(self, in_blocks: bool, has_groups: bool) -> Settings:
        penalty = penalty_of("regularizer", self._regularizer())
        refits = self._candidate_refits(penalty, in_blocks)
        alphas = self._checked_alphas()
        kappas = None if self.kappas is None else _checked_grid("kappas", self.kappas, strict=True)
        rule = checks.choice("rule", self.rule, RULES)
        lists_alphas = bool(np.ndim(alphas))
        is_listed = lists_alphas or kappas is not None
        return Settings(
            R=penalty,
            alphas=alphas,
            kappas=kappas,
            refits=refits,
            rule=rule,
            tol=self._fold_tolerance(lists_alphas),
            max_iter=checks.integer("max_iter", self.max_iter),
            depth=self._grid_depth(alphas),
            every_fold=is_listed or has_groups or self.cv is not None or rule == "1se",
        )

    def _with_kappas_of_terms(self, settings: Settings, sample: Sample) -> tuple[Settings, Any]:
        """Return the settings with a kappa for each term, and those kappas, if that applies."""
        layout, regularizer = self._layout, self._regularizer()
        is_wanted = settings.refits == ("dense",) and settings.kappas is None
        if not is_wanted or layout is None or _kappas.why_unsupported(layout, regularizer, self.C):
            return settings, None
        found = kappas_of_terms(sample.task, layout, sample.observations) / sample.total
        kappas = dict(zip(layout.names, found.tolist(), strict=True))
        diagonal = _kappas.diagonal_of_c(kappas, layout)
        penalty = penalty_of("regularizer", _kappas.for_diagonal_c(regularizer, diagonal))
        return settings._replace(R=penalty, by_term=ByTerm(diagonal, sample.total)), kappas

    # Metadata routing.

    def _splitter_and_scorer(self) -> tuple[Any, Any]:
        """Return the user's splitter and scorer, each None if there is none."""
        if not (self.scoring is None or isinstance(self.scoring, str) or callable(self.scoring)):
            raise TypeError(f"scoring must be one score's name or a function, got {self.scoring!r}")
        splitter = self.cv if hasattr(self.cv, "split") else None
        scorer = None if self.scoring is None else check_scoring(self, self.scoring)
        return splitter, scorer

    def _fit_requests(self) -> dict[str, Any]:
        return _routing.stated_requests(super().get_metadata_routing(), "fit")

    def get_metadata_routing(self) -> MetadataRouter:
        """Return the router that passes the metadata of `fit` on to the splitter and the scorer."""
        router = _routing.router_to(
            type(self).__name__,
            *self._splitter_and_scorer(),
            fit_requests_groups=bool(self._fit_requests().get("groups")),
        )
        return router.add_self_request(self)

    def _unless_declined(self, name: str, value: Any) -> Any:
        """Return an argument of `fit`, or None if it was passed only for the splitter or scorer.

        That is so under metadata routing, if `fit` declines it and one of them requests it.
        """
        if not _routing.is_enabled() or self._fit_requests().get(name) is not False:
            return value
        router = _routing.router_to(type(self).__name__, *self._splitter_and_scorer())
        return None if router.consumes("fit", [name]) else value

    # The folds.

    @property
    def _has_labels(self) -> bool:
        return hasattr(self, "classes_") and (is_classifier(self) or self._loss_class.has_classes)

    def _decoded_y(self, rows: Rows) -> np.ndarray:
        """Return y as a splitter or a scorer expects it, with labels in place of indicators."""
        if not self._has_labels:
            return rows.y[:, :2] if self._loss_class.is_survival else rows.y
        return self.classes_[rows.y.astype(int) if rows.y.ndim == 1 else rows.y.argmax(axis=1)]

    def _default_splitter(self, rows: Rows, groups: Any) -> PredefinedSplit:
        """Return shuffled folds that share out the classes or events, and keep groups whole."""
        count = DEFAULT_FOLDS if self.cv is None else checks.integer("cv", self.cv, low=2)
        used = np.flatnonzero(rows.weights)
        y, classes, strata = rows.y[used], np.zeros(used.size, np.int8), None
        if self._loss_class.is_survival:
            classes = y[:, 1].astype(int)
            strata = y[:, 2].astype(int) if y.shape[1] > 2 else None
        elif self._has_labels:
            classes = y.astype(int) if y.ndim == 1 else y.argmax(axis=1)
        if groups is not None:
            groups = labels.encoded("groups", groups, len(rows.y)).codes[used]
        random = check_random_state(0 if self.random_state is None else self.random_state)
        folds = np.full(len(rows.y), -1)
        folds[used] = shuffled_folds(count, random, classes, groups, strata)
        filled, needed = folds.max() + 1, 2 if self.cv is None else count
        if filled < needed:
            units = "n_samples" if groups is None else "groups"
            raise ValueError(f"cv needs {needed} folds, but there are only {units}={filled}")
        return PredefinedSplit(folds)

    def _splits(self, rows: Rows, metadata: dict[str, Any]) -> list[Any]:
        """Return the training and test indices of each usable fold."""
        if isinstance(self.cv, int | np.integer | None):
            splits = self._default_splitter(rows, metadata.get("groups")).split()
        else:
            X = np.empty((len(rows.y), 0)) if dask_frames.is_dask(rows.X) else rows.X
            splits = check_cv(self.cv).split(X, self._decoded_y(rows), **metadata)
        if self.scoring is None and self._has_labels and rows.y.ndim == 2 and self.fit_intercept:
            splits = _without_untrained_classes(rows, splits)
        return sources.usable_splits(rows, self._preparation(), splits, self.scoring is None)

    def _fold_scorers(
        self, scorer: Any, rows: Rows, metadata: dict[str, Any], splits: list[Any]
    ) -> tuple[list[Any], list[FoldScorer]]:
        """Return the splits on which the score is defined, and a scorer for each."""
        model = copy.copy(self)
        model._loss = "cox" if self._loss_class.is_survival else self._loss  # noqa: SLF001
        model.cv = None  # a generator cannot be sent to another process
        strata = rows.y[:, 2] if self._baselines and self._baselines.labels else None
        rows = rows._replace(y=self._decoded_y(rows))
        kept, scorers, fault = [], [], None
        for split in splits:
            fold = FoldScorer(scorer, model, rows, strata, metadata, split, self._has_labels)
            if reason := fold.why_undefined(n_targets=int(np.prod(self._targets))):
                fault = f"whose test rows lack a class ({reason})"
            else:
                kept.append(split)
                scorers.append(fold)
        if not kept:
            raise ValueError(f"scoring is undefined on every fold of cv, {fault}")
        if lost := len(splits) - len(kept):
            message = f"the search leaves out {lost} of {len(splits)} folds: scoring is undefined"
            warnings.warn(f"{message} on those {fault}", UserWarning)
        return kept, scorers

    def _folds(self, rows: Rows, metadata: dict[str, Any]) -> tuple[list[Any], Any]:
        """Return the splits, and the list of their scorers or None. `metadata` is that of `fit`."""
        splitter, scorer = self._splitter_and_scorer()
        if metadata["sample_weight"] is not None:
            weights = checks.row_weights(metadata["sample_weight"], len(rows.y))
            metadata = metadata | {"sample_weight": weights}
        for_splitter, for_scorer = _routing.route(type(self).__name__, splitter, scorer, metadata)
        splits = self._splits(rows, for_splitter)
        if scorer is None:
            return splits, None
        return self._fold_scorers(scorer, rows, for_scorer, splits)

    # The search.

    def _starmap(
        self, in_threads: bool, function: Callable[..., Any], calls: list[tuple[Any, ...]]
    ) -> Iterable[Any]:
        """Return ``function(*arguments)`` for each call in order, from `n_jobs` workers."""
        if effective_n_jobs(self.n_jobs) == 1:
            return (function(*arguments) for arguments in calls)
        # Not every back end of joblib can return results as they come.
        return_as = "generator" if self.progress else "list"
        parallel = Parallel(
            self.n_jobs, return_as=return_as, require="sharedmem" if in_threads else None
        )
        return parallel(delayed(function)(*arguments) for arguments in calls)

    def _search(self, settings: Settings, source: sources.Source) -> Choice:
        """Run the search, with the progress bar and the log that were asked for."""
        verbose = int(self.verbose) if isinstance(self.verbose, bool) else self.verbose
        is_verbose = checks.integer("verbose", verbose, low=0) > 0
        with progress_bar(self.progress, source.folds, "fold") as bar:

            def on_fold(number: int, least: float) -> None:
                if bar is not None:
                    bar.update()
                if is_verbose:
                    print(f"fold {number + 1}: least error {least:.5g}", file=sys.stderr)

            # Blocks on Dask's workers cannot be sent to joblib's processes.
            run = partial(self._starmap, source.whole.is_remote)
            choice = Search(settings, source, run, on_fold).choice()
            if bar is not None:
                bar.total = bar.n  # The search may have needed fewer folds.
        if is_verbose:
            kappa = "by term" if settings.by_term else f"{choice.kappa:.4g}"
            chosen = f"alpha={choice.alpha:.4g}, kappa={kappa}, refit={choice.refit!r}"
            print(f"chosen: {chosen}", file=sys.stderr)
        return choice

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: Any = None,
        offset: ArrayLike | None = None,
        *,
        strata: Any = None,
        **params: Any,
    ) -> Self:
        """Choose alpha and kappa by cross-validation, and then fit to all the rows.

        Parameters
        ----------
        X : array_like, sparse matrix, table or Dask collection, shape (n_samples, n_features)
            The features. A sparse X stays sparse.
        y : array_like, shape (n_samples,) or (n_samples, n_targets)
            The responses, or a classifier's labels. For the loss "cox", y has two columns: time
            and event.
        sample_weight : array_like, shape (n_samples,), optional
            Multiplies each row's loss, in the fits and in the held-out errors. A `scoring` gets
            the weights too.
        groups : array_like, shape (n_samples,), optional
            A label for each row. The default folds keep each group whole; a splitter gets them.
        offset : float or array_like, optional
            A known term that is added to each row's linear predictor, such as the logarithm of an
            exposure for counts. Predictions then require an offset too.
        strata : array_like, shape (n_samples,), optional
            For the loss "cox", a label for each row. Each stratum has a baseline hazard of its own.
        **params
            Further metadata, which needs scikit-learn's metadata routing. The splitter and the
            scorer then get what they request, from these or from the arguments above.

        Returns
        -------
        self
            The fitted estimator.
        """
        metadata = {"sample_weight": sample_weight, "offset": offset, "groups": groups} | params
        other_sizes = "alphas, kappas or folds", "targets or classes in y"
        with warnings.given_as(ConvergenceWarning), memory.explained("X", X, *other_sizes):
            X, y, strata, *values = self._read_for_fit(X, y=y, strata=strata, **metadata)
            metadata = dict(zip(metadata, values, strict=True))
            sample_weight = self._unless_declined("sample_weight", metadata["sample_weight"])
            offset = self._unless_declined("offset", metadata["offset"])
            rows = self._begin_fit(X, y, sample_weight, offset, strata)

            settings = self._settings(dask_frames.is_dask(rows.X), metadata["groups"] is not None)
            fitted_rows = self._in_common_units(rows)
            splits, scorers = self._folds(rows, metadata)
            _require_memory_for_grid(settings, rows.X.shape, len(splits))
            source = sources.source_of(fitted_rows, self._preparation(), splits)
            settings, by_term = self._with_kappas_of_terms(settings, source.whole)
            choice = self._search(settings._replace(scorers=scorers), source)

            self.kappas_ = np.array([[*by_term.values()]]) if by_term else choice.kappas
            self.alphas_ = choice.alphas
            self.mse_path_ = choice.errors
            self.alpha_ = choice.alpha
            self.refit_ = choice.refit
            self.standardize_ = self._standardize()
            kappa = by_term or choice.kappa
            self._fit_at(source.final, choice.alpha, kappa, choice.refit, choice.w0)
            self._end_fit(rows)
        return self
