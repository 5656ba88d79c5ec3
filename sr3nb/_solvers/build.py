"""Build a `Task` from the arguments of a `Problem`. Input is checked once, here."""

import math
from typing import Any

import numpy as np

from .._inputs import checks, memory
from .._kernels import vectors
from .._linalg.system import System
from .._losses.base import Data, Loss
from .._operators.base import IdentityOperator, Operator
from .._operators.convert import as_operator
from .._operators.derived import declared_shape
from .._runtime.layout import to_rows
from ..losses import bind_loss, loss_class
from .polyhedron import as_polyhedron
from .task import Task


def _flattened(given: Any, output_shape: tuple[int, ...]) -> Any:
    """Flatten an array in the shape of a PyLops operator's output, unless that shape is (m, 1)."""
    is_ambiguous = output_shape[0] == math.prod(output_shape)
    has_that_shape = getattr(given, "shape", None) == output_shape
    return given.reshape(-1) if has_that_shape and not is_ambiguous else given


def _checked_data(
    A: Operator, b: Any, loss: Any, sample_weight: Any, offset: Any, fit_intercept: bool, dtype: Any
) -> Data:
    m, b = A.shape[0], loss_class(loss).responses("b", b)
    targets = loss_class(loss).targets_of(b)
    if b.ndim not in (1, 2) or len(b) != m:
        raise ValueError(
            f"b has shape {b.shape}; with the {m} rows of A it must be ({m},) or ({m}, k)"
        )
    if b.size == 0:
        raise ValueError(f"b is empty: it has shape {b.shape}")
    if loss_class(loss).has_nonnegative_target:
        sample_weight, offset = checks.without_unexposed("b", b, sample_weight, offset)
    weights = checks.sample_weight(sample_weight, m)
    rows = to_rows(b).astype(np.result_type(b, dtype), copy=False)
    if (
        weights is not None
    ):  # A rate with no exposure is 0 / 0. It has no say, so any value will do.
        np.copyto(rows, rows[:, [weights.argmax()]], where=np.isnan(rows) & (weights == 0))
    checks.sum_of_squares("b", vectors.dot(rows, rows), rows)
    memory.require("A", A.shape, math.prod(targets))
    if offset is not None:
        offset = to_rows(checks.offset(offset, (m, *targets), rows.dtype)).astype(rows.dtype)
        checks.sum_of_squares("offset", vectors.dot(offset, offset), offset)
        if loss_class(loss).has_nonnegative_target:
            checks.log_exposures(offset, rows)
    if checks.flag("fit_intercept", fit_intercept) and A.structure.real_linear:
        raise ValueError(
            "fit_intercept is not supported with an A that is linear over the reals only"
        )
    return Data(A, rows, targets, weights, offset, bool(fit_intercept))


def _refuse_row_options(bound: Loss, trim: float) -> None:
    data = bound.data
    given = {
        "trim": trim > 0,
        "sample_weight": data.weights is not None,
        "offset": data.offset is not None,
        "fit_intercept": data.fit_intercept,
    }
    for name, is_given in given.items():
        if is_given and not bound.has_rows:
            raise ValueError(f"{name} is not supported with a CustomLoss, which has no rows")
    if trim > 0 and not bound.sums_over_rows:
        raise ValueError("trim is not supported with this loss, which is not a sum over the rows")


def _trimmed_weight(data: Data, trim: float) -> float:
    """Return the total weight to trim, rounded to an integer if the weights are counts."""
    whole = data.observations == data.total_weight
    weight = round(trim * data.total_weight) if whole else trim * data.total_weight
    if weight >= data.total_weight:
        raise ValueError(
            f"trim must be below 1 and leave a row of the {data.A.shape[0]}, got {trim!r}"
        )
    return weight


def _default_kappa(A: Operator, C: Operator) -> float:
    """Return ``||A||_F^2 / ||C||_F^2``. If either is zero, any kappa will do."""
    return A.norms.total / C.norms.total if A.norms.total and C.norms.total else 1.0


def build_task(
    A: Any,
    b: Any,
    *,
    C: Any = None,
    kappa: float | None = None,
    linear_solver: str = "auto",
    loss: Any = "least_squares",
    constraints: Any = None,
    trim: float = 0.0,
    n_threads: int | None = None,
    sample_weight: Any = None,
    offset: Any = None,
    fit_intercept: bool = False,
    n_starts: int | None = None,
    one_solve: bool = False,
) -> Task:
    """Check the arguments, which but for `one_solve` are those of `Problem`, and return their task.

    With `one_solve`, plain least squares is set up for a single solve; see `Task.for_many_solves`.
    """
    threads = checks.threads(n_threads)
    given, A = A, as_operator("A", A, threads)
    m, d = A.shape
    if shape := declared_shape(given, "dimsd", m):
        b, sample_weight, offset = (_flattened(each, shape) for each in (b, sample_weight, offset))
    C = IdentityOperator(d) if C is None else as_operator("C", C, threads)
    if C.shape[1] != d:
        raise ValueError(f"C has {C.shape[1]} columns, but A has {d}")

    operator_dtype = complex if A.is_complex or C.is_complex else float
    data = _checked_data(A, b, loss, sample_weight, offset, fit_intercept, operator_dtype)
    loss = bind_loss(loss, data._replace(threads=threads))
    trim = checks.number("trim", trim)
    loss.check()
    _refuse_row_options(loss, trim)
    if data.offset is not None and not np.isfinite(loss.null_deviance):
        raise ValueError("the loss overflows at x = 0; offset is too large for its link")

    dtype, targets = data.b.dtype, math.prod(loss.x_shape[1:])
    if constraints is not None and dtype.kind == "c":
        raise ValueError("constraints are not supported with complex data")
    polyhedron = as_polyhedron(constraints, d, targets)
    trimmed = _trimmed_weight(data, trim)
    n_starts = None if n_starts is None else checks.integer("n_starts", n_starts)

    if kappa is None:
        kappa = _default_kappa(loss.design, C) * loss.kappa_factor
    kappa = checks.number("kappa", kappa, strict=True)
    one_solve = one_solve and loss.is_quadratic and polyhedron is None and not trimmed
    may_copy = loss.glm is not None and A.remote is None
    system = System(
        loss.design, C, kappa, linear_solver, targets, may_copy=may_copy, one_solve=one_solve
    )
    return Task(loss, system, dtype, polyhedron, trimmed, n_starts, threads=threads).compressed()
