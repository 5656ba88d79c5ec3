"""When a loop is compiled whole.

On a small problem, Python's overhead is most of a step. But compiling a loop takes seconds, and
most programs never take enough steps to win them back. So a loop runs in Python, around the same
kernels, until the overhead in this process has cost about as much as compiling would. Once it is
in the cache on disk, later processes use it from their first step.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

from .._runtime import costs
from .jit import compiled_form, is_ready, kernel


def small_form(model: Any, step_cost: float) -> Any:
    """The model as records, if its steps are small enough to gain from that; else None."""
    return compiled_form(model) if step_cost < costs.COMPILE_BELOW_COST else None


class Loop:
    """A function of a model, a state, the most steps and a tolerance, that returns its steps."""

    def __init__(self, function: Callable[..., int]) -> None:
        self._python, self._compiled = function, kernel(function)
        self._steps: Counter[type] = Counter()

    def __call__(self, kind: type, *arguments: Any) -> int:
        """Run a model in `small_form`. Each `kind` of inverse in it is compiled on its own."""
        repays = self._steps[kind] >= costs.COMPILE_AFTER_STEPS
        if repays or is_ready(self._compiled, *arguments):
            return self._compiled(*arguments)
        steps = self._python(*arguments)
        self._steps[kind] += steps
        return steps
