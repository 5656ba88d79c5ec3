"""Optimizers for PySINDy. They need the extra "sindy"."""

from .._inputs import checks

checks.extra("pysindy", "sindy", "sr3nb.sindy")

from ._optimizer import SR3Optimizer  # noqa: E402
from ._stable import StableOptimizer  # noqa: E402

__all__ = ["SR3Optimizer", "StableOptimizer"]

# Pickles then name this module, so the private ones are free to move.
SR3Optimizer.__module__ = StableOptimizer.__module__ = __name__
