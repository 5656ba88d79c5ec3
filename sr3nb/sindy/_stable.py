"""The optimizer for sparse dynamics that cannot blow up. Its fit is in `_models.dynamics`."""

from typing import Any

import numpy as np

from .._inputs import checks
from .._models.dynamics.library import Record
from .._models.dynamics.stable_fit import fit_stable
from ..regularizers.base import Regularizer, penalty_of
from ._base import Optimizer


class StableOptimizer(Optimizer):
    """A sparse model whose trajectories all stay bounded, from a library of degree 1 or 2.

    With degree 2, the quadratic terms conserve the sum of the states' squares, and the symmetric
    part of the Jacobian at `centre_` has no eigenvalue above `gamma`. With degree 1, no eigenvalue
    of the linear part has a real part above `gamma`.

    The regularizer proposes terms, and those that the data cannot tell from zero are dropped too.
    The rest are refitted, with damping added if stability needs it.

    Parameters
    ----------
    reg_weight_lam : float or array_like, shape (n_targets, n_features), default 0.005
        The weight of the regularizer, as for `SR3Optimizer`. At the defaults, terms that are
        clearly below 0.1 are dropped.
    regularizer : str or regularizer, default "L0"
        One of PySINDy's names or of sr3nb's regularizers, as for `SR3Optimizer`. It must be able to
        drop terms, and allow either sign.
    gamma : float, default -0.1
        The slowest decay that is allowed, in units of one over time. It must be below 0.

    Attributes
    ----------
    coef_ : ndarray, shape (n_targets, n_features)
        The coefficients, with one row for each state's equation.
    ind_ : ndarray of bool, shape (n_targets, n_features)
        The support of `coef_`.
    centre_ : ndarray, shape (n_targets,)
        The centre of the ball in which the trajectories end; for a linear model, the equilibrium.
    radius_ : float
        Every trajectory ends within this distance of `centre_`. It is 0 for a linear model. If no
        stable model is found, `fit` raises a ValueError.
    eigenvalues_ : ndarray, shape (n_targets,)
        The eigenvalues that `gamma` bounds, by rising real part.
    intercept_ : float
        Always 0. A constant is a term of the library.
    history_ : list
        A list of one item, `coef_`.
    Theta_ : ndarray, shape (n_samples, n_features)
        The library, with each row times the square root of its weight.
    n_features_in_ : int
        The number of terms in the library.

    Examples
    --------
    Find the equations of a damped oscillator, ``x' = -0.5 x - 2 y`` and ``y' = 2 x - 0.5 y``.

    >>> import numpy as np
    >>> import pysindy
    >>> from sr3nb.sindy import StableOptimizer
    >>> t = np.linspace(0, 5, 500)
    >>> states = np.exp(-0.5 * t)[:, None] * np.c_[np.cos(2 * t), np.sin(2 * t)]
    >>> optimizer = StableOptimizer()
    >>> model = pysindy.SINDy(optimizer).fit(states, t=t)
    >>> model.coefficients().round(1).tolist()
    [[0.0, -0.5, -2.0, 0.0, 0.0, 0.0], [0.0, 2.0, -0.5, 0.0, 0.0, 0.0]]
    >>> optimizer.eigenvalues_.round(1).tolist(), optimizer.radius_
    ([-0.5, -0.5], 0.0)
    """

    def __init__(
        self, reg_weight_lam: Any = 0.005, regularizer: Any = "L0", *, gamma: float = -0.1
    ) -> None:
        super().__init__(unbias=False)
        self.reg_weight_lam = reg_weight_lam
        self.regularizer = regularizer
        self.gamma = gamma
        self._checked_settings()  # PySINDy's optimizers refuse bad arguments at once

    def _checked_settings(self) -> tuple[Regularizer, float, float]:
        """Check the arguments, and return R, lam and gamma."""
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
        R, lam, gamma = self._checked_settings()
        x, y = checks.array("x_", x, real=True), checks.array("y", y, real=True)
        record = Record(x, y, np.ones(len(x)) if weights is None else weights)
        self.coef_, self.centre_, self.radius_, self.eigenvalues_ = fit_stable(
            record, R, lam, gamma
        )
        self.ind_ = self.coef_ != 0
        self.history_ = [self.coef_]
