"""From the arguments of a `Problem` to a `Task`. Input is checked once, here."""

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


def _flat(given: Any, own: tuple[int, ...]) -> Any:
    """An array in the operator's own shape is one target, unless it could be several."""
    is_own = getattr(given, "shape", None) == own and own[0] != math.prod(own)
    return given.reshape(-1) if is_own else given


def _data(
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
    rows = to_rows(b).astype(np.result_type(b, dtype), copy=False)
    checks.squares("b", vectors.dot(rows, rows), b)
    memory.require("A", A.shape, math.prod(targets))
    if offset is not None:
        offset = to_rows(checks.offset(offset, (m, *targets), rows.dtype)).astype(rows.dtype)
        checks.squares("offset", vectors.dot(offset, offset), offset)
    if checks.flag("fit_intercept", fit_intercept) and A.structure.real_linear:
        raise ValueError(
            "fit_intercept is not supported with an A that is linear over the reals only"
        )
    weights = checks.sample_weight(sample_weight, m)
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
    if trim > 0 and not bound.can_trim:
        raise ValueError("trim is not supported with this loss, which is not a sum over the rows")


def _trimmed_weight(data: Data, trim: float) -> float:
    """Where the weights count rows, so does this."""
    whole = data.observations == data.total_weight
    weight = round(trim * data.total_weight) if whole else trim * data.total_weight
    if weight >= data.total_weight:
        raise ValueError(
            f"trim must be below 1 and leave a row of the {data.A.shape[0]}, got {trim!r}"
        )
    return weight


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
) -> Task:
    threads = checks.threads(n_threads)
    given, A = A, as_operator("A", A, threads)
    if own := declared_shape(given, "dimsd", A.shape[0]):
        b, sample_weight, offset = (_flat(each, own) for each in (b, sample_weight, offset))
    d = A.shape[1]
    C = IdentityOperator(d) if C is None else as_operator("C", C, threads)
    if C.shape[1] != d:
        raise ValueError(f"C has {C.shape[1]} columns, but A has {d}")
    least = complex if A.is_complex or C.is_complex else float
    data = _data(A, b, loss, sample_weight, offset, fit_intercept, least)
    bound, trim, dtype = bind_loss(loss, data), checks.number("trim", trim), data.b.dtype
    bound.check()
    _refuse_row_options(bound, trim)
    if data.offset is not None and not np.isfinite(bound.null_deviance):
        raise ValueError("the loss overflows at x = 0; offset is too large for its link")
    if constraints is not None and dtype.kind == "c":
        raise ValueError("constraints are not supported with complex data")
    targets = int(np.prod(bound.x_shape[1:]))
    polyhedron, trimmed = as_polyhedron(constraints, d, targets), _trimmed_weight(data, trim)
    n_starts = None if n_starts is None else checks.integer("n_starts", n_starts)
    if kappa is None:
        # Where A or C is zero the rule says nothing, and any kappa will do.
        top, bottom = bound.design.norms.total, C.norms.total
        kappa = top / bottom if top and bottom else 1.0
    kappa = checks.number("kappa", kappa, strict=True)
    system = System(bound.design, C, kappa, linear_solver, targets)
    return Task(bound, system, dtype, polyhedron, trimmed, n_starts, threads=threads).compressed()
