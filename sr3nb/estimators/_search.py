"""Cross-validation over alpha and kappa, for any estimator.

The two estimators that choose their own alpha and kappa.
"""

import copy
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
from sklearn.utils.metadata_routing import MetadataRouter
from sklearn.utils.parallel import Parallel, delayed

from .._inputs import checks, memory
from .._runtime import warnings
from .._selection.search import rules, scaling, sources, strategies
from .._selection.search.grid import Grid
from .._selection.search.samples import Rows
from .._selection.search.settings import DEPTH, DEVIANCE_DEPTH, Settings
from .._sklearn import ConvergenceWarning
from ..regularizers.base import penalty_of
from . import _scoring
from ._base import RelaxedModel
from ._classifier import Classifier
from ._regressor import Regressor
from ._scoring import FoldScorer

TOL = 1e-6
_SUPPORT_TOL = 1e-3  # a support settles long before the last digits of w do
_FLOATS_PER_FIT = 14  # at a search's measured peak, for each kappa, alpha and fold


def _grid(name: str, given: Any, strict: bool) -> np.ndarray:
    values = np.atleast_1d(checks.array(name, given, real=True))
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"{name} must be a nonempty list of numbers")
    checks.number(f"each of {name}", values.min(), strict=strict)
    return values


def _require_room(settings: Settings, source: sources.Source, shape: Any, folds: int) -> None:
    """Refuse a grid whose errors and paths could not fit in memory."""
    kappas, alphas = settings.shape
    floats = _FLOATS_PER_FIT * kappas * folds
    if Grid(settings, source.whole).form is not None:  # an exact path holds all its points at once
        floats += 2 * shape[1] + 4 * min(shape)
    sizes = {"alphas": alphas, "kappas": kappas, "cv": folds}
    name = max(sizes, key=sizes.__getitem__)
    cause = f"{name} gives a search of {alphas:,} alphas by {kappas:,} kappas on {folds:,} folds"
    memory.require_floats(alphas * floats, cause, "use fewer")


def _without_untrained_classes(rows: Rows, splits: Iterable[Any]) -> list[Any]:
    """Take out of each fold's test rows those of a class that its training rows lack.

    Their deviance is infinite for every model. Its computed value tells only where a solve stopped.
    """
    given, kept = list(splits), []
    for train, test in given:
        test = np.arange(len(rows.y))[test]
        untrained = rows.weights[train] @ rows.y[train] == 0
        kept.append((train, test[~rows.y[test][:, untrained].any(axis=1)]))
    return kept if any(test.size for _, test in kept) else given


def _interleaved(y: np.ndarray, count: int) -> PredefinedSplit:
    """Folds with like times and events. Survival data are often sorted, and a fold of near times
    would hardly tell one model from another."""
    if not 2 <= count <= len(y):
        raise ValueError(f"cv must lie between 2 and the {len(y)} rows, got {count}")
    return PredefinedSplit(np.argsort(np.lexsort(y.T)) % count)


class Tuned(RelaxedModel):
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
    # `set_fit_request` takes groups, but by default only the splitter's request draws them.
    __metadata_request__fit = {"groups": False}  # noqa: RUF012

    @property
    def _has_labels(self) -> bool:
        return hasattr(self, "classes_") and (is_classifier(self) or self._form.has_classes)

    def _labels(self, rows: Rows) -> np.ndarray:
        """y, as a splitter and a scorer are to see it."""
        if not self._has_labels:
            return rows.y
        return self.classes_[rows.y.astype(int) if rows.y.ndim == 1 else rows.y.argmax(axis=1)]

    def _consumers(self) -> tuple[Any, Any]:
        """Return the user's splitter and scorer, each None if there is none."""
        if not (self.scoring is None or isinstance(self.scoring, str) or callable(self.scoring)):
            raise TypeError(f"scoring must be one score's name or a function, got {self.scoring!r}")
        scorer = None if self.scoring is None else check_scoring(self, self.scoring)
        return self.cv if hasattr(self.cv, "split") else None, scorer

    def _fit_requests(self) -> dict[str, Any]:
        return _scoring.stated_requests(super().get_metadata_routing(), "fit")

    def get_metadata_routing(self) -> MetadataRouter:
        """As in scikit-learn: what is given to `fit` can be routed to the splitter and scorer."""
        # Groups that `fit` requests itself, perhaps under an alias, are the splitter's groups.
        with_groups = not self._fit_requests().get("groups")
        router = _scoring.router_to(type(self).__name__, *self._consumers(), with_groups)
        return router.add_self_request(self)

    def _for_the_fits(self, name: str, value: Any) -> Any:
        """Return an argument of `fit`; or None if it was declined, and came for others to use."""
        if (
            not get_config()["enable_metadata_routing"]
            or self._fit_requests().get(name) is not False
        ):
            return value
        router = _scoring.router_to(type(self).__name__, *self._consumers())
        return None if router.consumes("fit", [name]) else value

    def _fold_scorers(
        self, scorer: Any, rows: Rows, metadata: dict[str, Any], splits: list[Any]
    ) -> tuple[list[Any], list[FoldScorer]]:
        """Return the splits on which the score is defined, and a scorer for each."""
        if sources.stays_in_blocks(rows.X):
            raise ValueError("scoring is not supported with a Dask X, which is read only once")
        model, rows = copy.copy(self), rows._replace(y=self._labels(rows))
        model.cv = None  # a generator cannot be sent to another process
        kept, scorers, fault = [], [], None
        for split in splits:
            fold = FoldScorer(scorer, model, rows, metadata, split, self._has_labels)
            if why := fold.why_undefined(int(np.prod(self._targets))):
                fault = f"whose test rows lack a class ({why})"
            else:
                kept.append(split)
                scorers.append(fold)
        if not kept:
            raise ValueError(f"scoring is undefined on every fold of cv, {fault}")
        if lost := len(splits) - len(kept):
            message = f"the search leaves out {lost} of {len(splits)} folds: scoring is undefined"
            warnings.warn(f"{message} on those {fault}", UserWarning)
        return kept, scorers

    def _take_fold(self, offset: Any, coefficients: np.ndarray, intercept: np.ndarray) -> None:
        self._keep(coefficients, intercept)
        self._bound_offset = offset
        self.__dict__.pop("feature_names_in_", None)  # the scorer gets an array

    def _settings(self) -> Settings:
        R = penalty_of("regularizer", self._regularizer())
        kinds: tuple[Any, ...] = (self._kind("auto"),)
        if kinds == ("auto",):
            shared = self._targets in ((), (1,)) or self._form.has_classes
            single = R.counts_entries and not R.is_constraint and self.C is None and shared
            kinds = (False,) if R.only_shrinks else (True, False, *["subset"] * single)
        if isinstance(self.alphas, int | np.integer):
            alphas: Any = checks.integer("alphas", self.alphas)
        else:
            alphas = np.sort(_grid("alphas", self.alphas, strict=False))[::-1]
        tol = checks.number("tol", self.tol)
        support_tol = _SUPPORT_TOL if tol == TOL else tol
        if self.search_tol is not None:
            tol = support_tol = checks.number("search_tol", self.search_tol)
        usual = DEPTH if self._form.is_quadratic else DEVIANCE_DEPTH
        depth = usual if self.eps is None else checks.number("eps", self.eps, strict=True)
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
            max_iter=checks.integer("max_iter", self.max_iter),
            depth=depth,
            by_deviance=not self._form.is_quadratic,
            scorer=None,
        )

    def _splits(self, rows: Rows, metadata: dict[str, Any]) -> list[Any]:
        y = self._labels(rows)
        splitter = check_cv(self.cv, y, classifier=is_classifier(self))
        if self._form.is_shift_invariant and isinstance(self.cv, int | np.integer | None):
            splitter = _interleaved(y, splitter.get_n_splits())
        X = np.empty((len(rows.y), 0)) if sources.stays_in_blocks(rows.X) else rows.X
        splits = splitter.split(X, y, **metadata)
        if self.scoring is None and self._has_labels and rows.y.ndim == 2 and self.fit_intercept:
            splits = _without_untrained_classes(rows, splits)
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
        """Search, then fit to all the rows.

        `groups` go to the splitter, and `sample_weight` to the scorer as well as the fits. Under
        metadata routing, each of the two gets what it requests, from these or from `params`.
        """
        rule = checks.choice("rule", self.rule, rules.RULES)
        verbose = checks.integer(
            "verbose", self.verbose + 0 if isinstance(self.verbose, bool) else self.verbose, low=0
        )
        others = "alphas, kappas or folds", "targets or classes in y"
        with warnings.given_as(ConvergenceWarning), memory.explained("X", X, *others):
            X, y, sample_weight, offset, groups, *values = self._read_for_fit(
                X, y=y, sample_weight=sample_weight, offset=offset, groups=groups, **params
            )
            params = dict(zip(params, values, strict=True))
            own = {"sample_weight": sample_weight, "offset": offset}
            rows = self._rows(X, y, *(self._for_the_fits(*item) for item in own.items()))
            settings, (splitter, scorer) = self._settings(), self._consumers()
            if sample_weight is not None:
                weights = checks.sample_weight(sample_weight, len(rows.y))
                own["sample_weight"] = np.ones(len(rows.y)) if weights is None else weights
            for_splitter, for_scorer = _scoring.route(
                type(self).__name__, splitter, scorer, own | params | {"groups": groups}
            )
            splits = self._splits(rows, for_splitter)
            if scorer is not None:
                splits, scorers = self._fold_scorers(scorer, rows, for_scorer, splits)
                settings = settings._replace(scorer=scorers)
            source = sources.source_of(rows, self._preparation(), splits)
            _require_room(settings, source, rows.X.shape, len(splits))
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
                    warnings.warn(cause, UserWarning)
        return self


class SR3RegressorCV(Regressor, Tuned):
    """`SR3Regressor`, with alpha and kappa chosen by cross-validation.

    Parameters
    ----------
    alphas : int or array_like
        The alphas, or how many to spread from the largest useful one to where the threshold is
        `eps` times as high. Each fold scales that grid by its own training rows.
    kappas : array_like, optional
        By default 0.1, 1 and 10 times `SR3Regressor`'s, scaled in the same way. With another
        `loss`, 1 and 100 times.
    rule : {"capped", "1se", "min"}
        "min" takes the least mean error. "1se" takes the sparsest model within one standard error
        of it. "capped" does the same, but gives up at most 0.005 of R^2; with another `loss`,
        at most 0.5% of the least deviance.
    cv : int, splitter or iterable, optional
        As in scikit-learn: 5 folds by default, not shuffled. For "cox", a number of folds are dealt
        in the order of event and time.
    n_jobs : int, optional
        The folds to run at once, through joblib.
    progress : bool
        Show a progress bar over the folds.
    refit : bool, "auto", "subset" or "dense"
        As for `SR3Regressor`. "auto" refits, with two exceptions. It takes w where that predicts
        better than any refit by 0.01 of R^2 plus two standard errors, as when the truth is many
        weak effects. It takes the subset where the held-out rows bear that out. "dense" searches
        kappas from a faint ridge to the lasso, for the least error whatever the `rule`. With
        another `loss`, "auto" applies the `rule` to refits and w alike.
    search_tol : float, optional
        The tolerance of the folds' solves. By default it is `tol`; but while `tol` is 1e-6, its
        default, it is 1e-3 for the solves that only have to find a support for the refit, and
        for all of them with another `loss`.
    eps : float, optional
        The depth of the grid of alphas; by default 1e-3, or 1e-4 with another `loss`.
    scoring : str or callable, optional
        A score of scikit-learn's to choose by, in the place of the squared error or the deviance.
        "capped" then gives up at most 0.5% of the gain over the empty model.
    verbose : bool or int
        Print each fold's best error, and the choice.
    regularizer, C, fit_intercept, standardize, linear_solver, tol, max_iter, n_threads
        As for `SR3Regressor`.
    loss, positive, random_state
        As for `SR3Regressor`. To shuffle the folds, pass a splitter as `cv`.

    Attributes
    ----------
    alpha_, kappa_ : float
        The choice.
    refit_ : bool or str
        The value of `refit` to which `coef_` belongs.
    kappas_ : ndarray, shape (n_kappas,)
    alphas_ : ndarray, shape (n_kappas, n_alphas)
    mse_path_ : ndarray, shape (n_kappas, n_alphas, n_folds)
        The held-out squared error, mean deviance, or minus the score; NaN at the points that the
        search passed over. They are those of `refit_`; but where "auto" took the subset, which
        starts from one point alone, they are those of its closest rival.
    coef_, intercept_, x_, w_, n_iter_
        As for `SR3Regressor`, fitted to all the rows.
    """

    def __init__(
        self,
        *,
        alphas: int | ArrayLike = 40,
        kappas: ArrayLike | None = None,
        rule: str = "capped",
        cv: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
        regularizer: Any = None,
        C: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        refit: bool | str = "auto",
        linear_solver: str = "auto",
        tol: float = TOL,
        max_iter: int = 20_000,
        n_threads: int | None = None,
        search_tol: float | None = None,
        loss: Any = "least_squares",
        positive: bool = False,
        eps: float | None = None,
        scoring: Any = None,
        random_state: Any = None,
        verbose: int = False,
    ) -> None:
        self.alphas, self.kappas, self.rule = alphas, kappas, rule
        self.cv, self.n_jobs, self.progress = cv, n_jobs, progress
        self.regularizer, self.C, self.refit = regularizer, C, refit
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.linear_solver, self.tol, self.max_iter = linear_solver, tol, max_iter
        self.n_threads, self.search_tol = n_threads, search_tol
        self.positive, self.eps, self.scoring = positive, eps, scoring
        self.random_state, self.verbose = random_state, verbose
        self.loss = loss


class SR3ClassifierCV(Classifier, Tuned):
    """`SR3Classifier`, with alpha and kappa chosen by the deviance on held-out rows.

    Parameters
    ----------
    cv : int, splitter or iterable, optional
        As in scikit-learn: 5 stratified folds by default, not shuffled.
    multi_class : {"multinomial", "ovr"}
        As for `SR3Classifier`, but for the default.
    class_weight : "balanced" or dict, optional
        As for `SR3Classifier`. It weighs the held-out deviance too, but not a `scoring`.
    alphas, kappas, rule, refit, search_tol, eps, scoring, n_jobs, progress, verbose
        As for `SR3RegressorCV` with another loss than least squares.
    regularizer, C, fit_intercept, standardize, positive, random_state
        As for `SR3Regressor`. `C` is a matrix, and not the `C` of `LogisticRegression`.
    linear_solver, tol, max_iter, n_threads
        As for `sr3nb.solve`.

    Attributes
    ----------
    classes_, coef_, intercept_, x_, w_, n_iter_
        As for `SR3Classifier`.
    alpha_, kappa_, refit_, alphas_, kappas_, mse_path_
        As for `SR3RegressorCV`. The mean deviance in `mse_path_` is twice the log loss.
    """

    def __init__(
        self,
        *,
        alphas: int | ArrayLike = 40,
        kappas: ArrayLike | None = None,
        rule: str = "capped",
        cv: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
        regularizer: Any = None,
        C: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        refit: bool | str = "auto",
        linear_solver: str = "auto",
        tol: float = TOL,
        max_iter: int = 20_000,
        n_threads: int | None = None,
        search_tol: float | None = None,
        multi_class: str = "multinomial",
        class_weight: Any = None,
        positive: bool = False,
        eps: float | None = None,
        scoring: Any = None,
        random_state: Any = None,
        verbose: int = False,
    ) -> None:
        self.alphas, self.kappas, self.rule = alphas, kappas, rule
        self.cv, self.n_jobs, self.progress = cv, n_jobs, progress
        self.regularizer, self.C, self.refit = regularizer, C, refit
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.linear_solver, self.tol, self.max_iter = linear_solver, tol, max_iter
        self.n_threads, self.search_tol = n_threads, search_tol
        self.positive, self.eps, self.scoring = positive, eps, scoring
        self.random_state, self.verbose = random_state, verbose
        self.multi_class, self.class_weight = multi_class, class_weight
