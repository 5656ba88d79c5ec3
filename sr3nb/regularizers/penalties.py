"""The public penalties that are a sum over the entries of w.

Each depends on an entry through its modulus alone, so w may be complex.
"""

from numpy.typing import ArrayLike

from .._inputs import checks
from .._penalties import entrywise
from .base import Regularizer, check_weights


class _EntrywiseRegularizer(Regularizer):
    """The sum of ``weights[i] * r(|w[i]|)``.

    A subclass names its `_penalty_class`. The parameters of r are its `_fixed_parameters`, or else
    those that its constructor passes to `_store_entrywise`.
    """

    _penalty_class: type[entrywise.EntrywisePenalty] = entrywise.MixedPenalty
    _fixed_parameters: tuple[float, ...] = ()

    def __init__(self, *, weights: ArrayLike | None = None, positive: bool = False) -> None:
        self._store_entrywise(weights, positive)

    def _store_entrywise(
        self, weights: ArrayLike | None, positive: bool, **parameters: float
    ) -> None:
        weights = check_weights(weights)
        positive = checks.flag("positive", positive)
        penalty = self._penalty_class(
            *self._fixed_parameters, *parameters.values(), weights=weights, positive=positive
        )
        self._store(penalty, **parameters, weights=weights, positive=positive)


class L1(_EntrywiseRegularizer):
    """The 1-norm: the sum of ``|t|`` over the entries t of w.

    Its prox is soft thresholding at alpha.

    Parameters
    ----------
    weights : array_like, optional
        A nonnegative factor for each entry's penalty, of shape (n,) or that of w. Zero leaves an
        entry free.
    positive : bool, default False
        Whether to add the constraint ``w >= 0``.

    Examples
    --------
    >>> L1().prox([3.0, -0.5, -2.0], 1.0).tolist()
    [2.0, 0.0, -1.0]
    >>> L1(weights=[0, 1, 1], positive=True).prox([3.0, 1.5, -2.0], 1.0).tolist()
    [3.0, 0.5, 0.0]
    """

    _fixed_parameters = (0.0, 1.0, 0.0)  # l0, l1, l2


class L0(_EntrywiseRegularizer):
    """The count of nonzeros in w.

    Its prox is hard thresholding at ``sqrt(2 alpha)``.

    Parameters
    ----------
    weights : array_like, optional
        A nonnegative factor for each entry's penalty, of shape (n,) or that of w. Zero leaves an
        entry free.
    positive : bool, default False
        Whether to add the constraint ``w >= 0``.

    Examples
    --------
    >>> L0().prox([3.0, 1.0, -2.0], 1.0).tolist()
    [3.0, 0.0, -2.0]
    """

    _fixed_parameters = (1.0, 0.0, 0.0)  # l0, l1, l2


class L2Squared(_EntrywiseRegularizer):
    """The ridge penalty ``||w||^2 / 2``.

    Its prox divides by ``1 + alpha``, and so makes no zeros.

    Parameters
    ----------
    weights : array_like, optional
        A nonnegative factor for each entry's penalty, of shape (n,) or that of w. Zero leaves an
        entry free.
    positive : bool, default False
        Whether to add the constraint ``w >= 0``.

    Examples
    --------
    >>> L2Squared().prox([3.0, -1.0], 1.0).tolist()
    [1.5, -0.5]
    """

    _fixed_parameters = (0.0, 0.0, 1.0)  # l0, l1, l2


class Mixed(_EntrywiseRegularizer):
    """The sum ``l0 L0 + l1 L1 + l2 L2Squared``. With ``l0 = 0`` it is the elastic net.

    Parameters
    ----------
    l0, l1, l2 : float, default 0
        The nonnegative factors of the count of nonzeros, the 1-norm and ``||w||^2 / 2``.
    weights : array_like, optional
        A nonnegative factor for each entry's penalty, of shape (n,) or that of w. Zero leaves an
        entry free.
    positive : bool, default False
        Whether to add the constraint ``w >= 0``.

    Examples
    --------
    >>> Mixed(l1=1, l2=1).prox([3.0, 0.5], 1.0).tolist()
    [1.0, 0.0]
    """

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
        self._store_entrywise(weights, positive, l0=l0, l1=l1, l2=l2)


class Lp(_EntrywiseRegularizer):
    """The sum of ``|t|^p`` over the entries t of w, which lies between `L0` and `L1`.

    Parameters
    ----------
    p : float
        The exponent, with 0 < p < 1.
    weights : array_like, optional
        A nonnegative factor for each entry's penalty, of shape (n,) or that of w. Zero leaves an
        entry free.
    positive : bool, default False
        Whether to add the constraint ``w >= 0``.

    Examples
    --------
    >>> Lp(0.5).prox([4.25, 1.0], 1.0).round(6).tolist()
    [4.0, 0.0]
    """

    _penalty_class = entrywise.LpPenalty

    def __init__(
        self, p: float, *, weights: ArrayLike | None = None, positive: bool = False
    ) -> None:
        p = checks.number("p", p, strict=True)
        if p >= 1:
            raise ValueError(f"p must be less than 1, got {p!r}; for p = 1 use L1()")
        self._store_entrywise(weights, positive, p=p)


class _BoundedRegularizer(_EntrywiseRegularizer):
    """A penalty that starts with slope 1 and becomes constant, on the scale `rho`."""

    def __init__(
        self, rho: float, *, weights: ArrayLike | None = None, positive: bool = False
    ) -> None:
        self._store_entrywise(weights, positive, rho=checks.number("rho", rho, strict=True))


class CAD(_BoundedRegularizer):
    """Clipped absolute deviation: the sum of ``min(|t|, rho)`` over the entries t of w.

    Parameters
    ----------
    rho : float
        The positive modulus beyond which an entry costs no more.
    weights : array_like, optional
        A nonnegative factor for each entry's penalty, of shape (n,) or that of w. Zero leaves an
        entry free.
    positive : bool, default False
        Whether to add the constraint ``w >= 0``.

    Examples
    --------
    >>> CAD(2).prox([0.5, 1.5, 5.0], 1.0).tolist()
    [0.0, 0.5, 5.0]
    """

    _penalty_class = entrywise.CADPenalty


class MCP(_BoundedRegularizer):
    """The minimax concave penalty.

    An entry t costs ``|t| - t^2 / (2 rho)`` up to ``|t| = rho``, and ``rho / 2`` beyond.

    Parameters
    ----------
    rho : float
        The positive modulus beyond which an entry costs no more.
    weights : array_like, optional
        A nonnegative factor for each entry's penalty, of shape (n,) or that of w. Zero leaves an
        entry free.
    positive : bool, default False
        Whether to add the constraint ``w >= 0``.

    Examples
    --------
    >>> MCP(2).prox([0.5, 1.5, 5.0], 1.0).tolist()
    [0.0, 1.0, 5.0]
    """

    _penalty_class = entrywise.MCPPenalty


class SCAD(_BoundedRegularizer):
    """Smoothly clipped absolute deviation.

    An entry t costs ``|t|`` up to ``|t| = rho``. The slope then falls linearly to 0 at ``a rho``,
    beyond which the cost is ``(a + 1) rho / 2``.

    Parameters
    ----------
    rho : float
        The positive modulus up to which the penalty is the 1-norm.
    a : float, default 3.7
        The multiple of rho, above 1, at which the penalty becomes constant.
    weights : array_like, optional
        A nonnegative factor for each entry's penalty, of shape (n,) or that of w. Zero leaves an
        entry free.
    positive : bool, default False
        Whether to add the constraint ``w >= 0``.

    Examples
    --------
    >>> SCAD(1).prox([0.5, 1.5, 5.0], 1.0).tolist()
    [0.0, 0.5, 5.0]
    """

    _penalty_class = entrywise.SCADPenalty

    def __init__(
        self,
        rho: float,
        a: float = 3.7,
        *,
        weights: ArrayLike | None = None,
        positive: bool = False,
    ) -> None:
        rho = checks.number("rho", rho, strict=True)
        self._store_entrywise(
            weights, positive, rho=rho, a=checks.number("a", a, low=1, strict=True)
        )
