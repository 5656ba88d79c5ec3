"""A kappa for each term of a table, as a problem that the solver can take.

With the diagonal C whose entries are the roots of the kappas, and w' = C w,

    alpha ||w||_1 + sum_j kappa_j / 2 (x_j - w_j)^2  =  alpha ||C^-1 w'||_1 + 1/2 ||C x - w'||^2.

So the solver is given that C, a kappa of 1, and a weighted 1-norm.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._inputs import checks
from .._inputs.tables.encoding import Layout, name_of_term
from ..regularizers.base import Regularizer
from ..regularizers.penalties import L1


def why_unsupported(layout: Layout | None, regularizer: Regularizer, C: Any) -> str | None:
    """Return what rules out a kappa for each term, or None if nothing does."""
    if layout is None:
        return "an X that is not a table with a factor or an interaction"
    if C is not None:
        return "C"
    return None if isinstance(regularizer, L1) else repr(regularizer)


def diagonal_of_c(kappas: Mapping[Any, Any], layout: Layout) -> np.ndarray:
    """Return the root of each column's kappa, given the user's kappa for each term."""
    given = {name_of_term(k) if isinstance(k, tuple) else str(k): kappas[k] for k in kappas}
    if unknown := [name for name in given if name not in layout.names]:
        raise ValueError(f"kappa names {unknown[0]!r}, which is not among the terms {layout.names}")
    if absent := [name for name in layout.names if name not in given]:
        raise ValueError(f"kappa has no value for the term {absent[0]!r}; give one for each term")
    values = [checks.number(f"kappa[{name!r}]", given[name], strict=True) for name in layout.names]
    return np.sqrt(layout.spread(np.array(values)))


def for_diagonal_c(regularizer: Any, diagonal: np.ndarray) -> Regularizer:
    """Return the 1-norm of w' that equals this 1-norm of w."""
    weights = np.ones(diagonal.size) if regularizer.weights is None else regularizer.weights
    if np.shape(weights)[:1] not in ((), diagonal.shape):
        raise ValueError(
            f"weights has shape {weights.shape}, but coef_ has {diagonal.size} entries"
        )
    return L1(weights=(np.transpose(weights) / diagonal).T, positive=regularizer.positive)
