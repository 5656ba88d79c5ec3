"""A piecewise constant signal from linear measurements."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from ..operators import Differences
from ..operators._maps.convert import as_map
from ..problem import _TOL, Problem, split_options
from ..regularizers.base import Regularizer
from ..regularizers.penalties import L0, Penalty
from ..result import Path, Result

_L0 = L0()
_POLISH = 5e8  # nominal nanoseconds


@dataclass(frozen=True, eq=False, repr=False)
class Steps(Result):
    """A `Result` with a step function read from it.

    Attributes
    ----------
    jumps : ndarray of int
        Each i at which the signal changes between entries i and i + 1.
    averaged : ndarray
        The mean of x between the jumps.
    integrated : ndarray
        The running sum of w, shifted to the mean of x.
    """

    jumps: np.ndarray
    averaged: np.ndarray
    integrated: np.ndarray


def _variants(w: np.ndarray) -> Iterator[np.ndarray]:
    """w with one jump moved a place to either side, where it may merge with another."""
    for i in np.flatnonzero(w).tolist():
        for j in {max(i - 1, 0), min(i + 1, w.size - 1)} - {i}:
            variant = w.copy()
            variant[i], variant[j] = 0, w[i] + w[j]
            yield variant


def _polished(problem: Problem, best: Result, tol: float) -> Result:
    """Among nearby fixed points, the one whose step function fits the data best for its size.

    Descent cannot move a jump, and the objective hardly tells one jump from two neighbours.
    """
    trials, variants = int(_POLISH / (20 * problem._system.step_cost + 1e6)), _variants(best.w)
    while trials > 0 and (w0 := next(variants, None)) is not None:
        trials -= 1
        found = next(problem._results(best.regularizer, [best.lam], tol=tol, w0=w0, warn=False))
        simpler = np.count_nonzero(found.w) <= np.count_nonzero(best.w)
        if simpler and found.converged and problem.select(Path([best, found])) is found:
            best, variants = replace(found, n_iter=best.n_iter), _variants(found.w)
    return best


def recover_steps(
    A: Any,
    b: ArrayLike,
    *,
    lam: float | None = None,
    kappa: float | None = None,
    regularizer: Regularizer = _L0,
    **options: Any,
) -> Steps:
    """Recover a step function x from ``b = A x + noise``.

    `kappa` is by default a fiftieth of `Problem`'s, which makes it near 1 for 100 rows of unit
    variance. With `L0`, the least jump that is kept is about ``sqrt(2 lam / kappa)``. For a
    nonconvex penalty, the default method ends by moving each jump a place, and
    keeps a new fixed point if it has no more jumps and `Problem.select` prefers it.
    """
    A = as_map("A", A, _checks.threads(options.get("n_threads")))
    if A.shape[1] < 2:
        raise ValueError("A must have at least two columns for x to have a step")
    if _checks.numeric("b", b).ndim != 1:
        raise ValueError("b must have one dimension: steps are recovered for one signal at a time")
    C = Differences(A.shape[1])
    if kappa is None:
        kappa = A.squared_norm / (2 * C.shape[0]) / 50 or 1.0
    problem = Problem(A, b, C=C, kappa=kappa, **split_options(options))
    result = problem.solve(regularizer, lam=lam, **options)
    penalty = isinstance(regularizer, Penalty) and not regularizer.convex
    if penalty and result.converged and result.method == "auto" and problem._task.is_plain:
        result = _polished(problem, result, options.get("tol", _TOL))
    jumps = np.flatnonzero(result.w)
    pieces = np.split(result.x, jumps + 1)
    averaged = np.concatenate([np.full(piece.size, piece.mean()) for piece in pieces])
    integrated = np.r_[0, np.cumsum(result.w)]
    integrated += result.x.mean() - integrated.mean()
    return Steps(**vars(result), jumps=jumps, averaged=averaged, integrated=integrated)
