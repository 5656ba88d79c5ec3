"""A piecewise constant signal from linear measurements. `_models.steps` holds the method."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs import checks, dask_frames
from .._models import steps
from .._models.options import without_defaults
from .._operators.convert import WrappedOperator, as_operator
from ..problem import split_options
from ..regularizers.base import Regularizer
from ..regularizers.penalties import L0
from ..result import Result

_L0 = L0()


@dataclass(frozen=True, eq=False, repr=False)
class Steps(Result):
    """The `Result` of `recover_steps`, with a step function read from it.

    Attributes
    ----------
    jumps : ndarray of int
        Each i at which the signal changes between entries i and i + 1.
    averaged : ndarray
        The mean of x between the jumps; with `constraints`, the nearest such steps that meet them.
    integrated : ndarray
        The running sum of w, shifted to the mean of x.

    Examples
    --------
    >>> import numpy as np
    >>> found = recover_steps(np.eye(6), [1, 1, 1, 5, 5, 5], lam=0.01, kappa=0.1)
    >>> found.jumps.tolist()
    [2]
    >>> found.integrated.round(2).tolist()
    [1.0, 1.0, 1.0, 5.0, 5.0, 5.0]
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
    noise: float | None = None,
    **options: Any,
) -> Steps:
    """Recover a step function x from ``b = A x + noise``.

    This is SR3 with C the first differences, so that w holds the jumps of x.

    Parameters
    ----------
    A : array_like, sparse matrix or operator, shape (m, d)
        The measurements' matrix. To denoise a signal, give the identity.
    b : array_like, shape (m,)
        The measurements of one signal.
    lam : float, optional
        The regularizer's weight. With `L0`, the least jump that is kept is about
        ``sqrt(2 lam / kappa)``. By default it is chosen by `noise` if that is given, and otherwise
        by the extended BIC.
    kappa : float, optional
        The weight that ties w to the differences of x. The default is a fiftieth of `Problem`'s,
        which makes it near 1 for 100 rows of unit variance. If `lam` is not given either, a larger
        one is taken if the jumps need it, and ``result.kappa`` tells which.
    regularizer : Regularizer, default L0()
        The penalty on the jumps.
    noise : float, optional
        The noise's standard deviation. `lam` is then chosen to give the fewest jumps that fit to
        within it. It cannot be given with `lam` or with a constraint such as `TopK`.
    **options
        Further arguments of `Problem` and of `Problem.solve`.

    Returns
    -------
    Steps
        The solution, with the places of its jumps and the step function.

    Notes
    -----
    For a nonconvex penalty, the default method ends by moving each jump a place. It keeps a new
    fixed point if that has no more jumps and `Problem.select` prefers it; with another loss or with
    constraints, if its objective is lower.

    Examples
    --------
    >>> signal = np.repeat([0.0, 2.0, 1.0], 20)
    >>> noisy = signal + 0.1 * np.random.default_rng(0).standard_normal(60)
    >>> found = recover_steps(np.eye(60), noisy)
    >>> found.jumps.tolist()
    [19, 39]
    >>> found.averaged[[30, 50]].round(1).tolist()
    [2.0, 1.0]
    """
    options = without_defaults(options)
    by_row = {name: options[name] for name in options.keys() & {"sample_weight", "offset"}}
    A, b, *values = dask_frames.read_together({"A": A, "b": b, **by_row}, in_blocks=True)
    options.update(zip(by_row, values, strict=True))
    # Several problems are built on A. Wrapping it means that it is checked and converted only once.
    A = WrappedOperator(as_operator("A", A, checks.threads(options.get("n_threads"))))
    if A.shape[1] < 2:
        raise ValueError("A must have at least two columns for x to have a step")
    b = checks.by_row("b", b)
    if b.ndim != 1:
        raise ValueError("b must have one dimension: steps are recovered for one signal at a time")
    settings = split_options(options)
    result = steps.solve(
        A, b, regularizer, lam=lam, kappa=kappa, noise=noise, settings=settings, options=options
    )
    return Steps(
        **vars(result),
        jumps=np.flatnonzero(result.w),
        averaged=steps.averaged(result, settings.get("constraints")),
        integrated=steps.integrated(result),
    )
