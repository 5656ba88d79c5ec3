"""Constraints: R is zero on a set and infinite off it, and the prox is a projection."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._kernels import penalties, projections
from .._runtime.layout import Shape, broadcast, from_rows, to_rows
from .base import Array, Penalty, Prox, RefitSet
from .entrywise import EntrywiseProx, soft_start


def _flat(z: Array) -> Array:
    return np.require(z.ravel(), requirements=["C", "W"])


def is_near(w: Array, projection: Array) -> bool:
    """Whether w lies in a set, up to the rounding of a norm or a singular value."""
    return bool(np.linalg.norm(w - projection) <= 1e-12 * np.linalg.norm(w))


class _Set(Penalty):
    is_constraint = True

    @abstractmethod
    def _project(self, z: Array) -> Array: ...

    def prox(self, z: Array, tau: float) -> tuple[Array, float]:
        return self._project(z).reshape(z.shape), 0.0

    def value(self, w: Array) -> float:
        return 0.0 if (self._project(w).ravel() == w.ravel()).all() else np.inf


class Interval(_Set):
    """`Box` and `NonNegative`."""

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
        if not lower.any() and (upper == np.inf).all():  # this form can be compiled
            return EntrywiseProx(penalties.MIXED, (0.0, 0.0, 0.0), np.empty(0), True, False)
        return super().bind(shape, dtype)

    def envelope_curvature(self, z: Array, w: Array) -> Array:
        return (z != w).astype(float)

    def conjugate(self, u: Array, lam: float) -> tuple[float, float] | None:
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
        return Interval(np.maximum(self._lower, 0), self._upper)

    @property
    def convex_on_moduli(self) -> bool:
        return bool(self._lower.max() <= 0)


class Shell(_Set):
    """`Sphere`: the norm of all entries lies between two radii."""

    def __init__(self, inner: float, outer: float) -> None:
        self._radii = inner, outer

    def _project(self, z: Array) -> Array:
        return projections.onto_shell(_flat(z), *self._radii)

    def value(self, w: Array) -> float:
        return 0.0 if is_near(w.ravel(), self._project(w)) else np.inf


class Solid(Shell):
    """`Ball`."""

    convex = True

    def __init__(self, radius: float) -> None:
        super().__init__(0.0, radius)

    def conjugate(self, u: Array, lam: float) -> tuple[float, float] | None:
        return 1.0, self._radii[1] * float(np.linalg.norm(u))

    def refit_set(self, shape: Shape) -> RefitSet:
        return RefitSet(radius=self._radii[1])

    def admits(self, z: Array) -> bool:
        return True


class Largest(_Set):
    """`TopK`: at most k nonzeros in each target."""

    def __init__(self, k: int) -> None:
        self._k, self.count_bound, self.counts_entries = k, k, True

    def _project(self, z: Array) -> Array:
        rows, k = to_rows(z), self._k
        if k < len(z):
            for row in rows:
                cut = np.partition(projections.moduli(row), -k - 1)[-k - 1]
                row[:] = projections.keep_largest(row, cut, k)
        return from_rows(rows, z.shape)

    def makes_zeros(self) -> bool:
        return True

    def softened(self, tau: float, w: Array) -> tuple[Penalty, float] | None:
        return soft_start(float(np.median(abs(w[w != 0]))) / 6) if w.any() else None


class Points(_Set):
    """`FiniteSet`: every entry is one of the `values`."""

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
        return Points(reachable)


class AnyOf(_Set):
    """`Union`."""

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
            member.bind(shape, dtype)  # each raises if it does not fit
        return super().bind(shape, dtype)

    def on_moduli(self) -> Penalty:
        return AnyOf([member.on_moduli() for member in self._sets])
