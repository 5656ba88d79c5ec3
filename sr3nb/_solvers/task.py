"""What a method is given, and what it gives back."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._kernels import vectors
from .._linalg.system import TIGHT, System
from .._losses.base import Loss, LossState
from .._penalties.base import Penalty, Prox
from .._runtime.layout import Shape, from_rows
from .._runtime.lazy import lazy
from .polyhedron import Polyhedron

DEFAULT_TOL, DEFAULT_MAX_ITER = 1e-5, 20_000


class Outcome(NamedTuple):
    """A point, with all that was computed afresh from its x.

    Attributes
    ----------
    loss, objective : float
        Up to a constant of the data term, so they compare the points of one task.
    excess : float
        The objective above the loss of a perfect fit. It compares choices of rows too.
    scale : float
        What `residual` measures a decrease against.
    gradient : ndarray
        Of the data term.
    term : DataTerm
        With trimming, its weights leave out what was set aside.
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
        """With the loss as its formula gives it."""
        return self.half_deviance + self.loss.constant()

    @staticmethod
    def at(
        x: np.ndarray, w: np.ndarray, loss: Loss, fit: LossState, envelope: float, floor: float
    ) -> "Outcome":
        """`envelope` is the rest of the objective. The residual is yet to be set."""
        values = (
            fit.value() + envelope,
            fit.half_deviance() + envelope,
            fit.scale() + abs(envelope) + floor,
        )
        objective, half_deviance, scale = map(float, values)
        return Outcome(
            x,
            w,
            float(fit.value()),
            objective,
            half_deviance,
            scale,
            math.inf,
            fit.gradient.copy(),
            loss,
        )


@dataclass(eq=False)
class Task:
    """A problem without its regularizer. Arrays have one row a target.

    Attributes
    ----------
    trim : float
        The weight of the rows to set aside; without weights, their number.
    n_starts : int, optional
        As in `Problem`.
    free : ndarray of bool, optional
        The unknowns that may move, if not all.
    threads : int
        The most for the loop's vector arithmetic.
    null_solutions : dict
        For `null.solution`, which keeps two at most.
    """

    loss: Loss
    system: System
    dtype: np.dtype
    constraints: Polyhedron | None = None
    trim: float = 0
    n_starts: int | None = None
    free: np.ndarray | None = None
    threads: int = 1
    null_solutions: dict[bool, tuple[Any, Outcome]] = field(default_factory=dict, init=False)

    def compressed(self) -> "Task":
        """The task on a shorter A, if its solver has formed the Gram matrix in any case."""
        if not self.system.solver.holds_gram or (loss := self.loss.compressed()) is self.loss:
            return self
        return self.with_loss(loss)

    def with_loss(self, loss: Loss) -> "Task":
        return replace(self, loss=loss, system=self.system.like(loss.design))

    def with_kappa(self, kappa: float) -> "Task":
        return replace(self, system=self.system.like(self.system.A, kappa)).compressed()

    @lazy
    def shape(self) -> Shape:
        """The user's shape of w."""
        return (self.system.C.shape[0], *self.loss.x_shape[1:])

    @lazy
    def targets(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's problem, in which x(w) is a solve with H."""
        whole = self.constraints is None and not self.trim and self.free is None
        return whole and self.loss.quadratic is not None

    @property
    def precision(self) -> float:
        return max(self.system.A.precision, self.system.C.precision)

    def zeros(self, length: int) -> np.ndarray:
        return np.zeros((self.targets, length), self.dtype)

    def shaped(self, rows: np.ndarray) -> np.ndarray:
        """A view of an x or a w in the user's shape."""
        return from_rows(rows, (-1, *self.shape[1:]))

    def bind(self, R: Penalty) -> Prox:
        return R.bind(self.shape, self.dtype)

    def start(self, x: np.ndarray) -> LossState:
        return self.loss.start(x, self.system.solver.A)

    def floor(self, tol: float) -> float:
        """What is added to an objective to measure progress against, as it may fall to zero."""
        noise = (4 * self.precision / max(tol, DEFAULT_TOL)) ** 2  # matters in single precision
        return max(self.loss.floor(tol), noise * self.loss.null_deviance) + 1e-300

    # For least squares alone.

    @lazy
    def correlation(self) -> np.ndarray:
        """A^H b."""
        return -self.start(self.zeros(self.system.A.shape[1])).gradient

    def best_x(
        self, w: np.ndarray, penalty: float = 0.0, tol: float = DEFAULT_TOL, accuracy: float = TIGHT
    ) -> Outcome:
        """x(w) by a solve with H, given lam R(w). Its residual is 0, or inf if that failed."""
        system = self.system
        x, solved = system.solve(
            self.correlation + system.kappa * system.C.adjoint(w), max(accuracy, TIGHT)
        )
        lag = system.C.forward(x) - w
        envelope = penalty + system.kappa * vectors.dot(lag, lag) / 2
        outcome = Outcome.at(x, w, self.loss, self.start(x), envelope, self.floor(tol))
        return outcome._replace(residual=0.0 if solved else math.inf)
