"""Constraints: R is zero on a set and infinite off it, so its prox is the projection."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._kernels import penalties, projections
from .._runtime.layout import Shape, broadcast, from_rows, to_rows
from .base import Array, Penalty, Prox, RefitSet
from .entrywise import EntrywiseProx, soft_start

# Relative to ||w||: the distance from a set that the rounding of a norm or an SVD can explain.
_MEMBERSHIP_RTOL = 1e-12
# TopK passes `soft_start` the median modulus of w's nonzeros, divided by this. Entries much smaller
# than those now kept can then enter the support.
_MEDIAN_OVER_THRESHOLD = 6


def _flat(z: Array) -> Array:
    """Return z as the contiguous, writable vector for which the kernels are compiled."""
    return np.require(z.ravel(), requirements=["C", "W"])


def is_near(w: Array, projection: Array) -> bool:
    """Return whether w equals its projection onto a set, up to rounding."""
    return bool(np.linalg.norm(w - projection) <= _MEMBERSHIP_RTOL * np.linalg.norm(w))


class SetConstraint(Penalty):
    """The indicator function of a closed set. A subclass defines `_project`."""

    is_constraint = True

    @abstractmethod
    def _project(self, z: Array) -> Array:
        """Return a point of the set that is nearest to z, flat or in the shape of z."""

    def prox(self, z: Array, tau: float) -> tuple[Array, float]:
        return self._project(z).reshape(z.shape), 0.0

    def value(self, w: Array) -> float:
        return 0.0 if (self._project(w).ravel() == w.ravel()).all() else np.inf


class BoxConstraint(SetConstraint):
    """lower <= w <= upper, behind `Box` and `NonNegative`."""

    convex = True

    def __init__(self, lower: Any, upper: Any) -> None:
        self._lower, self._upper = np.asarray(lower), np.asarray(upper)
        self.tells_entries_apart = bool(self._lower.ndim or self._upper.ndim)

    def _bounds(self, shape: Shape) -> tuple[Array, Array]:
        return broadcast("lower", self._lower, shape), broadcast("upper", self._upper, shape)

    def _project(self, z: Array) -> Array:
        return projections.clip(_flat(z), *map(_flat, self._bounds(z.shape)))

    def bind(self, shape: Shape, dtype: np.dtype) -> Prox:
        lower, upper = self._bounds(shape)
        if not lower.any() and (upper == np.inf).all():
            # w >= 0 is a zero penalty with positive=True, whose prox can be compiled.
            zero = (0.0, 0.0, 0.0)
            return EntrywiseProx(penalties.MIXED, zero, np.empty(0), positive=True, plain=False)
        return super().bind(shape, dtype)

    def envelope_curvature(self, z: Array, w: Array) -> Array:
        return (z != w).astype(float)

    def conjugate(self, u: Array, lam: float) -> tuple[float, float] | None:
        # The conjugate is the support function: <u, w> at the corner that u points to.
        lower, upper = self._bounds(u.shape)
        corner = np.where(u.real > 0, upper, np.where(u.real < 0, lower, 0))
        return (1.0, float((corner * u.real).sum())) if np.isfinite(corner).all() else None

    def refit_set(self, shape: Shape) -> RefitSet:
        return RefitSet(self._bounds(shape))

    def admits(self, z: Array) -> bool:
        return True

    def on_moduli(self) -> Penalty:
        if self._upper.min() < 0:
            raise ValueError("outer has a negative upper bound, which no norm can meet")
        return BoxConstraint(np.maximum(self._lower, 0), self._upper)

    @property
    def convex_on_moduli(self) -> bool:
        return bool(self._lower.max() <= 0)


class _NormConstraint(SetConstraint):
    """least <= ||w|| <= radius, in the 2-norm of all entries."""

    def __init__(self, least: float, radius: float) -> None:
        self._least = least
        self._radius = radius

    def _project(self, z: Array) -> Array:
        return projections.onto_shell(_flat(z), self._least, self._radius)

    def value(self, w: Array) -> float:
        return 0.0 if is_near(w.ravel(), self._project(w)) else np.inf


class SphereConstraint(_NormConstraint):
    """||w|| = radius."""

    def __init__(self, radius: float) -> None:
        super().__init__(radius, radius)


class BallConstraint(_NormConstraint):
    """||w|| <= radius."""

    convex = True

    def __init__(self, radius: float) -> None:
        super().__init__(0.0, radius)

    def conjugate(self, u: Array, lam: float) -> tuple[float, float] | None:
        return 1.0, self._radius * float(np.linalg.norm(u))

    def refit_set(self, shape: Shape) -> RefitSet:
        return RefitSet(radius=self._radius)

    def admits(self, z: Array) -> bool:
        return True


class TopKConstraint(SetConstraint):
    """At most k nonzeros in each target. The projection keeps the k largest moduli."""

    selects_entries = True

    def __init__(self, k: int) -> None:
        self._k = self.count_bound = k

    def _project(self, z: Array) -> Array:
        rows = to_rows(z)
        k = self._k
        if k < len(z):
            for row in rows:
                largest_dropped = np.partition(projections.moduli(row), -k - 1)[-k - 1]
                row[:] = projections.keep_largest(row, largest_dropped, k)
        return from_rows(rows, z.shape)

    def makes_zeros(self) -> bool:
        return True

    def softened(self, tau: float, w: Array) -> tuple[Penalty, float] | None:
        if not w.any():
            return None
        return soft_start(float(np.median(abs(w[w != 0]))) / _MEDIAN_OVER_THRESHOLD)


class FiniteSetConstraint(SetConstraint):
    """Every entry is one of the `values`."""

    def __init__(self, values: Array) -> None:
        self._values = values

    def _project(self, z: Array) -> Array:
        dtype = np.result_type(z, self._values)
        return projections.nearest(_flat(z).astype(dtype), self._values.astype(dtype))

    def bind(self, shape: Shape, dtype: np.dtype) -> Prox:
        if self._values.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError("values are complex but the problem is real; make b complex")
        return super().bind(shape, dtype)

    def envelope_curvature(self, z: Array, w: Array) -> Array:
        return np.ones(z.shape)

    def on_moduli(self) -> Penalty:
        reachable = self._values[self._values == abs(self._values)].real
        if reachable.size == 0:
            raise ValueError("outer has no value that a norm can take")
        return FiniteSetConstraint(reachable)


class UnionConstraint(SetConstraint):
    """w lies in one of the `sets`. The projection is the nearest of their projections."""

    def __init__(self, sets: Sequence[Penalty]) -> None:
        self._sets = sets
        self.tells_entries_apart = any(member.tells_entries_apart for member in sets)

    def _project(self, z: Array) -> Array:
        candidates = (member.prox(z, 0.0)[0] for member in self._sets)
        return min(candidates, key=lambda w: float(np.linalg.norm(w - z)))

    def value(self, w: Array) -> float:
        return min(member.value(w) for member in self._sets)

    def bind(self, shape: Shape, dtype: np.dtype) -> Prox:
        for member in self._sets:
            member.bind(shape, dtype)  # This raises if the member does not fit w.
        return super().bind(shape, dtype)

    def on_moduli(self) -> Penalty:
        return UnionConstraint([member.on_moduli() for member in self._sets])
