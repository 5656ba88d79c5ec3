"""The method `infer`, which every estimator but the mixed model has."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._inputs import checks, memory
from .._runtime import warnings
from .._selection.inference import intervals
from .._selection.search.samples import Rows
from .._sklearn import ConvergenceWarning
from ..losses import StratifiedCox
from ..result import Inference
from . import _arguments
from ._base import LossModel

_ROUNDING = 1e-9  # of a sum of weights


class InferringModel(LossModel):
    """A model that gives confidence intervals and p-values around its support."""

    def _rows_for_inference(
        self, X: Any, y: Any, sample_weight: Any, offset: Any, strata: Any
    ) -> Rows:
        """Check the data as `fit` would, but with the fitted encoding and without changing self."""
        model = copy.copy(self)
        loss = "cox" if self._loss_class.is_survival else self._loss
        model.__dict__.update(categorical=None, interactions=None, class_weight=None, loss=loss)
        X = self._checked_features(X)
        rows = model._begin_fit(X, y, sample_weight, offset, strata)  # noqa: SLF001
        if not np.array_equal(getattr(model, "classes_", []), getattr(self, "classes_", [])):
            raise ValueError(f"y must have the classes that fit saw, {self.classes_.tolist()}")
        return rows

    def _about_columns(self, rows: Rows) -> intervals.Columns:
        if self._encoding is None:
            return intervals.Columns.of_matrix(self.coef_names_)
        layout = self._encoding.layout
        terms = layout.spread(np.arange(len(layout.names)))
        totals = rows.X.T @ rows.weights
        for term, total in zip(self._encoding.terms, layout.sums(totals), strict=True):
            if term.factors and not term.numeric and total < (1 - _ROUNDING) * rows.weights.sum():
                raise ValueError(
                    f"X has a level of {term.name!r} that fit did not see, so it has no "
                    "coefficient; drop those rows, or fit on them too"
                )
        references = self._encoding.references(totals)
        return intervals.Columns(self.coef_names_, terms, references)

    def infer(
        self,
        X: Any,
        y: ArrayLike,
        *,
        columns: Any = None,
        level: float = 0.95,
        robust: bool | None = None,
        clusters: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> Inference:
        """Estimate effects, chosen or not, with intervals and p-values.

        With enough rows, this is the unpenalised fit of all the columns. Otherwise it is an
        approximation around the support of `coef_`, or of `w_` if `coef_` is dense. It takes one
        target or two classes. The columns are the entries of `coef_`, and the name of a table's
        term stands for all of its entries. `class_weight` is left out, since it adds no
        information about the effects.

        Parameters
        ----------
        X, y
            The data that `fit` saw, or new rows in the same form.
        columns : array_like, optional
            The columns to report, by index or by name. By default they are all reported if the
            problem is small enough to factor. Otherwise factors of many levels are held fixed
            without being reported, and of a large matrix only the support is reported.
        level : float, default 0.95
            The intervals' nominal coverage.
        robust : bool, optional
            By default, the errors allow for uneven noise, overdispersion and weights of any kind.
            False gives the model's own errors, with whole weights as repeated rows. True gives the
            plain sandwich estimate, which is unknown for an effect that rests on one row. Unless it
            is False, log odds ratios are corrected for their bias in small samples.
        clusters : array_like, optional
            A label for each row. The noise of rows that share one may be correlated.
        sample_weight, offset, strata : array_like, optional
            As for `fit`. Each is required if `fit` had it.

        Returns
        -------
        sr3nb.Inference
        """
        check_is_fitted(self, "coef_")
        if getattr(self, "C", None) is not None:
            raise ValueError("infer is not supported with C")
        if columns is not None:
            columns = checks.ordered_columns("columns", columns, self.coef_names_, self._coef_terms)
        is_dense = getattr(self, "refit_", getattr(self, "refit", None)) == "dense"
        support = np.atleast_2d(getattr(self, "w_" if is_dense else "coef_"))[0] != 0
        for name, was_given, value in [
            ("sample_weight", self._has_weights, sample_weight),
            ("offset", self._has_offset, offset),
            ("strata", self._baselines and self._baselines.labels is not None, strata),
        ]:
            if was_given and value is None:
                raise ValueError(f"{name} was given to fit, so infer needs it too")
        X, y, sample_weight, offset, strata, clusters = _arguments.read(
            X,
            False,
            y=y,
            sample_weight=sample_weight,
            offset=offset,
            strata=strata,
            clusters=clusters,
        )
        with warnings.given_as(ConvergenceWarning), memory.explained("X", X):
            rows = self._rows_for_inference(X, y, sample_weight, offset, strata)
            task = intervals.task_of(
                rows,
                loss=self._loss if strata is None else StratifiedCox(),
                fit_intercept=self.fit_intercept and not self._loss_class.is_survival,
                linear_solver=getattr(self, "linear_solver", "auto"),
                n_threads=getattr(self, "n_threads", None),
            )
            request = intervals.Request(columns, level, robust, clusters)
            return intervals.infer(task, self._about_columns(rows), lambda: support, request)
