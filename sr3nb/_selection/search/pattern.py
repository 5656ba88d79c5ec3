"""The search: a pattern search over kappa and alpha, on as many folds as the evidence requires.

Held-out error is smooth in log kappa and log alpha, so a few points find its minimum.

1. On the first fold, halve the threshold until the error has passed its least. Refit on the way,
   until a blend with a quarter of the refit is clearly better than one with half.
2. Try the neighbouring kappas, and move on while they are better. With `L1` and no C, this step is
   only for x or the plain refit: w is best at a kappa so large that it is the lasso.
3. Score the alphas between those that could still win, and the subset if a small refit could.
4. Stop if no rival can lead the choice by a gain worth having. Otherwise drop the candidates that
   have lost, add as many folds as should settle the `race`, and go back to step 2.

Values that the user has listed are all scored. No candidate is dropped and no fold is left out if
the user has given values, folds or groups.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._runtime.warnings import warn
from .. import subsets
from .grid import Grid
from .race import Race, Runner, contenders
from .settings import Candidate, Refit, Settings, needs_refit
from .sources import Source

# The rungs of the grid, in doublings of the default kappa.
_LASSO_RUNG = 10  # Here w predicts as the lasso does, if the columns are at most
_LASSO_WIDENESS = 8  # this many times the rows. Beyond that, kappa grows with their ratio.
_SPARSE_STRIDES = (3,)  # A support changes slowly with kappa.
_DENSE_STRIDES = (2, 1)  # The error of x changes little within half a doubling of its least.
_LOWEST_RUNG, _HIGHEST_RUNG = -20, 20  # Beyond these, x is least squares or the lasso.

_SUBSET_UP_TO = 300  # Nonzeros of the best refit. A subset search costs about their square.
_STILL_FALLING = 0.02  # A grid is too shallow if its last alphas lower the error by this share,
_NEARLY_EXACT = 0.05  # unless the error is already below this share of the empty model's.


class Choice(NamedTuple):
    """The chosen model, and the grid on all the rows with the errors by kappa, alpha and fold.

    `w0` is nearly the solution there, or None if the search has no cheap way to find it.
    """

    alpha: float
    kappa: float
    refit: Refit
    w0: np.ndarray | None
    kappas: np.ndarray
    alphas: np.ndarray
    errors: np.ndarray


def _is_on_a_path(candidate: Candidate) -> bool:
    return candidate.refit != "subset"


class Search:
    """One search. `on_fold` is given each fold's number and least error when that fold is done."""

    def __init__(
        self, settings: Settings, source: Source, run: Runner, on_fold: Callable[[int, float], None]
    ) -> None:
        self._settings, self._source, self._on_fold = settings, source, on_fold
        self._race = Race(settings, source, run)
        self._tried: dict[int, set[int]] = {}  # in each rung, the places that have been scored
        self._last_refit: dict[int, int] = {}  # in each rung, the last place that is worth a refit
        self._awaits_subset = "subset" in settings.refits

        self._refits = tuple(each for each in settings.refits if each != "subset")
        self._is_dense = self._refits == ("dense",)
        self._rule = "min" if self._is_dense else settings.rule  # x has no zeros to save.
        self._last_place = settings.places - 1
        # The places from one alpha to about half of it.
        self._halving = max(round(self._last_place / -math.log2(settings.depth)), 1)

    def _visit(self, points: Iterable[tuple[int, int]]) -> bool:
        """Score those of these rungs and places that are new. Return whether any was."""
        candidates = []
        for rung, place in points:
            tried = self._tried.setdefault(rung, set())
            if 0 <= place <= self._last_place and place not in tried:
                tried.add(place)
                may_refit = place <= self._last_refit.get(rung, place)
                kinds = [each for each in self._refits if may_refit or not needs_refit(each)]
                candidates += [Candidate(rung, place, each) for each in kinds]
        if candidates:
            self._race.enter(candidates)
        return bool(candidates)

    def _best_in(self, rung: int, *places: int) -> Candidate:
        """Return the leader on a rung's path, or at some of its places."""
        return self._race.leader(
            lambda each: (
                _is_on_a_path(each) and each.rung == rung and each.place in (places or [each.place])
            )
        )

    # Step 1: down the alphas.

    def _first_rungs(self) -> tuple[Sequence[int], Sequence[int]]:
        """Return the rungs to start from, and the strides of the moves from there."""
        settings, whole = self._settings, self._source.whole
        if settings.kappas is not None:
            return range(settings.kappas.size), ()
        if self._is_dense:
            return [0], () if settings.by_term else _DENSE_STRIDES
        if settings.R.is_l1 and whole.how.options["C"] is None and self._refits != (True,):
            wideness = whole.scale.size / whole.observations / _LASSO_WIDENESS
            return [_LASSO_RUNG + round(math.log2(max(wideness, 1)))], ()
        return [0], _SPARSE_STRIDES

    def _has_turned(self, rung: int, place: int) -> bool:
        """Return whether a path has passed its least error by this place."""
        race, best, here = self._race, self._best_in(rung), self._best_in(rung, place)
        is_near = place - best.place < 2 * self._halving
        if not (race.has_lost(here, best) if is_near else race.is_clearly_behind(here, best)):
            return False
        if False not in self._refits:
            return True
        # A refit is at its best long before w is. Go on if w could overtake it in two halvings.
        error = race.evidence.error
        now, before = (
            error(Candidate(rung, each, False)) for each in (place, place - self._halving)
        )
        return now - 2 * (before - now) > error(best)

    def _descend(self, rung: int) -> None:
        """Halve alpha on the first fold, until the error has passed its least."""
        for place in range(0, self._last_place, self._halving):
            self._visit([(rung, place)])
            if {0.25, 0.5} <= set(self._refits) and rung not in self._last_refit:
                half, quarter = Candidate(rung, place, 0.5), Candidate(rung, place, 0.25)
                if self._race.is_clearly_behind(half, quarter):
                    self._last_refit[rung] = place
            if place and self._has_turned(rung, place):
                return
        self._visit([(rung, self._last_place)])

    def _open_rung(self, rung: int, centre: Candidate | None = None) -> None:
        """Score a new kappa. If it neighbours the `centre`, that shows which alphas matter."""
        step = self._halving
        if self._settings.lists_alphas:
            self._visit((rung, place) for place in range(self._settings.places))
        elif centre is not None and self._is_dense:
            # A larger kappa has a larger lam_max, so the same alpha lies deeper in its rung.
            move = step if rung > centre.rung else -step
            self._visit([(rung, centre.place), (rung, centre.place + move)])
        elif centre is not None and self._race.folds > 1:
            self._visit((rung, place) for place in range(centre.place + 2 * step))
        else:
            self._descend(rung)

    # Steps 2 and 3: around the best.

    def _deepest_of_interest(self, rung: int, best: int) -> int:
        """Return the best place, or if the folds may be unlike, the deepest that is best in any.

        The mean error of such folds can rise before it falls.
        """
        if not self._settings.every_fold:
            return best
        path = [each for each in self._race.alive if _is_on_a_path(each) and each.rung == rung]
        leaders = self._race.evidence.by_fold(path, "error").argmin(axis=0)
        return max(best, *(path[index].place for index in leaders))

    def _widen(self, rung: int) -> None:
        """Go on along a rung while its best alpha is near an end of those that were tried."""
        step, tried = self._halving, self._tried[rung]
        while True:
            best, deepest = self._best_in(rung).place, max(tried)
            beyond = [best - step] if best == min(tried) else []
            if self._race.folds == 1 or self._is_dense:
                beyond += [best + step] if best == deepest else []
            elif self._deepest_of_interest(rung, best) + step > deepest:
                # Each request now sets up the folds, so it asks for more.
                beyond += range(deepest, deepest + 2 * step + 1)
            if not self._visit((rung, place) for place in beyond):
                return

    def _sides(self, centre: Candidate, stride: int) -> list[int]:
        """Return the rungs a stride from the centre in which the error could be much lower.

        If the rungs twice as far away are known, a parabola through the three has its least on the
        side of the better one, and gains nothing worth having if both are close to the centre.
        """
        race, far = self._race, [centre.rung + 2 * stride, centre.rung - 2 * stride]
        if not set(far) <= {each.rung for each in race.alive if _is_on_a_path(each)}:
            return [centre.rung + stride, centre.rung - stride]
        better, worse = sorted(map(self._best_in, far), key=race.evidence.error)
        return [(centre.rung + better.rung) // 2] if race.is_behind(worse, centre) else []

    def _move_kappa(self, strides: Sequence[int]) -> None:
        """Open the neighbouring rungs, and move on to any that is better by a gain worth having."""
        race = self._race
        centre = race.leader(_is_on_a_path)
        for stride in strides:
            while True:
                for rung in self._sides(centre, stride):
                    if rung not in self._tried and _LOWEST_RUNG <= rung <= _HIGHEST_RUNG:
                        self._open_rung(rung, centre)
                        self._widen(rung)
                        if race.leader(_is_on_a_path).rung == rung:
                            break  # The other side is uphill.
                last, centre = centre, race.leader(_is_on_a_path)
                if centre.rung == last.rung or not race.is_behind(last, centre):
                    break

    def _refine(self) -> None:
        """Score the alphas between the contenders and their neighbours a halving away.

        Beyond the deepest contender the solves cost most, so that side is skipped if it is the
        worse of the two.
        """
        race, step = self._race, self._halving
        if self._is_dense:
            best = race.leader()
            sides = (best._replace(place=best.place + move) for move in (-step, step))
            is_curved = any(each in race.alive and race.is_behind(each, best) for each in sides)
            around = [best] if is_curved else []
        else:
            around = contenders(race.table(), self._rule)
        points = {each.point for each in around if _is_on_a_path(each)}
        scored = {each.point for each in race.alive if _is_on_a_path(each)}
        wanted = []
        for rung, place in sorted(points):
            if place % step and place != self._last_place:
                continue
            is_last = (rung, place + step) in scored - points
            skips = is_last and self._best_in(rung, place - step, place + step).place < place
            wanted += [
                (rung, each) for each in range(place - step + 1, place if skips else place + step)
            ]
        self._visit(wanted)

    def _try_subset(self) -> None:
        """Score the subset if the best refit is small, and could still win."""
        race = self._race
        if not (self._awaits_subset and any(each.refit is True for each in race.alive)):
            return
        refits = race.table(lambda each: each.refit is True)
        best = refits.candidates[refits.best]
        if refits.sizes[refits.best] <= _SUBSET_UP_TO and not race.has_lost(best, race.leader()):
            self._awaits_subset = False
            race.enter([Candidate(best.rung, self._place_for_subset(best), "subset")])

    def _place_for_subset(self, refit: Candidate) -> int:
        """Return a place from the best refit's on, deep enough for x to rank the true columns."""
        scores = self._race.evidence.scores[0]
        sizes = {
            each.place: score.size for each, score in scores.items() if each.rung == refit.rung
        }
        enough = subsets.backward_start(sizes[refit.place])
        deeper = [place for place in sorted(sizes) if place >= refit.place]
        last = self._settings.subset_place
        return next((each for each in deeper if sizes[each] >= enough or each >= last), deeper[-1])

    # Step 4: more folds.

    def _survivors(self) -> Callable[[Candidate], bool]:
        """Return the test of whether a candidate goes on to further folds."""
        race = self._race
        if self._settings.every_fold or not self._refits:
            return lambda _: True
        left = contenders(race.table(), self._rule)
        points = {each.point for each in left if _is_on_a_path(each)}
        refitted = {each.point for each in left if needs_refit(each.refit)}
        # The rule measures against the best w, and takes its unit from the largest alpha.
        best_w = race.leader(lambda each: each.refit == self._refits[0])
        left += [] if race.has_lost(best_w, race.leader()) else [best_w]
        left.append(min(race.alive, key=lambda each: each.place))
        # Once a point is solved and refitted, its other blends cost nothing.
        return lambda each: (
            each in left
            or (
                _is_on_a_path(each)
                and each.point in (refitted if needs_refit(each.refit) else points)
            )
        )

    def _announce(self, fold: int) -> None:
        self._on_fold(fold, min(each.error for each in self._race.evidence.scores[fold].values()))

    def _explore(self) -> None:
        race = self._race
        rungs, strides = self._first_rungs()
        if self._refits:
            for rung in rungs:
                self._open_rung(rung)
        else:
            race.enter([Candidate(rungs[0], self._settings.subset_place, "subset")])
        while True:
            if self._refits:
                self._widen(race.leader(_is_on_a_path).rung)
                self._move_kappa(strides)
                self._try_subset()  # If it wins, fewer alphas are worth refining.
                self._refine()
                self._try_subset()
            if race.folds == 1:
                self._announce(0)
            if (needed := race.folds_needed(self._rule)) == race.folds:
                return
            for fold in race.add_folds(needed, self._survivors()):
                self._announce(fold)

    # The result.

    def _chosen(self) -> Candidate:
        """Return the rule's choice. With listed alphas, no model is larger than theirs."""
        table = self._race.table()
        index = table.choice(self._rule)
        if self._settings.lists_alphas and self._refits:
            on_paths = self._race.table(_is_on_a_path)
            if table.sizes[index] >= on_paths.sizes.max() + 1:
                return on_paths.candidates[on_paths.choice(self._rule)]
        return table.candidates[index]

    def _warn_of_a_shallow_grid(self) -> None:
        race, best = self._race, self._race.leader()
        if best.place < self._last_place or self._settings.scorers:
            return
        # The larger alphas may have left the race, so the comparison is on the first fold.
        first = race.evidence.scores[0]
        earlier = (best._replace(place=each) for each in range(best.place - self._halving, -1, -1))
        before = next((each for each in earlier if each in first), best)
        limits = _NEARLY_EXACT * race.table().unit, first[before].error / (1 + _STILL_FALLING)
        if limits[0] < first[best].error < limits[1]:
            warn("the held-out error still falls at the last alpha; lower eps", UserWarning)

    def _errors(self, rungs: list[int], chosen: Candidate) -> np.ndarray:
        """Return the errors of the chosen kind of refit, by rung, place and fold.

        For the subset, which is scored at one point only, they are those of the plain refit. If
        the refit has left the race at that point, the subset's own errors are given there.
        """
        race, refit = self._race, chosen._replace(refit=True)
        shown = True if chosen.refit == "subset" else chosen.refit
        errors = np.full((len(rungs), self._settings.places, race.folds), np.nan)
        for fold, scores in enumerate(race.evidence.scores):
            own = [] if shown is True and refit in race.alive else [chosen]
            for each in [*(each for each in scores if each.refit == shown), *own]:
                errors[rungs.index(each.rung), each.place, fold] = scores[each].error
        return errors

    def choice(self) -> Choice:
        """Run the search."""
        settings = self._settings
        self._explore()
        self._race.finish()
        if not settings.lists_alphas:
            self._warn_of_a_shallow_grid()
        chosen = self._chosen()
        rungs = sorted({*self._tried, *self._first_rungs()[0]})

        grid = Grid(settings, self._source.whole, self._race.priority)
        kappas = np.array([grid.kappa(rung) for rung in rungs])
        if self._is_dense and settings.kappas is None and not settings.by_term:
            # A ridge's best total weight does not grow with the rows.
            kappas *= self._source.training_share
        index = rungs.index(chosen.rung)
        walk = grid.walk(chosen.rung, kappas[index])
        # The other rungs' alphas only label their errors, so those of a fold serve.
        alphas = np.array([self._race.alphas.get(rung, walk.alphas) for rung in rungs])
        alphas[index] = walk.alphas
        alpha, kappa = float(walk.alphas[chosen.place]), float(kappas[index])
        w0, errors = walk.cheap_solution(chosen.place), self._errors(rungs, chosen)
        self._source.whole.free_design()
        return Choice(alpha, kappa, chosen.refit, w0, kappas, alphas, errors)
