"""Regularizers of group norms and of singular values."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._kernels import penalties, projections
from .base import (
    Array,
    Prox,
    Regularizer,
    Shape,
    Sums,
    broadcast,
    check_regularizer,
    check_weights,
    to_rows,
)
from .constraints import is_near
from .penalties import L1, Penalty

_L1 = L1()


class _OfModuli(Regularizer):
    """`outer` applied to nonnegative numbers that are computed from w."""

    def _keep_outer(self, outer: Regularizer, /, **arguments: Any) -> None:
        self._keep(**arguments)
        self.__dict__.update(_outer=outer._on_moduli(), _is_constraint=outer._is_constraint)

    @abstractmethod
    def _moduli(self, z: np.ndarray) -> np.ndarray: ...

    @property
    def convex(self) -> bool:
        return bool(self._outer._convex_on_moduli)

    def _value(self, w: np.ndarray) -> float:
        if self._positive and (w != abs(w)).any():
            return np.inf
        moduli = self._moduli(w)
        if self._is_constraint:
            return 0.0 if is_near(moduli, self._outer._prox(moduli, 0.0)[0]) else np.inf
        return float(self._outer._value(moduli))

    def _lam_to_zero(self, z: np.ndarray) -> float:
        return float(self._outer._lam_to_zero(self._moduli(z)))

    def _conjugate(self, u: np.ndarray, lam: float) -> tuple[float, float] | None:
        return self._outer._conjugate(self._moduli(u), lam)

    @property
    def _leaves_free(self) -> bool:
        return bool(self._outer._leaves_free)

    @property
    def _weighted(self) -> bool:
        return True


class _GroupProx(Prox):
    def __init__(self, group: "Group", shape: Shape, dtype: np.dtype) -> None:
        self.positive, self.count = group.positive, group._count
        labels = to_rows(broadcast("groups", group._labels, shape)).ravel()
        cyclic = labels.size % self.count == 0
        cyclic = cyclic and (labels.reshape(-1, self.count) == np.arange(self.count)).all()
        self.labels = labels[:0] if cyclic else labels
        self.outer = group._outer._bind((self.count,), np.dtype(float))
        # Plain penalties of real pairs (i, i + n/2), as in isotropic TV, have kernels of their own.
        pairs = cyclic and labels.size == 2 * self.count and dtype.kind == "f" and not self.positive
        self.paired = self.outer.parameters if pairs and getattr(self.outer, "plain", 0) else None

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries that the prox acts on, and their groups' norms."""
        entries = np.maximum(z.real, 0).astype(z.dtype).ravel() if self.positive else z.ravel()
        return entries, projections.group_norms(entries, self.labels, self.count)

    def shrink(self, z: np.ndarray, alpha: float, out: np.ndarray) -> float:
        entries, norms = self.split(z)
        sizes = np.empty((1, self.count))
        value = self.outer.shrink(norms[None], alpha, sizes)
        projections.resize_groups(entries, self.labels, norms, sizes[0], out.ravel())
        return value

    def probe(self, z: Array, t: float, dz: Array, alpha: float, pull: Array, w: Array) -> Sums:
        if self.paired is None:
            return super().probe(z, t, dz, alpha, pull, w)
        return penalties.probe_pairs(self.paired, z.reshape(2, -1), t, dz.reshape(2, -1), alpha)

    def commit(self, z: Array, t: float, dz: Array, alpha: float, pull: Array, w: Array) -> None:
        if self.paired is None:
            return super().commit(z, t, dz, alpha, pull, w)
        z, dz, pull, w = (array.reshape(2, -1) for array in (z, dz, pull, w))
        penalties.move_pairs(self.paired, z, t, dz, alpha, pull, w)


class Group(_OfModuli):
    """`outer` of the groups' 2-norms.

    Parameters
    ----------
    groups : array_like of int
        Each entry's label. Labels of shape (n,) are shared by the targets, so that a group
        spans them all.
    outer : regularizer
        Acts on the norms, in the order of the sorted labels. ``TopK(k)`` keeps k groups.
    weights : array_like, optional
        One for each group, for an `outer` that is an unweighted penalty.
    positive : bool
        Add the constraint ``w >= 0``.
    """

    def __init__(
        self,
        groups: ArrayLike,
        outer: Regularizer = _L1,
        *,
        weights: ArrayLike | None = None,
        positive: bool = False,
    ) -> None:
        given = np.asarray(groups)
        if given.size == 0 or given.ndim == 0:
            raise ValueError("groups must hold one label for each entry of w")
        if given.dtype.kind not in "iu":
            raise TypeError(f"groups must hold integer labels, got {given.dtype}")
        labels = given - given.min()
        if not (0 <= labels.min() <= labels.max() < given.size and _gapless(labels)):
            labels = np.unique(given, return_inverse=True)[1].reshape(given.shape)
        self.__dict__.update(_labels=labels.astype(np.uint32), _count=int(labels.max()) + 1)
        acting, weights = check_regularizer("outer", outer), check_weights(weights)
        if weights is not None:
            if not isinstance(outer, Penalty) or outer._weighted:
                raise ValueError(f"weights needs an outer penalty without weights, got {outer!r}")
            acting = type(outer)(**{**outer._arguments, "weights": weights})
        own = acting._arguments.get("weights")
        if own is not None and own.shape not in ((), (self._count,)):
            raise ValueError(f"weights has shape {own.shape}, but there are {self._count} groups")
        positive = _checks.flag("positive", positive)
        if positive and acting._is_constraint and acting._value(np.zeros(self._count)):
            raise ValueError(f"positive=True needs an outer that admits zero, got {outer!r}")
        self._keep_outer(acting, groups=given, outer=outer, weights=weights, positive=positive)

    def _bind(self, shape: Shape, dtype: np.dtype) -> _GroupProx:
        return _GroupProx(self, shape, dtype)

    def _moduli(self, z: np.ndarray) -> np.ndarray:
        return self._bind(z.shape, z.dtype).split(to_rows(z))[1]

    def _limit(self) -> Regularizer | None:
        outer = self._outer._limit()
        return outer and Group(self.groups, outer, positive=self.positive)

    def _softened(self, alpha: float, w: np.ndarray) -> tuple[Regularizer, float] | None:
        soft = self._outer._softened(alpha, self._moduli(w))
        return soft and (Group(self.groups, soft[0], positive=self.positive), soft[1])


def _gapless(labels: np.ndarray) -> bool:
    return bool(np.bincount(labels.ravel().astype(np.intp)).all())


class Spectral(_OfModuli):
    """`outer` of the singular values of w, reshaped to `shape` in C order.

    ``L1()`` gives the nuclear norm, ``L0()`` the rank, and ``TopK(r)`` a bound on the rank.
    """

    def __init__(self, shape: tuple[int, int], outer: Regularizer = _L1) -> None:
        checked = _checks.shape("shape", shape)
        if len(checked) != 2:
            raise ValueError(f"shape must have two lengths, got {shape!r}")
        if check_regularizer("outer", outer)._weighted:
            raise ValueError(
                f"outer must not have weights or otherwise tell its entries apart, got {outer!r}: "
                "its prox could reorder the singular values"
            )
        self._keep_outer(outer, shape=checked, outer=outer)

    def _matrix(self, z: np.ndarray) -> np.ndarray:
        if z.size != np.prod(self.shape):
            raise ValueError(f"shape {self.shape} does not fit w, which has {z.size} entries")
        return z.reshape(self.shape)

    def _moduli(self, z: np.ndarray) -> np.ndarray:
        values = np.linalg.svd(self._matrix(z), compute_uv=False)
        return np.where(values > 4 * max(self.shape) * np.finfo(float).eps * values[0], values, 0)

    def _prox(self, z: np.ndarray, alpha: float) -> tuple[np.ndarray, float]:
        left, values, right = np.linalg.svd(self._matrix(z), full_matrices=False)
        values, value = self._outer._prox(values, alpha)
        kept = values != 0
        return ((left[:, kept] * values[kept]) @ right[kept]).reshape(z.shape), value

    def _stiffness(self, z: np.ndarray, w: np.ndarray) -> np.ndarray:
        return np.ones(z.shape)  # the directions that go free are not entries

    def _limit(self) -> Regularizer | None:
        outer = self._outer._limit()
        return outer and Spectral(self.shape, outer)
