"""Projections onto sets, and the two passes of a group prox. Arrays are flat."""

import numpy as np

from .jit import kernel

Array = np.ndarray


@kernel
def clip(z: Array, lower: Array, upper: Array) -> Array:
    """Return the real part of z, clipped to the bounds."""
    out = np.empty_like(z)
    for i in range(z.size):
        out[i] = min(max(z[i].real, lower[i]), upper[i])
    return out


@kernel
def onto_shell(z: Array, inner: float, outer: float) -> Array:
    """Return the point nearest to z whose norm lies between two radii."""
    squared_norm = 0.0
    for i in range(z.size):
        squared_norm += (z[i].conjugate() * z[i]).real
    norm = np.sqrt(squared_norm)
    out = z.copy()
    if norm == 0:
        out[:1] = inner
    elif not inner <= norm <= outer:
        for i in range(z.size):
            out[i] *= min(max(norm, inner), outer) / norm
    return out


@kernel
def keep_largest(z: Array, threshold: float, k: int) -> Array:
    """Keep k entries of z: those of modulus above `threshold`, then the first that equal it."""
    out = np.zeros_like(z)
    ties = k  # the places that are left for entries at the threshold
    for i in range(z.size):
        ties -= abs(z[i]) > threshold
    for i in range(z.size):
        if abs(z[i]) > threshold or (abs(z[i]) == threshold and ties > 0):
            out[i] = z[i]
            ties -= abs(z[i]) == threshold
    return out


@kernel
def moduli(z: Array) -> Array:
    """Return |z|, rounded as in `keep_largest`. NumPy's complex modulus may round otherwise."""
    out = np.empty(z.size)
    for i in range(z.size):
        out[i] = abs(z[i])
    return out


@kernel
def nearest(z: Array, values: Array) -> Array:
    """Return the nearest of the `values` to each entry of z. The first wins a tie."""
    out = np.empty_like(z)
    for i in range(z.size):
        best = values[0]
        for value in values:
            if abs(z[i] - value) < abs(z[i] - best):
                best = value
        out[i] = best
    return out


@kernel
def group_norms(z: Array, labels: Array, count: int) -> Array:
    """Return the groups' 2-norms. Empty `labels` put entry i into group i mod `count`."""
    out = np.zeros(count)
    for i in range(labels.size):
        out[labels[i]] += (z[i].conjugate() * z[i]).real
    if labels.size == 0:
        for row in z.reshape(-1, count):
            for g in range(count):
                out[g] += (row[g].conjugate() * row[g]).real
    for g in range(count):
        out[g] = np.sqrt(out[g])
    return out


@kernel
def resize_groups(z: Array, labels: Array, norms: Array, sizes: Array, out: Array) -> None:
    """Write z into `out`, with each group scaled from its norm to its new size.

    `labels` are as in `group_norms`. `norms` and `sizes` are overwritten.
    """
    count = norms.size
    # `norms` becomes the scale factors, and `sizes` is kept only for zero groups that must grow.
    directionless = 0
    for g in range(count):
        directionless += (norms[g] == 0) & (sizes[g] != 0)
        ratio = sizes[g] / norms[g] if norms[g] > 0 else 0.0
        sizes[g] = sizes[g] if norms[g] == 0 else 0.0
        norms[g] = ratio
    for i in range(labels.size):
        out[i] = z[i] * norms[labels[i]]
    if labels.size == 0:
        for start in range(0, z.size, count):
            row, o = z[start:], out[start:]
            for g in range(count):
                o[g] = row[g] * norms[g]
    for i in range(z.size if directionless else 0):  # a zero group grows along its first entry
        g = labels[i] if labels.size else i % count
        out[i] += sizes[g]
        sizes[g] = 0.0
