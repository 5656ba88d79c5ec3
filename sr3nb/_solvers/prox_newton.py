"""The quadratic model of a loss at one point, and the step to its minimum with `L1` added.

Proximal Newton steps (Lee, Sun and Saunders, 2014) for `L1`, C = I and a stored A.

From a good start a step or two reach a loose tolerance, where the loop in x takes tens. So these
serve the many fits of a search. Results for users come from the loop in x, which checks them.
"""

from typing import Any, Protocol

import numpy as np

from .._kernels import coordinates
from .._losses.base import FLOOR
from .._losses.glm import Evaluation, GLMLoss
from .._operators.columns import Columns, DenseColumns, by_columns
from .._operators.weighting import columns as some_columns
from .._runtime import costs, lapack
from .._runtime.lazy import lazy

Array = np.ndarray
_NONE = np.empty((0, 0))
_DRIFT = 0.25  # of the rows' curvatures, in the 1-norm, from which a Hessian is formed anew
_SHARE = 1e-3  # of a step's decrease; a pass that gains less ends the step


class Quadratic(Protocol):
    def step(
        self, pointwise: Any, x: Array, lams: Array, kappa: float, enough: float, afresh: bool
    ) -> tuple[Array, float]:
        """The unknowns' next place from x, given the loss's `Pointwise` there; and the decrease.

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
        self, pointwise: Any, x: Array, lams: Array, kappa: float, enough: float, afresh: bool
    ) -> tuple[Array, float]:
        diagonal, x = self._A.gram_diagonal(pointwise.curvatures)[self._places], x.copy()
        if pointwise.coupling is None:
            H = self._hessian(diagonal, _NONE, pointwise.curvatures, _NONE)
        else:
            H = self._hessian(
                diagonal, _NONE, pointwise.curvatures + pointwise.coupling**2, pointwise.coupling
            )
        gain = coordinates.descend(x, lams, kappa, pointwise.slopes.copy(), enough, _SHARE, *H)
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

    def _form(self, pointwise: Any, roughly: bool) -> None:
        """Coordinate descent could never resolve what single precision loses."""
        (picked, sizes), targets = (
            self._single if roughly else (self._picked, np.ones(1)),
            self._places[0],
        )
        unit = np.sqrt(pointwise.curvatures.max()) or 1.0
        roots = (np.sqrt(pointwise.curvatures) / unit).astype(picked.dtype, copy=False)
        H, edges = (
            np.zeros((targets.size,) * 2),
            np.searchsorted(targets, np.arange(len(roots) + 1)),
        )
        if pointwise.coupling is not None:
            rooted = picked * (pointwise.coupling / unit).astype(picked.dtype, copy=False)[targets]
            H -= lapack.product(rooted, rooted.T)
        for root, own in zip(roots, map(slice, edges[:-1], edges[1:]), strict=True):
            rooted = picked[own] * root
            H[own, own] = lapack.product(rooted, rooted.T)
        H *= (unit * sizes) * (unit * sizes).T
        H.flat[:: len(H) + 1] *= 1 + (1e-5 if roughly else 1e-10)  # above the rounding
        self._matrix, self._bends, self._diagonal = H, pointwise.curvatures, H.diagonal().copy()

    def _unpenalised(self, gradient: Array) -> Array | None:
        """Newton's step."""
        H = self._matrix if self._diagonal.all() else self._matrix + np.diag(self._diagonal == 0)
        try:
            step = lapack.solve(H, -gradient)
        except np.linalg.LinAlgError:
            return None
        return step if gradient @ step <= 0 else None

    def step(
        self, pointwise: Any, x: Array, lams: Array, kappa: float, enough: float, afresh: bool
    ) -> tuple[Array, float]:
        old, bends = self._bends, pointwise.curvatures
        if afresh or old is None or abs(bends - old).sum() > _DRIFT * bends.sum():
            self._form(pointwise, roughly=bool(lams.any()))
        gradient = self._A.adjoint(pointwise.slopes)[self._places]
        if not lams.any() and (step := self._unpenalised(gradient)) is not None:
            return x + step, -float(gradient @ step) / 2
        H, x = self._hessian(self._diagonal, self._matrix, _NONE, _NONE), x.copy()
        gain = coordinates.descend(x, lams, kappa, gradient[None], enough, _SHARE, *H)
        return x, gain


def model_of(A: Columns, places: tuple[Array, ...]) -> Quadratic:
    """A matrix, where forming it costs no more than the passes over A that it saves."""
    count, entries = places[0].size, float((A.edges[places[1] + 1] - A.edges[places[1]]).sum())
    a_pass = entries * (costs.SPARSE_ENTRY if A.rows.size else 2 * costs.READ)
    forming = A.height * count * (costs.FLOP * count + 4 * costs.READ) + count**2
    if not count or forming > costs.HESSIAN_UP_TO_PASSES * a_pass + costs.PYTHON_CALL:
        return _ByProducts(A, places)
    return _ByMatrix(DenseColumns(A.array()) if A.rows.size else A, places)


_HALVINGS = 40
_REFIT_STEPS = 40  # classes that are separated gain about one unit of u a step
_LEAST_RATE = 0.01  # of one step's decrease, that the next is assumed to gain at least


class Design:
    """A loss with its columns. Here a model has a row a target, and then its intercept, if any."""

    def __init__(self, loss: GLMLoss, chosen: Array | None = None) -> None:
        (A, levels), data = loss.predictor, loss.data
        if chosen is not None:
            A, levels = some_columns(A, chosen), levels[chosen]
        self.loss, self.regularized, self.width = loss, loss.regularized(), A.shape[1]
        assert A.stored is not None
        self.columns, means = by_columns(A.stored, data.all_weights, data.fit_intercept)
        self._means = levels + means

    @lazy
    def empty(self) -> Array:
        """The best model with x = 0."""
        model = np.zeros((self.loss.data.width, self.columns.count))
        model[:, self.width :] = self.loss.null[0][:, None]
        return model

    @lazy
    def bends(self) -> Array:
        """About the loss's curvature along each column."""
        return self.loss.design.norms.squared * self.loss.null_curvature

    @lazy
    def floor(self) -> float:
        return FLOOR * self.loss.null_deviance + 1e-300

    def with_intercept(self, columns: Array) -> Array:
        return np.concatenate([columns, np.arange(self.width, self.columns.count)])

    def predictions(self, model: Array) -> Array:
        offset, u = self.loss.data.offset, self.columns.forward(model)
        return u if offset is None else u + offset

    def model(self, x: Array, u: Array) -> Array:
        """The one with these coefficients and predictions."""
        model = np.zeros((len(x), self.columns.count))
        model[:, : self.width], row = x, self.loss.data.all_weights.argmax()
        model[:, self.width :] = (u - self.predictions(model))[:, row, None]
        return model

    def intercept(self, model: Array) -> Array:
        """For the user's columns."""
        if self.columns.count == self.width or self.loss.is_shift_invariant:
            return np.zeros(len(model))
        return model[:, -1] - model[:, :-1] @ self._means


class Newton:
    """A model that moves downhill, on these `columns` of a design, in its `free` entries."""

    def __init__(
        self,
        loss: GLMLoss,
        columns: Columns,
        model: Array,
        floor: float,
        free: Array | None = None,
    ) -> None:
        self._loss, self.columns, self._floor = loss, columns, floor
        self._offset = loss.data.offset
        self._places = np.nonzero(np.ones(model.shape, bool) if free is None else free)
        self._flat = np.ravel_multi_index(self._places, model.shape)
        self._penalised = 1.0 * (self._places[1] < columns.count - loss.data.fit_intercept)
        self._quadratic, self._rate = model_of(columns, self._places), _LEAST_RATE
        self.model = model
        self._known: tuple[Array, Array, Evaluation] | None = None

    def _at(self, model: Array) -> tuple[Array, Array, Evaluation]:
        u = self.columns.forward(model)
        if self._offset is not None:
            u += self._offset
        return model, u, self._loss.at(u)

    def here(self) -> tuple[Array, Evaluation]:
        """u and the loss at the model."""
        if self._known is None or self._known[0] is not self.model:
            self._known = self._at(self.model)
        return self._known[1:]

    @property
    def last_predictions(self) -> Array:
        """u, at most one small step back."""
        assert self._known is not None
        return self._known[1]

    def try_out(self, model: Array) -> None:
        """Go to this guess, unless the loss is higher there than at the last point evaluated."""
        known = self._at(model)
        if self._known is None or known[2].value <= self._known[2].value:
            self.model, self._known = model, known

    def _envelope(self, model: Array, lams: Array, kappa: float) -> float:
        sizes = abs(model.take(self._flat))
        lags = np.minimum(sizes, lams / kappa)
        return kappa * float(lags @ (sizes - lags / 2))

    def _search(self, goal: Array, gain: float, lams: Array, kappa: float) -> float:
        """Move towards the goal as far as lowers the objective; return that share of the way."""
        start, penalised = self.model, lams.any()
        before = self.here()[1].value + (self._envelope(start, lams, kappa) if penalised else 0)
        for halvings in range(_HALVINGS):
            share = 0.5**halvings
            known = self._at(start + share * (goal - start) if halvings else goal)
            after = known[2].value + (self._envelope(known[0], lams, kappa) if penalised else 0)
            if after <= before - 1e-3 * share * gain:
                self.model, self._known = known[0], known
                return share
        return 0.0

    def minimize(self, lam: float, kappa: float, tol: float, steps: int) -> bool:
        """Whether what is left to gain came below tol^2 of the objective, as in the loop in x."""
        lams, last, afresh = lam * self._penalised, np.inf, False
        for _ in range(steps):
            u, point = self.here()
            enough = tol**2 * (self._loss.scale(u, point) + self._floor)
            if not enough < np.inf:
                return False
            unknowns, goal = self.model.take(self._flat), self.model.copy()
            goal.ravel()[self._flat], gain = self._quadratic.step(
                point.pointwise, unknowns, lams, kappa, enough / 10, afresh
            )
            if last < np.inf:
                self._rate = min(max(gain / last, _LEAST_RATE), 1.0)
            if gain * self._rate <= enough:
                self.model = goal
                return True
            if not (share := self._search(goal, gain, lams, kappa)):
                return gain <= 1e-13 * abs(point.value)  # which is rounding
            afresh, last = share < 1 or (last < np.inf and self._rate > 0.1), gain
        return False


def on_support(
    design: Design, loss: GLMLoss, free: Array, start: Array, tol: float
) -> tuple[Newton, Array]:
    """The least loss over the `free` entries of x and the intercept; and its columns."""
    used = np.flatnonzero(free.any(axis=0))
    chosen = design.with_intercept(used)
    own = np.ones((len(free), chosen.size), bool)
    own[:, : used.size] = free[:, used]
    newton = Newton(loss, design.columns.take(chosen), start[:, chosen] * own, design.floor, own)
    if not newton.here()[1].value <= design.loss.null[1].value:
        newton.model = design.empty[:, chosen]
    newton.minimize(0.0, 1.0, tol, _REFIT_STEPS)
    return newton, chosen
