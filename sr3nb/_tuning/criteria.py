"""Rules that pick a point of a path. Each nonzero of w counts as one parameter."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._warnings import warn
from ..result import Path, Result

NAMES = ("ebic", "bic", "aic")
Misfit = Callable[[Result], float]  # the sum of the squared residuals of a result's refit
Deviance = Callable[[Result], tuple[float, float]]  # of a result's refit, and the dispersion there


def log_choices(n: int, count: int) -> float:
    """The logarithm of the number of ways to pick `count` of n."""
    return math.lgamma(n + 1) - math.lgamma(count + 1) - math.lgamma(max(n - count, 0) + 1)


def charge(name: str, count: int, n: int, rows: float, targets: int = 1) -> float:
    """What a criterion adds to the misfit for `count` of n columns, in so many targets."""
    each = 2 if name == "aic" else math.log(rows)
    return count * targets * each + (2 * log_choices(n, count) if name == "ebic" else 0)


def _sparsest_first(path: Path) -> list[Result]:
    return sorted(path, key=lambda result: (np.count_nonzero(result.w), -result.lam))


def _fits(path: Path, misfit: Misfit | Deviance, most: float) -> Iterator[tuple[Result, int, Any]]:
    """Each support of at most `most` entries, once, with its size and misfit."""
    last = None
    for result in _sparsest_first(path):
        count = int(np.count_nonzero(result.w))
        if last is not None and count > most:
            return
        if last is None or (result.support != last).any():
            yield result, count, misfit(result)
        last = result.support


def by_count(path: Path, wanted: int) -> Result:
    return min(_sparsest_first(path), key=lambda result: abs(np.count_nonzero(result.w) - wanted))


def by_noise(path: Path, misfit: Misfit, size: float, noise: float) -> Result:
    fits = []
    for result, count, squares in _fits(path, misfit, math.inf):
        freedom = max(size - count, 1)
        if squares <= noise**2 * (freedom + 3 * math.sqrt(2 * freedom)):  # chi-squared, 3 sd up
            return result
        fits.append((squares, result))
    warn("no point of the path fits to within the noise; use smaller lams, or check noise")
    return min(fits, key=lambda fit: fit[0])[1]


def by_deviance(path: Path, deviance: Deviance, size: float, name: str) -> Result:
    """The dispersion is that of the choice, which rests on it; so they are found in turns."""
    fits = list(_fits(path, deviance, size / 2))

    def score(fit: tuple[Result, int, Any]) -> float:
        result, count, (misfit, _) = fit
        return misfit / dispersion + charge(name, count, result.w.size, size)

    dispersion = float(np.median([fit[2][1] for fit in fits]))
    for _ in fits:
        best, before = min(fits, key=score), dispersion
        if (dispersion := best[2][1]) == before:
            break
    return best[0]


def by_criterion(path: Path, misfit: Misfit, size: float, name: str) -> Result:
    """Supports above half the data are left out: as they near an exact fit, any criterion falls."""
    fits = list(_fits(path, misfit, size / 2))
    rounding = 1e-24 * fits[0][2] + 1e-300

    def score(fit: tuple[Result, int, float]) -> float:
        result, count, squares = fit
        return size * math.log(squares + rounding) + charge(name, count, result.w.size, size)

    return min(fits, key=score)[0]
