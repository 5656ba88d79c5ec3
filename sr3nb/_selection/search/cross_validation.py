"""A search: it sends plans to the folds, gathers their errors, and chooses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.warnings import held_back, warn
from ..._solvers.monitor import progress_bar
from .folds import Fold
from .grid import Grid
from .held_out import HeldOutScore
from .plans import CONVERGED, REFITTED, SHRUNK, SUBSET, Plan
from .rules import CAP, TABLE_ROW, Judge, Pick
from .settings import Settings
from .sources import Source

# Calls a function with each tuple of arguments, perhaps at once, and gives the results in order.
Runner = Callable[[Callable[..., Any], list[tuple[Any, ...]]], Iterable[Any]]

COARSE = 3  # alphas between those that a first look visits
SUBSET_UP_TO = 300  # nonzeros of the best refit; beyond that, "auto" seeks no subset


class Choice(NamedTuple):
    """The grid on all the rows, the errors by kappa, alpha and fold, and the point chosen."""

    kappas: np.ndarray
    alphas: np.ndarray
    errors: np.ndarray
    kappa: float
    alpha: float
    refit: Any
    w0: np.ndarray | None  # the solution there, where it came cheap


def _search_fold(
    settings: Settings, source: Source, number: int, plans: dict[int, Plan], likely: np.ndarray
) -> Any:
    """One fold's tables. Its warnings are returned too, since it may run in another process."""
    with held_back() as warnings:
        sample, held_out = source.fold(number)
        if settings.scorer is not None:
            held_out = HeldOutScore(settings.scorer[number])
        fold = Fold(settings, sample, held_out, likely if likely.flags.writeable else likely.copy())
        return {row: fold.path(row, plan) for row, plan in plans.items()}, warnings


class Search(ABC):
    """`held_out` has the weights of each fold's test rows. A subclass picks the points."""

    _plan_type, _judge_type = Plan, Judge

    def __init__(
        self,
        settings: Settings,
        source: Source,
        held_out: Sequence[np.ndarray],
        rule: str,
        run: Runner,
        progress: bool,
        tell: Callable[[str], None] | None,
    ) -> None:
        sizes = np.array([weights.sum() for weights in held_out])
        self._counts = np.array([source.held_out_count(fold) for fold in range(sizes.size)])
        self._is_score = settings.scorer is not None
        self._settings, self._source, self._sizes, self._rule = settings, source, sizes, rule
        self._run, self._progress, self._kinds = run, progress, settings.kinds
        self._scores = np.full((CONVERGED + 1, *settings.shape, sizes.size), np.nan)
        self._likely, self._points = np.zeros(source.whole.scale.size), np.arange(settings.shape[1])
        self._folds, self._tell = range(sizes.size), tell

    def _visit(self, plans: dict[int, Plan], folds: Sequence[int]) -> None:
        calls = [(self._settings, self._source, number, plans, self._likely) for number in folds]
        with progress_bar(self._progress, len(folds), "fold") as bar:
            for number, (tables, warnings) in zip(
                folds, self._run(_search_fold, calls), strict=True
            ):
                for row, table in tables.items():
                    np.copyto(self._scores[:, row, :, number], table, where=~np.isnan(table))
                    if self._tell:
                        least = np.nanmin(table[[REFITTED, SHRUNK, SUBSET]])
                        self._tell(
                            f"fold {number + 1}, kappa number {row + 1}: least error {least:.5g}"
                        )
                for warning in warnings:
                    warn(*warning)
                if bar is not None:
                    bar.update()

    def _judge(self, folds: Sequence[int]) -> Any:
        scores, sizes = self._scores[..., folds], self._sizes[folds]
        return self._judge_type(
            scores, sizes, self._counts[folds].sum(), self._rule, self._is_score
        )

    def _plan(self, points: np.ndarray, refit: bool, **options: Any) -> Plan:
        return self._plan_type(points, refit, self._is_score, **options)

    def _with_subset(self, plans: dict[int, Plan], up_to: float) -> dict[int, Plan]:
        if "subset" not in self._kinds:
            return plans
        row, point = self._settings.subset_point
        plan = plans.get(row, self._plan(self._points[:1], False))
        changes: dict[str, Any] = {"subset_at": point, "subset_up_to": up_to}
        return plans | {row: replace(plan, points=np.union1d(plan.points, [point]), **changes)}

    def _first_look(self, folds: Sequence[int]) -> Pick:
        """A coarse grid of alphas on these folds, and kappas that climb to the best of them."""
        rise = CAP / 2 if len(folds) == 1 else 4 * CAP
        plan = self._plan(self._points[::COARSE], True in self._kinds, patience=2, rise=rise)
        count = self._settings.shape[0]
        stride = 4 if "dense" in self._kinds else 1
        seen = set(range(0 if stride > 1 else 1, count, stride))  # the least kappa costs most
        self._visit(self._with_subset(dict.fromkeys(sorted(seen), plan), SUBSET_UP_TO), folds)
        for step in (2, 1) if stride > 1 else (1,):
            best = self._judge(folds).pick(self._kinds, alone=CAP).row
            rows = {best - step, best + step} & set(range(count)) - seen
            self._visit(dict.fromkeys(sorted(rows), plan), folds if rows else [])
            seen |= rows
        return self._judge(folds).pick(self._kinds, alone=CAP)

    def _from_coarse_to_fine(self, scouts: Sequence[int]) -> None:
        """Settle kappa and the kind on a few folds, the `scouts`. Then all the folds visit a window
        of alphas, from the sparsest acceptable point to that of least error, and widen it while the
        choice lies at its edge.
        """
        pick = self._first_look(scouts)
        judge = self._judge(scouts)
        contends = pick.kind is True and judge.subset_is_borne_out(pick, alone=CAP)
        contends = contends and not judge.subset_is_a_refit(pick.row)
        self._kinds = (pick.kind, "subset") if contends else (pick.kind,)
        last, seen = self._points.size - 1, np.empty(0, np.int64)
        low, high = pick.point - COARSE + 1, max(pick.point, pick.least) + 1
        while (new := np.setdiff1d(self._points[max(low, 0) : high + 1], seen)).size:
            plans = {
                pick.row: self._plan(np.union1d(new, [0]), pick.kind is True, at_least=last + 1)
            }
            self._visit(plans if seen.size else self._with_subset(plans, np.inf), self._folds)
            seen, now = np.union1d(seen, new), self._judge(self._folds).pick(self._kinds[:1])
            if now.row == pick.row:  # at an edge of the window, the choice may lie beyond it
                low = min(low, now.point - COARSE) if now.point <= low else low
                high = now.least + COARSE if now.least >= high else high

    @abstractmethod
    def _explore(self) -> None:
        """Visit the points that could win, and leave in `_kinds` the kinds that still can."""

    def choice(self) -> Choice:
        settings = self._settings
        if self._kinds == ("subset",):
            self._visit(self._with_subset({}, np.inf), self._folds)
        else:
            self._explore()
        if failed := np.count_nonzero(self._scores[CONVERGED] == 0):
            warn(
                f"the search did not converge in {failed} of its fits; "
                "raise max_iter or search_tol, or scale the columns alike"
            )
        pick, shown = self._judge(self._folds).decide(self._kinds)
        if pick.kind == "subset":  # as far down the path as all the folds started from
            reached = np.isfinite(self._scores[SHRUNK, pick.row, : pick.point + 1]).all(axis=1)
            pick = pick._replace(point=int(np.flatnonzero(reached)[-1]))
        grid = Grid(settings, self._source.whole)
        rows = np.arange(settings.shape[0])
        if "dense" in self._kinds or settings.by_deviance:
            rows = rows[np.isfinite(self._scores[SHRUNK]).any(axis=(1, 2))]
        if "dense" in self._kinds and settings.kappas is None:
            # A ridge's best total weight does not grow with the rows.
            kappas = grid.kappas * self._source.training_share
            grid = Grid(settings._replace(kappas=kappas), self._source.whole)
        alphas = np.array([grid.alphas(row) for row in rows.tolist()])
        alpha = float(alphas[np.searchsorted(rows, pick.row), pick.point])
        errors = self._scores[TABLE_ROW[shown], rows]
        kappa = grid.kappas[pick.row]
        if self._tell:
            self._tell(f"chosen: alpha={alpha:.4g}, kappa={kappa:.4g}, refit={pick.kind!r}")
        w0 = grid.solution(kappa, alpha, self._likely)
        return Choice(grid.kappas[rows], alphas, errors, kappa, alpha, pick.kind, w0)
