"""Rankings of the columns for a subset search, from loose SR3 solves with `L1`.

The solves treat every column as if it had unit length. Their dense x orders all the columns, and
only the order of its largest entries matters, so a few steps are enough.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from .._linalg.base import factorable
from .._linalg.gram_rows import inverse_lengths
from .._penalties.base import Penalty
from .._penalties.entrywise import ONE_NORM
from .._penalties.moduli import GroupPenalty
from .._runtime import costs
from .._solvers import null
from .._solvers.minimizers import new_minimizer
from .._solvers.monitor import Monitor
from .._solvers.task import Task

Proposal = Callable[[], np.ndarray]  # returns an x, which is computed when it is first asked for

PROPOSAL_DEPTH = 1 / 15  # lam over lam_max: low enough that the true columns all stand out in x
# If the shorter side of A is at most this long, an explicit inverse is faster than the L-BFGS loop.
# This is a heuristic and not a cost: neither method is run to convergence, so they may rank the
# columns differently and lead the search to different sets.
FACTORED_PROPOSAL_UP_TO_SIDE = 600
_KAPPAS = (1.0, 0.1)  # for columns of unit length; the second gives a second opinion
_TOL, _MAX_STEPS = 1e-2, 100  # of the L-BFGS loop
_NULL_FIT_TOL = 10 * _TOL  # The fit with w = 0 only sets the scale of lam.
_FISTA_STEPS = 25


def ranking(x: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the columns in decreasing order of their effect, the coefficient times the length."""
    return np.argsort(-np.linalg.norm(x, axis=0) * lengths, kind="stable")


def _by_lbfgs(task: Task, lengths: np.ndarray, kappa: float) -> np.ndarray:
    """Return x from the L-BFGS loop. C scales the columns, and several targets share a support."""
    d = lengths.size
    R: Penalty = ONE_NORM
    if task.targets > 1:
        R = GroupPenalty(np.arange(d, dtype=np.uint32), d, R, False)
    loose = task.with_diagonal_c(np.where(lengths > 0, lengths, 1), kappa)
    minimizer = new_minimizer(loose, Monitor(loose.shape, 2 * _MAX_STEPS))
    minimizer.improve(null.ALL_ZERO, 1.0, _NULL_FIT_TOL, _MAX_STEPS)
    lam = PROPOSAL_DEPTH * null.lam_to_zero(loose, R, minimizer.state.z)
    minimizer.improve(R, lam, _TOL, _MAX_STEPS)
    return minimizer.state.x


def _by_fista(A: np.ndarray, b: np.ndarray, lengths: np.ndarray, kappa: float) -> np.ndarray:
    """Return x from FISTA on w (the paper's Algorithm 3), for one target and a dense A.

    A ranking needs only single precision. If A is wide, the Woodbury identity gives x(w) from the
    smaller Gram matrix.
    """
    is_wide = A.shape[0] < A.shape[1]
    scale = inverse_lengths(lengths)
    U = np.multiply(A, scale, out=np.empty_like(A, np.float32))
    target = (b / (abs(b).max() or 1.0)).astype(np.float32)
    gram = U @ U.T if is_wide else U.T @ U
    inverse = np.linalg.inv(gram + kappa * np.eye(len(gram), dtype=np.float32))
    correlation = target @ U

    def best_x(w: np.ndarray) -> np.ndarray:
        if is_wide:
            return w + inverse @ (target - U @ w) @ U
        return inverse @ (correlation + kappa * w)

    w = np.zeros(lengths.size, np.float32)
    x = best_x(w)
    tau = PROPOSAL_DEPTH * abs(x).max()
    for step in range(_FISTA_STEPS):
        previous = w
        w = x - np.maximum(np.minimum(x, tau), -tau)  # soft thresholding
        x = best_x(w + step / (step + 3) * (w - previous))
    return x[None] * scale


def loose_solutions(task: Task, lengths: np.ndarray) -> list[Proposal]:
    """Return a proposal for each kappa, for a least-squares task with these column norms."""
    assert task.loss.quadratic is not None
    A, b = task.loss.quadratic
    entries = factorable(A)
    is_small = (
        min(A.shape) <= FACTORED_PROPOSAL_UP_TO_SIDE
        and A.shape[0] * A.shape[1] <= costs.DENSE_COPY_UP_TO_ENTRIES
    )
    solve = partial(_by_lbfgs, task)
    if is_small and len(b) == 1 and entries and entries.means is None and not entries.B.is_sparse:
        solve = partial(_by_fista, entries.B.matrix, b[0])
    return [cache(partial(solve, lengths, kappa)) for kappa in _KAPPAS]
