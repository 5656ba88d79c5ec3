"""What a search is asked to do, and the coordinates of the models among which it chooses.

The grid has a `rung` for each kappa and a `place` for each alpha. If the user lists the kappas, a
rung is an index into that list. Otherwise it is any integer, and kappa is 2^rung times the default.
Place 0 has the largest alpha.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._penalties.base import Penalty
from ..proposals import PROPOSAL_DEPTH

# A value of the estimators' `refit`: False, True, a share between them, "dense" or "subset".
Refit = bool | float | str
BLENDS: tuple[Refit, ...] = (False, 0.25, 0.5, 0.75, True)
DEPTH = 1e-4  # By default, the threshold at the last place is this share of that at the first.
_SIGNAL_DEPTH = 1e-2  # At this share of lam_max, a fold's alpha is raised by sqrt(m / m_train).


class Candidate(NamedTuple):
    """A model that the search can choose."""

    rung: int
    place: int
    refit: Refit

    @property
    def point(self) -> tuple[int, int]:
        return self.rung, self.place


def needs_refit(refit: Refit) -> bool:
    """Return whether this kind of coefficients has a share of the refit on the support of w."""
    return not isinstance(refit, str) and refit > 0


class ByTerm(NamedTuple):
    """A kappa for each term: the `diagonal` of a C that has their roots, for a kappa of 1.

    They are per unit of the `total` weight of all the rows. A variance does not depend on the
    number of rows, so each fold keeps their product with that total.
    """

    diagonal: np.ndarray
    total: float


class Settings(NamedTuple):
    """The checked arguments of a search.

    Attributes
    ----------
    alphas : int or ndarray
        How many alphas there are, or their values in falling order.
    kappas : ndarray or None
        The kappas, if the user has listed them.
    refits : tuple
        The values of `refit` to choose among.
    tol : float
        The tolerance of the folds' solves.
    depth : float
        The threshold at the last place over that at the first, unless the alphas are listed.
    every_fold : bool
        Whether every candidate is scored on all the folds, however soon the choice is clear.
    scorers : list of `held_out.Scorer`, or None
        The user's score for each fold, which takes the place of the held-out loss.
    by_term : ByTerm or None
        The kappas of a table's terms. The grid then has that one rung.
    """

    R: Penalty
    alphas: Any
    kappas: np.ndarray | None
    refits: tuple[Refit, ...]
    rule: str
    tol: float
    max_iter: int
    depth: float
    every_fold: bool
    scorers: Any = None
    by_term: ByTerm | None = None

    @property
    def lists_alphas(self) -> bool:
        return bool(np.ndim(self.alphas))

    @property
    def places(self) -> int:
        """The number of alphas. A constraint has no weight to choose, so it has one."""
        if self.lists_alphas:
            return self.alphas.size
        return 1 if self.R.is_constraint else self.alphas

    def for_share(self, share: float) -> "Settings":
        """Return the settings for a fold that trains on this share of the rows.

        The best alpha is about proportional to 1 / sqrt(m). So is lam_max if noise sets it, and
        the choice then lies near it. If signal sets lam_max it stays, and the choice lies far down.
        So a fold's alphas are raised by more the deeper they lie.
        """
        if self.refits == ("dense",):  # `pattern.Search.choice` rescales kappa instead.
            return self
        exponent = 1 - math.log(min(share, 1)) / 2 / math.log(_SIGNAL_DEPTH)
        return self._replace(depth=self.depth ** max(exponent, 0.5))

    @property
    def subset_place(self) -> int:
        """The place whose x ranks the columns for the subset search."""
        sizes = self.alphas if self.lists_alphas else np.geomspace(1, self.depth, self.places)
        logs = np.log(np.maximum(sizes, np.finfo(float).tiny))
        return int(np.argmin(abs(logs - logs[0] - np.log(PROPOSAL_DEPTH))))
