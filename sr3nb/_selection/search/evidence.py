"""The held-out errors that a search has gathered, and how sure their differences are.

Two models that are scored on the same rows err alike on most of them. So the gap between their
errors is known far better than either error, and its standard error comes from the row-by-row
differences of their losses. A score, Cox's loss and a Dask array give one number for each fold;
the folds then stand in for the rows.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._runtime.lazy import lazy
from . import rule
from .held_out import Parts
from .settings import Candidate

Array = np.ndarray


class Score(NamedTuple):
    """One candidate on one fold: its mean error, its nonzeros, and the loss of each of `Parts`."""

    error: float
    size: int
    losses: Array


class Evidence:
    """The scores on the folds in use, which are the first `len(parts)`.

    `observations` counts those of the whole data, and `is_score` tells whether the errors are
    minus a user's score, whose zero means nothing.
    """

    def __init__(self, observations: float, is_score: bool) -> None:
        self._observations, self._is_score = observations, is_score
        self.parts: list[Parts] = []
        self.scores: list[dict[Candidate, Score]] = []
        self._means: dict[Candidate, float] = {}
        self._at_first_place: list[Candidate] = []  # those that all the folds have scored

    def add(self, fold: int, parts: Parts, scores: dict[Candidate, Score]) -> None:
        """Record scores. The folds must come in order, so the last completes each candidate."""
        if fold == len(self.parts):
            self.parts.append(parts)
            self.scores.append({})
            self._means, self._at_first_place = {}, []
        self.scores[fold] |= scores
        if fold == len(self.parts) - 1:
            means = self.by_fold(list(scores), "error") @ self.fold_shares
            self._means |= zip(scores, means.tolist(), strict=True)
            self._at_first_place += [each for each in scores if each.place == 0]

    @property
    def fold_shares(self) -> Array:
        """Each fold's share of the weight of all the test rows."""
        totals = np.array([parts.total for parts in self.parts])
        return totals / totals.sum()

    def error(self, candidate: Candidate) -> float:
        """Return a candidate's mean error over the folds in use."""
        return self._means[candidate]

    def table(self, candidates: Iterable[Candidate]) -> "Table":
        """Return the table of these candidates, which every fold in use must have scored."""
        first = max(map(self.error, self._at_first_place), default=-np.inf)
        return Table(self, list(candidates), first, self._observations, self._is_score)

    def by_fold(self, candidates: Sequence[Candidate], field: str) -> Array:
        """Return a field of `Score`, with a row for each candidate and a column for each fold."""
        rows = [[getattr(scores[each], field) for scores in self.scores] for each in candidates]
        return np.array(rows, float).reshape(len(candidates), len(self.scores))


class Table:
    """Some candidates, compared over all the folds in use. Arrays follow their order.

    Attributes
    ----------
    errors : ndarray
        The means over the folds, weighted by their test rows.
    best : int
        The index of the least error.
    unit, level : float
        The error of the model at the largest alpha, and the least error. For a score, both are the
        gap between those two.
    """

    def __init__(
        self,
        evidence: Evidence,
        candidates: list[Candidate],
        first_error: float,
        observations: float,
        is_score: bool,
    ) -> None:
        self.candidates, self._evidence = candidates, evidence
        self._fold_shares = evidence.fold_shares
        self._gap_se: dict[int, Array] = {}
        self.errors = np.array([evidence.error(each) for each in candidates])
        self.best = int(self.errors.argmin())

        least = float(self.errors[self.best])
        emptiest = max(first_error, least)
        self.unit = float(emptiest - least if is_score else emptiest)
        self.level = self.unit if is_score else least
        # Folds whose test rows overlap give no more observations than the data have.
        self._count = min(sum(parts.number for parts in evidence.parts), observations)
        pairs = zip(self._fold_shares, evidence.parts, strict=True)
        self._shares = np.concatenate([share * parts.shares for share, parts in pairs])

    @lazy
    def sizes(self) -> Array:
        """The mean numbers of nonzeros."""
        return self._evidence.by_fold(self.candidates, "size") @ self._fold_shares

    @lazy
    def _losses(self) -> Array:
        """The losses of all the folds' parts, over `_scale`, with a row for each candidate."""
        parts = [
            [scores[each].losses for each in self.candidates] for scores in self._evidence.scores
        ]
        return np.hstack(parts) / self._scale

    @property
    def _scale(self) -> float:
        """A size of the losses. Dividing by it keeps their squares within the range of floats."""
        return float(abs(self.errors[self.best]) + self.unit) or 1.0

    def _se_of_means(self, values: Array) -> Array:
        """Return the standard error of the mean of each row of values, which are over `_scale`."""
        if self._count < 2:
            return np.full(len(values), np.inf)
        deviations = values - np.einsum("ci,i->c", values, self._shares)[:, None]
        variances = np.einsum("ci,ci,i->c", deviations, deviations, self._shares)
        return self._scale * np.sqrt(variances / (self._count - 1))

    def gap_se(self, other: int) -> Array:
        """Return the standard error of each candidate's gap to the candidate at this index."""
        if other not in self._gap_se:
            found = self._se_of_means(self._losses - self._losses[other])
            found[other] = 0
            self._gap_se[other] = found
        return self._gap_se[other]

    @property
    def least_error_se(self) -> float:
        """The standard error of the least error itself."""
        return float(self._se_of_means(self._losses[[self.best]])[0])

    @property
    def rounding(self) -> float:
        return rule.rounding(float(self.errors[self.best]), self.unit)

    def choice(self, name: str) -> int:
        """Return the index of the candidate that the rule of this name chooses."""
        by_fold = self._evidence.by_fold(self.candidates, "error")
        deviations = (by_fold - self.errors[:, None]) / self._scale
        variances = deviations**2 @ self._fold_shares / max(self._fold_shares.size - 1, 1)
        scores = rule.Scores(
            errors=self.errors,
            sizes=self.sizes,
            is_shrunk=np.array([each.refit is False for each in self.candidates]),
            is_subset=np.array([each.refit == "subset" for each in self.candidates]),
            unit=self.unit,
            gap_se=self.gap_se,
            fold_se=self._scale * np.sqrt(variances),
        )
        return rule.choose(name, scores)
