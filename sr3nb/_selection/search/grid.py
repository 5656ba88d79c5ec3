"""The kappas and alphas that some rows give a search, and the choice of a way to solve there."""

import numpy as np

from ..._runtime import costs
from ..._runtime.lazy import lazy
from ..._solvers import path
from .samples import Sample
from .settings import Settings
from .walks import ExactWalk, LoopWalk, NewtonWalk, Walk


class Grid:
    """The grid of one sample. Values that the user has not listed scale with its own rows alone.

    `priority` is as in `homotopy.follow`.
    """

    def __init__(self, settings: Settings, sample: Sample, priority: np.ndarray) -> None:
        self._settings, self._sample = settings, sample
        self._priority = priority if priority.flags.writeable else priority.copy()

    def _algorithm(self, allows_newton: bool) -> type[path.PathSolver]:
        sample, options = self._sample, self._sample.how.options
        is_standard = options["C"] is None and options["linear_solver"] == "auto"
        return path.choose(
            self._settings.R,
            is_standard=is_standard,
            has_gram_oracle=lambda: sample.oracle is not None,
            allows_rough_newton=lambda: (
                allows_newton and not sample.is_remote and sample.loss.convex
            ),
        )

    @lazy
    def is_exact(self) -> bool:
        """Whether the paths are followed by the homotopy."""
        return self._algorithm(allows_newton=False) is path.HomotopyPath

    @lazy
    def _default_kappa(self) -> float:
        sample = self._sample
        if self.is_exact and sample.oracle is not None:
            return (sample.oracle.squared_norm / sample.scale.size or 1.0) / sample.total
        return sample.usual_kappa * sample.curvature

    def kappa(self, rung: int) -> float:
        if by_term := self._settings.by_term:
            return by_term.total / self._sample.total
        listed = self._settings.kappas
        return self._default_kappa * 2.0**rung if listed is None else float(listed[rung])

    def _suits_coordinate_descent(self, kappa: float) -> bool:
        """Return whether few enough unknowns move at this kappa for coordinate descent to pay.

        Under a small kappa every entry of x matters. The L-BFGS loop, with its threads, is then
        faster on a sparse X. On a wide X it is far faster: coordinate descent strays into the null
        space, and each pass undoes only a share kappa / ||column||^2 of that.
        """
        sample, ratio = self._sample, kappa / self._default_kappa
        if sample.is_sparse or sample.loss.is_quadratic:
            return ratio >= costs.COORDINATE_DESCENT_FROM_KAPPA
        return ratio >= 1 or sample.observations > sample.scale.size

    def walk(self, rung: int, kappa: float | None = None) -> Walk:
        """Return a walk along the alphas of this rung, at its own kappa unless another is given."""
        settings, sample = self._settings, self._sample
        kappa = self.kappa(rung) if kappa is None else kappa
        if self.is_exact:
            return ExactWalk(settings, sample, kappa, self._priority)
        if self._algorithm(self._suits_coordinate_descent(kappa)) is path.ProxNewtonPath:
            return NewtonWalk(settings, sample, kappa)
        return LoopWalk(settings, sample, kappa)
