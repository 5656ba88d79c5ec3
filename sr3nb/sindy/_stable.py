"""Sparse dynamics that cannot blow up."""

from typing import Any

import numpy as np

from .._inputs import checks
from .._models.dynamics.library import Library, Record
from .._models.dynamics.regression import Misfit
from .._models.dynamics.stability import Decaying, Trapping, stable
from .._models.dynamics.terms import Evidence, chosen, thresholds
from .._runtime import warnings
from ..regularizers.base import Regularizer, penalty_of
from ._base import Optimizer, require_memory

_CLEARLY = 10  # terms' worth of the BIC
_DENSE_COPIES = 10  # of the basis of all models, at the peak; from 7.6 to 9.8 were measured


def _require_memory(states: int, terms: int) -> None:
    """Refuse a library whose basis, with a row for each coefficient, is too large to work with."""
    coefficients, products = states * terms, max(terms - states - 1, 0)
    free = coefficients - states * products / 3  # conserving energy fixes a third of the products'
    linear = ", PolynomialLibrary(1)" * (products > 0)
    remedy = f"use fewer states (such as the leading modes of an SVD){linear} or SR3Optimizer"
    require_memory("StableOptimizer", states, terms, _DENSE_COPIES * coefficients * free, remedy)


def _warn_of_a_poor_fit(
    misfit: Misfit, evidence: Evidence, W: np.ndarray, unbounded: np.ndarray
) -> None:
    left, before = misfit.squares(W).sum(), misfit.squares(unbounded).sum()
    chance = _CLEARLY * np.log(misfit.rows) * misfit.noise(unbounded).mean() + 1e-12 * misfit.total
    too_damped = misfit.rows > 2 * W.shape[1] and left > before + chance
    if (poor := np.flatnonzero(evidence.fits_poorly(W) & evidence.fits_poorly(unbounded))).size:
        fault = (
            f"in {warnings.listed('equation', poor)} it leaves over twice the squared error of "
            "the whole library. Lower reg_weight_lam"
        )
    elif too_damped or evidence.fits_poorly(W).any():
        fault = (
            "these data decay more slowly than gamma, if at all, so it fits them clearly worse. "
            "Bring gamma nearer 0"
        )
    else:
        return
    if misfit.library.pairs:
        fault += (
            ", put the states in units where their squares sum to the energy, or use "
            "PolynomialLibrary(1) if the system is linear"
        )
    warnings.warn(f"the model is stable, but {fault}", UserWarning)


class StableOptimizer(Optimizer):
    """A sparse model whose trajectories all stay bounded, from a library of degree 1 or 2.

    With degree 2, the quadratic terms conserve the sum of the states' squares, and the symmetric
    part of the Jacobian at `centre_` has no eigenvalue above `gamma`. With degree 1, no eigenvalue
    of the linear part has a real part above `gamma`.

    Parameters
    ----------
    reg_weight_lam, regularizer
        As for `SR3Optimizer`; by default, terms clearly below 0.1 are dropped. So are those that
        the data cannot tell from zero. The rest are refitted, with damping added if it is needed.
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
        gamma = checks.number("gamma", self.gamma, low=-np.inf)
        if gamma >= 0:
            raise ValueError(f"gamma must be below 0, or nothing is bounded; got {gamma:g}")
        R, lam = self._regularizer()
        penalty = penalty_of("regularizer", R)
        if penalty.positive or not penalty.may_select():
            raise ValueError(
                f"regularizer must only choose terms, of either sign; got {self.regularizer!r}"
            )
        return R, lam, gamma

    def _reduce(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> None:
        R, lam, gamma = self._settings()
        x, y = checks.array("x_", x, real=True), checks.array("y", y, real=True)
        weights = np.ones(len(x)) if weights is None else weights
        record = Record(*(each[weights > 0] for each in (x, y, weights)))
        _require_memory(y.shape[1], x.shape[1])
        library = Library(record.theta, y.shape[1])
        misfit, evidence = Misfit(library, record), Evidence(record)

        def revised(W: np.ndarray, lam: float) -> np.ndarray:
            sizes = thresholds(R, lam, W.shape)
            return W != 0 if sizes is None else evidence.better_terms(W, sizes, lam)[0]

        support = chosen(library, record, R, lam, revised)
        barrier = (Trapping if library.pairs else Decaying)(library, gamma)
        unbounded = misfit.fit(support).W
        W, self.centre_ = stable(misfit, barrier, support, unbounded)
        self.coef_, self.ind_, self.history_ = W, W != 0, [W]
        self.eigenvalues_ = barrier.eigenvalues(W, self.centre_)
        if (slowest := float(self.eigenvalues_[-1].real)) > gamma:
            self.radius_ = np.inf
            warnings.warn(
                f"no stable model was found: an eigenvalue of {slowest:.3g} is above gamma"
            )
            return
        if W[:, library.linear.stop :].any():
            self.radius_ = float(np.linalg.norm(W @ library.terms(self.centre_))) / -slowest
        else:
            constant = W @ library.terms(np.zeros(len(W)))
            self.centre_, self.radius_ = np.linalg.solve(W[:, library.linear], -constant) + 0.0, 0.0
        if not penalty_of("regularizer", R).admits(W.T):
            warnings.warn(f"a stable model needs more terms than {R!r} allows", UserWarning)
        _warn_of_a_poor_fit(misfit, evidence, W, unbounded)
