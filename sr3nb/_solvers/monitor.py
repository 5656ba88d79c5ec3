"""The step count of one solve, with its limit, callback and progress bar."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime.layout import Shape, from_rows

_PAUSE = 2e7  # Nanoseconds between a compiled loop's returns to Python, where Ctrl-C is seen.
_LEAST_STEP_COST = 5e3  # Nanoseconds that even the smallest step takes.


@dataclass(frozen=True)
class Step:
    """What a callback sees. The arrays are copies."""

    n_iter: int
    x: np.ndarray
    w: np.ndarray
    residual: float


class Monitor:
    """Counts the steps of a solve whose w has this `shape`, and shows them to the user."""

    def __init__(
        self,
        shape: Shape,
        max_iter: int,
        callback: Callable[[Step], Any] | None = None,
        bar: Any = None,
    ) -> None:
        self.n_iter, self.max_iter, self.interrupted = 0, max_iter, False
        self._targets, self._callback, self._bar = shape[1:], callback, bar

    @property
    def remaining(self) -> int:
        return 0 if self.interrupted else self.max_iter - self.n_iter

    def allowance(self, step_cost: float) -> int:
        """Return how many steps of this cost a loop may take before it reports."""
        return min(
            self.remaining,
            1 if self._callback else 1 + int(_PAUSE / (step_cost + _LEAST_STEP_COST)),
        )

    def report(self, steps: int, x: np.ndarray, w: np.ndarray, residual: float) -> None:
        """Count steps that have led to x and w. A callback may stop the solve by StopIteration."""
        self.n_iter += steps
        if self._bar is not None:
            self._bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            self._bar.update(steps)
        if self._callback and steps:
            x, w = (from_rows(rows, (-1, *self._targets)).copy() for rows in (x, w))
            try:
                self._callback(Step(self.n_iter, x, w, residual))
            except StopIteration:
                self.interrupted = True
