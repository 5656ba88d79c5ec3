"""Local search for `L0` and `TopK` with C = I. A move adds, drops or swaps one entry of w.

With x minimised out, the objective is ``||F w - g||^2 / 2 + lam R(w)``, so its least value on a
support is a least-squares fit, and every move's gain has a closed form. The prox sees only a
bound on that gain, and cannot swap at all. So a local search follows the solver: stepwise
regression on F finds a better support, and the solver converges again from there.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels import vectors
from .._linalg.gram_rows import GramRows, inverse_lengths
from .._linalg.relaxed import dense_form
from .._linalg.sweep import SweptFit
from .._operators.dense import DenseOperator
from .._penalties.base import Penalty
from .._runtime.lazy import lazy
from .local_search import LocalSearch
from .minimizers import new_minimizer
from .monitor import Monitor
from .task import DEFAULT_MAX_ITER, Outcome, Task

# The moves need F as a dense matrix, so larger problems go without them.
EXCHANGE_UP_TO_SIDE = 2000  # for the shorter side of A
EXCHANGE_UP_TO_ENTRIES = 2e7
_MAX_ROUNDS = 10  # Rounding error alone could keep the moves and the solver undoing each other.


class _ReducedProblem(NamedTuple):
    """The least-squares problem in w. `scale` gives F's columns unit length, as in `gram`."""

    F: DenseOperator
    g: np.ndarray
    gram: GramRows
    scale: np.ndarray


class Exchanges:
    """The exact moves for one task. F is formed once, and serves any number of lams."""

    def __init__(self, task: Task, R: Penalty) -> None:
        self._task, self._R = task, R

    def _applies(self) -> bool:
        task = self._task
        m, d = task.system.A.shape
        is_cardinality = self._R.count_bound is not None or self._R.is_l0
        is_plain = task.is_plain and task.system.C.structure.identity and task.dtype.kind == "f"
        is_small = min(m, d) <= EXCHANGE_UP_TO_SIDE and m * d <= EXCHANGE_UP_TO_ENTRIES
        return is_cardinality and is_plain and is_small

    @lazy
    def _reduced(self) -> _ReducedProblem | None:
        """The problem in w, or None if the moves do not apply to the task."""
        quadratic = self._task.loss.quadratic
        if quadratic is None or not self._applies():
            return None
        if (found := dense_form(*quadratic, self._task.system.kappa)) is None:
            return None
        matrix, g = found
        F = DenseOperator("F", matrix)
        lengths = np.sqrt(F.norms.squared)
        return _ReducedProblem(F, g, GramRows(F, lengths), inverse_lengths(lengths))

    def _neighbours(self, lam: float, outcome: Outcome) -> Iterator[np.ndarray]:
        """Yield the w that stepwise regression reaches from an outcome, if its support is new."""
        if self._reduced is None:
            return
        F, g, gram, scale = self._reduced
        w = outcome.w.copy()
        for row, target in zip(w, g[:, None], strict=True):
            # Regress the current residual and add w back, to avoid cancellation when b is large.
            residual = target - F.forward(row[None])
            fit = SweptFit(gram, F.adjoint(residual) * scale, vectors.dot(residual, residual))
            support = np.flatnonzero(row)
            fit.put_back(support, row[support] / np.where(scale[support] > 0, scale[support], 1))
            if self._R.count_bound is None:
                fit.stepwise(penalty=2 * lam, max_size=row.size)
            else:
                fit.stepwise(penalty=0.0, max_size=self._R.count_bound)
            row[:] = 0
            row[fit.columns] = fit.coefficients[0] * scale[fit.columns]
        if ((w != 0) != (outcome.w != 0)).any():
            yield w

    def polish(self, lam: float, tol: float, outcome: Outcome) -> Outcome:
        """Return a converged outcome with a lower objective if the moves find one, else this one.

        A w that is all zero stays so, as `lam_max` promises.
        """
        if not (outcome.w.any() and outcome.residual <= tol):
            return outcome
        task = self._task

        def solve_from(best: Outcome, w: np.ndarray) -> Outcome | None:
            monitor = Monitor(task.shape, DEFAULT_MAX_ITER)
            found = new_minimizer(task, monitor, task.best_x(w).x).minimize(self._R, lam, tol)
            return found if found.objective < best.objective and found.residual <= tol else None

        search = LocalSearch(outcome, solve_from)
        return search.descend(partial(self._neighbours, lam), max_trials=_MAX_ROUNDS)
