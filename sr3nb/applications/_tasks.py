"""Regressions of which some share their coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from .. import _checks
from .._linear import least_squares
from ..operators import PairwiseDifferences
from ..operators._maps.convert import as_map
from ..problem import solve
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
        Each task's least-squares fit to the pooled rows of its group.
    distances : ndarray, shape (k, k)
        The norms of the rows of w, which are exactly zero between fused tasks.
    """

    labels: np.ndarray
    refitted: np.ndarray
    distances: np.ndarray


def _checked(As: Sequence[Any], bs: Sequence[ArrayLike]) -> tuple[list[Any], list[np.ndarray]]:
    if len(As) != len(bs) or len(As) < 2:
        raise ValueError(f"As and bs must hold two tasks or more each, got {len(As)} and {len(bs)}")
    matrices = [as_map(f"As[{i}]", A, 1).matrix for i, A in enumerate(As)]
    targets = [_checks.array(f"bs[{i}]", b) for i, b in enumerate(bs)]
    for i, (A, b) in enumerate(zip(matrices, targets, strict=True)):
        if A is None:
            raise TypeError(f"As[{i}] must be a dense or sparse matrix, not an operator")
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
    `Problem`'s, which makes it near 1 for seven tasks of 150 rows of unit variance.
    """
    matrices, targets = _checked(As, bs)
    k, n = len(matrices), matrices[0].shape[1]
    A, C = (
        as_map(
            "As", sp.block_diag(matrices, format="csr"), _checks.threads(options.get("n_threads"))
        ),
        PairwiseDifferences(k, n),
    )
    if kappa is None:
        kappa = A.squared_norm / (2 * C.shape[0]) / 25 or 1.0
    R = Group(np.arange(C.shape[0]) // n)
    result = solve(A, np.concatenate(targets), R, lam=lam, kappa=kappa, C=C, **options)
    x, w = result.x.reshape(k, n), result.w.reshape(-1, n)
    distances = np.zeros((k, k))
    distances[np.triu_indices(k, 1)] = np.linalg.norm(w, axis=1)
    distances += distances.T
    count, labels = connected_components(distances == 0, directed=False)
    refitted = np.empty_like(x)
    for label in range(count):
        members = np.flatnonzero(labels == label)
        pooled = sp.vstack([matrices[i] for i in members], format="csr")
        refitted[members] = least_squares.solve(
            pooled, np.concatenate([targets[i] for i in members])
        )
    fields = {**vars(result), "x": x, "w": w}
    return FusedTasks(**fields, labels=labels, refitted=refitted, distances=distances)
