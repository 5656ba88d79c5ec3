"""Penalties that are a sum over the entries: R(w) = sum_i weights[i] r(|w[i]|).

The prox of such a penalty shrinks the modulus of each entry and keeps its sign or phase. Each r
and its scalar prox are compiled in `_kernels.penalties`, under a number called its kind. To add
one, write those two formulas there, and subclass `EntrywisePenalty` with the new `kind` and its
`_tau_at_threshold`.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from .._kernels import penalties as kernels
from .._kernels import vectors
from .._kernels.jit import record
from .._runtime.layout import Shape, broadcast, to_rows
from .base import Array, EnvelopeTerms, Penalty, probe_by_shrinking

# The grid on which `softened` looks up the prox's threshold. Neighbours are 9% apart, which is
# close enough for a start, and no square of a threshold overflows.
_THRESHOLD_RANGE = (1e-75, 1e75)
_THRESHOLD_COUNT = 4000


@record
class EntrywiseProx(NamedTuple):
    """The `Prox` of an entrywise penalty, as a record that compiled loops can take.

    Empty `weights` stand for ones. `plain` marks real entries and a `Penalty.plain_form`, for
    which fused kernels search along a line without storing the trial points.
    """

    kind: int
    parameters: kernels.Shape
    weights: np.ndarray
    positive: bool
    plain: bool

    def shrink(self, z: Array, tau: float, out: Array) -> float:
        return kernels.prox(self.kind, self.parameters, self.weights, self.positive, z, tau, out)

    def probe(
        self, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
    ) -> EnvelopeTerms:
        if self.plain:
            return kernels.probe_entries(self.parameters, z, t, dz, tau)
        return probe_by_shrinking(self, z, t, dz, tau, prox_residual, w)

    def commit(
        self, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
    ) -> None:
        if self.plain:
            kernels.move_entries(self.parameters, z, t, dz, tau, prox_residual, w)
        else:
            vectors.accept_trial(z, prox_residual, w)


class EntrywisePenalty(Penalty):
    """The sum of ``weights[i] * r(|w[i]|)``, where r has up to three `parameters`."""

    kind: int

    def __init__(
        self, *parameters: float, weights: Array | None = None, positive: bool = False
    ) -> None:
        first, second, third = (*parameters, 0.0, 0.0, 0.0)[:3]  # The kernels always take three.
        self._parameters = (first, second, third)
        self._weights = weights
        self.positive = positive
        self.tells_entries_apart = weights is not None
        self.selects_entries = weights is None and not positive
        self.leaves_free = weights is not None and not weights.all()

    def _tau_at_threshold(self, t: Any) -> Any:
        """Return the least tau at which the prox of r sends the modulus t to 0. It grows with t."""
        raise NotImplementedError

    def _flat_weights(self, shape: Shape) -> Array:
        """Return the weights in the order of the flattened rows; an empty array stands for ones."""
        if self._weights is None:
            return np.empty(0)
        return to_rows(broadcast("weights", self._weights, shape)).ravel()

    def _moduli(self, z: Array) -> tuple[Array, Array]:
        """Return the moduli on which the prox acts, and their weights."""
        weights = np.ones(()) if self._weights is None else self._weights
        moduli = np.maximum(z.real, 0) if self.positive else abs(z)
        return moduli, broadcast("weights", weights, z.shape)

    def value(self, w: Array) -> float:
        if w.size == 0:
            return 0.0
        if self.positive and (w != abs(w)).any():
            return np.inf
        moduli = to_rows(abs(w)).ravel()
        return kernels.total(self.kind, self._parameters, self._flat_weights(w.shape), moduli)

    def bind(self, shape: Shape, dtype: np.dtype) -> EntrywiseProx:
        plain = dtype.kind == "f" and self.plain_form() is not None
        weights = self._flat_weights(shape)
        return EntrywiseProx(self.kind, self._parameters, weights, self.positive, plain)

    def limit(self) -> Penalty | None:
        return Zero(weights=self._weights, positive=self.positive)

    def tau_to_zero(self, z: Array) -> float:
        moduli, weights = self._moduli(z)
        if self._weights is None:  # The largest entry is the last to reach zero.
            moduli = moduli.max(keepdims=True)
            weights = np.ones(moduli.shape)
        counted = (weights > 0) & (moduli > 0)
        return float((self._tau_at_threshold(moduli[counted]) / weights[counted]).max(initial=0))

    def softened(self, tau: float, w: Array) -> tuple[Penalty, float] | None:
        candidates = np.geomspace(*_THRESHOLD_RANGE, _THRESHOLD_COUNT)
        threshold = candidates[np.searchsorted(self._tau_at_threshold(candidates[:-1]), tau)]
        return soft_start(threshold, weights=self._weights, positive=self.positive)

    def with_weights(self, weights: Array) -> Self | None:
        if self._weights is not None:
            return None
        return type(self)(*self._parameters, weights=weights, positive=self.positive)


class Zero(EntrywisePenalty):
    """The constraint that every entry of nonzero weight is zero: the `limit` of the others."""

    kind = kernels.ZERO
    convex = True

    def bind(self, shape: Shape, dtype: np.dtype) -> EntrywiseProx:
        if dtype.kind == "f" and self._weights is None:
            # An infinite l0 has the same prox, and can use the fused kernels.
            parameters = (np.inf, 0.0, 0.0)
            return EntrywiseProx(kernels.MIXED, parameters, np.empty(0), positive=False, plain=True)
        return super().bind(shape, dtype)

    def limit(self) -> None:
        return None


class MixedPenalty(EntrywisePenalty):
    """r(t) = l0 [t > 0] + l1 t + l2 t^2 / 2, behind `Mixed`, `L0`, `L1` and `L2Squared`."""

    kind = kernels.MIXED

    def __init__(self, l0: float, l1: float, l2: float, **options: Any) -> None:
        super().__init__(l0, l1, l2, **options)
        self.convex = l0 == 0
        self.is_flat = l1 > 0 and l0 == l2 == 0
        self.only_shrinks = l2 > 0 and l0 == l1 == 0
        self.selects_entries = self.selects_entries and bool(l0 or l1)

    def plain_form(self) -> tuple[float, float, float] | None:
        return self._parameters if self._weights is None and not self.positive else None

    def limit(self) -> Penalty | None:
        l0, l1, _ = self._parameters
        return super().limit() if l0 or l1 else None

    def _tau_at_threshold(self, t: Any) -> Any:
        # The lesser root of (t - tau l1)^2 = 2 tau l0 (1 + tau l2), free of cancellation.
        l0, l1, l2 = self._parameters
        return t * (t / (t * l1 + l0 + np.sqrt(l0 * (l0 + 2 * t * (l1 + t * l2)))))

    def conjugate(self, u: Array, lam: float) -> tuple[float, float] | None:
        l0, l1, l2 = self._parameters
        if l0 or not lam * (l1 + l2) or self.leaves_free:
            return None
        moduli, weights = self._moduli(u)
        if l2:  # The conjugate of the elastic net is finite everywhere.
            shrunk = np.maximum(moduli - lam * l1 * weights, 0)
            return 1.0, float((shrunk**2 / weights).sum()) / (2 * lam * l2)
        # The conjugate of a norm is 0 within the dual ball, so u is scaled into that ball.
        largest = moduli.max() if self._weights is None else (moduli / weights).max()
        return lam * l1 / max(largest, lam * l1), 0.0


class LpPenalty(EntrywisePenalty):
    """r(t) = t^p, for 0 < p < 1."""

    kind = kernels.LP

    def _tau_at_threshold(self, t: Any) -> Any:
        p = self._parameters[0]
        return (t * (2 - 2 * p) / (2 - p)) ** (2 - p) / (2 - 2 * p)


class _BoundedPenalty(EntrywisePenalty):
    """A penalty whose r starts with slope 1 and becomes constant at its `_supremum`."""

    def _supremum(self) -> float:
        raise NotImplementedError

    def _tau_at_threshold(self, t: Any) -> Any:
        # Zero must be a local minimum (tau >= t) and beat w = t (tau sup r >= t^2 / 2).
        return np.maximum(t, t * t / (2 * self._supremum()))


class CADPenalty(_BoundedPenalty):
    """The clipped absolute deviation, or capped 1-norm: r(t) = min(t, rho)."""

    kind = kernels.CAD
    is_flat = True

    def _supremum(self) -> float:
        return self._parameters[0]


class MCPPenalty(_BoundedPenalty):
    """r(t) = t - t^2 / (2 rho) up to rho, and rho / 2 beyond."""

    kind = kernels.MCP

    def _supremum(self) -> float:
        return self._parameters[0] / 2


class SCADPenalty(_BoundedPenalty):
    """r has slope 1 up to t = rho, and its slope then falls linearly to 0 at t = a * rho."""

    kind = kernels.SCAD

    def _supremum(self) -> float:
        rho, a, _ = self._parameters
        return (a + 1) * rho / 2


def soft_start(threshold: float, **options: Any) -> tuple[Penalty, float]:
    """Return a CAD penalty and its tau, as a nearly convex stand-in for a hard threshold.

    It acts as the 1-norm on small entries, and zeroes only those below a quarter of the threshold,
    so that many entries compete. Beyond twice the threshold it is constant, and shrinks nothing.
    """
    return CADPenalty(2 * threshold, **options), threshold / 4


ONE_NORM = MixedPenalty(0.0, 1.0, 0.0)
