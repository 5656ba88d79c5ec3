"""Whole steps of total variation with `L1` on a real picture, each in one pass over some rows.

With w minimised out, a pixel whose gradient has the length t costs Huber's function of it:
kappa t^2 / 2 up to t = lam / kappa, and linear beyond. Unless `isotropic`, each direction does.
"""

import math

import numpy as np

from ..._kernels.jit import kernel, summing_kernel

Array = np.ndarray


@summing_kernel
def _pulls(x: Array, i: int, edge: float, isotropic: bool, down: Array, right: Array) -> float:
    """Row i's gradients, cut to the length `edge`; and their cost over kappa. Edges do not wrap.

    `right` is one longer than the row, and starts with the zero before the first pixel.
    """
    row, below, total = x[i], x[min(i + 1, len(x) - 1)], 0.0
    after, across = row[1:], right[1:]
    for j in range(after.size):
        across[j] = after[j] - row[j]
    across[after.size] = 0.0
    if isotropic:
        for j in range(row.size):
            a, b = below[j] - row[j], across[j]
            length = math.sqrt(a * a + b * b)
            share = edge / (length if length > edge else edge)
            down[j], across[j] = share * a, share * b
            total += length * length * share * (1 - share / 2)
    else:
        for j in range(row.size):
            a, b = below[j] - row[j], across[j]
            p, q = a if a < edge else edge, b if b < edge else edge
            p, q = p if p > -edge else -edge, q if q > -edge else -edge
            down[j], across[j] = p, q
            total += p * (a - p / 2) + q * (b - q / 2)
    return total


@summing_kernel
def glide(
    rows: tuple[int, int],
    x: Array,
    velocity: Array,
    b: Array,
    observed: Array,
    lam: float,
    kappa: float,
    isotropic: bool,
    pace: tuple[float, float, float, float],
    out: Array,
) -> tuple[float, float, float]:
    """A gradient step with momentum, for the squares of x - b where `observed`, or everywhere.

    With the `pace` (keep, push, ride, lead), the velocity becomes ``keep v - push g``, and `out` is
    ``x + ride v - lead g``. Return the objective at x, and the sums of g^2 and of g v.
    """
    (keep, push, ride, lead), width = pace, x.shape[1]
    above, down, right = np.zeros(width), np.zeros(width), np.zeros(width + 1)
    seen, across = np.ones(width, np.bool_), right[1:]
    if rows[0]:
        _pulls(x, rows[0] - 1, lam / kappa, isotropic, above, right)
    value = squares = uphill = 0.0
    for i in range(rows[0], rows[1]):
        value += kappa * _pulls(x, i, lam / kappa, isotropic, down, right)
        row, v, data, o = x[i], velocity[i], b[i], out[i]
        mask = observed[i] if observed.size else seen
        for j in range(width):
            misfit = (row[j] - data[j]) * mask[j]
            g = misfit + kappa * (above[j] - down[j] + right[j] - across[j])
            speed = keep * v[j] - push * g
            v[j], o[j] = speed, row[j] + ride * speed - lead * g
            value += misfit * misfit / 2
            squares += g * g
            uphill += g * speed
        above, down = down, above
    return value, squares, uphill


@kernel
def _shrunk(a: float, b: float, reach: float, most: float, isotropic: bool) -> tuple[float, float]:
    """Less the share `most` of its length, or less the `reach` if that is shorter."""
    if isotropic:
        length = math.sqrt(a * a + b * b)
        kept = 1 - reach / (length if length * most > reach else reach / most)
        return a * kept, b * kept
    p, q = a * most, b * most
    p, q = p if p < reach else reach, q if q < reach else reach
    return a - (p if p > -reach else -reach), b - (q if q > -reach else -reach)


@kernel
def _differences(x: Array, i: int, right: Array) -> Array:
    """Write row i's periodic differences along it into `right`; return the row below."""
    row, after = x[i], x[i][1:]
    for j in range(after.size):
        right[j] = after[j] - row[j]
    right[after.size] = row[0] - row[after.size]
    return x[(i + 1) % len(x)]


@summing_kernel
def reflect(
    rows: tuple[int, int],
    x: Array,
    ends: tuple[int, ...],
    reach: float,
    most: float,
    isotropic: bool,
    stride: float,
    v: Array,
    z: Array,
    change: Array,
) -> None:
    """The half of a Douglas-Rachford step that acts on the periodic gradient of x.

    v moves by the `stride` times its lag behind z; z is its prox; and `change` is that of 2 z - v.
    Gradients cost nothing from the row ``ends[0]`` and the column ``ends[1]`` on.
    """
    width = x.shape[1]
    right, counts = np.empty(width), np.zeros(width + 1)
    for i in range(rows[0], rows[1]):
        row, below, downward = x[i], _differences(x, i, right), 1.0 * (i < ends[0])
        counts[: ends[1] + 1], after = 1.0 * (i <= ends[0]), counts[1:]
        v0, v1, z0, z1, c0, c1 = v[0, i], v[1, i], z[0, i], z[1, i], change[0, i], change[1, i]
        for j in range(width):
            p, q = stride * (below[j] - row[j] - z0[j]), stride * (right[j] - z1[j])
            a, b = v0[j] + p, v1[j] + q
            s, t = downward * counts[j], after[j]
            c, d = _shrunk(a * s, b * t, reach, most, isotropic)
            c, d = c + a * (1 - s), d + b * (1 - t)
            c0[j], c1[j] = 2 * (c - z0[j]) - p, 2 * (d - z1[j]) - q
            v0[j], v1[j], z0[j], z1[j] = a, b, c, d


@kernel
def divergence(rows: tuple[int, int], field: Array, factor: float, out: Array) -> None:
    """The factor times the adjoint of the periodic gradient."""
    for i in range(rows[0], rows[1]):
        above, down, right, o = field[0, i - 1], field[0, i], field[1, i], out[i]
        o[0] = factor * (above[0] - down[0] + right[right.size - 1] - right[0])
        above, down, after, o = above[1:], down[1:], right[1:], o[1:]
        for j in range(o.size):
            o[j] = factor * (above[j] - down[j] + right[j] - after[j])


@summing_kernel
def cost(
    rows: tuple[int, int], x: Array, ends: tuple[int, ...], edge: float, isotropic: bool
) -> float:
    """Of the gradients that count, as for `reflect`, over kappa."""
    right, counts, total = np.empty(x.shape[1]), np.zeros(x.shape[1] + 1), 0.0
    for i in range(rows[0], rows[1]):
        row, below, downward = x[i], _differences(x, i, right), 1.0 * (i < ends[0])
        counts[: ends[1] + 1], after = 1.0 * (i <= ends[0]), counts[1:]
        for j in range(row.size):
            a, b = (below[j] - row[j]) * downward * counts[j], right[j] * after[j]
            c, d = _shrunk(a, b, edge, 1.0, isotropic)
            total += (a - c) * (a + c) + (b - d) * (b + d)
    return total / 2


@kernel
def reflect_data(
    rows: tuple[int, int],
    blurred: Array,
    step: Array,
    b: Array,
    trust: float,
    stride: float,
    v: Array,
    z: Array,
    factor: float,
    change: Array,
) -> None:
    """Add the `step` to the blurred scene, and `reflect` that; its top left corner is to fit b."""
    for i in range(rows[0], rows[1]):
        k, s, vi, zi, c = blurred[i], step[i], v[i], z[i], change[i]
        data = b[i] if i < len(b) else b[0, :0]
        for j in range(k.size):
            k[j] += s[j]
            p = stride * (k[j] - zi[j])
            vi[j] += p
            new = vi[j] + trust * (data[j] - vi[j]) if j < data.size else vi[j]
            c[j], zi[j] = factor * (2 * (new - zi[j]) - p), new


@kernel
def shrunk_gradient(
    x: Array,
    ends: tuple[int, ...],
    edge: float,
    isotropic: bool,
    factor: float,
    w: Array,
) -> None:
    """The factor times the best w, for the top left part of x. `ends` is as in `reflect`."""
    right = np.empty(x.shape[1])
    for i in range(w.shape[1]):
        row, below, downward = x[i], _differences(x, i, right), 1.0 * (i < ends[0])
        right[ends[1] :] = 0.0
        w0, w1 = w[0, i], w[1, i]
        for j in range(w0.size):
            a, b = _shrunk((below[j] - row[j]) * downward, right[j], edge, 1.0, isotropic)
            w0[j], w1[j] = factor * a + 0.0, factor * b + 0.0
