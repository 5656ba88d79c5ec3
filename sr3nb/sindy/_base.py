"""What the optimizers share."""

from typing import Any, Self

import numpy as np
from pysindy.optimizers import BaseOptimizer

from .._inputs import checks, memory
from .._runtime import limits, warnings
from .._sklearn import ConvergenceWarning
from ..regularizers.base import Regularizer
from ..regularizers.penalties import L0, L1, L2Squared

# PySINDy's "l2" is the sum of squares, not half of it.
_NAMED = {"l0": (L0, 1.0), "l1": (L1, 1.0), "l2": (L2Squared, 2.0)}


def require_memory(name: str, states: int, terms: int, floats: float, remedy: str) -> None:
    """Refuse a fit that would hold so many floats at once, if they exceed the memory limit."""
    if (needed := 8.0 * floats) > (limit := limits.memory_limit()):
        raise memory.TooLarge(
            f"{states:,} states with a library of {terms:,} terms are too many for {name}: it "
            f"needs about {needed / 1e9:,.1f} GB of memory, and the limit is {limit / 1e9:,.1f} "
            f"GB; {remedy}"
        )


class Optimizer(BaseOptimizer):
    reg_weight_lam: Any
    regularizer: Any

    def set_params(self, **parameters: Any) -> Self:
        """As in scikit-learn."""
        super().set_params(**parameters)
        return self

    def _regularizer(self, lengths: Any = None) -> tuple[Regularizer, float]:
        """R and lam. With `lengths`, a named convex R acts on the coefficients times those."""
        if isinstance(self.regularizer, Regularizer):
            return self.regularizer, checks.number("reg_weight_lam", self.reg_weight_lam)
        names = [*_NAMED, *(f"weighted_{name}" for name in _NAMED)]
        penalty, factor = _NAMED[
            checks.choice("regularizer", str(self.regularizer).lower(), names)[-2:]
        ]
        weights = checks.array("reg_weight_lam", self.reg_weight_lam, real=True)
        lam = checks.number("reg_weight_lam", weights.min())
        if lengths is not None:
            if weights.shape[-1:] not in ((), lengths.shape):
                raise ValueError(
                    f"reg_weight_lam has shape {weights.shape}, not (n_targets, {lengths.size})"
                )
            weights = weights / lengths**factor  # each of them is homogeneous of that degree
        return (penalty(weights=weights.T), factor) if weights.ndim else (penalty(), factor * lam)

    def fit(self, x_: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the library `x_` to the derivatives y. Rows with NaN are dropped, as in PySINDy."""
        x, y = checks.numeric("x_", x_), checks.numeric("y", y)
        if x.ndim != 2 or y.ndim not in (1, 2) or len(x) != len(y):
            raise ValueError(f"x_ has shape {x.shape} and y has {y.shape}; their rows must match")
        y, weights = y.reshape(len(y), -1), checks.sample_weight(sample_weight, len(x))
        if np.isnan(x.sum() + y.sum()):
            whole = ~(np.isnan(x).any(axis=1) | np.isnan(y).any(axis=1))
            x, y, weights = x[whole], y[whole], None if weights is None else weights[whole]
        if x.size == 0:
            raise ValueError("x_ is empty, or has NaN in every row")
        lams, wanted = np.shape(self.reg_weight_lam), (y.shape[1], x.shape[1])
        if len(lams) == 2 and any(n not in (1, m) for n, m in zip(lams, wanted, strict=True)):
            raise ValueError(
                f"reg_weight_lam has shape {lams}, not (n_targets, n_features) = {wanted}"
            )
        self.Theta_ = x if weights is None else x * np.sqrt(weights)[:, None]  # as PySINDy's is
        self.intercept_, self.n_features_in_ = 0.0, x.shape[1]
        with warnings.given_as(ConvergenceWarning):
            self._reduce(x, y, weights)
        return self
