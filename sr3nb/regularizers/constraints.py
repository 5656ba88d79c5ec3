"""The public constraints.

R is zero on a set and infinite off it, so lam does not matter and the prox is the projection.
"""

import numpy as np
from numpy.typing import ArrayLike

from .._inputs import checks
from .._penalties.sets import (
    BallConstraint,
    BoxConstraint,
    FiniteSetConstraint,
    SphereConstraint,
    TopKConstraint,
    UnionConstraint,
)
from .base import Regularizer, penalty_of, sealed


class Box(Regularizer):
    """The constraint ``lower <= w <= upper``, with w real.

    Parameters
    ----------
    lower, upper : float or array_like
        The bounds, of shape (n,) or that of w if they are arrays. Use -inf or inf for no bound.

    Examples
    --------
    >>> Box(0, 1).prox([-2.0, 0.5, 3.0], 1.0).tolist()
    [0.0, 0.5, 1.0]
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low, high = checks.numeric("lower", lower), checks.numeric("upper", upper)
        for name, bound, unreachable in ("lower", low, np.inf), ("upper", high, -np.inf):
            if bound.dtype.kind == "c" or np.isnan(bound).any() or (bound == unreachable).any():
                raise ValueError(f"{name} must be real, and neither NaN nor {unreachable}")
        if low.ndim and high.ndim and low.shape != high.shape:
            raise ValueError(f"lower has shape {low.shape} but upper has shape {high.shape}")
        if (low > high).any():
            raise ValueError("lower must not exceed upper: the box is empty")
        lower, upper = (sealed(bound) if bound.ndim else bound.item() for bound in (low, high))
        self._store(BoxConstraint(lower, upper), lower=lower, upper=upper)


class NonNegative(Box):
    """The constraint ``w >= 0``.

    Examples
    --------
    >>> NonNegative().prox([-2.0, 3.0], 1.0).tolist()
    [0.0, 3.0]
    """

    lower, upper = 0.0, np.inf

    def __init__(self) -> None:
        self._store(BoxConstraint(self.lower, self.upper))


class Ball(Regularizer):
    """The constraint ``||w|| <= radius``, in the 2-norm of all entries.

    Parameters
    ----------
    radius : float
        A nonnegative number.

    Examples
    --------
    >>> Ball(1).prox([3.0, 4.0], 1.0).round(6).tolist()
    [0.6, 0.8]
    """

    def __init__(self, radius: float) -> None:
        radius = checks.number("radius", radius)
        self._store(BallConstraint(radius), radius=radius)


class Sphere(Regularizer):
    """The constraint ``||w|| = radius``, in the 2-norm of all entries. It is not convex.

    Parameters
    ----------
    radius : float
        A nonnegative number.

    Examples
    --------
    >>> Sphere(10).prox([3.0, 4.0], 1.0).round(6).tolist()
    [6.0, 8.0]
    """

    def __init__(self, radius: float) -> None:
        radius = checks.number("radius", radius)
        self._store(SphereConstraint(radius), radius=radius)


class TopK(Regularizer):
    """The constraint that each target has at most k nonzeros.

    Parameters
    ----------
    k : int
        The most nonzeros in each column of w.

    Examples
    --------
    >>> TopK(2).prox([3.0, 1.0, -2.0], 1.0).tolist()
    [3.0, 0.0, -2.0]
    """

    def __init__(self, k: int) -> None:
        k = checks.integer("k", k, low=0)
        self._store(TopKConstraint(k), k=k)


class FiniteSet(Regularizer):
    """The constraint that every entry of w is one of the given values.

    Parameters
    ----------
    values : array_like or set
        The values allowed. Complex ones need a complex problem.

    Examples
    --------
    >>> FiniteSet([-1, 0, 1]).prox([0.2, 0.7, -3.0], 1.0).tolist()
    [0.0, 1.0, -1.0]
    """

    def __init__(self, values: ArrayLike) -> None:
        listed = list(values) if isinstance(values, set | frozenset) else values
        checked = sealed(np.unique(checks.array("values", listed)))
        if checked.size == 0:
            raise ValueError("values is empty")
        self._store(FiniteSetConstraint(checked), values=checked)


class Union(Regularizer):
    """The constraint that the whole of w lies in at least one of several sets.

    Parameters
    ----------
    *sets : regularizer
        One or more constraints, such as `Box` or `Ball`.

    Examples
    --------
    >>> Union(Box(0, 1), Box(4, 5)).prox([3.0, 6.0], 1.0).tolist()
    [4.0, 5.0]
    """

    def __init__(self, *sets: Regularizer) -> None:
        if not sets:
            raise ValueError("sets is empty: Union needs at least one constraint")
        members = [penalty_of("each of sets", member) for member in sets]
        for given, member in zip(sets, members, strict=True):
            if not member.is_constraint:
                raise TypeError(f"each of sets must be a constraint, got the penalty {given!r}")
        self._store(UnionConstraint(members), sets=sets)

    def __repr__(self) -> str:
        return f"Union({', '.join(map(repr, self.sets))})"
