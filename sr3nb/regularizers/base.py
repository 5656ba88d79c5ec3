"""What every regularizer offers, to users and to the solver."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._kernels import vectors
from .._kernels.jit import shared

Shape = tuple[int, ...]


Array = np.ndarray
Sums = tuple[float, float, float]


class Prox(Protocol):
    """A regularizer fitted to one shape of w, acting on arrays with one row a target."""

    def shrink(self, z: Array, alpha: float, out: Array) -> float:
        """Write the prox into `out`, and return R(out)."""

    def probe(self, z: Array, t: float, dz: Array, alpha: float, pull: Array, w: Array) -> Sums:
        """R(w), ||z - w||^2 and <z - w, dz> at z + t dz. `pull` and `w` are work space."""
        return probe_by_shrinking(self, z, t, dz, alpha, pull, w)

    def commit(self, z: Array, t: float, dz: Array, alpha: float, pull: Array, w: Array) -> None:
        """Move z to the point last probed, and leave its prox in `w` and z - w in `pull`."""
        vectors.adopt(z, pull, w)


@shared
def probe_by_shrinking(
    R: Any, z: Array, t: float, dz: Array, alpha: float, pull: Array, w: Array
) -> Sums:
    vectors.combine(z, t, dz, pull)
    penalty = R.shrink(pull, alpha, w)
    distance, slope = vectors.distance_and_slope(pull, w, dz)
    return penalty, distance, slope


def to_rows(array: np.ndarray) -> np.ndarray:
    """A user's (n,) or (n, k) array as a new array with one row a target."""
    return np.array(array.reshape(len(array), -1).T, order="C")


def from_rows(rows: np.ndarray, shape: Shape) -> np.ndarray:
    """A view of `rows` in the user's shape."""
    return rows.T.reshape(shape)


def broadcast(name: str, values: np.ndarray, shape: Shape) -> np.ndarray:
    """One value for each entry of w. Values of shape (n,) are shared by the targets."""
    if values.ndim == 0 or values.shape == shape:
        return np.broadcast_to(values, shape)
    if values.shape in (shape[:1], (shape[0], 1)):
        return np.broadcast_to(values.reshape(shape[:1] + (1,) * (len(shape) - 1)), shape)
    raise ValueError(f"{name} has shape {values.shape}, which does not fit w of shape {shape}")


def _rebuild(cls: type, arguments: dict[str, Any]) -> Any:
    """Pickles name this function, and hold nothing but the constructor's arguments."""
    return cls(*arguments.pop("sets", ()), **arguments)


def _key(value: Any) -> Any:
    return (value.shape, (value + 0).tobytes()) if isinstance(value, np.ndarray) else value


class Regularizer(ABC):
    """An immutable value. A subclass passes its checked arguments to `_keep`."""

    _is_constraint = False
    _is_flat = False  # whether R has no curvature at real nonzero entries
    _arguments: dict[str, Any]

    def _keep(self, **arguments: Any) -> None:
        for name, value in arguments.items():
            if isinstance(value, np.ndarray):
                arguments[name] = value.copy()
                arguments[name].flags.writeable = False
        self.__dict__["_arguments"] = arguments

    def __getattr__(self, name: str) -> Any:
        try:
            return self.__dict__["_arguments"][name]
        except KeyError:
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}") from None

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; make a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), dict(self._arguments))

    def _identity(self) -> tuple[Any, ...]:
        return type(self), *map(_key, self._arguments.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Regularizer) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        with np.printoptions(threshold=8, edgeitems=2):
            given = [
                f"{name}={value!r}"
                for name, value in self._arguments.items()
                if value is not None and value is not False
            ]
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    @abstractmethod
    def convex(self) -> bool:
        """Whether R is convex."""

    def value(self, w: ArrayLike) -> float:
        """R(w), which is infinite where w breaks a constraint."""
        return float(self._value(np.atleast_1d(_checks.array("w", w))))

    def prox(self, z: ArrayLike, alpha: float) -> np.ndarray:
        """A global minimiser of ``alpha R(u) + ||u - z||^2 / 2``, in the shape of z."""
        given, alpha = _checks.array("z", z), _checks.number("alpha", alpha)
        if given.size == 0:
            return given.copy()
        return self._prox(np.atleast_1d(given), alpha)[0].reshape(given.shape)

    @abstractmethod
    def _value(self, w: np.ndarray) -> float: ...

    def _prox(self, z: np.ndarray, alpha: float) -> tuple[np.ndarray, float]:
        """The prox and R of it. A subclass defines either this or `_bind`."""
        rows = to_rows(z)
        out = np.empty_like(rows)
        value = self._bind(z.shape, z.dtype).shrink(rows, alpha, out)
        return from_rows(out, z.shape), value

    def _bind(self, shape: Shape, dtype: np.dtype) -> Prox:
        return _Transposing(self, shape)

    def _stiffness(self, z: np.ndarray, w: np.ndarray) -> np.ndarray:
        """A diagonal model, in [0, 1], of the derivative of z - prox(z). Rows are targets."""
        return vectors.secant_stiffness(z, w)

    def _lam_to_zero(self, z: np.ndarray) -> float:
        """The least alpha at which the prox of z is zero on every penalised entry."""
        raise NotImplementedError

    def _limit(self) -> "Regularizer | None":
        """The constraint that lam R becomes for large lam; None if there is no lam_max."""
        return None

    @property
    def _leaves_free(self) -> bool:
        """Whether some entries are not penalised."""
        return False

    def _softened(self, alpha: float, w: np.ndarray) -> "tuple[Regularizer, float] | None":
        """A nearly convex stand-in, with its alpha, whose solution makes a good start.

        `w` is a solution found so far.
        """
        return None

    def _conjugate(self, u: np.ndarray, lam: float) -> tuple[float, float] | None:
        """A scale s in (0, 1] at which (lam R)^*(s u) is finite, and that value; or None."""
        return None

    def _bounds(self, shape: Shape) -> tuple[np.ndarray, np.ndarray] | None:
        """The entrywise lower and upper bounds that R puts on w."""
        return (np.zeros(shape), np.full(shape, np.inf)) if self._positive else None

    @property
    def _positive(self) -> bool:
        return bool(self._arguments.get("positive"))

    def _on_moduli(self) -> "Regularizer":
        """This regularizer as a function of norms or singular values, which are never negative."""
        return self

    @property
    def _convex_on_moduli(self) -> bool:
        """Whether R is convex and nondecreasing there, so that R of norms is convex."""
        return self.convex

    @property
    def _weighted(self) -> bool:
        """Whether R tells its entries apart."""
        return self._arguments.get("weights") is not None


class _Transposing(Prox):
    def __init__(self, regularizer: Regularizer, shape: Shape) -> None:
        self._regularizer, self._shape = regularizer, shape

    def shrink(self, z: np.ndarray, alpha: float, out: np.ndarray) -> float:
        w, value = self._regularizer._prox(from_rows(z, self._shape), alpha)
        out[:] = w.reshape(len(w), -1).T
        return value


def check_regularizer(name: str, value: Any) -> Regularizer:
    if not isinstance(value, Regularizer):
        raise TypeError(
            f"{name} must be a regularizer such as sr3nb.L1() or sr3nb.Custom(value, prox), "
            f"got {value!r}"
        )
    return value


def check_weights(weights: ArrayLike | None) -> np.ndarray | None:
    if weights is None:
        return None
    checked = _checks.array("weights", weights, real=True)
    if (checked < 0).any():
        raise ValueError(f"weights must not be negative, got {checked.min():g}")
    return checked
