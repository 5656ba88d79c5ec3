"""Constraints: R is zero on a set and infinite off it, and the prox is a projection."""

from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._kernels import penalties, projections
from .base import Prox, Regularizer, Shape, broadcast, check_regularizer, from_rows, to_rows
from .penalties import Entrywise, soft_start


def _flat(z: np.ndarray) -> np.ndarray:
    return np.require(z.ravel(), requirements=["C", "W"])


def is_near(w: np.ndarray, projection: np.ndarray) -> bool:
    """Whether w lies in a set, up to the rounding of a norm or a singular value."""
    return bool(np.linalg.norm(w - projection) <= 1e-12 * np.linalg.norm(w))


class Constraint(Regularizer):
    _is_constraint = True

    @abstractmethod
    def _project(self, z: np.ndarray) -> np.ndarray: ...

    @property
    def convex(self) -> bool:
        return False

    def _prox(self, z: np.ndarray, alpha: float) -> tuple[np.ndarray, float]:
        return self._project(z).reshape(z.shape), 0.0

    def _value(self, w: np.ndarray) -> float:
        return 0.0 if (self._project(w).ravel() == w.ravel()).all() else np.inf


class Box(Constraint):
    """``lower <= w <= upper``, with w real. Each bound is a number or an array, and may be inf."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low, high = _checks.numeric("lower", lower), _checks.numeric("upper", upper)
        for name, bound, beyond in ("lower", low, np.inf), ("upper", high, -np.inf):
            if bound.dtype.kind == "c" or np.isnan(bound).any() or (bound == beyond).any():
                raise ValueError(f"{name} must be real, and neither NaN nor {beyond}")
        if low.ndim and high.ndim and low.shape != high.shape:
            raise ValueError(f"lower has shape {low.shape} but upper has shape {high.shape}")
        if (low > high).any():
            raise ValueError("lower must not exceed upper: the box is empty")
        self._keep(lower=low if low.ndim else low.item(), upper=high if high.ndim else high.item())

    @property
    def convex(self) -> bool:
        return True

    def _bounds(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        return (
            broadcast("lower", np.asarray(self.lower), shape),
            broadcast("upper", np.asarray(self.upper), shape),
        )

    def _project(self, z: np.ndarray) -> np.ndarray:
        return projections.clip(_flat(z), *map(_flat, self._bounds(z.shape)))

    def _stiffness(self, z: np.ndarray, w: np.ndarray) -> np.ndarray:
        return (z != w).astype(float)

    def _conjugate(self, u: np.ndarray, lam: float) -> tuple[float, float] | None:
        lower, upper = self._bounds(u.shape)
        corner = np.where(u.real > 0, upper, np.where(u.real < 0, lower, 0))
        return (1.0, float((corner * u.real).sum())) if np.isfinite(corner).all() else None

    def _on_moduli(self) -> Regularizer:
        if np.min(self.upper) < 0:
            raise ValueError("outer has a negative upper bound, which no norm can meet")
        return Box(np.maximum(self.lower, 0), self.upper)

    @property
    def _convex_on_moduli(self) -> bool:
        return bool(np.max(self.lower) <= 0)

    @property
    def _weighted(self) -> bool:
        return bool(np.ndim(self.lower) or np.ndim(self.upper))


class NonNegative(Box):
    """``w >= 0``."""

    lower, upper = 0.0, np.inf

    def __init__(self) -> None:
        self._keep()

    def _bind(self, shape: Shape, dtype: np.dtype) -> Prox:
        return Entrywise(penalties.MIXED, (0.0, 0.0, 0.0), np.empty(0), True, False)


class _Round(Constraint):
    def __init__(self, radius: float) -> None:
        self._keep(radius=_checks.number("radius", radius))

    def _project(self, z: np.ndarray) -> np.ndarray:
        return projections.onto_shell(_flat(z), 0.0 if self.convex else self.radius, self.radius)

    def _value(self, w: np.ndarray) -> float:
        return 0.0 if is_near(w.ravel(), self._project(w)) else np.inf


class Ball(_Round):
    """``||w|| <= radius``, in the 2-norm of all entries."""

    @property
    def convex(self) -> bool:
        return True

    def _conjugate(self, u: np.ndarray, lam: float) -> tuple[float, float] | None:
        return 1.0, self.radius * float(np.linalg.norm(u))


class Sphere(_Round):
    """``||w|| = radius``, in the 2-norm of all entries."""


class TopK(Constraint):
    """At most k nonzeros in each target."""

    def __init__(self, k: int) -> None:
        self._keep(k=_checks.integer("k", k, low=0))

    def _project(self, z: np.ndarray) -> np.ndarray:
        rows = to_rows(z)
        if self.k < len(z):
            for row in rows:
                cut = np.partition(projections.moduli(row), -self.k - 1)[-self.k - 1]
                row[:] = projections.keep_largest(row, cut, self.k)
        return from_rows(rows, z.shape)

    def _softened(self, alpha: float, w: np.ndarray) -> tuple[Regularizer, float] | None:
        return soft_start(float(np.median(abs(w[w != 0]))) / 6) if w.any() else None


class FiniteSet(Constraint):
    """Every entry of w is one of `values`, which may be complex."""

    def __init__(self, values: ArrayLike) -> None:
        listed = list(values) if isinstance(values, set | frozenset) else values
        checked = np.unique(_checks.array("values", listed))
        if checked.size == 0:
            raise ValueError("values is empty")
        self._keep(values=checked)

    def _project(self, z: np.ndarray) -> np.ndarray:
        dtype = np.result_type(z, self.values)
        return projections.nearest(_flat(z).astype(dtype), self.values.astype(dtype))

    def _bind(self, shape: Shape, dtype: np.dtype) -> Prox:
        if self.values.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError("values are complex but the problem is real; make b complex")
        return super()._bind(shape, dtype)

    def _stiffness(self, z: np.ndarray, w: np.ndarray) -> np.ndarray:
        return np.ones(z.shape)

    def _on_moduli(self) -> Regularizer:
        reachable = self.values[self.values == abs(self.values)].real
        if reachable.size == 0:
            raise ValueError("outer has no value that a norm can take")
        return FiniteSet(reachable)


class Union(Constraint):
    """The whole of w lies in at least one of the `sets`, which are constraints."""

    def __init__(self, *sets: Regularizer) -> None:
        if not sets:
            raise ValueError("sets is empty: Union needs at least one constraint")
        for member in sets:
            if not check_regularizer("each of sets", member)._is_constraint:
                raise TypeError(f"each of sets must be a constraint, got the penalty {member!r}")
        self._keep(sets=sets)

    def __repr__(self) -> str:
        return f"Union({', '.join(map(repr, self.sets))})"

    def _project(self, z: np.ndarray) -> np.ndarray:
        candidates = (member._prox(z, 0.0)[0] for member in self.sets)
        return min(candidates, key=lambda w: float(np.linalg.norm(w - z)))

    def _value(self, w: np.ndarray) -> float:
        return min(member._value(w) for member in self.sets)

    def _bind(self, shape: Shape, dtype: np.dtype) -> Prox:
        for member in self.sets:
            member._bind(shape, dtype)  # each raises if it does not fit
        return super()._bind(shape, dtype)

    def _on_moduli(self) -> Regularizer:
        return Union(*(member._on_moduli() for member in self.sets))

    @property
    def _weighted(self) -> bool:
        return any(member._weighted for member in self.sets)
