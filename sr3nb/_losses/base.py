"""`Loss`, the interface through which the solvers see the data.

A `Loss` is bound to its `Data`, and is a function of x alone. The sample weights and the offset
are inside it, and the intercept is minimised out, so no solver knows of them. A solver
calls `Loss.start` for a `LossState`, which follows the loss as x moves along lines.

Writing a loss
--------------
Most losses are a sum over the entries of the linear predictor u = A x + offset + intercept. Such
a loss is one function of numbers in one file. It is compiled into a threaded kernel, which uses
SIMD if `exp` and `log1p` come from `_kernels.elementary`::

    class LogCoshLoss(RowwiseLoss, name="log_cosh"):
        @staticmethod
        def formula(u, b, prepared, parameter):
            decay = exp(-2 * abs(u - b))
            value = abs(u - b) + log1p(decay) - math.log(2)
            slope = math.copysign((1 - decay) / (1 + decay), u - b)
            return value, slope, 4 * decay / (1 + decay) ** 2

Import that file in this package's `__init__.py`. Then ``loss="log_cosh"`` works with weights, an
offset, an intercept, trimming, constraints, paths, refits, subsets and the estimators, and
tests/losses/test_properties.py checks its derivatives. Choose the base class by the loss's form:

====================== ============================== ===================================
base class             the loss is                    define
====================== ============================== ===================================
`rowwise.RowwiseLoss`  a sum over the rows of u       `formula`
`glm.GLMLoss`          any function of u, as Cox's is `after` and `best_shift`
`Loss`                 any smooth function of x       `start` and `null_deviance`
====================== ============================== ===================================

Set those attributes of `Loss` whose defaults are not true of it: the last two kinds usually need
``sums_over_rows = False``. Add `check` if some b must be refused, `mean` if the loss has a link,
and `GLMLoss.dispersion` if it is not a log-likelihood. A loss with parameters passes them on to
`Loss.__init__` by keyword, and has a public class in `sr3nb.losses` instead of a name.

Arrays
------
Every array has one row for each of the k targets: x is (k, d), and u, b and the offset are (k, m).
"The rows" of a loss are nevertheless the m rows of A, the observations.

Three values
------------
A loss matters only up to a constant, and three choices of it are in use:

=============================== ==============================================================
`LossState.value`               keeps its changes clear of rounding; the solvers compare these
`LossState.half_deviance`       is 0 at a perfect fit; trimming compares choices of rows by it
half deviance + `Loss.constant` is the textbook formula, which results show
=============================== ==============================================================

The stopping test divides a decrease by `LossState.scale` plus `Loss.floor`.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from .._inputs import checks
from .._operators.base import Operator
from .._operators.derived import composed
from .._operators.weighting import formed, shifted
from .._runtime.layout import Shape
from .._runtime.lazy import lazy

Array = np.ndarray

# The stopping test divides by the loss, which an exact fit brings to 0. So this share of the null
# deviance is added to it.
FLOOR = 1e-7


def are_counts(weights: Array) -> bool:
    """Return whether all are whole numbers. Such weights are read as counts of repeated rows."""
    return bool((np.rint(weights) == weights).all())


def count_observations(weights: Array) -> float:
    """Return the sample size: the sum of whole weights, or else the count of nonzero ones."""
    return float(weights.sum() if are_counts(weights) else np.count_nonzero(weights))


class Data(NamedTuple):
    """The checked input of a loss.

    Attributes
    ----------
    A : Operator, shape (m, d)
    b, offset : ndarray, shape (k, m)
        The responses, and what is added to A x. An offset of None is 0.
    targets : tuple
        The trailing shape of the user's x: () or (k,).
    weights : ndarray of shape (m,), or None
        The sample weights. None stands for ones.
    fit_intercept : bool
    name : str
        The user's name for b, for error messages.
    threads : int
        The most threads that an evaluation of the loss may use.
    """

    A: Operator
    b: Array
    targets: Shape
    weights: Array | None = None
    offset: Array | None = None
    fit_intercept: bool = False
    name: str = "b"
    threads: int = 1

    @property
    def width(self) -> int:
        """The number of targets."""
        return math.prod(self.targets)

    @property
    def observations(self) -> float:
        """The sample size; see `count_observations`."""
        return self.total_weight if self.weights is None else count_observations(self.weights)

    @property
    def all_weights(self) -> Array:
        """The weights as an array, even if none were given."""
        return np.ones(self.A.shape[0]) if self.weights is None else self.weights

    @property
    def total_weight(self) -> float:
        return float(self.A.shape[0] if self.weights is None else self.weights.sum())


class LossState(Protocol):
    """A loss at the current x, and along a line from there.

    One step of a solver calls `set_direction`, then `evaluate_along` once or more, and then `move`
    with the last t that it evaluated. A state may keep work from each call for the next.
    """

    @property
    def gradient(self) -> Array:
        """The gradient in x. A `move` may overwrite it."""

    def value(self) -> float:
        """Return the loss, less a constant that keeps its changes clear of rounding."""

    def scale(self) -> float:
        """Return what progress is measured against: about as much of the loss as x can change."""

    def set_direction(self, p: Array) -> None:
        """Prepare to evaluate the loss along the line x + t p."""

    def predict_slope(self, t: float) -> float:
        """Return a cheap estimate of the derivative in t at x + t p, or NaN if there is none."""

    def evaluate_along(self, t: float) -> tuple[float, float]:
        """Return value(x + t p) - value(x), and its derivative in t."""

    def move(self, t: float) -> None:
        """Move x to x + t p, where t is the step that was last evaluated."""

    def curvature(self) -> Array | float:
        """Return the second derivative in each entry of A x, times the row's weight.

        A single number c says that the Hessian is about c times the Gram matrix of `Loss.design`.
        """

    def half_deviance(self) -> float:
        """Return how far the loss is above that of a perfect fit."""


class LinearSystem(NamedTuple):
    """The A and b of a loss that has the form ``||A x - b||^2 / 2``."""

    A: Operator
    b: Array


class Loss(ABC):
    """A smooth function of x. A subclass declared with ``name="..."`` is that ``loss="..."``.

    Attributes
    ----------
    named : dict
        The registered subclasses, by name.
    convex : bool
        Whether the loss is convex in x.
    has_rows : bool
        Whether the loss sees x through the rows of A, which can then be weighted and offset.
    sums_over_rows : bool
        Whether each row has a loss of its own, which `row_losses` gives. Trimming needs that.
    is_quadratic : bool
        Whether `quadratic` is defined. Any other loss that has rows defines `glm`.
    has_classes : bool
        Whether the targets are classes, so that adding one vector to all of them changes nothing.
    takes_labels : bool
        Whether b may be given as the labels of classes.
    is_shift_invariant : bool
        Whether adding one number to every entry of u changes nothing.
    is_survival : bool
        Whether b holds times and events, and the model has a baseline hazard.
    has_nonnegative_target : bool
        Whether b must not be negative.
    """

    named: ClassVar[dict[str, type["Loss"]]] = {}
    convex = True
    has_rows = True
    sums_over_rows = True
    is_quadratic = False
    has_classes = False
    takes_labels = False
    is_shift_invariant = False
    is_survival = False
    has_nonnegative_target = False

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name:
            cls.named[name] = cls

    def __init__(self, data: Data, **parameters: Any) -> None:
        self.data = data
        self._parameters = parameters

    # The responses.

    @staticmethod
    def responses(name: str, given: Any) -> Array:
        """Convert the user's b, called `name`, to numbers with a row for each row of A."""
        return checks.by_row(name, given)

    @staticmethod
    def targets_of(responses: Array) -> Shape:
        """Return `Data.targets` for these responses."""
        return responses.shape[1:]

    @staticmethod
    def mean(u: Array) -> Array:
        """Return the prediction on the scale of the response: the inverse link of u."""
        return u

    def check(self) -> None:  # noqa: B027
        """Raise a ValueError if the user's data do not suit this loss."""

    @property
    def x_shape(self) -> Shape:
        """The user's shape of x."""
        return (self.data.A.shape[1], *self.data.targets)

    @property
    def observations(self) -> float:
        """The sample size of an information criterion."""
        return self.data.observations

    @property
    def independent_rows(self) -> float:
        """The number of rows whose losses vary independently, for a standard error."""
        return self.observations

    @property
    def copies(self) -> Array | int:
        """The number of independent observations that each row stands for, and at least 1."""
        weights = self.data.all_weights
        # The trials of a proportion are whole weights too, but they are not independent rows.
        repeats_rows = are_counts(weights) and self.independent_rows == self.data.total_weight
        return np.maximum(weights, 1) if repeats_rows else 1

    # The value.

    @abstractmethod
    def start(self, x: Array, products: Operator | None = None) -> LossState:
        """Return the loss's state at x.

        `products`, if given, is an operator equal to `design` whose Gram products may be cheaper.
        """

    def value_at(self, x: Array) -> float:
        """Return `LossState.value` at x, which is inf outside the loss's domain."""
        with np.errstate(all="ignore"):
            return float(self.start(x).value())

    @property
    @abstractmethod
    def null_deviance(self) -> float:
        """Twice the `LossState.scale` at x = 0; for least squares, ``||b||^2``."""

    def floor(self, tol: float) -> float:
        """Return the term that the stopping test adds to `LossState.scale` before it divides."""
        return FLOOR * self.null_deviance

    def constant(self) -> float:
        """Return the value of the loss's textbook formula at a perfect fit."""
        return 0.0

    def why_no_intercept(self) -> str | None:
        """Return a message if some target has no best intercept, as when it has one class only."""
        return None

    def intercept(self, x: Array) -> Array:
        """Return each target's best intercept for this x, or zeros if none is fitted."""
        return np.zeros(len(x))

    # The Hessian.

    @lazy
    def predictor(self) -> tuple[Operator, Array]:
        """The pair from `weighting.shifted`: A minus a constant in each column, and the constants.

        An intercept absorbs the constants. If none is fitted, they are all 0.
        """
        A = self.data.A
        if not self.data.fit_intercept:
            return A, np.zeros(A.shape[1])
        return shifted(A, self.data.weights)

    @lazy
    def design(self) -> Operator:
        """A, weighted and centred. For least squares its Gram matrix is the Hessian."""
        return formed(self.predictor[0], self.data.weights, self.data.fit_intercept)

    @property
    def kappa_factor(self) -> float:
        """The factor for the default kappa, where the weights have units of their own."""
        return 1.0

    def hessian_root(self, curvature: Array) -> Operator:
        """Return the operator whose Gram matrix is one target's Hessian, given its curvature."""
        raise NotImplementedError

    # Special forms, and losses that are derived from this one.

    @property
    def quadratic(self) -> LinearSystem | None:
        """The loss as a plain least-squares problem, or None if it is not least squares.

        It gives x(w) by a solve with H, the duality gap and the criteria. Its A may have been
        compressed to fewer rows than the user's.
        """
        return None

    @property
    def quadratic_by_row(self) -> LinearSystem | None:
        """`quadratic` with a row for each of the user's rows, as the paper's F and g need."""
        return None

    @property
    def glm(self) -> Any:
        """The loss as a `glm.GLMLoss`, for Newton steps and deviances; None if it is not one."""
        return None

    def compressed(self) -> Self:
        """Return an equal loss with cheaper products, once `design` has formed its Gram matrix."""
        return self

    def row_losses(self, x: Array) -> Array:
        """Return each row's half deviance at a weight of 1, by which trimming ranks the rows."""
        raise NotImplementedError

    def with_data(self, data: Data) -> Self:
        """Return a loss of the same class and parameters for other data."""
        return type(self)(data, **self._parameters)

    def reweighted(self, weights: Array) -> Self:
        """Return the loss with these weights, none of which exceeds the present one."""
        return self.with_data(self.data._replace(weights=weights))

    def restricted(self, N: Operator) -> Self:
        """Return the loss as a function of y, where x = N y."""
        A = self.predictor[0].with_columns(lambda B: composed(B, N))
        return self.with_data(self.data._replace(A=A))
