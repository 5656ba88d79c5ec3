"""The compiled steps of the solvers in `loops`, each in one pass over a range of rows.

With w minimised out, a pixel whose gradient has the length t costs kappa times Huber's function of
it: t^2 / 2 up to t = tau = lam / kappa, and linear beyond. Unless `isotropic`, each of the
gradient's two components has that cost on its own.

A field has the shape (2, rows, columns): the differences downwards, and then those across. `ends`
holds the row and the column from which differences do not count. The inner loops use conditional
expressions, shifted views and masks of 0 and 1, so that they vectorise.
"""

import math

import numpy as np

from ..._kernels.jit import kernel, summing_kernel

Array = np.ndarray
# The coefficients of `momentum_step`: decay, velocity_step, extrapolation and gradient_step.
Momentum = tuple[float, float, float, float]


@summing_kernel
def _huber_derivatives(
    x: Array, i: int, tau: float, isotropic: bool, down: Array, right: Array
) -> float:
    """Write row i's gradients, cut to the length tau, and return the sum of Huber's function.

    Edges do not wrap. `right` is one longer than the row, and starts with the zero before the first
    pixel.
    """
    row, below = x[i], x[min(i + 1, len(x) - 1)]
    after, across = row[1:], right[1:]
    total = 0.0
    for j in range(after.size):
        across[j] = after[j] - row[j]
    across[after.size] = 0.0
    if isotropic:
        for j in range(row.size):
            a, b = below[j] - row[j], across[j]
            length = math.sqrt(a * a + b * b)
            share = tau / (length if length > tau else tau)
            down[j], across[j] = share * a, share * b
            total += length * length * share * (1 - share / 2)
    else:
        for j in range(row.size):
            a, b = below[j] - row[j], across[j]
            p, q = a if a < tau else tau, b if b < tau else tau
            p, q = p if p > -tau else -tau, q if q > -tau else -tau
            down[j], across[j] = p, q
            total += p * (a - p / 2) + q * (b - q / 2)
    return total


@summing_kernel
def momentum_step(
    rows: tuple[int, int],
    x: Array,
    velocity: Array,
    b: Array,
    observed: Array,
    lam: float,
    kappa: float,
    isotropic: bool,
    coefficients: Momentum,
    out: Array,
) -> tuple[float, float, float]:
    """Take a gradient step with momentum. The loss counts where `observed`, or everywhere if empty.

    With g the gradient at x,

        velocity = decay * velocity - velocity_step * g
        out      = x + extrapolation * velocity - gradient_step * g.

    Return these rows' share of the objective at x, of g . g and of g . velocity.
    """
    decay, velocity_step, extrapolation, gradient_step = coefficients
    width = x.shape[1]
    above, down, right = np.zeros(width), np.zeros(width), np.zeros(width + 1)
    across = right[1:]
    whole_row = np.ones(width, np.bool_)
    if rows[0]:
        _huber_derivatives(x, rows[0] - 1, lam / kappa, isotropic, above, right)
    objective = gradient_squared = slope = 0.0
    for i in range(rows[0], rows[1]):
        objective += kappa * _huber_derivatives(x, i, lam / kappa, isotropic, down, right)
        row, v, data, proposal = x[i], velocity[i], b[i], out[i]
        mask = observed[i] if observed.size else whole_row
        for j in range(width):
            residual = (row[j] - data[j]) * mask[j]
            g = residual + kappa * (above[j] - down[j] + right[j] - across[j])
            speed = decay * v[j] - velocity_step * g
            v[j], proposal[j] = speed, row[j] + extrapolation * speed - gradient_step * g
            objective += residual * residual / 2
            gradient_squared += g * g
            slope += g * speed
        above, down = down, above
    return objective, gradient_squared, slope


@kernel
def _shrunk(
    a: float, b: float, threshold: float, share: float, isotropic: bool
) -> tuple[float, float]:
    """Shorten the gradient (a, b) by a `share` of its length, but by no more than `threshold`.

    This is the prox of Huber's function. With a share of 1 it is the soft threshold.
    """
    if isotropic:
        length = math.sqrt(a * a + b * b)
        kept = 1 - threshold / (length if length * share > threshold else threshold / share)
        return a * kept, b * kept
    p, q = a * share, b * share
    p, q = p if p < threshold else threshold, q if q < threshold else threshold
    return a - (p if p > -threshold else -threshold), b - (q if q > -threshold else -threshold)


@kernel
def _differences(x: Array, i: int, right: Array) -> Array:
    """Write the periodic differences along row i into `right`, and return the row below."""
    row, after = x[i], x[i][1:]
    for j in range(after.size):
        right[j] = after[j] - row[j]
    right[after.size] = row[0] - row[after.size]
    return x[(i + 1) % len(x)]


@summing_kernel
def update_gradient_split(
    rows: tuple[int, int],
    x: Array,
    ends: tuple[int, ...],
    threshold: float,
    share: float,
    isotropic: bool,
    relaxation: float,
    v: Array,
    z: Array,
    change: Array,
) -> None:
    """Take the half of a Douglas-Rachford step that acts on the periodic gradient D x.

    The field v gains ``relaxation * (D x - z)``, z becomes `_shrunk` of v, and `change` receives
    the change in 2 z - v. Differences that do not count are not shrunk.
    """
    width = x.shape[1]
    right = np.empty(width)
    in_scene = np.zeros(width + 1)
    next_in_scene = in_scene[1:]
    for i in range(rows[0], rows[1]):
        row, below = x[i], _differences(x, i, right)
        below_in_scene = 1.0 if i < ends[0] else 0.0
        in_scene[: ends[1] + 1] = 1.0 if i <= ends[0] else 0.0
        v0, v1, z0, z1, c0, c1 = v[0, i], v[1, i], z[0, i], z[1, i], change[0, i], change[1, i]
        for j in range(width):
            dv0, dv1 = relaxation * (below[j] - row[j] - z0[j]), relaxation * (right[j] - z1[j])
            a, b = v0[j] + dv0, v1[j] + dv1
            counts0, counts1 = below_in_scene * in_scene[j], next_in_scene[j]
            c, d = _shrunk(a * counts0, b * counts1, threshold, share, isotropic)
            c, d = c + a * (1 - counts0), d + b * (1 - counts1)
            c0[j], c1[j] = 2 * (c - z0[j]) - dv0, 2 * (d - z1[j]) - dv1
            v0[j], v1[j], z0[j], z1[j] = a, b, c, d


@kernel
def update_data_split(
    rows: tuple[int, int],
    blurred: Array,
    blurred_change: Array,
    b: Array,
    rho: float,
    relaxation: float,
    v: Array,
    z: Array,
    change: Array,
) -> None:
    """Add its change to the blurred scene, and take the Douglas-Rachford half step that acts on it.

    v gains ``relaxation * (blurred - z)``, and z becomes the prox of the loss / rho at v. The loss
    sees only the top left corner, which b covers. `change` receives rho times the change
    in 2 z - v.
    """
    share = 1 / (1 + rho)
    for i in range(rows[0], rows[1]):
        row, row_change, vi, zi, out = blurred[i], blurred_change[i], v[i], z[i], change[i]
        data = b[i] if i < len(b) else b[0, :0]
        for j in range(row.size):
            row[j] += row_change[j]
            dv = relaxation * (row[j] - zi[j])
            vi[j] += dv
            new = vi[j] + share * (data[j] - vi[j]) if j < data.size else vi[j]
            out[j], zi[j] = rho * (2 * (new - zi[j]) - dv), new


@kernel
def gradient_adjoint(rows: tuple[int, int], field: Array, factor: float, out: Array) -> None:
    """Write ``factor * D^T field``, where D is the periodic gradient."""
    for i in range(rows[0], rows[1]):
        above, down, right, row = field[0, i - 1], field[0, i], field[1, i], out[i]
        row[0] = factor * (above[0] - down[0] + right[right.size - 1] - right[0])
        above, down, after, row = above[1:], down[1:], right[1:], row[1:]
        for j in range(row.size):
            row[j] = factor * (above[j] - down[j] + right[j] - after[j])


@summing_kernel
def huber_sum(
    rows: tuple[int, int], x: Array, ends: tuple[int, ...], tau: float, isotropic: bool
) -> float:
    """Return the sum of Huber's function over the periodic gradients that count.

    For a gradient g with the soft threshold s, that function is (|g|^2 - |s|^2) / 2.
    """
    right = np.empty(x.shape[1])
    in_scene = np.zeros(x.shape[1] + 1)
    next_in_scene = in_scene[1:]
    total = 0.0
    for i in range(rows[0], rows[1]):
        row, below = x[i], _differences(x, i, right)
        below_in_scene = 1.0 if i < ends[0] else 0.0
        in_scene[: ends[1] + 1] = 1.0 if i <= ends[0] else 0.0
        for j in range(row.size):
            a, b = (below[j] - row[j]) * below_in_scene * in_scene[j], right[j] * next_in_scene[j]
            c, d = _shrunk(a, b, tau, 1.0, isotropic)
            total += (a - c) * (a + c) + (b - d) * (b + d)
    return total / 2


@kernel
def shrunk_gradient(
    x: Array, ends: tuple[int, ...], tau: float, isotropic: bool, factor: float, w: Array
) -> None:
    """Write `factor` times the soft-thresholded gradient of x, which is the best w, into `w`.

    If `w` has fewer rows or columns than x, it receives the top left corner.
    """
    right = np.empty(x.shape[1])
    for i in range(w.shape[1]):
        row, below = x[i], _differences(x, i, right)
        below_in_scene = 1.0 if i < ends[0] else 0.0
        right[ends[1] :] = 0.0
        w0, w1 = w[0, i], w[1, i]
        for j in range(w0.size):
            a, b = _shrunk((below[j] - row[j]) * below_in_scene, right[j], tau, 1.0, isotropic)
            w0[j], w1[j] = factor * a + 0.0, factor * b + 0.0  # Adding zero turns -0.0 into 0.0.
