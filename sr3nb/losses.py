"""Losses to put in the place of ``1/2 ||A x - b||^2``, through the argument `loss`.

With u an entry of ``A x + offset + intercept``, the named ones are sums of:

================ ==========================================================
"least_squares"  ``(u - b)^2 / 2``
"logistic"       ``log(1 + exp(u)) - b u``, for b in {0, 1}; -1 counts as 0
"poisson"        ``exp(u) - b u``, for b >= 0
"gamma"          ``u + b exp(-u)``, for b > 0
"huber"          ``Huber(1.35)``
================ ==========================================================

"multinomial" sums ``log(sum(exp(u))) - u[label]`` over the rows. b holds labels, or each class's
share of each row, and x has a column for each class in sorted order.

"cox" is minus the log of Cox's partial likelihood, with Efron's ties. b has the columns time and
event, which is 1 or, for a censored time, 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ._inputs import checks
from ._losses import custom, huber, tweedie
from ._losses.base import Data, Loss

__all__ = ["CustomLoss", "Huber", "Tweedie"]


class _ParametrizedLoss:
    """A loss with arguments of its own."""

    _form: ClassVar[type[Loss]]

    def _loss(self, data: Data) -> Loss:
        raise NotImplementedError


@dataclass(frozen=True)
class Huber(_ParametrizedLoss):
    """Half the square of each residual up to `delta`, and linear beyond."""

    delta: float = 1.35
    _form = huber.Huber

    def __post_init__(self) -> None:
        checks.number("delta", self.delta, strict=True)

    def _loss(self, data: Data) -> Loss:
        return huber.Huber(data, float(self.delta))


@dataclass(frozen=True)
class Tweedie(_ParametrizedLoss):
    """For amounts with the mean ``exp(u)``, whose variance is in proportion to ``mean^power``.

    The loss is ``mean^(2 - power) / (2 - power) - b mean^(1 - power) / (1 - power)``. A `power` of
    1 is "poisson", and 2 is "gamma". Between them, b may hold exact zeros, as insurance claims do.
    Above 2 the loss is not convex.
    """

    power: float
    _form = tweedie.Tweedie

    def __post_init__(self) -> None:
        checks.number("power", self.power, low=1)

    def _loss(self, data: Data) -> Loss:
        return tweedie.Tweedie(data, float(self.power))


@dataclass(frozen=True)
class CustomLoss(_ParametrizedLoss):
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
    _form = custom.Smooth

    def __post_init__(self) -> None:
        checks.flag("convex", self.convex)
        for name in "value", "gradient":
            if not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function, got {getattr(self, name)!r}")

    def _loss(self, data: Data) -> Loss:
        function = custom.checked(self.value, self.gradient, data)
        return custom.Smooth(data, function, bool(self.convex))


def loss_class(loss: Any) -> type[Loss]:
    """The class of the solver's form of the argument `loss`."""
    if isinstance(loss, _ParametrizedLoss):
        return loss._form  # noqa: SLF001
    if not isinstance(loss, str):
        raise TypeError(f"loss must be a name or an object such as sr3nb.Huber(), got {loss!r}")
    if loss == "tweedie":
        raise ValueError("loss='tweedie' needs a power; give loss=sr3nb.Tweedie(1.5), for one")
    return Loss.named[checks.choice("loss", loss, sorted(Loss.named))]


def bind_loss(loss: Any, data: Data) -> Loss:
    return loss._loss(data) if isinstance(loss, _ParametrizedLoss) else loss_class(loss)(data)  # noqa: SLF001
