"""The preconditioner of the loop in x, which follows the support as it settles."""

import math

import numpy as np

from .._kernels import vectors
from .._linear.base import Inverse, PerTarget, Scaled
from .._linear.jacobi import simple_inverse
from .task import Fit, Task


class Preconditioner:
    """Approximates the inverse of ``curvature A^H A + kappa C^H diag(stiffness) C``.

    The stiffness is 1 where the prox holds an entry at zero, as in H, and less where it lets go.
    With a factor of that matrix, a step of the loop is a damped Newton step.

    Attributes
    ----------
    age : int
        The steps since the last refresh.
    sharpness : float
        Lowers the stiffness of free entries from its safe value towards the true one, zero.
    is_flat : bool
        Whether that true value is known to be zero, so that a factor can start well below.
    """

    def __init__(self, task: Task) -> None:
        self._task, self.solver = task, task.system.solver
        self._targets = math.prod(task.shape[1:])
        self._held: np.ndarray | None = None
        self.age, self.sharpness, self.is_flat = 0, 1.0, False

    @property
    def is_newton(self) -> bool:
        """Whether factors are exact and so cheap that there is a new one every few steps."""
        return self.solver.exact and self._task.system.step_cost < 3e5

    def until_due(self, steps_so_far: int) -> int:
        """A refresh is due once the steps since the last have cost as much as it does."""
        worth = self._targets * self.solver.build_cost / (self._task.system.step_cost + 2e4)
        worth *= 3 if self.solver.exact and not self.is_newton else 1
        rare = 0 if self.solver.exact else steps_so_far // 8
        return max(2, int(worth), rare) - self.age

    def _soften(self, stiffness: np.ndarray) -> np.ndarray:
        sharpness = self.sharpness * (0.03 if self.is_flat and self.solver.exact else 1.0)
        if sharpness < 1:
            stiffness = np.where(stiffness < 1, sharpness * stiffness, 1.0)
        if not self.solver.exact:
            return stiffness
        # An entry that comes free softens gradually. This damps the first Newton steps, and
        # keeps entries from being freed and caught again in turns.
        decay = max(0.5 ** max(self.age, 1), 1e-3)
        self._held = np.maximum(stiffness, decay * (1.0 if self._held is None else self._held))
        return self._held

    def refresh(self, stiffness: np.ndarray | None, fit: Fit) -> Inverse:
        """A new inverse; for no `stiffness`, that of H."""
        task, curvature = self._task, fit.curvature()
        self.solver = solver = task.system.solver
        if stiffness is not None:
            stiffness = self._soften(stiffness)
        self.age = 0
        if task.free is None and curvature == 1 and (stiffness is None or stiffness.min() == 1):
            return solver.inverse_of_h
        if stiffness is None:
            stiffness = np.ones((self._targets, task.shape[0]))
        if curvature != 1:
            stiffness = stiffness / curvature
        if task.free is not None:
            rigid = 1e8 * (1 + task.system.A.squares / task.system.kappa)
            stiffness = np.where(task.free, stiffness, rigid)
        inverses = [solver.inverse(row) for row in stiffness]
        inverse = inverses[0] if len(inverses) == 1 else PerTarget(inverses)
        if task.free is None and curvature == 1:
            return inverse
        return Scaled(inverse, (1.0 if task.free is None else task.free) / curvature)

    def coordinate_decrease(self, g: np.ndarray, stiffness: np.ndarray, fit: Fit) -> float:
        """The decrease that single unknowns promise, with no curvature credited to free entries.

        An inverse that overrates a weak column hides that column's gradient; this does not.
        """
        system, curvature, total = self._task.system, fit.curvature(), 0.0
        unseen = system.A.squares == 0
        if self._task.free is not None:
            g = g * self._task.free
        for row, soft in zip(g[:, None], stiffness, strict=True):
            held = system.C.weighted_squares((soft == 1).astype(float))
            if unseen.any():
                held = np.where(unseen & (held == 0), system.C.weighted_squares(soft), held)
            inverse = simple_inverse(system.A, system.kappa / curvature * held)
            total += abs(vectors.dot(row, inverse.apply(row))) / curvature
        return total
