"""Regressions of which some share their coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._inputs import checks, dask_frames
from .._models import tasks
from .._models.options import refuse, without_defaults
from .._operators.convert import as_operator
from ..result import Result


@dataclass(frozen=True, eq=False, repr=False)
class FusedTasks(Result):
    """A `Result` whose `x` has one row for each task, and `w` one for each pair of tasks.

    Attributes
    ----------
    labels : ndarray of int, shape (k,)
        Tasks share a label if a chain of zero rows of w links them.
    refitted : ndarray, shape (k, n)
        Each task's fit to the pooled rows of its group, under the same loss, weights and
        constraints, and without the outliers.
    distances : ndarray, shape (k, k)
        The norms of the rows of w, which are exactly zero between fused tasks.
    """

    labels: np.ndarray
    refitted: np.ndarray
    distances: np.ndarray


def _matrix(name: str, given: Any) -> Any:
    stored = as_operator(name, given, 1).stored
    if stored is None:
        raise TypeError(f"{name} must be a dense or sparse matrix, not an operator")
    return stored.matrix


def _checked(As: Sequence[Any], bs: Sequence[ArrayLike]) -> tuple[list[Any], list[np.ndarray]]:
    """Return the tasks' matrices in CSR form and their targets, once their shapes agree."""
    if len(As) != len(bs) or len(As) < 2:
        raise ValueError(f"As and bs must hold two tasks or more each, got {len(As)} and {len(bs)}")
    pairs = enumerate(zip(As, bs, strict=True))
    read = [dask_frames.read_together({f"As[{i}]": A, f"bs[{i}]": b}) for i, (A, b) in pairs]
    As, bs = zip(*read, strict=True)
    matrices = [_matrix(f"As[{i}]", A) for i, A in enumerate(As)]
    targets = [checks.array(f"bs[{i}]", b) for i, b in enumerate(bs)]
    for i, (A, b) in enumerate(zip(matrices, targets, strict=True)):
        if A.shape[1] != matrices[0].shape[1]:
            raise ValueError(
                f"the tasks differ in width: As[{i}] has {A.shape[1]} columns, "
                f"but As[0] has {matrices[0].shape[1]}"
            )
        if b.shape != A.shape[:1]:
            raise ValueError(f"bs[{i}] has shape {b.shape}, but As[{i}] has {A.shape[0]} rows")
    return [sp.csr_array(A) for A in matrices], targets


def fuse_tasks(
    As: Sequence[Any],
    bs: Sequence[ArrayLike],
    *,
    lam: float,
    kappa: float | None = None,
    **options: Any,
) -> FusedTasks:
    """Fit ``As[i] @ x[i] = bs[i]`` with the penalty ``lam * ||x[i] - x[j]||`` on each pair.

    Parameters
    ----------
    As : sequence of k dense or sparse matrices
        One matrix for each task. All have n columns, but they may differ in their number of rows.
    bs : sequence of k array_like
        Each task's targets.
    lam : float
        The weight of the penalty. A larger one fuses more tasks.
    kappa : float, optional
        By default a twenty-fifth of `Problem`'s, which makes it near 1 for seven tasks of 150 rows
        of unit variance.
    **options
        Those of `sr3nb.solve`, except `fit_intercept`. Options with an entry for each row take the
        rows of all the tasks, stacked in order, and `constraints` act on ``x.ravel()``.

    Returns
    -------
    FusedTasks
        The coefficients, the groups of fused tasks, and each group's pooled refit.

    Examples
    --------
    >>> import numpy as np
    >>> from sr3nb.applications import fuse_tasks
    >>> fused = fuse_tasks([np.eye(2)] * 3, [[1.0, 2.0], [1.2, 2.2], [9.0, 5.0]], lam=0.3, kappa=1)
    >>> fused.labels.tolist()
    [0, 0, 1]
    >>> fused.refitted.round(2).tolist()
    [[1.1, 2.1], [1.1, 2.1], [9.0, 5.0]]
    """
    matrices, targets = _checked(As, bs)
    options = without_defaults(options)
    refuse(options, ["fit_intercept"], "fused tasks; give each task a column of ones")
    result, labels, refitted, distances = tasks.fuse(matrices, targets, lam, kappa, options)
    return FusedTasks(**vars(result), labels=labels, refitted=refitted, distances=distances)
