"""What a solver is given, a `Task`, and what it gives back, an `Outcome`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._kernels import vectors
from .._linalg.system import TIGHTEST_TOL, System
from .._losses.base import Loss, LossState
from .._operators.derived import diagonal
from .._penalties.base import Penalty, Prox
from .._runtime.layout import Shape, from_rows
from .._runtime.lazy import lazy
from .polyhedron import Polyhedron

DEFAULT_TOL = 1e-5
DEFAULT_MAX_ITER = 20_000


class Options(NamedTuple):
    """The checked options of `Problem.solve` that hold for every lam of a path."""

    tol: float
    max_iter: int
    method: str = "auto"
    callback: Callable[[Any], Any] | None = None


class Outcome(NamedTuple):
    """A point (x, w), with values that were computed afresh from x and not by running updates.

    Attributes
    ----------
    loss_value, objective : float
        The loss and the whole objective. Both omit a constant that depends on the data, so they
        are comparable only among the points of one task.
    half_deviance : float
        The objective less the loss of a perfect fit. It is comparable across sets of trimmed rows.
    scale : float
        The size of the objective, against which a decrease is measured.
    residual : float
        The square root of the relative decrease that seems still to be had. `tol` bounds it.
    gradient : ndarray
        The gradient of the loss in x.
    loss : Loss
        The loss that was minimised. With trimming, the outliers have no weight in it.
    """

    x: np.ndarray
    w: np.ndarray
    loss_value: float
    objective: float
    half_deviance: float
    scale: float
    residual: float
    gradient: np.ndarray
    loss: Loss

    @property
    def shown_objective(self) -> float:
        """The objective with the loss as its documented formula gives it."""
        return self.half_deviance + self.loss.constant()

    @staticmethod
    def at(
        x: np.ndarray, w: np.ndarray, loss: Loss, state: LossState, envelope: float, floor: float
    ) -> "Outcome":
        """Return the outcome at a point that is not yet known to be stationary.

        `envelope` is ``lam R(w) + kappa/2 ||C x - w||^2``, and `floor` is that of `Task.floor`.
        """
        return Outcome(
            x=x,
            w=w,
            loss_value=float(state.value()),
            objective=float(state.value() + envelope),
            half_deviance=float(state.half_deviance() + envelope),
            scale=float(state.scale() + abs(envelope) + floor),
            residual=math.inf,
            gradient=state.gradient.copy(),
            loss=loss,
        )


@dataclass(eq=False)
class Task:
    """A checked problem without its regularizer. Its arrays have one row for each target.

    Attributes
    ----------
    system : System
        Holds A, C and kappa, and solves with ``H = A^H A + kappa C^H C``.
    trim : float
        The total weight of the rows to set aside; without weights, their number.
    n_starts : int, optional
        The number of starting points for a nonconvex problem, or None for the default.
    free : ndarray of bool, optional
        The entries of x that may move, if not all may. A refit holds the others at zero.
    threads : int
        The most threads for vector arithmetic.
    null_solutions : dict
        The cache of `null.solution`.
    """

    loss: Loss
    system: System
    dtype: np.dtype
    constraints: Polyhedron | None = None
    trim: float = 0
    n_starts: int | None = None
    free: np.ndarray | None = None
    threads: int = 1
    null_solutions: dict[bool, tuple[Penalty, Outcome]] = field(default_factory=dict, init=False)

    def compressed(self) -> "Task":
        """Replace a tall A by the Cholesky factor of A^H A, if the solver has formed A^H A."""
        if not self.system.solver.holds_gram:
            return self
        loss = self.loss.compressed()
        return self if loss is self.loss else self.with_loss(loss)

    def with_loss(self, loss: Loss) -> "Task":
        return replace(self, loss=loss, system=self.system.like(loss.design))

    def with_kappa(self, kappa: float) -> "Task":
        return replace(self, system=self.system.like(self.system.A, kappa)).compressed()

    def with_diagonal_c(self, entries: np.ndarray, kappa: float) -> "Task":
        return replace(self, system=self.system.like(self.system.A, kappa, diagonal(entries)))

    def for_many_solves(self) -> "Task":
        """Return this task, with its solver chosen again if that is still a provisional CG."""
        system = self.system
        if not system.provisional or system.solver.direct:
            return self
        return replace(self, system=system.like(system.A)).compressed()

    @lazy
    def shape(self) -> Shape:
        """The shape of w as the user sees it: (n,) or (n, targets)."""
        return (self.system.C.shape[0], *self.loss.x_shape[1:])

    @lazy
    def targets(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's problem: least squares, with x(w) one solve with H."""
        unrestricted = self.constraints is None and not self.trim and self.free is None
        return unrestricted and self.loss.quadratic is not None

    @property
    def precision(self) -> float:
        """The relative rounding of a product with A or C."""
        return max(self.system.A.precision, self.system.C.precision)

    def zeros(self, length: int) -> np.ndarray:
        return np.zeros((self.targets, length), self.dtype)

    def shaped(self, rows: np.ndarray) -> np.ndarray:
        """Return a view of an x or a w with one column for each target, as the user sees it."""
        return from_rows(rows, (-1, *self.shape[1:]))

    def bind(self, R: Penalty) -> Prox:
        """Return the prox of R for this task's w. Raise if R's weights or groups do not fit it."""
        return R.bind(self.shape, self.dtype)

    def start(self, x: np.ndarray) -> LossState:
        """Evaluate the loss at x, ready for line searches from there."""
        return self.loss.start(x, self.system.solver.A)

    def floor(self, tol: float) -> float:
        """Return what to add to the objective before dividing a decrease by it.

        An exact fit has objective zero, so the stopping test needs a floor. An operator that
        computes in single precision raises it to the rounding of its products.
        """
        rounding = (4 * self.precision / max(tol, DEFAULT_TOL)) ** 2 * self.loss.null_deviance
        return max(self.loss.floor(tol), rounding) + 1e-300

    # The members below need `is_plain`.

    @lazy
    def correlation(self) -> np.ndarray:
        """A^H b."""
        return -self.start(self.zeros(self.system.A.shape[1])).gradient

    def best_x(
        self,
        w: np.ndarray,
        penalty: float = 0.0,
        tol: float = DEFAULT_TOL,
        accuracy: float = TIGHTEST_TOL,
    ) -> Outcome:
        """Return ``x(w) = H^-1 (A^H b + kappa C^H w)``, given ``penalty = lam R(w)``.

        The residual is 0 if the solve with H reached its `accuracy`, and infinite otherwise.
        """
        system = self.system
        rhs = self.correlation + system.kappa * system.C.adjoint(w)
        x, solved = system.solve(rhs, max(accuracy, TIGHTEST_TOL))
        difference = system.C.forward(x) - w
        envelope = penalty + system.kappa * vectors.dot(difference, difference) / 2
        outcome = Outcome.at(x, w, self.loss, self.start(x), envelope, self.floor(tol))
        return outcome._replace(residual=0.0 if solved else math.inf)
