"""Two kinds of stability, and a barrier method that finds the stable model nearest to a fit.

Each kind requires certain eigenvalues to be at most gamma < 0. A `Barrier` is a smooth function of
the model that is finite only where they are below it. `nearest_stable` minimises the rise in the
residual sum of squares plus a falling multiple of the barrier, by Newton's method. The problem is
not convex, so it finds a local minimum.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dposv, dtrsyl

from .library import Array, Library
from .regression import SupportFit

_EIGENVALUE_ROUNDING = 1e-16  # relative to the largest eigenvalue
_WEIGHT_DIVISOR = 8  # the barrier's weight falls by this factor at each stage
# The stages end when the barrier's weight is below `_FINAL_WEIGHT` times the squared distance from
# the fit. That distance may tend to zero, so `_WEIGHT_FLOOR` times its starting value is added.
_FINAL_WEIGHT = 1e-7
_WEIGHT_FLOOR = 1e-14
_STEPS_PER_STAGE = 60
_STAGE_TOL = 1e-3  # a stage ends when the squared Newton decrement is below this times the weight
_STEP_LENGTHS = 0.5 ** np.arange(40)
_ARMIJO_SHARE = 0.1  # of the predicted decrease, which a step must achieve


class CentredModel(NamedTuple):
    """The coefficients W, and the state about which their stability is judged."""

    W: Array
    centre: Array


class Barrier(ABC):
    """A function of W and a centre that tends to infinity as an eigenvalue rises to `gamma`."""

    def __init__(self, library: Library, gamma: float) -> None:
        self.library = library
        self.gamma = gamma

    @abstractmethod
    def eigenvalues(self, W: Array, centre: Array) -> Array:
        """Return the eigenvalues that gamma bounds, by rising real part."""

    def violation(self, W: Array, centre: Array) -> float:
        """Return how far the largest real part lies above gamma. It is at most 0 if W is stable."""
        return float(self.eigenvalues(W, centre)[-1].real) - self.gamma

    @abstractmethod
    def value(self, W: Array, centre: Array) -> float:
        """Return the barrier's value, which is infinite unless the model is strictly stable."""

    @abstractmethod
    def derivatives(self, W: Array, centre: Array, directions: Array) -> tuple[Array, Array]:
        """Return the gradient and the Hessian, along `directions` and then the centre's axes.

        `directions` is a stack of matrices in the shape of W.
        """


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


class TrappingBarrier(Barrier):
    """``-log det(gamma I - A)``, where A is the symmetric part of the Jacobian at the centre.

    If it is finite and the quadratic terms conserve energy, then every trajectory ends in a ball
    about the centre. That is the trapping theorem of Schlegel and Noack.
    """

    def eigenvalues(self, W: Array, centre: Array) -> Array:
        return np.linalg.eigvalsh(_symmetric(W @ self.library.jacobian(centre)))

    def value(self, W: Array, centre: Array) -> float:
        slack = self.gamma - self.eigenvalues(W, centre)
        return -float(np.log(slack).sum()) if slack.min() > 0 else np.inf

    def derivatives(self, W: Array, centre: Array, directions: Array) -> tuple[Array, Array]:
        # With S = gamma I - A, and A_i the derivative of A along direction i, the gradient is
        # tr(S^-1 A_i), and the Hessian is tr(S^-1 A_i S^-1 A_j) + tr(S^-1 A_ij).
        jacobian = self.library.jacobian(centre)
        second = self.library.second_derivatives
        values, vectors = np.linalg.eigh(_symmetric(W @ jacobian))
        slack = np.maximum(self.gamma - values, _EIGENVALUE_ROUNDING * abs(values).max())
        root = vectors / np.sqrt(slack)  # root @ root.T is the inverse of S
        whitened = root.T @ _symmetric(np.concatenate([directions @ jacobian, W @ second])) @ root
        flat = whitened.reshape(len(whitened), -1)
        hessian = flat @ flat.T
        # A is bilinear in W and the centre, so A_ij is nonzero only between the two.
        k = len(directions)
        mixed = np.tensordot(directions, second @ root @ root.T, ((1, 2), (2, 1)))
        hessian[:k, k:] += mixed
        hessian[k:, :k] += mixed.T
        return np.trace(whitened, axis1=1, axis2=2), hessian


def _solve_lyapunov(T: Array, Q: Array, adjoint: bool = False) -> Array:
    """Solve ``T^T P + P T = -Q``, or ``T P + P T^T = -Q`` if `adjoint`, for T in Schur form."""
    transposes = ("N", "T") if adjoint else ("T", "N")
    solution, scale, _ = dtrsyl(T, T, -Q, *transposes)
    return solution / scale


class LyapunovBarrier(Barrier):
    """``log trace P``, where ``M^T P + P M = -I`` and M is W's linear part less gamma I.

    It is finite if the real part of every eigenvalue of the linear part is below gamma. The states
    are taken in units of their largest sizes. The centre plays no part.
    """

    def __init__(self, library: Library, gamma: float) -> None:
        super().__init__(library, gamma)
        sizes = abs(library.states).max(axis=0)
        sizes[sizes == 0] = 1
        self._rescaling = sizes / sizes[:, None]

    def eigenvalues(self, W: Array, centre: Array) -> Array:
        return np.sort(np.linalg.eigvals(W[:, self.library.linear]))

    def _schur(self, W: Array) -> tuple[Array, Array]:
        """Return T and U of the real Schur form ``M = U T U^T``."""
        return schur(W[:, self.library.linear] * self._rescaling - self.gamma * np.eye(len(W)))

    def value(self, W: Array, centre: Array) -> float:
        T, _ = self._schur(W)
        is_stable = T.diagonal().max() < 0  # the diagonal holds the eigenvalues' real parts
        trace = np.trace(_solve_lyapunov(T, np.eye(len(T)))) if is_stable else 0
        return float(np.log(trace)) if trace > 0 else np.inf

    def derivatives(self, W: Array, centre: Array, directions: Array) -> tuple[Array, Array]:
        # In the Schur basis, the derivative P_i solves Lyapunov's equation for Q = 2 sym(P M_i).
        # One adjoint solve then gives the traces of all the second derivatives.
        n = len(W)
        T, U = self._schur(W)
        P = _solve_lyapunov(T, np.eye(n))
        adjoint = _solve_lyapunov(T, np.eye(n), adjoint=True)
        dM = U.T @ (directions[:, :, self.library.linear] * self._rescaling) @ U
        dP = np.array([_solve_lyapunov(T, Q) for Q in 2 * _symmetric(P @ dM)])
        gradient = np.trace(dP, axis1=1, axis2=2) / np.trace(P)
        second = 4 * _symmetric(np.tensordot(dM @ adjoint, dP, ((1, 2), (1, 2)))) / np.trace(P)
        return np.pad(gradient, (0, n)), np.pad(second - np.outer(gradient, gradient), (0, n))


def _newton_step(hessian: Array, gradient: Array) -> Array:
    """Return Newton's step. If the Hessian is indefinite, each eigenvalue e counts as max(|e|, 1).

    That floor is the curvature of the squared distance, to which the barrier is added.
    """
    _, step, failed = dposv(hessian, -gradient)
    if not failed:
        return step
    values, vectors = np.linalg.eigh(hessian)
    return vectors @ (-gradient @ vectors / np.maximum(abs(values), 1))


def _coordinates(fit: SupportFit, W: Array) -> Array:
    """Return the v for which ``fit.W.ravel() + fit.directions @ v`` is W."""
    norms = np.linalg.norm(fit.directions, axis=1)
    used = norms > 0
    difference = (W - fit.W).ravel()[used] / norms[used]
    return np.linalg.lstsq(fit.directions[used] / norms[used, None], difference, rcond=None)[0]


def nearest_stable(
    barrier: Barrier, fit: SupportFit, start: CentredModel, centre_unit: float
) -> CentredModel:
    """Return the stable model nearest to `fit`, from a `start` that is strictly stable.

    Each stage minimises ``||v||^2 / 2 + weight * barrier``. The vector v holds the coordinates of W
    along the fit's directions, and then the centre's offset from the states' mean, in units of
    `centre_unit`. That offset has a cost because a distant centre would make the trapping ball too
    large to mean anything.
    """
    model = start
    n, k = len(start.W), fit.directions.shape[1]
    directions = fit.directions.T.reshape(k, *start.W.shape)
    units = np.append(np.ones(k), np.full(n, centre_unit))
    offset = (start.centre - barrier.library.states.mean(axis=0)) / centre_unit
    v = np.append(_coordinates(fit, start.W), offset)

    barrier_value = barrier.value(*model)
    weight = float(v @ v) / n
    floor = _WEIGHT_FLOOR * float(v @ v)
    while weight > _FINAL_WEIGHT * float(v @ v) + floor and barrier_value < np.inf:
        weight /= _WEIGHT_DIVISOR
        for _ in range(_STEPS_PER_STAGE):
            barrier_gradient, barrier_hessian = barrier.derivatives(*model, directions)
            gradient = v + weight * units * barrier_gradient
            hessian = np.eye(v.size) + weight * barrier_hessian * np.outer(units, units)
            step = _newton_step(hessian, gradient)
            predicted_decrease = -float(gradient @ step)
            if not predicted_decrease > _STAGE_TOL * weight:  # written so that NaN stops too
                break
            W_step = np.tensordot(step[:k], directions, 1)
            for length in _STEP_LENGTHS:
                centre = model.centre + length * centre_unit * step[k:]
                trial = CentredModel(model.W + length * W_step, centre)
                trial_value = barrier.value(*trial)
                distance_change = length * (v + length * step / 2) @ step
                change = distance_change + weight * (trial_value - barrier_value)
                if change <= -_ARMIJO_SHARE * length * predicted_decrease:
                    break
            else:
                break
            model, barrier_value = trial, trial_value
            v = v + length * step
    return model
