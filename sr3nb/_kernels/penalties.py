"""The entrywise penalties r(t), and their proxes on a modulus t >= 0.

The prox is the global minimizer of ``tau r(u) + (u - t)^2 / 2``. Where zero ties with another
minimizer, it is zero. A penalty is given by its kind and three parameters, padded with zeros, so
that all penalties have one type and share one compiled loop:

=====  ==========  =================================================================
kind   parameters  r(t)
=====  ==========  =================================================================
MIXED  l0, l1, l2  l0 (t != 0) + l1 t + l2 t^2 / 2
LP     p           t^p, for 0 < p < 1
CAD    rho         min(t, rho)
MCP    rho         t - t^2 / (2 rho), and constant beyond rho
SCAD   rho, a      t - max(t - rho, 0)^2 / (2 (a - 1) rho), and constant beyond a rho
ZERO               the constraint t = 0
=====  ==========  =================================================================
"""

import math

import numpy as np

from .jit import kernel, shared, summing_kernel
from .strips import in_strips

MIXED, LP, CAD, MCP, SCAD, ZERO = range(6)

Array = np.ndarray
Shape = tuple[float, float, float]  # a penalty's parameters
_STRIP = 512  # columns; such a strip of each array stays in the first-level cache
# Where tau t^(p - 2) is below this, the first-order prox of t^p is exact to rounding.
_FIRST_ORDER_BELOW = 1e-8
_MAX_NEWTON_STEPS = 100  # This is a safeguard: the steps end as soon as one fails to descend.
_TINY = 1e-300  # a divisor in place of a length of zero


@shared
def _shrink_mixed(t: float, tau: float, l0: float, l1: float, l2: float) -> float:
    soft = t - tau * l1
    damping = 1 + tau * l2
    return soft / damping if soft > math.sqrt(2 * tau * l0 * damping) else 0.0


@shared
def _shrink_lp(t: float, tau: float, p: float) -> float:
    """Return the prox of t^p: in closed form for p = 1/2 and 2/3, and else by Newton's method."""
    if t <= (2 * tau * (1 - p)) ** (1 / (2 - p)) * (2 - p) / (2 - 2 * p):
        return 0.0
    if tau * t ** (p - 2) < _FIRST_ORDER_BELOW:  # The closed forms could overflow here.
        return t - tau * p * t ** (p - 1)
    if p == 0.5:
        angle = math.acos(tau / 4 * (3 / t) ** 1.5)
        return 2 / 3 * t * (1 + math.cos(2 / 3 * (math.pi - angle)))
    if p == 2 / 3:
        angle = math.acosh(27 / 16 * t * t / (2 * tau) ** 1.5)
        s = math.sqrt(4 / 3 * math.sqrt(2 * tau) * math.cosh(angle / 3))
        return ((s + math.sqrt(2 * t / s - s * s)) / 2) ** 3
    # The derivative is convex and increasing beyond its root, so Newton's steps from t only fall.
    u = t
    for _ in range(_MAX_NEWTON_STEPS):
        slope = tau * p * u ** (p - 1)
        lower = u - (u - t + slope) / (1 - (1 - p) * slope / u)
        if not 0 < lower < u:
            break
        u = lower
    return u


@shared
def _shrink_cad(t: float, tau: float, rho: float) -> float:
    if tau < 2 * rho:
        return t if t > rho + tau / 2 else max(t - tau, 0.0)
    return t if t > math.sqrt(2 * tau * rho) else 0.0


@shared
def _shrink_mcp(t: float, tau: float, rho: float) -> float:
    if tau < rho:
        return t if t > rho else max(t - tau, 0.0) * (rho / (rho - tau))
    return t if t > math.sqrt(tau * rho) else 0.0


@shared
def _shrink_scad(t: float, tau: float, rho: float, a: float) -> float:
    span = (a - 1) * rho
    inner = min(max(t - tau, 0.0), rho)  # the minimizer on [0, rho]
    outer = max(t, a * rho)  # the minimizer where r is constant
    if tau >= span:  # concave in the middle, so the minimum lies on one side
        outer_value = tau * (a + 1) * rho + (outer - t) ** 2
        return outer if outer_value < 2 * tau * inner + (inner - t) ** 2 else inner
    if t <= rho + tau:
        return inner
    return t if t > a * rho else rho + (t - rho - tau) * span / (span - tau)


@shared
def _shrink(kind: int, parameters: Shape, t: float, tau: float) -> float:
    """Return the prox of the modulus t."""
    if tau == 0:
        return t
    if kind == MIXED:
        return _shrink_mixed(t, tau, parameters[0], parameters[1], parameters[2])
    if kind == LP:
        return _shrink_lp(t, tau, parameters[0])
    if kind == CAD:
        return _shrink_cad(t, tau, parameters[0])
    if kind == MCP:
        return _shrink_mcp(t, tau, parameters[0])
    if kind == SCAD:
        return _shrink_scad(t, tau, parameters[0], parameters[1])
    return 0.0


@shared
def _penalty(kind: int, parameters: Shape, t: float) -> float:
    """Return r(t)."""
    first, second, third = parameters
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
def total(kind: int, parameters: Shape, weights: np.ndarray, moduli: np.ndarray) -> float:
    """Return the weighted sum of the penalties. Empty `weights` stand for ones."""
    value = 0.0
    for i in range(moduli.size):
        value += (weights[i] if weights.size else 1.0) * _penalty(kind, parameters, moduli[i])
    return value


@kernel
def prox(
    kind: int,
    parameters: Shape,
    weights: np.ndarray,
    positive: bool,
    z: np.ndarray,
    tau: float,
    out: np.ndarray,
) -> float:
    """Write the prox of z into `out`, and return its penalty.

    Each entry keeps its sign or phase; or, if `positive`, is constrained to be real and >= 0.
    """
    u, o = z.ravel(), out.ravel()
    value = 0.0
    for i in range(u.size):
        weight = weights[i] if weights.size else 1.0
        t = max(u[i].real, 0.0) if positive else abs(u[i])
        size = _shrink(kind, parameters, t, tau * weight)
        if size == 0:
            o[i] = 0.0
        else:
            o[i] = size if positive else u[i] if size == t else u[i] / t * size
            value += weight * _penalty(kind, parameters, size)
    return value


# The kernels below serve unweighted MIXED penalties of real entries, in forms that vectorize.
# They evaluate a point z + t dz of a line search without storing it, since on large problems the
# time goes to memory traffic.


@shared
def _mixed_constants(parameters: Shape, tau: float) -> tuple[float, float, float, float]:
    """Return what `_mixed_prox` needs for this tau: shift, threshold, scale and 1 - scale.

    The prox of t is ``(t - shift) * scale`` if ``t - shift > threshold``, and else zero.
    """
    l0, l1, l2 = parameters
    scale = 1 / (1 + tau * l2)
    return tau * l1, math.sqrt(2 * tau * l0 / scale), scale, tau * l2 * scale


@shared
def _mixed_prox(
    parameters: Shape, constants: tuple[float, float, float, float], t: float
) -> tuple[float, float, float]:
    """Return the prox of a modulus t, the prox residual, and the penalty of the prox.

    Under a large kappa the residual is below the rounding of t, so a subtraction would lose it.
    """
    shift, threshold, scale, damped = constants
    kept = t - shift > threshold
    size = (t - shift) * scale if kept else 0.0
    residual = shift * scale + t * damped if kept else t
    return (
        size,
        residual,
        (parameters[0] if kept else 0.0) + size * (parameters[1] + 0.5 * parameters[2] * size),
    )


@in_strips
@summing_kernel
def probe_entries(
    parameters: Shape, z: Array, t: float, dz: Array, tau: float
) -> tuple[float, float, float]:
    """Return R(w), ||r||^2 and <r, dz>, for w = prox(z + t dz) and r = z + t dz - w."""
    u, du = z.ravel(), dz.ravel()
    constants = _mixed_constants(parameters, tau)
    value = distance = slope = 0.0
    for i in range(u.size):
        entry = (u[i] + t * du[i]).real
        _, residual, penalty = _mixed_prox(parameters, constants, abs(entry))
        prox_residual = math.copysign(residual, entry)
        value += penalty
        distance += prox_residual * prox_residual
        slope += prox_residual * du[i].real
    return value, distance, slope


@in_strips
@kernel
def move_entries(
    parameters: Shape, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
) -> None:
    """Add t dz to z, and write its prox into `w` and z - w into `prox_residual`."""
    u, du, r, o = z.ravel(), dz.ravel(), prox_residual.ravel(), w.ravel()
    constants = _mixed_constants(parameters, tau)
    for i in range(u.size):
        entry = (u[i] + t * du[i]).real
        size, residual, _ = _mixed_prox(parameters, constants, abs(entry))
        u[i] = entry
        o[i] = math.copysign(size, entry) + 0.0  # The sum turns -0.0 into 0.0.
        r[i] = math.copysign(residual, entry)


@summing_kernel
def probe_pairs(
    parameters: Shape, z: Array, t: float, dz: Array, tau: float
) -> tuple[float, float, float]:
    """Return the sums of `probe_entries`, for a penalty on the column norms of a 2 x n array.

    In isotropic total variation, each column is the gradient of an image at one pixel.
    """
    constants = _mixed_constants(parameters, tau)
    value = distance = slope = 0.0
    for i in range(z.shape[1]):
        a, b = z[0, i] + t * dz[0, i], z[1, i] + t * dz[1, i]
        length = math.sqrt(a * a + b * b)
        _, residual, penalty = _mixed_prox(parameters, constants, length)
        value += penalty
        distance += residual * residual
        slope += residual / max(length, _TINY) * (a * dz[0, i] + b * dz[1, i])
    return value, distance, slope


@kernel
def move_pairs(
    parameters: Shape, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
) -> None:
    """Do `move_entries` for the penalty of `probe_pairs`, in strips whose loops vectorize."""
    constants = _mixed_constants(parameters, tau)
    removed_share = np.empty(_STRIP)
    for start in range(0, z.shape[1], _STRIP):
        stop = min(start + _STRIP, z.shape[1])
        for row in range(2):
            u, du = z[row][start:stop], dz[row][start:stop]
            for i in range(u.size):
                u[i] += t * du[i]
        a, b = z[0][start:stop], z[1][start:stop]
        for i in range(a.size):
            length = math.sqrt(a[i] * a[i] + b[i] * b[i])
            _, residual, _ = _mixed_prox(parameters, constants, length)
            removed_share[i] = residual / length if length > 0 else 1.0
        for row in range(2):
            u, o, r = z[row][start:stop], w[row][start:stop], prox_residual[row][start:stop]
            for i in range(u.size):
                removed = u[i] * removed_share[i]
                o[i] = u[i] - removed
                r[i] = removed
