"""A regularizer made of the user's own functions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks
from .base import Regularizer


class Custom(Regularizer):
    """Your own regularizer, from plain or jitted functions.

    Parameters
    ----------
    value : callable
        ``value(w)`` returns R(w).
    prox : callable
        ``prox(z, alpha)`` returns a global minimiser of ``alpha R(u) + ||u - z||^2 / 2``.
    convex : bool
        Whether R is convex. It is taken on trust.
    """

    def __init__(
        self, value: Callable[..., Any], prox: Callable[..., Any], convex: bool = False
    ) -> None:
        for name, function in ("value", value), ("prox", prox):
            if not callable(function):
                raise TypeError(f"{name} must be a function, got {function!r}")
        self._keep(value=value, prox=prox, convex=_checks.flag("convex", convex))

    @property
    def convex(self) -> bool:
        return bool(self._arguments["convex"])

    def _value(self, w: np.ndarray) -> float:
        value = _checks.numeric("the output of value", self._arguments["value"](w.copy()))
        if value.size != 1 or value.dtype.kind == "c" or np.isnan(value).any():
            raise ValueError(f"value must return one real number other than NaN, got {value}")
        return float(value.item())

    def _prox(self, z: np.ndarray, alpha: float) -> tuple[np.ndarray, float]:
        output = self._arguments["prox"](z.copy(), alpha)
        w = _checks.array("the output of prox", output, real=z.dtype.kind != "c")
        if w.shape != z.shape:
            raise ValueError(f"prox returned shape {w.shape} for z of shape {z.shape}")
        value = self._value(w)
        if np.isinf(value):
            raise ValueError("value is inf at a point that prox returned; allow for rounding")
        return w, value
