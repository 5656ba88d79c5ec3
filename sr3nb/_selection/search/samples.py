"""A set of training rows, in the form in which it can be fitted soonest.

`Copied` holds the rows themselves, and suits any X. With few columns, `Reduced` holds only their
moments, which one pass over X gives for every fold. With few rows, `Wide` lets all the folds share
X and X X^T. `linked_samples.LinkedSample` is for the losses other than least squares.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..._inputs import checks
from ..._linalg.dependence import on_independent_columns
from ..._losses.base import LinearSystem, count_observations
from ..._losses.squares import SquaresLoss
from ..._operators.base import Operator
from ..._operators.convert import WrappedOperator, as_operator
from ..._operators.dense import DenseOperator
from ..._operators.derived import composed, diagonal, from_matrix, times_columns
from ..._operators.moments import Moments
from ..._operators.weighting import columns, formed, shifted, weighted
from ..._penalties.base import Penalty
from ..._runtime import costs, lapack
from ..._runtime.layout import to_rows
from ..._runtime.lazy import lazy
from ..._solvers import homotopy
from ..._solvers.build import build_task
from ..._solvers.prox_newton import GLMDesign
from ..._solvers.refit import TOL, on_support
from ..._solvers.task import Task
from ...losses import loss_class
from .. import subsets
from . import scaling

if TYPE_CHECKING:
    from ..._inputs.tables.encoding import Layout

Array = np.ndarray


class RemoteMatrix(WrappedOperator):
    """A matrix whose blocks of rows stay on Dask's workers. A fold is a set of weights on them."""

    def __getitem__(self, rows: Array) -> LinearOperator:
        """Return some rows, which can only be multiplied by a vector."""
        return LinearOperator((rows.size, self.shape[1]), lambda x: (self @ x)[rows], dtype=float)


class Fit(NamedTuple):
    """Coefficients with a row for each target, and each target's intercept."""

    coefficients: Array
    intercept: Array

    def scaled(self, factors: Array) -> "Fit":
        return Fit(self.coefficients * factors, self.intercept)

    def towards(self, other: "Fit", share: float) -> "Fit":
        """Return the blend with this share of the other fit."""
        return Fit(*((1 - share) * a + share * b for a, b in zip(self, other, strict=True)))


class Rows(NamedTuple):
    """The user's checked data, in which every array has a row for each row of X.

    X is a float array, a CSR matrix, a Dask array or a `RemoteMatrix`. `y` has a column for each
    row of `Data.b`, and `offset` has the shape of the predictions.

    Fractional class weights hide how many observations a row stands for. Where `weights` include
    them, `counts` has the weights without them.
    """

    X: Any
    y: Array
    weights: Array
    offset: Array | None = None
    counts: Array | None = None

    def counts_under(self, weights: Array) -> Array | None:
        """Return `counts` under other weights, each a whole multiple of the row's own."""
        if self.counts is None:
            return None
        return self.counts * np.rint(weights / np.where(self.weights > 0, self.weights, 1))

    def observations(self, weights: Array) -> float:
        """Count the observations under such weights."""
        return count_observations(
            weights if (counts := self.counts_under(weights)) is None else counts
        )

    def times_columns(self, factors: Array) -> "Rows":
        """Return the rows with each column of X times its factor."""
        if isinstance(self.X, RemoteMatrix):
            scaled = composed(as_operator("X", self.X, 1), diagonal(factors))
            return self._replace(X=RemoteMatrix(scaled))
        return self._replace(X=times_columns(self.X, factors))

    def weighted(self, weights: Array, to_fit: bool = False) -> "Rows":
        """Return the rows that keep a weight, where each is its own times its count in a fold.

        Remote rows cannot be copied out `to_fit` them, so then they all stay.
        """
        rows = self._replace(weights=weights, counts=self.counts_under(weights))
        if weights.all() or (to_fit and isinstance(self.X, RemoteMatrix)):
            return rows
        chosen = np.flatnonzero(weights)
        return Rows._make(None if part is None else part[chosen] for part in rows)


class Preparation(NamedTuple):
    """How rows become a `Problem`. `options` are its arguments that do not depend on the rows.

    `layout` is that of the terms, if X encodes a table. `density` is X's `Operator.density`, which
    a `Source` fills in for ``standardize="auto"``.
    """

    fit_intercept: bool
    standardize: bool | str
    options: dict[str, Any]
    layout: "Layout | None" = None
    density: Any = None

    @property
    def rescales(self) -> bool:
        """Whether any of the `factors` may differ from 1."""
        if self.layout is None or self.standardize is True:
            return bool(self.standardize)
        return bool(self.layout.is_numeric.any()) and (
            self.layout.has_factor or self.standardize == "auto"
        )

    def factors(self, means: Array, variances: Array) -> Array:
        """Return the factors by which a fit multiplies columns with these moments.

        Even without `standardize`, the numeric terms beside a factor get unit variance.
        """
        if not self.rescales:
            return np.ones(means.size)
        if self.standardize is True:
            return scaling.to_unit_variance(variances)
        is_scaled = variances > 0
        if self.standardize == "auto":
            is_scaled &= ~scaling.are_indicators(means, variances, self.fit_intercept)
        if self.layout is not None:
            return scaling.by_term(variances * is_scaled, self.layout)
        return scaling.by_column(variances, is_scaled, self.density)


class Sample(ABC):
    """Training rows, which are scaled and centred by their own means and spreads alone.

    Attributes
    ----------
    scale : ndarray
        The coefficients in X's units are the solver's times this.
    total, observations : float
        The sum of the weights, and the sample size.
    is_sparse, is_remote, has_classes : bool
        Whether the solver gets a sparse matrix or a `RemoteMatrix`, and the targets are classes.
    """

    scale: Array
    is_sparse = is_remote = False

    def __init__(self, weights: Array, how: Preparation) -> None:
        self.total, self.observations = float(weights.sum()), count_observations(weights)
        self.how = how
        self.has_classes = loss_class(how.options["loss"]).has_classes

    @property
    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The arguments of a `Problem` on these rows."""

    @property
    @abstractmethod
    def centre(self) -> tuple[Array, Array]:
        """The means of X's columns and of the targets, or zeros if there is no intercept."""

    @lazy
    def task(self) -> Task:
        """The task on these rows, at `Problem`'s default kappa."""
        return build_task(**self.arguments)

    @property
    def loss(self) -> Any:
        return self.task.loss

    @property
    def curvature(self) -> float:
        """The loss's mean curvature at x = 0, in a row of weight 1."""
        return 1.0

    @property
    def usual_kappa(self) -> float:
        """The default kappa of least squares on these columns, for each unit of weight."""
        return self.task.system.kappa / self.loss.kappa_factor / self.total

    @lazy
    def system(self) -> LinearSystem:
        """The weighted and centred least-squares problem."""
        return self.loss.quadratic

    @lazy
    def oracle(self) -> homotopy.GramOracle | None:
        """What the homotopy needs, if there is one target and a side of X is short enough."""
        return None

    @lazy
    def design(self) -> GLMDesign:
        """What proximal Newton steps need."""
        return GLMDesign(self.loss.glm or SquaresLoss.of(self.loss))

    def free_design(self) -> None:
        """Free the copy of X in `design`, unless the final fit may need it."""
        if loss_class(self.how.options["loss"]).is_quadratic:
            vars(self).pop("design", None)

    def intercept(self, coefficients: Array) -> Array:
        """Return the best intercepts for the solver's coefficients."""
        means, target_means = self.centre
        return target_means - np.einsum("kj,j->k", coefficients, self.scale * means)

    def subset(self, R: Penalty, x: Array, roughly: bool = False) -> Fit:
        """Return the fit on the best subset that x, a solution for R, leads to.

        A search asks for it `roughly`, which saves time under a loss other than least squares.
        """
        fit = subsets.from_solution(self.system, self.observations, R, x)
        return Fit(fit, self.intercept(fit))

    def columns(self, chosen: Array) -> Operator:
        """Return these columns, weighted and centred."""
        return columns(self.system.A, chosen)

    def independent(self, fit: Fit, support: Array) -> Fit:
        """Return a fit with the same predictions, on independent columns of the support."""
        x = fit.coefficients.copy()
        for row, chosen in zip(x, map(np.flatnonzero, support), strict=True):
            if chosen.size > 1:
                row[chosen] = on_independent_columns(self.columns(chosen), row[chosen])
        if np.array_equal(x, fit.coefficients):
            return fit
        if loss_class(self.how.options["loss"]).is_shift_invariant:
            return Fit(x, fit.intercept)
        return Fit(x, fit.intercept + (fit.coefficients - x) @ (self.scale * self.centre[0]))

    def refit(self, task: Task, R: Penalty, x: Array, w: Array, tol: float = TOL) -> Fit:
        """Return the refit on the support of w. Raise `checks.Undefined` if it means nothing."""
        fit = on_support(task, R, x, w != 0, tol)
        return Fit(fit, self.intercept(fit))


class Copied(Sample):
    """The rows that have positive `weights`, copied out of X when a solver needs them."""

    def __init__(self, rows: Rows, weights: Array, how: Preparation) -> None:
        super().__init__(weights, how)
        self._given, self._weights = rows, weights
        self.observations = rows.observations(weights)
        self.is_sparse = sp.issparse(rows.X)
        self.is_remote = isinstance(rows.X, RemoteMatrix)
        self.scale = np.ones(rows.X.shape[1])
        if how.rescales:
            own = rows.weighted(weights, to_fit=True)
            A = as_operator("X", own.X, 1)
            self.scale = how.factors(*scaling.moments(A, own.weights, how.fit_intercept))
            self._given, self._weights = own.times_columns(self.scale), own.weights

    @property
    def arguments(self) -> dict[str, Any]:
        X, y, weights, offset, _ = self._given.weighted(self._weights, to_fit=True)
        options = {
            "sample_weight": weights,
            "offset": offset,
            "fit_intercept": self.how.fit_intercept,
        }
        return {"A": X, "b": y, **options, **self.how.options}

    def columns(self, chosen: Array) -> Operator:
        if self.is_remote:
            A = columns(as_operator("X", self._given.X, 1), chosen)
        else:
            threads = checks.threads(self.how.options["n_threads"])
            A = from_matrix("X", self._given.X[:, chosen], threads)
        if self.how.fit_intercept:
            A = shifted(A, self._weights)[0]
        return formed(A, self._weights, self.how.fit_intercept)

    @lazy
    def centre(self) -> tuple[Array, Array]:
        (X, y, *_), shares = self._given, self._weights / self.total * self.how.fit_intercept
        means = np.einsum("i,ij->j", shares, X) if isinstance(X, np.ndarray) else X.T @ shares
        return means / self.scale, np.einsum("i,ik->k", shares, y.reshape(len(y), -1))


class Reduced(Sample):
    """Rows of which only the moments are kept.

    If the rows are few, `copy` gives them back, which is faster than factoring the moments.
    """

    def __init__(
        self,
        moments: Moments,
        weights: Array,
        targets: Any,
        how: Preparation,
        copy: Callable[[], Sample] | None,
    ) -> None:
        super().__init__(weights, how)
        self._copy = copy
        self._centre = moments.means * how.fit_intercept, moments.target_means * how.fit_intercept
        self.scale = how.factors(moments.means, moments.variances(how.fit_intercept))
        self._moments = moments if (self.scale == 1).all() else moments.scaled(self.scale)
        self._targets = targets

    @property
    def centre(self) -> tuple[Array, Array]:
        return self._centre

    @lazy
    def system(self) -> LinearSystem:
        if self._copy is not None:
            return self._copy().system
        return LinearSystem(*self._moments.problem(self.how.fit_intercept))

    @property
    def arguments(self) -> dict[str, Any]:
        A, b = self.system
        return {"A": WrappedOperator(A), "b": b.T.reshape(-1, *self._targets), **self.how.options}

    @lazy
    def oracle(self) -> homotopy.GramOracle | None:
        if self.scale.size > costs.HOMOTOPY_UP_TO_SIDE or self._centre[1].size > 1:
            return None
        gram, correlation = self._moments.normal_equations(self.how.fit_intercept)
        return homotopy.FewColumns(gram, correlation[0])


class WideMatrix:
    """A dense X of few rows, with X X^T. `shift` is taken off any columns far from zero."""

    def __init__(self, X: Array, weights: Array, centre: bool, threads: int) -> None:
        A: Operator = DenseOperator("X", X, threads)
        self.A, self.shift = A, np.zeros(X.shape[1])
        if centre:
            self.A, self.shift = shifted(A, weights)
        assert self.A.stored is not None
        self.entries = self.A.stored.matrix

    @lazy
    def outer_gram(self) -> Array:
        return lapack.product(self.entries, self.entries.T)


class Wide(Copied):
    """Some rows of a `WideMatrix`, which are copied only if their columns are standardized."""

    def __init__(self, rows: Rows, weights: Array, how: Preparation, X: WideMatrix) -> None:
        super().__init__(rows, weights, how)
        if how.rescales:
            X = WideMatrix(self._given.X, self._weights, how.fit_intercept, X.A.stored.threads)  # type: ignore[union-attr]
        self._X, self._rows = X, np.flatnonzero(self._weights)
        self._root = np.sqrt(self._weights[self._rows])
        self._shares = self._weights / self.total * how.fit_intercept
        self._means = self._shares @ X.entries

    @lazy
    def centre(self) -> tuple[Array, Array]:
        target_means = self._shares @ self._given.y.reshape(self._shares.size, -1)
        return (self._X.shift + self._means) / self.scale, target_means

    @lazy
    def _targets(self) -> Array:
        return (to_rows(self._given.y) - self.centre[1][:, None]) * np.sqrt(self._weights)

    @lazy
    def system(self) -> LinearSystem:
        return LinearSystem(
            weighted(self._X.A, self._weights, self.how.fit_intercept), self._targets
        )

    @lazy
    def oracle(self) -> homotopy.GramOracle | None:
        if len(self._targets) > 1:
            return None
        # Centre X X^T by these rows' means, and then weight it.
        gram = self._X.outer_gram
        along = gram @ self._shares
        along = along[self._rows] - along @ self._shares / 2
        gram = (gram[self._rows][:, self._rows] - along - along[:, None]) * self._root
        rows = _WideRows(self._X.entries, self._rows, self._root, self._shares, self._means)
        return homotopy.FewRows(rows, gram * self._root[:, None], self._targets[0, self._rows])


class _WideRows(NamedTuple):
    """The short matrix ``diag(root) (X[rows] - means)``, where means is shares @ X."""

    X: Array
    rows: Array
    root: Array
    shares: Array
    means: Array

    def columns(self, chosen: Array) -> Array:
        return (self.X.take(chosen, axis=1)[self.rows] - self.means[chosen]) * self.root[:, None]

    def adjoint(self, y: Array) -> Array:
        padded = np.zeros((len(y), len(self.X)))
        padded[:, self.rows] = y * self.root
        return (padded - np.outer(padded.sum(axis=1), self.shares)) @ self.X
