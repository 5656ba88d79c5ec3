"""The choice of a model from held-out errors.

`scores` has the axes: the rows of a fold's table, kappa, alpha and fold. A point that some fold
has not reached has a mean of NaN, and cannot be chosen.
"""

from typing import Any, NamedTuple

import numpy as np

from .plans import NONZEROS, REFITTED, RELIABLE_ROWS, SHRUNK, SUBSET, SUBSET_SIZE, is_beaten, level

RULES = ("capped", "1se", "min")
CAP = 0.005  # of a judge's unit
_CHANCE = 5  # of total held-out deviance: about the most that false columns gain by luck
_STARVED = 4  # columns in a subset
_EARNING = 1.5  # of total held-out deviance; real effects that w adds to a subset each save more
TABLE_ROW = {True: REFITTED, False: SHRUNK, "dense": SHRUNK, "subset": SUBSET}


class Pick(NamedTuple):
    """A value of `refit`, the places of kappa and alpha, and the place of the least error there."""

    kind: Any
    row: int
    point: int
    least: int


class Judge:
    """For least squares. Its unit is the error at the first alpha, where the model is empty.

    `rows` counts the held-out observations of all these folds.
    """

    def __init__(
        self, scores: np.ndarray, shares: np.ndarray, rows: float, rule: str, is_score: bool
    ) -> None:
        self._scores, self._shares, self._rule = scores, shares / shares.sum(), rule
        self._means, self._rows, self._is_score = scores @ self._shares, rows, is_score
        self._first = float(np.nanmax(self._means[SHRUNK, :, 0]))
        self._least = float(np.nanmin(self._means[[REFITTED, SHRUNK, SUBSET]]))
        self._unit = level(self._least, self._first, True) if is_score else self._plain_unit()

    def _plain_unit(self) -> float:
        return self._first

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
            gains @ self._shares > 2 * CAP * self._unit + 2 * self._standard_error(gains, 0)
        )

    def _rounding(self, error: float) -> float:
        return 1e-7 * abs(error) + 1e-14 * abs(self._first)

    def _bar(self, kind: int, alone: float) -> float:
        """The greatest error that the rule cannot tell from the least."""
        best = self._best(kind)
        most = {"min": 0.0, "capped": CAP * self._unit, "1se": np.inf}[self._rule]
        margin = min(self._standard_error(self._scores[best], alone * self._unit), most)
        return float(self._means[best] + self._rounding(self._means[best]) + margin)

    def _sparsest(self, kind: int, bar: float) -> tuple[int, int]:
        means = self._means[kind]
        sizes = np.where(means <= bar, self._means[NONZEROS].round(6), np.inf)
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
            row, point = self._sparsest(TABLE_ROW[kind], self._bar(TABLE_ROW[kind], alone))
        return Pick(kind, row, point, int(np.nanargmin(self._means[TABLE_ROW[kind], row])))

    def decide(self, kinds: tuple[Any, ...]) -> tuple[Pick, Any]:
        """The choice among all the kinds; and the kind on a path whose errors are to be shown."""
        pick = self.pick(kinds)
        if pick.kind is True and "subset" in kinds and self.subset_is_borne_out(pick):
            return self.pick(("subset",)), pick.kind
        return pick, pick.kind


class DevianceJudge(Judge):
    """For other losses. Its unit is at most the least deviance, and all the kinds meet one bar."""

    def _plain_unit(self) -> float:
        """Much of a deviance may be beyond any model, as Cox's is. So what is given up is also
        kept to a fiftieth of the gain over the empty model, unless chance could gain as much."""
        chance = _CHANCE * min(self._least, 1) / self._rows
        return min(self._least, max(4 * (self._first - self._least), chance / CAP))

    def _lead(self, kinds: tuple[Any, ...]) -> tuple[Any, ...]:
        rows = [
            TABLE_ROW[kind] for kind in kinds if np.isfinite(self._means[TABLE_ROW[kind]]).any()
        ]
        return min(map(self._best, rows), key=lambda place: self._means[place])

    def _refit_is_surely_near(self) -> bool:
        """A refit's errors are so noisy on few rows that the least of them is often luck."""
        if np.isnan(self._means[REFITTED]).all():
            return False
        gaps = self._scores[self._best(REFITTED)] - self._scores[self._best(SHRUNK)]
        return bool(gaps @ self._shares + self._standard_error(gaps, 0) <= 2 * CAP * self._unit)

    def has_lost(self, kind: Any, all_rows: float) -> bool:
        """Whether w is so far ahead on these folds that the rest of the rows will not turn it."""
        if np.isnan(self._means[TABLE_ROW[kind]]).all():
            return True
        own, rival = self._best(TABLE_ROW[kind]), self._best(SHRUNK)
        gaps, least = self._scores[own] - self._scores[rival], self._means[rival]
        if self._rows >= RELIABLE_ROWS * gaps.size and is_beaten(
            self._means[own], least, self._rows
        ):
            return True
        allowed, size = 6 * CAP * least, self._means[(SUBSET_SIZE, *own[1:])]
        if kind == "subset" and size >= _STARVED:
            allowed += 2 * _EARNING * max(self._means[(NONZEROS, *rival[1:])] - size, 0) / all_rows
        return bool(gaps.size > 1 and gaps.min() > allowed / 2 and gaps @ self._shares > allowed)

    def pick(self, kinds: tuple[Any, ...], alone: float = 0.0) -> Pick:
        if not {True, False} <= set(kinds):
            return super().pick(kinds, alone)
        kinds = (True, False) if self._refit_is_surely_near() else (False,)
        bar, picks = self._bar(self._lead(kinds)[0], alone), []
        for kind in kinds:
            means = self._means[TABLE_ROW[kind]]
            if (means <= bar).any():
                row, point = self._sparsest(TABLE_ROW[kind], bar)
                order = self._means[NONZEROS, row, point].round(6), means[row, point]
                picks.append((order, Pick(kind, row, point, int(np.nanargmin(means[row])))))
        return min(picks, key=lambda each: each[0])[1]

    def decide(self, kinds: tuple[Any, ...]) -> tuple[Pick, Any]:
        pick = self.pick(kinds)
        if kinds[0] == "subset" or "subset" not in kinds or np.isnan(self._means[SUBSET]).all():
            return pick, pick.kind
        lead = self._lead(tuple(kind for kind in kinds if kind != "subset"))
        meets_the_bar = self._means[self._best(SUBSET)] <= self._bar(lead[0], 0)
        if (meets_the_bar and self.subset_is_borne_out(pick)) or self._is_far_sparser(pick, lead):
            return self.pick(("subset",)), pick.kind
        return pick, pick.kind

    def _is_far_sparser(self, rival: Pick, lead: tuple[Any, ...]) -> bool:
        """Whether the subset halves the columns, and those that it saves earn too little.

        With few rows, shrinkage alone lets w predict somewhat better with many false columns. But
        a very small subset rather shows that the rows are too few to admit the true ones.
        """
        own = self._best(SUBSET)
        size = self._means[(SUBSET_SIZE, *own[1:])]
        other = self._means[NONZEROS, rival.row, rival.point]
        if self._rule == "min" or self._is_score or not size < other / 2:
            return False
        gaps = self._scores[own] - self._scores[lead]
        if gaps @ self._shares <= min(self._standard_error(gaps, 0), 4 * CAP * self._unit):
            return True
        explained = self._first - self._means[lead]
        most = (
            _EARNING * (other - size) / self._rows,
            3 * self._standard_error(gaps, 0),
            explained / 3,
        )
        return bool(size > _STARVED and gaps @ self._shares <= min(most))
