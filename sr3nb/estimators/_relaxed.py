"""The SR3 fit at one alpha and kappa, which the regressors and the classifiers share."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_random_state

from .._inputs import checks, memory
from .._operators.convert import as_operator
from .._runtime.layout import to_rows
from .._selection.search import scaling
from .._selection.search.samples import Fit, Preparation, Rows, Sample
from .._selection.search.settings import Refit, needs_refit
from ..problem import Problem
from ..regularizers.base import Regularizer, penalty_of, with_positive
from ..regularizers.penalties import L1
from ..result import Result
from . import _kappas
from ._inference import InferringModel

_TIE = 1e-6  # An entry of x is on the threshold if it is within this share of it.


class RelaxedModel(InferringModel):
    """An estimator that solves the SR3 problem, and takes `coef_` from x, w or a refit."""

    regularizer: Any
    standardize: bool | str
    refit: Refit
    linear_solver: str
    n_threads: int | None
    tol: float
    max_iter: int
    x_: np.ndarray
    w_: np.ndarray
    # Defaults for the estimators that do not take these arguments, and for pickles of 0.1.0.
    C: Any = None
    positive = False
    random_state: Any = None
    _units: Any = 1.0  # The targets' spreads as a column, if `_in_common_units` divided by them.

    def _require_memory(self, rows: Rows) -> None:
        if self._loss_class.has_classes:
            memory.require_classes("y", rows.y.shape[1], rows.X.shape, refits=True)
        super()._require_memory(rows)

    def _regularizer(self) -> Regularizer:
        """Return the checked regularizer, restricted to w >= 0 if `positive` is set."""
        regularizer = L1() if self.regularizer is None else self.regularizer
        penalty_of("regularizer", regularizer)  # raises if it is not a regularizer
        if not checks.flag("positive", self.positive):
            return regularizer
        if self.C is not None or self.refit in ("dense", "subset"):
            other = "C" if self.C is not None else f"refit={self.refit!r}"
            raise ValueError(f"positive=True is not supported with {other}")
        return with_positive(regularizer)

    def _speaks_of_units(self) -> bool:
        """Tell whether C or the regularizer would mean something else on scaled columns."""
        return self.C is not None or penalty_of("regularizer", self._regularizer()).has_units

    @property
    def _centres_interactions(self) -> bool:
        """Centring changes the main effects, so it is not done under a constraint on them."""
        return super()._centres_interactions and not (
            self._speaks_of_units() or penalty_of("regularizer", self._regularizer()).positive
        )

    def _standardize(self) -> bool | str:
        """Return the checked `standardize`, with False for an "auto" that must not scale."""
        if not isinstance(self.standardize, str):
            return checks.flag("standardize", self.standardize)
        if self.standardize != "auto":
            raise ValueError(f"standardize must be True, False or 'auto', got {self.standardize!r}")
        return False if self._speaks_of_units() else "auto"

    def _in_common_units(self, rows: Rows) -> Rows:
        """Return the rows with unit variance in each target, if there are several under "auto"."""
        self._units = 1.0
        if self._standardize() != "auto" or not self._loss_class.is_quadratic or rows.y[0].size < 2:
            return rows
        y = rows.y if rows.offset is None else rows.y - rows.offset
        variances = scaling.moments(as_operator("y", y, 1), rows.weights, self.fit_intercept)[1]
        self._units = 1 / scaling.to_unit_variance(variances)[:, None]
        return rows._replace(y=y / self._units.T, offset=None)

    def _set_coefficients(self, coefficients: np.ndarray, intercept: np.ndarray) -> None:
        super()._set_coefficients(coefficients * self._units, intercept * np.ravel(self._units))

    def _end_fit(self, rows: Rows) -> None:
        self.x_, self.w_ = self._uncentred(self.x_)[0], self._uncentred(self.w_)[0]
        super()._end_fit(rows)

    def _preparation(self) -> Preparation:
        """Return how training rows are to be centred, scaled and made into a `Problem`."""
        check_random_state(self.random_state)
        if np.isscalar(self.C):
            raise ValueError(f"C must be a matrix, got {self.C!r}; alpha sets the penalty's weight")
        fit_intercept = checks.flag("fit_intercept", self.fit_intercept)
        # Centring cannot change the fit of a loss that ignores a shift, as Cox's does.
        centre = fit_intercept or self._loss_class.is_shift_invariant
        options = {
            "C": self.C,
            "linear_solver": self.linear_solver,
            "n_threads": self.n_threads,
            "loss": self._loss,
        }
        return Preparation(centre, self._standardize(), options, self._layout)

    def _checked_refit(self, *other_names: str) -> Refit:
        """Return the argument `refit`, which may be a share, "subset", "dense" or in `other_names`.

        The shares 0 and 1 are returned as flags. Any share becomes False for a ridge: it selects
        nothing, so its refit would only undo alpha.
        """
        penalty = penalty_of("regularizer", self._regularizer())
        if not isinstance(self.refit, str):
            is_flag = isinstance(self.refit, bool | np.bool_)
            share = float(self.refit) if is_flag else checks.number("refit", self.refit)
            if share > 1:
                raise ValueError(f"refit must lie between 0 and 1, got {self.refit!r}")
            if penalty.only_shrinks:
                return False
            return bool(share) if share in (0, 1) else share
        names = ("subset", "dense", *other_names)
        if self.refit not in names:
            listed = ", ".join(map(repr, names))
            raise ValueError(
                f"refit must be True, False, a number between 0 and 1, or one of {listed}; "
                f"got {self.refit!r}"
            )
        if self.refit == "subset" and not (penalty.selects_entries and self.C is None):
            other = "C" if self.C is not None else repr(self._regularizer())
            raise ValueError(
                f"refit='subset' picks single columns, so it is not supported with {other}"
            )
        return self.refit

    def _blend(
        self, sample: Sample, problem: Problem | None, result: Result, shrunk: Fit, share: float
    ) -> Fit:
        """Return this share of the refit and the rest of the shrunk fit, on independent columns.

        `problem` gave the result. It is None if each term had its own kappa.
        """
        penalty = penalty_of("regularizer", result.regularizer)
        x, w = result.x, result.w
        if penalty.is_l1 and problem is not None and self.C is None and w.any():
            # A duplicate of an active column lies on the threshold. It is included, so that
            # rounding does not decide the support.
            w = np.where(abs(x) > (1 - _TIE) * result.lam / result.kappa, x, w)
        if problem is not None and self._loss_class.is_quadratic:
            coefficients = to_rows(problem.refit(replace(result, w=w)))
            refit = Fit(coefficients, sample.intercept(coefficients))
        else:
            refit = sample.refit(sample.task, penalty, to_rows(x), to_rows(w))
        blend = shrunk.towards(refit, share)
        selects = penalty.selects_entries and (result.lam > 0 or penalty.is_constraint)
        if self.C is not None or not selects:
            return blend
        return sample.independent(blend, to_rows(w != 0))

    def _solve(
        self, problem: Problem, R: Regularizer, lam: float, w0: np.ndarray | None, method: str
    ) -> Result:
        start = None if w0 is None else w0.T.reshape(-1, *self._targets)
        return problem.solve(
            R, lam=lam, method=method, tol=self.tol, max_iter=self.max_iter, w0=start
        )

    def _solve_by_term(
        self, sample: Sample, alpha: float, kappas: Any, w0: np.ndarray | None, method: str
    ) -> Result:
        """Solve with a kappa for each term, and return the result with w in the units of x."""
        regularizer, layout = self._regularizer(), self._layout
        if cause := _kappas.why_unsupported(layout, regularizer, self.C):
            raise ValueError(f"kappa must be a number with {cause}")
        assert layout is not None
        diagonal = _kappas.diagonal_of_c(kappas, layout)
        problem = Problem(kappa=sample.total, **sample.arguments | {"C": sp.diags_array(diagonal)})
        R = _kappas.for_diagonal_c(regularizer, diagonal)
        start = None if w0 is None else w0 * diagonal
        result = self._solve(problem, R, alpha * sample.total, start, method)
        return replace(result, w=(result.w.T / diagonal).T, regularizer=regularizer)

    def _fit_at(
        self,
        sample: Sample,
        alpha: float,
        kappa: Any,
        refit: Refit,
        w0: np.ndarray | None = None,
        method: str = "auto",
    ) -> None:
        """Solve on `sample`, refit, and set the fitted attributes.

        `alpha` and `kappa` are per unit of sample weight. The start `w0` is in the solver's units,
        with one row for each target.
        """
        regularizer = self._regularizer()
        penalty = penalty_of("regularizer", regularizer)
        problem = None
        if isinstance(kappa, Mapping):
            result = self._solve_by_term(sample, alpha, kappa, w0, method)
            self.kappa_: Any = dict(kappa)
        else:
            if kappa is not None:
                kappa = checks.number("kappa", kappa, strict=True) * sample.total
            problem = Problem(kappa=kappa, **sample.arguments)
            result = self._solve(problem, regularizer, alpha * sample.total, w0, method)
            self.kappa_ = problem.kappa / sample.total
        x, w = to_rows(result.x), to_rows(result.w)

        shrunk = w if self.C is None and refit != "dense" else x
        fit = Fit(shrunk, sample.intercept(shrunk))
        with suppress(checks.Undefined):  # where no refit is defined, the solution stands
            if refit == "subset":
                fit = sample.subset(penalty, x)
            elif needs_refit(refit):
                fit = self._blend(sample, problem, result, fit, float(refit))

        self._set_coefficients(*fit.scaled(sample.scale))
        scale = sample.scale * self._units
        self.x_ = self._shaped_as_coef(x * scale)
        self.w_ = self._shaped_as_coef(w * scale if self.C is None else w)
        self.n_iter_ = max(result.n_iter, 1)  # scikit-learn's checks require at least 1
