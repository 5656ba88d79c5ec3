"""Losses to put in the place of ``1/2 ||A x - b||^2``, through the argument `loss`.

With u an entry of ``A x + offset + intercept``, the named ones are sums of:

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
from ._terms import custom, huber, logistic
from ._terms.base import Data, DataTerm

__all__ = ["CustomLoss", "Huber"]


class _Loss:
    """A loss with arguments of its own."""

    def _term(self, data: Data) -> DataTerm:
        raise NotImplementedError


@dataclass(frozen=True)
class Huber(_Loss):
    """Half the square of each residual up to `delta`, and linear beyond."""

    delta: float = 1.35

    def __post_init__(self) -> None:
        _checks.number("delta", self.delta, strict=True)

    def _term(self, data: Data) -> DataTerm:
        return huber.Huber(data, float(self.delta))


@dataclass(frozen=True)
class CustomLoss(_Loss):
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

    def _term(self, data: Data) -> DataTerm:
        function = custom.checked(self.value, self.gradient, data)
        return custom.Smooth(data, function, bool(self.convex))


class GuardedLogistic(_Loss):
    """For the classifier's refit. It is not public."""

    def _term(self, data: Data) -> DataTerm:
        return logistic.GuardedLogistic(data)


def term_of(loss: Any, data: Data) -> DataTerm:
    """The solver's form of the argument `loss`, bound to checked data."""
    if isinstance(loss, _Loss):
        term = loss._term(data)  # noqa: SLF001
    elif isinstance(loss, str):
        term = DataTerm.named[_checks.choice("loss", loss, sorted(DataTerm.named))](data)
    else:
        raise TypeError(f"loss must be a name or an object such as sr3nb.Huber(), got {loss!r}")
    term.check()
    return term
