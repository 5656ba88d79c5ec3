"""What the estimators share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from .. import _checks, _dask, _foreign, _room, _warnings
from .._maps.convert import as_map
from .._maps.formats import to_csr
from .._tuning.linked_samples import term_of
from .._tuning.samples import Rows
from ..losses import DataTerm, form_of


def _native(name: str, given: Any) -> Any:
    """What does not hold numbers is left to scikit-learn, which reads them from strings too."""
    _checks.unmasked(name, given)
    try:
        return _foreign.native(name, given)
    except TypeError:
        return given


@contextmanager
def _naming_the_column(X: Any) -> Iterator[None]:
    """If a table cannot be converted to numbers, say which of its columns is the cause."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if (column := _foreign.unreadable_column(X)) is None:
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
        return _dask.read_together({"X": X, **by_row}, in_blocks=self._stays_in_blocks(X))

    def _read_for_predict(self, X: Any, **by_row: Any) -> list[Any]:
        """Return the arguments of `predict` in memory, with their rows in one order."""
        if _dask.is_shuffled(X):
            _warnings.warn(
                "X comes from a merged or shuffled Dask frame, so the predictions have an order "
                "of rows that no other computation of it need share; call persist() on it first",
                UserWarning,
            )
        return _dask.read_together({"X": X, **by_row})

    def _read_for_score(self, X: Any, y: Any, **by_row: Any) -> list[Any]:
        """Return the arguments of `score` in memory, with their rows in one order."""
        arguments = {"X": X, "y": y, **by_row}
        for name, value in arguments.items():
            _checks.unmasked(name, value)
        return _dask.read_together(arguments)

    def _validated(
        self, X: Any, y: Any = "no_validation", *, reset: bool = True, **options: Any
    ) -> Any:
        """X as a float array or in CSR form, and y if it is given."""
        given = _dask.gathered("X", X)
        X, y = _native("X", given), _dask.gathered("y", y, expected=True)
        _checks.unmasked("y", y)
        if sp.issparse(X) and X.ndim == 2:
            if reset:
                _room.require("X", X.shape)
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
        _checks.squares("X", float(np.einsum("i,i", entries, entries)), entries)
        weights = _checks.sample_weight(sample_weight, X.shape[0])
        return X, y, np.ones(X.shape[0]) if weights is None else weights

    def _data_in_blocks(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, ...]:
        """`_training_data` for a Dask X, whose entries are checked as they are read."""
        if y is None:
            validate_data(self, X, y, skip_check_array=True)  # says that y is required
        array = _dask.as_array("X", X)
        m, d = as_map("X", array, 1).shape
        if array.dtype.kind == "c":
            raise ValueError("X must be real, got complex entries")
        y = _checks.array("y", y, real=True)
        if y.ndim not in (1, 2) or len(y) != m:
            raise ValueError(f"y has shape {y.shape}, but X has {m} rows")
        header = X.header if isinstance(X, _dask.PinnedFrame) else np.empty((0, d))
        validate_data(self, header, skip_check_array=True)
        weights = _checks.sample_weight(sample_weight, m)
        return array, y, np.ones(m) if weights is None else weights

    def _columns(self, name: str, given: Any) -> np.ndarray:
        """The numbers of columns that are given by number, by a mask or by a frame's names."""
        listed = np.atleast_1d([] if given is None else given)
        if listed.size and all(isinstance(each, str) for each in listed.tolist()):
            names = list(getattr(self, "feature_names_in_", []))
            if unknown := [each for each in listed.tolist() if each not in names]:
                raise ValueError(f"{name} names {unknown[0]!r}, which is not a column of X")
            listed = np.array([names.index(each) for each in listed])
        return _checks.indices(name, listed, self.n_features_in_)

    @property
    def _form(self) -> type[DataTerm]:
        return form_of(self._loss)

    def _checked_rows(self, X: Any, b: np.ndarray, weights: np.ndarray, offset: Any) -> Rows:
        """With b checked against the loss. It notes the shape of the predictions."""
        self._targets, self._has_offset = self._form.targets_of(b), offset is not None
        if not _dask.is_dask(X):
            _room.require("X", X.shape, int(np.prod(self._targets)))
        rows = Rows(X, b, weights, self._offset(offset, (len(b), *self._targets)))
        if not self._form.is_quadratic:
            term_of(self._loss, rows, _checks.flag("fit_intercept", self.fit_intercept)).check()
        return rows

    def _offset(self, offset: Any, shape: tuple[int, ...]) -> np.ndarray | None:
        if offset is not None:
            return _checks.offset(offset, shape)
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
