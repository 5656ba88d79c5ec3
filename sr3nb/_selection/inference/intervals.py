"""Choose the method for some data, and turn its effects into intervals and p-values."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..._inputs import checks, labels, memory
from ..._losses.squares import SquaresLoss
from ..._operators.weighting import columns as some_columns
from ..._solvers.build import build_task
from ..._solvers.task import Task
from ...result import Inference
from .. import subsets
from ..search.samples import Rows
from . import classical, gaussian, hazards, one_sided, variances
from .partialling import Design
from .variances import Effects, Noise

Array = np.ndarray

# Under a loss other than least squares, the fit of all the columns needs so many rows for each
# term; and Cox's model needs so many events.
_ROWS_PER_TERM, _EVENTS_PER_TERM = 5, 2
# All the columns are reported by default if they take no more than so many multiplications to
# factor, which is some seconds.
_MOST_PRODUCTS = 3e10
_COPIES = 5  # A fit holds about so many copies of its explicit columns.
_ESTIMATE, _ERROR, _LOWER, _UPPER, _P_VALUE = range(5)  # the rows of a `_table`
_ROUNDING = 1e-11  # A covariance in `_are_nested` counts as zero below this.
_FEW_LEVELS = 20  # A term with no more columns is never absorbed.


class Columns(NamedTuple):
    """Each column's name and the number of its term, and which stand for a reference level."""

    names: Array
    terms: Array
    may_be_reference: Array

    @classmethod
    def of_matrix(cls, names: Array) -> "Columns":
        return cls(names, np.arange(names.size), np.zeros(names.size, bool))


class Request(NamedTuple):
    """The user's arguments. `columns` are checked indices, or None for the default."""

    columns: Array | None
    level: float
    robust: bool | None
    clusters: Any


def task_of(rows: Rows, **options: Any) -> Task:
    """Return the task on an estimator's rows, all of which keep their places."""
    weights = None if (rows.weights == 1).all() else rows.weights
    return build_task(rows.X, rows.y, sample_weight=weights, offset=rows.offset, **options)


def require_suitable(task: Task) -> None:
    """Raise an error that names any feature of the task for which there is no inference."""
    subsets.require_suitable(task, "infer")
    loss = task.loss
    if not (loss.is_quadratic or loss.is_survival or loss.glm.has_variance_function):
        raise ValueError(
            f"infer is not supported with {type(loss).__name__}; it takes least squares, Cox's "
            "loss, and the logistic, Poisson, Gamma, Tweedie and negative binomial losses"
        )
    if task.targets > 1:
        raise ValueError("infer is not supported with several targets, or over two classes")


def _checked(request: Request, weights: Array) -> Request:
    """Return the request with the clusters numbered from 0. Any without weight join the first."""
    robust = None if request.robust is None else checks.flag("robust", request.robust)
    clusters = request.clusters
    if clusters is not None:
        if robust is False:
            raise ValueError("clusters needs a robust variance, so leave out robust=False")
        codes = labels.encoded("clusters", clusters, weights.size).codes
        has_weight = np.bincount(codes, weights) > 0
        clusters = np.where(has_weight, np.cumsum(has_weight) - 1, 0)[codes]
        if not clusters.any():
            raise ValueError("clusters has only one label; it needs at least two")
    return Request(request.columns, checks.probability("level", request.level), robust, clusters)


def _supports_every_column(task: Task, about: Columns) -> bool:
    """Tell whether the rows suffice for a fit in which nothing is shrunk."""
    data, n_terms = task.loss.data, int(about.terms[-1]) + 1
    parameters = int(np.count_nonzero(~about.may_be_reference)) + data.fit_intercept
    if task.loss.is_survival:
        events = np.count_nonzero(data.b[1] * data.all_weights)
        if events <= max(parameters, _EVENTS_PER_TERM * n_terms):
            raise ValueError(
                f"{data.name} has {events} events, too few for intervals on {about.terms.size} "
                "columns; use fewer columns, or pass a factor of many levels as strata"
            )
        return True
    rows = int(np.count_nonzero(data.all_weights))
    return rows > parameters and (task.loss.is_quadratic or rows >= _ROWS_PER_TERM * n_terms)


def _explicit_columns(
    task: Task, about: Columns, asked: Array | None, support: Callable[[], Array]
) -> tuple[Array, Array]:
    """Return the mask of the columns to hold dense, and the columns to report."""
    (m, d), widths = task.loss.data.A.shape, np.bincount(about.terms)[about.terms]
    is_narrow = widths <= _FEW_LEVELS
    if task.loss.is_survival or (
        m * d * d <= _MOST_PRODUCTS and (asked is None or is_narrow.all())
    ):
        return np.ones(d, bool), np.arange(d) if asked is None else asked
    if m * int(np.count_nonzero(is_narrow)) ** 2 > _MOST_PRODUCTS:
        is_narrow[:] = False
    if asked is None:
        asked = np.flatnonzero(is_narrow if is_narrow.any() else support())
    is_explicit = is_narrow | (about.may_be_reference & np.isin(about.terms, about.terms[asked]))
    is_explicit[asked] = True
    return is_explicit, asked


def _design(task: Task, about: Columns, is_explicit: Array) -> Design:
    (A, _), count = task.loss.predictor, int(np.count_nonzero(is_explicit))
    cause = f"columns asks for {count:,} columns of {A.shape[0]:,} rows"
    memory.require_floats(_COPIES * count * A.shape[0], cause, "ask for fewer at a time")
    explicit = some_columns(A, np.flatnonzero(is_explicit)).forward(np.eye(count))
    absorbed = None if is_explicit.all() else some_columns(A, np.flatnonzero(~is_explicit))
    has_intercept = task.loss.data.fit_intercept
    return Design(
        explicit, absorbed, about.may_be_reference[is_explicit], has_intercept, task.system
    )


def _are_nested(task: Task, clusters: Array) -> Array:
    """Return the mask of the columns whose nonzeros all lie in one cluster.

    Give each cluster two random numbers. Weighted by a column, their covariance is zero only if
    that column touches one cluster.
    """
    data, rng = task.loss.data, np.random.default_rng(0)
    first, second = rng.uniform(1, 2, (2, clusters.max() + 1)).take(clusters, axis=1)
    rows = rng.uniform(1, 2, clusters.size) * (data.all_weights > 0)
    sums = data.A.adjoint(np.array([rows, rows * first * second, rows * first, rows * second]))
    return abs(sums[0] * sums[1] - sums[2] * sums[3]) < _ROUNDING * sums[0] ** 2


def _table(batches: Iterable[Effects], noise: Noise, request: Request, nested: int) -> Array:
    """Return five rows: the estimates, standard errors, lower and upper ends, and p-values."""
    from scipy.special import stdtr, stdtrit

    found = [np.empty((3, 0))]
    for effects in batches:
        is_estimable = effects.variances < np.inf
        effects = effects._replace(variances=np.where(is_estimable, effects.variances, 0))
        if request.clusters is not None:
            spread = variances.by_clusters(effects, noise, request.clusters, nested)
        else:
            rules = {None: variances.guarded, True: variances.by_rows, False: variances.by_model}
            spread = rules[request.robust](effects, noise)
        found.append(np.array([effects.values, *variances.standard_errors(*spread, is_estimable)]))
    values, errors, df = np.hstack(found)
    with np.errstate(divide="ignore"):  # An exact fit has standard errors of zero.
        statistics = np.divide(abs(values), errors, where=values != 0, out=0 * values)
    reach = stdtrit(df, (1 + request.level) / 2) * errors
    return np.array([values, errors, values - reach, values + reach, 2 * stdtr(df, -statistics)])


def _classical_table(
    task: Task, about: Columns, is_explicit: Array, request: Request, nested: int
) -> tuple[Array, Array]:
    """Return `_table` for the fit of all the columns, and the mask of the references in it."""
    loss: Any = task.loss.glm or SquaresLoss.of(task.loss)
    design, chosen = _design(task, about, is_explicit), np.cumsum(is_explicit)[request.columns] - 1
    if loss.is_survival:
        fit = hazards.fit(loss, design)
    else:
        is_absorbed = ~is_explicit & ~about.may_be_reference & (loss.data.A.norms.squared > 0)
        fit = classical.fit(loss, design, int(np.count_nonzero(is_absorbed)), request.robust)
    batches = gaussian.batches(chosen.size, fit.u.size)
    table = _table((fit.effects(chosen[part]) for part in batches), fit.noise, request, nested)

    dispersion = fit.noise.model_dispersion if request.robust is False else fit.noise.dispersion
    for i, bound in one_sided.bounds(loss, fit, design.explicit, chosen, dispersion, request.level):
        table[_ESTIMATE, i] = bound.estimate
        if request.clusters is None:  # The likelihood takes the rows for independent.
            table[_LOWER if fit.x[chosen[i]] > 0 else _UPPER, i] = bound.finite_end
            table[_P_VALUE, i] = bound.p_value
    return table, fit.basis.is_reference[chosen]


def infer(task: Task, about: Columns, support: Callable[[], Array], request: Request) -> Inference:
    """Return the inference that was asked for. `support` gives a sparse fit's columns as a mask."""
    require_suitable(task)
    request, d = _checked(request, task.loss.data.all_weights), about.names.size
    is_nested = (
        np.zeros(d, bool) if request.clusters is None else _are_nested(task, request.clusters)
    )
    nested = int(np.count_nonzero(is_nested & ~about.may_be_reference))

    if _supports_every_column(task, about):
        is_explicit, columns = _explicit_columns(task, about, request.columns, support)
        chosen = request._replace(columns=columns)
        table, is_reference = _classical_table(task, about, is_explicit, chosen, nested)
        is_matrix = about.terms[-1] + 1 == d
        is_only_support = is_matrix and not is_explicit.all()
    else:
        references = about.may_be_reference & task.loss.data.fit_intercept
        columns, noise, batches = gaussian.effects(
            task, support(), references, about.terms, request.columns, request.robust
        )
        table, is_reference = _table(batches, noise, request, nested), references[columns]
        is_only_support = columns.size < d

    # One cluster cannot show how much its own effect varies.
    table[_ERROR:, is_nested[columns]] = [[np.inf], [-np.inf], [np.inf], [1]]
    table[_ESTIMATE, is_reference] = 0
    n_tests = int(np.count_nonzero(~is_reference))
    if request.columns is None and is_only_support:
        n_tests = d  # The data chose the support among all the columns.
    names = about.names[columns]
    estimate, error, lower, upper, p_value = table
    return Inference(
        columns,
        names,
        estimate,
        error,
        lower,
        upper,
        p_value,
        request.level,
        max(n_tests, 1),
        is_reference,
    )
