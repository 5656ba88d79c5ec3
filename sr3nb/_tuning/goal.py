"""What a subset search aims for, and the best set that it has met."""

import math

import numpy as np

from .._linear.selection import Selection
from . import criteria

HEADROOM = 20  # columns beyond twice the best size so far, from which a backward pass starts
_HOPELESS = 0.2  # of the criterion's charge; a set that is so far behind the best is not swapped


class Goal:
    """What a set is judged by: a criterion, or its misfit at a given `size`. It notes the best.

    The misfit is the squares over the `unit`, if that is known; otherwise it is their logarithm.
    """

    def __init__(
        self,
        rows: float,
        targets: int,
        d: int,
        kept: int,
        size: int | None,
        criterion: str,
        unit: float | None = None,
    ) -> None:
        self.rows, self._targets, self._unit = rows, targets, unit
        self._choices, self._kept, self.size, self._criterion = d - kept, kept, size, criterion
        self.most = size if size is not None else kept + self._largest_to_trust()
        self.score, self.best, self.floor = math.inf, np.empty(0, np.int64), 1e-300

    def _largest_to_trust(self) -> int:
        """Near an exact fit any criterion falls, and the more sets there are, the sooner."""
        most = max(min(self._choices, int(self.rows / 2) - self._kept), 0)
        for count in range(min(most, self._choices // 2)):
            if criteria.log_choices(self._choices, count + 1) > self.rows * self._targets:
                return count
        return most

    def misfit_cost(self, squares: np.ndarray | float) -> np.ndarray:
        if self._unit:
            return np.divide(squares, self._unit)
        return self.rows * self._targets * np.log(np.maximum(squares, self.floor))

    def squares_at(self, squares: float, cost: float) -> float:
        """The squares that would cost so much more."""
        if self._unit:
            return squares + cost * self._unit
        growth = math.exp(min(cost / (self.rows * self._targets), 700))
        return (max(squares, 0) + self.floor) * growth - self.floor

    def charge(self, size: int) -> float:
        count = max(size - self._kept, 0)
        plain = criteria.charge(self._criterion, count, self._choices, self.rows, self._targets)
        # A column's chance gain grows as the rows left over shrink. With many more columns than
        # rows, that would outrun the charge, and the search would go on to its largest size.
        width = max(1 - self.rows / max(self._choices, 1), 0) if self._criterion == "ebic" else 0
        return plain * (1 + width * count / max(self.rows - count, 1))

    def of(self, size: int, squares: float) -> float:
        if self._unit:
            cost = squares / self._unit
        else:
            cost = self.rows * self._targets * math.log(max(squares, self.floor))
        if self.size is None:
            return cost + self.charge(size)
        # A set that is too small counts only until one of the right size is found.
        return cost + 1e30 * abs(self.size - size)

    def is_worth_swapping(self, selection: Selection) -> bool:
        size = selection.size
        if self.size is not None or size <= 3 * HEADROOM:
            return size <= 2 * self.most + HEADROOM
        return (
            self.of(size, selection.squares)
            < self.score + _HOPELESS * self.charge(size) / size**0.5
        )

    def note(self, selection: Selection, names: np.ndarray) -> bool:
        """Tell whether the set is the best so far. `names` are its columns' numbers in A."""
        size = selection.size
        bar = self.score - 1e-6
        if size > max(self.most, selection.fixed) or not self.of(size, selection.squares) < bar:
            return False
        if not (score := self.of(size, selection.sure_squares())) < bar:
            return False
        self.score, self.best = score, names[selection.columns]
        return True
