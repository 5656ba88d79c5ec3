"""The proximal Newton method (Lee, Sun and Saunders, 2014) for a GLM loss with `L1`.

It needs C = I and a stored A. With w minimized out, the objective is

    F(x) = loss(A x) + sum_j huber(x_j),   huber(t) = min_w lam |w| + kappa (t - w)^2 / 2.

Each step replaces the loss by its quadratic model at x, minimizes that plus the Huber terms by
coordinate descent, and backtracks on F. `ProxNewton.minimize` numbers the parts of a step. At
lam = 0 this is Newton's method, which refits a support.

From a good start a step or two reach a loose tolerance, where the L-BFGS loop takes tens. So this
method serves the many fits of a search. Results for users come from L-BFGS, which checks them.

Here a `model` is an array with a row for each target: its coefficients, followed by its intercept
if there is one. The predictions are u = A x + offset + intercept.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from .._kernels import coordinates
from .._losses.base import FLOOR
from .._losses.glm import Derivatives, Evaluation, GLMLoss
from .._operators.columns import Columns, DenseColumns, OperatorProducts, by_columns
from .._operators.weighting import columns as some_columns
from .._runtime import costs, lapack
from .._runtime.lazy import lazy

Array = np.ndarray
_ABSENT = np.empty((0, 0))  # A kernel takes an empty array in place of None.

# When a Hessian is reused. Let H = A^T diag(h) A be formed at the rows' curvatures h, which have
# since become h'. Along a direction p, with v = A p, its relative error is
#
#     |p^T (H' - H) p| / p^T H' p  <=  sum_i |h'_i - h_i| v_i^2 / sum_i h'_i v_i^2.
#
# For a direction that moves all rows about equally, that is the drift ||h' - h||_1 / ||h'||_1,
# which takes no pass over A. The gradient is always exact, so an old H changes only the speed: a
# step with a relative error e in H leaves about e of the distance to the minimum, and e^2 of the
# decrease. Up to this drift, a step thus still gains some 15/16 of what a new Hessian would.
_MAX_DRIFT = 0.25
# A direction that moves few rows can have a greater error. That shows as a shortened step, or as a
# decrease above this share of the last one, and the Hessian is then formed anew in any case.
_SLOW_RATE = 0.1
# The next decrease is assumed to be at least this share of the last, however fast they have fallen.
_MIN_RATE = 0.01

# The relative increase of H's diagonal that keeps it positive definite in spite of rounding.
_JITTER_SINGLE = 1e-5
_JITTER_DOUBLE = 1e-10
_MIN_COLUMN_SCALE = 1e-150  # a divisor for a column of zeros, whose square does not underflow

# Coordinate descent ends when a pass gains less than this share of its decrease so far, or than
# a tenth of the decrease at which Newton's steps stop.
_INNER_RTOL = 1e-3
_INNER_ACCURACY = 10

_DENSIFYING_COST = 4.0  # Nanoseconds to allocate and fill one entry of a dense copy of the columns.

# A row that is predicted with confidence has next to no curvature, so a step could run further than
# a line search can undo. Its curvature is raised to this share of the mean at x = 0.
_LEAST_CURVATURE = 1e-9
_ARMIJO = 1e-3  # the share of the predicted decrease that a step must achieve
_MAX_HALVINGS = 40  # They shorten a step to 1e-12 of its length.
_ROUNDING = 1e-13  # of the loss; a line search cannot confirm a smaller decrease
_MOST_HELD = 20  # The entries that one active-set step may hold, each at the cost of a solve.
_REFIT_STEPS = 40  # Separated classes gain only about one unit of u in a step.


class QuadraticModel(Protocol):
    """The subproblem of a step: a quadratic model of the loss, plus the Huber terms."""

    def step(
        self,
        derivatives: Derivatives,
        x: Array,
        lams: Array,
        kappa: float,
        atol: float,
        renew: bool,
    ) -> tuple[Array, float, bool]:
        """Return the subproblem's minimizer, its decrease, and whether the descent stalled.

        `derivatives` holds the loss's derivatives at the unknowns x, and `atol` is a decrease too
        small to matter. With `renew`, no Hessian from an earlier step may be reused.
        """


class _CoordinateModel:
    """A subproblem whose unknowns are a model's entries at `places`: (targets, columns)."""

    def __init__(self, A: Columns, places: tuple[Array, ...]) -> None:
        self._A, self._places = A, places
        targets, columns = places
        self._layout = targets.astype(np.uint32), A.edges[columns], A.edges[columns + 1]

    def _hessian(
        self, diagonal: Array, matrix: Array, curvatures: Array, coupling: Array
    ) -> coordinates.Hessian:
        A = self._A
        return coordinates.Hessian(
            diagonal, matrix, *self._layout, A.rows, A.entries, curvatures, coupling
        )


class _MatrixFreeModel(_CoordinateModel):
    """A `QuadraticModel` that never forms H. Each update passes over one column of A."""

    def step(
        self,
        derivatives: Derivatives,
        x: Array,
        lams: Array,
        kappa: float,
        atol: float,
        renew: bool,
    ) -> tuple[Array, float, bool]:
        slopes, curvatures, coupling = derivatives
        diagonal = self._A.gram_diagonal(curvatures)[self._places]
        if coupling is None:
            H = self._hessian(diagonal, _ABSENT, curvatures, _ABSENT)
        else:  # The kernel subtracts coupling coupling^T whole, with its diagonal.
            H = self._hessian(diagonal, _ABSENT, curvatures + coupling**2, coupling)
        x = x.copy()
        return x, *coordinates.descend(x, lams, kappa, slopes.copy(), atol, _INNER_RTOL, *H)


class _FormedHessian(NamedTuple):
    """A dense Hessian, and the rows' `curvatures` at which it was formed."""

    matrix: Array
    diagonal: Array
    curvatures: Array

    def has_drifted(self, curvatures: Array) -> bool:
        return abs(curvatures - self.curvatures).sum() > _MAX_DRIFT * curvatures.sum()


def _newton_step(H: Array, gradient: Array) -> Array | None:
    """Return -H^-1 gradient, or None if H is singular or that is no descent direction."""
    if not H.diagonal().all():  # a column of zeros, whose unknown stays where it is
        H = H + np.diag(H.diagonal() == 0)
    try:
        step = lapack.solve(H, -gradient)
    except np.linalg.LinAlgError:
        return None
    return step if gradient @ step <= 0 else None


class _DenseModel(_CoordinateModel):
    """A `QuadraticModel` that forms H, and reuses it until it drifts by `_MAX_DRIFT`."""

    _formed: _FormedHessian | None = None

    @lazy
    def _columns(self) -> Array:
        """Each unknown's column of A, as a row."""
        A = self._A.array()
        targets, columns = self._places
        is_whole = targets[-1] == 0 and columns.size == len(A)
        return A if is_whole else A[columns]

    @lazy
    def _single_columns(self) -> tuple[Array, Array]:
        """`_columns` in single precision, each scaled so that any units fit; and the scales."""
        scales = np.maximum(abs(self._columns).max(axis=1, keepdims=True), _MIN_COLUMN_SCALE)
        scaled = np.empty(self._columns.shape, np.float32)
        return np.divide(self._columns, scales, out=scaled), scales

    def _form(self, derivatives: Derivatives, in_single_precision: bool) -> _FormedHessian:
        """Form H, with a block of rows and columns for each target.

        Target k has ``A^T diag(curvatures[k]) A`` on the diagonal, and the block between targets
        k and l is ``-A^T diag(coupling[k] coupling[l]) A``.
        """
        _, curvatures, coupling = derivatives
        targets = self._places[0]
        if in_single_precision:
            columns, scales = self._single_columns
        else:
            columns, scales = self._columns, np.ones(1)
        unit = np.sqrt(curvatures.max()) or 1.0  # This too keeps single precision in range.
        roots = (np.sqrt(curvatures) / unit).astype(columns.dtype, copy=False)

        H = np.zeros((targets.size, targets.size))
        if coupling is not None:
            weighted = columns * (coupling / unit).astype(columns.dtype, copy=False)[targets]
            H -= lapack.product(weighted, weighted.T)
        edges = np.searchsorted(targets, np.arange(len(roots) + 1))
        for target, root in enumerate(roots):
            block = slice(edges[target], edges[target + 1])
            weighted = columns[block] * root
            H[block, block] = lapack.product(weighted, weighted.T)

        H *= (unit * scales) * (unit * scales).T
        H.flat[:: len(H) + 1] *= 1 + (_JITTER_SINGLE if in_single_precision else _JITTER_DOUBLE)
        return _FormedHessian(H, H.diagonal().copy(), curvatures)

    def step(
        self,
        derivatives: Derivatives,
        x: Array,
        lams: Array,
        kappa: float,
        atol: float,
        renew: bool,
    ) -> tuple[Array, float, bool]:
        is_penalized = bool(lams.any())
        if renew or self._formed is None or self._formed.has_drifted(derivatives.curvatures):
            # Single precision suffices for coordinate descent. The direct solve at lam = 0 is
            # accurate enough to need double precision.
            self._formed = self._form(derivatives, in_single_precision=is_penalized)
        gradient = self._A.adjoint(derivatives.slopes)[self._places]
        if not is_penalized:
            step = _newton_step(self._formed.matrix, gradient)
            if step is not None:
                return x + step, -float(gradient @ step) / 2, False
        H = self._hessian(self._formed.diagonal, self._formed.matrix, _ABSENT, _ABSENT)
        x = x.copy()
        return x, *coordinates.descend(x, lams, kappa, gradient[None], atol, _INNER_RTOL, *H)

    def active_set_step(
        self, derivatives: Derivatives, x: Array, lams: Array, kappa: float
    ) -> tuple[Array, float]:
        """Return a step of the active-set method from an x with no zeros in w, and its decrease.

        The Huber terms are linear until an entry reaches the threshold lam / kappa. So Newton's
        step is followed until one does. That entry is then held there, and the rest go on.
        """
        H = self._form(derivatives, in_single_precision=False).matrix
        signs, x, decrease = np.sign(x), x.copy(), 0.0
        gradient = self._A.adjoint(derivatives.slopes)[self._places] + lams * signs
        moving = np.arange(x.size)
        for _ in range(_MOST_HELD):
            block = H[np.ix_(moving, moving)]
            step = _newton_step(block, gradient[moving])
            if step is None or not step.any():
                break
            approach = np.where(lams[moving] > 0, -step * signs[moving], 0)
            room = np.maximum(abs(x[moving]) - lams[moving] / kappa, 0)
            limits = np.divide(room, approach, np.full(step.size, np.inf), where=approach > 0)
            t = min(limits.min(), 1.0)
            decrease -= t * (1 - t / 2) * float(gradient[moving] @ step)
            x[moving] += t * step
            gradient[moving] += t * block @ step
            if t == 1:
                break
            moving = np.delete(moving, limits.argmin())
        return x, decrease


def _costs(A: Columns, columns: Array) -> tuple[float, float]:
    """Return the costs of one pass of coordinate descent over these columns, and of forming H."""
    count, is_sparse = columns.size, A.rows.size > 0
    entries = float((A.edges[columns + 1] - A.edges[columns]).sum())
    per_entry = costs.FLOP * count + 4 * costs.READ + _DENSIFYING_COST * is_sparse
    pass_cost = entries * (costs.SPARSE_ENTRY if is_sparse else 2 * costs.READ)
    return pass_cost, A.height * count * per_entry + count**2


def _quadratic_model(A: Columns, places: tuple[Array, ...]) -> QuadraticModel:
    """Return a model that forms H, unless that costs more than the passes over A that it saves."""
    pass_cost, forming_cost = _costs(A, places[1])
    affordable = costs.HESSIAN_UP_TO_PASSES * pass_cost + costs.PYTHON_CALL
    if not places[1].size or forming_cost > affordable:
        return _MatrixFreeModel(A, places)
    return _DenseModel(DenseColumns(A.array()) if A.rows.size else A, places)


class GLMDesign:
    """A GLM loss with all of its columns, or the `chosen` ones, prepared for Newton's steps.

    There are `width` coefficients. With an intercept, `columns` ends in a column of ones and the
    others may be centred, so only `intercept` gives the intercept for the user's columns. Newton's
    steps need stored `Columns`. For a Dask array there are only `Products`, to calibrate a refit.
    """

    def __init__(self, loss: GLMLoss, chosen: Array | None = None) -> None:
        A, shifts = loss.predictor
        if chosen is not None:
            A, shifts = some_columns(A, chosen), shifts[chosen]
        self.loss = loss
        self.regularized = loss.regularized()
        self.width = A.shape[1]
        data, self._means = loss.data, shifts
        self.columns: Any = OperatorProducts(A, data.fit_intercept)
        if A.stored:
            self.columns, means = by_columns(A.stored, data.all_weights, data.fit_intercept)
            self._means = shifts + means

    @lazy
    def null_model(self) -> Array:
        """The null model: x = 0, with its best intercept."""
        model = np.zeros((self.loss.data.width, self.columns.count))
        model[:, self.width :] = self.loss.null[0][:, None]
        return model

    @lazy
    def null_hessian_diagonal(self) -> Array:
        """An estimate of the Hessian's diagonal at the null model."""
        return self.loss.design.norms.squared * self.loss.null_curvature

    @lazy
    def floor(self) -> float:
        """What the stopping test adds to the loss, so that an exact fit can pass it too."""
        return FLOOR * self.loss.null_deviance + 1e-300

    def with_intercept(self, columns: Array) -> Array:
        """Return these column numbers, followed by the intercept's if there is one."""
        return np.concatenate([columns, np.arange(self.width, self.columns.count)])

    def predictions(self, model: Array) -> Array:
        u = self.columns.forward(model)
        offset = self.loss.data.offset
        return u if offset is None else u + offset

    def model(self, x: Array, u: Array) -> Array:
        """Return the model that has the coefficients x and the predictions u."""
        model = np.zeros((len(x), self.columns.count))
        model[:, : self.width] = x
        row = self.loss.data.all_weights.argmax()  # Any row of positive weight shows the intercept.
        model[:, self.width :] = (u - self.predictions(model))[:, row, None]
        return model

    def intercept(self, model: Array) -> Array:
        """Return a model's intercepts for the user's columns, which are not centred."""
        if self.columns.count == self.width or self.loss.is_shift_invariant:
            return np.zeros(len(model))
        return model[:, -1] - model[:, :-1] @ self._means


class _EvaluatedModel(NamedTuple):
    model: Array
    u: Array
    loss: Evaluation


class ProxNewton:
    """The proximal Newton method on some `columns` of a `GLMDesign`, from a starting `model`.

    Only the entries in the mask `free` move, and by default all do. `floor` is `GLMDesign.floor`.
    The model, the Hessian and the rate of convergence carry over from one `minimize` to the next,
    which makes a path of lams cheap.
    """

    def __init__(
        self,
        loss: GLMLoss,
        columns: Columns,
        model: Array,
        floor: float,
        free: Array | None = None,
    ) -> None:
        self.model = model
        self.columns = columns
        self._loss = loss
        self._floor = floor
        self._places = np.nonzero(np.ones(model.shape, bool) if free is None else free)
        self._flat_places = np.ravel_multi_index(self._places, model.shape)
        width = columns.count - 1 if loss.data.fit_intercept else columns.count
        self._is_penalized = self._places[1] < width
        self._quadratic = _quadratic_model(columns, self._places)
        self._rate = _MIN_RATE  # the ratio of the last two decreases
        self._least_curvatures = _LEAST_CURVATURE * loss.null_curvature * loss.data.all_weights
        self._stalled_cost = 0.0  # of all the descents that have stalled
        self._evaluated: _EvaluatedModel | None = None

    def _evaluate(self, model: Array) -> _EvaluatedModel:
        u = self.columns.forward(model)
        if self._loss.data.offset is not None:
            u += self._loss.data.offset
        return _EvaluatedModel(model, u, self._loss.at(u))

    def _move_to(self, evaluated: _EvaluatedModel) -> None:
        self.model = evaluated.model
        self._evaluated = evaluated

    def current(self) -> tuple[Array, Evaluation]:
        """Return the predictions and the loss at the current model."""
        if self._evaluated is None or self._evaluated.model is not self.model:
            self._evaluated = self._evaluate(self.model)
        return self._evaluated.u, self._evaluated.loss

    @property
    def last_predictions(self) -> Array:
        """The predictions last computed. They may miss the small final step of `minimize`."""
        return self.current()[0] if self._evaluated is None else self._evaluated.u

    def _derivatives(self) -> Derivatives:
        """Return the derivatives at the current model, with the curvatures that steps assume."""
        slopes, curvatures, coupling = self.current()[1].derivatives
        return Derivatives(slopes, np.maximum(curvatures, self._least_curvatures), coupling)

    def _with_unknowns(self, x: Array) -> Array:
        """Return a copy of the model that has x in its free entries."""
        model = self.model.copy()
        model.ravel()[self._flat_places] = x
        return model

    def polish(self, lam: float, kappa: float, steps: int) -> None:
        """Take full steps from a converged model, for as long as they shrink.

        They go on where the decrease is too small for a line search to confirm.
        """
        lams = np.where(self._is_penalized, float(lam), 0.0)
        last = np.inf
        for _ in range(steps):
            derivatives, x = self.current()[1].derivatives, self.model.take(self._flat_places)
            x, decrease, _ = self._quadratic.step(derivatives, x, lams, kappa, 0.0, False)
            if not 0 < decrease < last:
                return
            self.model, last = self._with_unknowns(x), decrease

    def move_if_better(self, model: Array) -> None:
        """Move to this guess, unless its loss is higher than that of the last model evaluated."""
        guess = self._evaluate(model)
        if self._evaluated is None or guess.loss.value <= self._evaluated.loss.value:
            self._move_to(guess)

    def _huber(self, model: Array, lams: Array, kappa: float) -> float:
        """Return the sum of the Huber terms."""
        sizes = abs(model.take(self._flat_places))
        prox_residuals = np.minimum(sizes, lams / kappa)
        return kappa * float(prox_residuals @ (sizes - prox_residuals / 2))

    def _backtrack(self, proposal: Array, decrease: float, lams: Array, kappa: float) -> float:
        """Move towards the proposal by the first t in 1, 1/2, ... that meets Armijo's condition.

        That is ``F(x + t (proposal - x)) <= F(x) - _ARMIJO t decrease``. Return t, or 0 if none.
        """
        is_penalized = lams.any()

        def objective(model: Array, loss: Evaluation) -> float:
            return loss.value + self._huber(model, lams, kappa) if is_penalized else loss.value

        start = self.model
        before = objective(start, self.current()[1])
        for halvings in range(_MAX_HALVINGS):
            t = 0.5**halvings
            trial = self._evaluate(start + t * (proposal - start) if halvings else proposal)
            if objective(trial.model, trial.loss) <= before - _ARMIJO * t * decrease:
                self._move_to(trial)
                return t
        return 0.0

    def minimize(self, lam: float, kappa: float, tol: float, steps: int) -> bool:
        """Take at most `steps` steps, and tell whether they converged.

        As in the L-BFGS loop, that means that the decrease still to come is below tol^2 of the
        scale of the loss.
        """
        lams = np.where(self._is_penalized, float(lam), 0.0)
        last_decrease, exact_decrease = None, 0.0
        renew = False
        for _ in range(steps):
            # 1. Evaluate the loss and its derivatives.
            loss = self.current()[1]
            negligible = tol**2 * (self._loss.scale(loss) + self._floor)
            if not negligible < np.inf:
                return False

            # 2. Minimize the quadratic model plus the Huber terms.
            x = self.model.take(self._flat_places)
            x, decrease, has_stalled = self._quadratic.step(
                self._derivatives(), x, lams, kappa, negligible / _INNER_ACCURACY, renew
            )
            proposal = self._with_unknowns(x)

            # 3. Stop if the next decrease, extrapolated from this one, would be negligible. So
            #    small a step is taken without a line search.
            if last_decrease:
                self._rate = min(max(decrease / last_decrease, _MIN_RATE), 1.0)
            if max(decrease * self._rate, exact_decrease) <= negligible and not has_stalled:
                self.model = proposal
                return True

            # 4. Search along the step.
            t = self._backtrack(proposal, decrease, lams, kappa)
            is_lost_to_rounding = decrease <= _ROUNDING * abs(loss.value)
            if t == 0 or (t < 1 and is_lost_to_rounding):
                return is_lost_to_rounding

            # 5. Ask for a new Hessian if the present one has predicted badly.
            is_slow = last_decrease is not None and self._rate > _SLOW_RATE
            renew = t < 1 or is_slow
            last_decrease = decrease

            # 6. Coordinate descent crawls on correlated columns and nearly separated classes. If it
            #    stalls, take active-set steps as well, for as long as they gain more than it does.
            is_ahead, exact_decrease = exact_decrease > decrease, 0.0
            if is_ahead or (has_stalled and self._has_paid_for_an_active_set_step(lams, kappa)):
                exact_decrease = self._take_active_set_step(lams, kappa)
        return False

    def _is_active(self, lams: Array, kappa: float) -> Array:
        """Return the mask of the unknowns that are on the support of w, or not penalized."""
        return kappa * abs(self.model.take(self._flat_places)) >= lams

    def _has_paid_for_an_active_set_step(self, lams: Array, kappa: float) -> bool:
        """Count a stalled descent, and tell whether all of them have cost as much as that step."""
        columns = self._places[1][self._is_active(lams, kappa)]
        pass_cost, forming_cost = _costs(self.columns, columns)
        self._stalled_cost += coordinates.MAX_PASSES * pass_cost
        return self._stalled_cost > forming_cost + costs.FLOP * columns.size**3

    def _take_active_set_step(self, lams: Array, kappa: float) -> float:
        """Move the active unknowns by `_DenseModel.active_set_step`, and return the decrease."""
        x, is_active = self.model.take(self._flat_places), self._is_active(lams, kappa)
        targets, columns = (each[is_active] for each in self._places)
        if not columns.size:
            return 0.0
        used, columns = np.unique(columns, return_inverse=True)
        exact = _DenseModel(DenseColumns(self.columns.take(used).array()), (targets, columns))
        x[is_active], decrease = exact.active_set_step(
            self._derivatives(), x[is_active], lams[is_active], kappa
        )
        return decrease * self._backtrack(self._with_unknowns(x), decrease, lams, kappa)


def on_support(
    design: GLMDesign, loss: GLMLoss, free: Array, start: Array, tol: float
) -> tuple[ProxNewton, Array]:
    """Minimize the loss over the intercept and the `free` coefficients, from the model `start`.

    Return the solver, and the numbers of the design's columns that its model is on.
    """
    used = np.flatnonzero(free.any(axis=0))
    chosen = design.with_intercept(used)
    moving = np.ones((len(free), chosen.size), bool)
    moving[:, : used.size] = free[:, used]
    start = start[:, chosen] * moving
    newton = ProxNewton(loss, design.columns.take(chosen), start, design.floor, moving)
    if not newton.current()[1].value <= design.loss.null[1].value:  # The null model starts better.
        newton.model = design.null_model[:, chosen]
    newton.minimize(lam=0.0, kappa=1.0, tol=tol, steps=_REFIT_STEPS)
    return newton, chosen
