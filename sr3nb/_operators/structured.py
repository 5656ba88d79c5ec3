"""Differences and convolutions on a grid, and multiples of an operator.

The FFT diagonalises the Gram matrices of periodic convolutions and periodic differences, and the
discrete cosine transform (DCT) diagonalises that of differences with free edges. These operators
declare the eigenvalues in `structure.spectrum`, from which `_linalg.structured` inverts H.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._kernels import stencils
from .._runtime.lazy import lazy
from .base import Operator, Spectrum, StoredOperator, Structure
from .norms import Norms

# Costs, in nominal nanoseconds.
_TRANSFORM_COST = 0.6  # of a transform and its inverse, per n log2(n)
_TRANSFORM_OVERHEAD = 3e4
_DIFFERENCE_COST = 1.5  # of a product with D^T D, for each difference
_DIFFERENCE_OVERHEAD = 1e4


def transform_cost(size: int) -> float:
    """Return the nominal nanoseconds for `multiply` on a grid of `size` points."""
    return _TRANSFORM_COST * size * math.log2(size + 1) + _TRANSFORM_OVERHEAD


def fourier(grid: np.ndarray) -> np.ndarray:
    """Return the FFT of an array over all its axes."""
    from scipy import fft

    return fft.fftn(grid)


def multiply(basis: str, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return ``T^-1 diag(values) T`` times each row, for the transform T that `basis` names.

    `values` has the shape of the grid. If the rows are real, it must belong to a real operator.
    """
    from scipy import fft

    grids = rows.reshape(-1, *values.shape)
    axes = tuple(range(1, values.ndim + 1))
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


class _AxisDifferences(NamedTuple):
    """Where the differences along one axis go, and the three-dimensional views that they use.

    A view's axes are all the earlier axes of the grid, the axis itself, and all the later ones.
    """

    rows: slice
    input_shape: tuple[int, int, int]
    output_shape: tuple[int, int, int]


class DifferenceOperator(StoredOperator):
    """Forward differences on a grid, along one axis after another.

    With `padded`, a zero follows the last difference along each line. Every axis then has one
    entry for each point, so that the components of a point's gradient are easy to find.
    """

    is_complex = False
    is_sparse = True

    def __init__(
        self, grid: tuple[int, ...], axes: tuple[int, ...], periodic: bool, padded: bool = False
    ) -> None:
        self._grid = grid
        self._axes = axes
        self._periodic = periodic
        self._blocks = []
        m = 0
        for axis in axes:
            outer, length, inner = math.prod(grid[:axis]), grid[axis], math.prod(grid[axis + 1 :])
            count = length if periodic or padded else length - 1
            rows = slice(m, m + outer * count * inner)
            self._blocks.append(
                _AxisDifferences(rows, (outer, length, inner), (outer, count, inner))
            )
            m = rows.stop
        self.shape = (m, math.prod(grid))
        self.cost = _DIFFERENCE_COST * m + _DIFFERENCE_OVERHEAD

    def _forward(self, x: np.ndarray) -> np.ndarray:
        out = np.empty((len(x), self.shape[0]))
        for source, result in zip(x, out, strict=True):
            for rows, input_shape, output_shape in self._blocks:
                differences = result[rows].reshape(output_shape)
                stencils.difference(source.reshape(input_shape), self._periodic, differences)
        return out

    def _adjoint(self, y: np.ndarray, sign: float = -1.0) -> np.ndarray:
        """Return D^T y. With `sign` +1, the entries of D are replaced by their squares."""
        out = np.zeros((len(y), self.shape[1]))
        for source, result in zip(y, out, strict=True):
            for rows, input_shape, output_shape in self._blocks:
                differences = source[rows].reshape(output_shape)
                stencils.add_adjoint(differences, self._periodic, sign, result.reshape(input_shape))
        return out

    @lazy
    def norms(self) -> Norms:
        return Norms(self.gram_diagonal(np.ones(self.shape[0])))

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._adjoint(np.ascontiguousarray(weights)[None], sign=1.0)[0]

    @lazy
    def matrix(self) -> Any:
        blocks = []
        for _, (outer, length, inner), (_, count, _) in self._blocks:
            rows = np.arange(length if self._periodic else length - 1)
            places = (np.r_[rows, rows], np.r_[rows, (rows + 1) % length])
            step = sp.coo_array((np.repeat([-1.0, 1.0], rows.size), places), shape=(count, length))
            blocks.append(
                sp.kron(sp.eye_array(outer), sp.kron(step, sp.eye_array(inner), "csr"), "csr")
            )
        return sp.csr_array(sp.vstack(blocks, format="csr")).sorted_indices()

    @lazy
    def structure(self) -> Structure:
        """The eigenvalues of D^T D, which are a sum over the axes.

        At frequency k, an axis of length n adds 4 sin^2(pi k / n) if it is periodic, and
        4 sin^2(pi k / (2 n)) if its edges are free.
        """
        values = np.zeros(self._grid)
        for axis in self._axes:
            length = self._grid[axis]
            angles = np.pi * np.arange(length) / (length if self._periodic else 2 * length)
            values += (4 * np.sin(angles) ** 2).reshape(-1, *[1] * (values.ndim - axis - 1))
        return Structure(spectrum=Spectrum("fourier" if self._periodic else "cosine", values))


class ConvolutionOperator(Operator):
    """Periodic convolution on a grid, with the kernel's centre at index ``length // 2``."""

    def __init__(self, kernel: np.ndarray, grid: tuple[int, ...]) -> None:
        padded = np.zeros(grid, kernel.dtype)
        padded[tuple(map(slice, kernel.shape))] = kernel
        padded = np.roll(padded, [-(n // 2) for n in kernel.shape], tuple(range(len(grid))))
        self.is_complex = kernel.dtype.kind == "c"
        self._transfer_function = fourier(padded)
        self._eigenvalues = abs(self._transfer_function) ** 2
        self.structure = Structure(spectrum=Spectrum("fourier", self._eigenvalues))
        self.shape = (padded.size, padded.size)
        self.cost = transform_cost(padded.size)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return multiply("fourier", self._transfer_function, x)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return multiply("fourier", self._transfer_function.conj(), y)

    def _gram(self, x: np.ndarray) -> np.ndarray:
        return multiply("fourier", self._eigenvalues, x)

    @lazy
    def norms(self) -> Norms:
        return Norms(np.full(self.shape[1], self._eigenvalues.mean()), exact_when_weighted=False)


class FramedConvolutionOperator(Operator):
    """Convolution of an image x, cropped to the outputs that need no pixel from outside x.

    This is SciPy's mode "valid". `scene` is the shape of x. The argument `frame` is the shape of
    the output, and the attribute `frame` holds the slices of the scene that the output covers.
    """

    def __init__(self, kernel: np.ndarray, frame: tuple[int, ...]) -> None:
        sides = list(zip(frame, kernel.shape, strict=True))
        self.scene = tuple(n + k - 1 for n, k in sides)
        self.frame = tuple(slice((k - 1) // 2, (k - 1) // 2 + n) for n, k in sides)
        self._frame_shape = frame
        self._whole = ConvolutionOperator(kernel, self.scene)
        self.shape = (math.prod(frame), math.prod(self.scene))
        self.is_complex = self._whole.is_complex
        self.cost = 2 * transform_cost(self.shape[1])
        self.structure = Structure(grid=self.scene)
        in_frame = self._padded(np.ones((1, self.shape[0])))
        squared = ConvolutionOperator(abs(kernel) ** 2, self.scene).adjoint(in_frame)[0]
        self.norms = Norms(np.maximum(squared, 0), exact_when_weighted=False)

    def _padded(self, y: np.ndarray) -> np.ndarray:
        """Return scenes that hold y in the frame and zeros around it."""
        out = np.zeros((len(y), *self.scene), y.dtype)
        out[:, *self.frame] = y.reshape(-1, *self._frame_shape)
        return out.reshape(len(y), -1)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        whole = self._whole.forward(x).reshape(-1, *self.scene)
        return np.array(whole[:, *self.frame], order="C").reshape(len(x), -1)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._whole.adjoint(self._padded(y))


class ScaledOperator(Operator):
    """The operator ``factor * inner``, declared to have this spectrum, and these norms if given.

    With a factor of 1, it attaches a known spectrum to an operator that does not declare one.
    """

    def __init__(
        self,
        inner: Operator,
        factor: complex,
        spectrum: Spectrum | None,
        norms: Norms | None = None,
    ) -> None:
        self._inner = inner
        self._factor = factor
        self._known_norms = norms
        self.shape = inner.shape
        self.is_complex = inner.is_complex or isinstance(factor, complex)
        self.cost = inner.cost
        self.precision = inner.precision
        is_tight_frame = spectrum is not None and spectrum.basis == "any"
        self.structure = inner.structure._replace(
            identity=False,
            diagonal_gram=inner.structure.diagonal_gram or is_tight_frame,
            spectrum=spectrum,
            fused_tasks=0,
        )

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._factor * self._inner.forward(x)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._factor.conjugate() * self._inner.adjoint(y)

    @lazy
    def norms(self) -> Norms:
        if self._known_norms is not None:
            return self._known_norms
        spectrum = self.structure.spectrum
        if spectrum is None or (spectrum.basis == "cosine" and self._inner.stored):
            squared = abs(self._factor) ** 2 * self._inner.norms.squared
        else:  # the mean eigenvalue is the mean squared norm, and periodic columns are all alike
            squared = np.full(self.shape[1], spectrum.values.mean())
        return Norms(squared, exact_when_weighted=self._inner.stored is not None)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        if not self.norms.exact_when_weighted:
            return super().gram_diagonal(weights)
        return abs(self._factor) ** 2 * self._inner.gram_diagonal(weights)
