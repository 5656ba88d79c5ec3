"""The stand-in for PySINDy's own SR3. It translates PySINDy's arguments for `_models.dynamics`."""

from typing import Any

import numpy as np

from .._inputs import checks
from .._models.dynamics.library import Record
from .._models.dynamics.review import review
from .._models.dynamics.sparse_fit import (
    CoefficientConstraints,
    LibraryRegression,
    require_memory_for_constraints,
)
from ..regularizers.base import Regularizer
from ._base import Optimizer

# The steps that each unit of `max_iter` allows, as a nonconvex solve passes through several stages.
_STEPS_PER_ITERATION = 100
# PySINDy's `tol` bounds the last step, and ours the relative residual. We ask the solver for `tol`
# over this divisor, kept within these limits. A residual of 1e-9 gives the objective to 1e-18.
_TOL_DIVISOR = 100
_TIGHTEST_TOL = 1e-9
_LOOSEST_TOL = 1e-7


class SR3Optimizer(Optimizer):
    """A stand-in for PySINDy's ``SR3`` and ``ConstrainedSR3``, with the same arguments.

    For the library Theta and the derivatives y, the fit minimises over x and w::

        ||y - Theta x||^2 / 2 + reg_weight_lam R(w) + ||x - w||^2 / (2 relax_coeff_nu)

    With inequalities and one of PySINDy's convex penalties, it minimises what PySINDy then does,
    ``||y - Theta x||^2 + reg_weight_lam R(x)``.

    Parameters
    ----------
    reg_weight_lam : float or array_like, shape (n_targets, n_features), default 0.005
        The weight of R. With a regularizer that is given by name, each coefficient may have its
        own. "L0" drops the coefficients below ``sqrt(2 reg_weight_lam relax_coeff_nu)``.
    regularizer : str or regularizer, default "L0"
        "L0", "L1", "L2", "weighted_l0", "weighted_l1" or "weighted_l2", in any case; or any of
        sr3nb's regularizers, which acts on a w of shape (n_features, n_targets).
    relax_coeff_nu : float, default 1.0
        How far w may stray from x. It is 1 / kappa.
    tol : float, default 1e-5
        The solver's relative residual must reach a hundredth of this, kept between 1e-9 and 1e-7.
    trimming_fraction : float, default 0.0
        The share of the rows to set aside as outliers. A row is wholly in or out.
    trimming_step_size : float, default 1.0
        Has no effect.
    max_iter : int, default 30
        Each unit allows the solver 100 steps.
    copy_X : bool, default True
        Has no effect, since the input is never changed.
    initial_guess : array_like, shape (n_targets, n_features), optional
        The start, in the library's own units. By default a nonconvex fit tries several starts.
    normalize_columns : bool, default False
        Whether R acts on the coefficients of columns that are scaled to unit norm. `coef_` and the
        constraints stay in the library's own units.
    verbose : bool, default False
        Whether to print the solver's result.
    unbias : bool, default False
        Whether `coef_` is the unpenalised refit on the support of w. The refit respects the
        constraints and the trimming.
    constraint_lhs : array_like, shape (n_constraints, n_targets * n_features), optional
        The matrix of linear constraints on the flattened coefficients.
    constraint_rhs : array_like, shape (n_constraints,), optional
        The constraints' values, or for inequalities their upper bounds.
    constraint_order : {"target", "feature"}, default "target"
        Whether the columns of `constraint_lhs` follow ``coef_.ravel()`` or ``coef_.T.ravel()``.
    equality_constraints : bool, default False
        Whether some constraints are equalities. This matters only with `inequality_constraints`.
    inequality_constraints : bool, default False
        Whether the constraints are upper bounds. By default they are equalities.
    constraint_separation_index : int, optional
        With both kinds of constraints, the number of inequalities, which come first.
    verbose_cvxpy : bool, default False
        Has no effect, since CVXPY is not used.

    Attributes
    ----------
    coef_ : ndarray, shape (n_targets, n_features)
        The sparse coefficients w; with constraints or `unbias`, the refit on their support. With
        "L0", the fit on a best subset replaces an equation that lacks terms above the threshold.
    coef_full_ : ndarray, shape (n_targets, n_features)
        The relaxed coefficients x.
    ind_ : ndarray of bool, shape (n_targets, n_features)
        The support of `coef_`.
    intercept_ : float
        Always 0. A constant is a term of the library.
    trimming_array : ndarray, shape (n_samples,)
        With trimming, 0 for each row that was set aside, and 1 for the others and any with NaN.
    result_ : Result
        The solver's result, in the scaled units if `normalize_columns` is set.
    iters : int
        The number of the solver's steps.
    history_, history_trimming_, objective_history, objective_history_ : list
        Lists of one item: the final coefficients, `trimming_array` or objective.
    Theta_ : ndarray, shape (n_samples, n_features)
        The library, with each row times the square root of its weight.
    n_features_in_ : int
        The number of terms in the library.

    Examples
    --------
    Find the equations of a damped oscillator, ``x' = -0.5 x - 2 y`` and ``y' = 2 x - 0.5 y``.

    >>> import numpy as np
    >>> import pysindy
    >>> from sr3nb.sindy import SR3Optimizer
    >>> t = np.linspace(0, 5, 500)
    >>> states = np.exp(-0.5 * t)[:, None] * np.c_[np.cos(2 * t), np.sin(2 * t)]
    >>> model = pysindy.SINDy(SR3Optimizer(unbias=True)).fit(states, t=t)
    >>> model.coefficients().round(1).tolist()
    [[0.0, -0.5, -2.0, 0.0, 0.0, 0.0], [0.0, 2.0, -0.5, 0.0, 0.0, 0.0]]
    """

    def __init__(
        self,
        reg_weight_lam: Any = 0.005,
        regularizer: Any = "L0",
        relax_coeff_nu: float = 1.0,
        tol: float = 1e-5,
        trimming_fraction: float = 0.0,
        trimming_step_size: float = 1.0,
        max_iter: int = 30,
        copy_X: bool = True,
        initial_guess: Any = None,
        normalize_columns: bool = False,
        verbose: bool = False,
        unbias: bool = False,
        *,
        constraint_lhs: Any = None,
        constraint_rhs: Any = None,
        constraint_order: str = "target",
        equality_constraints: bool = False,
        inequality_constraints: bool = False,
        constraint_separation_index: int | None = None,
        verbose_cvxpy: bool = False,
    ) -> None:
        super().__init__(max_iter, normalize_columns, initial_guess, copy_X, unbias)
        self.reg_weight_lam = reg_weight_lam
        self.regularizer = regularizer
        self.relax_coeff_nu = relax_coeff_nu
        self.tol = tol
        self.trimming_fraction = trimming_fraction
        self.trimming_step_size = trimming_step_size
        self.verbose = verbose
        self.constraint_lhs = constraint_lhs
        self.constraint_rhs = constraint_rhs
        self.constraint_order = constraint_order
        self.equality_constraints = equality_constraints
        self.inequality_constraints = inequality_constraints
        self.constraint_separation_index = constraint_separation_index
        self.verbose_cvxpy = verbose_cvxpy
        self._checked_settings()  # PySINDy's optimizers refuse bad arguments at once

    @staticmethod
    def calculate_l0_weight(threshold: Any, relax_coeff_nu: float) -> Any:
        """Return the `reg_weight_lam` at which "L0" drops the coefficients below `threshold`.

        Parameters
        ----------
        threshold : float or ndarray
            The size below which a coefficient is to be dropped.
        relax_coeff_nu : float
            The optimizer's argument of that name.

        Returns
        -------
        float or ndarray
            ``threshold**2 / (2 * relax_coeff_nu)``.
        """
        return threshold**2 / (2 * relax_coeff_nu)

    @property
    def use_trimming(self) -> bool:
        """Whether a fit sets rows aside as outliers."""
        return bool(self.trimming_fraction)

    def enable_trimming(self, trimming_fraction: float) -> None:
        """Set rows aside as outliers in later fits.

        Parameters
        ----------
        trimming_fraction : float
            The share of the rows to set aside, below 1.
        """
        self.trimming_fraction = trimming_fraction

    def disable_trimming(self) -> None:
        """Keep every row in later fits."""
        self.trimming_fraction = 0.0

    def _checked_settings(self) -> tuple[Regularizer, float, float]:
        """Check the arguments that do not depend on the data, and return R, lam and kappa."""
        kappa = 1 / checks.number("relax_coeff_nu", self.relax_coeff_nu, strict=True)
        checks.number("tol", self.tol, strict=True)
        checks.choice("constraint_order", self.constraint_order, ("target", "feature"))
        if checks.number("trimming_fraction", self.trimming_fraction) >= 1:
            raise ValueError(f"trimming_fraction must be below 1, got {self.trimming_fraction}")
        R, lam = self._regularizer()
        return R, lam, kappa

    def _count_inequalities(self, n_constraints: int) -> int:
        """Return how many of the constraints are inequalities. Those come first."""
        if not self.inequality_constraints:
            return 0
        if not self.equality_constraints:
            return n_constraints
        if self.constraint_separation_index is None:
            raise ValueError("with both kinds of constraints, give constraint_separation_index")
        return self.constraint_separation_index

    def _checked_constraints(self, targets: int, features: int) -> CoefficientConstraints | None:
        lhs, rhs = self.constraint_lhs, self.constraint_rhs
        if lhs is None and rhs is None and not self.inequality_constraints:
            return None
        if lhs is None or rhs is None:
            raise ValueError("constraints need both constraint_lhs and constraint_rhs")
        require_memory_for_constraints(targets, features, checks.matrix("constraint_lhs", lhs))
        lhs = np.atleast_2d(checks.array("constraint_lhs", lhs, real=True))
        upper = checks.array("constraint_rhs", rhs, real=True).ravel()
        shape = upper.size, features * targets
        if lhs.shape != shape:
            raise ValueError(
                f"constraint_lhs has shape {lhs.shape}; for {upper.size} entries of "
                f"constraint_rhs, {features} features and {targets} targets it must be {shape}"
            )
        if self.constraint_order == "target":
            lhs = lhs.reshape(-1, targets, features).swapaxes(1, 2)
        else:
            lhs = lhs.reshape(-1, features, targets)
        is_inequality = np.arange(upper.size) < self._count_inequalities(upper.size)
        return CoefficientConstraints(lhs, np.where(is_inequality, -np.inf, upper), upper)

    def _checked_guess(self, targets: int, features: int) -> np.ndarray | None:
        if self.initial_guess is None:
            return None
        guess = np.atleast_2d(checks.array("initial_guess", self.initial_guess))
        if guess.shape != (targets, features):
            raise ValueError(
                f"initial_guess must have shape {(targets, features)}, got {guess.shape}"
            )
        return guess

    def _reduce(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> None:
        R, lam, kappa = self._checked_settings()
        regression = LibraryRegression(
            Record(x, y, np.ones(len(x)) if weights is None else weights),
            constraints=self._checked_constraints(y.shape[1], x.shape[1]),
            normalize=self.normalize_columns,
            trim=self.trimming_fraction,
            unbias=self.unbias,
            guess=self._checked_guess(y.shape[1], x.shape[1]),
            tol=min(max(self.tol / _TOL_DIVISOR, _TIGHTEST_TOL), _LOOSEST_TOL),
            max_iter=_STEPS_PER_ITERATION * checks.integer("max_iter", self.max_iter),
        )
        is_pysindys_penalty = not isinstance(self.regularizer, Regularizer)
        if self.inequality_constraints and is_pysindys_penalty and R.convex:
            result, W = regression.solve_unrelaxed(*self._regularizer(regression.scaled_norms))
        else:
            result, W = regression.solve_relaxed(R, lam, kappa)
        W, outliers = review(regression, result, W, R, lam, kappa)

        self.coef_ = W
        self.coef_full_ = result.x.T * regression.scale
        self.ind_ = W != 0
        self.result_ = result
        self.iters = result.n_iter
        self.history_ = [W]
        self.objective_history = self.objective_history_ = [result.objective]
        if self.use_trimming:
            self.trimming_array = np.ones(len(x)) if outliers is None else (~outliers).astype(float)
        if self.verbose:
            print(result)

    def _record_rows(self, complete: np.ndarray) -> None:
        if self.use_trimming:  # A row with NaN was not fitted, so it is no outlier.
            found, self.trimming_array = self.trimming_array, np.ones(complete.size)
            self.trimming_array[complete] = found
            self.history_trimming_ = [self.trimming_array]
