"""Labels of groups, of any type.

A linear mixed model that chooses its fixed and its random effects.
"""

import datetime
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from .._inputs import checks, dask_frames, memory
from .._models.mixed.design import Design, Grouped, require_memory
from .._models.mixed.selection import effects
from .._penalties.base import Penalty
from .._runtime import warnings
from .._sklearn import ConvergenceWarning
from ..regularizers.base import penalty_of
from ..regularizers.penalties import L1
from ._base import LinearModel


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA
        return True


def _plain(label: Any) -> Any:
    """Times as Python's own, so that they equal each other whatever their resolution was."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        coarse = label.astype(f"{label.dtype.kind}8[us]")
        return coarse.item() if coarse == label else label
    if type(label) is datetime.date:
        return datetime.datetime.combine(label, datetime.time())
    return label


def _listed(groups: Any) -> Any:
    if isinstance(groups, list | tuple):
        return groups
    if hasattr(type(groups), "to_pylist") and groups.null_count:
        return groups.to_pylist()  # NumPy would read a null of a pyarrow dictionary as some label
    given = dask_frames.gathered("groups", groups, expected=True)
    is_zoned = getattr(getattr(given, "dtype", None), "tz", None) is not None
    array = np.asarray(given, object if is_zoned else None)
    if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
        raise ValueError(
            "groups must have one label for each row, or be a string that names a column; "
            f"got shape {array.shape}"
        )
    if np.ma.is_masked(given):
        raise ValueError("groups has masked labels; fill them or drop their rows")
    return list(array.ravel()) if array.dtype.kind in "mM" else array.ravel().tolist()


def _numbered(labels: Any) -> tuple[list[Any], np.ndarray]:
    places: dict[Any, int] = {}
    codes = np.array([places.setdefault(label, len(places)) for label in labels])
    return list(places), codes


def coded(groups: Any, rows: int) -> tuple[list[Any], np.ndarray]:
    """The distinct labels, and each row's place among them."""
    if len(groups := _listed(groups)) != rows:
        raise ValueError(f"groups has {len(groups)} labels, but X has {rows} rows")
    try:
        labels, codes = _numbered(groups)
    except TypeError as error:
        raise TypeError(f"groups must hold labels such as numbers or strings: {error}") from None
    if missing := [place for place, label in enumerate(labels) if _is_missing(label)]:
        where = warnings.listed("row", np.flatnonzero(np.isin(codes, missing)))
        raise ValueError(f"groups has a missing label in {where}; fill them or drop those rows")
    labels, merged = _numbered(map(_plain, labels))
    return labels, merged[codes]


_NO_GROUPS = (
    "groups was given to fit but not here, so the prediction leaves out the random effects. Pass "
    "groups to predict and score. Inside scikit-learn's tools, keep the labels in a column of X "
    "and give fit its name, as in params={'groups': 'site'}; metadata routing also delivers them, "
    "except in cross_val_predict or with scoring set. For the population-level prediction, pass "
    "labels that fit never saw, such as groups=['new'] * X.shape[0]"
)


def _names(X: Any) -> list[Any]:
    """List the column names of a pyarrow, pandas or polars table. An array has none."""
    # In pyarrow, `columns` holds the data. In pandas, any attribute may be a column.
    return list(X.column_names if _is_arrow(X) else getattr(X, "columns", ()))


def _is_arrow(X: Any) -> bool:
    return hasattr(type(X), "column_names")


def _column(name: str, given: Any, X: Any) -> Any:
    """`given`, or the column of a table that it names."""
    if not isinstance(given, str):
        return given
    if given not in _names(X):
        raise ValueError(f"{name} names {given!r}, which is not a column of X")
    return X[given]


def _known_variance(given: Any, rows: int) -> np.ndarray | None:
    if given is None:
        return None
    variance = checks.array("variance", checks.by_row("variance", given), real=True)
    if variance.shape not in ((), (rows,)):
        raise ValueError(
            f"variance has shape {variance.shape}; with {rows} rows it must be ({rows},)"
        )
    if variance.min() <= 0:
        raise ValueError(f"variance must be positive in every row, got {variance.min():g}")
    if variance.min() < 1e-24 * np.median(variance):
        raise ValueError(f"variance has an entry of {variance.min():g}, below 1e-24 of its median")
    return np.broadcast_to(variance, rows)


class SR3MixedEffects(RegressorMixin, LinearModel):
    """The model ``y = X (coef + u[group]) + noise``, with few fixed and few random effects.

    The entries of u are independent and Gaussian. The effects are chosen by the relaxed likelihood,
    and then fitted by plain maximum likelihood. The choice does not depend on the columns' units.

    Parameters
    ----------
    alpha : float, optional
        The penalty's weight beside the log-likelihood; with `L1`, about 1 is moderate.
        None chooses by the extended BIC, and 0 keeps every effect.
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
        The estimate; with a known `variance`, its median.
    random_effects_ : dict
        From each group's label to its predicted u: the intercept's, then one for each column.
    """

    # Under metadata routing these are requested by default, since the model is wrong without them.
    __metadata_request__fit = {"groups": True, "variance": True}  # noqa: RUF012
    __metadata_request__predict = {"groups": True}  # noqa: RUF012
    __metadata_request__score = {"groups": True}  # noqa: RUF012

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
        """Return X without the columns that held the groups and the variance in `fit`."""
        names = _names(X)
        features = [name for name in names if not (isinstance(name, str) and name in self._named)]
        if len(features) == len(names):
            return X
        return X.select(features) if _is_arrow(X) else X[features]

    def _penalty(self) -> Penalty:
        R = penalty_of("regularizer", L1() if self.regularizer is None else self.regularizer)
        if not R.may_select():
            raise ValueError(
                f"regularizer must choose among the effects, and {self.regularizer!r} does not"
            )
        if R.is_constraint and self.alpha is not None:
            raise ValueError(f"alpha has no effect with {self.regularizer!r}; leave it at None")
        return R

    def _random(self) -> np.ndarray:
        mask = np.zeros(1 + self.n_features_in_, bool)
        mask[0] = checks.flag("random_intercept", self.random_intercept)
        everything = isinstance(self.random, str) and self.random == "all"
        mask[1:][slice(None) if everything else self._columns("random", self.random)] = True
        return mask

    def fit(self, X: Any, y: ArrayLike, groups: Any, variance: Any = None) -> Self:
        """`groups` has a label of any type for each row. `variance` is the noise's, if it is known:
        a number, or one for each row. Either may instead name a column of a pandas, polars or
        pyarrow table X, which is then no feature."""
        alpha = None if self.alpha is None else checks.number("alpha", self.alpha)
        if groups is None:
            raise ValueError("groups is required: give a label for each row")
        X, y, groups, variance = self._read_for_fit(X, y=y, groups=groups, variance=variance)
        self._named = [each if isinstance(each, str) else None for each in (groups, variance)]
        groups, variance = _column("groups", groups, X), _column("variance", variance, X)
        X, y, _ = self._training_data(
            self._features(X), y, None, y_numeric=True, ensure_min_samples=2
        )
        m, y = X.shape[0], checks.array("y", y, real=True)
        checks.squares("y", float(np.einsum("i,i", y, y)), y)
        labels, codes = coded(groups, m)
        variance, random = _known_variance(variance, m), self._random()
        if len(labels) == 1 and random.any():
            raise ValueError(
                "groups has only one group, so no effect can vary by group; use SR3Subset"
            )
        if len(labels) == m and random[0] and variance is None:
            raise ValueError(
                "groups has one row in each group, so the random intercept cannot be told from "
                "the noise; give variance, or set random_intercept=False"
            )
        R, threads = self._penalty(), checks.threads(None)
        R.bind(X.shape[1:], X.dtype)  # raises if its weights or groups do not fit
        intercept = checks.flag("fit_intercept", self.fit_intercept)
        require_memory(X.shape, int(random[1:].sum()), len(labels), threads)
        with warnings.given_as(ConvergenceWarning), memory.explained("X", X):
            data = Grouped(X.toarray() if sp.issparse(X) else X, y, codes, variance)
            found = effects(Design(data, intercept, random, R.positive, threads), R, alpha)
        self.intercept_, self.coef_ = float(found.fixed[0]), found.fixed[1:]
        self.intercept_variance_, self.variances_ = float(found.variances[0]), found.variances[1:]
        self.noise_variance_ = found.noise if variance is None else float(np.median(variance))
        self.random_effects_ = dict(zip(labels, found.by_group, strict=True))
        return self

    def _effects_of(self, labels: list[Any]) -> np.ndarray:
        known, unseen = self.random_effects_, np.zeros(1 + self.coef_.size)
        if not any(label in known for label in labels) and set(map(str, labels)) & set(
            map(str, known)
        ):
            kinds = type(labels[0]).__name__, type(next(iter(known))).__name__
            warnings.warn(
                "groups has labels of type {}, and fit saw {}, so all count as new".format(*kinds),
                UserWarning,
            )
        return np.array([known.get(label, unseen) for label in labels])

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """With the random effects of each row's group, if `fit` saw it; otherwise with none.

        `groups` defaults to the column that held them in `fit`, if X has it. With no groups at
        all, it warns and gives the population-level prediction. To ask for that on purpose, pass
        labels that `fit` never saw.
        """
        check_is_fitted(self, "coef_")
        X, groups = self._read_for_predict(X, groups=groups)
        if groups is None and self._named[0] is not None and self._named[0] in _names(X):
            groups = self._named[0]
        groups, X = _column("groups", groups, X), self._validated(self._features(X), reset=False)
        common = X @ self.coef_ + self.intercept_
        if groups is None:
            if self.intercept_variance_ or self.variances_.any():
                warnings.warn(_NO_GROUPS, UserWarning)
            return common
        labels, codes = coded(groups, X.shape[0])
        u, varying = self._effects_of(labels), np.flatnonzero(self.variances_)
        columns = X[:, varying].toarray() if sp.issparse(X) else X[:, varying]
        return common + u[codes, 0] + np.einsum("ij,ij->i", columns, u[:, 1 + varying][codes])

    def score(self, X: Any, y: ArrayLike, groups: Any = None, sample_weight: Any = None) -> float:
        """R² of `predict`."""
        X, y, groups, sample_weight = self._read_for_score(
            X, y, groups=groups, sample_weight=sample_weight
        )
        return float(r2_score(y, self.predict(X, groups), sample_weight=sample_weight))
