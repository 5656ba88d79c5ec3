"""Sets of rows, in the form in which they can be fitted or scored soonest.

With few columns, a set is reduced to its moments: one pass gives those of every fold, and no fit
or held-out error reads X again. With few rows, all the folds share X and X X^T.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._losses.base import LinearSystem, count_observations
from ..._operators.base import Operator
from ..._operators.convert import WrappedOperator
from ..._operators.dense import DenseOperator
from ..._operators.moments import Moments
from ..._operators.weighting import shifted, weighted
from ..._penalties.base import Penalty
from ..._runtime import costs, lapack
from ..._runtime.layout import to_rows
from ..._runtime.lazy import lazy
from ..._solvers import homotopy
from ..._solvers.build import build_task
from ..._solvers.prox_newton import GLMDesign
from ..._solvers.refit import refit
from ..._solvers.task import Task
from .. import subsets
from . import scaling

Array = np.ndarray


class Rows(NamedTuple):
    """X is a float array, a CSR matrix, or a Dask array of few columns. `y` is as `Data.b` has it,
    and `offset` has the shape of the predictions; both have a row for each row of X.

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

    def weighted(self, weights: Array) -> "Rows":
        """Return the rows that keep a weight, if each is given this whole multiple of its own."""
        rows = self._replace(weights=weights, counts=self.counts_under(weights))
        if weights.all():
            return rows
        chosen = np.flatnonzero(weights)
        return Rows._make(None if part is None else part[chosen] for part in rows)


class Preparation(NamedTuple):
    """`options` are those of `Problem` that do not speak of rows."""

    fit_intercept: bool
    standardize: bool
    options: dict[str, Any]


class Sample(ABC):
    """Training rows, scaled and centred by themselves alone.

    Attributes
    ----------
    scale : ndarray
        X's coefficients are the solver's times this.
    """

    scale: Array

    def __init__(self, weights: Array, how: Preparation) -> None:
        self.total, self.observations = float(weights.sum()), count_observations(weights)
        self.how = how

    @property
    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Those of a `Problem` on these rows."""

    @property
    @abstractmethod
    def centre(self) -> tuple[Array, Array]:
        """The means of X's columns and of the targets; zeros without an intercept."""

    @lazy
    def task(self) -> Task:
        """At the usual kappa."""
        return build_task(**self.arguments)

    @property
    def curvature(self) -> float:
        """Of the loss at x = 0, in a row of weight 1 on average."""
        return 1.0

    @property
    def usual_kappa(self) -> float:
        """That of `Problem`, for each unit of weight."""
        return self.task.system.kappa / self.total

    @lazy
    def system(self) -> LinearSystem:
        assert self.task.loss.quadratic is not None
        return self.task.loss.quadratic

    @lazy
    def form(self) -> homotopy.GramOracle | None:
        """For the first target, if a side of A is short enough."""
        return None

    @lazy
    def design(self) -> GLMDesign:
        """For a loss other than least squares."""
        return GLMDesign(self.task.loss.glm)

    def intercept(self, coefficients: Array) -> Array:
        """For the solver's coefficients, with one row a target."""
        means, levels = self.centre
        return levels - np.einsum("kj,j->k", coefficients, self.scale * means)

    @property
    def squares(self) -> Array:
        """Of the columns, weighted and centred."""
        return self.system.A.norms.squared

    def near(self, fit: Array) -> tuple[LinearSystem, Array]:
        """The least-squares problem that stands for the loss near a fit; and that fit in it."""
        return self.system, fit

    def subset(self, R: Penalty, x: Array, roughly: bool = False) -> tuple[Array, Array]:
        """The fit and the intercept of the subset that a solution for R leads to."""
        fit = subsets.from_solution(self.system, self.observations, R, x)
        return fit, self.intercept(fit)

    def refit(self, task: Task, R: Penalty, x: Array, w: Array) -> tuple[Array, Array]:
        """The fit and the intercept on the support of w. It may raise `_checks.Undefined`."""
        return (fit := refit(task, R, x, w)), self.intercept(fit)


class Copied(Sample):
    def __init__(self, rows: Rows, weights: Array, how: Preparation) -> None:
        super().__init__(weights, how)
        self._given, self._weights = rows, weights
        self.observations = rows.observations(weights)
        self.scale = np.ones(rows.X.shape[1])
        if how.standardize:
            own = rows.weighted(weights)
            X, self.scale = scaling.standardized(own.X, own.weights, how.fit_intercept)
            self._given, self._weights = own._replace(X=X), own.weights

    @property
    def arguments(self) -> dict[str, Any]:
        X, y, weights, offset, _ = self._given.weighted(self._weights)
        options = {
            "sample_weight": weights,
            "offset": offset,
            "fit_intercept": self.how.fit_intercept,
        }
        return {"A": X, "b": y, **options, **self.how.options}

    @lazy
    def centre(self) -> tuple[Array, Array]:
        (X, y, *_), shares = self._given, self._weights / self.total * self.how.fit_intercept
        means = X.T @ shares if sp.issparse(X) else np.einsum("i,ij->j", shares, X)
        return means / self.scale, np.einsum("i,ik->k", shares, y.reshape(len(y), -1))


class Reduced(Sample):
    """Rows of which only the moments are needed.

    If they are few, a `copy` of them serves a subset search sooner than a root of the moments.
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
        spread = moments.gram.diagonal() / self.total + (moments.means - self._centre[0]) ** 2
        self.scale = 1 / np.sqrt(np.where((spread > 0) & how.standardize, spread, 1))
        self._moments = moments.scaled(self.scale) if how.standardize else moments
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
    def form(self) -> homotopy.GramOracle | None:
        if self.scale.size > costs.HOMOTOPY_UP_TO_SIDE:
            return None
        gram, correlation = self._moments.normal_equations(self.how.fit_intercept)
        return homotopy.FewColumns(gram, correlation[0])


class WideMatrix:
    """A dense X of few rows, less its far levels, with X X^T."""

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
    """Some of the few rows of a dense X. Only scaling its columns takes a copy."""

    def __init__(self, rows: Rows, weights: Array, how: Preparation, X: WideMatrix) -> None:
        super().__init__(rows, weights, how)
        if how.standardize:
            X = WideMatrix(self._given.X, self._weights, how.fit_intercept, X.A.stored.threads)  # type: ignore[union-attr]
        self._X, self._rows = X, np.flatnonzero(self._weights)
        self._root = np.sqrt(self._weights[self._rows])
        self._shares = self._weights / self.total * how.fit_intercept
        self._means = self._shares @ X.entries

    @lazy
    def centre(self) -> tuple[Array, Array]:
        levels = self._shares @ self._given.y.reshape(self._shares.size, -1)
        return (self._X.shift + self._means) / self.scale, levels

    @lazy
    def _targets(self) -> Array:
        return (to_rows(self._given.y) - self.centre[1][:, None]) * np.sqrt(self._weights)

    @lazy
    def system(self) -> LinearSystem:
        return LinearSystem(
            weighted(self._X.A, self._weights, self.how.fit_intercept), self._targets
        )

    @lazy
    def form(self) -> homotopy.GramOracle:
        gram = self._X.outer_gram
        along = gram @ self._shares
        along = along[self._rows] - along @ self._shares / 2
        gram = (gram[self._rows][:, self._rows] - along - along[:, None]) * self._root
        rows = _WideRows(self._X.entries, self._rows, self._root, self._shares, self._means)
        return homotopy.FewRows(rows, gram * self._root[:, None], self._targets[0, self._rows])


class _WideRows(NamedTuple):
    """``diag(root) (X[rows] - means)``."""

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
