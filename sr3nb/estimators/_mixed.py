"""A linear mixed model that chooses its fixed and its random effects."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from .. import _checks, _foreign, _warnings
from .._mixed.design import Design, Grouped
from .._mixed.selection import effects
from .._penalties.base import Penalty
from .._sklearn import ConvergenceWarning
from ..regularizers.base import penalty_of
from ..regularizers.penalties import L1
from ._base import LinearModel


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA
        return True


def _coded(groups: Any, rows: int) -> tuple[list[Any], np.ndarray]:
    """The distinct labels, and each row's place among them."""
    if not isinstance(groups, list | tuple):
        given = _foreign.gathered("groups", groups, expected=True)
        zoned = getattr(getattr(given, "dtype", None), "tz", None) is not None
        array = np.asarray(given, object if zoned else None)
        if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
            raise ValueError(f"groups must have one label for each row, got shape {array.shape}")
        if np.ma.is_masked(given):
            raise ValueError("groups has masked labels; fill them or drop their rows")
        # Dates then equal each other whatever their resolution was.
        groups = (array.astype("M8[us]") if array.dtype.kind == "M" else array).ravel().tolist()
    if len(groups) != rows:
        raise ValueError(f"groups has {len(groups)} labels, but X has {rows} rows")
    places: dict[Any, int] = {}
    try:
        codes = np.array([places.setdefault(label, len(places)) for label in groups])
    except TypeError as error:
        raise TypeError(f"groups must hold labels such as numbers or strings: {error}") from None
    if missing := [place for label, place in places.items() if _is_missing(label)]:
        where = _warnings.listed("row", np.flatnonzero(np.isin(codes, missing)))
        raise ValueError(f"groups has a missing label in {where}; fill them or drop those rows")
    return list(places), codes


def _column(name: str, given: Any, X: Any) -> Any:
    """`given`, or the column of a frame that it names."""
    if not isinstance(given, str):
        return given
    if given not in getattr(X, "columns", ()):
        raise ValueError(f"{name} names {given!r}, which is not a column of X")
    return X[given]


def _known_variance(given: Any, rows: int) -> np.ndarray | None:
    if given is None:
        return None
    variance = _checks.array("variance", _checks.by_row("variance", given), real=True)
    if variance.shape not in ((), (rows,)):
        raise ValueError(
            f"variance has shape {variance.shape}; with {rows} rows it must be ({rows},)"
        )
    if variance.min() <= 0:
        raise ValueError(f"variance must be positive in every row, got {variance.min():g}")
    return np.broadcast_to(variance, rows)


class SR3MixedEffects(RegressorMixin, LinearModel):
    """The model ``y = X (coef + u[group]) + noise``, with few fixed and few random effects.

    The entries of u are independent and Gaussian. The effects are chosen by the relaxed likelihood,
    and then fitted by plain maximum likelihood. The choice does not depend on the columns' units.

    Parameters
    ----------
    alpha : float, optional
        The penalty's weight beside the log-likelihood; with `L1`, about 1 is moderate.
        None chooses by the BIC, and 0 keeps every effect.
    random : "all", None or array_like
        The columns whose effect may vary by group: their numbers, a mask, or a frame's names.
    random_intercept, fit_intercept : bool
        Neither intercept is penalised.
    regularizer : optional
        `L1` by default. It acts on the coefficients and on the variances, each with one entry for
        each column.

    Attributes
    ----------
    coef_, variances_ : ndarray, shape (n_features,)
        The fixed effects, and the random effects' variances.
    intercept_, intercept_variance_ : float
    noise_variance_ : float
        The estimate; with a known `variance`, its mean.
    random_effects_ : dict
        From each group's label to its predicted u: the intercept's, then one for each column.
    """

    _set_aside: tuple[str, ...] = ()  # a frame's columns that held the groups or the variance

    def __init__(
        self,
        alpha: float | None = None,
        *,
        random: Any = "all",
        random_intercept: bool = True,
        fit_intercept: bool = True,
        regularizer: Any = None,
    ) -> None:
        self.alpha, self.random, self.random_intercept = alpha, random, random_intercept
        self.fit_intercept, self.regularizer = fit_intercept, regularizer

    def _features(self, X: Any) -> Any:
        if self._set_aside and hasattr(X, "columns"):
            return X[[name for name in X.columns if name not in self._set_aside]]
        return X

    def _penalty(self) -> Penalty:
        R = penalty_of("regularizer", L1() if self.regularizer is None else self.regularizer)
        if R.only_shrinks or (R.is_constraint and R.count_bound is None):
            raise ValueError(
                f"regularizer must choose among the effects, and {self.regularizer!r} does not"
            )
        if R.is_constraint and self.alpha is not None:
            raise ValueError(f"alpha has no effect with {self.regularizer!r}; leave it at None")
        return R

    def _random(self) -> np.ndarray:
        mask = np.zeros(1 + self.n_features_in_, bool)
        mask[0] = _checks.flag("random_intercept", self.random_intercept)
        everything = isinstance(self.random, str) and self.random == "all"
        mask[1:][slice(None) if everything else self._columns("random", self.random)] = True
        return mask

    def fit(self, X: Any, y: ArrayLike, groups: Any, variance: Any = None) -> Self:
        """`groups` has a label of any type for each row. `variance` is the noise's, if it is known:
        a number, or one for each row. Either may instead name a column of a frame X, which is then
        no feature."""
        alpha = None if self.alpha is None else _checks.number("alpha", self.alpha)
        if groups is None:
            raise ValueError("groups is required: give a label for each row")
        self._set_aside = tuple(name for name in (groups, variance) if isinstance(name, str))
        groups, variance = _column("groups", groups, X), _column("variance", variance, X)
        X, y, _ = self._training_data(
            self._features(X), y, None, y_numeric=True, ensure_min_samples=2
        )
        m, y = X.shape[0], _checks.array("y", y, real=True)
        _checks.squares("y", float(np.einsum("i,i", y, y)), y)
        (labels, codes), variance, random = (
            _coded(groups, m),
            _known_variance(variance, m),
            self._random(),
        )
        if len(labels) == 1 and random.any():
            raise ValueError(
                "groups has only one group, so no effect can vary by group; use SR3Subset"
            )
        if len(labels) == m and random[0] and variance is None:
            raise ValueError(
                "groups has one row in each group, so the random intercept cannot be told from "
                "the noise; give variance, or set random_intercept=False"
            )
        data, R = Grouped(X.toarray() if sp.issparse(X) else X, y, codes, variance), self._penalty()
        R.bind(X.shape[1:], X.dtype)  # raises if its weights or groups do not fit
        intercept = _checks.flag("fit_intercept", self.fit_intercept)
        with _warnings.given_as(ConvergenceWarning):
            found = effects(
                Design(data, intercept, random, R.positive, _checks.threads(None)), R, alpha
            )
        self.intercept_, self.coef_ = float(found.fixed[0]), found.fixed[1:]
        self.intercept_variance_, self.variances_ = float(found.variances[0]), found.variances[1:]
        self.noise_variance_ = found.noise if variance is None else float(variance.mean())
        self.random_effects_ = dict(zip(labels, found.by_group, strict=True))
        return self

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """With the random effects of each row's group. Without `groups`, and for a group that `fit`
        did not see, the prediction is that of the fixed effects."""
        check_is_fitted(self, "coef_")
        groups, X = _column("groups", groups, X), self._validated(self._features(X), reset=False)
        predictions = X @ self.coef_ + self.intercept_
        if groups is None:
            return predictions
        (labels, codes), unseen = _coded(groups, X.shape[0]), np.zeros(1 + self.coef_.size)
        rows, varying = (
            np.array([self.random_effects_.get(label, unseen) for label in labels]),
            np.flatnonzero(self.variances_),
        )
        columns = X[:, varying].toarray() if sp.issparse(X) else X[:, varying]
        return (
            predictions
            + rows[codes, 0]
            + np.einsum("ij,ij->i", columns, rows[:, 1 + varying][codes])
        )

    def score(
        self, X: Any, y: ArrayLike, sample_weight: Any = None, *, groups: Any = None
    ) -> float:
        """R² of `predict`."""
        return float(r2_score(y, self.predict(X, groups), sample_weight=sample_weight))
