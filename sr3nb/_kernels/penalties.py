"""The entrywise penalties r(t), and the global minimisers of a r(u) + (u - t)^2 / 2, for t >= 0.

Where zero ties with another minimiser, zero is returned.
"""

import math

import numpy as np

from .jit import kernel, shared, summing_kernel
from .strips import in_strips

MIXED, LP, CAD, MCP, SCAD, ZERO = range(6)

Array = np.ndarray
Shape = tuple[float, float, float]
_STRIP = 512


@shared
def _shrink_mixed(t: float, a: float, l0: float, l1: float, l2: float) -> float:
    soft, damping = t - a * l1, 1 + a * l2
    return soft / damping if soft > math.sqrt(2 * a * l0 * damping) else 0.0


@shared
def _shrink_lp(t: float, a: float, p: float) -> float:
    if t <= (2 * a * (1 - p)) ** (1 / (2 - p)) * (2 - p) / (2 - 2 * p):
        return 0.0
    if a * t ** (p - 2) < 1e-8:  # first order is exact to rounding, and cannot overflow
        return t - a * p * t ** (p - 1)
    if p == 0.5:
        angle = math.acos(a / 4 * (3 / t) ** 1.5)
        return 2 / 3 * t * (1 + math.cos(2 / 3 * (math.pi - angle)))
    if p == 2 / 3:
        angle = math.acosh(27 / 16 * t * t / (2 * a) ** 1.5)
        s = math.sqrt(4 / 3 * math.sqrt(2 * a) * math.cosh(angle / 3))
        return ((s + math.sqrt(2 * t / s - s * s)) / 2) ** 3
    # The derivative is convex and increasing beyond its root, so Newton's steps from t only fall.
    u = t
    for _ in range(100):
        slope = a * p * u ** (p - 1)
        lower = u - (u - t + slope) / (1 - (1 - p) * slope / u)
        if not 0 < lower < u:
            break
        u = lower
    return u


@shared
def _shrink_cad(t: float, a: float, rho: float) -> float:
    if a < 2 * rho:
        return t if t > rho + a / 2 else max(t - a, 0.0)
    return t if t > math.sqrt(2 * a * rho) else 0.0


@shared
def _shrink_mcp(t: float, a: float, rho: float) -> float:
    if a < rho:
        return t if t > rho else max(t - a, 0.0) * (rho / (rho - a))
    return t if t > math.sqrt(a * rho) else 0.0


@shared
def _shrink_scad(t: float, a: float, rho: float, end: float) -> float:
    span = (end - 1) * rho
    inner, outer = min(max(t - a, 0.0), rho), max(t, end * rho)
    if a >= span:  # concave in the middle, so the minimum lies on one side
        far = a * (end + 1) * rho + (outer - t) ** 2
        return outer if far < 2 * a * inner + (inner - t) ** 2 else inner
    if t <= rho + a:
        return inner
    return t if t > end * rho else rho + (t - rho - a) * span / (span - a)


@shared
def _shrink(kind: int, shape: Shape, t: float, a: float) -> float:
    if a == 0:
        return t
    if kind == MIXED:
        return _shrink_mixed(t, a, shape[0], shape[1], shape[2])
    if kind == LP:
        return _shrink_lp(t, a, shape[0])
    if kind == CAD:
        return _shrink_cad(t, a, shape[0])
    if kind == MCP:
        return _shrink_mcp(t, a, shape[0])
    if kind == SCAD:
        return _shrink_scad(t, a, shape[0], shape[1])
    return 0.0


@shared
def _penalty(kind: int, shape: Shape, t: float) -> float:
    first, second, third = shape
    if t == 0 or kind == ZERO:
        return 0.0
    if kind == MIXED:
        return first + t * (second + third * t / 2)
    if kind == LP:
        return t**first
    if kind == CAD:
        return min(t, first)
    if kind == MCP:
        t = min(t, first)
        return t - t * t / (2 * first)
    t = min(t, second * first)
    return t - max(t - first, 0.0) ** 2 / (2 * (second - 1) * first)


@kernel
def total(kind: int, shape: Shape, weights: np.ndarray, moduli: np.ndarray) -> float:
    """The weighted sum of the penalties. Empty `weights` stand for ones."""
    value = 0.0
    for i in range(moduli.size):
        value += (weights[i] if weights.size else 1.0) * _penalty(kind, shape, moduli[i])
    return value


@kernel
def prox(
    kind: int,
    shape: Shape,
    weights: np.ndarray,
    positive: bool,
    z: np.ndarray,
    tau: float,
    out: np.ndarray,
) -> float:
    """Write the prox of z into `out`, and return its penalty."""
    u, o, value = z.ravel(), out.ravel(), 0.0
    for i in range(u.size):
        weight = weights[i] if weights.size else 1.0
        t = max(u[i].real, 0.0) if positive else abs(u[i])
        size = _shrink(kind, shape, t, tau * weight)
        if size == 0:
            o[i] = 0.0
        else:
            o[i] = size if positive else u[i] if size == t else u[i] / t * size
            value += weight * _penalty(kind, shape, size)
    return value


# The kernels below serve unweighted MIXED penalties of real entries, in forms that vectorise.
# They look along a line z + t dz without storing it: on large problems, memory sets the pace.


@shared
def _constants(shape: Shape, tau: float) -> tuple[float, float, float, float]:
    l0, l1, l2 = shape
    scale = 1 / (1 + tau * l2)
    return tau * l1, math.sqrt(2 * tau * l0 / scale), scale, tau * l2 * scale


@shared
def _plain(shape: Shape, constants: tuple[float, float, float, float], t: float) -> Shape:
    """The prox of a size t, what it takes off t, and its penalty.

    Under a large kappa it takes off less than the rounding of t, so that is never a difference.
    """
    shift, least, scale, damped = constants
    kept = t - shift > least
    size = (t - shift) * scale if kept else 0.0
    lag = shift * scale + t * damped if kept else t
    return size, lag, (shape[0] if kept else 0.0) + size * (shape[1] + 0.5 * shape[2] * size)


@in_strips
@summing_kernel
def probe_entries(shape: Shape, z: Array, t: float, dz: Array, tau: float) -> Shape:
    """At z + t dz with its prox w: R(w), ||z - w||^2 and <z - w, dz>."""
    u, du, constants = z.ravel(), dz.ravel(), _constants(shape, tau)
    value = distance = slope = 0.0
    for i in range(u.size):
        entry = (u[i] + t * du[i]).real
        _, lag, penalty = _plain(shape, constants, abs(entry))
        prox_residual = math.copysign(lag, entry)
        value, distance, slope = (
            value + penalty,
            distance + prox_residual * prox_residual,
            slope + prox_residual * du[i].real,
        )
    return value, distance, slope


@in_strips
@kernel
def move_entries(
    shape: Shape, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
) -> None:
    """z += t dz, w = prox(z), pull = z - w."""
    u, du, gap, o = z.ravel(), dz.ravel(), prox_residual.ravel(), w.ravel()
    constants = _constants(shape, tau)
    for i in range(u.size):
        entry = (u[i] + t * du[i]).real
        size, lag, _ = _plain(shape, constants, abs(entry))
        u[i], o[i], gap[i] = entry, math.copysign(size, entry) + 0.0, math.copysign(lag, entry)


@summing_kernel
def probe_pairs(shape: Shape, z: Array, t: float, dz: Array, tau: float) -> Shape:
    """`probe_entries` for the lengths of the columns of a 2 x n array: an image's gradients."""
    constants, value, distance, slope = _constants(shape, tau), 0.0, 0.0, 0.0
    for i in range(z.shape[1]):
        a, b = z[0, i] + t * dz[0, i], z[1, i] + t * dz[1, i]
        length = math.sqrt(a * a + b * b)
        _, lag, penalty = _plain(shape, constants, length)
        value, distance = value + penalty, distance + lag * lag
        slope += lag / max(length, 1e-300) * (a * dz[0, i] + b * dz[1, i])
    return value, distance, slope


@kernel
def move_pairs(
    shape: Shape, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
) -> None:
    """`move_entries` for the same. It works in strips, whose simple loops vectorise."""
    constants, lost = _constants(shape, tau), np.empty(_STRIP)
    for start in range(0, z.shape[1], _STRIP):
        stop = min(start + _STRIP, z.shape[1])
        for row in range(2):
            u, du = z[row][start:stop], dz[row][start:stop]
            for i in range(u.size):
                u[i] += t * du[i]
        a, b = z[0][start:stop], z[1][start:stop]
        for i in range(a.size):
            length = math.sqrt(a[i] * a[i] + b[i] * b[i])
            lost[i] = _plain(shape, constants, length)[1] / length if length > 0 else 1.0
        for row in range(2):
            u, o, gap = z[row][start:stop], w[row][start:stop], prox_residual[row][start:stop]
            for i in range(u.size):
                o[i], gap[i] = u[i] - u[i] * lost[i], u[i] * lost[i]
