"""The two kinds of stability, each as a function of W and a centre that is finite only inside.

The stable model nearest to a fit, by Newton's steps that never leave the stable ones.

From a support to a model that is stable.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dposv, dtrsyl

from .library import Array, Library
from .regression import Fit, Misfit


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


_GAP = 1e-7  # of the distance; the barrier's weight at the end
_STEPS = 60  # for each weight


class Model(NamedTuple):
    W: Array
    centre: Array


def _newton(hessian: Array, gradient: Array) -> Array:
    _, step, failed = dposv(hessian, -gradient)
    if not failed:
        return step
    values, vectors = np.linalg.eigh(hessian)
    return vectors @ (-gradient @ vectors / np.maximum(abs(values), 1))


def nearest(barrier: Barrier, fit: Fit, start: Model, reach: float) -> Model:
    """From a `start` that is strictly stable. A centre at `reach` from the states' mean costs as
    much as 1 in the sum of squares: one far away would make a ball too large to mean anything."""
    (W, centre), k = start, fit.directions.shape[1]
    moves, units = (
        fit.directions.T.reshape(k, *W.shape),
        np.append(np.ones(k), np.full(len(W), reach)),
    )
    lengths = np.linalg.norm(fit.directions, axis=1)
    rows = lengths > 0
    v = np.linalg.lstsq(
        fit.directions[rows] / lengths[rows, None],
        (W - fit.W).ravel()[rows] / lengths[rows],
        rcond=None,
    )[0]
    v = np.append(v, (centre - barrier.library.states.mean(axis=0)) / reach)
    height, weight, floor = barrier.value(W, centre), float(v @ v) / len(W), 1e-14 * float(v @ v)
    while weight > _GAP * float(v @ v) + floor and height < np.inf:
        weight /= 8
        for _ in range(_STEPS):
            slopes, bends = barrier.derivatives(W, centre, moves)
            gradient = v + weight * units * slopes
            step = _newton(np.eye(v.size) + weight * bends * np.outer(units, units), gradient)
            if not (promise := -float(gradient @ step)) > 1e-3 * weight:
                break
            change = np.tensordot(step[:k], moves, 1)
            for length in 0.5 ** np.arange(40):
                trial = Model(W + length * change, centre + length * reach * step[k:])
                there = barrier.value(*trial)
                rise = length * (v + length * step / 2) @ step + weight * (there - height)
                if rise <= -0.1 * length * promise:
                    break
            else:
                break
            (W, centre), v, height = trial, v + length * step, there
    return Model(W, centre)


_TRIALS = 15  # of doing without some of the added terms: all, then halves, quarters and eighths
_REACH = 3.0  # the states' sizes; a centre so far off costs as much as one row's noise


def _size(barrier: Barrier) -> float:
    return float(np.sqrt((barrier.library.states**2).mean(axis=0).sum())) or 1.0


def _damped(barrier: Barrier, model: Model, places: Array) -> Model | None:
    """With enough damping in these places of the diagonal to be well inside; None if none is."""
    margin = 0.1 * (abs(barrier.excess(*model)) + abs(barrier.gamma))
    for damping in margin * 2.0 ** np.arange(16):
        trial = model._replace(W=model.W - damping * places)
        if barrier.excess(*trial) < -margin / 100:
            return trial
    return None


def _best_centre(barrier: Barrier, W: Array) -> Array:
    """The one that lets W take the most growth on its whole diagonal."""
    library = barrier.library
    mean = library.states.mean(axis=0)
    if not W[:, library.linear.stop :].any():
        return mean
    rate = float(abs(barrier.eigenvalues(W, mean)).max()) - barrier.gamma
    growing = Fit(W + 2 * rate * library.diagonal, rate * library.diagonal.reshape(-1, 1))
    return nearest(
        barrier, growing, Model(W - 2 * rate * library.diagonal, mean), 1e3 * _size(barrier)
    ).centre


def stable(misfit: Misfit, barrier: Barrier, support: Array, W: Array) -> Model:
    """W, the fit on the support, if it is stable. Otherwise the best stable one, which may need
    damping terms that the support lacks; those that the BIC can spare are taken out again."""
    diagonal = barrier.library.diagonal
    plain = Model(W, _best_centre(barrier, W))
    if barrier.excess(*plain) <= 0:
        return plain
    noise = float(misfit.noise(W).mean())
    reach = _REACH * _size(barrier) / math.sqrt(noise + 1e-8 * misfit.total)

    def best(kept: Array, near: Model) -> Model | None:
        start = _damped(barrier, near._replace(W=near.W * kept), diagonal & kept)
        if start is None or not kept.any():
            return None
        return nearest(barrier, misfit.fit(kept), start, reach)

    model = best(support | diagonal, plain) or plain
    doubtful = [np.flatnonzero(diagonal & ~support)]
    for _ in range(_TRIALS):
        if doubtful and (places := doubtful.pop(0)).size:
            kept = model.W != 0
            kept.flat[places] = False
            bar = misfit.squares(model.W).sum() + math.log(misfit.rows) * noise
            if (other := best(kept, model)) and misfit.squares(other.W).sum() <= bar:
                model = other
            elif places.size > 1:
                doubtful += np.array_split(places, 2)
    # Eigenvalues that have met are sensitive to rounding, and it is the user's own that must hold.
    for nudge in 1e-12 * 2.0 ** np.arange(40):
        if (excess := barrier.excess(*model)) <= 0:
            break
        model = model._replace(W=model.W - (excess + nudge * abs(barrier.gamma)) * diagonal)
    return model
