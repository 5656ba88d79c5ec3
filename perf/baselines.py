"""The methods that the paper compares SR3 with, for  1/2 ||A x - b||^2 + lam R(x).

Each yields its iterates for ever, so that the caller applies one stopping rule to all.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu, svds

Iterates = Iterator[np.ndarray]
Prox = Callable[[np.ndarray, float], np.ndarray]


def soft(z: np.ndarray, threshold: float) -> np.ndarray:
    return np.sign(z) * np.maximum(abs(z) - threshold, 0)


def until_still(
    iterates: Iterates, tol: float = 1e-5, most: int = 20_000
) -> tuple[np.ndarray, int]:
    """The paper's rule: stop once two iterates are within `tol` of each other."""
    last = np.zeros(1)
    for count, x in enumerate(iterates, 1):
        if (count > 1 and np.linalg.norm(x - last) < tol) or count == most:
            return x, count
        last = x
    raise ValueError("the iterates ran out")


def _solver(gram: Any, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    if sp.issparse(gram):
        return splu(sp.csc_array(gram + sp.diags_array(diagonal)), "MMD_AT_PLUS_A", 0).solve
    factor = scipy.linalg.cho_factor(gram + np.diag(diagonal), check_finite=False)
    return lambda rhs: scipy.linalg.cho_solve(factor, rhs, check_finite=False)


def proximal_gradient(A: Any, b: np.ndarray, lam: float, prox: Prox = soft) -> Iterates:
    """The paper's Algorithm 2, with step 1 / sigma_max(A)^2."""
    norm = (
        svds(A, 1, tol=1e-3, random_state=0)[1][0] * 1.001
        if sp.issparse(A)
        else np.linalg.norm(A, 2)
    )
    x, step = np.zeros(A.shape[1]), norm**-2.0
    while True:
        x = prox(x - step * (A.T @ (A @ x - b)), step * lam)
        yield x


def admm(A: Any, b: np.ndarray, lam: float, penalty: float = 1.0) -> Iterates:
    """For the lasso, with one factorisation. It yields x, as the sparse iterate can rest early."""
    solve, correlation = _solver(A.T @ A, np.full(A.shape[1], penalty)), A.T @ b
    z = u = np.zeros(A.shape[1])
    while True:
        x = solve(correlation + penalty * (z - u))
        z = soft(x + u, lam / penalty)
        u = u + x - z
        yield x


def reweighted(
    A: Any, b: np.ndarray, lam: float, p: float = 1.0, C: Any = None, sparsity: int | None = None
) -> Iterates:
    """Iteratively reweighted least squares for R = sum |(C x)_i|^p, smoothed by a falling epsilon.

    Given the `sparsity`, epsilon follows the next largest entry; else it falls by a fixed factor.
    """
    m, d = A.shape
    wide = C is None and m < d and not sp.issparse(A)
    gram, correlation = None if wide else A.T @ A, A.T @ b
    z, epsilon = np.zeros(d if C is None else C.shape[0]), 1.0
    while True:
        weights = lam * p * (z**2 + epsilon**2) ** (p / 2 - 1)
        if wide:
            x = A.T @ _solver(A / weights @ A.T, np.ones(m))(b) / weights
        elif C is None:
            x = _solver(gram, weights)(correlation)
        else:
            x = _solver(gram + C.T * weights @ C, np.zeros(d))(correlation)
        z = x if C is None else C @ x
        following = 0.5 * epsilon if sparsity is None else 0.9 * np.sort(abs(z))[-sparsity - 1]
        epsilon = max(min(epsilon, following), 1e-9)
        yield x


def gradient(image: np.ndarray) -> np.ndarray:
    return np.stack([np.roll(image, -1, 0) - image, np.roll(image, -1, 1) - image])


class Deblurring:
    """Periodic isotropic TV in plain NumPy, with real FFTs."""

    def __init__(self, image: np.ndarray, kernel: np.ndarray, lam: float) -> None:
        padded = np.zeros(image.shape)
        padded[: len(kernel), : len(kernel)] = kernel
        self._blur = np.fft.rfft2(np.roll(padded, (-(len(kernel) // 2),) * 2, (0, 1)))
        line = 4 * np.sin(np.pi * np.arange(len(image)) / len(image)) ** 2
        self._laplacian = line[:, None] + line[: self._blur.shape[1]]
        self._image, self._lam = image, lam
        self._correlation = self._blur.conj() * np.fft.rfft2(image)

    def _x_step(self, weight: float) -> Callable[[np.ndarray], np.ndarray]:
        inverse = 1 / (abs(self._blur) ** 2 + weight * self._laplacian)
        base, gain = self._correlation * inverse, weight * inverse

        def step(v: np.ndarray) -> np.ndarray:
            divergence = np.roll(v[0], 1, 0) - v[0] + np.roll(v[1], 1, 1) - v[1]
            return np.fft.irfft2(base + gain * np.fft.rfft2(divergence), self._image.shape)

        return step

    @staticmethod
    def _shrink(z: np.ndarray, threshold: float) -> np.ndarray:
        return z * (1 - threshold / np.maximum(np.sqrt(z[0] ** 2 + z[1] ** 2), threshold))

    def objective(self, x: np.ndarray, kappa: float = np.inf) -> float:
        """SR3's objective at x and its best w; for infinite kappa, that of plain TV."""
        misfit = np.fft.irfft2(self._blur * np.fft.rfft2(x), x.shape) - self._image
        lengths = np.hypot(*gradient(x))
        lag = np.minimum(lengths, self._lam / kappa)
        pull = self._lam if kappa == np.inf else kappa * lag
        return float((misfit**2).sum() / 2 + (pull * (lengths - lag / 2)).sum())

    def fista(self, kappa: float) -> Iterates:
        """The paper's Algorithm 3."""
        x_step, momentum = self._x_step(kappa), 1.0
        v = w = np.zeros((2, *self._image.shape))
        while True:
            x = x_step(v)
            new, following = (
                self._shrink(gradient(x), self._lam / kappa),
                0.5 + (0.25 + momentum**2) ** 0.5,
            )
            v, w, momentum = new + (momentum - 1) / following * (new - w), new, following
            yield x

    def admm(self, penalty: float) -> Iterates:
        x_step = self._x_step(penalty)
        z = u = np.zeros((2, *self._image.shape))
        while True:
            x = x_step(z - u)
            shifted = gradient(x) + u
            z = self._shrink(shifted, self._lam / penalty)
            u = shifted - z
            yield x
