"""Penalties of group norms and of singular values."""

from abc import abstractmethod

import numpy as np

from .._kernels import penalties, projections
from .._runtime import lapack
from .._runtime.layout import Shape, broadcast, to_rows
from .base import Array, Penalty, Prox, Sums
from .sets import is_near


class _OfModuli(Penalty):
    """`outer` applied to nonnegative numbers that are computed from w."""

    tells_entries_apart = True

    def __init__(self, outer: Penalty) -> None:
        self._outer = outer = outer.on_moduli()
        self.convex, self.is_constraint = outer.convex_on_moduli, outer.is_constraint
        self.leaves_free, self.only_shrinks = outer.leaves_free, outer.only_shrinks

    @abstractmethod
    def moduli(self, z: Array) -> Array: ...

    def value(self, w: Array) -> float:
        if self.positive and (w != abs(w)).any():
            return np.inf
        moduli = self.moduli(w)
        if self.is_constraint:
            return 0.0 if is_near(moduli, self._outer.prox(moduli, 0.0)[0]) else np.inf
        return float(self._outer.value(moduli))

    def conjugate(self, u: Array, lam: float) -> tuple[float, float] | None:
        return self._outer.conjugate(self.moduli(u), lam)

    def tau_to_zero(self, z: Array) -> float:
        return float(self._outer.tau_to_zero(self.moduli(z)))

    def makes_zeros(self) -> bool:
        return self._outer.makes_zeros()


class _GroupProx(Prox):
    def __init__(
        self, labels: Array, count: int, outer: Penalty, positive: bool, dtype: np.dtype
    ) -> None:
        self.positive, self.count = positive, count
        cyclic = labels.size % count == 0 and (labels.reshape(-1, count) == np.arange(count)).all()
        self.labels = labels[:0] if cyclic else labels
        self.outer = outer.bind((count,), np.dtype(float))
        # Plain penalties of real pairs (i, i + n/2), as in isotropic TV, have kernels of their own.
        pairs = cyclic and labels.size == 2 * count and dtype.kind == "f" and not positive
        self.paired = outer.plain_form() if pairs else None

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries that the prox acts on, and their groups' norms."""
        entries = np.maximum(z.real, 0).astype(z.dtype).ravel() if self.positive else z.ravel()
        return entries, projections.group_norms(entries, self.labels, self.count)

    def shrink(self, z: np.ndarray, tau: float, out: np.ndarray) -> float:
        entries, norms = self.split(z)
        sizes = np.empty((1, self.count))
        value = self.outer.shrink(norms[None], tau, sizes)
        projections.resize_groups(entries, self.labels, norms, sizes[0], out.ravel())
        return value

    def probe(
        self, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
    ) -> Sums:
        if self.paired is None:
            return super().probe(z, t, dz, tau, prox_residual, w)
        return penalties.probe_pairs(self.paired, z.reshape(2, -1), t, dz.reshape(2, -1), tau)

    def commit(
        self, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
    ) -> None:
        if self.paired is None:
            return super().commit(z, t, dz, tau, prox_residual, w)
        z, dz, prox_residual, w = (array.reshape(2, -1) for array in (z, dz, prox_residual, w))
        penalties.move_pairs(self.paired, z, t, dz, tau, prox_residual, w)


class OfGroups(_OfModuli):
    """`labels` run from 0 to `count` - 1, with none left out."""

    def __init__(self, labels: Array, count: int, outer: Penalty, positive: bool) -> None:
        super().__init__(outer)
        self._labels, self._count, self.positive = labels, count, positive

    def _with(self, outer: Penalty) -> "OfGroups":
        return OfGroups(self._labels, self._count, outer, self.positive)

    def bind(self, shape: Shape, dtype: np.dtype) -> _GroupProx:
        labels = to_rows(broadcast("groups", self._labels, shape)).ravel()
        return _GroupProx(labels, self._count, self._outer, self.positive, dtype)

    def moduli(self, z: Array) -> Array:
        return self.bind(z.shape, z.dtype).split(to_rows(z))[1]

    def limit(self) -> Penalty | None:
        outer = self._outer.limit()
        return outer and self._with(outer)

    def softened(self, tau: float, w: Array) -> tuple[Penalty, float] | None:
        soft = self._outer.softened(tau, self.moduli(w))
        return soft and (self._with(soft[0]), soft[1])


def singular_values(matrix: Array) -> Array:
    """With zeros for those that are only rounding."""
    values = lapack.singular_values(matrix)
    return np.where(values > 4 * max(matrix.shape) * np.finfo(float).eps * values[0], values, 0)


class OfSingularValues(_OfModuli):
    def __init__(self, shape: Shape, outer: Penalty) -> None:
        super().__init__(outer)
        self._shape = shape

    def _matrix(self, z: Array) -> Array:
        if z.size != self._shape[0] * self._shape[1]:
            raise ValueError(f"shape {self._shape} does not fit w, which has {z.size} entries")
        return z.reshape(self._shape)

    def moduli(self, z: Array) -> Array:
        return singular_values(self._matrix(z))

    def prox(self, z: Array, tau: float) -> tuple[Array, float]:
        left, values, right = lapack.svd(self._matrix(z))
        values, value = self._outer.prox(values, tau)
        kept = values != 0
        return lapack.product(left[:, kept] * values[kept], right[kept]).reshape(z.shape), value

    def envelope_curvature(self, z: Array, w: Array) -> Array:
        return np.ones(z.shape)  # the directions that go free are not entries

    def limit(self) -> Penalty | None:
        outer = self._outer.limit()
        return outer and OfSingularValues(self._shape, outer)

    def refit_set(self, shape: Shape) -> None:
        return None  # the structure is a rank, not zeros
