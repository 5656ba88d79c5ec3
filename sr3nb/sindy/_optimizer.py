"""The stand-in for PySINDy's own SR3."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from .._inputs import checks
from .._models.dynamics.library import Record
from .._models.dynamics.terms import SLIGHT, Evidence, column_lengths, least_squares, thresholds
from .._runtime import warnings
from ..problem import Problem
from ..regularizers.base import Regularizer, penalty_of
from ..regularizers.penalties import L1
from ..result import Result
from ._base import Optimizer, require_memory

_STEPS_PER_ITERATION = 100
# The loosest and the tightest to ask of the solver; 1e-9 is an objective to 1e-18.
_TOLS = 1e-7, 1e-9
_UNRELAXING_KAPPA = 100.0  # beside columns of unit length; each round gains about this factor
_UNRELAXING_ROUNDS = 40
# Measured at the peak of a fit with constraints, and rounded up: the copies of each target's Gram
# matrix, those of the dense constraint_lhs, and the floats for each nonzero of its sparse forms.
_GRAM_COPIES, _LHS_COPIES, _FLOATS_PER_NONZERO = 3, 3, 10


def _without(record: Record, outliers: np.ndarray | None) -> Record:
    return record if outliers is None else record._replace(weights=record.weights * ~outliers)


def _relative_error(record: Record, W: np.ndarray, units: np.ndarray) -> float:
    """Return the sum of the squared residuals, with each equation's in its own unit."""
    return float(record.weights @ (((record.theta @ W.T - record.y) / units) ** 2).sum(axis=1))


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
        w; with constraints or `unbias`, the refit on its support. With "L0", the fit on a best
        subset replaces an equation of w that lacks terms above the threshold.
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
        kappa = 1 / checks.number("relax_coeff_nu", self.relax_coeff_nu, strict=True)
        checks.number("tol", self.tol, strict=True)
        checks.choice("constraint_order", self.constraint_order, ("target", "feature"))
        if checks.number("trimming_fraction", self.trimming_fraction) >= 1:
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
        E = np.atleast_2d(checks.array("constraint_lhs", self.constraint_lhs, real=True))
        upper, d = (
            checks.array("constraint_rhs", self.constraint_rhs, real=True).ravel(),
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

    def _require_memory(self, states: int, terms: int) -> None:
        lhs = checks.matrix("constraint_lhs", self.constraint_lhs)
        nonzeros = np.count_nonzero(lhs) if isinstance(lhs, np.ndarray) else lhs.nnz
        floats = _GRAM_COPIES * states * terms**2 + _LHS_COPIES * math.prod(lhs.shape)
        floats += _FLOATS_PER_NONZERO * int(nonzeros)
        remedy = "use fewer states, a smaller library or fewer constraints"
        require_memory("SR3Optimizer with constraints", states, terms, floats, remedy)

    def _accuracy(self) -> dict[str, Any]:
        steps = _STEPS_PER_ITERATION * checks.integer("max_iter", self.max_iter)
        return {"tol": max(min(self.tol / 100, _TOLS[0]), _TOLS[1]), "max_iter": steps}

    def _guess(self, scale: np.ndarray, targets: int) -> np.ndarray | None:
        if self.initial_guess is None:
            return None
        guess = np.atleast_2d(checks.array("initial_guess", self.initial_guess))
        if guess.shape != (targets, scale.size):
            raise ValueError(
                f"initial_guess must have shape {(targets, scale.size)}, got {guess.shape}"
            )
        return (guess / scale).T

    def _refit(self, problem: Problem, result: Result) -> np.ndarray:
        try:
            return problem.refit(result)
        except checks.Undefined:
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
            with warnings.held_back():  # PySINDy's own start, from least squares, sometimes wins
                start = problem.solve(L1(), lam=0, tol=1e-4).x
                other = problem.solve(R, lam=lam, w0=start, **accuracy)
            if other.converged and other.objective < result.objective:
                result = other
        if self.constraint_lhs is None and not self.unbias:
            return result, result.w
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
            warnings.warn(f"x and w still differ by {apart:.0e} of their size; raise tol")
        assert w is not None
        if self.unbias:
            problem = Problem(A, y, constraints=rules, **options)
        else:  # what little w breaks the constraints by is projected away
            problem = Problem(np.eye(scale.size), w, constraints=rules)
        sparse, units = self._refit(problem, result), lengths[:, None]
        return replace(result, x=result.x / units, w=w / units), sparse / units

    def _fit_on(self, record: Record, support: np.ndarray, result: Result) -> np.ndarray:
        """Return least squares on a support, under the constraints if there are any."""
        if self.constraint_lhs is None:
            return least_squares(record, support)
        lengths = column_lengths(record.theta)
        rules = self._constraints(1 / lengths, len(support))
        problem = Problem(
            record.theta / lengths, record.y, sample_weight=record.weights, constraints=rules
        )
        w = 1.0 * support.T
        return problem.refit(replace(result, x=0 * w, w=w, regularizer=L1())).T / lengths

    def _library_outliers(self, record: Record, units: np.ndarray) -> np.ndarray | None:
        """Return the rows that least trimmed squares on the whole library sets aside."""
        A, b = record.theta / column_lengths(record.theta), record.y / units
        with warnings.held_back():
            problem = Problem(A, b, sample_weight=record.weights, trim=self.trimming_fraction)
            return problem.solve(L1(), lam=0).outliers

    def _restored(
        self, record: Record, evidence: Evidence, W: np.ndarray, sizes: np.ndarray, result: Result
    ) -> tuple[np.ndarray, np.ndarray | None] | None:
        """Return a model with better terms above `sizes` than W has, and its outliers; or None."""
        lam = self._settings()[1]
        if not any(evidence.doubts(W, lam)):
            return None
        outliers, own_rows = result.outliers, _without(record, result.outliers)
        units = column_lengths(record.y * np.sqrt(own_rows.weights)[:, None])
        if self.use_trimming:  # a fit that lacks terms has also set aside the wrong rows
            outliers = self._library_outliers(record, units)
            evidence = Evidence(_without(record, outliers))
        support, replaced = evidence.better_terms(W, sizes, lam)
        if not replaced.any():
            return None
        fit = self._fit_on(rows := _without(record, outliers), support, result)
        if self.constraint_lhs is None and not self.use_trimming:
            fit[~replaced] = W[~replaced]  # nothing ties these equations to the others
        # The evidence knows neither the constraints nor the rows themselves, so check on those.
        loss = _relative_error(rows, fit, units) - _relative_error(own_rows, W, units)
        return (fit, outliers) if loss < SLIGHT * replaced.sum() else None

    def _warn_of_a_poor_fit(
        self, record: Record, evidence: Evidence, W: np.ndarray, result: Result
    ) -> None:
        poor = evidence.fits_poorly(W)
        if poor.any() and self.constraint_lhs is not None:
            with warnings.held_back():
                best = self._fit_on(record, np.ones(W.shape, bool), result)
            poor = evidence.fits_poorly(W, best)
        if poor.any():
            warnings.warn(
                f"in {warnings.listed('equation', np.flatnonzero(poor))} the model leaves over "
                "twice the squared error of the whole library, so the regularizer has dropped or "
                "shrunk terms that matter. Lower reg_weight_lam, or rescale the states and time "
                "so that the states and their derivatives are of about size 1",
                UserWarning,
            )

    def _reviewed(
        self, record: Record, W: np.ndarray, scale: np.ndarray, result: Result
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return W and its outliers, mended if "L0" has lost terms. Warn if the fit is poor."""
        (R, lam, kappa), outliers = self._settings(), result.outliers
        evidence, sizes = Evidence(_without(record, outliers)), thresholds(R, lam / kappa, W.shape)
        searchable = sizes is not None and not np.iscomplexobj(W)
        if searchable and (found := self._restored(record, evidence, W, sizes * scale, result)):
            W, outliers = found
            evidence = Evidence(_without(record, outliers)) if self.use_trimming else evidence
        self._warn_of_a_poor_fit(_without(record, outliers), evidence, W, result)
        return W, outliers

    def _reduce(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> None:
        if self.constraint_lhs is not None:
            self._require_memory(y.shape[1], x.shape[1])
        named = not isinstance(self.regularizer, Regularizer)
        unrelaxed = self.inequality_constraints and named and self._settings()[0].convex
        record = Record(x, y, np.ones(len(x)) if weights is None else weights)
        scale = lengths = np.ones(x.shape[1])
        if self.normalize_columns or unrelaxed:
            squares = np.einsum("i,ij,ij->j", record.weights, x.conj(), x)
            lengths = np.sqrt(np.where(squares.real > 0, squares.real, 1))
            scale = 1 / lengths if self.normalize_columns else scale
        if unrelaxed:
            result, sparse = self._unrelaxed(x, y, weights, scale, lengths * scale)
        else:
            result, sparse = self._relaxed(x, y, weights, scale)
        self.coef_, outliers = self._reviewed(record, sparse.T * scale, scale, result)
        self.result_, self.coef_full_ = result, result.x.T * scale
        self.ind_, self.history_, self.iters = self.coef_ != 0, [self.coef_], result.n_iter
        self.objective_history = self.objective_history_ = [result.objective]
        if self.use_trimming:
            self.trimming_array = np.ones(len(x)) if outliers is None else 1.0 - outliers
            self.history_trimming_ = [self.trimming_array]
        if self.verbose:
            print(result)
