"""A piecewise constant signal from linear measurements."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from ..operators import Differences
from ..operators._maps.convert import as_map
from ..problem import solve
from ..regularizers.base import Regularizer
from ..regularizers.penalties import L0
from ..result import Result

_L0 = L0()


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
    variance. With `L0`, the least jump that is kept is about ``sqrt(2 lam / kappa)``.
    """
    A = as_map("A", A, _checks.threads(options.get("n_threads")))
    if A.shape[1] < 2:
        raise ValueError("A must have at least two columns for x to have a step")
    if _checks.numeric("b", b).ndim != 1:
        raise ValueError("b must have one dimension: steps are recovered for one signal at a time")
    C = Differences(A.shape[1])
    if kappa is None:
        kappa = A.squared_norm / (2 * C.shape[0]) / 50 or 1.0
    result = solve(A, b, regularizer, lam=lam, kappa=kappa, C=C, **options)
    jumps = np.flatnonzero(result.w)
    pieces = np.split(result.x, jumps + 1)
    averaged = np.concatenate([np.full(piece.size, piece.mean()) for piece in pieces])
    integrated = np.r_[0, np.cumsum(result.w)]
    integrated += result.x.mean() - integrated.mean()
    return Steps(**vars(result), jumps=jumps, averaged=averaged, integrated=integrated)
