"""Several regressions, whose coefficients are fused by a group penalty on each pair's difference.

The tasks are stacked into one problem with a block-diagonal A. C gives x[i] - x[j] for each pair
i < j, in the order of `numpy.triu_indices`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..operators import PairwiseDifferences
from ..problem import Problem, split_options
from ..regularizers.composite import Group
from ..result import Result
from .options import usual_kappa

# `Problem`'s default kappa is divided by this, which makes it near 1 for seven tasks of 150 rows of
# unit variance.
_KAPPA_DIVISOR = 25


class Fusion(NamedTuple):
    """A result with one row of x for each task, and the fields that `FusedTasks` adds to it."""

    result: Result
    labels: np.ndarray
    refitted: np.ndarray
    distances: np.ndarray


def fuse(
    matrices: list[Any],
    targets: list[np.ndarray],
    lam: float,
    kappa: float | None,
    options: dict[str, Any],
) -> Fusion:
    """Solve the stacked problem, group the tasks that it fuses, and refit each group."""
    n_tasks, width = len(matrices), matrices[0].shape[1]
    A = sp.block_diag(matrices, format="csr")
    C = PairwiseDifferences(n_tasks, width)
    settings = split_options(options)
    if kappa is None:
        kappa = usual_kappa(A, C, settings) / _KAPPA_DIVISOR
    problem = Problem(A, np.concatenate(targets), C=C, kappa=kappa, **settings)
    result = problem.solve(Group(np.arange(C.shape[0]) // width), lam=lam, **options)

    x, w = result.x.reshape(n_tasks, width), result.w.reshape(-1, width)
    pairs = np.triu_indices(n_tasks, 1)
    distances = np.zeros((n_tasks, n_tasks))
    distances[pairs] = np.linalg.norm(w, axis=1)
    distances += distances.T
    labels = connected_components(distances == 0, directed=False)[1]

    # The refit holds a difference at zero wherever w is zero, so w marks the pairs that are apart.
    apart = np.not_equal.outer(labels, labels)[pairs]
    refitted = problem.refit(replace(result, w=np.repeat(apart.astype(float), width)))
    return Fusion(replace(result, x=x, w=w), labels, refitted.reshape(n_tasks, width), distances)
