"""The estimators' base classes, which turn the user's arguments into checked arrays.

`LinearModel` reads X and the other arguments that have rows. `LossModel` adds a loss, several
targets and an offset, and is the base of every estimator but the mixed model.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from .._inputs import checks, containers, dask_frames, memory
from .._inputs.tables import columns, fitting, partitions
from .._inputs.tables.encoding import Encoding, Layout, require_columns
from .._operators.convert import as_operator
from .._runtime import costs, warnings
from .._runtime.layout import broadcast
from .._selection.search.linked_samples import loss_of
from .._selection.search.samples import Rows
from ..losses import Loss, loss_class
from . import _arguments
from ._survival import Baselines

# Takes a model and its linear predictor to a prediction.
Link = Callable[[Any, np.ndarray], np.ndarray]


def warn_of_lost_order(X: Any) -> None:
    if dask_frames.is_shuffled(X):
        warnings.warn(
            "X comes from a merged or shuffled Dask frame, so the predictions have an order "
            "of rows that no other computation of it need share; call persist() on it first",
            UserWarning,
        )


class LinearModel(BaseEstimator):
    """An estimator with `coef_` and `intercept_`, whose X may be a table or a Dask collection.

    Input passes two stages. The `_read_for_*` methods compute Dask arguments together, so that
    their rows stay in one order. The `_checked_*` methods then encode, convert and validate them.

    Attributes
    ----------
    _encoding : Encoding or None
        How `fit` made a matrix of a table. It is None if `fit` was given a matrix.
    _library : str or None
        The module of the table that `fit` was given, whose kind `coef_table` returns.
    """

    fit_intercept: bool
    coef_: np.ndarray
    intercept_: Any
    # The defaults for pickles of 0.1.0 and 0.2.0.
    categorical: Any = None
    interactions: Any = None
    _encoding: Encoding | None = None
    _library: str | None = None

    @property
    def coef_names_(self) -> np.ndarray:
        """The name of each entry of `coef_`, such as "distance", "carrier[AA]" or "x3"."""
        check_is_fitted(self, "n_features_in_")
        if self._encoding is not None and not self._encoding.is_plain:
            return self._encoding.names
        if hasattr(self, "feature_names_in_"):
            return self.feature_names_in_
        return np.array([f"x{j}" for j in range(self.n_features_in_)], object)

    @property
    def _coef_terms(self) -> np.ndarray:
        """The name of the term of each entry of `coef_`."""
        if self._encoding is None or self._encoding.is_plain:
            return self.coef_names_
        layout = self._encoding.layout
        return layout.spread(np.array(layout.names, object))

    @property
    def _layout(self) -> Layout | None:
        """The terms of a table that has a factor or an interaction, and otherwise None."""
        encoding = self._encoding
        return encoding.layout if encoding and encoding.has_factor_or_interaction else None

    @property
    def _centres_interactions(self) -> bool:
        """Whether a fit centres the numbers in an interaction, which takes an intercept."""
        return bool(self.interactions) and checks.flag("fit_intercept", self.fit_intercept)

    @property
    def _width(self) -> int:
        """The number of coefficients for each target."""
        return self.n_features_in_ if self._encoding is None else self._encoding.width

    def coef_table(self, nonzero: bool = True) -> Any:
        """Return the effects with their names, in the order of `coef_`.

        Parameters
        ----------
        nonzero : bool, default True
            Whether to leave out the coefficients that are zero.

        Returns
        -------
        table
            The columns are "name", "term" and "coef". With several targets or more than two
            classes, "target" tells which one a row is for. It is a pandas frame, unless `fit` was
            given a table of polars or pyarrow.
        """
        check_is_fitted(self, "coef_")
        coef = np.atleast_2d(self.coef_)
        targets, places = np.nonzero((coef != 0) | (not checks.flag("nonzero", nonzero)))
        names, terms = self.coef_names_[places], self._coef_terms[places]
        table = {"name": names, "term": terms, "coef": coef[targets, places]}
        if len(coef) > 1:
            table["target"] = getattr(self, "classes_", np.arange(len(coef)))[targets]
        return columns.new_table(table, self._library)

    @property
    def penalty(self) -> str:
        """Always "l1", by which `SelectFromModel` keeps all coefficients above 1e-5."""
        return "l1"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._encoding is not None
        return tags

    def _stays_in_blocks(self, X: Any) -> bool:
        """Tell whether `fit` can use this X without gathering it from Dask's workers."""
        return False

    def _is_read_once(self, width: int) -> bool:
        """Tell whether one pass over a Dask X of so many columns is all that `fit` needs."""
        return False

    def _read_for_fit(self, X: Any, **by_row: Any) -> list[Any]:
        """Return X and the other arguments of `fit`, as `_arguments.read` does."""
        if by_row["y"] is None:  # This raises the error that scikit-learn's own estimators do.
            validate_data(self, X, None, skip_check_array=True)
        return _arguments.read(X, self._stays_in_blocks(X), **by_row)

    def _read_for_predict(self, X: Any, **by_row: Any) -> list[Any]:
        """Return the arguments of `predict` in memory, with their rows in one order."""
        warn_of_lost_order(X)
        return dask_frames.read_together({"X": X, **by_row})

    def _checked_features(self, X: Any) -> Any:
        """Return the X of a prediction as floats, dense or CSR. It must have `fit`'s columns."""
        encoding = self._encoding
        if encoding is not None and columns.is_table(X):
            return encoding.matrix(columns.Table(X))
        if encoding is not None and not encoding.is_plain:
            raise TypeError(f"X must be a table, as it was in fit; got {type(X).__name__}")
        matrix = X
        if columns.is_table(X) and not (table := columns.Table(X)).has_sparse_columns:
            names = getattr(self, "feature_names_in_", table.names)
            require_columns(names, table.names)
            matrix = table.numbers(dict.fromkeys(names, "numbers"))
            table.refuse(np.isnan(matrix), names, "a missing number (NaN)")
            if hasattr(self, "feature_names_in_"):
                return matrix
        matrix = _arguments.matrix(matrix, self)
        validate_data(self, X, reset=False, skip_check_array=True)
        return matrix

    def _encoded(self, X: Any, weights: np.ndarray) -> Any:
        """Set `_encoding` for a training table, and return its matrix; or any other X as it is."""
        self._encoding = self._library = None
        request = fitting.Request(self.categorical, self.interactions, self._centres_interactions)
        if columns.is_table(X):
            self._library = columns.Table(X).library
            self._encoding, X = fitting.encoded(X, request, weights)
        elif isinstance(X, dask_frames.PinnedFrame):
            self._encoding, X = partitions.encoded(X, request, weights)
        else:
            for name in "categorical", "interactions":
                if getattr(self, name) is not None:
                    raise TypeError(f"{name} needs X to be a table, got {type(X).__name__}")
        return X

    def _gathered_if_small(self, X: Any) -> Any:
        """Return a Dask array in memory if it is small, and would be read many times."""
        m, d = as_operator("X", X, 1).shape
        if X.dtype.kind == "c":
            raise ValueError("X must be real, got complex entries")
        if self._layout is None and self._is_read_once(d):
            return X
        entries = m * (d if self._encoding is None else len(self._encoding.terms))
        return X if entries > costs.DASK_GATHER_UP_TO_ENTRIES else dask_frames.stacked(X)

    def _checked_training_data(
        self, X: Any, y: np.ndarray, sample_weight: Any, **options: Any
    ) -> tuple[Any, np.ndarray]:
        """Return X as floats, dense or CSR, and the weights. `options` go to `check_array`.

        The entries of a Dask X are checked later, as the fit reads them. This sets
        `n_features_in_`, and `feature_names_in_` for a table.
        """
        header = X.header if isinstance(X, dask_frames.PinnedFrame) else X
        is_in_memory_matrix = not (columns.is_table(X) or dask_frames.is_dask(X))
        if sp.issparse(X) and X.ndim == 2:
            memory.require("X", X.shape)
        if is_in_memory_matrix:
            X = _arguments.matrix(X, self, **options)
        rows = X.shape[0]  # A Dask array may not know them, and is refused for that below.
        if y.ndim not in (1, 2) or y.size == 0 or (len(y) != rows and not np.isnan(rows)):
            raise ValueError(f"y has shape {y.shape}, but X has {rows} rows, and each needs a y")
        weights = checks.row_weights(sample_weight, len(y))
        X = self._encoded(X, weights)
        if dask_frames.is_dask(X):
            X = self._gathered_if_small(X)
        if not dask_frames.is_dask(X):
            X = X if is_in_memory_matrix else _arguments.matrix(X, self, **options)
            entries = X.data if sp.issparse(X) else X.ravel("K")
            checks.sum_of_squares("X", float(np.einsum("i,i", entries, entries)), entries)

        names = containers.column_names(header) if columns.is_table(header) else []
        self.n_features_in_ = len(names) or X.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if names and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, object)
        return X, weights

    def _uncentred(self, coefficients: np.ndarray) -> tuple[np.ndarray, Any]:
        """Undo the centring of interactions; return the coefficients and the intercept's gain."""
        if self._encoding is None or not self._centres_interactions:
            return coefficients, 0.0
        return self._encoding.uncentred(coefficients)

    def _column_indices(self, name: str, given: Any) -> np.ndarray:
        """Return indices into `coef_`, given as such, as a mask, or by entries' or terms' names."""
        if checks.are_names(given):
            given = checks.named_columns(name, given, self.coef_names_, self._coef_terms)
        return checks.indices(name, [] if given is None else given, self._width)


class LossModel(LinearModel):
    """A model that minimises a loss of the linear predictor ``X @ coef_.T + intercept_ + offset``.

    Predictions depend on a few facts about the fit, beside the public attributes. `_begin_fit`
    sets them. Released pickles hold them under these names, and those of 0.1.0 fall back on
    the defaults of the class.

    Attributes
    ----------
    _loss : str or loss object
        The loss that was fitted. A later `set_params` does not change it.
    _targets : tuple
        The shape of one row's linear predictor: () for a single target, and otherwise (k,).
    _has_offset : bool
        Whether `fit` was given an offset, in which case predictions require one.
    _has_weights : bool
        Whether `fit` was given weights, in which case `infer` requires them.
    _baselines : Baselines or None
        The strata of Cox's model, to which `_end_fit` adds their hazards.
    """

    _loss: Any = "least_squares"
    _targets: tuple[int, ...]
    _has_offset = _has_weights = False
    _baselines: Baselines | None = None
    # These two are set only on the copies that `_for_fold` makes.
    _held_out_offset: np.ndarray | None = None
    _held_out_strata: np.ndarray | None = None

    @property
    def _loss_class(self) -> type[Loss]:
        return loss_class(self._loss)

    def _loss_and_rows(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Any, Rows]:
        """Return the loss to fit, and the data with y encoded for it. The offset is unchecked."""
        raise NotImplementedError

    def _stays_in_blocks(self, X: Any) -> bool:
        return dask_frames.is_dask(X) and len(X.shape) == 2 and not self._needs_entries()

    def _needs_entries(self) -> bool:
        """Tell whether the options call for a method that must have the entries of X at hand."""
        return False

    def _begin_fit(
        self, X: Any, y: Any, sample_weight: Any, offset: Any, strata: Any = None
    ) -> Rows:
        """Check the arguments of `fit`, record what predictions need, and return the rows."""
        X, y, sample_weight, offset, strata = self._read_for_fit(
            X, y=y, sample_weight=sample_weight, offset=offset, strata=strata
        )
        loss, rows = self._loss_and_rows(X, y, sample_weight, offset)
        weights = checks.row_weights(sample_weight, len(rows.y))
        self._has_weights = bool((weights[weights > 0] != 1).any())
        loss, rows, names = _arguments.stratified(loss, rows, strata)
        self._loss = loss
        self._baselines = Baselines(names, []) if self._loss_class.is_survival else None
        self._targets = self._loss_class.targets_of(rows.y)
        self._has_offset = rows.offset is not None

        self._require_memory(rows)
        if self._has_offset:
            rows = rows._replace(offset=checks.offset(rows.offset, (len(rows.y), *self._targets)))
        if not self._loss_class.is_quadratic:
            fit_intercept = checks.flag("fit_intercept", self.fit_intercept)
            loss_of(loss, rows, fit_intercept).check()
        return rows

    def _end_fit(self, rows: Rows) -> None:
        """Complete the fitted attributes, given the coefficients for these rows."""
        self.coef_, change = self._uncentred(self.coef_)
        self.intercept_ = self.intercept_ + change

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
        self, coefficients: np.ndarray, intercept: np.ndarray, offset: Any, strata: Any
    ) -> Self:
        """Return a copy that predicts a fold's held-out rows from that fold's coefficients.

        A scorer passes only X and y, so the copy carries the rows' `offset` and `strata`.
        """
        model = copy.copy(self)
        model._set_coefficients(coefficients, intercept)  # noqa: SLF001
        model.__dict__.update(_held_out_offset=offset, _held_out_strata=strata)
        # The scorer passes a matrix, not a table.
        model.__dict__.update(n_features_in_=self._width, _encoding=None)
        model.__dict__.pop("feature_names_in_", None)
        return model

    def _prediction_offset(self, offset: Any, shape: tuple[int, ...]) -> np.ndarray | None:
        """Return the checked offset for predictions of this shape, or None if there is none."""
        if offset is None:
            offset = self._held_out_offset
        if offset is not None:
            offset = checks.by_row("offset", offset)
            is_unexposed = (offset == -np.inf) & self._loss_class.has_nonnegative_target
            checks.offset(np.where(is_unexposed, 0, offset), shape)
            return broadcast("offset", offset, shape)
        if self._has_offset:
            raise ValueError(
                "offset was given to fit, so predictions need it too; pass offset=0 for none"
            )
        return None

    def _linked(self, link: Link, X: Any, offset: Any) -> np.ndarray:
        u = self._checked_features(X) @ self.coef_.T + self.intercept_
        offset = self._prediction_offset(offset, u.shape)
        return link(self, u if offset is None else u + offset)

    def _predicted(self, link: Link, X: Any, offset: Any) -> Any:
        """Return the link of ``X @ coef_.T + intercept_ + offset``, lazily for a Dask frame."""
        check_is_fitted(self, "coef_")
        warn_of_lost_order(X)
        if not (dask_frames.is_frame(X) and dask_frames.is_frame(offset)):
            offset = dask_frames.gathered("offset", offset, quietly=True)
        if not dask_frames.is_dask(X):
            return self._linked(link, X, offset)

        # What can be checked without the rows is checked now, and not when they are computed.
        self._prediction_offset(None if offset is None else 0, (1,))
        if self._encoding is not None and dask_frames.is_frame(X):
            require_columns(self._encoding.used_columns, containers.column_names(X))
        empty = link(self, np.zeros((1, *self.coef_.shape[:-1])))[:0]
        # The copy keeps a later fit from changing predictions that are yet to be computed.
        predict = partial(LossModel._linked, copy.copy(self), link)
        lazy = partitions.predictions(predict, X, offset, empty)
        return lazy if dask_frames.is_frame(X) else lazy.compute()

    def _decision(self, X: Any, offset: Any = None) -> Any:
        """Return the linear predictor, ``X @ coef_.T + intercept_ + offset``."""
        return self._predicted(lambda _, u: u, X, offset)
