"""The effect of adding, dropping or swapping one variable at the minimum of a quadratic.

The quadratic is ``x^T G x - 2 c^T x``, summed over the targets. For least squares it is the
residual sum of squares less a constant. For a likelihood it is a model of the deviance, and G is
the information matrix. Let beta be its minimiser on a support S, and define

    K = inverse of G_SS        r = c - G beta        U = K G_S        q_j = G_jj - G_jS K G_Sj

so that q_j is the part of variable j's squared norm that S does not explain. If the other
variables are refitted after each move, then:

    adding j lowers the quadratic by      r_j^2 / q_j
    dropping i raises it by               beta_i^2 / K_ii
    adding j after that lowers it by      (r_j + beta_i U_ij / K_ii)^2 / (q_j + U_ij^2 / K_ii)

This module evaluates all the moves at once from K. A search that makes many moves in a row keeps
U and q up to date instead, and reads the same quantities from them in `_kernels.sweeps`.
"""

from typing import NamedTuple

import numpy as np

from .._runtime import lapack

Array = np.ndarray


class MoveGains(NamedTuple):
    """The changes in the quadratic, for a support of n variables and d candidates.

    Attributes
    ----------
    add : ndarray, shape (d,)
        The fall from adding each candidate.
    drop : ndarray, shape (n,)
        The rise from dropping each variable of the support.
    add_after_drop : ndarray, shape (n, d)
        The fall from adding each candidate once each variable has been dropped.
    """

    add: Array
    drop: Array
    add_after_drop: Array

    @property
    def swap_changes(self) -> Array:
        """Return the net change from each swap, which is negative where the swap helps."""
        return self.drop[:, None] - self.add_after_drop


def move_gains(
    K: Array,
    beta: Array,
    cross: Array,
    r: Array,
    *,
    min_unexplained: float,
    diagonal: Array | float = 1.0,
    nonnegative: Array | None = None,
) -> MoveGains:
    """Return the gains of all single moves, in the notation of the module's docstring.

    `beta` and `r` have a row for each target. `cross` is the block of G between the support and
    the candidates, and `diagonal` holds the candidates' G_jj.

    A candidate gains nothing if its q is at most `min_unexplained`, since its gain would be
    rounding error. With one target, a candidate in the mask `nonnegative` also gains nothing if it
    would enter with a negative coefficient.
    """
    U = lapack.product(K, cross)
    q = diagonal - np.einsum("ij,ij->j", cross, U)
    pivots = K.diagonal()[:, None]
    drop = (beta**2).sum(axis=0) / K.diagonal()
    add = (r**2).sum(axis=0)

    # Expanding the square turns the sum over the targets into one matrix product. The arrays with
    # an entry for each swap can be large, so they are updated in place.
    after_drop = np.dot(2 * beta.T / pivots, r)
    q_after_drop = np.multiply(U, drop[:, None] / pivots)
    after_drop += q_after_drop
    after_drop *= U
    after_drop += add
    np.multiply(U, U, out=q_after_drop)
    q_after_drop *= 1 / pivots
    q_after_drop += q

    for numerators, unexplained in (add, q), (after_drop, q_after_drop):
        unexplained[unexplained <= min_unexplained] = np.inf
        numerators /= unexplained
    if nonnegative is not None:
        add[nonnegative & (r[0] < 0)] = 0
        after_drop[nonnegative & (r + U * beta.T / pivots < 0)] = 0
    return MoveGains(add, drop, after_drop)
