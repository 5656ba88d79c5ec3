"""The entrywise penalties r(t), and the global minimisers of a r(u) + (u - t)^2 / 2, for t >= 0.

Where zero ties with another minimiser, zero is returned.
"""

import math

import numpy as np

from .jit import kernel, shared, summing_kernel

MIXED, LP, CAD, MCP, SCAD, ZERO = range(6)

Shape = tuple[float, float, float]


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
    alpha: float,
    out: np.ndarray,
) -> float:
    """Write the prox of z into `out`, and return its penalty."""
    u, o, value = z.ravel(), out.ravel(), 0.0
    for i in range(u.size):
        weight = weights[i] if weights.size else 1.0
        t = max(u[i].real, 0.0) if positive else abs(u[i])
        size = _shrink(kind, shape, t, alpha * weight)
        if size == 0:
            o[i] = 0.0
        else:
            o[i] = size if positive else u[i] if size == t else u[i] / t * size
            value += weight * _penalty(kind, shape, size)
    return value


@summing_kernel
def prox_plain(shape: Shape, z: np.ndarray, alpha: float, out: np.ndarray) -> float:
    """`prox` for an unweighted MIXED penalty on real entries, in a form that vectorises."""
    l0, l1, l2 = shape
    u, o, value = z.ravel(), out.ravel(), 0.0
    scale, least = 1 / (1 + alpha * l2), math.sqrt(2 * alpha * l0 * (1 + alpha * l2))
    for i in range(u.size):
        soft = abs(u[i].real) - alpha * l1
        kept = soft > least
        size = soft * scale
        o[i] = math.copysign(size, u[i].real) if kept else 0.0
        value += l0 + size * (l1 + 0.5 * l2 * size) if kept else 0.0
    return value
