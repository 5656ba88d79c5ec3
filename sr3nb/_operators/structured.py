"""Operators that are diagonal in the Fourier or the cosine basis of a grid.

Maps whose Gram matrices have a form that `Problem` can invert directly.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._kernels import stencils
from .._runtime import costs
from .._runtime.lazy import lazy
from .base import Operator, Spectrum, StoredOperator, Structure
from .norms import Norms


def transform_cost(size: int) -> float:
    """Nominal nanoseconds for `multiply`."""
    return 0.6 * size * math.log2(size + 1) + 3e4


def fourier(grid: np.ndarray) -> np.ndarray:
    from scipy import fft

    return fft.fftn(grid)


def multiply(basis: str, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Multiply each row's transform by `values`, which has the grid's shape.

    Real rows need `values` to be those of a real operator.
    """
    from scipy import fft

    grids, axes = rows.reshape(-1, *values.shape), tuple(range(1, values.ndim + 1))
    if basis == "cosine":
        modes = fft.dctn(grids, axes=axes)
        modes *= values
        out = fft.idctn(modes, axes=axes, overwrite_x=True)
    elif rows.dtype.kind == "c":
        modes = fft.fftn(grids, axes=axes)
        modes *= values
        out = fft.ifftn(modes, axes=axes, overwrite_x=True)
    else:
        modes = fft.rfftn(grids, axes=axes)
        modes *= values[..., : modes.shape[-1]]
        if len(axes) > 1:  # in two steps, as irfftn would not work in place
            modes = fft.ifftn(modes, axes=axes[:-1], overwrite_x=True)
        out = fft.irfft(modes, values.shape[-1], overwrite_x=True)
    return np.ascontiguousarray(out.reshape(rows.shape))


class DifferenceOperator(StoredOperator):
    """Forward differences, one axis after another.

    `padded` gives each axis one entry for each point, so that a point's gradient is easy to find.
    """

    is_complex, is_sparse = False, True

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

    @lazy
    def norms(self) -> Norms:
        return Norms(self.gram_diagonal(np.ones(self.shape[0])))

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._adjoint(np.ascontiguousarray(weights)[None], 1.0)[0]

    @lazy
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

    @lazy
    def structure(self) -> Structure:
        values = np.zeros(self._grid)
        for axis in self._axes:
            length = self._grid[axis]
            angles = np.pi * np.arange(length) / (length if self._periodic else 2 * length)
            values += (4 * np.sin(angles) ** 2).reshape(-1, *[1] * (values.ndim - axis - 1))
        return Structure(spectrum=Spectrum("fourier" if self._periodic else "cosine", values))


def _autocorrelations(kernel: np.ndarray) -> list[np.ndarray] | None:
    """For a small real kernel that is an outer product: each factor's, from lag 0 on."""
    peak: Any = np.unravel_index(abs(kernel).argmax(), kernel.shape)
    small = max(kernel.shape) <= costs.FILTER_UP_TO_LENGTH
    if kernel.dtype.kind == "c" or not small or kernel[peak] == 0:
        return None
    lines = [kernel[(*peak[:i], slice(None), *peak[i + 1 :])] for i in range(kernel.ndim)]
    lines[1:] = [line / kernel[peak] for line in lines[1:]]
    if abs(reduce(np.multiply.outer, lines) - kernel).max() > 1e-15 * abs(kernel[peak]):
        return None
    return [np.correlate(line, line, "full")[line.size - 1 :].copy() for line in lines]


class ConvolutionOperator(Operator):
    """Periodic convolution on a grid, with the kernel's centre at index ``length // 2``."""

    def __init__(self, kernel: np.ndarray, grid: tuple[int, ...]) -> None:
        padded = np.zeros(grid, kernel.dtype)
        padded[tuple(map(slice, kernel.shape))] = kernel
        padded = np.roll(padded, [-(n // 2) for n in kernel.shape], tuple(range(len(grid))))
        self._symbol, self.is_complex = fourier(padded), kernel.dtype.kind == "c"
        self._gains = abs(self._symbol) ** 2
        self.structure = Structure(spectrum=Spectrum("fourier", self._gains))
        self._filters = _autocorrelations(kernel)
        self.shape = (padded.size, padded.size)
        self.cost = 3.0 * padded.size if self._filters else transform_cost(padded.size)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return multiply("fourier", self._symbol, x)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return multiply("fourier", self._symbol.conj(), y)

    def _gram(self, x: np.ndarray) -> np.ndarray:
        if self._filters is None:
            return multiply("fourier", self._gains, x)
        grid, out = self._symbol.shape, x
        for axis, taps in enumerate(self._filters):
            out = stencils.filter_axis(
                out.reshape(-1, grid[axis], math.prod(grid[axis + 1 :])), taps
            )
        return out.reshape(x.shape)

    @lazy
    def norms(self) -> Norms:
        return Norms(np.full(self.shape[1], self._gains.mean()), weighable=False)


class FramedConvolutionOperator(Operator):
    """From a scene to the frame of its blur that needs nothing beyond the scene."""

    def __init__(self, kernel: np.ndarray, frame: tuple[int, ...]) -> None:
        sides = list(zip(frame, kernel.shape, strict=True))
        self.scene, self._shape = tuple(n + k - 1 for n, k in sides), frame
        self.frame = tuple(slice((k - 1) // 2, (k - 1) // 2 + n) for n, k in sides)
        self._whole = ConvolutionOperator(kernel, self.scene)
        self.shape, self.is_complex = (
            (math.prod(frame), math.prod(self.scene)),
            self._whole.is_complex,
        )
        self.cost = 2 * transform_cost(self.shape[1])
        seen = ConvolutionOperator(abs(kernel) ** 2, self.scene).adjoint(
            self._padded(np.ones((1, self.shape[0])))
        )
        self.norms = Norms(np.maximum(seen[0], 0), weighable=False)
        self.structure = Structure(grid=self.scene)

    def _padded(self, y: np.ndarray) -> np.ndarray:
        out = np.zeros((len(y), *self.scene), y.dtype)
        out[:, *self.frame] = y.reshape(-1, *self._shape)
        return out.reshape(len(y), -1)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        whole = self._whole.forward(x).reshape(-1, *self.scene)
        return np.array(whole[:, *self.frame], order="C").reshape(len(x), -1)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._whole.adjoint(self._padded(y))


class ScaledOperator(Operator):
    """`factor` times another map, with what is known of the Gram matrix of the product."""

    def __init__(self, inner: Operator, factor: complex, spectrum: Spectrum | None) -> None:
        self._inner, self._factor = inner, factor
        self.shape, self.cost, self.precision = inner.shape, inner.cost, inner.precision
        diagonal = inner.structure.diagonal_gram or (
            spectrum is not None and spectrum.basis == "any"
        )
        self.structure = inner.structure._replace(
            identity=False, diagonal_gram=diagonal, spectrum=spectrum, fused_tasks=0
        )
        self.is_complex = inner.is_complex or isinstance(factor, complex)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._factor * self._inner.forward(x)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._factor.conjugate() * self._inner.adjoint(y)

    @lazy
    def norms(self) -> Norms:
        spectrum = self.structure.spectrum
        if spectrum is None or (spectrum.basis == "cosine" and self._inner.stored):
            squares = abs(self._factor) ** 2 * self._inner.norms.squared
        else:
            squares = np.full(self.shape[1], spectrum.values.mean())
        return Norms(squares, weighable=self._inner.stored is not None)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        if not self.norms.weighable:
            return super().gram_diagonal(weights)
        return abs(self._factor) ** 2 * self._inner.gram_diagonal(weights)
