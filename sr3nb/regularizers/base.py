"""What every regularizer offers to users. The solver's view of it is a `Penalty`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs import checks
from .._penalties.base import Penalty


def _rebuild(cls: type, arguments: dict[str, Any]) -> Any:
    """Pickles name this function, and hold nothing but the constructor's arguments."""
    return cls(*arguments.pop("sets", ()), **arguments)


def _key(value: Any) -> Any:
    return (value.shape, (value + 0).tobytes()) if isinstance(value, np.ndarray) else value


class Regularizer:
    """An immutable value. A subclass passes its `Penalty` and its checked arguments to `_keep`."""

    _penalty: Penalty
    _arguments: dict[str, Any]

    def _keep(self, penalty: Penalty, /, **arguments: Any) -> None:
        self.__dict__.update(_penalty=penalty, _arguments=arguments)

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
    def convex(self) -> bool:
        """Whether R is convex."""
        return bool(self._penalty.convex)

    def value(self, w: ArrayLike) -> float:
        """R(w), which is infinite where w breaks a constraint."""
        return float(self._penalty.value(np.atleast_1d(checks.array("w", w))))

    def prox(self, z: ArrayLike, alpha: float) -> np.ndarray:
        """A global minimiser of ``alpha R(u) + ||u - z||^2 / 2``, in the shape of z."""
        given, alpha = checks.array("z", z), checks.number("alpha", alpha)
        if given.size == 0:
            return given.copy()
        return self._penalty.prox(np.atleast_1d(given), alpha)[0].reshape(given.shape)


def penalty_of(name: str, value: Any) -> Penalty:
    """The solver's form of the regularizer that was given as the argument `name`."""
    if not isinstance(value, Regularizer):
        raise TypeError(
            f"{name} must be a regularizer such as sr3nb.L1() or sr3nb.Custom(value, prox), "
            f"got {value!r}"
        )
    return value._penalty  # noqa: SLF001


def kept_positive(regularizer: Regularizer) -> Regularizer:
    """The same with ``positive=True``."""
    arguments = regularizer._arguments  # noqa: SLF001
    if "positive" not in arguments:
        raise ValueError(f"positive=True is not supported with {regularizer!r}")
    return _rebuild(type(regularizer), arguments | {"positive": True})


def sealed(array: np.ndarray) -> np.ndarray:
    """A read-only copy, so that nobody can change a regularizer through its argument."""
    copy = array.copy()
    copy.flags.writeable = False
    return copy


def check_weights(weights: ArrayLike | None) -> np.ndarray | None:
    if weights is None:
        return None
    checked = checks.array("weights", weights, real=True)
    if (checked < 0).any():
        raise ValueError(f"weights must not be negative, got {checked.min():g}")
    return sealed(checked)
