"""The stand-in for PySINDy's own SR3."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from .. import _checks, _warnings
from ..problem import Problem
from ..regularizers.base import Regularizer, penalty_of
from ..regularizers.penalties import L1
from ..result import Result
from ._base import Optimizer

_STEPS_PER_ITERATION = 100
# The loosest and the tightest to ask of the solver; 1e-9 is an objective to 1e-18.
_TOLS = 1e-7, 1e-9
_UNRELAXING_KAPPA = 100.0  # beside columns of unit length; each round gains about this factor
_UNRELAXING_ROUNDS = 40
_CLEARLY = 0.5  # the share of the squares that other terms must undercut to replace a support
_MORE_TERMS = 3  # that are tried at once, since terms such as y - x help only together


def _better_terms(
    A: np.ndarray, b: np.ndarray, weights: Any, x: np.ndarray, w: np.ndarray, threshold: float
) -> np.ndarray:
    """For one target: w, or the fit on a subset that is clearly better and above the threshold.

    In a library of high degree, the small entries of x can stand in for a true term, so the relaxed
    objective is lowest without it. But it is w that is simulated.
    """
    root = 1.0 if weights is None else np.sqrt(weights)

    def squares(coefficients: np.ndarray) -> float:
        return float(np.sum((root * (A @ coefficients - b)) ** 2))

    rounding, least = 1e-20 * squares(0 * w), squares(x)
    if _CLEARLY * squares(w) <= least + rounding:  # x fits about as well as anything can
        return w
    problem, size = Problem(A, b, sample_weight=weights), int(np.count_nonzero(w))
    bar = _CLEARLY * squares(problem.subset(size, keep=np.flatnonzero(w)).coef)
    tried, last = max(size, 1), size + _MORE_TERMS
    while tried <= min(last, w.size) and bar > least + rounding:
        found = problem.subset(tried)
        if squares(found.coef) < bar and (abs(found.coef[found.support]) > threshold).all():
            w, bar, last = found.coef, _CLEARLY * squares(found.coef), tried + _MORE_TERMS
        tried += 1
    return w


class SR3Optimizer(Optimizer):
    """A stand-in for PySINDy's ``SR3`` and ``ConstrainedSR3``, with the same arguments.

    It minimises ``||y - Theta x||^2 / 2 + reg_weight_lam R(w) + ||x - w||^2 / (2 relax_coeff_nu)``.
    With inequalities and one of PySINDy's convex penalties it minimises what PySINDy then does,
    ``||y - Theta x||^2 + reg_weight_lam R(x)``.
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

    def _settings(self, lengths: Any = None) -> tuple[Regularizer, float, float]:
        """R, lam and kappa, with the other numbers checked."""
        kappa = 1 / _checks.number("relax_coeff_nu", self.relax_coeff_nu, strict=True)
        _checks.number("tol", self.tol, strict=True)
        _checks.choice("constraint_order", self.constraint_order, ("target", "feature"))
        if _checks.number("trimming_fraction", self.trimming_fraction) >= 1:
            raise ValueError(f"trimming_fraction must be below 1, got {self.trimming_fraction}")
        return *self._regularizer(lengths), kappa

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

    def _accuracy(self) -> dict[str, Any]:
        steps = _STEPS_PER_ITERATION * _checks.integer("max_iter", self.max_iter)
        return {"tol": max(min(self.tol / 100, _TOLS[0]), _TOLS[1]), "max_iter": steps}

    def _guess(self, scale: np.ndarray, targets: int) -> np.ndarray | None:
        if self.initial_guess is None:
            return None
        guess = np.atleast_2d(_checks.array("initial_guess", self.initial_guess))
        if guess.shape != (targets, scale.size):
            raise ValueError(
                f"initial_guess must have shape {(targets, scale.size)}, got {guess.shape}"
            )
        return (guess / scale).T

    def _refit(self, problem: Problem, result: Result) -> np.ndarray:
        try:
            return problem.refit(result)
        except _checks.Undefined:
            raise ValueError(
                f"unbias and constraints are not supported with {result.regularizer!r}"
            ) from None

    def _relaxed(self, x: Any, y: Any, weights: Any, scale: np.ndarray) -> tuple[Result, Any]:
        """The result, and the sparse coefficients."""
        (R, lam, kappa), accuracy = self._settings(), self._accuracy()
        options: dict[str, Any] = {
            "constraints": self._constraints(scale, y.shape[1]),
            "trim": self.trimming_fraction,
        }
        A = x * scale if self.normalize_columns else x
        problem = Problem(A, y, kappa=kappa, sample_weight=weights, **options)
        result = problem.solve(R, lam=lam, w0=(guess := self._guess(scale, y.shape[1])), **accuracy)
        if guess is None and not (R.convex or self.use_trimming):
            with _warnings.held_back():  # PySINDy's own start, from least squares, sometimes wins
                start = problem.solve(L1(), lam=0, tol=1e-4).x
                other = problem.solve(R, lam=lam, w0=start, **accuracy)
            if other.converged and other.objective < result.objective:
                result = other
        if self.constraint_lhs is None:
            sparse = self._refit(problem, result) if self.unbias else result.w
            counts = penalty_of("regularizer", R).plain_form() == (1, 0, 0)
            if counts and not self.use_trimming and not np.iscomplexobj(sparse):
                each, threshold = (
                    zip(y.T, result.x.T, sparse.T, strict=True),
                    (2 * lam / kappa) ** 0.5,
                )
                sparse = np.transpose(
                    [_better_terms(A, b, weights, full, w, threshold) for b, full, w in each]
                )
            return result, sparse
        if not self.unbias and penalty_of("regularizer", R).only_shrinks:
            return result, result.x  # it meets the constraints, and a refit would undo the ridge
        return result, self._refit(problem, result)

    def _unrelaxed(
        self, x: Any, y: Any, weights: Any, scale: np.ndarray, lengths: np.ndarray
    ) -> tuple[Result, Any]:
        """The same without the relaxation, by the method of multipliers on x = w.

        Each round relaxes ``x + lag = w``, where kappa lag is the multiplier. `lengths` are those
        of the columns times `scale`. With them divided out, one kappa suits all.
        """
        (R, lam, _), accuracy = self._settings(lengths), self._accuracy()
        A, w = x * (scale / lengths), self._guess(scale / lengths, y.shape[1])
        rules = self._constraints(scale / lengths, y.shape[1])
        assert rules is not None
        options: dict[str, Any] = {
            "kappa": _UNRELAXING_KAPPA,
            "sample_weight": weights,
            "trim": self.trimming_fraction,
        }
        lag, apart = np.zeros((scale.size, y.shape[1])), np.inf
        for _ in range(_UNRELAXING_ROUNDS):
            level = rules.A @ lag.ravel()
            moved = LinearConstraint(rules.A, rules.lb + level, rules.ub + level)
            problem = Problem(A, y, offset=-A @ lag, constraints=moved, **options)
            result = problem.solve(R, lam=lam / 2, w0=w, **accuracy)
            result, lag, w = replace(result, x=result.x - lag), result.x - result.w, result.w
            before, apart = apart, abs(result.x - w).max() / (abs(result.x + lag).max() or 1.0)
            if apart <= 1e-12 or before / 2 < apart <= accuracy["tol"] or not result.converged:
                break
        else:
            _warnings.warn(f"x and w still differ by {apart:.0e} of their size; raise tol")
        assert w is not None
        if self.unbias:
            problem = Problem(A, y, constraints=rules, **options)
        else:  # what little w breaks the constraints by is projected away
            problem = Problem(np.eye(scale.size), w, constraints=rules)
        sparse, units = self._refit(problem, result), lengths[:, None]
        return replace(result, x=result.x / units, w=w / units), sparse / units

    def _reduce(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> None:
        named = not isinstance(self.regularizer, Regularizer)
        unrelaxed = self.inequality_constraints and named and self._settings()[0].convex
        scale = lengths = np.ones(x.shape[1])
        if self.normalize_columns or unrelaxed:
            squares = np.einsum(
                "i,ij,ij->j", np.ones(len(x)) if weights is None else weights, x.conj(), x
            )
            lengths = np.sqrt(np.where(squares.real > 0, squares.real, 1))
            scale = 1 / lengths if self.normalize_columns else scale
        if unrelaxed:
            result, sparse = self._unrelaxed(x, y, weights, scale, lengths * scale)
        else:
            result, sparse = self._relaxed(x, y, weights, scale)
        self.result_, self.coef_, self.coef_full_ = result, sparse.T * scale, result.x.T * scale
        self.ind_, self.history_, self.iters = self.coef_ != 0, [self.coef_], result.n_iter
        self.objective_history = self.objective_history_ = [result.objective]
        if self.use_trimming:
            self.trimming_array = (
                np.ones(len(x)) if result.outliers is None else 1.0 - result.outliers
            )
            self.history_trimming_ = [self.trimming_array]
        if self.verbose:
            print(result)
