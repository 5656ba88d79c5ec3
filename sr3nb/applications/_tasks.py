"""Regressions of which some share their coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from .._inputs import checks, dask_frames
from .._models.options import refuse, usual_kappa, without_defaults
from .._operators.convert import as_operator
from ..operators import PairwiseDifferences
from ..problem import Problem, split_options
from ..regularizers.composite import Group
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
    if (stored := as_operator(name, given, 1).stored) is None:
        raise TypeError(f"{name} must be a dense or sparse matrix, not an operator")
    return stored.matrix


def _checked(As: Sequence[Any], bs: Sequence[ArrayLike]) -> tuple[list[Any], list[np.ndarray]]:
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

    The tasks may differ in their number of rows. `kappa` is by default a twenty-fifth of
    `Problem`'s, which makes it near 1 for seven tasks of 150 rows of unit variance. Options that
    speak of rows see those of the tasks one after another, and `constraints` act on ``x.ravel()``.
    """
    matrices, targets = _checked(As, bs)
    options = without_defaults(options)
    k, n = len(matrices), matrices[0].shape[1]
    refuse(options, ["fit_intercept"], "fused tasks; give each task a column of ones")
    A, C = sp.block_diag(matrices, format="csr"), PairwiseDifferences(k, n)
    b, settings = np.concatenate(targets), split_options(options)
    kappa = usual_kappa(A, C, settings) / 25 if kappa is None else kappa
    problem = Problem(A, b, C=C, kappa=kappa, **settings)
    result = problem.solve(Group(np.arange(C.shape[0]) // n), lam=lam, **options)
    x, w = result.x.reshape(k, n), result.w.reshape(-1, n)
    distances = np.zeros((k, k))
    distances[np.triu_indices(k, 1)] = np.linalg.norm(w, axis=1)
    distances += distances.T
    labels = connected_components(distances == 0, directed=False)[1]
    apart = np.not_equal.outer(labels, labels)[np.triu_indices(k, 1)]
    refitted = problem.refit(replace(result, w=np.repeat(1.0 * apart, n))).reshape(k, n)
    fields = {**vars(result), "x": x, "w": w}
    return FusedTasks(**fields, labels=labels, refitted=refitted, distances=distances)
