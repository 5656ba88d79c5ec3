"""A regularizer made of the user's own functions."""

from collections.abc import Callable
from typing import Any

from .._inputs import checks
from .._penalties.custom import CustomPenalty
from .base import Regularizer


class Custom(Regularizer):
    """Your own regularizer, from plain or jitted functions.

    Parameters
    ----------
    value : callable
        ``value(w)`` returns R(w).
    prox : callable
        ``prox(z, alpha)`` returns a global minimiser of ``alpha R(u) + ||u - z||^2 / 2``.
    convex : bool, default False
        Whether R is convex. It is taken on trust.

    Examples
    --------
    >>> ridge = Custom(lambda w: w @ w / 2, lambda z, alpha: z / (1 + alpha), convex=True)
    >>> ridge.prox([3.0, -1.0], 1.0).tolist()
    [1.5, -0.5]
    """

    def __init__(
        self, value: Callable[..., Any], prox: Callable[..., Any], convex: bool = False
    ) -> None:
        for name, function in ("value", value), ("prox", prox):
            if not callable(function):
                raise TypeError(f"{name} must be a function, got {function!r}")
        convex = checks.flag("convex", convex)
        self._store(CustomPenalty(value, prox, convex), value=value, prox=prox, convex=convex)
