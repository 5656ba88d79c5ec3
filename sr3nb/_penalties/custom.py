"""A penalty made of the user's own functions, whose outputs are checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._inputs import checks
from .base import Array, Penalty
from .entrywise import ONE_NORM


class FromFunctions(Penalty):
    def __init__(self, value: Callable[..., Any], prox: Callable[..., Any], convex: bool) -> None:
        self._value, self._prox, self.convex = value, prox, convex

    def value(self, w: Array) -> float:
        value = checks.numeric("the output of value", self._value(w.copy()))
        if value.size != 1 or value.dtype.kind == "c" or np.isnan(value).any():
            raise ValueError(f"value must return one real number other than NaN, got {value}")
        return float(value.item())

    def prox(self, z: Array, tau: float) -> tuple[Array, float]:
        w = checks.array("the output of prox", self._prox(z.copy(), tau), real=z.dtype.kind != "c")
        if w.shape != z.shape:
            raise ValueError(f"prox returned shape {w.shape} for z of shape {z.shape}")
        value = self.value(w)
        if np.isinf(value):
            raise ValueError("value is inf at a point that prox returned; allow for rounding")
        return w, value

    def for_grid(self) -> Penalty:
        return ONE_NORM  # nothing is known of its scale
