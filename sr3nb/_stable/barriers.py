"""The two kinds of stability, each as a function of W and a centre that is finite only inside."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dtrsyl

from .library import Array, Library


class Barrier(ABC):
    def __init__(self, library: Library, gamma: float) -> None:
        self.library, self.gamma = library, gamma

    @abstractmethod
    def eigenvalues(self, W: Array, centre: Array) -> Array:
        """Those that gamma bounds, by rising real part."""

    def excess(self, W: Array, centre: Array) -> float:
        return float(self.eigenvalues(W, centre)[-1].real) - self.gamma

    @abstractmethod
    def value(self, W: Array, centre: Array) -> float: ...

    @abstractmethod
    def derivatives(self, W: Array, centre: Array, moves: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian, along `moves` of W and then along the centre's axes."""


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


class Trapping(Barrier):
    """``-log det(gamma I - A)``, where A is the symmetric part of the Jacobian at the centre."""

    def eigenvalues(self, W: Array, centre: Array) -> Array:
        return np.linalg.eigvalsh(_symmetric(W @ self.library.slopes(centre)))

    def value(self, W: Array, centre: Array) -> float:
        room = self.gamma - self.eigenvalues(W, centre)
        return -float(np.log(room).sum()) if room.min() > 0 else np.inf

    def derivatives(self, W: Array, centre: Array, moves: Array) -> tuple[Array, Array]:
        slopes, bends, k = self.library.slopes(centre), self.library.bends, len(moves)
        values, vectors = np.linalg.eigh(_symmetric(W @ slopes))
        root = vectors / np.sqrt(np.maximum(self.gamma - values, 1e-16 * abs(values).max()))
        changes = root.T @ _symmetric(np.concatenate([moves @ slopes, W @ bends])) @ root
        flat = changes.reshape(len(changes), -1)
        hessian, mixed = flat @ flat.T, np.tensordot(moves, bends @ root @ root.T, ((1, 2), (2, 1)))
        hessian[:k, k:] += mixed
        hessian[k:, :k] += mixed.T
        return np.trace(changes, axis1=1, axis2=2), hessian


class Decaying(Barrier):
    """``log trace P``, where ``M^T P + P M = -I`` and M is the linear part less gamma I.

    The states are taken in units of their sizes. The centre plays no part.
    """

    def __init__(self, library: Library, gamma: float) -> None:
        super().__init__(library, gamma)
        sizes = abs(library.states).max(axis=0)
        sizes[sizes == 0] = 1
        self._units = sizes / sizes[:, None]

    def eigenvalues(self, W: Array, centre: Array) -> Array:
        return np.sort(np.linalg.eigvals(W[:, self.library.linear]))

    def _triangular(self, W: Array) -> tuple[Array, Array]:
        return schur(W[:, self.library.linear] * self._units - self.gamma * np.eye(len(W)))

    @staticmethod
    def _lyapunov(T: Array, right: Array, order: str = "TN") -> Array:
        solution, scale, _ = dtrsyl(T, T, -right, *order)
        return solution / scale

    def value(self, W: Array, centre: Array) -> float:
        T = self._triangular(W)[0]
        trace = np.trace(self._lyapunov(T, np.eye(len(T)))) if T.diagonal().max() < 0 else 0
        return float(np.log(trace)) if trace > 0 else np.inf

    def derivatives(self, W: Array, centre: Array, moves: Array) -> tuple[Array, Array]:
        (T, U), n = self._triangular(W), len(W)
        P, dual = self._lyapunov(T, np.eye(n)), self._lyapunov(T, np.eye(n), "NT")
        changes = U.T @ (moves[:, :, self.library.linear] * self._units) @ U
        responses = np.array([self._lyapunov(T, each) for each in 2 * _symmetric(P @ changes)])
        gradient = np.trace(responses, axis1=1, axis2=2) / np.trace(P)
        second = (
            4 * _symmetric(np.tensordot(changes @ dual, responses, ((1, 2), (1, 2)))) / np.trace(P)
        )
        return np.pad(gradient, (0, n)), np.pad(second - np.outer(gradient, gradient), (0, n))
