"""The interface of a data term.

A `Loss` is a loss that is bound to its `Data`. It is a function of x alone: weights and the
offset are inside it, and the intercept is minimised out at every x, so that nothing else in the
solver knows of them. The loop in x sees it through a `LossState`.

Most losses are a function of ``A x + offset + intercept``, and subclass `glm.GLMLoss`. Nearly all
of those are a sum over its rows, and subclass `rowwise.RowwiseLoss`, which asks for one method.

A loss is known up to a constant, and three of them are of use:

=================== =======================================================================
`LossState.value`         whichever keeps its changes clear of rounding; the loops compare these
`LossState.half_deviance`        zero at a perfect fit; trimming compares these, across choices of rows
excess + `constant` the formula that users know; results show this
=================== =======================================================================

Convergence is relative to `LossState.scale` plus the term's `floor`, which is a share of its `size`.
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

# A loss is measured against itself plus this share of its size at x = 0, since it may reach 0.
FLOOR = 1e-7


def are_counts(weights: Array) -> bool:
    """Whole weights count rows, and others only tell their precision."""
    return bool((np.rint(weights) == weights).all())


def count_observations(weights: Array) -> float:
    return float(weights.sum() if are_counts(weights) else np.count_nonzero(weights))


class Data(NamedTuple):
    """Checked input. `b` and `offset` have one row a target; weights of None are all 1.

    `targets` is the trailing shape of the user's x, () or (k,), and `name` is the user's for b.
    """

    A: Operator
    b: Array
    targets: Shape
    weights: Array | None = None
    offset: Array | None = None
    fit_intercept: bool = False
    name: str = "b"

    @property
    def width(self) -> int:
        """The number of targets."""
        return math.prod(self.targets)

    @property
    def observations(self) -> float:
        return self.total_weight if self.weights is None else count_observations(self.weights)

    @property
    def all_weights(self) -> Array:
        return np.ones(self.A.shape[0]) if self.weights is None else self.weights

    @property
    def total_weight(self) -> float:
        return float(self.A.shape[0] if self.weights is None else self.weights.sum())


class LossState(Protocol):
    """The data term at the current x, and along a line from there."""

    @property
    def gradient(self) -> Array: ...

    def value(self) -> float:
        """The loss, less a constant that may be chosen to keep its changes clear of rounding."""

    def scale(self) -> float:
        """What progress is measured against: about as much of the loss as x can change."""

    def set_direction(self, p: Array) -> None:
        """Prepare to move along p."""

    def evaluate_along(self, t: float) -> tuple[float, float]:
        """The change in value at x + t p, and the slope there."""

    def move(self, t: float) -> None:
        """Go to the point that was last looked at."""

    def curvature(self) -> Array | float:
        """The loss's second derivative at each entry of A x, times the row's weight.

        A number c says that c times the Gram matrix of the term's `design` will do.
        """

    def half_deviance(self) -> float:
        """How far the loss is above that of a perfect fit: half the deviance."""


class LinearSystem(NamedTuple):
    """The data term as ``||A x - b||^2 / 2``."""

    A: Operator
    b: Array


class Loss(ABC):
    """A subclass that is declared with ``name="..."`` is what ``loss="..."`` selects.

    Attributes
    ----------
    convex : bool
    has_rows : bool
        Whether the loss sees x through the rows of A, which can be weighted and offset.
    can_trim : bool
        Whether each of those has a loss of its own.
    is_quadratic : bool
        Whether `quadratic` is defined. Any other loss that has rows is `glm`.
    has_classes : bool
        Whether the targets are classes, so that adding the same to all of them changes nothing.
    ignores_a_level : bool
        Whether adding the same to all the rows of u changes nothing.
    is_positive : bool
        Whether b must not be negative.
    """

    named: ClassVar[dict[str, type["Loss"]]] = {}
    convex = has_rows = can_trim = True
    is_quadratic = has_classes = is_shift_invariant = is_positive = False

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name:
            cls.named[name] = cls

    def __init__(self, data: Data, **parameters: Any) -> None:
        self.data, self._parameters = data, parameters

    @staticmethod
    def responses(name: str, given: Any) -> Array:
        """The user's b as numbers, with a row for each row of A."""
        return checks.by_row(name, given)

    @staticmethod
    def targets_of(responses: Array) -> Shape:
        return responses.shape[1:]

    @staticmethod
    def mean(u: Array) -> Array:
        """The prediction on the scale of the response."""
        return u

    def check(self) -> None:  # noqa: B027
        """Raise if the user's data do not suit this loss."""

    @property
    def x_shape(self) -> Shape:
        """The user's shape of x."""
        return (self.data.A.shape[1], *self.data.targets)

    @property
    def observations(self) -> float:
        """The sample size of an information criterion."""
        return self.data.observations

    # The loss.

    @abstractmethod
    def start(self, x: Array, products: Operator | None = None) -> LossState:
        """The fit at x. `products` is `design` in the form whose Gram products are cheapest."""

    def value_at(self, x: Array) -> float:
        """`LossState.value`, which is inf outside the loss's domain."""
        with np.errstate(all="ignore"):
            return float(self.start(x).value())

    @property
    @abstractmethod
    def null_deviance(self) -> float:
        """Twice the `LossState.scale` at x = 0."""

    def floor(self, tol: float) -> float:
        """The least scale that a solve to this tolerance can hope to resolve."""
        return FLOOR * self.null_deviance

    def constant(self) -> float:
        """The loss of a perfect fit. With `LossState.half_deviance` it makes the loss that users are shown."""
        return 0.0

    def without_intercept(self) -> str | None:
        """Why some target's loss falls for ever as its intercept grows, if it does."""
        return None

    def intercept(self, x: Array) -> Array:
        """Each target's best intercept for this x; zeros if none is fitted."""
        return np.zeros(len(x))

    # Its curvature.

    @lazy
    def _shifted(self) -> tuple[Operator, Array]:
        """A less the constants that an intercept absorbs, and those constants."""
        A = self.data.A
        return (
            shifted(A, self.data.weights) if self.data.fit_intercept else (A, np.zeros(A.shape[1]))
        )

    @lazy
    def design(self) -> Operator:
        """A, weighted and centred. For least squares its Gram matrix is the Hessian."""
        return formed(self._shifted[0], self.data.weights, self.data.fit_intercept)

    def curved(self, curvature: Array) -> Operator:
        """The map whose Gram matrix is the Hessian, for one target's `LossState.curvature`."""
        raise NotImplementedError

    # What else it can do.

    @property
    def quadratic(self) -> LinearSystem | None:
        """For least squares alone: it gives x(w) by a solve with H, the gap and the criteria."""
        return None

    @property
    def quadratic_by_row(self) -> LinearSystem | None:
        """The same, with a row for each of the user's rows: it gives F and g."""
        return None

    @property
    def glm(self) -> Any:
        """The term as a `glm.GLMLoss`, if it is one: it gives Newton's steps and the deviance."""
        return None

    def compressed(self) -> Self:
        """The same function with cheaper products, now that `design` has its Gram matrix."""
        return self

    def row_losses(self, x: Array) -> Array:
        """Each row's `LossState.half_deviance` for a weight of 1, by which trimming ranks them."""
        raise NotImplementedError

    def rebound(self, data: Data) -> Self:
        """The same loss for other data."""
        return type(self)(data, **self._parameters)

    def reweighted(self, weights: Array) -> Self:
        """The term with lesser weights for some rows."""
        return self.rebound(self.data._replace(weights=weights))

    def restricted(self, N: Operator) -> Self:
        """The term as a function of y, for x = N y."""
        A = self._shifted[0].with_columns(lambda B: composed(B, N))
        return self.rebound(self.data._replace(A=A))
