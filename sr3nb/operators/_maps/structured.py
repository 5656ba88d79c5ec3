"""Maps whose Gram matrices have a form that `Problem` can invert directly."""

import math
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._kernels import stencils
from . import transforms
from .base import Map, Spectrum


class DifferenceMap(Map):
    """Forward differences, one axis after another.

    `padded` gives each axis one entry for each point, so that a point's gradient is easy to find.
    """

    is_complex, is_sparse, offset = False, True, None

    def __init__(
        self, grid: tuple[int, ...], axes: tuple[int, ...], periodic: bool, padded: bool = False
    ) -> None:
        self._grid, self._axes, self._periodic = grid, axes, periodic
        self._blocks, size, start = [], math.prod(grid), 0
        for axis in axes:
            outer, length, inner = math.prod(grid[:axis]), grid[axis], math.prod(grid[axis + 1 :])
            kept = length if periodic or padded else length - 1
            stop = start + outer * kept * inner
            self._blocks.append((slice(start, stop), (outer, length, inner), (outer, kept, inner)))
            start = stop
        self.shape, self.cost = (start, size), 1.5 * start + 1e4

    def _forward(self, x: np.ndarray) -> np.ndarray:
        out = np.empty((len(x), self.shape[0]))
        for u, o in zip(x, out, strict=True):
            for rows, before, after in self._blocks:
                stencils.difference(u.reshape(before), self._periodic, o[rows].reshape(after))
        return out

    def _adjoint(self, y: np.ndarray, sign: float = -1.0) -> np.ndarray:
        out = np.zeros((len(y), self.shape[1]))
        for v, o in zip(y, out, strict=True):
            for rows, before, after in self._blocks:
                stencils.add_adjoint(
                    v[rows].reshape(after), self._periodic, sign, o.reshape(before)
                )
        return out

    @cached_property
    def squares(self) -> np.ndarray:
        return self.weighted_squares(np.ones(self.shape[0]))

    def weighted_squares(self, weights: np.ndarray) -> np.ndarray:
        return self._adjoint(np.ascontiguousarray(weights)[None], 1.0)[0]

    @cached_property
    def matrix(self) -> Any:
        blocks = []
        for _, (outer, length, inner), (_, kept, _) in self._blocks:
            rows = np.arange(length if self._periodic else length - 1)
            places = (np.r_[rows, rows], np.r_[rows, (rows + 1) % length])
            step = sp.coo_array((np.repeat([-1.0, 1.0], rows.size), places), shape=(kept, length))
            blocks.append(
                sp.kron(sp.eye_array(outer), sp.kron(step, sp.eye_array(inner), "csr"), "csr")
            )
        return sp.csr_array(sp.vstack(blocks, format="csr")).sorted_indices()

    @property
    def dense_gram_cost(self) -> float:
        return 4.0 * self.shape[1] ** 2

    def dense_gram(self) -> np.ndarray:
        return (self.matrix.T @ self.matrix).toarray()

    @cached_property
    def spectrum(self) -> Spectrum:
        values = np.zeros(self._grid)
        for axis in self._axes:
            length = self._grid[axis]
            angles = np.pi * np.arange(length) / (length if self._periodic else 2 * length)
            values += (4 * np.sin(angles) ** 2).reshape(-1, *[1] * (values.ndim - axis - 1))
        return Spectrum("fourier" if self._periodic else "cosine", values)


def _autocorrelations(kernel: np.ndarray) -> list[np.ndarray] | None:
    """For a small real kernel that is an outer product: each factor's, from lag 0 on."""
    peak: Any = np.unravel_index(abs(kernel).argmax(), kernel.shape)
    if kernel.dtype.kind == "c" or max(kernel.shape) > 16 or kernel[peak] == 0:
        return None
    lines = [kernel[(*peak[:i], slice(None), *peak[i + 1 :])] for i in range(kernel.ndim)]
    lines[1:] = [line / kernel[peak] for line in lines[1:]]
    if abs(reduce(np.multiply.outer, lines) - kernel).max() > 1e-15 * abs(kernel[peak]):
        return None
    return [np.correlate(line, line, "full")[line.size - 1 :].copy() for line in lines]


class ConvolutionMap(Map):
    """Periodic convolution on a grid, with the kernel's centre at index ``length // 2``."""

    offset = None

    def __init__(self, kernel: np.ndarray, grid: tuple[int, ...]) -> None:
        padded = np.zeros(grid, kernel.dtype)
        padded[tuple(map(slice, kernel.shape))] = kernel
        padded = np.roll(padded, [-(n // 2) for n in kernel.shape], tuple(range(len(grid))))
        self._symbol, self.is_complex = transforms.fourier(padded), kernel.dtype.kind == "c"
        self._filters = _autocorrelations(kernel)
        self.shape = (padded.size, padded.size)
        self.cost = 3.0 * padded.size if self._filters else transforms.cost(padded.size)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return transforms.multiply("fourier", self._symbol, x)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return transforms.multiply("fourier", self._symbol.conj(), y)

    def _gram(self, x: np.ndarray) -> np.ndarray:
        if self._filters is None:
            return transforms.multiply("fourier", self.spectrum.values, x)
        grid, out = self._symbol.shape, x
        for axis, taps in enumerate(self._filters):
            out = stencils.filter_axis(
                out.reshape(-1, grid[axis], math.prod(grid[axis + 1 :])), taps
            )
        return out.reshape(x.shape)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum("fourier", abs(self._symbol) ** 2)

    @cached_property
    def squares(self) -> np.ndarray:
        return np.full(self.shape[1], self.spectrum.values.mean())


class Declared(Map):
    """`factor` times another map, with what is known of the Gram matrix of the product."""

    offset = None

    def __init__(self, inner: Map, factor: complex, spectrum: Spectrum | None) -> None:
        self._inner, self._factor, self._spectrum = inner, factor, spectrum
        self.shape, self.cost = inner.shape, inner.cost
        self.is_complex = inner.is_complex or isinstance(factor, complex)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._factor * self._inner.forward(x)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._factor.conjugate() * self._inner.adjoint(y)

    @property
    def spectrum(self) -> Spectrum | None:
        return self._spectrum

    @property
    def has_diagonal_gram(self) -> bool:
        uniform = self._spectrum is not None and self._spectrum.basis == "any"
        return uniform or self._inner.has_diagonal_gram

    @cached_property
    def squares(self) -> np.ndarray:
        if self._spectrum is None or self._spectrum.basis == "cosine":
            return abs(self._factor) ** 2 * self._inner.squares
        return np.full(self.shape[1], self._spectrum.values.mean())

    def weighted_squares(self, weights: np.ndarray) -> np.ndarray:
        if self._inner.matrix is None:
            return super().weighted_squares(weights)
        return abs(self._factor) ** 2 * self._inner.weighted_squares(weights)
