"""The identity."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._lazy import lazy
from .base import Spectrum, Stored, Structure
from .compiled import IDENTITY, Matrix
from .norms import Norms


class IdentityMap(Stored):
    is_sparse, is_complex, cost = True, False, 0.0

    def __init__(self, size: int) -> None:
        self.shape = (size, size)
        self.structure = Structure(True, True, Spectrum("any", np.array(1.0)))
        self.record = Matrix(IDENTITY, size, size)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return x

    _adjoint = forward = adjoint = gram = _forward  # type: ignore[assignment]

    @lazy
    def norms(self) -> Norms:
        return Norms(np.ones(self.shape[0]))

    def weighted_squares(self, weights: np.ndarray) -> np.ndarray:
        return weights

    @lazy
    def matrix(self) -> Any:
        return sp.eye_array(self.shape[0], format="csr")
