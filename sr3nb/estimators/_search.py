"""Cross-validation over alpha and kappa."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed

from .. import _checks
from .._solve import null, refit
from .._solve.monitor import progress_bar
from ..problem import Problem
from ..regularizers.base import Regularizer, from_rows, to_rows
from ..regularizers.custom import Custom
from ..regularizers.penalties import L1
from ._base import warn_unconverged
from ._regressor import Regression, Regressor

_KAPPAS = (0.1, 1.0, 10.0)  # times the usual kappa
_DEPTH = 1e-3
_PATIENCE = 4
_CAP = 0.005  # of the error at the first alpha, where the model is empty


def _grid(name: str, given: Any, strict: bool) -> np.ndarray:
    values = np.atleast_1d(_checks.array(name, given, real=True))
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"{name} must be a nonempty list of numbers")
    _checks.number(f"each of {name}", values.min(), strict=strict)
    return values


def _kappas(model: Any, regression: Regression) -> np.ndarray:
    if model.kappas is None:
        return regression.usual_kappa * np.array(_KAPPAS)
    return _grid("kappas", model.kappas, strict=True)


def _alphas(model: Any, regression: Regression, problem: Problem) -> np.ndarray:
    """Falling alphas. Unless they are given, they scale with the training rows at hand alone."""
    R, task = model._regularizer(), problem._task
    if not isinstance(model.alphas, int | np.integer):
        return np.sort(_grid("alphas", model.alphas, strict=False))[::-1]
    count = _checks.integer("alphas", model.alphas)
    if R._is_constraint:
        return np.zeros(1)
    R = L1() if isinstance(R, Custom) else problem._regularizer(R)
    if R._limit() is None:  # a ridge, whose weight is in the units of kappa
        return regression.usual_kappa * np.geomspace(1e2, 1e-4, count)
    found, top = null.solution(task, R)
    z = task.system.C.forward(found.x)
    lams = [null.lam_to_zero(task, R, share * z) for share in np.geomspace(1, _DEPTH, count)[1:]]
    return np.array([top * (1 + 1e-12), *lams]) / regression.total


def _has_passed_its_best(errors: list[float], counts: list[int]) -> bool:
    best = int(np.argmin(errors))
    clearly = errors[best] + max(0.02 * errors[best], 1e-12 * errors[0])
    worse = len(errors) > best + _PATIENCE and min(errors[-_PATIENCE:]) > clearly
    return worse and counts[-1] > 1.5 * counts[best] + 5


class _Fold:
    def __init__(self, model: Any, X: Any, y: Any, weights: Any, train: Any, test: Any) -> None:
        self._model, self._held_out = model, (X[test], y[test], weights[test])
        self.regression = Regression(model, X[train], y[train], weights[train])
        R: Regularizer = model._regularizer()
        self._rough = model.refit and model.C is None and not (R._is_constraint or R._positive)
        self._rough = self._rough and "shape" not in R._arguments

    def _error(self, coefficients: np.ndarray) -> float:
        (X, y, weights), (coef, intercept) = self._held_out, self.regression.in_units(coefficients)
        squares = ((X @ coef.T + intercept - y) ** 2).reshape(len(y), -1).mean(axis=1)
        return float(np.average(squares, weights=weights))

    def path(self, kappa: float, at_least: int) -> np.ndarray:
        """By alpha: the held-out errors with the refit and without, the nonzeros, convergence."""
        model, regression = self._model, self.regression
        problem = regression.problem(kappa)
        lams = (_alphas(model, regression, problem) * regression.total).tolist()
        # A rough refit needs only the support, which settles long before the last digits.
        loose = self._rough and problem._system.step_cost > 1e5
        options = {"tol": max(model.tol, 1e-3 if loose else 0), "max_iter": model.max_iter}
        table, last, fit = np.full((4, len(lams)), np.nan), None, None
        results = problem._results(model._regularizer(), lams, warn=False, **options)
        for i, result in enumerate(results):
            if not self._rough:
                error = self._error(regression.coefficients(problem, result, bool(model.refit)))
            elif last is None or (result.support != last).any():
                x = to_rows(result.x)
                start = x if fit is None else np.where(fit != 0, fit, x)
                fit = refit.rough_fit(regression.A, problem._b, to_rows(result.support), start)
                error, last = self._error(from_rows(fit, result.x.shape)), result.support
            shrunk = error
            if model.refit == "auto":
                shrunk = self._error(regression.coefficients(problem, result, False))
            table[:, i] = error, shrunk, np.count_nonzero(result.w), result.converged
            least = table[:2, : i + 1].min(axis=0).tolist()
            if i >= at_least and _has_passed_its_best(least, table[2, : i + 1].tolist()):
                break
        return table


def _search_fold(model: Any, data: Any, split: Any, wanted: dict[int, int]) -> dict[int, Any]:
    """The paths of one fold, for the kappas in `wanted`, each of at least so many points."""
    fold = _Fold(model, *data, *split)
    kappas = _kappas(model, fold.regression)
    return {i: fold.path(kappas[i], at_least) for i, at_least in wanted.items()}


def _shrinking_wins(refitted: np.ndarray, shrunk: np.ndarray, shares: np.ndarray) -> bool:
    """Whether w predicts clearly better than any refit, as it does where weak effects are many."""
    first, second = (
        e.reshape(-1, len(shares))[np.nanargmin(e @ shares)] for e in (refitted, shrunk)
    )
    gain = (first - second) @ shares
    variance = (first - second - gain) ** 2 @ shares / max(len(shares) - 1, 1)
    return bool(gain > 2 * _CAP * np.nanmax(refitted[:, 0] @ shares) + 2 * np.sqrt(variance))


def _choose(errors: np.ndarray, counts: np.ndarray, shares: np.ndarray, rule: str) -> Any:
    """The sparsest point that the rule cannot tell from the best. The last axis is the folds'."""
    mean = errors @ shares
    best = np.unravel_index(np.nanargmin(mean), mean.shape)
    variance = (errors[best] - mean[best]) ** 2 @ shares / max(len(shares) - 1, 1)
    most = {"min": 0.0, "capped": _CAP * np.nanmax(mean[:, 0]), "1se": np.inf}[rule]
    rounding = 1e-7 * mean[best] + 1e-14 * np.nanmax(mean[:, 0])
    margin = rounding + min(np.sqrt(variance), most)
    sizes = np.where(mean <= mean[best] + margin, (counts @ shares).round(6), np.inf)
    # Of equally sparse points the middle one is the likeliest to stay so on all the rows.
    tied = np.argwhere(sizes == sizes.min())
    tied = tied[mean[tuple(tied.T)] <= mean[tuple(tied.T)].min() + rounding]
    tied = tied[tied[:, 0] == np.bincount(tied[:, 0]).argmax()]
    return tuple(tied[len(tied) // 2])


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
    refit : bool or "auto"
        "auto" refits, unless w itself predicts better than any refit by 0.01 of R^2 plus two
        standard errors. That happens where the truth is not sparse, but many weak effects.
    regularizer, C, fit_intercept, standardize, linear_solver, tol, max_iter, n_threads
        As for `SR3Regressor`.

    Attributes
    ----------
    alpha_, kappa_ : float
        The choice.
    refit_ : bool
        Whether `coef_` and `mse_path_` are those of the refit.
    kappas_ : ndarray, shape (n_kappas,)
    alphas_ : ndarray, shape (n_kappas, n_alphas)
    mse_path_ : ndarray, shape (n_kappas, n_alphas, n_folds)
        The held-out errors; NaN where a path had stopped, having clearly passed its best.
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
        tol: float = 1e-6,
        max_iter: int = 20_000,
        n_threads: int | None = None,
    ) -> None:
        self.alphas, self.kappas, self.rule = alphas, kappas, rule
        self.cv, self.n_jobs, self.progress = cv, n_jobs, progress
        self.regularizer, self.C, self.refit = regularizer, C, refit
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.linear_solver, self.tol, self.max_iter = linear_solver, tol, max_iter
        self.n_threads = n_threads

    def _search(self, data: Any, splits: list[Any], shares: np.ndarray) -> np.ndarray:
        """Errors, counts and convergence, by kappa, alpha and fold."""
        settings: dict[str, Any] = {**self.get_params(deep=False), "cv": None}
        model = SR3RegressorCV(**settings)  # light to send to a worker
        tables: list[dict[int, Any]] = [{} for _ in splits]
        wanted = dict.fromkeys(range(len(self.kappas_)), 0)
        while wanted:
            calls = (delayed(_search_fold)(model, data, split, wanted) for split in splits)
            # Not every back end of joblib can return results as they come.
            done = Parallel(self.n_jobs, return_as="generator" if self.progress else "list")(calls)
            with progress_bar(self.progress, len(splits), "fold") as bar:
                for table, paths in zip(tables, done, strict=True):
                    table.update(paths)
                    if bar is not None:
                        bar.update()
            found = np.array([[*table.values()] for table in tables]).transpose(2, 1, 3, 0)
            # A fold stops by its own errors, which may be too soon for the mean to have turned.
            wanted = {}
            means = (found[:2] @ shares).min(axis=0)
            for i, mean in enumerate(means):
                reached = int(np.isfinite(mean).sum())
                promising = np.nanmin(mean) <= 1.1 * np.nanmin(means)
                if promising and reached < mean.size and np.nanargmin(mean) >= reached - 2:
                    wanted[i] = reached + 2 * _PATIENCE
        return found

    def fit(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: Any = None
    ) -> Self:
        """Search, then fit to all the rows. `groups` is passed to the splitter."""
        _checks.choice("rule", self.rule, ("capped", "1se", "min"))
        if self.refit != "auto":
            _checks.flag("refit", self.refit)
        _checks.number("tol", self.tol)
        data = X, y, weights = self._data(X, y, sample_weight)
        splits = [
            (train, test)
            for train, test in check_cv(self.cv).split(X, y, groups)
            if weights[train].any() and weights[test].any()
        ]
        if not splits:
            raise ValueError("cv gives no fold with weight in both its training and its test rows")
        shares = np.array([weights[test].sum() for _, test in splits])
        shares /= shares.sum()
        regression = Regression(self, *data)
        self.kappas_ = _kappas(self, regression)
        refitted, shrunk, counts, converged = self._search(data, splits, shares)
        self.refit_ = bool(self.refit) and not _shrinking_wins(refitted, shrunk, shares)
        self.mse_path_ = refitted if self.refit_ else shrunk
        if (converged == 0).any():
            warn_unconverged(f"{(converged == 0).sum()} fits of the search did not converge")
        row, column = _choose(self.mse_path_, counts, shares, self.rule)
        problems = [regression.problem(kappa) for kappa in self.kappas_]
        self.alphas_ = np.array([_alphas(self, regression, problem) for problem in problems])
        self.alpha_ = float(self.alphas_[row, column])
        return self._finish(regression, problems[row], self.alpha_, self.refit_)
