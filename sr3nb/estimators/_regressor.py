"""Regression with a given alpha and kappa, and the base class of all the regressors."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from .._inputs import checks, dask_frames, labels, memory
from .._operators.convert import as_operator
from .._runtime import warnings
from .._runtime.layout import from_rows, to_rows
from .._selection.search import sources
from .._selection.search.linked_samples import loss_of
from .._selection.search.samples import Rows, Sample
from .._sklearn import ConvergenceWarning
from ..losses import loss_class
from . import _arguments
from ._base import warn_of_lost_order
from ._inference import InferringModel
from ._relaxed import RelaxedModel


class Regressor(MultiOutputMixin, RegressorMixin, InferringModel):
    """An estimator whose argument `loss` says how to read y, how to predict and how to score."""

    loss: Any = "least_squares"  # the default for pickles of 0.1.0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with suppress(TypeError, ValueError):  # it is for `fit` to report a bad loss
            tags.target_tags.positive_only = loss_class(self.loss).has_nonnegative_target
        return tags

    def _is_read_once(self, width: int) -> bool:
        return sources.is_read_once(width, self.loss)

    def _needs_entries(self) -> bool:
        """A subset search takes Newton's steps under any loss but least squares.

        `SR3Subset` has no argument `refit`, and always searches for a subset.
        """
        wants_subset = getattr(self, "refit", "subset") == "subset"
        return (wants_subset and not loss_class(self.loss).is_quadratic) or super()._needs_entries()

    def _loss_and_rows(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Any, Rows]:
        loss = loss_class(self.loss)
        if not loss.has_rows:
            raise ValueError("loss must not be a CustomLoss, which has no rows; use sr3nb.Problem")
        self.__dict__.pop("classes_", None)  # An earlier fit may have had another loss.
        if loss.has_nonnegative_target:
            counts = _arguments.numbers(y)
            sample_weight, offset = checks.without_unexposed("y", counts, sample_weight, offset)
        X, weights = self._checked_training_data(X, y, sample_weight)
        if y.size == len(y) and (loss.has_classes or (loss.takes_labels and labels.are_text(y))):
            self.classes_ = labels.classes("y", y)[0]
        elif loss.has_classes:  # y has a column for each class.
            self.classes_ = np.arange(y.shape[1])
        return self.loss, Rows(X, _arguments.responses(loss, y), weights, offset)

    def _end_fit(self, rows: Rows) -> None:
        if self._baselines is not None:
            u = as_operator("X", rows.X, 1).forward(self.coef_[None])
            u = u if rows.offset is None else u + rows.offset
            hazards = loss_of(self._loss, rows).baseline_hazards(u)
            self._baselines = self._baselines.with_hazards(hazards)
            self._loss = "cox"  # Predictions take no strata.
        super()._end_fit(rows)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> np.ndarray:
        """Predict the mean response.

        Parameters
        ----------
        X : array_like, sparse matrix or table, shape (n_samples, n_features)
            The features, with the columns that `fit` saw.
        offset : float or array_like, optional
            Is added to the linear predictor. It is required if `fit` was given one.

        Returns
        -------
        ndarray, shape (n_samples,) or (n_samples, n_targets)
            For least squares and Huber, ``u = X @ coef_.T + intercept_ + offset``. For counts and
            amounts it is ``exp(u)``, and for labels a probability. For Cox it is u, the log hazard
            ratio. For a Dask frame, it is a lazy Dask array.
        """
        return self._predicted(Regressor._mean, X, offset)

    def _mean(self, u: np.ndarray) -> np.ndarray:
        if self._loss_class.is_quadratic:
            return u
        return from_rows(self._loss_class.mean(to_rows(u)), u.shape)

    def predict_survival(
        self, X: Any, times: ArrayLike, *, strata: Any = None, offset: ArrayLike | None = None
    ) -> np.ndarray:
        """Predict the chance of outlasting each time, from Cox's model and its baseline hazard.

        Parameters
        ----------
        X : array_like, sparse matrix or table, shape (n_samples, n_features)
            The features, with the columns that `fit` saw.
        times : array_like, shape (n_times,)
            The times, in the units of y. A curve stays level after the last event that `fit` saw.
        strata : array_like, shape (n_samples,), optional
            Each row's stratum. It is required if `fit` was given strata.
        offset : float or array_like, optional
            Is added to the linear predictor. It is required if `fit` was given one.

        Returns
        -------
        ndarray, shape (n_samples, n_times)
            The survival curves.
        """
        check_is_fitted(self, "coef_")
        if self._loss != "cox":
            raise ValueError(f"predict_survival needs loss='cox', but fit had {self._loss!r}")
        if not (self._baselines and self._baselines.hazards):
            raise ValueError(
                "a model in a scorer or from 0.2.0 has no baseline hazard; fit it again"
            )
        warn_of_lost_order(X)
        X, strata, offset = dask_frames.read_together(
            {"X": X, "strata": strata, "offset": offset}, in_blocks=True
        )
        return self._baselines.survival(self._decision(X, offset), times, strata)

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        strata: Any = None,
    ) -> float:
        """Score the predictions by the measure that suits the loss. The best score is 1.

        Parameters
        ----------
        X : array_like, sparse matrix or table, shape (n_samples, n_features)
            The features, with the columns that `fit` saw.
        y : array_like
            The true responses, in a form that `fit` takes.
        sample_weight : array_like, shape (n_samples,), optional
            The weight of each row in the score.
        offset : float or array_like, optional
            Is added to the linear predictor. It is required if `fit` was given one.
        strata : array_like, shape (n_samples,), optional
            For the loss "cox", each row's stratum. It is required if `fit` was given strata.

        Returns
        -------
        float
            R^2 for least squares and Huber, and for Cox the concordance within the strata. For the
            other losses it is D^2, the share of the null deviance that the coefficients explain.
        """
        strata = self._held_out_strata if strata is None else strata
        if strata is None and self._baselines and self._baselines.labels is not None:
            raise ValueError("strata was given to fit, so score needs it too")
        X, y, sample_weight, offset, strata = _arguments.read(
            X, in_blocks=True, y=y, sample_weight=sample_weight, offset=offset, strata=strata
        )
        kind = self._loss_class
        has_labels = hasattr(self, "classes_") and y.size == len(y)
        b = _arguments.responses(kind, self._indicators(y) if has_labels else y)
        if kind.has_nonnegative_target:
            sample_weight, offset = checks.without_unexposed("y", b, sample_weight, offset)
        u = self._decision(X, offset)
        if len(b) != len(u) or np.prod(kind.targets_of(b)) != u[0].size:
            raise ValueError(f"y has shape {b.shape}, which does not fit predictions of {u.shape}")
        weights = checks.row_weights(sample_weight, len(u))
        rows = Rows(None, b, weights, self._prediction_offset(offset, u.shape))
        loss, rows, _ = _arguments.stratified(self._loss, rows, strata)
        score = None
        if not kind.is_quadratic:
            # The null model has an intercept, but y is checked without one. With an intercept, the
            # check would refuse responses that are valid test data, such as a single class.
            loss_of(loss, rows).check()
            score = loss_of(loss, rows, fit_intercept=True).score(to_rows(u))
        return float(r2_score(b, u, sample_weight=weights) if score is None else score)

    def _indicators(self, y: np.ndarray) -> np.ndarray:
        """Return labels as a column for each class; for the logistic loss, as 1 for the second."""
        places = _arguments.class_indices(self.classes_, y)
        if (is_new := places == self.classes_.size).any():
            label = y.ravel().tolist()[is_new.argmax()]
            raise ValueError(f"y has the label {label!r}, which fit did not see")
        return (
            places[:, None] == range(self.classes_.size) if self._loss_class.has_classes else places
        )


class SR3Regressor(Regressor, RelaxedModel):
    """Sparse linear regression by SR3, with a given alpha.

    With W the total sample weight, the fit minimises over x and w::

        sum(weight * (y - X x - intercept)^2) / (2 W) + alpha R(w) + kappa / 2 ||C x - w||^2

    Another `loss` takes the place of half the square. `SR3RegressorCV` chooses alpha and kappa.

    Parameters
    ----------
    alpha : float, default 1.0
        The weight of R, on the scale of `Lasso`'s alpha.
    kappa : float or dict, optional
        The weight that ties w to ``C x``. The default is the columns' total variance over
        ``||C||_F^2``, times the loss's mean curvature at x = 0. With `L1` and ``refit=False``, a
        large kappa gives the lasso.
        With `L1` and a table, a dict gives each term its own kappa.
    regularizer : regularizer, optional
        R, which may be any of sr3nb's regularizers. The default is ``L1()``.
    C : matrix or operator, optional
        R acts on ``C x``. The default is the identity.
    fit_intercept : bool, default True
        Whether to fit an intercept, which is not penalised.
    standardize : bool or "auto", default False
        Whether to scale the columns to unit variance for the fit. The penalty then acts on that
        scale, and `coef_` is still in the units of X. "auto" scales as the searches do by default.
    refit : bool, float, "subset" or "dense", default True
        What `coef_` holds.

        - True: the unpenalised fit on the support of w, less any column that depends exactly on the
          others. With alpha 0 nothing is selected, and least squares has the least norm. This acts
          as False where a refit means nothing: for a ridge, which selects nothing, for a penalty
          on the rank, and for a constraint set that the refit would leave.
        - False: w, or x if C is given.
        - A number between 0 and 1: that share of the refit, and the rest of w.
        - "subset": the result of `SR3Subset`'s search from the solution, for a truer support.
        - "dense": x, which holds a ridge fit beside the sparse one, and often predicts best.
    method : {"auto", "pg", "fista"}, default "auto"
        The algorithm, as in `sr3nb.solve`.
    linear_solver : {"auto", "cholesky", "cg"}, default "auto"
        How the solver's linear systems are solved, as in `sr3nb.Problem`.
    tol : float, default 1e-6
        The bound on the relative residual at which a solve stops, as in `sr3nb.solve`.
    max_iter : int, default 20000
        The most steps in one solve.
    n_threads : int, optional
        The most threads for one solve. By default, the cores that the process may use.
    loss : str, Huber, Tweedie or NegativeBinomial, default "least_squares"
        "least_squares", "huber", "logistic", "multinomial", "poisson", "gamma", "cox", or a loss
        object. `sr3nb.losses` has the formulas.
    positive : bool, default False
        Whether to keep the coefficients from being negative.
    warm_start : bool, default False
        Whether to start from the last fit's `w_`, if it has the right shape.
    random_state : int or RandomState, optional
        Has no effect, since no fit is random. It is accepted so that calls written for `Lasso` run.
    categorical : list of column names, optional
        Further columns of a table to take as factors, such as integer codes. Columns of text or of
        a categorical type always are. Each level of a factor gets a coefficient. Beside a factor,
        numeric columns are scaled to unit variance for the fit, and `coef_` is in their own units.
    interactions : list of tuples of column names, optional
        The columns of a table to cross. Each combination of levels that occurs gets a coefficient,
        and a numeric column gives it a slope.

    Attributes
    ----------
    coef_ : ndarray, shape (n_features,) or (n_targets, n_features)
        The coefficients. A y of shape (n_samples, 1) counts as one of several targets, so it gives
        the second shape, and predictions of its own shape. `Lasso` flattens both.
    intercept_ : float or ndarray, shape (n_targets,)
        The intercept of each target.
    x_, w_ : ndarray
        The solution of the relaxed problem, laid out as `coef_`. x is in the units of X, and so is
        w if there is no C.
    kappa_ : float or dict
        The kappa that was used.
    n_iter_ : int
        The number of steps in the solve that gave `x_` and `w_`.
    classes_ : ndarray
        The labels, for the multinomial loss only.
    coef_names_ : ndarray of str
        The name of each entry of `coef_`. For a table with factors, `coef_` has an entry for each
        column of its encoding, and not for each feature.
    n_features_in_ : int
        The number of features that `fit` saw.
    feature_names_in_ : ndarray of str
        The features' names, if X was a table whose column names are strings.

    Examples
    --------
    >>> import numpy as np
    >>> from sr3nb.estimators import SR3Regressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100, 5))
    >>> y = 3 * X[:, 0] - 2 * X[:, 3] + 0.1 * rng.standard_normal(100)
    >>> model = SR3Regressor(alpha=0.1).fit(X, y)
    >>> model.coef_.round(1).tolist()
    [3.0, 0.0, 0.0, -2.0, 0.0]
    >>> round(model.score(X, y), 2)
    1.0
    """

    warm_start = False  # the default for pickles of 0.1.0

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        kappa: float | Mapping[str, float] | None = None,
        regularizer: Any = None,
        C: Any = None,
        fit_intercept: bool = True,
        standardize: bool | str = False,
        refit: bool | float | str = True,
        method: str = "auto",
        linear_solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int = 20_000,
        n_threads: int | None = None,
        loss: Any = "least_squares",
        positive: bool = False,
        warm_start: bool = False,
        random_state: Any = None,
        categorical: Any = None,
        interactions: Any = None,
    ) -> None:
        self.alpha = alpha
        self.kappa = kappa
        self.regularizer = regularizer
        self.C = C
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.refit = refit
        self.method = method
        self.linear_solver = linear_solver
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.loss = loss
        self.positive = positive
        self.warm_start = warm_start
        self.random_state = random_state
        self.categorical = categorical
        self.interactions = interactions

    def _warm_start(self, sample: Sample) -> np.ndarray | None:
        """Return the last fit's w in the solver's units, or None to start afresh."""
        if not checks.flag("warm_start", self.warm_start) or not hasattr(self, "w_"):
            return None
        length = sample.scale.size if self.C is None else sample.task.shape[0]
        if self.w_.shape != (*self._targets, length):
            return None
        return np.atleast_2d(self.w_ / sample.scale if self.C is None else self.w_) / self._units

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        strata: Any = None,
    ) -> Self:
        """Fit the model to one target or several.

        Parameters
        ----------
        X : array_like, sparse matrix, table or Dask collection, shape (n_samples, n_features)
            The features. A sparse X stays sparse.
        y : array_like, shape (n_samples,) or (n_samples, n_targets)
            The responses. For the loss "cox", y has two columns: time and event.
        sample_weight : array_like, shape (n_samples,), optional
            Multiplies each row's loss. A whole number stands for so many copies of the row.
        offset : float or array_like, optional
            A known term that is added to each row's linear predictor, such as the logarithm of an
            exposure for counts. Predictions then require an offset too.
        strata : array_like, shape (n_samples,), optional
            For the loss "cox", a label for each row. Each stratum has a baseline hazard of its own.

        Returns
        -------
        self
            The fitted estimator.
        """
        alpha = checks.number("alpha", self.alpha)
        refit = self._checked_refit()
        with warnings.given_as(ConvergenceWarning), memory.explained("X", X):
            rows = self._begin_fit(X, y, sample_weight, offset, strata)
            sample = sources.source_of(self._in_common_units(rows), self._preparation()).final
            kappa = self.kappa
            if kappa is None and not (self._loss_class.is_quadratic and self.C is None):
                kappa = sample.usual_kappa * sample.curvature
            self._fit_at(sample, alpha, kappa, refit, self._warm_start(sample), self.method)
            self._end_fit(rows)
        return self
