"""`Penalty`, the interface through which the solvers see a regularizer R.

A public class of `sr3nb.regularizers` checks its arguments and holds a `Penalty`, which does the
mathematics. The solvers reach R through its value and its proximal operator,

    prox(z) = argmin_w  tau R(w) + ||w - z||^2 / 2,      with tau = lam / kappa.

Writing a penalty
-----------------
Subclass `Penalty`, and define `value` and `prox`. This is the whole of the 2-norm::

    class NormPenalty(Penalty):
        convex = True

        def value(self, w):
            return float(np.linalg.norm(w))

        def prox(self, z, tau):
            norm = self.value(z)
            if norm <= tau:
                return np.zeros_like(z), 0.0
            return (1 - tau / norm) * z, norm - tau

Set those attributes of `Penalty` that are true of R, and give it a public class as
`regularizers.base.Regularizer` describes. Every other method is optional, and adds one feature:

========================== ====================================================================
`limit` and `tau_to_zero`  lam_max, and so a default path and continuation in lam
`conjugate`                the duality gap
`softened`                 a further start for a nonconvex R
`refit_set` and `admits`   a refit that keeps to a constraint
`with_weights`             the argument `weights` of a `Group` that has R as its outer penalty
`envelope_curvature`       a better preconditioner
`bind`, instead of `prox`  a prox that works in place, and may be compiled
========================== ====================================================================

A sum over the entries gets most of these from `entrywise.EntrywisePenalty`. A constraint
subclasses `sets.SetConstraint`, and defines only its projection.

Arrays
------
A `Penalty` takes w in the user's shape, (n,) or (n, k) for k targets. A `Prox` takes it as rows:
a C-ordered array of shape (k, n). Either may be real or complex. A penalty keeps no state, since
threads share it.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._kernels import vectors
from .._kernels.jit import shared
from .._runtime.layout import Shape, from_rows, to_rows

Array = np.ndarray
EnvelopeTerms = tuple[float, float, float]  # R(w), ||z - w||^2 and <z - w, dz>, for w = prox(z)


class Prox(Protocol):
    """The proximal operator of a penalty for one shape of w, acting in place on rows.

    A subclass needs only `shrink`. A line search calls `probe` for each step that it tries, and
    then `commit` for the last of them. Override both together, to save passes over memory.
    """

    def shrink(self, z: Array, tau: float, out: Array) -> float:
        """Write prox(z) into `out`, and return R(out)."""

    def probe(
        self, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
    ) -> EnvelopeTerms:
        """Return R(w), ||y - w||^2 and <y - w, dz>, for y = z + t dz and w = prox(y).

        `prox_residual` and `w` are work space, which must reach `commit` untouched.
        """
        return probe_by_shrinking(self, z, t, dz, tau, prox_residual, w)

    def commit(
        self, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
    ) -> None:
        """Move z to the point last probed, and set w = prox(z) and prox_residual = z - w."""
        vectors.accept_trial(z, prox_residual, w)


@shared
def probe_by_shrinking(
    prox: Any, z: Array, t: float, dz: Array, tau: float, trial: Array, w: Array
) -> EnvelopeTerms:
    """Implement `Prox.probe` by `Prox.shrink`, leaving z + t dz in `trial` and its prox in `w`."""
    vectors.combine(z, t, dz, trial)
    penalty = prox.shrink(trial, tau, w)
    squared_distance, slope = vectors.distance_and_slope(trial, w, dz)
    return penalty, squared_distance, slope


class RefitSet(NamedTuple):
    """The set to which a refit confines C x: a box, a ball, or by default the whole space.

    The refit also keeps C x zero wherever w is zero.
    """

    bounds: tuple[Array, Array] | None = None
    radius: float = np.inf


class Penalty(ABC):
    """A regularizer R. A subclass defines `value`, and one of `prox` and `bind`.

    Attributes
    ----------
    convex : bool
        Whether R is convex.
    is_constraint : bool
        Whether R is 0 on a set and infinite off it, so that lam does not matter.
    is_flat : bool
        Whether R has no curvature at real nonzero entries, so that Newton steps need less damping.
    only_shrinks : bool
        Whether lam sets the size of w but not its zeros, as in a ridge. A refit would undo such
        an R.
    leaves_free : bool
        Whether some entries are not penalised.
    tells_entries_apart : bool
        Whether reordering w could change R, as it can with weights or groups.
    positive : bool
        Whether R includes the constraint w >= 0, from ``positive=True``.
    selects_entries : bool
        Whether R promotes sparsity with no weights, groups or constraint on the signs, so that a
        subset search can stand in for it. This holds for the 1-norm too.
    count_bound : int or None
        The most nonzeros that R allows in each target.
    """

    convex = False
    is_constraint = False
    is_flat = False
    only_shrinks = False
    leaves_free = False
    tells_entries_apart = False
    positive = False
    selects_entries = False
    count_bound: int | None = None

    # The function and its prox.

    @abstractmethod
    def value(self, w: Array) -> float:
        """Return R(w), which is infinite where w breaks a constraint."""

    def prox(self, z: Array, tau: float) -> tuple[Array, float]:
        """Return a global minimiser w of ``tau R(w) + ||w - z||^2 / 2``, and R(w).

        z must be left unchanged.
        """
        rows = to_rows(z)
        out = np.empty_like(rows)
        value = self.bind(z.shape, z.dtype).shrink(rows, tau, out)
        return from_rows(out, z.shape), value

    def bind(self, shape: Shape, dtype: np.dtype) -> Prox:
        """Return the `Prox` for a w of this shape; raise if R's weights or groups do not fit it."""
        return _ProxOnRows(self, shape)

    def envelope_curvature(self, z: Array, w: Array) -> Array:
        """Return a diagonal model of one minus the prox's derivative, for rows z and w = prox(z).

        An entry is 1 where the prox holds w fixed, as at a zero, and 0 where w follows z. Only
        the preconditioner uses it. The default is the secant, 1 - w / z.
        """
        return vectors.secant_envelope_curvature(z, w)

    def conjugate(self, u: Array, lam: float) -> tuple[float, float] | None:
        """Return a factor s in (0, 1] and the finite value of the conjugate (lam R)^* at s u.

        The factor makes the dual variable u feasible. None means that there is no duality gap.
        """
        return None

    # Special cases, for which some solvers have methods of their own.

    def plain_form(self) -> tuple[float, float, float] | None:
        """Return (l0, l1, l2) if R is ``l0 ||w||_0 + l1 ||w||_1 + l2 ||w||^2 / 2`` and no more."""
        return None

    @property
    def is_l1(self) -> bool:
        """Whether R is exactly the 1-norm, with no weights and no constraint on the sign."""
        return self.plain_form() == (0, 1, 0)

    @property
    def is_l0(self) -> bool:
        """Whether R is exactly the count of nonzeros, with no weights and any signs."""
        return self.plain_form() == (1, 0, 0)

    @property
    def has_units(self) -> bool:
        """Whether R has weights or bounds, which would mean something else on scaled columns."""
        return self.tells_entries_apart or (self.is_constraint and self.count_bound is None)

    # Paths and starts.

    def limit(self) -> "Penalty | None":
        """Return the constraint that has the same solution as lam R for all lam >= lam_max.

        For the 1-norm that constraint is w = 0. None means that R has no lam_max.
        """
        return None

    def tau_to_zero(self, z: Array) -> float:
        """Return the least tau at which prox(z) satisfies `limit`. Define the two together."""
        raise NotImplementedError

    def for_grid(self) -> "Penalty":
        """Return the penalty whose lam_max sets the top of a search's grid."""
        return self

    def makes_zeros(self) -> bool:
        """Return whether R is known to keep most entries at zero."""
        return self.limit() is not None

    def may_select(self) -> bool:
        """Return whether a refit on the zeros of w can stand in for R.

        It cannot for a ridge, nor for a constraint on anything but the count of nonzeros.
        """
        return not (self.only_shrinks or (self.is_constraint and self.count_bound is None))

    def softened(self, tau: float, w: Array) -> "tuple[Penalty, float] | None":
        """Return a nearly convex penalty and its tau, whose solution is a good start for R.

        `w` is a solution found so far. None means that no such penalty is known.
        """
        return None

    # The refit, which minimises the loss alone on the support of w.

    def refit_set(self, shape: Shape) -> RefitSet | None:
        """Return the set in which a refit keeps C x, or None if a refit means nothing for R."""
        if self.positive:
            return RefitSet(bounds=(np.zeros(shape), np.full(shape, np.inf)))
        return RefitSet()

    def admits(self, z: Array) -> bool:
        """Return whether z = C x, from a refit within `refit_set`, satisfies R's own constraint."""
        return not (self.is_constraint and self.value(z))

    # As the outer penalty of a Group or a Spectral, which acts on norms or singular values.

    def on_moduli(self) -> "Penalty":
        """Return R restricted to nonnegative numbers: its prox must keep them nonnegative."""
        return self

    @property
    def convex_on_moduli(self) -> bool:
        """Whether R is convex and nondecreasing for w >= 0, so that R of norms is convex."""
        return self.convex

    def with_weights(self, weights: Array) -> "Penalty | None":
        """Return R with a factor for each entry, or None if R cannot take weights."""
        return None


class _ProxOnRows(Prox):
    """The `Prox` of a penalty that defines only `prox`: it converts from rows and back."""

    def __init__(self, penalty: Penalty, shape: Shape) -> None:
        self._penalty = penalty
        self._shape = shape

    def shrink(self, z: Array, tau: float, out: Array) -> float:
        w, value = self._penalty.prox(from_rows(z, self._shape), tau)
        out[:] = w.reshape(len(w), -1).T
        return value
