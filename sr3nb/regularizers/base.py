"""`Regularizer`, the base of the public classes, and the helpers that their constructors use."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs import checks
from .._penalties.base import Penalty


def _rebuild(cls: type, arguments: dict[str, Any]) -> Any:
    """Construct a regularizer from its arguments, which are all that its pickle holds.

    Released pickles name this function, so it must keep its name and its module.
    """
    return cls(*arguments.pop("sets", ()), **arguments)


def _hashable(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, (value + 0).tobytes()  # Adding 0 turns -0.0 into 0.0.
    return value


class Regularizer:
    """A regularizer R: an immutable value that compares, hashes and pickles by its arguments.

    A subclass's constructor checks its arguments, builds the `Penalty` that the solvers will use,
    and ends with ``self._store(penalty, **arguments)``. The arguments, under the constructor's own
    names, can then be read as attributes.
    """

    _penalty: Penalty
    _arguments: dict[str, Any]

    def _store(self, penalty: Penalty, /, **arguments: Any) -> None:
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
        return type(self), *map(_hashable, self._arguments.values())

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
        """Return R(w).

        Parameters
        ----------
        w : array_like, shape (n,) or (n, k)
            A real or complex point, with a column for each of k targets.

        Returns
        -------
        float
            The value, which is infinite where w breaks a constraint.

        Examples
        --------
        >>> import sr3nb
        >>> sr3nb.L1().value([3, -4])
        7.0
        """
        return float(self._penalty.value(np.atleast_1d(checks.array("w", w))))

    def prox(self, z: ArrayLike, alpha: float) -> np.ndarray:
        """Return the proximal operator of ``alpha R`` at z.

        Parameters
        ----------
        z : array_like, shape (n,) or (n, k)
            A real or complex point, with a column for each of k targets.
        alpha : float
            The nonnegative factor of R. Within a solve it is ``lam / kappa``.

        Returns
        -------
        ndarray
            A global minimiser u of ``alpha R(u) + ||u - z||^2 / 2``, in the shape of z.

        Examples
        --------
        >>> import sr3nb
        >>> sr3nb.L1().prox([3, -4], 1).tolist()
        [2.0, -3.0]
        """
        given = checks.array("z", z)
        alpha = checks.number("alpha", alpha)
        if given.size == 0:
            return given.copy()
        return self._penalty.prox(np.atleast_1d(given), alpha)[0].reshape(given.shape)


def penalty_of(name: str, value: Any) -> Penalty:
    """Return the `Penalty` of a regularizer, which the user gave as the argument `name`."""
    if not isinstance(value, Regularizer):
        raise TypeError(
            f"{name} must be a regularizer such as sr3nb.L1() or sr3nb.Custom(value, prox), "
            f"got {value!r}"
        )
    return value._penalty  # noqa: SLF001


def with_positive(regularizer: Regularizer) -> Regularizer:
    """Return a copy of the regularizer with ``positive=True``."""
    arguments = regularizer._arguments  # noqa: SLF001
    if "positive" not in arguments:
        raise ValueError(f"positive=True is not supported with {regularizer!r}")
    return _rebuild(type(regularizer), arguments | {"positive": True})


def sealed(array: np.ndarray) -> np.ndarray:
    """Return a read-only copy, so that nobody can change a regularizer through its argument."""
    copy = array.copy()
    copy.flags.writeable = False
    return copy


def check_weights(weights: ArrayLike | None) -> np.ndarray | None:
    """Return a read-only copy of the argument `weights`, which must be real and nonnegative."""
    if weights is None:
        return None
    checked = checks.array("weights", weights, real=True)
    if (checked < 0).any():
        raise ValueError(f"weights must not be negative, got {checked.min():g}")
    return sealed(checked)
