"""Operators that are diagonal in the Fourier or the cosine basis of a grid."""

import math

import numpy as np


def cost(size: int) -> float:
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
