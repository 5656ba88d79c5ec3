"""Optimizers for PySINDy. They need the extra "sindy"."""

from .._inputs import checks

checks.extra("pysindy", "sindy", "sr3nb.sindy")

from ._optimizer import SR3Optimizer  # noqa: E402
from ._stable import StableOptimizer  # noqa: E402

__all__ = ["SR3Optimizer", "StableOptimizer"]

SR3Optimizer.__module__ = StableOptimizer.__module__ = __name__  # pickles name the public place
