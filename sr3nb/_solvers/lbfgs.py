"""The line search of the loop in x. `model` and `state` are those of `lbfgs`.

The loop in x: preconditioned limited-memory BFGS with a nearly exact line search.

Minimising over w leaves  f(x) = loss(x) + lam R(w) + kappa/2 ||C x - w||^2  at w = prox(C x),
with gradient  grad loss(x) + kappa C^H (C x - w).  On a quadratic piece of f these are the steps
of preconditioned CG; where the support changes, the memory keeps what CG would lose.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._kernels import vectors
from .._kernels.compiled_loop import Loop
from .._kernels.jit import record, shared

_ATTEMPTS = 40


@shared
def probe(model: Any, state: Any, t: float, dz: np.ndarray) -> tuple[float, float]:
    """The last two terms of f at z + t dz, and their slope."""
    tau = model.lam / model.kappa
    penalty, distance, slope = model.R.probe(state.z, t, dz, tau, state.prox_residual, state.w)
    return model.lam * penalty + model.kappa * distance / 2, model.kappa * slope


@shared
def search(model: Any, state: Any, dz: np.ndarray) -> tuple[float, float]:
    """A step that lowers f and nearly zeroes its slope, or 0; and the envelope there.

    Near the optimum values are lost in rounding and slopes are not, so slopes steer. Values
    only veto, and only where f is not convex.
    """
    start, first_slope = state.status["envelope"], state.status["slope"]
    slack = math.inf if model.convex else 1e-13 * (abs(start) + abs(model.fit.value()))
    low, low_slope, low_change = 0.0, first_slope, 0.0
    high, high_slope, run = math.inf, 0.0, 0
    t = min(max(state.status["step_length"], 0.3), 3.0) if state.status["pairs"] else 1.0
    for attempt in range(_ATTEMPTS + 1):
        if attempt == _ATTEMPTS:
            t = low
        envelope, slope = probe(model, state, t, dz)
        change, fit_slope = model.fit.evaluate_along(t)
        change, slope = change + envelope - start, slope + fit_slope
        lower = change < low_change + slack
        # Insist less as attempts go by; any lower point will do in the end.
        wanted = 0.1 if attempt < 4 else 0.3 if attempt < 8 or model.convex else math.inf
        if attempt == _ATTEMPTS or (lower and abs(slope) <= -wanted * first_slope):
            break
        if lower and slope < 0:
            bend = (slope - low_slope) / (t - low) if t > low else 0.0
            low, low_slope, low_change, run = t, slope, change, max(run, 0) + 1
            if high == math.inf:
                t = min(t - slope / bend, 100 * t) if bend > 0 else 4 * t
                continue
            high_slope /= 2.0 ** min(run - 1, 8)  # or false position would creep from one end
        else:
            high, high_slope, run = t, slope, min(run, 0) - 1
            low_slope /= 2.0 ** min(-run - 1, 8) if low > 0 else 1.0
        if 0 < high_slope < math.inf:
            share = min(max(low_slope / (low_slope - high_slope), 1e-6), 0.999)
        else:
            share = 0.25
        t = low + (high - low) * (min(share, 0.1) if low == 0 and run < -1 else share)
    return t, envelope


_WINDOW = 1024  # the most steps whose decreases are remembered
_STATUS = np.dtype(
    [
        ("envelope", float),  # lam R(w) + kappa/2 ||C x - w||^2, the Moreau envelope of lam R
        ("slope", float),  # of f along the next direction
        ("step_length", float),  # of the last step
        ("residual", float),
        ("floor", float),  # added to the scale of f, which may fall to zero
        ("steps", np.int64),  # since f last changed
        ("pairs", np.int64),  # that have entered the history since it was cleared
        ("least_window", np.int64),  # the fewest steps over which the decrease is measured
    ]
)


@record
class Objective(NamedTuple):
    """f: a `LossState`, a map, a `Prox`; and an `Inverse` for its Hessian."""

    fit: Any
    C: Any
    R: Any
    inverse: Any
    kappa: float
    lam: float
    convex: bool


@record
class LBFGSState(NamedTuple):
    """z = C x, w = prox(z), the gradient g, the next direction p, and pull = z - w.

    The history holds recent moves of x, the gradient's changes, and their inner products.
    """

    x: np.ndarray
    z: np.ndarray
    w: np.ndarray
    g: np.ndarray
    p: np.ndarray
    prox_residual: np.ndarray
    moves: np.ndarray
    changes: np.ndarray
    curvatures: np.ndarray
    decreases: np.ndarray
    status: Any


def new_state(x: np.ndarray, n: int, memory: int) -> LBFGSState:
    z, w, prox_residual = (np.empty((len(x), n), x.dtype) for _ in range(3))
    moves, changes = (np.empty((memory, *x.shape), x.dtype) for _ in range(2))
    history = (moves, changes, np.zeros(memory), np.zeros(_WINDOW))
    g, p = np.empty_like(x), np.empty_like(x)
    return LBFGSState(x.copy(), z, w, g, p, prox_residual, *history, np.zeros(1, _STATUS)[0])


def evaluate(model: Objective, state: LBFGSState) -> None:
    """Set w, the envelope and the gradient from z."""
    still = np.zeros_like(state.z)
    state.status["envelope"] = probe(model, state, 0.0, still)[0]
    model.R.commit(state.z, 0.0, still, model.lam / model.kappa, state.prox_residual, state.w)
    vectors.combine(model.fit.gradient, model.kappa, model.C.adjoint(state.prox_residual), state.g)


@shared
def compute_direction(model: Objective, state: LBFGSState) -> None:
    """The two-loop recursion of Nocedal (1980), started from the preconditioner."""
    memory, newest = len(state.curvatures), state.status["pairs"] - 1
    used = min(memory, newest + 1)
    factors, q = np.empty(memory), state.p
    vectors.assign(q, -1.0, state.g)
    inner = vectors.dot(q, state.moves[newest % memory]) if used else 0.0
    for back in range(used):
        i = (newest - back) % memory
        factors[i] = inner / state.curvatures[i] if state.curvatures[i] > 0 else 0.0
        following = state.moves[(newest - min(back + 1, used - 1)) % memory]
        inner = vectors.add_dot(q, -factors[i], state.changes[i], following)
    r = model.inverse.apply(q)
    inner = vectors.dot(r, state.changes[(newest - used + 1) % memory] if used else state.g)
    for back in range(used - 1, -1, -1):
        i = (newest - back) % memory
        factor = factors[i] - inner / state.curvatures[i] if state.curvatures[i] > 0 else 0.0
        following = state.changes[(i + 1) % memory] if back else state.g
        inner = vectors.add_dot(r, factor, state.moves[i], following)
    vectors.assign(state.p, 1.0, r)
    state.status["slope"] = inner


@shared
def scale(model: Objective, state: LBFGSState) -> float:
    """What a decrease of f is measured against."""
    return model.fit.scale() + abs(state.status["envelope"]) + state.status["floor"]


@shared
def set_residual(model: Objective, state: LBFGSState) -> None:
    """The root of the relative decrease that seems still to come.

    The slope along p foretells it only as well as the preconditioner knows the curvature, so
    the decrease over the last few steps must be small too, unless the slope is far smaller.
    """
    steps, foretold = state.status["steps"], abs(state.status["slope"])
    window = min(state.status["least_window"] + steps // 10, _WINDOW)
    recent = 0.0 if steps >= window else math.inf
    for back in range(min(window, steps)):
        recent += state.decreases[(steps - 1 - back) % _WINDOW]
    decrease = max(foretold, min(recent, 1e12 * foretold))
    state.status["residual"] = math.sqrt(decrease / scale(model, state))


@shared
def descend(model: Objective, state: LBFGSState, steps: int, tol: float) -> int:
    """Step until the residual meets `tol`; return the steps taken. Fewer mean it is stuck."""
    for step in range(steps):
        if state.status["residual"] <= tol or not state.status["slope"] < 0:
            return step
        model.fit.set_direction(state.p)
        dz = model.C.forward(state.p)
        t, envelope = search(model, state, dz)
        model.R.commit(state.z, t, dz, model.lam / model.kappa, state.prox_residual, state.w)
        if t == 0:
            return step
        slot = state.status["pairs"] % len(state.curvatures)
        move, change = state.moves[slot], state.changes[slot]
        vectors.step(state.x, t, state.p, move)
        model.fit.move(t)
        prox_residual = model.C.adjoint(state.prox_residual)
        state.curvatures[slot] = vectors.renew(
            state.g, model.fit.gradient, model.kappa, prox_residual, change, move
        )
        state.decreases[state.status["steps"] % _WINDOW] = -t * state.status["slope"] / 2
        state.status["envelope"], state.status["step_length"] = envelope, t
        state.status["steps"] += 1
        state.status["pairs"] += 1
        compute_direction(model, state)
        set_residual(model, state)
    return steps


compilable_descend = Loop(descend)
Model = Objective  # The name by which descent.py builds it.
