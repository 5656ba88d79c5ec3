"""The three ways to solve along the alphas of one kappa, and to refit on the way.

`ExactWalk` follows the homotopy, `NewtonWalk` takes proximal Newton steps by coordinate descent,
and `LoopWalk` runs the L-BFGS loop, which suits any problem. `grid.Grid` chooses among them.
Coefficients are in the solver's units, with a row for each target.
"""

from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np

from ..._inputs import checks
from ..._runtime import costs
from ..._runtime.lazy import lazy
from ..._solvers import homotopy, null, refit, separated_refit
from ..._solvers.path import LBFGSPath, ProxNewtonPath
from ..._solvers.task import Options, Outcome
from .samples import Fit, Sample
from .settings import Settings

Array = np.ndarray

_FIRST_NONZEROS = 120  # An exact path is followed to so many at first, and then to twice as many.
_EXACT_MARGIN = 1e-9  # The first alpha is this share above an exact lam_max, so that w is zero.
_ROUGH_MARGIN = 10  # In multiples of the tolerance, where lam_max comes from a rough solve.
# A ridge has no lam_max. Its weight is in the units of kappa, and starts at this many defaults.
_STRONGEST_RIDGE = 100


class Walk(ABC):
    """The solutions for one kappa. After `go_to`, `x` and `w` are those at that place."""

    x: Array
    w: Array

    def __init__(self, settings: Settings, sample: Sample, kappa: float) -> None:
        self._settings, self._sample = settings, sample
        self._kappa = kappa * sample.total
        self._last_refit: tuple[Array, Fit | None] | None = None  # a support, and its refit
        self._refit_start: Array | None = None

    @property
    def alphas(self) -> Array:
        return self._settings.alphas if self._settings.lists_alphas else self._own_alphas

    @property
    @abstractmethod
    def _own_alphas(self) -> Array:
        """The alphas that fall from lam_max."""

    def _shares(self, margin: float) -> Array:
        """Return each place's threshold over that at lam_max. The first is `margin` above 1."""
        settings = self._settings
        shares = np.geomspace(1, settings.depth, settings.places)
        shares[0] += margin
        return shares

    @abstractmethod
    def go_to(self, place: int) -> bool:
        """Solve at this place, and return whether the solve converged."""

    def expect(self, last: int) -> None:  # noqa: B027
        """Take note that no place beyond this one is likely to be asked for."""

    def learn_from(self, other: "Walk") -> None:  # noqa: B027
        """Take note of a walk at a nearby kappa, whose solutions may be good starts."""

    def cheap_solution(self, place: int) -> Array | None:
        """Return nearly the w at this place, or None if the L-BFGS loop is the way to find it."""
        return None

    def dense(self) -> Fit:
        """Return x with its best intercept."""
        return Fit(self.x, self._sample.intercept(self.x))

    def sparse(self) -> Fit:
        """Return w with its best intercept."""
        return Fit(self.w, self._sample.intercept(self.w))

    def refit(self) -> Fit | None:
        """Return the refit on the support of w, or None where a refit means nothing."""
        support = self.w != 0
        if self._last_refit is None or not np.array_equal(support, self._last_refit[0]):
            self._last_refit = support, self._new_refit(support)
        return self._last_refit[1]

    @abstractmethod
    def _new_refit(self, support: Array) -> Fit | None: ...

    def _start_of_refit(self, guess: Array) -> Array:
        """Return the last refit's nonzero coefficients, and the guess's in the other places."""
        last = self._refit_start
        return guess if last is None else np.where(last != 0, last, guess)

    def _refit_by_newton(self, support: Array, guess: Array) -> Fit:
        """Refit by Newton's steps. `guess` is a model as `prox_newton.GLMDesign` lays it out."""
        self._refit_start, coefficients, intercept = separated_refit.rough_refit(
            self._sample.design, support, self._start_of_refit(guess), self._settings.tol
        )
        return Fit(coefficients, intercept)


class LoopWalk(Walk):
    """Solves by the L-BFGS loop, each from the solution at the nearest larger alpha."""

    def __init__(self, settings: Settings, sample: Sample, kappa: float) -> None:
        super().__init__(settings, sample, kappa)
        task = sample.task
        task.bind(settings.R)  # This raises if R's weights or groups do not fit.
        is_usual = abs(self._kappa / task.system.kappa - 1) < 1e-14
        if settings.by_term:
            self._task = task.with_diagonal_c(settings.by_term.diagonal, self._kappa)
        else:
            self._task = task if is_usual else task.with_kappa(self._kappa)
        self._path = LBFGSPath(self._task, settings.R, Options(settings.tol, settings.max_iter))
        self._solved: dict[int, Outcome] = {}
        self._nearby: dict[int, Outcome] = {}

    def learn_from(self, other: Walk) -> None:
        if isinstance(other, LoopWalk) and self._settings.R.convex:
            self._nearby = other._solved  # noqa: SLF001

    @lazy
    def _own_alphas(self) -> Array:
        settings, task, R = self._settings, self._task, self._settings.R.for_grid()
        if R.is_constraint:
            return np.zeros(1)
        if R.limit() is None:
            usual = self._sample.usual_kappa * self._sample.curvature
            return _STRONGEST_RIDGE * usual * self._shares(0) ** 2
        found = (
            null.solution(task, R)[0] if R.leaves_free else null.rough_solution(task, settings.tol)
        )
        if R is settings.R:
            self._solved[0] = found
        is_exact = task.is_plain and task.system.solver.direct
        shares = self._shares(_EXACT_MARGIN if is_exact else _ROUGH_MARGIN * settings.tol)
        z = task.system.C.forward(found.x)
        return (
            np.array([null.lam_to_zero(task, R, share * z) for share in shares])
            / self._sample.total
        )

    def go_to(self, place: int) -> bool:
        lams = self.alphas * self._sample.total
        if place not in self._solved:
            above = max((each for each in self._solved if each < place), default=-1)
            self._path.last = self._solved.get(above)
            if above <= 0 and self._nearby:
                self._path.last = self._nearby[
                    min(self._nearby, key=lambda each: abs(each - place))
                ]
            # A nonconvex path depends on its steps, so it takes every one.
            for each in [place] if self._settings.R.convex else range(above + 1, place + 1):
                self._solved[each] = self._path.solve(float(lams[each]))[0]
        outcome = self._solved[place]
        self.x, self.w = outcome.x, outcome.w
        return outcome.residual <= self._settings.tol

    def _new_refit(self, support: Array) -> Fit | None:
        task, sample, R = self._task, self._sample, self._settings.R
        if refit.is_on_columns(task, R) and task.is_plain:
            start = self._start_of_refit(self.x)
            fit = self._refit_start = refit.warm_fit(task, support, start, self._settings.tol / 10)
            return Fit(fit, sample.intercept(fit))
        if refit.is_on_columns(task, R) and sample.is_remote:
            return sample.refit(task, R, self.x, self.w, self._settings.tol)
        if refit.is_on_columns(task, R) and task.loss.convex:
            return self._refit_by_newton(
                support, sample.design.model(self.w, task.loss.glm.fitted(self.w))
            )
        with suppress(checks.Undefined):
            return sample.refit(task, R, self.x, self.w)
        return None


class NewtonWalk(Walk):
    """Solves with `L1` by proximal Newton steps."""

    def __init__(self, settings: Settings, sample: Sample, kappa: float) -> None:
        super().__init__(settings, sample, kappa)
        self._design = sample.design
        self._path = ProxNewtonPath(self._design, self._kappa, settings.tol, settings.max_iter)

    @lazy
    def _own_alphas(self) -> Array:
        shares = self._shares(_ROUGH_MARGIN * self._settings.tol)
        return shares * self._path.lam_max / self._sample.total

    def go_to(self, place: int) -> bool:
        self.x, self.w, converged = self._path.solve(float(self.alphas[place]) * self._sample.total)
        self._model_of_w = self._path.model.copy()
        self._model_of_w[:, : self._design.width] = self.w
        return converged

    def cheap_solution(self, place: int) -> Array | None:
        """On a small X, also take the last digits by Newton's steps, which find them sooner."""
        lam = float(self.alphas[place]) * self._sample.total
        is_small = self._design.columns.entries.size <= costs.POLISH_BY_NEWTON_UP_TO_ENTRIES
        solution = self._path.polished(lam) if is_small else self._path.solve(lam)
        return solution.w if solution.converged else None

    def dense(self) -> Fit:
        return Fit(self.x, self._design.intercept(self._path.model))

    def sparse(self) -> Fit:
        """Return w with the intercept of x, unless x - w is large enough to call for its own."""
        design = self._design
        effect = ((self.x - self.w) ** 2 @ design.null_hessian_diagonal).sum()
        if effect < (_ROUGH_MARGIN * self._settings.tol) ** 2 * design.loss.null_deviance:
            return Fit(self.w, design.intercept(self._model_of_w))
        return super().sparse()

    def _new_refit(self, support: Array) -> Fit:
        return self._refit_by_newton(support, self._model_of_w)


class ExactWalk(Walk):
    """Follows the homotopy for `L1`. The L-BFGS loop takes over where rounding has spoilt it."""

    def __init__(self, settings: Settings, sample: Sample, kappa: float, priority: Array) -> None:
        super().__init__(settings, sample, kappa)
        assert sample.oracle is not None
        self._oracle, self._priority = sample.oracle, priority
        self._most, self._last = _FIRST_NONZEROS, settings.places
        self._segment: homotopy.Segment | None = None
        self._refits: Array | None = None  # for each lam of the segment
        self._is_lost = False

    @lazy
    def _own_alphas(self) -> Array:
        duals = abs(self._oracle.null_duals(self._kappa))
        np.maximum(self._priority, duals / (2 * duals.max() or 1.0), out=self._priority)
        return self._shares(_EXACT_MARGIN) * duals.max() / self._sample.total

    @lazy
    def _fallback(self) -> LoopWalk:
        settings = self._settings._replace(alphas=self.alphas)
        return LoopWalk(settings, self._sample, self._kappa / self._sample.total)

    def expect(self, last: int) -> None:
        self._last = last

    def _reaches(self, place: int) -> bool:
        """Follow the path as far as this place, and return whether that was possible."""
        while self._segment is None or len(self._segment.w) <= place:
            lams = self.alphas[: max(self._last, place) + 1] * self._sample.total
            if self._is_lost or not lams[place] > 0:
                return False
            longer = homotopy.follow(
                self._oracle, self._kappa, lams[lams > 0], self._most, self._priority
            )
            self._is_lost = longer is None or self._most >= self._priority.size
            self._most *= 2
            if longer is not None:
                self._segment, self._refits = longer, None
        return True

    def cheap_solution(self, place: int) -> Array | None:
        self.expect(place)
        return self.w if self._reaches(place) and self.go_to(place) else None

    def go_to(self, place: int) -> bool:
        self._place = place if self._reaches(place) else None
        if self._place is None or self._segment is None:
            converged = self._fallback.go_to(place)
            self.x, self.w = self._fallback.x, self._fallback.w
            return converged
        self.w = self._spread(self._segment.w[place])
        self.x = self.w + self._segment.duals[place] / self._kappa
        return True

    def _spread(self, entries: Array) -> Array:
        """Return a row of coefficients, given those of the segment's columns."""
        assert self._segment is not None
        whole = np.zeros((1, self._priority.size))
        whole[0, self._segment.columns] = entries
        return whole

    def _new_refit(self, support: Array) -> Fit | None:
        if self._place is None or self._segment is None:
            return self._fallback.refit()
        if self._refits is None:
            self._refits = homotopy.refits(self._oracle, self._segment)
        fit = self._spread(self._refits[self._place])
        return Fit(fit, self._sample.intercept(fit))
