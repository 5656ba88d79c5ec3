"""A kappa for each term of a table, estimated as a variance.

SR3 gives x - w a Gaussian prior of variance sigma^2 / kappa. With w = 0 and a kappa for each term,
that is a model of crossed random effects. Its marginal likelihood is maximised by the fixed-point
iteration of MacKay (Neural Computation 4, 1992). With H = A^T A + diag(kappa), term g has

    df_g = sum over its columns j of (1 - kappa_g [H^-1]_jj),    kappa_g = sigma^2 df_g / ||x_g||^2.

Random signs estimate those sums (Hutchinson's method). Under another loss than least squares, A is
weighted by the loss's curvatures at x, which is Laplace's approximation.
"""

from typing import TYPE_CHECKING

import numpy as np

from .._linalg.base import positive
from .._operators.base import Operator
from .._operators.weighting import formed
from .._solvers import null
from .._solvers.minimizers import new_minimizer
from .._solvers.task import Task

if TYPE_CHECKING:
    from .._inputs.tables.encoding import Layout

Array = np.ndarray

_PROBES = 3  # They estimate a df with a standard deviation of at most sqrt(2 df / 3).
_TOL = 1e-3  # Of the solves for x and for the probes.
_MOST_STEPS = 500  # Of one solve for x.
_MOST_ROUNDS = 20
# The rounds end when no log kappa moves by more than this share of its standard error, which is
# sqrt(2 / df), plus this least move.
_SETTLED, _LEAST_MOVE = 0.5, 0.1
_LONGEST_STRIDE = 6  # The secant method lengthens a move in log kappa by at most this factor.
# A kappa stays within this factor of its term's mean squared column norm. At the lower bound the
# term is unpenalised, and at the upper one it is shrunk to zero.
_RANGE = 1e8


def _hessian_root(task: Task, x: Array, targets: int) -> Operator:
    """Return the operator whose Gram matrix stands for one target's Hessian at x."""
    if (loss := task.loss.glm) is None:
        return task.system.A
    curvatures = loss.at(loss.fitted(x)).derivatives.curvatures.sum(axis=0) / targets
    curvatures[loss.data.all_weights == 0] = 0
    return formed(loss.predictor[0], curvatures, loss.data.fit_intercept)


def _noise_variance(task: Task, x: Array, observations: float, df: float) -> float:
    """Return sigma^2, given the degrees of freedom that each target has used."""
    if (loss := task.loss.glm) is not None:
        return loss.deviance_unit(loss.fitted(x), round(df))
    return 2 * task.loss.value_at(x) / len(x) / max(observations - df - 1, 1)


def kappas_of_terms(task: Task, layout: "Layout", observations: float) -> Array:
    """Return each term's kappa, for a task with C = I on so many observations."""
    targets = task.targets - task.loss.has_classes  # K classes have K - 1 free predictors.
    x = task.zeros(task.system.A.shape[1])
    totals = positive(layout.sums(_hessian_root(task, x, targets).norms.squared))
    bounds = totals / layout.widths / _RANGE, totals / layout.widths * _RANGE
    # At the start, the terms have equal shares of a signal that is as large as the noise.
    kappas = len(totals) * totals / observations
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, x.shape[1]))
    solved, last, strides = None, np.zeros(len(totals)), np.ones(len(totals))

    for number in range(_MOST_ROUNDS):
        roots = np.sqrt(layout.spread(kappas))
        ridge = task.with_diagonal_c(roots, 1.0)
        minimizer = new_minimizer(ridge, x=x)
        minimizer.improve(null.ALL_ZERO, 1.0, _TOL, _MOST_STEPS)
        x = minimizer.state.x

        # The probes estimate each term's part of the trace of C H^-1 C, where C has the roots.
        system = ridge.system
        if task.loss.glm is not None:
            system = system.like(_hessian_root(task, x, targets))
        found = system.solve(roots * signs, _TOL, None if solved is None else solved / roots)[0]
        solved = roots * found
        df = layout.widths - layout.sums((signs * solved).mean(axis=0))

        variance = _noise_variance(task, x, observations, max(df.sum(), 0))
        squares = layout.sums((x * x).sum(axis=0)) / targets
        with np.errstate(divide="ignore", invalid="ignore"):
            # A df that the probes cannot tell from zero gives no reason to move.
            moves = np.where((df > 0) & (squares > 0), np.log(variance * df / squares / kappas), 0)
            # The iteration crawls where a variance is small, so the secant method lengthens moves.
            secants = np.where(last != 0, strides / np.maximum(1 - moves / last, 0), 1)
        strides, last = np.clip(secants, 1, _LONGEST_STRIDE), moves
        updated = np.exp(np.clip(np.log(kappas) + strides * moves, *np.log(bounds)))
        allowed = _LEAST_MOVE + _SETTLED * np.sqrt(2 / positive(np.maximum(df, 0)))
        is_settled = (abs(np.log(updated / kappas)) <= allowed).all()
        kappas = updated
        if is_settled and number:
            break
    return kappas
