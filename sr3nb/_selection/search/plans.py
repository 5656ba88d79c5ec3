"""What a fold is to do for one kappa, and the table that it fills."""

from dataclasses import dataclass

import numpy as np

# The rows of a path's table. SHRUNK is the error of w, or of x where that is what predicts.
REFITTED, SHRUNK, SUBSET, NONZEROS, SUBSET_SIZE, CONVERGED = range(6)
RELIABLE_ROWS = 250  # held out by a fold; on fewer, one confident mistake can decide a comparison


def level(least: float, first: float, is_score: bool) -> float:
    """What differences in error are measured against. A score has no zero, so its gain serves."""
    return abs(first - least) if is_score else least


def is_beaten(deviance: float, rival: float, rows: float) -> bool:
    """Whether a mean deviance on so many rows is above its rival's beyond doubt, and by over 1%.

    A gap in total deviance has a variance of about four times itself, so 25 is 2.5 deviations.
    """
    return bool(deviance - rival > rival * (0.01 + 25 / rows))


@dataclass(frozen=True)
class Plan:
    """For least squares.

    Attributes
    ----------
    points : ndarray
        The places of the alphas to visit, in order.
    at_least, patience, rise
        After so many of them the path may stop, once `patience` in a row are above its best error
        by the share `rise`.
    subset_at, subset_up_to
        The place from which a subset search starts, or else the last before it that the path
        reaches. There is none if the best refit has more nonzeros.
    refit_every : int
        Only the places that are multiples of this are refitted.
    """

    points: np.ndarray
    refit: bool
    is_score: bool
    at_least: int = 0
    patience: int = 4
    rise: float = 0.02
    subset_at: int | None = None
    subset_up_to: float = np.inf
    refit_every: int = 1

    def _has_risen(self, errors: np.ndarray, patience: int, rise: float) -> bool:
        best = int(errors.argmin())
        margin = max(rise * level(errors[best], errors[0], self.is_score), 1e-12 * abs(errors[0]))
        return len(errors) > best + patience and errors[-patience:].min() > errors[best] + margin

    def _has_turned(self, errors: np.ndarray, counts: np.ndarray, patience: int) -> bool:
        """Whether errors along the points so far have clearly passed their best."""
        grown = counts[-1] > 1.5 * counts[errors.argmin()] + 5
        return bool(grown and self._has_risen(errors, patience, self.rise))

    def refits_may_stop(self, table: np.ndarray, done: int) -> bool:
        seen = table[:, self.points[:done]]
        seen = seen[:, np.isfinite(seen[REFITTED])]
        patience = max(self.patience // self.refit_every, 2)
        return done > self.at_least and self._has_turned(seen[REFITTED], seen[NONZEROS], patience)

    def subset_is_hopeless(self, table: np.ndarray, rows: float) -> bool:
        """Given the path's errors on so many held-out rows."""
        return False

    def may_stop(self, table: np.ndarray, done: int) -> bool:
        seen = table[:, self.points[:done]]
        errors = np.fmin(seen[REFITTED], seen[SHRUNK])
        return done > self.at_least and self._has_turned(errors, seen[NONZEROS], self.patience)


class DeviancePlan(Plan):
    """A refit of labels or counts overfits long before w is at its best, so each ends by itself."""

    def _has_turned(self, errors: np.ndarray, counts: np.ndarray, patience: int) -> bool:
        if self._has_risen(errors, patience, self.rise / 4):
            grown = counts[-1] > 1.3 * counts[errors.argmin()] + 5
            return grown or self._has_risen(errors, patience, 2 * self.rise)
        return False

    def subset_is_hopeless(self, table: np.ndarray, rows: float) -> bool:
        if self.is_score or not self.refit or rows < RELIABLE_ROWS:
            return False
        return is_beaten(np.nanmin(table[REFITTED]), np.nanmin(table[SHRUNK]), rows)

    def may_stop(self, table: np.ndarray, done: int) -> bool:
        if done <= max(self.at_least, self.patience):
            return False
        seen = table[:, self.points[:done]]
        if not self._has_turned(seen[SHRUNK], seen[NONZEROS], self.patience - 1):
            return False
        return not self.refit or self.refits_may_stop(table, done)
