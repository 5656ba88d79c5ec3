"""The quadratic model of a loss at one point, and the step to its minimum with `L1` added."""

from typing import Any, Protocol

import numpy as np

from .. import _routes
from .._host import linalg
from .._kernels import coordinates
from .._lazy import lazy
from .._maps.by_columns import Columns, DenseColumns

Array = np.ndarray
_NONE = np.empty((0, 0))
_DRIFT = 0.25  # of the rows' curvatures, in the 1-norm, from which a Hessian is formed anew
_SHARE = 1e-3  # of a step's decrease; a pass that gains less ends the step


class Quadratic(Protocol):
    def step(
        self, terms: Any, x: Array, lams: Array, kappa: float, enough: float, afresh: bool
    ) -> tuple[Array, float]:
        """The unknowns' next place from x, given the loss's `Terms` there; and the decrease.

        With `afresh`, no older Hessian will do.
        """


class _Coordinates:
    """The unknowns are the entries of x at `places`: their targets, and their columns."""

    def __init__(self, A: Columns, places: tuple[Array, ...]) -> None:
        self._A, self._places = A, places
        targets, columns = places
        self._layout = targets.astype(np.uint32), A.edges[columns], A.edges[columns + 1]

    def _hessian(self, diagonal: Array, matrix: Array, bends: Array, coupling: Array) -> Any:
        A = self._A
        return coordinates.Hessian(
            diagonal, matrix, *self._layout, A.rows, A.entries, bends, coupling
        )


class _ByProducts(_Coordinates):
    def step(
        self, terms: Any, x: Array, lams: Array, kappa: float, enough: float, afresh: bool
    ) -> tuple[Array, float]:
        diagonal, x = self._A.weighted_squares(terms.curvatures)[self._places], x.copy()
        if terms.coupling is None:
            H = self._hessian(diagonal, _NONE, terms.curvatures, _NONE)
        else:
            H = self._hessian(diagonal, _NONE, terms.curvatures + terms.coupling**2, terms.coupling)
        gain = coordinates.descend(x, lams, kappa, terms.slopes.copy(), enough, _SHARE, *H)
        return x, gain


class _ByMatrix(_Coordinates):
    _bends: Array | None = None

    @lazy
    def _picked(self) -> Array:
        """A row for each unknown."""
        A, columns = self._A.array(), self._places[1]
        return A if self._places[0][-1] == 0 and columns.size == len(A) else A[columns]

    @lazy
    def _single(self) -> tuple[Array, Array]:
        """The same in single precision, scaled so that any units fit it; and the scales."""
        sizes = np.maximum(abs(self._picked).max(axis=1, keepdims=True), 1e-150)
        return np.divide(self._picked, sizes, out=np.empty(self._picked.shape, np.float32)), sizes

    def _form(self, terms: Any, roughly: bool) -> None:
        """Coordinate descent could never resolve what single precision loses."""
        (picked, sizes), targets = (
            self._single if roughly else (self._picked, np.ones(1)),
            self._places[0],
        )
        unit = np.sqrt(terms.curvatures.max()) or 1.0
        roots = (np.sqrt(terms.curvatures) / unit).astype(picked.dtype, copy=False)
        H, edges = (
            np.zeros((targets.size,) * 2),
            np.searchsorted(targets, np.arange(len(roots) + 1)),
        )
        if terms.coupling is not None:
            rooted = picked * (terms.coupling / unit).astype(picked.dtype, copy=False)[targets]
            H -= linalg.product(rooted, rooted.T)
        for root, own in zip(roots, map(slice, edges[:-1], edges[1:]), strict=True):
            rooted = picked[own] * root
            H[own, own] = linalg.product(rooted, rooted.T)
        H *= (unit * sizes) * (unit * sizes).T
        H.flat[:: len(H) + 1] *= 1 + (1e-5 if roughly else 1e-10)  # above the rounding
        self._matrix, self._bends, self._diagonal = H, terms.curvatures, H.diagonal().copy()

    def _unpenalised(self, gradient: Array) -> Array | None:
        """Newton's step."""
        H = self._matrix if self._diagonal.all() else self._matrix + np.diag(self._diagonal == 0)
        try:
            step = linalg.solve(H, -gradient)
        except np.linalg.LinAlgError:
            return None
        return step if gradient @ step <= 0 else None

    def step(
        self, terms: Any, x: Array, lams: Array, kappa: float, enough: float, afresh: bool
    ) -> tuple[Array, float]:
        old, bends = self._bends, terms.curvatures
        if afresh or old is None or abs(bends - old).sum() > _DRIFT * bends.sum():
            self._form(terms, roughly=bool(lams.any()))
        gradient = self._A.adjoint(terms.slopes)[self._places]
        if not lams.any() and (step := self._unpenalised(gradient)) is not None:
            return x + step, -float(gradient @ step) / 2
        H, x = self._hessian(self._diagonal, self._matrix, _NONE, _NONE), x.copy()
        gain = coordinates.descend(x, lams, kappa, gradient[None], enough, _SHARE, *H)
        return x, gain


def model_of(A: Columns, places: tuple[Array, ...]) -> Quadratic:
    """A matrix, where forming it costs no more than the passes over A that it saves."""
    count, entries = places[0].size, float((A.edges[places[1] + 1] - A.edges[places[1]]).sum())
    a_pass = entries * (_routes.SPARSE_ENTRY if A.rows.size else 2 * _routes.READ)
    forming = A.height * count * (_routes.FLOP * count + 4 * _routes.READ) + count**2
    if not count or forming > _routes.HESSIAN_UP_TO_PASSES * a_pass + _routes.PYTHON_CALL:
        return _ByProducts(A, places)
    return _ByMatrix(DenseColumns(A.array()) if A.rows.size else A, places)
