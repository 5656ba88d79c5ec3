"""The L-BFGS loop: preconditioned limited-memory BFGS in x, with a nearly exact line search.

Minimising the SR3 objective over w gives w = prox(C x), and leaves

    f(x) = loss(x) + lam R(w) + kappa/2 ||C x - w||^2,
    grad f(x) = grad loss(x) + kappa C^H (C x - w).

The last two terms of f are the Moreau envelope of lam R at z = C x, here "the envelope". On a
quadratic piece of f the steps are those of preconditioned conjugate gradients (CG). Where the
support changes, the memory keeps what CG would lose.

The same source runs in Python and compiled by Numba (see `_kernels.jit`). So the functions take
two records, `Objective` and `LBFGSState`, and change the state's arrays in place.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._kernels import vectors
from .._kernels.compiled_loop import Loop
from .._kernels.jit import record, shared

# The line search. Steps are multiples of the direction p, and phi(t) = f(x + t p).

_MAX_TRIALS = 40  # After so many, the search settles for the low end of its bracket.

# The factor c of the curvature condition. It is tight at first, since the steps match those of CG
# only if the search is nearly exact. It is relaxed where kinks of f make that costly.
_TIGHT_CURVATURE = 0.1
_LOOSE_CURVATURE = 0.3
_TIGHT_TRIALS = 4  # The tight factor applies to this many first trials.
_CURVATURE_TRIALS = 8  # After so many, any lower point will do if f is not convex.

# The first trial starts from the last step, kept within these bounds around the natural step of 1.
_SHORTEST_FIRST_STEP = 0.3
_LONGEST_FIRST_STEP = 3.0
_MAX_CORRECTION = 4  # A model of the loss may then change it by at most this factor.

# Factors by which t grows while there is no bracket.
_MAX_SECANT_GROWTH = 100  # A nearly constant slope would send the secant arbitrarily far.
_BLIND_GROWTH = 4  # This serves where the slope has not risen, so that the secant has no root.

# Places of the next trial within the bracket, as shares of its width from the low end.
_MIN_SHARE = 1e-6  # These two keep a trial off the ends, so that the bracket always shrinks.
_MAX_SHARE = 0.999
_BLIND_SHARE = 0.25  # This serves where the high end has no finite, positive slope.
_BACKTRACK_SHARE = 0.1  # This is the most, once two or more trials have all been too long.

_MAX_HALVINGS = 8  # The Illinois rule halves a slope at most so many times at once.
_VALUE_ROUNDING = 1e-13  # Relative to the terms of f: a rise of less than this may be rounding.

# The stopping test sums the decreases of the last steps.

_MAX_WINDOW = 1024  # The most steps whose decreases are remembered.
_STEPS_PER_WINDOW_STEP = 10  # The window grows by a tenth of the steps, as slow solves need.
_MAX_UNDERESTIMATE = 1e12  # The slope is trusted to predict the decrease within this factor.

_STATUS = np.dtype(
    [
        ("envelope", float),  # lam R(w) + kappa/2 ||C x - w||^2
        ("slope", float),  # <g, p>, the slope of f along the next direction
        ("step_length", float),  # the t of the last step
        ("residual", float),  # see `set_residual`
        ("floor", float),  # what is added to the scale of f, which may fall to zero
        ("steps", np.int64),  # the steps taken on this objective, that is, with this R and lam
        ("pairs", np.int64),  # the pairs that have entered the history since it was cleared
        ("least_window", np.int64),  # the fewest steps over which the decrease is measured
    ]
)


@record
class Objective(NamedTuple):
    """The function f, with the preconditioner of its Hessian."""

    fit: Any  # the `LossState` at the current x
    C: Any  # an `Operator`
    R: Any  # a `Prox`
    inverse: Any  # an `Inverse` that approximates the inverse Hessian
    kappa: float
    lam: float
    convex: bool  # whether both the loss and R are convex


@record
class LBFGSState(NamedTuple):
    """The iterate and its history. Vectors have one row for each target.

    The history is a ring buffer: pair number i is in slot i modulo the memory.
    """

    x: np.ndarray
    z: np.ndarray  # C x
    w: np.ndarray  # prox(z)
    g: np.ndarray  # the gradient of f
    p: np.ndarray  # the next direction
    prox_residual: np.ndarray  # z - w
    moves: np.ndarray  # the history's changes of x, usually called s
    changes: np.ndarray  # the history's changes of g, usually called y
    curvatures: np.ndarray  # <s, y> for each pair
    decreases: np.ndarray  # the estimated decrease of f in each recent step, also a ring buffer
    status: Any  # the scalars, in a structured value of type `_STATUS` that can change in place


def new_state(x: np.ndarray, n: int, memory: int) -> LBFGSState:
    """Allocate a state at a copy of x, for a C of n rows. Set its z before calling `evaluate`."""
    z_shape = (len(x), n)
    history_shape = (memory, *x.shape)
    return LBFGSState(
        x=x.copy(),
        z=np.empty(z_shape, x.dtype),
        w=np.empty(z_shape, x.dtype),
        g=np.empty_like(x),
        p=np.empty_like(x),
        prox_residual=np.empty(z_shape, x.dtype),
        moves=np.empty(history_shape, x.dtype),
        changes=np.empty(history_shape, x.dtype),
        curvatures=np.zeros(memory),
        decreases=np.zeros(_MAX_WINDOW),
        status=np.zeros(1, _STATUS)[0],
    )


@shared
def _envelope_along(
    f: Objective, state: LBFGSState, t: float, dz: np.ndarray
) -> tuple[float, float]:
    """Return the envelope at z + t dz, and its derivative in t."""
    tau = f.lam / f.kappa
    penalty, squared_distance, slope = f.R.probe(state.z, t, dz, tau, state.prox_residual, state.w)
    return f.lam * penalty + f.kappa * squared_distance / 2, f.kappa * slope


@shared
def _first_trial(f: Objective, state: LBFGSState, dz: np.ndarray) -> float:
    """Return the last step's length, corrected by a secant if the loss can predict its slope."""
    if not state.status["pairs"]:
        return 1.0
    t = min(max(state.status["step_length"], _SHORTEST_FIRST_STEP), _LONGEST_FIRST_STEP)
    loss_slope = f.fit.predict_slope(t)
    if math.isnan(loss_slope):
        return t
    rise = loss_slope + _envelope_along(f, state, t, dz)[1] - state.status["slope"]
    if not rise > 0:
        return t
    return t * min(max(-state.status["slope"] / rise, 1 / _MAX_CORRECTION), _MAX_CORRECTION)


@shared
def _line_search(f: Objective, state: LBFGSState, dz: np.ndarray) -> tuple[float, float]:
    """Return a step t along p, or 0 if none lowers f, and the envelope there. dz is C p.

    With phi(t) = f(x + t p), a step is accepted if it meets the strong Wolfe curvature condition

        |phi'(t)| <= c |phi'(0)|.

    Armijo's condition is not used: near the optimum, values of f are lost in rounding and slopes
    are not. Values only reject a step that overflows, or that rises where f is not convex.

    The search extrapolates phi' by secants until a bracket [low, high] holds a minimum. It then
    seeks the root of phi' by false position, with the Illinois rule: when one end stays while the
    other moves again, its slope is halved, here once more for each further repeat. Otherwise the
    trials would creep up on the root from one side.

    The step returned is the last one evaluated, as `Prox.commit` and `LossState.move` require.
    """
    first_envelope = state.status["envelope"]
    first_slope = state.status["slope"]
    slack = math.inf if f.convex else _VALUE_ROUNDING * (abs(first_envelope) + abs(f.fit.value()))
    low, low_slope, low_change = 0.0, first_slope, 0.0
    high, high_slope = math.inf, 0.0
    low_streak = high_streak = 0  # How many trials in a row have moved each end.
    t = _first_trial(f, state, dz)

    for trial in range(_MAX_TRIALS):
        envelope, envelope_slope = _envelope_along(f, state, t, dz)
        loss_change, loss_slope = f.fit.evaluate_along(t)
        change = loss_change + envelope - first_envelope
        slope = envelope_slope + loss_slope
        is_lower = change < low_change + slack

        if trial < _TIGHT_TRIALS:
            c = _TIGHT_CURVATURE
        elif trial < _CURVATURE_TRIALS or f.convex:
            c = _LOOSE_CURVATURE
        else:
            c = math.inf
        if is_lower and abs(slope) <= -c * first_slope:
            return t, envelope

        if is_lower and slope < 0:  # The step is too short.
            curvature = (slope - low_slope) / (t - low) if t > low else 0.0
            low, low_slope, low_change = t, slope, change
            low_streak += 1
            high_streak = 0
            if high == math.inf:
                if curvature > 0:
                    t = min(t - slope / curvature, _MAX_SECANT_GROWTH * t)
                else:
                    t = _BLIND_GROWTH * t
                continue
            high_slope /= 2.0 ** min(low_streak - 1, _MAX_HALVINGS)
        else:  # The step is too long.
            high, high_slope = t, slope
            high_streak += 1
            low_streak = 0
            if low > 0:
                low_slope /= 2.0 ** min(high_streak - 1, _MAX_HALVINGS)

        if 0 < high_slope < math.inf:
            share = min(max(low_slope / (low_slope - high_slope), _MIN_SHARE), _MAX_SHARE)
        else:
            share = _BLIND_SHARE
        if low == 0 and high_streak > 1:
            share = min(share, _BACKTRACK_SHARE)
        t = low + (high - low) * share

    envelope = _envelope_along(f, state, low, dz)[0]
    f.fit.evaluate_along(low)
    return low, envelope


def evaluate(f: Objective, state: LBFGSState) -> None:
    """Set w, the prox residual, the envelope and the gradient from z."""
    no_move = np.zeros_like(state.z)
    state.status["envelope"] = _envelope_along(f, state, 0.0, no_move)[0]
    f.R.commit(state.z, 0.0, no_move, f.lam / f.kappa, state.prox_residual, state.w)
    vectors.combine(f.fit.gradient, f.kappa, f.C.adjoint(state.prox_residual), state.g)


@shared
def compute_direction(f: Objective, state: LBFGSState) -> None:
    """Set the direction p and its slope, by the two-loop recursion of Nocedal (1980).

    The preconditioner is the initial inverse Hessian. A pair without positive curvature is
    skipped. To save passes over memory, each update of a vector also returns the inner product
    that is needed next; the last of these is the slope <g, p>.
    """
    memory = len(state.curvatures)
    newest = state.status["pairs"] - 1
    used = min(memory, newest + 1)
    factors = np.empty(memory)

    # From the newest pair to the oldest: factor = <q, s> / <s, y>, and q -= factor y.
    q = state.p
    vectors.assign(q, -1.0, state.g)
    inner = vectors.dot(q, state.moves[newest % memory]) if used else 0.0
    for age in range(used):
        i = (newest - age) % memory
        factors[i] = inner / state.curvatures[i] if state.curvatures[i] > 0 else 0.0
        following = state.moves[(newest - min(age + 1, used - 1)) % memory]
        inner = vectors.add_dot(q, -factors[i], state.changes[i], following)

    # From the oldest pair to the newest: r += (factor - <r, y> / <s, y>) s.
    r = f.inverse.apply(q)
    inner = vectors.dot(r, state.changes[(newest - used + 1) % memory] if used else state.g)
    for age in range(used - 1, -1, -1):
        i = (newest - age) % memory
        factor = factors[i] - inner / state.curvatures[i] if state.curvatures[i] > 0 else 0.0
        following = state.changes[(i + 1) % memory] if age else state.g
        inner = vectors.add_dot(r, factor, state.moves[i], following)
    vectors.assign(state.p, 1.0, r)
    state.status["slope"] = inner


@shared
def scale(f: Objective, state: LBFGSState) -> float:
    """Return the positive size of f against which a decrease is measured."""
    return f.fit.scale() + abs(state.status["envelope"]) + state.status["floor"]


@shared
def set_residual(f: Objective, state: LBFGSState) -> None:
    """Set the residual to sqrt(decrease / scale), for the decrease of f that seems still to come.

    |<g, p>|, the squared Newton decrement, predicts that decrease only as well as the
    preconditioner knows the curvature. So the decrease over a window of recent steps must be small
    too, unless the prediction is smaller by far.
    """
    steps = state.status["steps"]
    predicted = abs(state.status["slope"])
    window = min(state.status["least_window"] + steps // _STEPS_PER_WINDOW_STEP, _MAX_WINDOW)
    recent = 0.0 if steps >= window else math.inf
    for age in range(min(window, steps)):
        recent += state.decreases[(steps - 1 - age) % _MAX_WINDOW]
    decrease = max(predicted, min(recent, _MAX_UNDERESTIMATE * predicted))
    state.status["residual"] = math.sqrt(decrease / scale(f, state))


@shared
def descend(f: Objective, state: LBFGSState, steps: int, tol: float) -> int:
    """Take up to `steps` steps, and return how many were taken.

    The loop ends early if the residual meets `tol`, or if no step along p lowers f. The state must
    have its direction and its residual, and has them again on return.
    """
    for step in range(steps):
        if state.status["residual"] <= tol or not state.status["slope"] < 0:
            return step

        # Search along p, and move z and w.
        f.fit.set_direction(state.p)
        dz = f.C.forward(state.p)
        t, envelope = _line_search(f, state, dz)
        f.R.commit(state.z, t, dz, f.lam / f.kappa, state.prox_residual, state.w)
        if t == 0:
            return step

        # Move x, update the gradient, and write their changes over the oldest pair.
        slot = state.status["pairs"] % len(state.curvatures)
        move, change = state.moves[slot], state.changes[slot]
        vectors.step(state.x, t, state.p, move)
        f.fit.move(t)
        adjoint_residual = f.C.adjoint(state.prox_residual)
        state.curvatures[slot] = vectors.update_gradient(
            state.g, f.fit.gradient, f.kappa, adjoint_residual, change, move
        )

        # Estimate the decrease by a parabola with its minimum at t. Unlike a difference of values
        # of f, this suffers no cancellation.
        state.decreases[state.status["steps"] % _MAX_WINDOW] = -t * state.status["slope"] / 2
        state.status["envelope"] = envelope
        state.status["step_length"] = t
        state.status["steps"] += 1
        state.status["pairs"] += 1
        compute_direction(f, state)
        set_residual(f, state)
    return steps


compilable_descend = Loop(descend)
