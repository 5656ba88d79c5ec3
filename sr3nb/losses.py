"""Losses to put in the place of ``1/2 ||A x - b||^2``, through the argument `loss`.

With u an entry of ``A x + offset + intercept``, the named ones are sums of:

================ ==========================================================
"least_squares"  ``(u - b)^2 / 2``
"logistic"       ``log(1 + exp(u)) - b u``, for b from 0 to 1, or -1 and 1
"poisson"        ``exp(u) - b u``, for b >= 0
"gamma"          ``u + b exp(-u)``, for b > 0
"huber"          ``Huber(1.35)``
================ ==========================================================

For "logistic", b holds labels, or proportions whose numbers of trials are the `sample_weight`.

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
from ._losses import cox, custom, huber, negative_binomial, tweedie
from ._losses.base import Data, Loss

__all__ = ["CustomLoss", "Huber", "NegativeBinomial", "Tweedie"]


class _ParametrizedLoss:
    """A public loss with arguments. `_bind` builds its `_loss_class` for some data."""

    _loss_class: ClassVar[type[Loss]]

    def _bind(self, data: Data) -> Loss:
        raise NotImplementedError


@dataclass(frozen=True)
class Huber(_ParametrizedLoss):
    """Huber's loss, which limits the influence of outliers in b.

    A residual r costs ``r^2 / 2`` up to ``|r| = delta``, and ``delta (|r| - delta / 2)`` beyond.

    Parameters
    ----------
    delta : float, default 1.35
        The positive residual, in the units of b, at which the loss turns linear. The default
        suits noise with a standard deviation of 1.

    Examples
    --------
    >>> import sr3nb
    >>> result = sr3nb.solve([[1], [1], [1]], [2, 2, 1000], lam=0, loss=Huber(1.0))
    >>> result.x.round(3).tolist()
    [2.5]
    """

    delta: float = huber.DELTA
    _loss_class = huber.HuberLoss

    def __post_init__(self) -> None:
        checks.number("delta", self.delta, strict=True)

    def _bind(self, data: Data) -> Loss:
        return huber.HuberLoss(data, float(self.delta))


@dataclass(frozen=True)
class Tweedie(_ParametrizedLoss):
    """Tweedie's loss, for amounts whose variance is in proportion to a power of their mean.

    With ``mean = exp(u)``, the loss is
    ``mean^(2 - power) / (2 - power) - b mean^(1 - power) / (1 - power)``.

    Parameters
    ----------
    power : float
        At least 1. A power of 1 is "poisson", and 2 is "gamma". Below 2, b may hold exact zeros,
        as insurance claims do. Above 2 the loss is not convex.

    Examples
    --------
    >>> import sr3nb
    >>> result = sr3nb.solve([[1], [1], [1]], [0, 1, 5], lam=0, loss=Tweedie(1.5))
    >>> np.exp(result.x).round(3).tolist()
    [2.0]
    """

    power: float
    _loss_class = tweedie.TweedieLoss

    def __post_init__(self) -> None:
        checks.number("power", self.power, low=1)

    def _bind(self, data: Data) -> Loss:
        return tweedie.TweedieLoss(data, float(self.power))


@dataclass(frozen=True)
class NegativeBinomial(_ParametrizedLoss):
    """The negative binomial loss, for counts that vary more than Poisson's law allows.

    With ``mean = exp(u)``, the loss is ``(b + theta) log(1 + mean / theta) - b u``.

    Parameters
    ----------
    theta : float
        Positive. The variance of a count is ``mean + mean^2 / theta``, so a large theta gives
        "poisson". statsmodels' `alpha` is its inverse.

    Examples
    --------
    >>> import sr3nb
    >>> result = sr3nb.solve([[1], [1], [1]], [0, 1, 5], lam=0, loss=NegativeBinomial(2))
    >>> np.exp(result.x).round(3).tolist()
    [2.0]
    """

    theta: float
    _loss_class = negative_binomial.NegativeBinomialLoss

    def __post_init__(self) -> None:
        checks.number("theta", self.theta, strict=True)

    def _bind(self, data: Data) -> Loss:
        return negative_binomial.NegativeBinomialLoss(data, float(self.theta))


@dataclass(frozen=True)
class StratifiedCox(_ParametrizedLoss):
    """Cox's loss, for a b whose third column numbers the strata. Only the estimators use it."""

    _loss_class = cox.StratifiedCoxLoss

    def _bind(self, data: Data) -> Loss:
        return cox.StratifiedCoxLoss(data)


@dataclass(frozen=True)
class CustomLoss(_ParametrizedLoss):
    """Your own smooth loss, which may be nonlinear in x.

    `b` then only gives the number of targets, and `A` gives the shape of x, the default kappa and
    the preconditioner: pass the design, or a typical Jacobian of the model.

    Parameters
    ----------
    value, gradient : callable
        ``value(x)`` is the loss, or inf outside its domain; ``gradient(x)`` has the shape of x.
    convex : bool, default False
        Whether the loss is convex. It is taken on trust.

    Examples
    --------
    >>> import sr3nb
    >>> loss = CustomLoss(lambda x: np.cosh(x - 2).sum(), lambda x: np.sinh(x - 2), convex=True)
    >>> sr3nb.solve([[1]], [0], lam=0, loss=loss).x.round(3).tolist()
    [2.0]
    """

    value: Callable[[np.ndarray], float]
    gradient: Callable[[np.ndarray], np.ndarray]
    convex: bool = False
    _loss_class = custom.FunctionLoss

    def __post_init__(self) -> None:
        checks.flag("convex", self.convex)
        for name in "value", "gradient":
            if not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function, got {getattr(self, name)!r}")

    def _bind(self, data: Data) -> Loss:
        function = custom.checked_function(self.value, self.gradient, data)
        return custom.FunctionLoss(data, function, bool(self.convex))


def loss_class(loss: Any) -> type[Loss]:
    """Return the subclass of `Loss` that the argument `loss` selects."""
    if isinstance(loss, _ParametrizedLoss):
        return loss._loss_class  # noqa: SLF001
    if not isinstance(loss, str):
        raise TypeError(f"loss must be a name or an object such as sr3nb.Huber(), got {loss!r}")
    if loss == "tweedie":
        raise ValueError("loss='tweedie' needs a power; give loss=sr3nb.Tweedie(1.5), for one")
    return Loss.named[checks.choice("loss", loss, sorted(Loss.named))]


def bind_loss(loss: Any, data: Data) -> Loss:
    """Return the `Loss` that the argument `loss` selects, for these data."""
    if isinstance(loss, _ParametrizedLoss):
        return loss._bind(data)  # noqa: SLF001
    return loss_class(loss)(data)
