"""The choice of a model from held-out errors.

`scores` has the axes: the rows of a fold's table, kappa, alpha and fold. A point that some fold
has not reached has a mean of NaN, and cannot be chosen.
"""

from typing import Any, NamedTuple

import numpy as np

from .folds import NONZEROS, REFITTED, SHRUNK, SUBSET, SUBSET_SIZE

RULES = ("capped", "1se", "min")
CAP = 0.005  # of the error at the first alpha, where the model is empty
TABLE_ROW = {True: REFITTED, False: SHRUNK, "dense": SHRUNK, "subset": SUBSET}


class Pick(NamedTuple):
    """A value of `refit`, the places of kappa and alpha, and the place of the least error there."""

    kind: Any
    row: int
    point: int
    least: int


class Judge:
    def __init__(self, scores: np.ndarray, shares: np.ndarray, rule: str) -> None:
        self._scores, self._shares, self._rule = scores, shares / shares.sum(), rule
        self._means = scores @ self._shares
        self._empty = float(np.nanmax(self._means[SHRUNK, :, 0]))

    def _standard_error(self, values: np.ndarray, alone: float) -> float:
        """Of the folds' weighted mean; `alone` where there is one fold."""
        if values.size == 1:
            return alone
        deviations = values - values @ self._shares
        return float(np.sqrt(deviations**2 @ self._shares / (values.size - 1)))

    def _best(self, kind: int) -> tuple[Any, ...]:
        means = self._means[kind]
        return (kind, *np.unravel_index(np.nanargmin(means), means.shape))

    def _shrinking_wins(self) -> bool:
        """Whether w predicts clearly better than any refit, as where weak effects are many."""
        gains = self._scores[self._best(REFITTED)] - self._scores[self._best(SHRUNK)]
        return bool(
            gains @ self._shares > 2 * CAP * self._empty + 2 * self._standard_error(gains, 0)
        )

    def _rounding(self, error: float) -> float:
        return 1e-7 * error + 1e-14 * self._empty

    def _bar(self, kind: int, alone: float) -> float:
        """The greatest error that the rule cannot tell from the least."""
        best = self._best(kind)
        most = {"min": 0.0, "capped": CAP * self._empty, "1se": np.inf}[self._rule]
        margin = min(self._standard_error(self._scores[best], alone * self._empty), most)
        return float(self._means[best] + self._rounding(self._means[best]) + margin)

    def _sparsest(self, kind: int, alone: float) -> tuple[int, int]:
        means = self._means[kind]
        sizes = np.where(means <= self._bar(kind, alone), self._means[NONZEROS].round(6), np.inf)
        # Of equally sparse points the middle one is the likeliest to stay so on all the rows.
        tied = np.argwhere(sizes == sizes.min())
        errors = means[tuple(tied.T)]
        tied = tied[errors <= errors.min() + self._rounding(errors.min())]
        tied = tied[tied[:, 0] == np.bincount(tied[:, 0]).argmax()]
        row, point = tied[len(tied) // 2]
        return int(row), int(point)

    def subset_leads(self) -> bool:
        """Whether no refit and no w that has been scored predicts better."""
        if np.isnan(self._means[SUBSET]).all():
            return False
        least = float(np.nanmin(self._means[[REFITTED, SHRUNK]]))
        return bool(np.nanmin(self._means[SUBSET]) <= least + self._rounding(least))

    def subset_is_a_refit(self, row: int) -> bool:
        """Whether a point of this path has its size, and its error to a search's accuracy."""
        own = self._means[([SUBSET, SUBSET_SIZE], *self._best(SUBSET)[1:])]
        others = self._means[[REFITTED, NONZEROS], row].T
        return bool(np.isclose(others, own, rtol=1e-3, atol=0).all(axis=1).any())

    def subset_is_borne_out(self, rival: Pick, alone: float = 0.0) -> bool:
        """Whether the rule, applied to it and the chosen refit, takes it. It wins a tie."""
        if np.isnan(self._means[SUBSET]).all():
            return False
        own, other = self._best(SUBSET), (TABLE_ROW[rival.kind], rival.row, rival.point)
        size = self._means[(SUBSET_SIZE, *own[1:])]
        if size >= np.nanmax(self._means[NONZEROS]) + 1:  # the alphas allow no model so large
            return False
        extra = size - self._means[(NONZEROS, *other[1:])]
        if self._means[own] <= self._means[other] + self._rounding(self._means[other]):
            return bool(extra < 1 or self._means[other] > self._bar(SUBSET, alone))
        return bool(extra < 0 and self._means[own] <= self._bar(other[0], alone))

    def pick(self, kinds: tuple[Any, ...], alone: float = 0.0) -> Pick:
        """Among the kinds on a path. `alone` stands for the standard error of a single fold."""
        if kinds == ("subset",):
            _, row, point = self._best(SUBSET)
            return Pick("subset", int(row), int(point), int(point))
        kind = False if True in kinds and False in kinds and self._shrinking_wins() else kinds[0]
        if kind == "dense":  # x has no zeros to be saved
            row, point = map(int, self._best(SHRUNK)[1:])
        else:
            row, point = self._sparsest(TABLE_ROW[kind], alone)
        return Pick(kind, row, point, int(np.nanargmin(self._means[TABLE_ROW[kind], row])))
