"""An optimizer for PySINDy. It needs the extra "sindy"."""

from typing import Any, Self

import numpy as np
from scipy.optimize import LinearConstraint

from . import _checks
from ._solve.refit import Undefined
from .operators._maps.dense import DenseMap, equivalent_problem
from .problem import Problem
from .regularizers.base import Regularizer
from .regularizers.penalties import L0, L1, L2Squared
from .result import Result

_checks.extra("pysindy", "sindy", "sr3nb.sindy")

from pysindy.optimizers import BaseOptimizer  # noqa: E402

__all__ = ["SR3Optimizer"]

# PySINDy's "l2" is the sum of squares, not half of it.
_NAMED = {"l0": (L0, 1.0), "l1": (L1, 1.0), "l2": (L2Squared, 2.0)}
_STEPS_PER_ITERATION = 100


class SR3Optimizer(BaseOptimizer):
    """A stand-in for PySINDy's ``SR3`` and ``ConstrainedSR3``, with the same arguments.

    It minimises ``||y - Theta x||^2 / 2 + reg_weight_lam R(w) + ||x - w||^2 / (2 relax_coeff_nu)``.
    `regularizer` is one of PySINDy's names, or any of sr3nb's regularizers; those act on w of shape
    (n_features, n_targets). The guide for PySINDy's users lists what differs in meaning.

    Attributes
    ----------
    coef_ : ndarray, shape (n_targets, n_features)
        w; with constraints or `unbias`, the refit on its support.
    coef_full_ : ndarray
        x.
    ind_ : ndarray of bool
        The support of `coef_`.
    trimming_array : ndarray
        With trimming, 0 for each row that was set aside, and 1 for the others.
    result_ : Result
        The solver's result, in the scaled units if `normalize_columns` is set.
    history_, history_trimming_, objective_history : list
        They hold the final values only.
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
        self.reg_weight_lam, self.regularizer = reg_weight_lam, regularizer
        self.relax_coeff_nu, self.tol, self.verbose = relax_coeff_nu, tol, verbose
        self.trimming_fraction, self.trimming_step_size = trimming_fraction, trimming_step_size
        self.constraint_lhs, self.constraint_rhs = constraint_lhs, constraint_rhs
        self.constraint_order, self.verbose_cvxpy = constraint_order, verbose_cvxpy
        self.equality_constraints = equality_constraints
        self.inequality_constraints = inequality_constraints
        self.constraint_separation_index = constraint_separation_index
        self._settings()

    @staticmethod
    def calculate_l0_weight(threshold: Any, relax_coeff_nu: float) -> Any:
        """The `reg_weight_lam` at which "L0" drops the coefficients below `threshold`."""
        return threshold**2 / (2 * relax_coeff_nu)

    @property
    def use_trimming(self) -> bool:
        """Whether rows are set aside."""
        return bool(self.trimming_fraction)

    def enable_trimming(self, trimming_fraction: float) -> None:
        """Set aside this share of the rows in later fits."""
        self.trimming_fraction = trimming_fraction

    def disable_trimming(self) -> None:
        """Keep every row in later fits."""
        self.trimming_fraction = 0.0

    def set_params(self, **parameters: Any) -> Self:
        """As in scikit-learn."""
        super().set_params(**parameters)
        return self

    def _settings(self) -> tuple[Regularizer, float, float]:
        """R, lam and kappa, with the other numbers checked."""
        kappa = 1 / _checks.number("relax_coeff_nu", self.relax_coeff_nu, strict=True)
        _checks.number("tol", self.tol, strict=True)
        _checks.choice("constraint_order", self.constraint_order, ("target", "feature"))
        if _checks.number("trimming_fraction", self.trimming_fraction) >= 1:
            raise ValueError(f"trimming_fraction must be below 1, got {self.trimming_fraction}")
        if isinstance(self.regularizer, Regularizer):
            return self.regularizer, _checks.number("reg_weight_lam", self.reg_weight_lam), kappa
        names = [*_NAMED, *(f"weighted_{name}" for name in _NAMED)]
        penalty, factor = _NAMED[
            _checks.choice("regularizer", str(self.regularizer).lower(), names)[-2:]
        ]
        weights = _checks.array("reg_weight_lam", self.reg_weight_lam, real=True)
        lam = _checks.number("reg_weight_lam", weights.min())
        return (
            (penalty(weights=weights.T), factor, kappa)
            if weights.ndim
            else (penalty(), factor * lam, kappa)
        )

    def _constraints(self, scale: np.ndarray, k: int) -> LinearConstraint | None:
        if (
            self.constraint_lhs is None
            and self.constraint_rhs is None
            and not self.inequality_constraints
        ):
            return None
        if self.constraint_lhs is None or self.constraint_rhs is None:
            raise ValueError("constraints need both constraint_lhs and constraint_rhs")
        E = np.atleast_2d(_checks.array("constraint_lhs", self.constraint_lhs, real=True))
        upper, d = (
            _checks.array("constraint_rhs", self.constraint_rhs, real=True).ravel(),
            scale.size,
        )
        if E.shape != (upper.size, d * k):
            raise ValueError(
                f"constraint_lhs has shape {E.shape}; for {upper.size} entries of constraint_rhs, "
                f"{d} features and {k} targets it must be {(upper.size, d * k)}"
            )
        split = self.constraint_separation_index
        if not (self.equality_constraints and self.inequality_constraints):
            split = upper.size if self.inequality_constraints else 0
        elif split is None:
            raise ValueError("with both kinds of constraints, give constraint_separation_index")
        cube = (
            E.reshape(-1, k, d).swapaxes(1, 2)
            if self.constraint_order == "target"
            else E.reshape(-1, d, k)
        )
        lower = np.where(np.arange(upper.size) < split, -np.inf, upper)
        return LinearConstraint((cube * scale[:, None]).reshape(E.shape), lower, upper)

    def _solve(self, problem: Problem, R: Regularizer, lam: float, scale: np.ndarray) -> Result:
        max_iter = _STEPS_PER_ITERATION * _checks.integer("max_iter", self.max_iter)
        options: dict[str, Any] = {
            "lam": lam,
            "tol": min(self.tol, 1e-5) / 100,
            "max_iter": max_iter,
        }
        if self.initial_guess is not None:
            guess = np.atleast_2d(_checks.array("initial_guess", self.initial_guess))
            if guess.shape != problem._task.shape[::-1]:
                raise ValueError(
                    f"initial_guess must have shape {problem._task.shape[::-1]}, got {guess.shape}"
                )
            return problem.solve(R, w0=(guess / scale).T, **options)
        result = problem.solve(R, **options)
        if R.convex or self.use_trimming:
            return result
        # PySINDy's own start, from least squares, sometimes wins.
        A, b = problem._system.A.entries(), problem._b.T
        triangular = len(A) == A.shape[1] + 1 and not A[-1].any() and A.diagonal().all()
        triangular = triangular and not np.tril(A, -1).any()
        fit = (
            np.linalg.solve(A[:-1], b[:-1]) if triangular else np.linalg.lstsq(A, b, rcond=None)[0]
        )
        options["lams"] = [options.pop("lam")]
        other = next(problem._results(R, x0=fit, warn=False, **options))
        return other if other.converged and other.objective < result.objective else result

    def _reduce(self, x: np.ndarray, y: np.ndarray) -> None:
        R, lam, kappa = self._settings()
        A, scale = DenseMap("x", x, _checks.threads(None)), np.ones(x.shape[1])
        if self.normalize_columns:
            scale = 1 / np.sqrt(np.where(A.squares > 0, A.squares, 1))
            A = DenseMap("x", x * scale, A.threads)
        if not self.use_trimming and x.size > 1e5 and len(x) > 4 * x.shape[1]:
            # Tall libraries shrink to a triangle, unless their Gram matrix has lost directions.
            small, target = equivalent_problem(A.dense_gram(), y.T @ A.matrix, y.T)
            pivots = abs(small[:-1] / np.sqrt(A.squares + (A.squares == 0))).max(axis=1)
            if len(pivots) == x.shape[1] and pivots.min() > 1e-4:
                A, y = DenseMap("x", small), target.T
        constraints = self._constraints(scale, y.shape[1])
        problem = Problem(A, y, kappa=kappa, constraints=constraints, trim=self.trimming_fraction)
        self.result_ = result = self._solve(problem, R, lam, scale)
        sparse = result.w
        if self.unbias or constraints is not None:
            try:
                sparse = problem.refit(result)
            except Undefined:
                raise ValueError(f"unbias and constraints are not supported with {R!r}") from None
        self.coef_, self.coef_full_ = sparse.T * scale, result.x.T * scale
        self.ind_, self.history_, self.iters = self.coef_ != 0, [self.coef_], result.n_iter
        self.objective_history = self.objective_history_ = [result.objective]
        if self.use_trimming:
            self.trimming_array = (
                np.ones(len(x)) if result.outliers is None else 1.0 - result.outliers
            )
            self.history_trimming_ = [self.trimming_array]
        if self.verbose:
            print(result)

    def fit(self, x_: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the library `x_` to the derivatives y. Rows with NaN are dropped, as in PySINDy."""
        x, y = _checks.numeric("x_", x_), _checks.numeric("y", y)
        if x.ndim != 2 or y.ndim not in (1, 2) or len(x) != len(y):
            raise ValueError(f"x_ has shape {x.shape} and y has {y.shape}; their rows must match")
        y = y.reshape(len(y), -1)
        if sample_weight is not None:
            weights = _checks.array("sample_weight", sample_weight, real=True)
            if weights.shape not in ((), (len(x),)) or weights.min() < 0:
                raise ValueError("sample_weight must hold one number for each row, none negative")
            root = np.sqrt(weights).reshape(-1, 1)
            x, y = x * root, y * root
        if np.isnan(x.sum() + y.sum()):
            whole = ~(np.isnan(x).any(axis=1) | np.isnan(y).any(axis=1))
            x, y = x[whole], y[whole]
        if x.size == 0:
            raise ValueError("x_ is empty, or has NaN in every row")
        self.Theta_, self.intercept_, self.n_features_in_ = x, 0.0, x.shape[1]
        self._reduce(x, y)
        return self
