"""Penalties that are a sum over the entries' moduli."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._kernels import penalties as kernels
from .._kernels import vectors
from .._kernels.jit import record
from .base import (
    Array,
    Regularizer,
    Shape,
    Sums,
    broadcast,
    check_weights,
    probe_by_shrinking,
    to_rows,
)


@record
class Entrywise(NamedTuple):
    kind: int
    parameters: kernels.Shape
    weights: np.ndarray
    positive: bool
    plain: bool

    def shrink(self, z: Array, alpha: float, out: Array) -> float:
        return kernels.prox(self.kind, self.parameters, self.weights, self.positive, z, alpha, out)

    def probe(self, z: Array, t: float, dz: Array, alpha: float, pull: Array, w: Array) -> Sums:
        if self.plain:
            return kernels.probe_entries(self.parameters, z, t, dz, alpha)
        return probe_by_shrinking(self, z, t, dz, alpha, pull, w)

    def commit(self, z: Array, t: float, dz: Array, alpha: float, pull: Array, w: Array) -> None:
        if self.plain:
            kernels.move_entries(self.parameters, z, t, dz, alpha, pull, w)
        else:
            vectors.adopt(z, pull, w)


class Penalty(Regularizer):
    """The sum of ``weights[i] * r(|w[i]|)``. A subclass names its kernel and r's parameters."""

    _kind: int

    def __init__(self, *, weights: ArrayLike | None = None, positive: bool = False) -> None:
        self._keep_with(weights, positive)

    def _keep_with(self, weights: ArrayLike | None, positive: bool, **own: Any) -> None:
        positive = _checks.flag("positive", positive)
        self._keep(**own, weights=check_weights(weights), positive=positive)

    @property
    def _parameters(self) -> kernels.Shape:
        first, second, third = [*list(self._arguments.values())[:-2], 0.0, 0.0, 0.0][:3]
        return first, second, third

    @property
    def convex(self) -> bool:
        return False

    def _flat_weights(self, shape: Shape) -> np.ndarray:
        if self.weights is None:
            return np.empty(0)
        return to_rows(broadcast("weights", self.weights, shape)).ravel()

    def _bind(self, shape: Shape, dtype: np.dtype) -> Entrywise:
        plain = self._kind == kernels.MIXED and dtype.kind == "f"
        plain = plain and self.weights is None and not self.positive
        weights = self._flat_weights(shape)
        return Entrywise(self._kind, self._parameters, weights, self.positive, plain)

    def _value(self, w: np.ndarray) -> float:
        if w.size == 0:
            return 0.0
        if self.positive and (w != abs(w)).any():
            return np.inf
        moduli = to_rows(abs(w)).ravel()
        return kernels.total(self._kind, self._parameters, self._flat_weights(w.shape), moduli)

    def _moduli(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sizes that the prox acts on, and their weights."""
        weights = np.ones(()) if self.weights is None else self.weights
        sizes = np.maximum(z.real, 0) if self.positive else abs(z)
        return sizes, broadcast("weights", weights, z.shape)

    def _scalar_lam_to_zero(self, t: Any) -> Any:
        """`_lam_to_zero` for entries of size t and weight 1. It grows with t."""
        raise NotImplementedError

    def _lam_to_zero(self, z: np.ndarray) -> float:
        sizes, weights = self._moduli(z)
        if self.weights is None:
            sizes, weights = sizes.max(keepdims=True), np.ones((1,) * z.ndim)
        counted = (weights > 0) & (sizes > 0)
        return float((self._scalar_lam_to_zero(sizes[counted]) / weights[counted]).max(initial=0))

    def _limit(self) -> Regularizer | None:
        return Zero(weights=self.weights, positive=self.positive)

    def _softened(self, alpha: float, w: np.ndarray) -> tuple[Regularizer, float] | None:
        sizes = np.geomspace(1e-75, 1e75, 4000)
        threshold = sizes[np.searchsorted(self._scalar_lam_to_zero(sizes[:-1]), alpha)]
        return soft_start(threshold, weights=self.weights, positive=self.positive)

    @property
    def _leaves_free(self) -> bool:
        return self.weights is not None and not self.weights.all()


class Zero(Penalty):
    """Holds every entry of nonzero weight at zero."""

    _kind = kernels.ZERO

    @property
    def convex(self) -> bool:
        return True


class _Sum(Penalty):
    """A weighted sum of the count of nonzeros, the 1-norm and half the squared 2-norm."""

    _kind = kernels.MIXED

    @property
    def convex(self) -> bool:
        return self._parameters[0] == 0

    def _limit(self) -> Regularizer | None:
        return super()._limit() if any(self._parameters[:2]) else None

    def _scalar_lam_to_zero(self, t: Any) -> Any:
        # The lesser root of (t - a l1)^2 = 2 a l0 (1 + a l2), in a form free of cancellation.
        l0, l1, l2 = self._parameters
        return t * (t / (t * l1 + l0 + np.sqrt(l0 * (l0 + 2 * t * (l1 + t * l2)))))

    def _conjugate(self, u: np.ndarray, lam: float) -> tuple[float, float] | None:
        l0, l1, l2 = self._parameters
        if l0 or not lam * (l1 + l2) or self._leaves_free:
            return None
        sizes, weights = self._moduli(u)
        if l2:
            excess = np.maximum(sizes - lam * l1 * weights, 0)
            return 1.0, float((excess**2 / weights).sum()) / (2 * lam * l2)
        largest = sizes.max() if self.weights is None else (sizes / weights).max()
        return lam * l1 / max(largest, lam * l1), 0.0


class L1(_Sum):
    """The sum of ``|t|`` over the entries t of w.

    Parameters
    ----------
    weights : array_like, optional
        A factor for each entry's penalty, of shape (n,) or that of w. Zero leaves an entry free.
    positive : bool
        Add the constraint ``w >= 0``.

    Examples
    --------
    >>> L1().prox([3.0, -0.5, -2.0], 1.0)
    array([ 2.,  0., -1.])
    """

    _parameters, _is_flat = (0.0, 1.0, 0.0), True


class L0(_Sum):
    """The count of nonzeros. Takes `weights` and `positive` as `L1` does."""

    _parameters = (1.0, 0.0, 0.0)


class L2Squared(_Sum):
    """Half the sum of squares. Takes `weights` and `positive` as `L1` does."""

    _parameters = (0.0, 0.0, 1.0)


class Mixed(_Sum):
    """``l0 L0 + l1 L1 + l2 L2Squared``. With ``l0 = 0`` it is the elastic net."""

    def __init__(
        self,
        l0: float = 0,
        l1: float = 0,
        l2: float = 0,
        *,
        weights: ArrayLike | None = None,
        positive: bool = False,
    ) -> None:
        l0, l1, l2 = _checks.number("l0", l0), _checks.number("l1", l1), _checks.number("l2", l2)
        self._keep_with(weights, positive, l0=l0, l1=l1, l2=l2)


class Lp(Penalty):
    """The sum of ``|t|^p``, for 0 < p < 1."""

    _kind = kernels.LP

    def __init__(
        self, p: float, *, weights: ArrayLike | None = None, positive: bool = False
    ) -> None:
        p = _checks.number("p", p, strict=True)
        if p >= 1:
            raise ValueError(f"p must be less than 1, got {p!r}; for p = 1 use L1()")
        self._keep_with(weights, positive, p=p)

    def _scalar_lam_to_zero(self, t: Any) -> Any:
        return (t * (2 - 2 * self.p) / (2 - self.p)) ** (2 - self.p) / (2 - 2 * self.p)


class _Capped(Penalty):
    """A penalty that starts with slope 1 and levels off."""

    def __init__(
        self, rho: float, *, weights: ArrayLike | None = None, positive: bool = False
    ) -> None:
        self._keep_with(weights, positive, rho=_checks.number("rho", rho, strict=True))

    def _scalar_lam_to_zero(self, t: Any) -> Any:
        ceiling = kernels.total(self._kind, self._parameters, np.empty(0), np.array([np.inf]))
        return np.maximum(t, t * t / (2 * ceiling))


class CAD(_Capped):
    """Clipped absolute deviation: the sum of ``min(|t|, rho)``."""

    _kind, _is_flat = kernels.CAD, True


def soft_start(threshold: float, **options: Any) -> tuple[Regularizer, float]:
    """The 1-norm well below a threshold, so that many entries compete; level well above it."""
    return CAD(2 * threshold, **options), threshold / 4


class MCP(_Capped):
    """The minimax concave penalty: ``|t| - t^2 / (2 rho)`` up to rho, then ``rho / 2``."""

    _kind = kernels.MCP


class SCAD(_Capped):
    """Smoothly clipped absolute deviation: slope 1 up to rho, falling to 0 at ``a rho``."""

    _kind = kernels.SCAD

    def __init__(
        self,
        rho: float,
        a: float = 3.7,
        *,
        weights: ArrayLike | None = None,
        positive: bool = False,
    ) -> None:
        rho = _checks.number("rho", rho, strict=True)
        self._keep_with(weights, positive, rho=rho, a=_checks.number("a", a, low=1, strict=True))
