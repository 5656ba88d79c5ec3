"""Penalties that are a sum over the entries' moduli. Their formulas are in the kernels."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._kernels import penalties as kernels
from .._kernels import vectors
from .._kernels.jit import record
from .._runtime.layout import Shape, broadcast, to_rows
from .base import Array, Penalty, Sums, probe_by_shrinking


@record
class EntrywiseProx(NamedTuple):
    kind: int
    parameters: kernels.Shape
    weights: np.ndarray
    positive: bool
    plain: bool

    def shrink(self, z: Array, tau: float, out: Array) -> float:
        return kernels.prox(self.kind, self.parameters, self.weights, self.positive, z, tau, out)

    def probe(
        self, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
    ) -> Sums:
        if self.plain:
            return kernels.probe_entries(self.parameters, z, t, dz, tau)
        return probe_by_shrinking(self, z, t, dz, tau, prox_residual, w)

    def commit(
        self, z: Array, t: float, dz: Array, tau: float, prox_residual: Array, w: Array
    ) -> None:
        if self.plain:
            kernels.move_entries(self.parameters, z, t, dz, tau, prox_residual, w)
        else:
            vectors.adopt(z, prox_residual, w)


class Entrywise(Penalty):
    """The sum of ``weights[i] * r(|w[i]|)``. A subclass names r's formulas in `kind`."""

    kind: int

    def __init__(
        self, *parameters: float, weights: Array | None = None, positive: bool = False
    ) -> None:
        first, second, third = (*parameters, 0.0, 0.0, 0.0)[:3]
        self._parameters, self._weights, self.positive = (first, second, third), weights, positive
        self.tells_entries_apart = weights is not None
        self.counts_entries = weights is None and not positive
        self.leaves_free = weights is not None and not weights.all()

    def _tau_to_drop(self, t: Any) -> Any:
        """`tau_to_zero` for entries of size t and weight 1. It grows with t."""
        raise NotImplementedError

    def _flat_weights(self, shape: Shape) -> Array:
        if self._weights is None:
            return np.empty(0)
        return to_rows(broadcast("weights", self._weights, shape)).ravel()

    def _moduli(self, z: Array) -> tuple[Array, Array]:
        """The sizes that the prox acts on, and their weights."""
        weights = np.ones(()) if self._weights is None else self._weights
        sizes = np.maximum(z.real, 0) if self.positive else abs(z)
        return sizes, broadcast("weights", weights, z.shape)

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
        sizes, weights = self._moduli(z)
        if self._weights is None:
            sizes, weights = sizes.max(keepdims=True), np.ones((1,) * z.ndim)
        counted = (weights > 0) & (sizes > 0)
        return float((self._tau_to_drop(sizes[counted]) / weights[counted]).max(initial=0))

    def softened(self, tau: float, w: Array) -> tuple[Penalty, float] | None:
        sizes = np.geomspace(1e-75, 1e75, 4000)
        threshold = sizes[np.searchsorted(self._tau_to_drop(sizes[:-1]), tau)]
        return soft_start(threshold, weights=self._weights, positive=self.positive)

    def with_weights(self, weights: Array) -> Self | None:
        if self._weights is not None:
            return None
        return type(self)(*self._parameters, weights=weights, positive=self.positive)


class Zero(Entrywise):
    """Holds every entry of nonzero weight at zero."""

    kind, convex = kernels.ZERO, True

    def bind(self, shape: Shape, dtype: np.dtype) -> EntrywiseProx:
        if dtype.kind == "f" and self._weights is None:
            # A count that no entry can pay for is the same, and has the fast kernels.
            return EntrywiseProx(kernels.MIXED, (np.inf, 0.0, 0.0), np.empty(0), False, True)
        return super().bind(shape, dtype)

    def limit(self) -> None:
        return None


class Sum(Entrywise):
    """`Mixed`, and so `L0`, `L1` and `L2Squared`."""

    kind = kernels.MIXED

    def __init__(self, l0: float, l1: float, l2: float, **options: Any) -> None:
        super().__init__(l0, l1, l2, **options)
        self.convex, self.is_flat = l0 == 0, l0 == l2 == 0 < l1
        self.only_shrinks = l0 == l1 == 0 < l2
        self.counts_entries = self.counts_entries and bool(l0 or l1)

    def plain_form(self) -> tuple[float, float, float] | None:
        return self._parameters if self._weights is None and not self.positive else None

    def limit(self) -> Penalty | None:
        return super().limit() if any(self._parameters[:2]) else None

    def _tau_to_drop(self, t: Any) -> Any:
        # The lesser root of (t - a l1)^2 = 2 a l0 (1 + a l2), in a form free of cancellation.
        l0, l1, l2 = self._parameters
        return t * (t / (t * l1 + l0 + np.sqrt(l0 * (l0 + 2 * t * (l1 + t * l2)))))

    def conjugate(self, u: Array, lam: float) -> tuple[float, float] | None:
        l0, l1, l2 = self._parameters
        if l0 or not lam * (l1 + l2) or self.leaves_free:
            return None
        sizes, weights = self._moduli(u)
        if l2:
            excess = np.maximum(sizes - lam * l1 * weights, 0)
            return 1.0, float((excess**2 / weights).sum()) / (2 * lam * l2)
        largest = sizes.max() if self._weights is None else (sizes / weights).max()
        return lam * l1 / max(largest, lam * l1), 0.0


class Power(Entrywise):
    """`Lp`."""

    kind = kernels.LP

    def _tau_to_drop(self, t: Any) -> Any:
        p = self._parameters[0]
        return (t * (2 - 2 * p) / (2 - p)) ** (2 - p) / (2 - 2 * p)


class _Capped(Entrywise):
    """A penalty that starts with slope 1 and levels off at `_ceiling`."""

    def _ceiling(self) -> float:
        raise NotImplementedError

    def _tau_to_drop(self, t: Any) -> Any:
        return np.maximum(t, t * t / (2 * self._ceiling()))


class Clipped(_Capped):
    """`CAD`."""

    kind, is_flat = kernels.CAD, True

    def _ceiling(self) -> float:
        return self._parameters[0]


class Minimax(_Capped):
    """`MCP`."""

    kind = kernels.MCP

    def _ceiling(self) -> float:
        return self._parameters[0] / 2


class SmoothlyClipped(_Capped):
    """`SCAD`."""

    kind = kernels.SCAD

    def _ceiling(self) -> float:
        rho, a, _ = self._parameters
        return (a + 1) * rho / 2


def soft_start(threshold: float, **options: Any) -> tuple[Penalty, float]:
    """The 1-norm well below a threshold, so that many entries compete; level well above it."""
    return Clipped(2 * threshold, **options), threshold / 4


ONE_NORM = Sum(0.0, 1.0, 0.0)
