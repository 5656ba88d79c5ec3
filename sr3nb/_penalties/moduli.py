"""Penalties of group norms and of singular values: R(w) = outer(moduli(w)).

Both have the same prox: split z into nonnegative moduli and directions, apply the prox of the
outer penalty to the moduli, and put the directions back.
"""

from abc import abstractmethod

import numpy as np

from .._kernels import penalties, projections
from .._runtime import lapack
from .._runtime.layout import Shape, broadcast, to_rows
from .base import Array, EnvelopeTerms, Penalty, Prox
from .sets import is_near

# A singular value counts as zero below this times the largest one and the matrix's longer side.
_SVD_ROUNDING = 4 * np.finfo(float).eps


class _CompositePenalty(Penalty):
    """An `outer` penalty of nonnegative numbers, the `moduli`, that are computed from w."""

    tells_entries_apart = True

    def __init__(self, outer: Penalty) -> None:
        self._outer = outer.on_moduli()
        self.convex = self._outer.convex_on_moduli
        self.is_constraint = self._outer.is_constraint
        self.leaves_free = self._outer.leaves_free
        self.only_shrinks = self._outer.only_shrinks

    @abstractmethod
    def moduli(self, z: Array) -> Array:
        """Return the vector on which the outer penalty acts."""

    def value(self, w: Array) -> float:
        if self.positive and (w != abs(w)).any():
            return np.inf
        moduli = self.moduli(w)
        if self.is_constraint:  # The moduli carry rounding, so an exact test would be too strict.
            return 0.0 if is_near(moduli, self._outer.prox(moduli, 0.0)[0]) else np.inf
        return float(self._outer.value(moduli))

    def conjugate(self, u: Array, lam: float) -> tuple[float, float] | None:
        return self._outer.conjugate(self.moduli(u), lam)

    def tau_to_zero(self, z: Array) -> float:
        return float(self._outer.tau_to_zero(self.moduli(z)))

    def makes_zeros(self) -> bool:
        return self._outer.makes_zeros()


class _GroupProx(Prox):
    """The `Prox` of a `GroupPenalty`: it rescales each group to the prox of its norm."""

    def __init__(
        self, labels: Array, count: int, outer: Penalty, positive: bool, dtype: np.dtype
    ) -> None:
        self._positive = positive
        self._count = count
        # Labels that run 0, 1, ..., count - 1 over and over reach the kernels as an empty array.
        cyclic = labels.size % count == 0 and (labels.reshape(-1, count) == np.arange(count)).all()
        self._labels = labels[:0] if cyclic else labels
        self._outer = outer.bind((count,), np.dtype(float))
        # Groups that are real pairs (i, i + count), as in isotropic total variation, have kernels
        # of their own if the outer penalty has a `plain_form`.
        pairs = cyclic and labels.size == 2 * count and dtype.kind == "f" and not positive
        self._pair_form = outer.plain_form() if pairs else None

    def split(self, z: Array) -> tuple[Array, Array]:
        """Return the flat entries on which the prox acts, and the norms of their groups."""
        entries = np.maximum(z.real, 0).astype(z.dtype).ravel() if self._positive else z.ravel()
        return entries, projections.group_norms(entries, self._labels, self._count)

    def shrink(self, z: Array, tau: float, out: Array) -> float:
        entries, norms = self.split(z)
        shrunk = np.empty((1, self._count))
        value = self._outer.shrink(norms[None], tau, shrunk)
        projections.resize_groups(entries, self._labels, norms, shrunk[0], out.ravel())
        return value

    def probe(
        self, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
    ) -> EnvelopeTerms:
        if self._pair_form is None:
            return super().probe(z, t, dz, tau, prox_residual, w)
        return penalties.probe_pairs(self._pair_form, z.reshape(2, -1), t, dz.reshape(2, -1), tau)

    def commit(
        self, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
    ) -> None:
        if self._pair_form is None:
            return super().commit(z, t, dz, tau, prox_residual, w)
        z, dz, prox_residual, w = (array.reshape(2, -1) for array in (z, dz, prox_residual, w))
        penalties.move_pairs(self._pair_form, z, t, dz, tau, prox_residual, w)


class GroupPenalty(_CompositePenalty):
    """`outer` of the groups' 2-norms. `labels` run from 0 to `count` - 1, with none left out."""

    def __init__(self, labels: Array, count: int, outer: Penalty, positive: bool) -> None:
        super().__init__(outer)
        self._labels = labels
        self._count = count
        self.positive = positive

    @property
    def has_units(self) -> bool:
        return self._outer.has_units

    def _with_outer(self, outer: Penalty) -> "GroupPenalty":
        return GroupPenalty(self._labels, self._count, outer, self.positive)

    def bind(self, shape: Shape, dtype: np.dtype) -> _GroupProx:
        labels = to_rows(broadcast("groups", self._labels, shape)).ravel()
        return _GroupProx(labels, self._count, self._outer, self.positive, dtype)

    def moduli(self, z: Array) -> Array:
        return self.bind(z.shape, z.dtype).split(to_rows(z))[1]

    def limit(self) -> Penalty | None:
        outer = self._outer.limit()
        return None if outer is None else self._with_outer(outer)

    def softened(self, tau: float, w: Array) -> tuple[Penalty, float] | None:
        soft = self._outer.softened(tau, self.moduli(w))
        if soft is None:
            return None
        outer, soft_tau = soft
        return self._with_outer(outer), soft_tau


def singular_values(matrix: Array) -> Array:
    """Return the singular values, falling, with zeros for those that are only rounding."""
    values = lapack.singular_values(matrix)
    return np.where(values > _SVD_ROUNDING * max(matrix.shape) * values[0], values, 0)


class SpectralPenalty(_CompositePenalty):
    """`outer` of the singular values of w, reshaped to a matrix."""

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
        return np.ones(z.shape)  # The prox frees singular directions, which no diagonal can show.

    def limit(self) -> Penalty | None:
        outer = self._outer.limit()
        return None if outer is None else SpectralPenalty(self._shape, outer)

    def refit_set(self, shape: Shape) -> None:
        return None  # The structure is a rank, so there is no support to refit on.
