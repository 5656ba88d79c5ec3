"""Sparse relaxed regularized regression (SR3), accelerated by Numba.

SR3 gives the regularizer R a variable w of its own, and ties it to C x by a quadratic penalty::

    minimise over x, w:   1/2 ||A x - b||^2  +  lam R(w)  +  kappa/2 ||C x - w||^2

`solve` solves one such problem. `Problem` keeps its work for further solves, paths, refits and
subsets. The regularizers and the other losses are exported here too, and these modules hold more:

================ ==================================================================
`applications`   images, matrix completion, piecewise constant signals, fused tasks
`operators`      differences, convolutions and other choices of A and C
`theory`         the paper's formulas for the conditioning of the relaxed problem
`estimators`     estimators for scikit-learn (extra "sklearn")
`sindy`          optimizers for PySINDy (extra "sindy")
`plotting`       plots (extra "plot")
================ ==================================================================

Examples
--------
>>> result = solve([[1, 0], [0, 1]], [5.0, 1.0], L1(), lam=1, kappa=1)
>>> result.w.round(3).tolist()
[3.0, 0.0]
"""

from . import _pickles as _pickles
from . import applications as applications
from . import operators as operators
from . import theory as theory
from ._runtime.warnings import ConvergenceWarning
from .losses import CustomLoss, Huber, NegativeBinomial, Tweedie
from .problem import Problem, solve
from .regularizers.composite import Group, Spectral
from .regularizers.constraints import Ball, Box, FiniteSet, NonNegative, Sphere, TopK, Union
from .regularizers.custom import Custom
from .regularizers.penalties import CAD, L0, L1, MCP, SCAD, L2Squared, Lp, Mixed
from .result import Inference, Path, Result

__version__ = "0.3.0"

__all__ = [
    "CAD",
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "Ball",
    "Box",
    "ConvergenceWarning",
    "Custom",
    "CustomLoss",
    "FiniteSet",
    "Group",
    "Huber",
    "Inference",
    "L2Squared",
    "Lp",
    "Mixed",
    "NegativeBinomial",
    "NonNegative",
    "Path",
    "Problem",
    "Result",
    "Spectral",
    "Sphere",
    "TopK",
    "Tweedie",
    "Union",
    "solve",
]
