"""The interface of a regularizer.

A public regularizer checks its arguments and holds a `Penalty`. The solver, the refit and the
searches see only that. A subclass defines `value`, and `prox` or `bind`; every other member has
a default that is right, if not the fastest.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._kernels import vectors
from .._kernels.jit import shared
from .._runtime.layout import Shape, from_rows, to_rows

Array = np.ndarray
Sums = tuple[float, float, float]


class Prox(Protocol):
    """A penalty fitted to one shape of w, acting on arrays with one row a target."""

    def shrink(self, z: Array, tau: float, out: Array) -> float:
        """Write the prox into `out`, and return R(out)."""

    def probe(
        self, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
    ) -> Sums:
        """R(w), ||z - w||^2 and <z - w, dz> at z + t dz. `prox_residual` and `w` are work space."""
        return probe_by_shrinking(self, z, t, dz, tau, prox_residual, w)

    def commit(
        self, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
    ) -> None:
        """Move z to the point last probed, and leave its prox in `w` and z - w in `prox_residual`."""
        vectors.adopt(z, prox_residual, w)


@shared
def probe_by_shrinking(
    R: Any, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
) -> Sums:
    vectors.combine(z, t, dz, prox_residual)
    penalty = R.shrink(prox_residual, tau, w)
    distance, slope = vectors.distance_and_slope(prox_residual, w, dz)
    return penalty, distance, slope


class RefitSet(NamedTuple):
    """What a refit keeps C x to, beside the zeros of w: entrywise bounds, or a ball."""

    bounds: tuple[Array, Array] | None = None
    radius: float = np.inf


class Penalty(ABC):
    """R. Arrays have the user's shape of w, except where a member speaks of rows.

    Attributes
    ----------
    convex : bool
    is_constraint : bool
        Whether R is 0 on a set and infinite off it, so that lam does not matter.
    is_flat : bool
        Whether R has no curvature at real nonzero entries, so that a Newton step may be bold.
    only_shrinks : bool
        Whether lam sets the size of w but not its zeros, so that a refit would undo all of R.
    leaves_free : bool
        Whether some entries are not penalised.
    tells_entries_apart : bool
        Whether reordering w could change R.
    positive : bool
        Whether ``positive=True`` adds the constraint w >= 0.
    counts_entries : bool
        Whether R only asks for few nonzeros, of any sign and in any place, as a subset does.
    count_bound : int, optional
        The most nonzeros that it allows.
    """

    convex = is_constraint = is_flat = only_shrinks = False
    leaves_free = tells_entries_apart = positive = counts_entries = False
    count_bound: int | None = None

    # The function.

    @abstractmethod
    def value(self, w: Array) -> float:
        """R(w), which is infinite where w breaks a constraint."""

    def prox(self, z: Array, tau: float) -> tuple[Array, float]:
        """A global minimiser of ``alpha R(u) + ||u - z||^2 / 2``, and R of it."""
        rows = to_rows(z)
        out = np.empty_like(rows)
        value = self.bind(z.shape, z.dtype).shrink(rows, tau, out)
        return from_rows(out, z.shape), value

    def bind(self, shape: Shape, dtype: np.dtype) -> Prox:
        """The prox for the loops. It raises if R's weights or groups do not fit this w."""
        return _Transposing(self, shape)

    def envelope_curvature(self, z: Array, w: Array) -> Array:
        """How firmly the prox holds each entry of these rows: 1 at zero, 0 if it lets it be.

        This is a diagonal model of the derivative of z - prox(z), for the preconditioner.
        """
        return vectors.secant_envelope_curvature(z, w)

    def conjugate(self, u: Array, lam: float) -> tuple[float, float] | None:
        """A scale s in (0, 1] at which (lam R)^*(s u) is finite, and that value, for the gap."""
        return None

    # Paths and starts.

    def limit(self) -> "Penalty | None":
        """The constraint that lam R becomes for large lam; None if there is no lam_max."""
        return None

    def tau_to_zero(self, z: Array) -> float:
        """The least alpha at which the prox of z meets `limit`, if there is one."""
        raise NotImplementedError

    def for_grid(self) -> "Penalty":
        """The penalty whose lam_max sets a search's grid."""
        return self

    def makes_zeros(self) -> bool:
        """Whether R is known to keep most entries at zero."""
        return self.limit() is not None

    def may_select(self) -> bool:
        """Whether a refit on R's zeros can stand for R: it is no ridge, and bounds only a count."""
        return not (self.only_shrinks or (self.is_constraint and self.count_bound is None))

    def softened(self, tau: float, w: Array) -> "tuple[Penalty, float] | None":
        """A nearly convex stand-in, with its alpha, whose solution makes a good start.

        `w` is a solution found so far.
        """
        return None

    # The refit.

    def refit_set(self, shape: Shape) -> RefitSet | None:
        """None if a refit means nothing; nor does it if R does not admit the fit in this set."""
        return RefitSet((np.zeros(shape), np.full(shape, np.inf)) if self.positive else None)

    def admits(self, z: Array) -> bool:
        """Whether a fit that keeps to `refit_set` keeps to R's own set."""
        return not (self.is_constraint and self.value(z))

    # As the outer function of a Group or a Spectral.

    def on_moduli(self) -> "Penalty":
        """R as a function of norms or singular values, which are never negative."""
        return self

    @property
    def convex_on_moduli(self) -> bool:
        """Whether R is convex and nondecreasing there, so that R of norms is convex."""
        return self.convex

    def with_weights(self, weights: Array) -> "Penalty | None":
        """R with a factor for each entry; None if it cannot take one."""
        return None

    def plain_form(self) -> tuple[float, float, float] | None:
        """The factors of the count, the 1-norm and the ridge, if R is just their sum."""
        return None

    @property
    def is_l1(self) -> bool:
        """Whether R is exactly the 1-norm, with no weights and no constraint on the sign."""
        return self.plain_form() == (0, 1, 0)

    @property
    def is_l0(self) -> bool:
        """Whether R is exactly the count of nonzeros, with no weights and no such constraint."""
        return self.plain_form() == (1, 0, 0)


class _Transposing(Prox):
    def __init__(self, penalty: Penalty, shape: Shape) -> None:
        self._penalty, self._shape = penalty, shape

    def shrink(self, z: Array, tau: float, out: Array) -> float:
        w, value = self._penalty.prox(from_rows(z, self._shape), tau)
        out[:] = w.reshape(len(w), -1).T
        return value
