"""Total variation, for signals, images and volumes."""

from typing import Any

from numpy.typing import ArrayLike

from .._inputs import checks
from .._models.imaging.problem import Image, Restoration
from .._models.imaging.restore import restore, with_blur
from ..regularizers.base import Regularizer
from ..regularizers.penalties import L1
from ..result import Result

_L1 = L1()
_ZERO_SUM = 1e-12  # A kernel's sum below this share of its absolute sum is rounding.


def _restoration(regularizer: Regularizer, isotropic: Any, kappa: Any) -> Restoration:
    kappa = float(checks.number("kappa", kappa, strict=True))
    return Restoration(regularizer, checks.flag("isotropic", isotropic), kappa)


def denoise(
    image: ArrayLike,
    *,
    lam: float | None = None,
    kappa: float | None = None,
    regularizer: Regularizer = _L1,
    isotropic: bool = True,
    channel_axis: int | None = None,
    noise: float | None = None,
    **options: Any,
) -> Result:
    """Remove noise by total variation. The edges do not wrap round.

    Parameters
    ----------
    image : array_like
        A signal, image or volume. Integers keep their scale; they are not mapped to [0, 1].
    lam : float, optional
        In the image's units for `L1`. By default it is chosen for the least squared error, by
        Stein's unbiased estimate of that error, and ``result.lam`` reports it.
    kappa : float, optional
        8 by default. Differences below ``lam / kappa`` are smoothed rather than flattened.
    regularizer : Regularizer
        Acts on the differences; if `isotropic`, on the length of each point's gradient.
    isotropic : bool
        Whether to treat all directions alike.
    channel_axis : int, optional
        The axis of the colours, each of which is treated on its own. A given `lam` serves them all.
        Otherwise colours that need different lams get them, and ``result.lam`` is their geometric
        mean.
    noise : float, optional
        The noise's standard deviation, for choosing `lam`. By default it is estimated.
    **options
        Those of `sr3nb.solve`, except `sample_weight`, `offset` and `fit_intercept`.

    Returns
    -------
    Result
        ``x`` has the shape of `image`, and ``w[i]`` holds the differences along the i-th axis.

    Warns
    -----
    UserWarning
        If the noise is to be estimated and none is found.

    Examples
    --------
    >>> from sr3nb.applications import denoise
    >>> result = denoise([1.1, 0.9, 1.0, 5.1, 4.9, 5.0], lam=0.3)
    >>> result.x.round(1).tolist()
    [1.1, 1.1, 1.1, 4.9, 4.9, 4.9]
    >>> result.w[0].nonzero()[0].tolist()  # the one jump
    [2]
    """
    restoration = _restoration(regularizer, isotropic, 8.0 if kappa is None else kappa)
    return restore(restoration, Image(image, channel_axis), lam, noise, options)


def deblur(
    image: ArrayLike,
    kernel: ArrayLike,
    *,
    lam: float | None = None,
    kappa: float | None = None,
    regularizer: Regularizer = _L1,
    isotropic: bool = True,
    channel_axis: int | None = None,
    noise: float | None = None,
    boundary: str = "auto",
    **options: Any,
) -> Result:
    """Undo a convolution with `kernel`, by total variation.

    Parameters
    ----------
    image : array_like
        A blurred signal, image or volume.
    kernel : array_like
        The blur, which is not normalised. Its centre is at ``length // 2`` along each axis.
    lam : float, optional
        By default it is chosen for the least squared error, as in `denoise`.
    kappa : float, optional
        By default a quarter of the square of the kernel's sum.
    regularizer, isotropic, channel_axis, noise
        As in `denoise`.
    boundary : {"auto", "periodic", "free"}
        With "periodic", the blur wraps round the edges. With "free", the image is a frame cut from
        a larger scene, which is unknown too: the objective covers it, but x and w show the frame.
        Zeros or negligible tails round the kernel do not enlarge that scene. "auto" takes
        "periodic" if the opposite edges join, and otherwise "free".
    **options
        As in `denoise`.

    Returns
    -------
    Result
        ``x`` has the shape of `image`, and ``w[i]`` holds the differences along the i-th axis.

    Examples
    --------
    >>> from sr3nb.applications import deblur
    >>> blurred = [1, 1, 1, 2, 4, 5, 5, 5]
    >>> deblur(blurred, [0.25, 0.5, 0.25], lam=1e-3).x.round(1).tolist()
    [1.0, 1.0, 1.0, 1.0, 5.0, 5.0, 5.0, 5.0]
    """
    data = Image(image, channel_axis)
    taps = checks.kernel(kernel, data.grid)
    gain = abs(taps.sum())
    if gain <= _ZERO_SUM * abs(taps).sum():
        raise ValueError("kernel sums to zero, so the image's mean cannot be recovered")
    boundary = checks.choice("boundary", boundary, ("auto", "periodic", "free"))
    restoration = _restoration(regularizer, isotropic, gain**2 / 4 if kappa is None else kappa)
    restoration = with_blur(restoration, data, taps, boundary, options.get("constraints"))
    return restore(restoration, data, lam, noise, options)


def inpaint(
    image: ArrayLike,
    observed: ArrayLike,
    *,
    lam: float | None = None,
    kappa: float | None = None,
    regularizer: Regularizer = _L1,
    isotropic: bool = True,
    channel_axis: int | None = None,
    **options: Any,
) -> Result:
    """Fill in the points where the boolean mask `observed` is false, by total variation.

    Parameters
    ----------
    image : array_like
        A signal, image or volume. Points that are not observed may hold anything, NaN too.
    observed : array_like of bool
        The points that hold data. It has the image's shape without its channels.
    lam : float, optional
        For `L1`, by default a fiftieth of the observed points' standard deviation.
    kappa : float, optional
        0.25 by default.
    regularizer, isotropic, channel_axis, **options
        As in `denoise`.

    Returns
    -------
    Result
        ``x`` has the shape of `image`, and ``w[i]`` holds the differences along the i-th axis.

    Examples
    --------
    >>> import numpy as np
    >>> from sr3nb.applications import inpaint
    >>> signal = np.array([1, np.nan, 1, 5, np.nan, 5])
    >>> inpaint(signal, ~np.isnan(signal)).x.round().tolist()
    [1.0, 1.0, 1.0, 5.0, 5.0, 5.0]
    """
    data = Image(image, channel_axis)
    mask = checks.mask("observed", observed)
    if mask.shape != data.grid:
        raise ValueError(
            f"observed has shape {mask.shape}, but the image's points have {data.grid}"
        )
    restoration = _restoration(regularizer, isotropic, 0.25 if kappa is None else kappa)
    return restore(restoration._replace(observed=mask), data, lam, None, options)
