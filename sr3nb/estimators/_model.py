"""The fit at one alpha and kappa, which the regressors and the classifiers share."""

from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .. import _checks, _room
from .._layout import to_rows
from .._tuning.samples import Preparation, Rows, Sample
from ..problem import Problem
from ..regularizers.base import Regularizer, kept_positive, penalty_of
from ..regularizers.penalties import L1
from ._base import LinearModel


class Model(LinearModel):
    """A subclass reads y in `_rows`, and sets `_loss` there."""

    regularizer: Any
    standardize: bool
    refit: bool | str
    linear_solver: str
    n_threads: int | None
    tol: float
    max_iter: int
    # For the estimators that do not take these, and for pickles of 0.1.0.
    C: Any = None
    positive = False
    random_state: Any = None

    def _rows(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Rows:
        raise NotImplementedError

    def _checked_rows(self, X: Any, b: np.ndarray, weights: np.ndarray, offset: Any) -> Rows:
        if self._form.has_classes:
            _room.require_classes("y", b.shape[1], X.shape, refits=True)
        return super()._checked_rows(X, b, weights, offset)

    def _regularizer(self) -> Regularizer:
        regularizer = L1() if self.regularizer is None else self.regularizer
        penalty_of("regularizer", regularizer)
        if not _checks.flag("positive", self.positive):
            return regularizer
        if self.C is not None or self.refit in ("dense", "subset"):
            other = "C" if self.C is not None else f"refit={self.refit!r}"
            raise ValueError(f"positive=True is not supported with {other}")
        return kept_positive(regularizer)

    def _preparation(self) -> Preparation:
        check_random_state(self.random_state)
        options = {name: getattr(self, name) for name in ("C", "linear_solver", "n_threads")}
        if np.isscalar(self.C):
            raise ValueError(f"C must be a matrix, got {self.C!r}; alpha sets the penalty's weight")
        centre = _checks.flag("fit_intercept", self.fit_intercept) or self._form.ignores_a_level
        standardize = _checks.flag("standardize", self.standardize)
        return Preparation(centre, standardize, options | {"loss": self._loss})

    def _kind(self, *others: str) -> Any:
        """The argument `refit`, checked; False if it would refit a ridge, and so undo alpha."""
        R = penalty_of("regularizer", self._regularizer())
        if not isinstance(self.refit, str):
            return _checks.flag("refit", self.refit) and not R.only_shrinks
        if self.refit not in ("subset", "dense", *others):
            names = ", ".join(map(repr, ("subset", "dense", *others)))
            raise ValueError(f"refit must be True, False or one of {names}; got {self.refit!r}")
        if self.refit == "subset" and not (R.counts_entries and self.C is None):
            other = "C" if self.C is not None else repr(self._regularizer())
            raise ValueError(
                f"refit='subset' picks single columns, so it is not supported with {other}"
            )
        return self.refit

    def _fit_at(self, sample: Sample, alpha: float, kappa: Any, kind: Any, **options: Any) -> None:
        """`w0`, among the options of the solve, has one row a target."""
        total, scale, R = sample.total, sample.scale, self._regularizer()
        kappa = None if kappa is None else _checks.number("kappa", kappa, strict=True) * total
        problem = Problem(kappa=kappa, **sample.arguments)
        if (w0 := options.pop("w0", None)) is not None:
            options["w0"] = w0.T.reshape(-1, *self._targets)
        options.update(lam=alpha * total, tol=self.tol, max_iter=self.max_iter)
        result, penalty = problem.solve(R, **options), penalty_of("regularizer", R)
        x, w = to_rows(result.x), to_rows(result.w)
        fit, intercept = w if self.C is None and kind != "dense" else x, None
        with suppress(_checks.Undefined):
            if kind == "subset":
                fit, intercept = sample.subset(penalty, x)
            elif kind is True and self._form.is_quadratic:
                fit = to_rows(problem.refit(result))
            elif kind is True:
                fit, intercept = sample.refit(sample.task, penalty, x, w)
        self._keep(fit * scale, sample.intercept(fit) if intercept is None else intercept)
        self.x_, self.w_ = self._shaped(x * scale), self._shaped(w * scale if self.C is None else w)
        self.kappa_, self.n_iter_ = problem.kappa / total, max(result.n_iter, 1)
