"""Trimming: fit while the rows that fit worst are set aside.

The objective is minimised over x, w and the choice of rows, in turns (Champion, Zheng, Aravkin,
Brunton and Kutz, IEEE Access 8, 2020). Each turn takes its exact minimum, so the choice is never
fractional and the fit between two choices is an ordinary one.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._linear.base import positive
from .._linear.system import System
from ..operators._maps.rows import without_rows
from .task import Outcome, Task

# Solves a task to a tolerance, from an earlier outcome if there is one.
Inner = Callable[[Task, float, Outcome | None], Outcome]

_ROUNDS, _LOOSE = 200, 1e-3


def without(task: Task, outliers: np.ndarray) -> Task:
    system = task.system
    kept = System(without_rows(system.A, outliers), system.C, system.kappa, *system.options)
    return replace(task, system=kept, loss=task.loss.without(outliers), trim=0, null_solutions={})


def _worst(losses: np.ndarray, count: int) -> np.ndarray:
    outliers = np.zeros(losses.size, bool)
    outliers[np.argpartition(losses, -count)[-count:]] = True
    return outliers


def _alternate(
    task: Task, inner: Inner, tol: float, outliers: np.ndarray, start: Outcome | None
) -> Outcome:
    wanted, kept = max(tol, _LOOSE), without(task, outliers)
    for _ in range(_ROUNDS):
        start = outcome = inner(kept, wanted, start)._replace(outliers=outliers)
        losses = task.loss.by_row(task.system.A.forward(outcome.x))
        worst = _worst(losses, task.trim)
        gain = max(losses[worst & ~outliers].sum() - losses[outliers & ~worst].sum(), 0.0)
        own = np.sqrt(gain / (abs(outcome.objective) + kept.floor(outcome.objective)))
        if outcome.residual > wanted or (wanted == tol and own <= tol):
            break
        if own <= 30 * _LOOSE:
            wanted = tol
        if own > tol:
            outliers, kept = worst, without(task, worst)
    return outcome._replace(residual=max(outcome.residual, float(own)))


def _is_cheap(task: Task) -> bool:
    return 300 * task.system.A.cost * len(task.loss.b) < 1e8


def _first_choices(task: Task, inner: Inner, tol: float) -> list[np.ndarray]:
    """Rows to suspect at first: those with large targets; and where more starts are cheap, those
    that a full fit misses, and those whose entries are large enough to pull any fit their way."""
    A = task.system.A
    guesses = [task.loss.by_row(np.zeros_like(task.loss.b))]
    if _is_cheap(task):
        whole = inner(replace(task, trim=0), max(tol, _LOOSE), None)
        guesses.append(task.loss.by_row(A.forward(whole.x)))
        if A.matrix is not None:
            guesses.append(abs(A.matrix) ** 2 @ (1 / positive(A.squares)))
    return [_worst(guess, task.trim) for guess in guesses]


def _from(task: Task, inner: Inner, tol: float, start: Outcome) -> Outcome:
    losses = task.loss.by_row(task.system.A.forward(start.x))
    return _alternate(task, inner, tol, _worst(losses, task.trim), start)


def solve(task: Task, inner: Inner, tol: float, start: Outcome | None = None) -> Outcome:
    """`inner` on the task, with its share of rows set aside."""
    if not task.trim:
        return inner(task, tol, start)
    if start is not None:
        return _from(task, inner, tol, start)

    def rank(outcome: Outcome) -> tuple[bool, float]:
        return outcome.residual > tol, outcome.objective

    choices = _first_choices(task, inner, tol)
    best = min((_alternate(task, inner, tol, rows, None) for rows in choices), key=rank)
    if _is_cheap(task) and best.outliers is not None:
        # A support that was chosen while outliers were still in may outlive them, so start afresh.
        best = min(best, _alternate(task, inner, tol, best.outliers, None), key=rank)
    return best
