"""Penalties that are a sum over the entries' moduli."""

from numpy.typing import ArrayLike

from .._inputs import checks
from .._penalties import entrywise
from .base import Regularizer, check_weights


class _Entrywise(Regularizer):
    """The sum of ``weights[i] * r(|w[i]|)``. The `_form` takes `_fixed` and then its arguments."""

    _form: type[entrywise.Entrywise] = entrywise.Sum
    _fixed: tuple[float, ...] = ()

    def __init__(self, *, weights: ArrayLike | None = None, positive: bool = False) -> None:
        self._keep_with(weights, positive)

    def _keep_with(self, weights: ArrayLike | None, positive: bool, **own: float) -> None:
        weights, positive = check_weights(weights), checks.flag("positive", positive)
        penalty = self._form(*self._fixed, *own.values(), weights=weights, positive=positive)
        self._keep(penalty, **own, weights=weights, positive=positive)


class L1(_Entrywise):
    """The sum of ``|t|`` over the entries t of w.

    Parameters
    ----------
    weights : array_like, optional
        A factor for each entry's penalty, of shape (n,) or that of w. Zero leaves an entry free.
    positive : bool
        Add the constraint ``w >= 0``.

    Examples
    --------
    >>> L1().prox([3.0, -0.5, -2.0], 1.0)
    array([ 2.,  0., -1.])
    """

    _fixed = (0.0, 1.0, 0.0)


class L0(_Entrywise):
    """The count of nonzeros. Takes `weights` and `positive` as `L1` does."""

    _fixed = (1.0, 0.0, 0.0)


class L2Squared(_Entrywise):
    """Half the sum of squares. Takes `weights` and `positive` as `L1` does."""

    _fixed = (0.0, 0.0, 1.0)


class Mixed(_Entrywise):
    """``l0 L0 + l1 L1 + l2 L2Squared``. With ``l0 = 0`` it is the elastic net."""

    def __init__(
        self,
        l0: float = 0,
        l1: float = 0,
        l2: float = 0,
        *,
        weights: ArrayLike | None = None,
        positive: bool = False,
    ) -> None:
        l0, l1, l2 = checks.number("l0", l0), checks.number("l1", l1), checks.number("l2", l2)
        self._keep_with(weights, positive, l0=l0, l1=l1, l2=l2)


class Lp(_Entrywise):
    """The sum of ``|t|^p``, for 0 < p < 1."""

    _form = entrywise.Power

    def __init__(
        self, p: float, *, weights: ArrayLike | None = None, positive: bool = False
    ) -> None:
        p = checks.number("p", p, strict=True)
        if p >= 1:
            raise ValueError(f"p must be less than 1, got {p!r}; for p = 1 use L1()")
        self._keep_with(weights, positive, p=p)


class _Capped(_Entrywise):
    """A penalty that starts with slope 1 and levels off."""

    def __init__(
        self, rho: float, *, weights: ArrayLike | None = None, positive: bool = False
    ) -> None:
        self._keep_with(weights, positive, rho=checks.number("rho", rho, strict=True))


class CAD(_Capped):
    """Clipped absolute deviation: the sum of ``min(|t|, rho)``."""

    _form = entrywise.Clipped


class MCP(_Capped):
    """The minimax concave penalty: ``|t| - t^2 / (2 rho)`` up to rho, then ``rho / 2``."""

    _form = entrywise.Minimax


class SCAD(_Capped):
    """Smoothly clipped absolute deviation: slope 1 up to rho, falling to 0 at ``a rho``."""

    _form = entrywise.SmoothlyClipped

    def __init__(
        self,
        rho: float,
        a: float = 3.7,
        *,
        weights: ArrayLike | None = None,
        positive: bool = False,
    ) -> None:
        rho = checks.number("rho", rho, strict=True)
        self._keep_with(weights, positive, rho=rho, a=checks.number("a", a, low=1, strict=True))
