"""Products with a small C-ordered matrix, for the compiled loops."""

import numpy as np

from .jit import summing_kernel


@summing_kernel
def forward(A: np.ndarray, x: np.ndarray) -> np.ndarray:
    out = np.empty((x.shape[0], A.shape[0]))
    for target in range(x.shape[0]):
        for i in range(A.shape[0]):
            total = 0.0
            for j in range(A.shape[1]):
                total += A[i, j] * x[target, j]
            out[target, i] = total
    return out


@summing_kernel
def adjoint(A: np.ndarray, y: np.ndarray) -> np.ndarray:
    out = np.zeros((y.shape[0], A.shape[1]))
    for target in range(y.shape[0]):
        for i in range(A.shape[0]):
            factor = y[target, i]
            for j in range(A.shape[1]):
                out[target, j] += A[i, j] * factor
    return out
