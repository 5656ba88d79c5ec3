"""Regularizers of group norms and of singular values."""

import numpy as np
from numpy.typing import ArrayLike

from .._inputs import checks
from .._penalties.moduli import OfGroups, OfSingularValues
from .base import Regularizer, check_weights, penalty_of, sealed
from .penalties import L1

_L1 = L1()


class Group(Regularizer):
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
        count, acting = int(labels.max()) + 1, penalty_of("outer", outer)
        if (weights := check_weights(weights)) is not None:
            if (weighted := acting.with_weights(weights)) is None:
                raise ValueError(f"weights needs an outer penalty without weights, got {outer!r}")
            acting = weighted
        try:
            acting.bind((count,), np.dtype(complex))
        except ValueError as error:
            raise ValueError(f"{error}: there are {count} groups") from None
        positive = checks.flag("positive", positive)
        if positive and acting.is_constraint and acting.value(np.zeros(count)):
            raise ValueError(f"positive=True needs an outer that admits zero, got {outer!r}")
        penalty = OfGroups(labels.astype(np.uint32), count, acting, positive)
        self._keep(penalty, groups=sealed(given), outer=outer, weights=weights, positive=positive)


def _gapless(labels: np.ndarray) -> bool:
    return bool(np.bincount(labels.ravel().astype(np.intp)).all())


class Spectral(Regularizer):
    """`outer` of the singular values of w, reshaped to `shape` in C order.

    ``L1()`` gives the nuclear norm, ``L0()`` the rank, and ``TopK(r)`` a bound on the rank.
    """

    def __init__(self, shape: tuple[int, int], outer: Regularizer = _L1) -> None:
        checked = checks.shape("shape", shape)
        if len(checked) != 2:
            raise ValueError(f"shape must have two lengths, got {shape!r}")
        if (acting := penalty_of("outer", outer)).tells_entries_apart:
            raise ValueError(
                f"outer must not have weights or otherwise tell its entries apart, got {outer!r}: "
                "its prox could reorder the singular values"
            )
        self._keep(OfSingularValues(checked, acting), shape=checked, outer=outer)
