"""Sparse dynamics that cannot blow up."""

from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from .. import _checks, _warnings
from .._stable.barriers import Decaying, Trapping
from .._stable.library import Library
from .._stable.misfit import Misfit
from .._stable.search import pruned, stable
from ..problem import Problem
from ..regularizers.base import Regularizer, penalty_of
from ._base import Optimizer

_STEPS = 500  # of the relaxed fit, which only proposes


class StableOptimizer(Optimizer):
    """A sparse model whose trajectories all stay bounded, from a library of degree 1 or 2.

    With degree 2, the quadratic terms conserve the sum of the states' squares, and the symmetric
    part of the Jacobian at `centre_` has no eigenvalue above `gamma`. With degree 1, no eigenvalue
    of the linear part has a real part above `gamma`.

    Parameters
    ----------
    reg_weight_lam, regularizer
        As for `SR3Optimizer`; by default, terms below 0.1 are dropped. So are those that the data
        cannot tell from zero. The rest are refitted, with damping terms added if they are needed.
    gamma : float
        Below zero: the slowest decay that is allowed, in units of one over time.

    Attributes
    ----------
    coef_ : ndarray, shape (n_targets, n_features)
    centre_ : ndarray, shape (n_targets,)
    radius_ : float
        Every trajectory ends within this distance of `centre_`. For a linear library it is 0, and
        the centre is the equilibrium.
    eigenvalues_ : ndarray, shape (n_targets,)
        Those that `gamma` bounds, by rising real part.
    """

    def __init__(
        self, reg_weight_lam: Any = 0.005, regularizer: Any = "L0", *, gamma: float = -0.1
    ) -> None:
        super().__init__(unbias=False)
        self.reg_weight_lam, self.regularizer, self.gamma = reg_weight_lam, regularizer, gamma
        self._settings()

    def _settings(self) -> tuple[Regularizer, float, float]:
        gamma = _checks.number("gamma", self.gamma, low=-np.inf)
        if gamma >= 0:
            raise ValueError(f"gamma must be below 0, or nothing is bounded; got {gamma:g}")
        R, lam = self._regularizer()
        penalty = penalty_of("regularizer", R)
        if (
            penalty.only_shrinks
            or penalty.positive
            or (penalty.is_constraint and penalty.count_bound is None)
        ):
            raise ValueError(
                f"regularizer must only choose terms, of either sign, and {self.regularizer!r} does not"
            )
        return R, lam, gamma

    def _support(self, misfit: Misfit, x: np.ndarray, y: np.ndarray, weights: Any) -> np.ndarray:
        """That of the relaxed fit with energy conserved, the better of two starts, pruned."""
        (R, lam, _), (n, d) = self._settings(), misfit.library.shape
        is_constraint, everything = (
            penalty_of("regularizer", R).is_constraint,
            np.ones((n, d), bool),
        )
        if lam == 0 and not is_constraint:
            return everything
        energy = misfit.library.energy().reshape(-1, n, d).swapaxes(1, 2).reshape(-1, n * d)
        rules = LinearConstraint(energy, 0, 0) if energy.size else None
        with _warnings.held_back():
            problem = Problem(x, y, kappa=1, constraints=rules, sample_weight=weights)
            fits = [
                problem.solve(R, lam=lam, w0=w0, max_iter=_STEPS)
                for w0 in (None, misfit.fit(everything).W.T)
            ]
        protected = (R.prox(np.full((d, n), 1e-100), lam).T != 0) & (not is_constraint)
        support = min(fits, key=lambda fit: fit.objective).w.T != 0
        return pruned(misfit, support, lambda W: R.prox(W.T, lam).T != 0, protected)

    def _reduce(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> None:
        R, _, gamma = self._settings()
        x, y = _checks.array("x_", x, real=True), _checks.array("y", y, real=True)
        library = Library(x, y.shape[1])
        misfit, barrier = (
            Misfit(library, x, y, weights),
            (Trapping if library.pairs else Decaying)(library, gamma),
        )
        support = self._support(misfit, x, y, weights)
        W, centre = stable(misfit, barrier, support)
        self.coef_, self.ind_, self.history_ = W, W != 0, [W]
        self.eigenvalues_ = barrier.eigenvalues(W, centre)
        slowest = float(self.eigenvalues_[-1].real)
        if slowest > gamma:
            self.centre_, self.radius_ = centre, np.inf
            _warnings.warn(
                f"no stable model was found: an eigenvalue is {slowest:.3g}, above gamma"
            )
            return
        if not W[:, library.linear.stop :].any():
            centre = np.linalg.solve(W[:, library.linear], -W @ library.terms(0 * centre))
        self.centre_ = centre
        self.radius_ = (
            float(np.linalg.norm(W @ library.terms(centre))) / -slowest if library.pairs else 0.0
        )
        if not penalty_of("regularizer", R).admits(W.T):
            _warnings.warn(f"a stable model needs more terms than {R!r} allows", UserWarning)
        left, least = misfit.squares(W).sum(), misfit.least
        if left > 2 * least + 0.01 * misfit.total and misfit.rows > 2 * x.shape[1]:
            _warnings.warn(
                f"the model is stable, but leaves {left / misfit.total:.0%} of the derivatives' "
                f"squares where the whole library leaves {least / misfit.total:.0%}. Bring gamma "
                "nearer 0, or lower reg_weight_lam; or else these data have no such model"
                + ", in these units of the states"
                * bool(library.pairs),
                UserWarning,
            )
