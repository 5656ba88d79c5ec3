"""The SR3 fit at one alpha and kappa, which the regressors and the classifiers share."""

from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._inputs import checks, memory
from .._runtime.layout import to_rows
from .._selection.search.samples import Preparation, Rows, Sample
from ..problem import Problem
from ..regularizers.base import Regularizer, penalty_of, with_positive
from ..regularizers.penalties import L1
from ._base import LossModel


class RelaxedModel(LossModel):
    """An estimator that solves the SR3 problem, and takes `coef_` from x, w or a refit."""

    regularizer: Any
    standardize: bool
    refit: bool | str
    linear_solver: str
    n_threads: int | None
    tol: float
    max_iter: int
    # Defaults for the estimators that do not take these arguments, and for pickles of 0.1.0.
    C: Any = None
    positive = False
    random_state: Any = None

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

    def _preparation(self) -> Preparation:
        """Return how training rows are to be centred, scaled and made into a `Problem`."""
        check_random_state(self.random_state)
        if np.isscalar(self.C):
            raise ValueError(f"C must be a matrix, got {self.C!r}; alpha sets the penalty's weight")
        fit_intercept = checks.flag("fit_intercept", self.fit_intercept)
        # Centring cannot change the fit of a loss that ignores a shift, as Cox's does.
        centre = fit_intercept or self._loss_class.is_shift_invariant
        standardize = checks.flag("standardize", self.standardize)
        options = {
            "C": self.C,
            "linear_solver": self.linear_solver,
            "n_threads": self.n_threads,
            "loss": self._loss,
        }
        return Preparation(centre, standardize, options)

    def _checked_refit(self, *other_names: str) -> bool | str:
        """Return the argument `refit`, which may be a flag, "subset", "dense" or in `other_names`.

        True becomes False for a ridge: it selects nothing, so its refit would only undo alpha.
        """
        penalty = penalty_of("regularizer", self._regularizer())
        if not isinstance(self.refit, str):
            return checks.flag("refit", self.refit) and not penalty.only_shrinks
        names = ("subset", "dense", *other_names)
        if self.refit not in names:
            listed = ", ".join(map(repr, names))
            raise ValueError(f"refit must be True, False or one of {listed}; got {self.refit!r}")
        if self.refit == "subset" and not (penalty.selects_entries and self.C is None):
            other = "C" if self.C is not None else repr(self._regularizer())
            raise ValueError(
                f"refit='subset' picks single columns, so it is not supported with {other}"
            )
        return self.refit

    def _fit_at(
        self,
        sample: Sample,
        alpha: float,
        kappa: float | None,
        refit: bool | str,
        w0: np.ndarray | None = None,
        method: str = "auto",
    ) -> None:
        """Solve on `sample`, refit, and set the fitted attributes.

        `alpha` and `kappa` are per unit of sample weight. The start `w0` is in the solver's units,
        with one row for each target.
        """
        regularizer = self._regularizer()
        penalty = penalty_of("regularizer", regularizer)
        if kappa is not None:
            kappa = checks.number("kappa", kappa, strict=True) * sample.total
        problem = Problem(kappa=kappa, **sample.arguments)
        result = problem.solve(
            regularizer,
            lam=alpha * sample.total,
            method=method,
            tol=self.tol,
            max_iter=self.max_iter,
            w0=None if w0 is None else w0.T.reshape(-1, *self._targets),
        )
        x, w = to_rows(result.x), to_rows(result.w)

        coefficients = w if self.C is None and refit != "dense" else x
        intercept = None
        with suppress(checks.Undefined):  # where no refit is defined, the solution stands
            if refit == "subset":
                coefficients, intercept = sample.subset(penalty, x)
            elif refit is True and self._loss_class.is_quadratic:
                coefficients = to_rows(problem.refit(result))
            elif refit is True:
                coefficients, intercept = sample.refit(sample.task, penalty, x, w)
        if intercept is None:
            intercept = sample.intercept(coefficients)

        self._set_coefficients(coefficients * sample.scale, intercept)
        self.x_ = self._shaped_as_coef(x * sample.scale)
        self.w_ = self._shaped_as_coef(w * sample.scale if self.C is None else w)
        self.kappa_ = problem.kappa / sample.total
        self.n_iter_ = max(result.n_iter, 1)  # scikit-learn's checks require at least 1
