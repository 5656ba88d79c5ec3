"""The public regularizers that apply another one to group norms or to singular values."""

import numpy as np
from numpy.typing import ArrayLike

from .._inputs import checks
from .._penalties.base import Penalty
from .._penalties.moduli import GroupPenalty, SpectralPenalty
from .base import Regularizer, check_weights, penalty_of, sealed
from .penalties import L1

_L1 = L1()


class Group(Regularizer):
    """A regularizer of the groups' 2-norms. By default it is their sum: the group lasso.

    Parameters
    ----------
    groups : array_like of int
        Each entry's label. Labels of shape (n,) are shared by the targets, so that a group
        spans them all.
    outer : regularizer, default L1()
        The regularizer of the norms, which it sees in the order of the sorted labels.
        ``TopK(k)`` keeps k groups.
    weights : array_like, optional
        A factor for each group. `outer` must then be a penalty without weights of its own.
    positive : bool, default False
        Whether to add the constraint ``w >= 0``.

    Examples
    --------
    >>> Group([0, 0, 1]).prox([3.0, 4.0, 0.5], 1.0).round(6).tolist()
    [2.4, 3.2, 0.0]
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
        labels = _consecutive_labels(given)
        count = int(labels.max()) + 1
        weights = check_weights(weights)
        of_norms = _penalty_of_norms(outer, weights, count)
        positive = checks.flag("positive", positive)
        if positive and of_norms.is_constraint and of_norms.value(np.zeros(count)):
            raise ValueError(f"positive=True needs an outer that admits zero, got {outer!r}")
        penalty = GroupPenalty(labels.astype(np.uint32), count, of_norms, positive)
        self._store(penalty, groups=sealed(given), outer=outer, weights=weights, positive=positive)


def _consecutive_labels(groups: np.ndarray) -> np.ndarray:
    """Return the labels renumbered 0, 1, ... in order. Labels with no gaps need no sort."""
    labels = groups - groups.min()  # This may overflow, and so be negative.
    in_range = labels.min() >= 0 and labels.max() < groups.size
    if in_range and np.bincount(labels.ravel().astype(np.intp)).all():
        return labels
    return np.unique(groups, return_inverse=True)[1].reshape(groups.shape)


def _penalty_of_norms(outer: Regularizer, weights: np.ndarray | None, count: int) -> Penalty:
    """Return the penalty of `outer` with these weights, having checked that it fits the groups."""
    penalty = penalty_of("outer", outer)
    if weights is not None:
        weighted = penalty.with_weights(weights)
        if weighted is None:
            raise ValueError(f"weights needs an outer penalty without weights, got {outer!r}")
        penalty = weighted
    try:
        penalty.bind((count,), np.dtype(complex))  # With complex, only the shape can be refused.
    except ValueError as error:
        raise ValueError(f"{error}: there are {count} groups") from None
    return penalty


class Spectral(Regularizer):
    """A regularizer of the singular values of w. By default it is their sum: the nuclear norm.

    Parameters
    ----------
    shape : (int, int)
        The shape of the matrix, to which w is reshaped in C order.
    outer : regularizer, default L1()
        The regularizer of the singular values, which must treat them all alike. ``L0()`` gives
        the rank, and ``TopK(r)`` a bound on the rank.

    Examples
    --------
    >>> round(Spectral((2, 2)).value([3.0, 0.0, 0.0, -4.0]), 6)
    7.0
    """

    def __init__(self, shape: tuple[int, int], outer: Regularizer = _L1) -> None:
        checked = checks.shape("shape", shape)
        if len(checked) != 2:
            raise ValueError(f"shape must have two lengths, got {shape!r}")
        of_values = penalty_of("outer", outer)
        if of_values.tells_entries_apart:
            raise ValueError(
                f"outer must not have weights or otherwise tell its entries apart, got {outer!r}: "
                "its prox could reorder the singular values"
            )
        self._store(SpectralPenalty(checked, of_values), shape=checked, outer=outer)
