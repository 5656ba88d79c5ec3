"""The estimators' base classes, which turn the user's arguments into checked arrays.

`LinearModel` reads X and the other arguments that have rows. `LossModel` adds a loss, several
targets and an offset, and is the base of every estimator but the mixed model.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from .._inputs import checks, containers, dask_frames, memory
from .._operators.convert import as_operator
from .._operators.sparse import to_csr
from .._runtime import warnings
from .._selection.search.linked_samples import loss_of
from .._selection.search.samples import Rows
from ..losses import Loss, loss_class

_FLOAT_OR_CSR = {"accept_sparse": "csr", "dtype": np.float64}


def _as_matrix(X: Any, check_memory: bool) -> Any:
    """Return X as a NumPy array or a CSR matrix, if it holds numbers.

    Any other X is returned as it is, since scikit-learn reads numbers from strings too.
    """
    checks.unmasked("X", X)
    with suppress(TypeError):
        X = containers.native("X", X)
    if not (sp.issparse(X) and X.ndim == 2):
        return X
    if check_memory:
        memory.require("X", X.shape)
    return to_csr("X", X, check_all=True)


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


def row_weights(sample_weight: Any, n_rows: int) -> np.ndarray:
    """Return the checked weight of each row, which is 1 if `sample_weight` is None."""
    weights = checks.sample_weight(sample_weight, n_rows)
    return np.ones(n_rows) if weights is None else weights


class LinearModel(BaseEstimator):
    """An estimator with `coef_` and `intercept_`, whose X may be a table or a Dask collection.

    Input passes two stages. The `_read_for_*` methods compute Dask arguments together, so that
    their rows stay in one order. The `_checked_*` methods then convert and validate them.
    """

    fit_intercept: bool
    coef_: np.ndarray
    intercept_: Any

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

    def _require_y(self, X: Any, y: Any) -> None:
        """If y is None, raise the error that scikit-learn's own estimators raise."""
        if y is None:
            validate_data(self, X, y, skip_check_array=True)

    def _checked_features(self, X: Any) -> Any:
        """Return the X of a prediction as floats, dense or CSR. It must have `fit`'s columns."""
        given = dask_frames.gathered("X", X)
        X = _as_matrix(given, check_memory=False)
        with _naming_the_column(X):
            X = check_array(X, input_name="X", estimator=self, **_FLOAT_OR_CSR)
        validate_data(self, given, reset=False, skip_check_array=True)
        return X

    def _checked_training_data(
        self, X: Any, y: Any, sample_weight: Any, **options: Any
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """Return X as floats, dense or CSR, with y and the weights. `options` go to `check_X_y`.

        This sets `n_features_in_`, and `feature_names_in_` for a table.
        """
        given = dask_frames.gathered("X", X)
        X = _as_matrix(given, check_memory=True)
        y = dask_frames.gathered("y", y, quietly=True)
        checks.unmasked("y", y)
        self._require_y(given, y)
        with _naming_the_column(X):
            X, y = check_X_y(X, y, estimator=self, **_FLOAT_OR_CSR, **options)
        validate_data(self, given, skip_check_array=True)
        entries = X.data if sp.issparse(X) else X.ravel("K")
        checks.sum_of_squares("X", float(np.einsum("i,i", entries, entries)), entries)
        return X, y, row_weights(sample_weight, X.shape[0])

    def _checked_dask_training_data(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """Do as `_checked_training_data`, but return X as a Dask array that has not been read.

        The entries of X are checked later, as the fit reads them.
        """
        self._require_y(X, y)
        array = dask_frames.as_array("X", X)
        m, d = as_operator("X", array, 1).shape
        if array.dtype.kind == "c":
            raise ValueError("X must be real, got complex entries")
        y = checks.array("y", y, real=True)
        if y.ndim not in (1, 2) or len(y) != m:
            raise ValueError(f"y has shape {y.shape}, but X has {m} rows")
        header = X.header if isinstance(X, dask_frames.PinnedFrame) else np.empty((0, d))
        validate_data(self, header, skip_check_array=True)
        return array, y, row_weights(sample_weight, m)

    def _column_indices(self, name: str, given: Any) -> np.ndarray:
        """Return the indices of columns that are given by index, by a mask or by their names."""
        listed = np.atleast_1d([] if given is None else given)
        if listed.size and all(isinstance(each, str) for each in listed.tolist()):
            names = list(getattr(self, "feature_names_in_", []))
            if unknown := [each for each in listed.tolist() if each not in names]:
                raise ValueError(f"{name} names {unknown[0]!r}, which is not a column of X")
            listed = np.array([names.index(each) for each in listed])
        return checks.indices(name, listed, self.n_features_in_)


class LossModel(LinearModel):
    """A model that minimises a loss of the linear predictor ``X @ coef_.T + intercept_ + offset``.

    Predictions depend on three facts about the fit, beside the public attributes. `_begin_fit`
    alone sets them. Released pickles hold them under these names, and those of 0.1.0 fall back on
    the defaults of the class.

    Attributes
    ----------
    _loss : str or loss object
        The loss that was fitted. A later `set_params` does not change it.
    _targets : tuple
        The shape of one row's linear predictor: () for a single target, and otherwise (k,).
    _has_offset : bool
        Whether `fit` was given an offset, in which case predictions require one.
    """

    _loss: Any = "least_squares"
    _targets: tuple[int, ...]
    _has_offset = False
    _held_out_offset: np.ndarray | None = None  # set only on the copies that `_for_fold` makes

    @property
    def _loss_class(self) -> type[Loss]:
        return loss_class(self._loss)

    def _loss_and_rows(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Any, Rows]:
        """Return the loss to fit, and the data with y encoded for it. The offset is unchecked."""
        raise NotImplementedError

    def _begin_fit(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Rows:
        """Check the arguments of `fit`, record what predictions need, and return the rows."""
        loss, rows = self._loss_and_rows(X, y, sample_weight, offset)
        self._loss = loss
        self._targets = self._loss_class.targets_of(rows.y)
        self._has_offset = rows.offset is not None

        self._require_memory(rows)
        if self._has_offset:
            rows = rows._replace(offset=checks.offset(rows.offset, (len(rows.y), *self._targets)))
        if not self._loss_class.is_quadratic:
            fit_intercept = checks.flag("fit_intercept", self.fit_intercept)
            loss_of(loss, rows, fit_intercept).check()
        return rows

    def _require_memory(self, rows: Rows) -> None:
        if not dask_frames.is_dask(rows.X):
            memory.require("X", rows.X.shape, int(np.prod(self._targets)))

    def _shaped_as_coef(self, coefficients: np.ndarray) -> np.ndarray:
        """Return coefficients that have one row for each target, in the layout of `coef_`."""
        return coefficients.reshape(*self._targets, -1)

    def _set_coefficients(self, coefficients: np.ndarray, intercept: np.ndarray) -> None:
        self.coef_ = self._shaped_as_coef(coefficients)
        self.intercept_ = intercept.reshape(self.coef_.shape[:-1])[()]

    def _for_fold(
        self, coefficients: np.ndarray, intercept: np.ndarray, offset: np.ndarray | None
    ) -> Self:
        """Return a copy that predicts a fold's held-out rows from that fold's coefficients.

        A scorer calls ``predict(X)`` with no offset, so the copy carries the rows' `offset`.
        """
        model = copy.copy(self)
        model._set_coefficients(coefficients, intercept)  # noqa: SLF001
        model._held_out_offset = offset  # noqa: SLF001
        model.__dict__.pop("feature_names_in_", None)  # the scorer passes an array, not a table
        return model

    def _prediction_offset(self, offset: Any, shape: tuple[int, ...]) -> np.ndarray | None:
        """Return the checked offset for predictions of this shape, or None if there is none."""
        if offset is None:
            offset = self._held_out_offset
        if offset is not None:
            return checks.offset(offset, shape)
        if self._has_offset:
            raise ValueError(
                "offset was given to fit, so predictions need it too; pass offset=0 for none"
            )
        return None

    def _decision(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the linear predictor, ``X @ coef_.T + intercept_ + offset``."""
        check_is_fitted(self, "coef_")
        X, offset = self._read_for_predict(X, offset=offset)
        u = self._checked_features(X) @ self.coef_.T + self.intercept_
        offset = self._prediction_offset(offset, u.shape)
        return u if offset is None else u + offset
