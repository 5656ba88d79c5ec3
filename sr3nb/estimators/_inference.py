"""The method `infer`, which every estimator but the mixed model has."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._inputs import checks, dask_frames, memory
from .._runtime import warnings
from .._selection import inference, working_model
from .._selection.search.samples import Preparation, Rows
from .._selection.search.sources import source_of
from .._sklearn import ConvergenceWarning
from ..result import Inference
from ._base import LossModel


class InferringModel(LossModel):
    """A model that gives confidence intervals and p-values around its support."""

    def _rows_for_inference(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Rows:
        """Check the data as `fit` would, but with the fitted encoding and without changing self."""
        X, y, sample_weight, offset = dask_frames.read_together(
            {"X": X, "y": y, "sample_weight": sample_weight, "offset": offset}
        )
        if self._has_offset and offset is None:
            raise ValueError("offset was given to fit, so infer needs it too")
        model = copy.copy(self)
        model.__dict__.update(
            categorical=None, interactions=None, class_weight=None, loss=self._loss
        )
        rows = model._begin_fit(self._checked_features(X), y, sample_weight, offset)  # noqa: SLF001
        if not np.array_equal(getattr(model, "classes_", []), getattr(self, "classes_", [])):
            raise ValueError(f"y must have the classes that fit saw, {self.classes_.tolist()}")
        return rows

    def infer(
        self,
        X: Any,
        y: ArrayLike,
        *,
        columns: Any = None,
        level: float = 0.95,
        robust: bool = False,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Inference:
        """Estimate effects, chosen or not, with approximate intervals and p-values.

        This is `sr3nb.Problem.infer` on the support of `coef_`, or of `w_` if `coef_` is dense. It
        takes one target or two classes. The columns are the entries of `coef_`, and the name of a
        table's term stands for all of its entries. `class_weight` is left out, since it adds no
        information about the effects.

        Parameters
        ----------
        X, y
            The data that `fit` saw, or new rows in the same form.
        columns : array_like, optional
            The columns to report, by index or by name. By default they are all reported if the
            problem is small enough to factor, and otherwise those of the support are.
        level : float, default 0.95
            The intervals' nominal coverage.
        robust : bool, default False
            Whether to allow for noise that differs by row, or for overdispersion, by a sandwich
            estimate of the variance.
        sample_weight, offset : array_like, optional
            As for `fit`.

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
        options = {"C": None, "n_threads": getattr(self, "n_threads", None)}
        options |= {"loss": self._loss, "linear_solver": getattr(self, "linear_solver", "auto")}
        how = Preparation(checks.flag("fit_intercept", self.fit_intercept), False, options)
        terms = (layout := self._layout) and layout.spread(np.arange(len(layout.names)))
        with warnings.given_as(ConvergenceWarning), memory.explained("X", X):
            task = source_of(self._rows_for_inference(X, y, sample_weight, offset), how).whole.task
            working_model.require_suitable(task)
            return inference.infer(task, support, columns, self.coef_names_, level, robust, terms)
