"""The choice of alpha and kappa from held-out errors."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._solve.monitor import progress_bar
from .._warnings import held_back, warn
from .folds import PATIENCE, Fold, Rows, Scores, Settings, Training

RULES = ("capped", "1se", "min")
_CAP = 0.005  # of the error at the first alpha, where the model is empty

Split = tuple[np.ndarray, np.ndarray]
# Calls a function with each tuple of arguments, perhaps at once, and gives the results in order.
Runner = Callable[[Callable[..., Any], list[tuple[Any, ...]]], Iterable[Any]]


class Choice(NamedTuple):
    """The grid on all the rows, the errors by kappa, alpha and fold, and the point chosen."""

    kappas: np.ndarray
    alphas: np.ndarray
    errors: np.ndarray
    kappa: float
    alpha: float
    refit: bool


def _search_fold(settings: Settings, rows: Rows, split: Split, wanted: dict[int, int]) -> Any:
    """One fold's paths for the kappas in `wanted`, each of at least so many points.

    Its warnings are returned too, since it may run in another process.
    """
    with held_back() as warnings:
        fold = Fold(settings, rows, *split)
        return {i: fold.path(i, at_least) for i, at_least in wanted.items()}, warnings


def _cut_short(scores: Scores, shares: np.ndarray) -> dict[int, int]:
    """The paths to lengthen. A fold stops by its own errors, maybe before the mean has turned."""
    means, wanted = np.minimum(scores.refitted @ shares, scores.shrunk @ shares), {}
    for i, mean in enumerate(means):
        reached = int(np.isfinite(mean).sum())
        promising = np.nanmin(mean) <= 1.1 * np.nanmin(means)
        if promising and reached < mean.size and np.nanargmin(mean) >= reached - 2:
            wanted[i] = reached + 2 * PATIENCE
    return wanted


def _standard_error(values: np.ndarray, shares: np.ndarray) -> float:
    """Of the folds' weighted mean."""
    return float(np.sqrt((values - values @ shares) ** 2 @ shares / max(len(shares) - 1, 1)))


def _shrinking_wins(scores: Scores, shares: np.ndarray) -> bool:
    """Whether w predicts clearly better than any refit, as it does where weak effects are many."""
    refitted, shrunk = (
        e.reshape(-1, len(shares))[np.nanargmin(e @ shares)]
        for e in (scores.refitted, scores.shrunk)
    )
    margin = 2 * _CAP * np.nanmax(scores.refitted[:, 0] @ shares)
    return bool(
        (refitted - shrunk) @ shares > margin + 2 * _standard_error(refitted - shrunk, shares)
    )


def _choose(errors: np.ndarray, counts: np.ndarray, shares: np.ndarray, rule: str) -> Any:
    """The sparsest point that the rule cannot tell from the best. The last axis is the folds'."""
    mean = errors @ shares
    best = np.unravel_index(np.nanargmin(mean), mean.shape)
    most = {"min": 0.0, "capped": _CAP * np.nanmax(mean[:, 0]), "1se": np.inf}[rule]
    rounding = 1e-7 * mean[best] + 1e-14 * np.nanmax(mean[:, 0])
    margin = rounding + min(_standard_error(errors[best], shares), most)
    sizes = np.where(mean <= mean[best] + margin, (counts @ shares).round(6), np.inf)
    # Of equally sparse points the middle one is the likeliest to stay so on all the rows.
    tied = np.argwhere(sizes == sizes.min())
    tied = tied[mean[tuple(tied.T)] <= mean[tuple(tied.T)].min() + rounding]
    tied = tied[tied[:, 0] == np.bincount(tied[:, 0]).argmax()]
    return tuple(tied[len(tied) // 2])


def search(
    settings: Settings, rows: Rows, splits: Sequence[Split], rule: str, run: Runner, progress: bool
) -> Choice:
    splits = [split for split in splits if all(rows.weights[part].any() for part in split)]
    if not splits:
        raise ValueError("cv gives no fold with weight in both its training and its test rows")
    shares = np.array([rows.weights[test].sum() for _, test in splits])
    shares /= shares.sum()
    whole = Training(settings, rows)
    paths: list[dict[int, Scores]] = [{} for _ in splits]
    wanted = dict.fromkeys(range(len(whole.kappas)), 0)
    while wanted:
        done = run(_search_fold, [(settings, rows, split, wanted) for split in splits])
        with progress_bar(progress, len(splits), "fold") as bar:
            for own, (found, warnings) in zip(paths, done, strict=True):
                own.update(found)
                for warning in warnings:
                    warn(*warning)
                if bar is not None:
                    bar.update()
        scores = Scores(*np.array([[*own.values()] for own in paths]).transpose(2, 1, 3, 0))
        wanted = _cut_short(scores, shares)
    if failed := np.count_nonzero(scores.converged == 0):
        warn(
            f"{failed} fits of the search did not converge; raise max_iter, or set standardize=True"
        )
    refit = settings.refit and not _shrinking_wins(scores, shares)
    errors = scores.refitted if refit else scores.shrunk
    row, column = _choose(errors, scores.nonzeros, shares, rule)
    alphas = np.array([whole.alphas(whole.task(i)) for i in range(len(whole.kappas))])
    return Choice(
        whole.kappas, alphas, errors, whole.kappas[row], float(alphas[row, column]), refit
    )
