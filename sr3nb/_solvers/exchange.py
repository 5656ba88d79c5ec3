"""Exact moves for `L0` and `TopK` with C = I: add, drop or swap one entry of w.

With x minimised out, the objective is ``||F w - g||^2 / 2 + lam R(w)``, so its least value on a
support is a least-squares fit, and every move's gain has a closed form. The prox sees only a
bound on that gain, and cannot swap at all.
"""

import numpy as np

from .._kernels import vectors
from .._linalg.relaxed import dense_form
from .._linalg.sweep import GramRows, SweptFit
from .._operators.dense import DenseOperator
from .._penalties.base import Penalty
from .._runtime.lazy import lazy
from .minimizers import new_minimizer
from .monitor import Monitor
from .task import DEFAULT_MAX_ITER, Outcome, Task

# The moves need F as a dense matrix, so larger problems go without them.
EXCHANGE_UP_TO_SIDE = 2000  # the lesser of A's two
EXCHANGE_UP_TO_ENTRIES = 2e7
_ROUNDS = 10  # of moves and of steps, which rounding alone could keep at odds


def _descend(selection: SweptFit, price: float, most: int) -> None:
    """Make single moves while one lowers the squares plus `price` for each column."""
    for _ in range(100 + 10 * selection.size):
        while selection.size and selection.weakest()[1] < price - selection.rounding:
            selection.drop_weakest()
        grew = False
        while selection.size < most and selection.add_best(price + selection.rounding):
            grew = True
        if not (selection.swap_while_it_helps() or grew):
            return


class Exchanges:
    """It holds F as a dense matrix, for one task and any number of lams."""

    def __init__(self, task: Task, R: Penalty) -> None:
        self._task, self._R = task, R

    def _applies(self) -> bool:
        task, R, (m, d) = self._task, self._R, self._task.system.A.shape
        counts = R.count_bound is not None or R.plain_form() == (1, 0, 0)
        plain = task.is_plain and task.system.C.structure.identity and task.dtype.kind == "f"
        small = min(m, d) <= EXCHANGE_UP_TO_SIDE and m * d <= EXCHANGE_UP_TO_ENTRIES
        return counts and plain and small

    @lazy
    def _relaxed(self) -> tuple[DenseOperator, np.ndarray, GramRows, np.ndarray] | None:
        """F, g, the rows of F^T F, and the factors that give F's columns unit length."""
        quadratic = self._task.loss.quadratic
        if quadratic is None or not self._applies():
            return None
        if (found := dense_form(*quadratic, self._task.system.kappa)) is None:
            return None
        F = DenseOperator("F", found[0])
        lengths = np.sqrt(F.norms.squared)
        return F, found[1], GramRows(F, lengths), 1 / np.where(lengths > 0, lengths, np.inf)

    def _moved(self, lam: float, w: np.ndarray) -> np.ndarray | None:
        """The best w on the supports that the moves lead to; None if there is no move to make."""
        if self._relaxed is None:
            return None
        (F, g, gram, scale), moved, bound = self._relaxed, w.copy(), self._R.count_bound
        for row, target in zip(moved, g[:, None], strict=True):
            # Measured from the fit at hand, the gains stay clear of the rounding of a large b.
            support, rest = np.flatnonzero(row), target - F.forward(row[None])
            selection = SweptFit(gram, F.adjoint(rest) * scale, vectors.dot(rest, rest))
            selection.put_back(
                support, row[support] / np.where(scale[support] > 0, scale[support], 1)
            )
            _descend(
                selection, 2 * lam if bound is None else 0.0, row.size if bound is None else bound
            )
            row[:] = 0
            row[selection.columns] = selection.coefficients[0] * scale[selection.columns]
        return moved if ((moved != 0) != (w != 0)).any() else None

    def improved(self, lam: float, tol: float, outcome: Outcome) -> Outcome:
        """An empty w stays so: `lam_max` promises it."""
        task = self._task
        for _ in range(_ROUNDS if outcome.w.any() and outcome.residual <= tol else 0):
            if (w := self._moved(lam, outcome.w)) is None:
                break
            monitor = Monitor(task.shape, DEFAULT_MAX_ITER)
            other = new_minimizer(task, monitor, task.best_x(w).x).minimize(self._R, lam, tol)
            if not (other.objective < outcome.objective and other.residual <= tol):
                break
            outcome = other
        return outcome
