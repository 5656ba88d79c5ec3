"""Vector arithmetic, fused so that a solver's step passes over memory few times.

Complex vectors have the real inner product <a, b> = Re(a^H b). BLAS is avoided: its threads keep
spinning after a call, and would slow the sparse products.
"""

from typing import Any

import numpy as np

from .jit import kernel, shared, summing_kernel
from .strips import in_strips


@in_strips
@summing_kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    u, v = a.ravel(), b.ravel()
    total = 0.0
    for i in range(u.size):
        total += (u[i].conjugate() * v[i]).real
    return total


@summing_kernel
def weighted_squares(a: np.ndarray, weights: np.ndarray) -> float:
    """Return the sum of ``weights[j] * |a[target, j]|^2``."""
    total = 0.0
    for target in range(a.shape[0]):
        for j in range(a.shape[1]):
            total += weights[j] * (a[target, j].conjugate() * a[target, j]).real
    return total


@in_strips
@summing_kernel
def combine(a: np.ndarray, t: float, b: np.ndarray, out: np.ndarray) -> None:
    """Set out = a + t b."""
    u, v, o = a.ravel(), b.ravel(), out.ravel()
    for i in range(o.size):
        o[i] = u[i] + t * v[i]


@in_strips
@summing_kernel
def add(out: np.ndarray, t: float, b: np.ndarray) -> None:
    """Add t b to `out`."""
    o, v = out.ravel(), b.ravel()
    for i in range(o.size):
        o[i] += t * v[i]


@in_strips
@kernel
def assign(out: np.ndarray, t: float, b: np.ndarray) -> None:
    """Set out = t b."""
    o, v = out.ravel(), b.ravel()
    for i in range(o.size):
        o[i] = t * v[i]


@in_strips
@summing_kernel
def add_dot(out: np.ndarray, t: float, b: np.ndarray, c: np.ndarray) -> float:
    """Add t b to `out`, and return <out, c>."""
    o, u, v = out.ravel(), b.ravel(), c.ravel()
    total = 0.0
    for i in range(o.size):
        o[i] += t * u[i]
        total += (o[i].conjugate() * v[i]).real
    return total


@in_strips
@summing_kernel
def distance_and_slope(z: np.ndarray, w: np.ndarray, dz: np.ndarray) -> tuple[float, float]:
    """Return ||z - w||^2 and <z - w, dz>."""
    u, v, direction = z.ravel(), w.ravel(), dz.ravel()
    distance = slope = 0.0
    for i in range(u.size):
        residual = u[i] - v[i]
        distance += (residual.conjugate() * residual).real
        slope += (residual.conjugate() * direction[i]).real
    return distance, slope


@in_strips
@kernel
def accept_trial(z: np.ndarray, trial: np.ndarray, w: np.ndarray) -> None:
    """Move z to the `trial` point, and leave the prox residual z - w in `trial`."""
    u, v, shrunk = z.ravel(), trial.ravel(), w.ravel()
    for i in range(u.size):
        u[i] = v[i]
        v[i] -= shrunk[i]


@in_strips
@summing_kernel
def slope_and_curvatures(
    kept: np.ndarray, image: np.ndarray, p: np.ndarray, gradient: np.ndarray, weights: np.ndarray
) -> tuple[float, float, float]:
    """Copy `image` into `kept`. Return <gradient, p>, <image, p> and <weights * p, p>.

    With ``image = A^H A p``, the first two are the slope and curvature of least squares along p.
    """
    slope = curvature = size = 0.0
    for target in range(p.shape[0]):
        for j in range(p.shape[1]):
            kept[target, j] = image[target, j]
            conjugate = p[target, j].conjugate()
            slope += (conjugate * gradient[target, j]).real
            curvature += (conjugate * image[target, j]).real
            size += weights[j] * (conjugate * p[target, j]).real
    return slope, curvature, size


@in_strips
@kernel
def step(x: np.ndarray, t: float, p: np.ndarray, move: np.ndarray) -> None:
    """Set move = t p, and add it to x."""
    u, v, kept = x.ravel(), p.ravel(), move.ravel()
    for i in range(u.size):
        kept[i] = t * v[i]
        u[i] += t * v[i]


@in_strips
@summing_kernel
def update_gradient(
    g: np.ndarray, a: np.ndarray, t: float, b: np.ndarray, change: np.ndarray, move: np.ndarray
) -> float:
    """Set the gradient g = a + t b, store its `change`, and return <change, move>.

    These are the y and the y^T s of a quasi-Newton update.
    """
    o, u, v, kept, s = g.ravel(), a.ravel(), b.ravel(), change.ravel(), move.ravel()
    total = 0.0
    for i in range(o.size):
        new = u[i] + t * v[i]
        difference = new - o[i]
        o[i], kept[i] = new, difference
        total += (difference.conjugate() * s[i]).real
    return total


@in_strips
@kernel
def rescale(out: np.ndarray, t: float, a: np.ndarray, scale: np.ndarray) -> None:
    """Set ``out = t * a @ diag(scale)``."""
    for target in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[target, j] = t * scale[j] * a[target, j]


@in_strips
@summing_kernel
def _component(v: np.ndarray, root: np.ndarray, axis: np.ndarray) -> Any:
    """Return ``axis^H (root * v)``."""
    total = 0.0
    for j in range(v.size):
        total += axis[j].conjugate() * root[j] * v[j]
    return total


@in_strips
@summing_kernel
def _remove_component(
    v: np.ndarray, root: np.ndarray, axis: np.ndarray, component: Any, out: np.ndarray
) -> Any:
    """Set ``out = root * v - component * axis``, and return ``axis^H out``."""
    left = 0.0
    for j in range(v.size):
        out[j] = root[j] * v[j] - component * axis[j]
        left += axis[j].conjugate() * out[j]
    return left


@in_strips
@summing_kernel
def _add_component(root: np.ndarray, axis: np.ndarray, component: Any, out: np.ndarray) -> None:
    """Set ``out = root * (out + component * axis)``."""
    for j in range(out.size):
        out[j] = root[j] * (out[j] + component * axis[j])


def damp_axis(rhs: np.ndarray, root: np.ndarray, axis: np.ndarray, damping: float) -> np.ndarray:
    """Return R (I - (1 - damping) u u^H) R rhs, for R = diag(root) and a unit vector u = axis."""
    out = np.empty_like(rhs)
    for v, o in zip(rhs, out, strict=True):
        component = _component(v, root, axis)
        # The projection leaves rounding error along the axis, which would swamp the damped part.
        rounding = _remove_component(v, root, axis, component, o)
        _add_component(root, axis, damping * component - rounding, o)
    return out


@shared
def scale_columns(a: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return ``a @ diag(scale)`` as a new array."""
    out = np.empty_like(a)
    rescale(out, 1.0, a, scale)
    return out


@kernel
def secant_envelope_curvature(z: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return 1 - Re(w / z) for w = prox(z): a secant estimate of one minus the prox's derivative.

    The estimate is 1 where z is zero, and where it would fall outside [0, 1].
    """
    out = np.empty(z.shape)
    u, v, o = z.ravel(), w.ravel(), out.ravel()
    for i in range(u.size):
        size = (u[i].conjugate() * u[i]).real
        kept = (u[i].conjugate() * v[i]).real / size if size > 0 else 0.0
        o[i] = 1.0 - kept if 0 <= kept <= 1 else 1.0
    return out
