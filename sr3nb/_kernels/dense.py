"""Products with a real C-ordered matrix.

`forward` and `adjoint` serve the compiled loops. The other kernels compute two results in one pass
over the matrix, where BLAS would take two passes.
"""

import numpy as np

from .jit import summing_kernel


@summing_kernel
def forward(A: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return A x for each row of x."""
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
    """Return A^T y for each row of y."""
    out = np.zeros((y.shape[0], A.shape[1]))
    for target in range(y.shape[0]):
        for i in range(A.shape[0]):
            factor = y[target, i]
            for j in range(A.shape[1]):
                out[target, j] += A[i, j] * factor
    return out


@summing_kernel
def survey(A: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns' weighted sums and weighted squared norms."""
    sums, squared_norms = np.zeros(A.shape[1]), np.zeros(A.shape[1])
    for i in range(A.shape[0]):
        weight = weights[i]
        for j in range(A.shape[1]):
            sums[j] += weight * A[i, j]
            squared_norms[j] += weight * A[i, j] * A[i, j]
    return sums, squared_norms


@summing_kernel
def gradient_and_rss(A: np.ndarray, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
    """Return A^T (A x - b) and ||A x - b||^2 for one target, reading A from memory once."""
    out = np.zeros(x.size)
    rss = 0.0
    last = len(A) - 1
    # Four rows share each access to x and to the result. Past the end, the last row stands in
    # with a residual of zero.
    for i in range(0, len(A), 4):
        a0, a1, a2, a3 = A[i], A[min(i + 1, last)], A[min(i + 2, last)], A[min(i + 3, last)]
        r0 = r1 = r2 = r3 = 0.0
        for j in range(x.size):
            r0 += a0[j] * x[j]
            r1 += a1[j] * x[j]
            r2 += a2[j] * x[j]
            r3 += a3[j] * x[j]
        r0 -= b[i]
        r1 = r1 - b[i + 1] if i + 1 <= last else 0.0
        r2 = r2 - b[i + 2] if i + 2 <= last else 0.0
        r3 = r3 - b[i + 3] if i + 3 <= last else 0.0
        rss += r0 * r0 + r1 * r1 + r2 * r2 + r3 * r3
        for j in range(x.size):
            out[j] += r0 * a0[j] + r1 * a1[j] + r2 * a2[j] + r3 * a3[j]
    return out, rss
