"""Cross-validation over alpha and kappa."""

from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import (
    UNUSED,
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)
from sklearn.utils.parallel import Parallel, delayed

from .. import _checks, _warnings
from .._sklearn import ConvergenceWarning
from .._tuning import cross_validation, rules, scaling, sources
from .._tuning.grid import Settings
from .._tuning.samples import Rows
from ..regularizers.base import penalty_of
from ._regressor import Regressor

_TOL = 1e-6
_SUPPORT_TOL = 1e-3  # a support settles long before the last digits of w do


def _grid(name: str, given: Any, strict: bool) -> np.ndarray:
    values = np.atleast_1d(_checks.array(name, given, real=True))
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"{name} must be a nonempty list of numbers")
    _checks.number(f"each of {name}", values.min(), strict=strict)
    return values


class SR3RegressorCV(Regressor):
    """`SR3Regressor`, with alpha and kappa chosen by cross-validation.

    Parameters
    ----------
    alphas : int or array_like
        The alphas, or how many to spread from the largest useful one to where the threshold is a
        thousandth as high. Each fold scales that grid by its own training rows.
    kappas : array_like, optional
        By default 0.1, 1 and 10 times `SR3Regressor`'s, scaled in the same way.
    rule : {"capped", "1se", "min"}
        "min" takes the least mean error. "1se" takes the sparsest model within one standard error
        of it. "capped" does the same, but gives up at most 0.005 of R^2.
    cv : int, splitter or iterable, optional
        As in scikit-learn: 5 folds by default, not shuffled.
    n_jobs : int, optional
        The folds to run at once, through joblib.
    progress : bool
        Show a progress bar over the folds.
    refit : bool, "auto", "subset" or "dense"
        As for `SR3Regressor`. "auto" refits, with two exceptions. It takes w where that predicts
        better than any refit by 0.01 of R^2 plus two standard errors, as when the truth is many
        weak effects. It takes the subset where the held-out rows bear that out. "dense" searches
        kappas from a faint ridge to the lasso, for the least error whatever the `rule`.
    search_tol : float, optional
        The tolerance of the folds' solves. By default it is `tol`; but while `tol` is 1e-6, its
        default, it is 1e-3 for the solves that only have to find a support for the refit.
    regularizer, C, fit_intercept, standardize, linear_solver, tol, max_iter, n_threads
        As for `SR3Regressor`.

    Attributes
    ----------
    alpha_, kappa_ : float
        The choice.
    refit_ : bool or str
        The value of `refit` to which `coef_` belongs.
    kappas_ : ndarray, shape (n_kappas,)
    alphas_ : ndarray, shape (n_kappas, n_alphas)
    mse_path_ : ndarray, shape (n_kappas, n_alphas, n_folds)
        The held-out errors; NaN at the points that the search passed over. They are those of
        `refit_`, but the refit's where "auto" took the subset, which starts from one point alone.
    coef_, intercept_, x_, w_, n_iter_
        As for `SR3Regressor`, fitted to all the rows.
    """

    search_tol = None  # for pickles of 0.1.0
    __metadata_request__fit = {"groups": UNUSED}  # noqa: RUF012  (they are the splitter's)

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
        tol: float = _TOL,
        max_iter: int = 20_000,
        n_threads: int | None = None,
        search_tol: float | None = None,
    ) -> None:
        self.alphas, self.kappas, self.rule = alphas, kappas, rule
        self.cv, self.n_jobs, self.progress = cv, n_jobs, progress
        self.regularizer, self.C, self.refit = regularizer, C, refit
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.linear_solver, self.tol, self.max_iter = linear_solver, tol, max_iter
        self.n_threads, self.search_tol = n_threads, search_tol

    def get_metadata_routing(self) -> MetadataRouter:
        """As in scikit-learn: what is given to `fit` can be routed on to the splitter."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        to_split = MethodMapping().add(caller="fit", callee="split")
        return router.add(splitter=check_cv(self.cv), method_mapping=to_split)

    def _settings(self, targets: int) -> Settings:
        R = penalty_of("regularizer", self._regularizer())
        kinds: tuple[Any, ...] = (self._kind("auto"),)
        if kinds == ("auto",):
            single = R.counts_entries and not R.is_constraint and self.C is None and targets == 1
            kinds = (False,) if R.only_shrinks else (True, False, *["subset"] * single)
        if isinstance(self.alphas, int | np.integer):
            alphas: Any = _checks.integer("alphas", self.alphas)
        else:
            alphas = np.sort(_grid("alphas", self.alphas, strict=False))[::-1]
        tol = _checks.number("tol", self.tol)
        support_tol = _SUPPORT_TOL if tol == _TOL else tol
        if self.search_tol is not None:
            tol = support_tol = _checks.number("search_tol", self.search_tol)
        return Settings(
            R=R,
            alphas=alphas,
            kappas=None if self.kappas is None else _grid("kappas", self.kappas, strict=True),
            kinds=kinds,
            tol=tol,
            support_tol=support_tol,
            max_iter=_checks.integer("max_iter", self.max_iter),
        )

    def _splits(self, rows: Rows, **metadata: Any) -> list[Any]:
        given = {name: value for name, value in metadata.items() if value is not None}
        splitter = check_cv(self.cv)  # first, since a generator can be read only once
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
        splits = splitter.split(X, rows.y, **for_splitter)
        if usable := [split for split in splits if all(rows.weights[part].any() for part in split)]:
            return usable
        raise ValueError("cv gives no fold with weight in both its training and its test rows")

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
        **params: Any,
    ) -> Self:
        """Search, then fit to all the rows. `groups` and routed `params` go to the splitter."""
        rule, how = _checks.choice("rule", self.rule, rules.RULES), self._preparation()
        with _warnings.given_as(ConvergenceWarning):
            rows = self._rows(X, y, sample_weight)
            settings = self._settings(rows.y[0].size)
            splits = self._splits(rows, groups=groups, sample_weight=sample_weight, **params)
            source = sources.source_of(rows, how, splits)
            held_out = [rows.weights[test] for _, test in splits]
            search = cross_validation.Search(
                settings, source, held_out, rule, self._run, self.progress
            )
            choice = search.choice()
            self.kappas_, self.alphas_, self.mse_path_ = choice.kappas, choice.alphas, choice.errors
            self.alpha_, self.refit_ = choice.alpha, choice.refit
            w0 = None if choice.w0 is None else choice.w0.reshape(-1, *rows.y.shape[1:])
            self._fit_at(source.final, choice.alpha, choice.kappa, choice.refit, w0=w0)
            if not self.standardize:
                whole, fit = source.whole, np.ascontiguousarray(np.atleast_2d(self.coef_))
                if cause := scaling.swamped_search(rows.X, whole.system, whole.observations, fit):
                    _warnings.warn(cause, UserWarning)
        return self
