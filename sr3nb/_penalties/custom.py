"""The penalty behind `Custom`, which calls the user's own functions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._inputs import checks
from .base import Array, Penalty
from .entrywise import ONE_NORM


class CustomPenalty(Penalty):
    """R from two functions. They are given copies, and their outputs are checked."""

    def __init__(self, value: Callable[..., Any], prox: Callable[..., Any], convex: bool) -> None:
        self._value = value
        self._prox = prox
        self.convex = convex

    @property
    def has_units(self) -> bool:
        return True  # The user's functions may hold weights or bounds.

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
        return ONE_NORM  # Nothing is known of R's scale, so the 1-norm's grid serves.
