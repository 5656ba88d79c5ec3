"""Losses to put in the place of ``1/2 ||A x - b||^2``, through the argument `loss`.

With u an entry of A x, the named ones are sums of:

================ ==========================================================
"least_squares"  ``(u - b)^2 / 2``
"logistic"       ``log(1 + exp(u)) - b u``, for b in {0, 1}; -1 counts as 0
"poisson"        ``exp(u) - b u``, for b >= 0
"huber"          ``Huber(1.35)``
================ ==========================================================
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _checks
from ._kernels import losses as kernels
from ._solve.losses import Pointwise, Smooth
from ._solve.task import LeastSquares

__all__ = ["CustomLoss", "Huber"]


@dataclass(frozen=True)
class Huber:
    """Half the square of each residual up to `delta`, and linear beyond."""

    delta: float = 1.35

    def __post_init__(self) -> None:
        _checks.number("delta", self.delta, strict=True)


@dataclass(frozen=True)
class CustomLoss:
    """Your own smooth loss, which may be nonlinear in x.

    `b` then only gives the number of targets, and `A` gives the shape of x, the default kappa and
    the preconditioner: pass the design, or a typical Jacobian of the model.

    Parameters
    ----------
    value, gradient : callable
        ``value(x)`` is the loss, or inf outside its domain; ``gradient(x)`` has the shape of x.
    convex : bool
        Whether the loss is convex. It is taken on trust.
    """

    value: Callable[[np.ndarray], float]
    gradient: Callable[[np.ndarray], np.ndarray]
    convex: bool = False

    def __post_init__(self) -> None:
        _checks.flag("convex", self.convex)
        for name in "value", "gradient":
            if not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function, got {getattr(self, name)!r}")


def _bind(loss: Any, b: np.ndarray, targets: tuple[int, ...]) -> Any:
    """The solver's form of `loss` for these data, which have one row a target."""
    if isinstance(loss, Pointwise):
        return loss
    if not isinstance(loss, Huber | CustomLoss):
        if not isinstance(loss, str):
            raise TypeError(f"loss must be a name, a Huber or a CustomLoss, got {loss!r}")
        _checks.choice("loss", loss, ("least_squares", "logistic", "poisson", "huber"))
    if loss == "least_squares":
        return LeastSquares(b)
    if b.dtype.kind == "c":
        raise ValueError(f"loss={loss!r} is not supported with complex data")
    if isinstance(loss, CustomLoss):
        return Smooth(loss.value, loss.gradient, bool(loss.convex), targets)
    weights = np.ones(b.shape[1])
    if loss == "logistic":
        if not (np.isin(b, (0, 1)).all() or np.isin(b, (-1, 1)).all()):
            raise ValueError("b must hold labels 0 and 1, or -1 and 1, for loss='logistic'")
        return Pointwise(kernels.LOGISTIC, 0.0, (b > 0).astype(float), weights)
    if loss == "poisson":
        if b.min() < 0:
            raise ValueError("b must not be negative for loss='poisson'")
        return Pointwise(kernels.POISSON, 0.0, b, weights)
    return Pointwise(kernels.HUBER, float((Huber() if loss == "huber" else loss).delta), b, weights)
