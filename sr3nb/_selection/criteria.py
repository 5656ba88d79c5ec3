"""Rules that pick a point of a path. Each nonzero of w counts as one parameter.

What a subset search aims for, and the best set that it has met.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._linalg.sweep import SweptFit
from .._losses.base import Loss
from .._runtime.warnings import held_back, warn
from .._solvers.task import Task
from ..result import Path, Result

NAMES = ("ebic", "bic", "aic")
Refit = Callable[[Result], tuple[Task, np.ndarray]]  # the task on a result's rows, and its refit

# Repeats of the average row. A useless column gains about so much if the weights are not counts,
# and the BIC charges each about as much.
_MANY_REPEATS = 10


def log_choices(n: int, count: int) -> float:
    """The logarithm of the number of ways to pick `count` of n."""
    return math.lgamma(n + 1) - math.lgamma(count + 1) - math.lgamma(max(n - count, 0) + 1)


def penalty(name: str, count: int, n: int, rows: float, targets: int = 1) -> float:
    """What a criterion adds to the misfit for `count` of n columns, in so many targets."""
    each = 2 if name == "aic" else math.log(rows)
    return count * targets * each + (2 * log_choices(n, count) if name == "ebic" else 0)


def warn_of_many_repeats(loss: Loss) -> None:
    """A survey's weights are often whole too, and nothing in the data tells them from counts."""
    rows = np.count_nonzero(loss.data.all_weights)
    if loss.observations > _MANY_REPEATS * rows:
        warn(
            f"sample_weight holds whole numbers, so the criterion counts these {rows:,} rows as "
            f"{loss.observations:,.0f} and admits many columns; if the weights do not count "
            "repeated rows, divide them by their mean",
            UserWarning,
        )


def _sparsest_first(path: Path) -> list[Result]:
    return sorted(path, key=lambda result: (np.count_nonzero(result.w), -result.lam))


def _fits(
    path: Path, misfit: Callable[[Result], Any], most: float
) -> Iterator[tuple[Result, int, Any]]:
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


def _rows(task: Task) -> float:
    """The observations that trimming leaves."""
    return task.loss.observations * (1 - task.trim / task.loss.data.total_weight)


def _squares(task: Task, refit: Refit, result: Result) -> float:
    """The refit's sum of squared residuals, for weights that sum to the observations."""
    kept, fit = refit(result)
    return 2 * kept.loss.value_at(fit) * task.loss.observations / task.loss.data.total_weight


def _deviance(refit: Refit, result: Result) -> tuple[float, float]:
    """The refit's deviance, and its `GLMLoss.deviance_unit`."""
    with held_back():  # a support that separates the classes has no finite fit
        kept, fit = refit(result)
    loss, parameters = kept.loss.glm, np.count_nonzero(fit) // len(fit)
    return 2 * loss.value_at(fit), loss.deviance_unit(loss.fitted(fit), parameters)


def by_noise(path: Path, task: Task, refit: Refit, noise: float) -> Result:
    size, fits = (_rows(task) - task.loss.data.fit_intercept) * task.targets, []
    for result, count, squares in _fits(path, partial(_squares, task, refit), math.inf):
        freedom = max(size - count, 1)
        if squares <= noise**2 * (freedom + 3 * math.sqrt(2 * freedom)):  # chi-squared, 3 sd up
            return result
        fits.append((squares, result))
    warn("no point of the path fits to within the noise; use smaller lams, or check noise")
    return min(fits, key=lambda fit: fit[0])[1]


def _by_deviance(fits: list[tuple[Result, int, Any]], size: float, name: str) -> Result:
    """Alternate between selecting with a unit of deviance and taking that of the selected fit."""

    def score(fit: tuple[Result, int, Any]) -> float:
        result, count, (deviance, _) = fit
        return deviance / unit + penalty(name, count, result.w.size, size)

    unit = float(np.median([fit[2][1] for fit in fits]))
    for _ in fits:
        best, before = min(fits, key=score), unit
        if (unit := best[2][1]) == before:
            break
    return best[0]


def _by_squares(fits: list[tuple[Result, int, float]], size: float, name: str) -> Result:
    rounding = 1e-24 * fits[0][2] + 1e-300

    def score(fit: tuple[Result, int, float]) -> float:
        result, count, squares = fit
        return size * math.log(squares + rounding) + penalty(name, count, result.w.size, size)

    return min(fits, key=score)[0]


def by_criterion(path: Path, task: Task, refit: Refit, name: str) -> Result:
    """Supports above half the data are left out: as they near an exact fit, any criterion falls."""
    warn_of_many_repeats(task.loss)
    size = _rows(task) * (1 if task.loss.has_classes else task.targets)
    if task.loss.glm is None:
        return _by_squares(list(_fits(path, partial(_squares, task, refit), size / 2)), size, name)
    return _by_deviance(list(_fits(path, partial(_deviance, refit), size / 2)), size, name)


HEADROOM = 20  # columns beyond twice the best size so far, from which a backward pass starts
_HOPELESS = 0.2  # of the criterion's charge; a set that is so far behind the best is not swapped


class InformationCriterion:
    """What a set is judged by: a criterion, or its misfit at a given `size`. It notes the best.

    The misfit is the squares over the `unit`, if that is known; otherwise it is their logarithm.
    """

    def __init__(
        self,
        rows: float,
        targets: int,
        d: int,
        kept: int,
        size: int | None,
        criterion: str,
        unit: float | None = None,
    ) -> None:
        self.rows, self._targets, self._unit = rows, targets, unit
        self._choices, self._kept, self.size, self._criterion = d - kept, kept, size, criterion
        self.most = size if size is not None else kept + self._largest_to_trust()
        self.score, self.best, self.floor = math.inf, np.empty(0, np.int64), 1e-300

    def _largest_to_trust(self) -> int:
        """Near an exact fit any criterion falls, and the more sets there are, the sooner."""
        most = max(min(self._choices, int(self.rows / 2) - self._kept), 0)
        for count in range(min(most, self._choices // 2)):
            if log_choices(self._choices, count + 1) > self.rows * self._targets:
                return count
        return most

    def misfit_cost(self, squares: np.ndarray | float) -> np.ndarray:
        if self._unit:
            return np.divide(squares, self._unit)
        return self.rows * self._targets * np.log(np.maximum(squares, self.floor))

    def squares_at(self, squares: float, cost: float) -> float:
        """The squares that would cost so much more."""
        if self._unit:
            return squares + cost * self._unit
        growth = math.exp(min(cost / (self.rows * self._targets), 700))
        return (max(squares, 0) + self.floor) * growth - self.floor

    def penalty(self, size: int) -> float:
        count = max(size - self._kept, 0)
        plain = penalty(self._criterion, count, self._choices, self.rows, self._targets)
        # A column's chance gain grows as the rows left over shrink. With many more columns than
        # rows, that would outrun the charge, and the search would go on to its largest size.
        width = max(1 - self.rows / max(self._choices, 1), 0) if self._criterion == "ebic" else 0
        return plain * (1 + width * count / max(self.rows - count, 1))

    def of(self, size: int, squares: float) -> float:
        if self._unit:
            cost = squares / self._unit
        else:
            cost = self.rows * self._targets * math.log(max(squares, self.floor))
        if self.size is None:
            return cost + self.penalty(size)
        # A set that is too small counts only until one of the right size is found.
        return cost + 1e30 * abs(self.size - size)

    def is_worth_swapping(self, selection: SweptFit) -> bool:
        size = selection.size
        if self.size is not None or size <= 3 * HEADROOM:
            return size <= 2 * self.most + HEADROOM
        return (
            self.of(size, selection.squares)
            < self.score + _HOPELESS * self.penalty(size) / size**0.5
        )

    def note(self, selection: SweptFit, names: np.ndarray) -> bool:
        """Tell whether the set is the best so far. `names` are its columns' numbers in A."""
        size = selection.size
        bar = self.score - 1e-6
        if size > max(self.most, selection.fixed) or not self.of(size, selection.squares) < bar:
            return False
        if not (score := self.of(size, selection.sure_squares())) < bar:
            return False
        self.score, self.best = score, names[selection.columns]
        return True
