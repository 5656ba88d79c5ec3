"""The choice between running a solver's loop in Python and compiling it whole.

A loop is a `jit.shared` function, and `jit` shows how its one source can do both. Either way the
arithmetic is done by the same kernels, so the choice affects only the time:

1. A loop runs in Python if one of its parts cannot be given as a `jit.record`. So does a loop with
   costly steps: Python's overhead is small beside them, and they can then use threads and BLAS.
2. On a small problem Python's overhead is most of a step. But compiling a loop takes seconds, and
   most programs never take enough steps to win them back. So the loop runs in Python until the
   overhead in this process has cost about as much as compiling would, and is compiled then.
3. Once the loop is in the cache on disk, later processes use it from their first step.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

from .._runtime import costs
from .jit import HAS_INTERNALS, compiled_form, is_ready, kernel


def as_records_if_small(parts: Any, step_cost: float) -> Any:
    """Return a loop's parts as records, or None if rule 1 keeps the loop in Python.

    `step_cost` is in nominal nanoseconds.
    """
    return compiled_form(parts) if step_cost < costs.COMPILE_BELOW_COST else None


class Loop:
    """A `shared` function that returns the steps that it took, run by rules 2 and 3."""

    def __init__(self, function: Callable[..., int]) -> None:
        self._python = function
        self._compiled = kernel(function)  # Nothing is compiled until this is called.
        self._python_steps: Counter[type] = Counter()

    def __call__(self, kind: type, *arguments: Any) -> int:
        """Run the loop on the records that `as_records_if_small` returned.

        `kind` is the class of their preconditioner. Each kind needs a compilation of its own, so
        its steps are counted apart.
        """
        repays = self._python_steps[kind] >= costs.COMPILE_AFTER_STEPS
        if HAS_INTERNALS and (repays or is_ready(self._compiled, *arguments)):
            return self._compiled(*arguments)
        steps = self._python(*arguments)
        self._python_steps[kind] += steps
        return steps
