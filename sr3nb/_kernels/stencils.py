"""Differences along the middle axis of arrays shaped (outer, length, inner).

If there are as many differences as points, the last wraps round if `periodic`, else it is zero.
"""

import numpy as np

from .jit import kernel


@kernel
def difference(x: np.ndarray, periodic: bool, out: np.ndarray) -> None:
    """Write the forward differences ``x[:, i + 1] - x[:, i]`` into `out`."""
    length, inner = x.shape[1], x.shape[2]
    body = (length - 1) * inner
    for i in range(x.shape[0]):
        u, o = x[i].ravel(), out[i].ravel()
        ahead = u[inner:]
        for j in range(body):
            o[j] = ahead[j] - u[j]
        for j in range(o.size - body):
            o[body + j] = u[j] - u[body + j] if periodic else 0.0


@kernel
def add_adjoint(y: np.ndarray, periodic: bool, sign: float, out: np.ndarray) -> None:
    """Add D^T y to `out` if `sign` is -1, or |D|^T y if it is +1. D is `difference` as a matrix."""
    length, inner = out.shape[1], out.shape[2]
    body = (length - 1) * inner
    for i in range(out.shape[0]):
        v, o = y[i].ravel(), out[i].ravel()
        ahead = o[inner:]
        for j in range(body):
            ahead[j] += v[j]
        for j in range(body):
            o[j] += sign * v[j]
        for j in range(inner if periodic and length > 1 else 0):
            o[j] += v[body + j]
            o[body + j] += sign * v[body + j]
