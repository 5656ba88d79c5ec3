"""The methods that the paper compares SR3 with, for  1/2 ||A x - b||^2 + lam R(x).

Each yields its iterates for ever, so that the caller applies one stopping rule to all.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu, svds

from ..data.workloads import relaxed_l1

Iterates = Iterator[np.ndarray]
Prox = Callable[[np.ndarray, float], np.ndarray]


def soft(z: np.ndarray, threshold: float) -> np.ndarray:
    return np.sign(z) * np.maximum(abs(z) - threshold, 0)


def until_still(
    iterates: Iterates, tol: float = 1e-5, most: int = 20_000
) -> tuple[np.ndarray, int]:
    """Return the first iterate within `tol` of the one before, as in the paper, and its number."""
    last = np.zeros(1)
    for count, x in enumerate(iterates, 1):
        if (count > 1 and np.linalg.norm(x - last) < tol) or count == most:
            return x, count
        last = x
    raise ValueError("the iterates ran out")


def _solver(gram: Any, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Factor gram + diag(diagonal), and return the function that solves with it."""
    if sp.issparse(gram):
        return splu(sp.csc_array(gram + sp.diags_array(diagonal)), "MMD_AT_PLUS_A", 0).solve
    factor = scipy.linalg.cho_factor(gram + np.diag(diagonal), check_finite=False)
    return lambda rhs: scipy.linalg.cho_solve(factor, rhs, check_finite=False)


def proximal_gradient(A: Any, b: np.ndarray, lam: float, prox: Prox = soft) -> Iterates:
    """Yield the iterates of the paper's Algorithm 2, with step 1 / sigma_max(A)^2."""
    if sp.issparse(A):
        norm = svds(A, 1, tol=1e-3, random_state=0)[1][0] * 1.001  # an upper bound at that tol
    else:
        norm = np.linalg.norm(A, 2)
    step = norm**-2.0
    x = np.zeros(A.shape[1])
    while True:
        x = prox(x - step * (A.T @ (A @ x - b)), step * lam)
        yield x


def admm(A: Any, b: np.ndarray, lam: float, penalty: float = 1.0) -> Iterates:
    """Yield ADMM's x for the lasso. Its sparse iterate z can stand still long before the end."""
    solve = _solver(A.T @ A, np.full(A.shape[1], penalty))
    correlation = A.T @ b
    z = u = np.zeros(A.shape[1])
    while True:
        x = solve(correlation + penalty * (z - u))
        z = soft(x + u, lam / penalty)
        u = u + x - z
        yield x


def reweighted(
    A: Any, b: np.ndarray, lam: float, p: float = 1.0, C: Any = None, sparsity: int | None = None
) -> Iterates:
    """Yield the iterates of iteratively reweighted least squares for R = sum |(C x)_i|^p.

    R is smoothed by a falling epsilon. Given the `sparsity`, epsilon follows the next largest
    entry; otherwise it is halved at each step.
    """
    m, d = A.shape
    wide = C is None and m < d and not sp.issparse(A)
    gram = None if wide else A.T @ A
    correlation = A.T @ b
    z = np.zeros(d if C is None else C.shape[0])
    epsilon = 1.0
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
    """Deblurring by periodic isotropic total variation, in plain NumPy, with real FFTs."""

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
        """Return SR3's objective at x and its best w, or for an infinite kappa that of plain TV."""
        residual = np.fft.irfft2(self._blur * np.fft.rfft2(x), x.shape) - self._image
        return float((residual**2).sum() / 2) + relaxed_l1(np.hypot(*gradient(x)), self._lam, kappa)

    def fista(self, kappa: float) -> Iterates:
        """Yield the iterates of the paper's Algorithm 3."""
        x_step = self._x_step(kappa)
        t = 1.0
        v = w = np.zeros((2, *self._image.shape))
        while True:
            x = x_step(v)
            w_next = self._shrink(gradient(x), self._lam / kappa)
            t_next = 0.5 + (0.25 + t**2) ** 0.5
            v = w_next + (t - 1) / t_next * (w_next - w)
            w, t = w_next, t_next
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
