"""What a search is asked to do."""

from typing import Any, NamedTuple

import numpy as np

from ..._penalties.base import Penalty
from ..proposals import PROPOSAL_DEPTH

_KAPPAS = np.array([0.1, 1.0, 10.0])  # times the usual kappa
# For x, from a faint ridge to the lasso. A search visits a few of these, from coarse to fine.
_DENSE_KAPPAS = 10 ** (np.arange(-12, 13) / 4)
# For other losses, whose refits overfit sooner: one for supports, and one near the lasso.
_DEVIANCE_KAPPAS = np.array([1.0, 100.0])
# The last threshold of a grid over its first, by default. With many rows, labels need a deeper one.
DEPTH, DEVIANCE_DEPTH = 1e-3, 1e-4


class Settings(NamedTuple):
    """`alphas` and `kappas` are per unit of weight.

    Attributes
    ----------
    alphas : int or ndarray
        How many, or the values, falling.
    kinds : tuple
        The values of `refit` to choose among.
    tol, support_tol : float
        For the solves; the second where they serve to find a support for a linear refit, and for
        any loss other than least squares.
    by_deviance : bool
        Whether the loss is such a one.
    scorer : list of held_out.Scorer, optional
        One for each fold.
    """

    R: Penalty
    alphas: Any
    kappas: np.ndarray | None
    kinds: tuple[Any, ...]
    tol: float
    support_tol: float
    max_iter: int
    depth: float
    by_deviance: bool
    scorer: Any

    @property
    def is_own_grid(self) -> bool:
        """Whether the search may skip points, since the user has listed none."""
        return self.kappas is None and np.ndim(self.alphas) == 0

    @property
    def shape(self) -> tuple[int, int]:
        """How many kappas and alphas there are."""
        kappas = self.relative_kappas if self.kappas is None else self.kappas
        if np.ndim(self.alphas):
            return kappas.size, self.alphas.size
        return kappas.size, 1 if self.R.is_constraint else self.alphas

    @property
    def relative_kappas(self) -> np.ndarray:
        if "dense" in self.kinds:
            return _DENSE_KAPPAS
        return _DEVIANCE_KAPPAS if self.by_deviance else _KAPPAS

    @property
    def subset_point(self) -> tuple[int, int]:
        """The places of the kappa and the alpha whose solution starts the subset search."""
        kappas, count = self.shape
        depths = self.alphas if np.ndim(self.alphas) else np.geomspace(1, self.depth, count)
        middle = kappas // 2 if self.by_deviance else (kappas - 1) // 2
        row = middle if self.kappas is None else int(np.argsort(self.kappas)[middle])
        return row, int(
            np.argmin(abs(np.log((depths + 1e-300) / (PROPOSAL_DEPTH * depths[0] + 1e-300))))
        )
