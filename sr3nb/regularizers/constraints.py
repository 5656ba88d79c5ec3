"""Constraints: R is zero on a set and infinite off it, and the prox is a projection."""

import numpy as np
from numpy.typing import ArrayLike

from .._inputs import checks
from .._penalties import sets as forms
from .base import Regularizer, penalty_of, sealed


class Box(Regularizer):
    """``lower <= w <= upper``, with w real. Each bound is a number or an array, and may be inf."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low, high = checks.numeric("lower", lower), checks.numeric("upper", upper)
        for name, bound, beyond in ("lower", low, np.inf), ("upper", high, -np.inf):
            if bound.dtype.kind == "c" or np.isnan(bound).any() or (bound == beyond).any():
                raise ValueError(f"{name} must be real, and neither NaN nor {beyond}")
        if low.ndim and high.ndim and low.shape != high.shape:
            raise ValueError(f"lower has shape {low.shape} but upper has shape {high.shape}")
        if (low > high).any():
            raise ValueError("lower must not exceed upper: the box is empty")
        lower, upper = (sealed(bound) if bound.ndim else bound.item() for bound in (low, high))
        self._keep(forms.Interval(lower, upper), lower=lower, upper=upper)


class NonNegative(Box):
    """``w >= 0``."""

    lower, upper = 0.0, np.inf

    def __init__(self) -> None:
        self._keep(forms.Interval(self.lower, self.upper))


class Ball(Regularizer):
    """``||w|| <= radius``, in the 2-norm of all entries."""

    def __init__(self, radius: float) -> None:
        radius = checks.number("radius", radius)
        self._keep(forms.Solid(radius), radius=radius)


class Sphere(Regularizer):
    """``||w|| = radius``, in the 2-norm of all entries."""

    def __init__(self, radius: float) -> None:
        radius = checks.number("radius", radius)
        self._keep(forms.Shell(radius, radius), radius=radius)


class TopK(Regularizer):
    """At most k nonzeros in each target."""

    def __init__(self, k: int) -> None:
        k = checks.integer("k", k, low=0)
        self._keep(forms.Largest(k), k=k)


class FiniteSet(Regularizer):
    """Every entry of w is one of `values`, which may be complex."""

    def __init__(self, values: ArrayLike) -> None:
        listed = list(values) if isinstance(values, set | frozenset) else values
        checked = sealed(np.unique(checks.array("values", listed)))
        if checked.size == 0:
            raise ValueError("values is empty")
        self._keep(forms.Points(checked), values=checked)


class Union(Regularizer):
    """The whole of w lies in at least one of the `sets`, which are constraints."""

    def __init__(self, *sets: Regularizer) -> None:
        if not sets:
            raise ValueError("sets is empty: Union needs at least one constraint")
        members = [penalty_of("each of sets", member) for member in sets]
        for given, member in zip(sets, members, strict=True):
            if not member.is_constraint:
                raise TypeError(f"each of sets must be a constraint, got the penalty {given!r}")
        self._keep(forms.AnyOf(members), sets=sets)

    def __repr__(self) -> str:
        return f"Union({', '.join(map(repr, self.sets))})"
