"""The x of loose `L1` solves on columns of unit length, which ranks them for a subset search."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import scipy.sparse as sp

from .._linalg.base import factorable
from .._operators.sparse import SparseOperator
from .._penalties.base import Penalty
from .._penalties.entrywise import ONE_NORM
from .._penalties.moduli import OfGroups
from .._runtime import costs
from .._solvers import null
from .._solvers.minimizers import new_minimizer
from .._solvers.monitor import Monitor
from .._solvers.task import Task

Proposal = Callable[[], np.ndarray]  # computed when it is first asked for

PROPOSAL_DEPTH = 1 / 15  # of lam_max: low enough that the true columns all stand out of x
_KAPPAS = (1.0, 0.1)
_TOL, _STEPS = 1e-2, 100  # only the order of the largest entries matters
_FACTORED_STEPS = 25


def _by_the_loop(task: Task, lengths: np.ndarray, kappa: float) -> np.ndarray:
    d = lengths.size
    C = SparseOperator("C", sp.diags_array(np.where(lengths > 0, lengths, 1), format="csr"), 1)
    R: Penalty = ONE_NORM
    if task.targets > 1:
        R = OfGroups(np.arange(d, dtype=np.uint32), d, R, False)
    loose = replace(task, system=task.system.like(task.system.A, kappa, C))
    minimizer = new_minimizer(loose, Monitor(loose.shape, 2 * _STEPS))
    minimizer.improve(null.ALL_ZERO, 1.0, 10 * _TOL, _STEPS)
    lam = PROPOSAL_DEPTH * null.lam_to_zero(loose, R, minimizer.state.z)
    minimizer.improve(R, lam, _TOL, _STEPS)
    return minimizer.state.x


def _by_a_factor(A: np.ndarray, b: np.ndarray, lengths: np.ndarray, kappa: float) -> np.ndarray:
    """The paper's Algorithm 3 for one target. A ranking needs only single precision."""
    (m, d), scale = A.shape, 1 / np.where(lengths > 0, lengths, np.inf)
    U = np.multiply(A, scale, out=np.empty_like(A, np.float32))
    target = (b / (abs(b).max() or 1.0)).astype(np.float32)
    gram = U @ U.T if m < d else U.T @ U
    inverse = np.linalg.inv(gram + kappa * np.eye(len(gram), dtype=np.float32))
    correlation = target @ U

    def best_x(w: np.ndarray) -> np.ndarray:
        return w + inverse @ (target - U @ w) @ U if m < d else inverse @ (correlation + kappa * w)

    x = best_x(w := np.zeros(d, np.float32))
    threshold = PROPOSAL_DEPTH * abs(x).max()
    for step in range(_FACTORED_STEPS):
        before, w = w, x - np.maximum(np.minimum(x, threshold), -threshold)
        x = best_x(w + step / (step + 3) * (w - before))
    return x[None] * scale


def proposals(task: Task, lengths: np.ndarray) -> list[Proposal]:
    assert task.loss.quadratic is not None
    A, b = task.loss.quadratic
    solve, entries = partial(_by_the_loop, task), factorable(A)
    small = (
        min(A.shape) <= costs.FACTORED_PROPOSAL_UP_TO_SIDE
        and A.shape[0] * A.shape[1] <= costs.DENSE_COPY_UP_TO_ENTRIES
    )
    if small and len(b) == 1 and entries and entries.means is None and not entries.B.is_sparse:
        solve = partial(_by_a_factor, entries.B.matrix, b[0])
    return [cache(partial(solve, lengths, kappa)) for kappa in _KAPPAS]
