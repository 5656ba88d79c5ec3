"""The loop in x: preconditioned limited-memory BFGS with a nearly exact line search.

Minimising over w leaves  f(x) = loss(x) + lam R(w) + kappa/2 ||C x - w||^2  at w = prox(C x),
with gradient  grad loss(x) + kappa C^H (C x - w).  On a quadratic piece of f these are the steps
of preconditioned CG; where the support changes, the memory keeps what CG would lose.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._kernels import vectors
from .._kernels.jit import kernel, record, shared

# Places in State.numbers.
ENVELOPE, SLOPE, RESIDUAL, FLOOR, STRIDE = range(5)
# Places in State.counts.
AGE, PAIRS, LEAST_SPAN = range(3)
WINDOW = 1024
_ATTEMPTS = 40


@record
class Model(NamedTuple):
    fit: Any
    C: Any
    R: Any
    inverse: Any
    kappa: float
    lam: float
    convex: bool


@record
class State(NamedTuple):
    """z = C x, w = prox(z), the gradient g, the next direction p and z - w; then the history."""

    x: np.ndarray
    z: np.ndarray
    w: np.ndarray
    g: np.ndarray
    p: np.ndarray
    pull: np.ndarray
    moves: np.ndarray
    changes: np.ndarray
    curvatures: np.ndarray
    drops: np.ndarray
    numbers: np.ndarray
    counts: np.ndarray


def new_state(x: np.ndarray, n: int, memory: int) -> State:
    z, w, pull = (np.empty((len(x), n), x.dtype) for _ in range(3))
    moves, changes = (np.empty((memory, *x.shape), x.dtype) for _ in range(2))
    history = (moves, changes, np.zeros(memory), np.zeros(WINDOW))
    g, p = np.empty_like(x), np.empty_like(x)
    return State(x.copy(), z, w, g, p, pull, *history, np.zeros(5), np.zeros(3, np.int64))


@shared
def probe(model: Model, state: State, t: float, dz: np.ndarray) -> tuple[float, float]:
    """The last two terms of f at z + t dz, and their slope."""
    alpha = model.lam / model.kappa
    penalty, distance, slope = model.R.probe(state.z, t, dz, alpha, state.pull, state.w)
    return model.lam * penalty + model.kappa * distance / 2, model.kappa * slope


@shared
def _search(model: Model, state: State, dz: np.ndarray) -> tuple[float, float]:
    """A step that lowers f and nearly zeroes its slope, or 0; and the envelope there.

    Near the optimum values are lost in rounding and slopes are not, so slopes steer. Values
    only veto, and only where f is not convex.
    """
    start, first_slope = state.numbers[ENVELOPE], state.numbers[SLOPE]
    slack = math.inf if model.convex else 1e-13 * (abs(start) + abs(model.fit.value()))
    low, low_slope, low_change = 0.0, first_slope, 0.0
    high, high_slope, run = math.inf, 0.0, 0
    t = min(max(state.numbers[STRIDE], 0.3), 3.0) if state.counts[PAIRS] else 1.0
    for attempt in range(_ATTEMPTS + 1):
        if attempt == _ATTEMPTS:
            t = low
        envelope, slope = probe(model, state, t, dz)
        change, fit_slope = model.fit.along(t)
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


def evaluate(model: Model, state: State) -> None:
    """Set w, the envelope and the gradient from z."""
    still = np.zeros_like(state.z)
    state.numbers[ENVELOPE] = probe(model, state, 0.0, still)[0]
    model.R.commit(state.z, 0.0, still, model.lam / model.kappa, state.pull, state.w)
    vectors.combine(model.fit.gradient, model.kappa, model.C.adjoint(state.pull), state.g)


@shared
def set_direction(model: Model, state: State) -> None:
    """The two-loop recursion of Nocedal (1980), started from the preconditioner."""
    memory, newest = len(state.curvatures), state.counts[PAIRS] - 1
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
    state.numbers[SLOPE] = inner


@kernel
def _recent(drops: np.ndarray, age: int, span: int) -> float:
    total = 0.0 if age >= span else math.inf
    for back in range(min(span, age)):
        total += drops[(age - 1 - back) % WINDOW]
    return total


@shared
def set_residual(model: Model, state: State) -> None:
    """The root of the relative decrease that seems still to come.

    The slope along p foretells it only as well as the preconditioner knows the curvature, so
    the decrease over the last few steps must be small too, unless the slope is far smaller.
    """
    age, foretold = state.counts[AGE], abs(state.numbers[SLOPE])
    span = min(state.counts[LEAST_SPAN] + age // 10, WINDOW)
    recent = _recent(state.drops, age, span)
    scale = abs(model.fit.value()) + abs(state.numbers[ENVELOPE]) + state.numbers[FLOOR]
    state.numbers[RESIDUAL] = math.sqrt(max(foretold, min(recent, 1e12 * foretold)) / scale)


@shared
def descend(model: Model, state: State, steps: int, tol: float) -> int:
    """Step until the residual meets `tol`; return the steps taken. Fewer mean it is stuck."""
    for step in range(steps):
        if state.numbers[RESIDUAL] <= tol or not state.numbers[SLOPE] < 0:
            return step
        model.fit.aim(state.p)
        dz = model.C.forward(state.p)
        t, envelope = _search(model, state, dz)
        model.R.commit(state.z, t, dz, model.lam / model.kappa, state.pull, state.w)
        if t == 0:
            return step
        slot = state.counts[PAIRS] % len(state.curvatures)
        move, change = state.moves[slot], state.changes[slot]
        vectors.step(state.x, t, state.p, move)
        model.fit.move(t)
        pull = model.C.adjoint(state.pull)
        state.curvatures[slot] = vectors.renew(
            state.g, model.fit.gradient, model.kappa, pull, change, move
        )
        state.drops[state.counts[AGE] % WINDOW] = -t * state.numbers[SLOPE] / 2
        state.numbers[ENVELOPE], state.numbers[STRIDE] = envelope, t
        state.counts[AGE] += 1
        state.counts[PAIRS] += 1
        set_direction(model, state)
        set_residual(model, state)
    return steps


descend_compiled = kernel(descend)
