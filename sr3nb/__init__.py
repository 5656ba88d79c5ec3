"""Sparse relaxed regularized regression (SR3), accelerated by Numba.

minimise over x, w:   1/2 ||A x - b||^2  +  lam R(w)  +  kappa/2 ||C x - w||^2
"""

from . import _pickles as _pickles
from . import applications as applications
from . import operators as operators
from . import theory as theory
from ._runtime.warnings import ConvergenceWarning
from .losses import CustomLoss, Huber, Tweedie
from .problem import Problem, solve
from .regularizers.composite import Group, Spectral
from .regularizers.constraints import Ball, Box, FiniteSet, NonNegative, Sphere, TopK, Union
from .regularizers.custom import Custom
from .regularizers.penalties import CAD, L0, L1, MCP, SCAD, L2Squared, Lp, Mixed
from .result import Path, Result

__version__ = "0.2.0"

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
    "L2Squared",
    "Lp",
    "Mixed",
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
