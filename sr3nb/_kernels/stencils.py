"""Differences and filters along the middle axis of arrays shaped (outer, length, inner).

If there are as many differences as points, the last wraps round if `periodic`, else it is zero.
"""

import numpy as np

from .jit import kernel, summing_kernel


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
    """Add D^T y to `out`, where D is `difference`; or, if `sign` is +1 and not -1, |D|^T y."""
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


@summing_kernel
def filter_axis(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Return the periodic convolution of x with the symmetric filter ``taps[abs(offset)]``."""
    out = np.empty_like(x)
    length, inner = x.shape[1:]
    reach = taps.size - 1
    line = np.empty(length + 2 * reach)
    for i in range(x.shape[0]):
        if inner == 1:  # along the contiguous axis, through a copy with its ends wrapped round
            u = x[i].ravel()
            for j in range(length):
                line[reach + j] = u[j]
            for j in range(reach):
                line[j], line[reach + length + j] = u[length - reach + j], u[j]
        for row in range(1 if inner == 1 else length):
            o = out[i].ravel() if inner == 1 else out[i, row]
            o[:] = 0.0
            for offset in range(reach + 1):
                behind = line[reach - offset :] if inner == 1 else x[i, (row - offset) % length]
                ahead = line[reach + offset :] if inner == 1 else x[i, (row + offset) % length]
                tap = taps[offset] if offset else taps[0] / 2  # The centre is added twice.
                for j in range(o.size):
                    o[j] += tap * (behind[j] + ahead[j])
    return out
