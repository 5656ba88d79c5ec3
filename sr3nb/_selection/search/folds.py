"""One fold of a search: paths on its training rows, scored on the rest."""

import numpy as np

from ..._solvers import homotopy
from ..._solvers.path import HomotopyPath
from .grid import Grid
from .held_out import HeldOut
from .plans import CONVERGED, NONZEROS, REFITTED, SHRUNK, SUBSET, SUBSET_SIZE, Plan
from .samples import Sample
from .settings import Settings

_FIRST_NONZEROS = 120  # to which an exact path is followed at first; it is doubled as needed


class Fold:
    """`likely` scores the columns for `homotopy.follow`. Other folds may have seen to it: it only
    tells where to look first, and never changes a path."""

    def __init__(
        self, settings: Settings, sample: Sample, held_out: HeldOut, likely: np.ndarray
    ) -> None:
        self._settings, self._sample, self._held_out = settings, sample, held_out
        self._grid, self._likely = Grid(settings, sample), likely
        self._by_x = "dense" in settings.kinds or sample.how.options["C"] is not None

    def _error(self, coefficients: np.ndarray, intercept: np.ndarray | None) -> float:
        return self._held_out.error(self._sample, coefficients, intercept)

    def _count(self, w: np.ndarray) -> int:
        """Of the nonzeros; but the classes of a multinomial pay for a column once."""
        shared = self._settings.by_deviance and self._sample.task.loss.has_classes
        return int(np.count_nonzero(w.any(axis=0) if shared else w))

    def _exactly(
        self, form: homotopy.GramOracle, row: int, plan: Plan, table: np.ndarray
    ) -> np.ndarray | None:
        """Fill the table by the homotopy, and return the x for the subset; None if it fails."""
        sample, kappa = self._sample, self._grid.kappas[row] * self._sample.total
        pull = homotopy.duals_at_zero(form, kappa)
        lams = self._grid.from_pull(pull)[plan.points] * sample.total
        if not lams[-1] > 0:
            return None
        np.maximum(self._likely, abs(pull) / (2 * abs(pull).max() or 1.0), out=self._likely)
        most, checked = _FIRST_NONZEROS, 0
        while (points := HomotopyPath(form, kappa, most, self._likely).segment(lams)) is not None:
            done = plan.points[: len(points.w)]
            if self._by_x:
                table[SHRUNK, done] = self._held_out.errors(sample, points.x(kappa))
            else:
                table[SHRUNK, done] = self._held_out.errors(sample, points.w, points.columns)
            if plan.refit:
                fits = homotopy.refits(form, points)
                table[REFITTED, done] = self._held_out.errors(sample, fits, points.columns)
            table[NONZEROS, done], table[CONVERGED, done] = np.count_nonzero(points.w, axis=1), 1
            counts = range(checked + 1, done.size + 1)
            end = next((n for n in counts if n == lams.size or plan.may_stop(table, n)), None)
            if end is not None:
                table[:, plan.points[end:]] = np.nan
                return points.x(kappa)[:end][done[:end] <= (plan.subset_at or 0)][-1:]
            if most >= pull.size:
                break
            most, checked = 2 * most, done.size
        table[:] = np.nan
        return None

    def _by_steps(self, row: int, plan: Plan, table: np.ndarray) -> np.ndarray:
        """Fill the table one solve at a time, and return the x for the subset."""
        alphas, walk = self._grid.walk(row, plan.points[0] == 0)
        solutions = walk.follow(alphas[plan.points] * self._sample.total)
        refitting, support, error, for_subset = plan.refit, None, np.nan, np.empty(0)
        for done, (point, (x, w, converged)) in enumerate(
            zip(plan.points, solutions, strict=True), 1
        ):
            table[SHRUNK, point] = self._error(x if self._by_x else w, walk.intercept(self._by_x))
            table[NONZEROS, point], table[CONVERGED, point] = self._count(w), converged
            if refitting and point % plan.refit_every == 0:
                if support is None or ((w != 0) != support).any():
                    fit = walk.refit()
                    error = table[SHRUNK, point] if fit is None else self._error(*fit)
                    support = None if fit is None else w != 0
                table[REFITTED, point] = error
                refitting = not plan.refits_may_stop(table, done)
            for_subset = x if point <= (plan.subset_at or 0) or done == 1 else for_subset
            if plan.may_stop(table, done):
                break
        return for_subset

    def _score_subset(self, start: np.ndarray, plan: Plan, table: np.ndarray) -> None:
        if plan.refit and table[NONZEROS, np.nanargmin(table[REFITTED])] > plan.subset_up_to:
            return
        if plan.subset_is_hopeless(table, self._held_out.count):
            return
        found, intercept = self._sample.subset(self._settings.R, start, roughly=True)
        table[SUBSET, plan.subset_at] = self._error(found, intercept)
        table[SUBSET_SIZE, plan.subset_at] = self._count(found)

    def path(self, row: int, plan: Plan) -> np.ndarray:
        """The table for one kappa, with a column for each alpha, and NaN where none was found."""
        table, form = np.full((CONVERGED + 1, self._settings.shape[1]), np.nan), self._grid.form
        start = None if form is None else self._exactly(form, row, plan, table)
        if start is None:
            start = self._by_steps(row, plan, table)
        if plan.subset_at is not None:
            self._score_subset(start, plan, table)
        return table
