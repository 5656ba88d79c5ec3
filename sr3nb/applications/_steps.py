"""A piecewise constant signal from linear measurements."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._inputs import checks, dask_frames
from .._models import steps
from .._models.options import refuse_noise, usual_kappa, without_defaults
from .._operators.convert import WrappedOperator, as_operator
from .._runtime.warnings import held_back
from ..operators import Differences
from ..problem import Problem, split_options
from ..regularizers.base import Regularizer, penalty_of
from ..regularizers.penalties import L0
from ..result import Path, Result

_L0 = L0()
_FRUITLESS_MOVES = 24  # in a row end the search; that is every move of a dozen jumps
_MOST_MOVES = 200
_KAPPAS = 1 / 50, 1, 50, 2500  # times the usual; all but the first serve only to choose lam


@dataclass(frozen=True, eq=False, repr=False)
class Steps(Result):
    """A `Result` with a step function read from it.

    Attributes
    ----------
    jumps : ndarray of int
        Each i at which the signal changes between entries i and i + 1.
    averaged : ndarray
        The mean of x between the jumps; with `constraints`, the nearest such steps that meet them.
    integrated : ndarray
        The running sum of w, shifted to the mean of x.
    """

    jumps: np.ndarray
    averaged: np.ndarray
    integrated: np.ndarray


def _variants(w: np.ndarray) -> Iterator[np.ndarray]:
    """w with one jump moved a place to either side, the likeliest to be misplaced first.

    Those are the jumps with a neighbour, with which they may merge, and then the small ones.
    """
    jumps = np.flatnonzero(w)
    alone = ~(np.isin(jumps - 1, jumps) | np.isin(jumps + 1, jumps))
    for i in jumps[np.lexsort((abs(w[jumps]), alone))].tolist():
        for j in sorted({max(i - 1, 0), min(i + 1, w.size - 1)} - {i}):
            variant = w.copy()
            variant[i], variant[j] = 0, w[i] + w[j]
            yield variant


def _polished(problem: Problem, best: Result, by_criterion: bool, **options: Any) -> Result:
    """Among nearby fixed points, the one whose step function fits the data best for its size.

    Descent cannot move a jump, and the objective hardly tells one jump from two neighbours.
    """
    variants, fruitless = _variants(best.w), 0
    for _ in range(_MOST_MOVES):
        if fruitless == _FRUITLESS_MOVES or (w0 := next(variants, None)) is None:
            break
        with held_back():  # a trial that fails is dropped
            found = problem.solve(best.regularizer, lam=best.lam, w0=w0, **options)
        moved = found.converged and (found.support != best.support).any()
        better = moved and np.count_nonzero(found.w) <= np.count_nonzero(best.w)
        if better and by_criterion:
            better = problem.select(Path([best, found])) is found
        elif better:
            better = found.objective < best.objective
        fruitless = 0 if better else fruitless + 1
        if better:
            best, variants = replace(found, n_iter=best.n_iter), _variants(found.w)
    return best


def _averaged(result: Result, constraints: Any) -> np.ndarray:
    if constraints is None:
        pieces = np.split(result.x, np.flatnonzero(result.w) + 1)
        return np.concatenate([np.full(piece.size, piece.mean()) for piece in pieces])
    d = result.x.size
    nearest = Problem(sp.eye_array(d), result.x, C=Differences(d), constraints=constraints)
    try:
        return nearest.refit(replace(result, regularizer=_L0))
    except ValueError as error:
        raise ValueError(f"constraints need more jumps than w has; lower lam ({error})") from None


def recover_steps(
    A: Any,
    b: ArrayLike,
    *,
    lam: float | None = None,
    kappa: float | None = None,
    regularizer: Regularizer = _L0,
    noise: float | None = None,
    **options: Any,
) -> Steps:
    """Recover a step function x from ``b = A x + noise``.

    With no `lam`, `Problem.select` chooses it along a path: the fewest jumps that fit to within
    `noise`, the noise's standard deviation, if that is given, and else by the extended BIC. With
    no `kappa` either, a larger one is taken if the jumps need it, and ``result.kappa`` tells.

    `kappa` is by default a fiftieth of `Problem`'s, which makes it near 1 for 100 rows of unit
    variance. With `L0`, the least jump that is kept is about ``sqrt(2 lam / kappa)``. For a
    nonconvex penalty, the default method ends by moving each jump a place, and
    keeps a new fixed point if it has no more jumps and `Problem.select` prefers it; with another
    loss or with constraints, if its objective is lower.
    """
    options = without_defaults(options)
    by_row = {name: options[name] for name in options.keys() & {"sample_weight", "offset"}}
    A, b, *values = dask_frames.read_together({"A": A, "b": b, **by_row}, in_blocks=True)
    options.update(zip(by_row, values, strict=True))
    A = WrappedOperator(
        as_operator("A", A, checks.threads(options.get("n_threads")))
    )  # checked once
    if A.shape[1] < 2:
        raise ValueError("A must have at least two columns for x to have a step")
    if (b := checks.by_row("b", b)).ndim != 1:
        raise ValueError("b must have one dimension: steps are recovered for one signal at a time")
    C, settings = Differences(A.shape[1]), split_options(options)
    kappas = [kappa]
    if kappa is None:
        usual = usual_kappa(A, C, settings)
        kappas = [usual * share for share in _KAPPAS]

    def posed(kappa: float | None) -> Problem:
        return Problem(A, b, C=C, kappa=kappa, **settings)

    R, accuracy = (
        penalty_of("regularizer", regularizer),
        {name: options[name] for name in ("tol", "max_iter") if name in options},
    )
    refuse_noise(noise, chooses := lam is None and not R.is_constraint)
    if chooses and R.limit():
        proposal = None if R.convex else steps.best_subset(A, b, settings)
        problem, result = steps.chosen(map(posed, kappas), proposal, regularizer, noise, options)
    else:
        problem, proposal = posed(kappas[0]), None
        result = problem.solve(regularizer, lam=lam, **options)
    is_settled = proposal is not None and ((proposal != 0) == result.support).all()
    if not (R.convex or is_settled) and R.limit() and result.converged and result.method == "auto":
        by_criterion = settings.get("loss", "least_squares") == "least_squares"
        by_criterion = by_criterion and settings.get("constraints") is None
        result = _polished(problem, result, by_criterion, **accuracy)
    integrated = np.r_[0, np.cumsum(result.w)]
    integrated += result.x.mean() - integrated.mean()
    averaged = _averaged(result, settings.get("constraints"))
    return Steps(
        **vars(result), jumps=np.flatnonzero(result.w), averaged=averaged, integrated=integrated
    )
