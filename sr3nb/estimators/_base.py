"""What the estimators share.

The fit at one alpha and kappa, which the regressors and the classifiers share.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from .._inputs import checks, containers, dask_frames, memory
from .._operators.convert import as_operator
from .._operators.sparse import to_csr
from .._runtime import warnings
from .._runtime.layout import to_rows
from .._selection.search.linked_samples import loss_of
from .._selection.search.samples import Preparation, Rows, Sample
from ..losses import Loss, loss_class
from ..problem import Problem
from ..regularizers.base import Regularizer, kept_positive, penalty_of
from ..regularizers.penalties import L1


def _native(name: str, given: Any) -> Any:
    """What does not hold numbers is left to scikit-learn, which reads them from strings too."""
    checks.unmasked(name, given)
    try:
        return containers.native(name, given)
    except TypeError:
        return given


@contextmanager
def _naming_the_column(X: Any) -> Iterator[None]:
    """If a table cannot be converted to numbers, say which of its columns is the cause."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if (column := containers.unreadable_column(X)) is None:
            raise
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(
            f"X has the column {column!r}, which does not hold numbers; encode it or drop it"
        ) from error


class LinearModel(BaseEstimator):
    fit_intercept: bool
    coef_: np.ndarray
    intercept_: Any
    # What a fit notes, with the values that hold for pickles of 0.1.0.
    _loss: Any = "least_squares"
    _has_offset = False
    _bound_offset: Any = None  # that of a fold's held-out rows, for a scorer, which passes none

    @property
    def penalty(self) -> str:
        """Always "l1", by which `SelectFromModel` keeps all coefficients above 1e-5."""
        return "l1"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _stays_in_blocks(self, X: Any) -> bool:
        """Tell whether `fit` can use this X without gathering it from Dask's workers."""
        return False

    def _read_for_fit(self, X: Any, **by_row: Any) -> list[Any]:
        """Return X and the other arguments of `fit`, with their rows in one order."""
        return dask_frames.read_together({"X": X, **by_row}, in_blocks=self._stays_in_blocks(X))

    def _read_for_predict(self, X: Any, **by_row: Any) -> list[Any]:
        """Return the arguments of `predict` in memory, with their rows in one order."""
        if dask_frames.is_shuffled(X):
            warnings.warn(
                "X comes from a merged or shuffled Dask frame, so the predictions have an order "
                "of rows that no other computation of it need share; call persist() on it first",
                UserWarning,
            )
        return dask_frames.read_together({"X": X, **by_row})

    def _read_for_score(self, X: Any, y: Any, **by_row: Any) -> list[Any]:
        """Return the arguments of `score` in memory, with their rows in one order."""
        arguments = {"X": X, "y": y, **by_row}
        for name, value in arguments.items():
            checks.unmasked(name, value)
        return dask_frames.read_together(arguments)

    def _validated(
        self, X: Any, y: Any = "no_validation", *, reset: bool = True, **options: Any
    ) -> Any:
        """X as a float array or in CSR form, and y if it is given."""
        given = dask_frames.gathered("X", X)
        X, y = _native("X", given), dask_frames.gathered("y", y, expected=True)
        checks.unmasked("y", y)
        if sp.issparse(X) and X.ndim == 2:
            if reset:
                memory.require("X", X.shape)
            X = to_csr("X", X, check_all=True)
        options.update(accept_sparse="csr", dtype=np.float64, estimator=self)
        if y is None:
            validate_data(self, given, y, skip_check_array=True)  # says that y is required
        with _naming_the_column(X):
            if isinstance(y, str) and y == "no_validation":
                checked = check_array(X, input_name="X", **options)
            else:
                checked = check_X_y(X, y, **options)
        validate_data(
            self, given, reset=reset, skip_check_array=True
        )  # the columns' names and count
        return checked

    def _training_data(self, X: Any, y: Any, sample_weight: Any, **options: Any) -> tuple[Any, ...]:
        """X, y and the weights."""
        X, y = self._validated(X, y, **options)
        entries = X.data if sp.issparse(X) else X.ravel("K")
        checks.squares("X", float(np.einsum("i,i", entries, entries)), entries)
        weights = checks.sample_weight(sample_weight, X.shape[0])
        return X, y, np.ones(X.shape[0]) if weights is None else weights

    def _data_in_blocks(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, ...]:
        """`_training_data` for a Dask X, whose entries are checked as they are read."""
        if y is None:
            validate_data(self, X, y, skip_check_array=True)  # says that y is required
        array = dask_frames.as_array("X", X)
        m, d = as_operator("X", array, 1).shape
        if array.dtype.kind == "c":
            raise ValueError("X must be real, got complex entries")
        y = checks.array("y", y, real=True)
        if y.ndim not in (1, 2) or len(y) != m:
            raise ValueError(f"y has shape {y.shape}, but X has {m} rows")
        header = X.header if isinstance(X, dask_frames.PinnedFrame) else np.empty((0, d))
        validate_data(self, header, skip_check_array=True)
        weights = checks.sample_weight(sample_weight, m)
        return array, y, np.ones(m) if weights is None else weights

    def _columns(self, name: str, given: Any) -> np.ndarray:
        """The numbers of columns that are given by number, by a mask or by a frame's names."""
        listed = np.atleast_1d([] if given is None else given)
        if listed.size and all(isinstance(each, str) for each in listed.tolist()):
            names = list(getattr(self, "feature_names_in_", []))
            if unknown := [each for each in listed.tolist() if each not in names]:
                raise ValueError(f"{name} names {unknown[0]!r}, which is not a column of X")
            listed = np.array([names.index(each) for each in listed])
        return checks.indices(name, listed, self.n_features_in_)

    @property
    def _form(self) -> type[Loss]:
        return loss_class(self._loss)

    def _checked_rows(self, X: Any, b: np.ndarray, weights: np.ndarray, offset: Any) -> Rows:
        """With b checked against the loss. It notes the shape of the predictions."""
        self._targets, self._has_offset = self._form.targets_of(b), offset is not None
        if not dask_frames.is_dask(X):
            memory.require("X", X.shape, int(np.prod(self._targets)))
        rows = Rows(X, b, weights, self._offset(offset, (len(b), *self._targets)))
        if not self._form.is_quadratic:
            loss_of(self._loss, rows, checks.flag("fit_intercept", self.fit_intercept)).check()
        return rows

    def _offset(self, offset: Any, shape: tuple[int, ...]) -> np.ndarray | None:
        if offset is not None:
            return checks.offset(offset, shape)
        if self._has_offset:
            raise ValueError(
                "offset was given to fit, so predictions need it too; pass offset=0 for none"
            )
        return None

    def _shaped(self, rows: np.ndarray) -> np.ndarray:
        """Coefficients with one row a target, laid out as `coef_`."""
        return rows.reshape(*self._targets, -1)

    def _keep(self, coefficients: np.ndarray, intercept: np.ndarray) -> None:
        self.coef_ = self._shaped(coefficients)
        self.intercept_ = intercept.reshape(self.coef_.shape[:-1])[()]

    def _decision(self, X: Any, offset: Any = None) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X, offset = self._read_for_predict(X, offset=offset)
        u = self._validated(X, reset=False) @ self.coef_.T + self.intercept_
        offset = self._offset(self._bound_offset if offset is None else offset, u.shape)
        return u if offset is None else u + offset


class RelaxedModel(LinearModel):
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
            memory.require_classes("y", b.shape[1], X.shape, refits=True)
        return super()._checked_rows(X, b, weights, offset)

    def _regularizer(self) -> Regularizer:
        regularizer = L1() if self.regularizer is None else self.regularizer
        penalty_of("regularizer", regularizer)
        if not checks.flag("positive", self.positive):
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
        centre = checks.flag("fit_intercept", self.fit_intercept) or self._form.is_shift_invariant
        standardize = checks.flag("standardize", self.standardize)
        return Preparation(centre, standardize, options | {"loss": self._loss})

    def _kind(self, *others: str) -> Any:
        """The argument `refit`, checked; False if it would refit a ridge, and so undo alpha."""
        R = penalty_of("regularizer", self._regularizer())
        if not isinstance(self.refit, str):
            return checks.flag("refit", self.refit) and not R.only_shrinks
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
        kappa = None if kappa is None else checks.number("kappa", kappa, strict=True) * total
        problem = Problem(kappa=kappa, **sample.arguments)
        if (w0 := options.pop("w0", None)) is not None:
            options["w0"] = w0.T.reshape(-1, *self._targets)
        options.update(lam=alpha * total, tol=self.tol, max_iter=self.max_iter)
        result, penalty = problem.solve(R, **options), penalty_of("regularizer", R)
        x, w = to_rows(result.x), to_rows(result.w)
        fit, intercept = w if self.C is None and kind != "dense" else x, None
        with suppress(checks.Undefined):
            if kind == "subset":
                fit, intercept = sample.subset(penalty, x)
            elif kind is True and self._form.is_quadratic:
                fit = to_rows(problem.refit(result))
            elif kind is True:
                fit, intercept = sample.refit(sample.task, penalty, x, w)
        self._keep(fit * scale, sample.intercept(fit) if intercept is None else intercept)
        self.x_, self.w_ = self._shaped(x * scale), self._shaped(w * scale if self.C is None else w)
        self.kappa_, self.n_iter_ = problem.kappa / total, max(result.n_iter, 1)
