"""Total variation, for signals, images and volumes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._maps.convert import Structured
from .._maps.identity import IdentityMap
from .._maps.structured import DifferenceMap
from ..operators import Convolution, Mask
from ..problem import solve
from ..regularizers.base import Regularizer, penalty_of
from ..regularizers.composite import Group
from ..regularizers.penalties import L1
from ..result import Result
from ._options import ROW_OPTIONS, refuse

_L1 = L1()


class _Image:
    """An image as one column for each channel."""

    def __init__(self, image: ArrayLike, channel_axis: int | None) -> None:
        values = _checks.numeric("image", image)
        self._axis = channel_axis
        if channel_axis is not None:
            if _checks.integer("channel_axis", channel_axis, low=-values.ndim) >= values.ndim:
                raise ValueError(
                    f"channel_axis is {channel_axis}, but image has {values.ndim} axes"
                )
            values = np.moveaxis(values, channel_axis, -1)
        self.grid = values.shape if channel_axis is None else values.shape[:-1]
        if not self.grid or values.size == 0:
            raise ValueError(f"image must have points along at least one axis, got {values.shape}")
        self._channels = values.shape[len(self.grid) :]
        self.pixels = values.reshape(math.prod(self.grid), *self._channels)

    def _restored(self, flat: np.ndarray, leading: tuple[int, ...] = ()) -> np.ndarray:
        array = flat.reshape(*leading, *self.grid, *self._channels)
        if self._axis is None:
            return array
        return np.moveaxis(array, -1, self._axis % (len(self.grid) + 1) + len(leading))

    def solve(
        self, A: Any, b: np.ndarray, periodic: bool, R: Regularizer, isotropic: bool, **options: Any
    ) -> Result:
        _checks.finite("image", b)
        refuse(options, ROW_OPTIONS, "an image")
        positive = penalty_of("regularizer", R).positive
        axes = tuple(range(len(self.grid)))
        C = Structured(DifferenceMap(self.grid, axes, periodic, padded=True))
        if _checks.flag("isotropic", isotropic) and len(axes) > 1:
            points = np.arange(self.pixels.size).reshape(self.pixels.shape)
            R = Group(np.concatenate([points] * len(axes)), R, positive=positive)
        if np.shape(options.get("w0", 0))[:1] == (len(axes),):  # the w of an earlier result
            w0 = np.asarray(options["w0"])
            if self._axis is not None:
                w0 = np.moveaxis(w0, self._axis % (len(axes) + 1) + 1, -1)
            options["w0"] = w0.reshape(-1, *self._channels)
        result = solve(A, b, R, C=C, **options)
        return replace(result, x=self._restored(result.x), w=self._restored(result.w, (len(axes),)))


def denoise(
    image: ArrayLike,
    *,
    lam: float | None = None,
    kappa: float | None = None,
    regularizer: Regularizer = _L1,
    isotropic: bool = True,
    channel_axis: int | None = None,
    **options: Any,
) -> Result:
    """Remove noise by total variation. The edges do not wrap round.

    Parameters
    ----------
    image : array_like
        A signal, image or volume. Integers keep their scale; they are not mapped to [0, 1].
    lam : float
        In the image's units for `L1`; about the noise's standard deviation is a good start.
    kappa : float, optional
        8 by default. Differences below ``lam / kappa`` are smoothed rather than flattened.
    regularizer
        Acts on the differences; if `isotropic`, on the length of each point's gradient.
    isotropic : bool
        Whether to treat all directions alike.
    channel_axis : int, optional
        The axis of the colours, each of which is treated on its own.

    Returns
    -------
    Result
        ``x`` has the shape of `image`, and ``w[i]`` holds the differences along the i-th axis.
    """
    data = _Image(image, channel_axis)
    options.update(lam=lam, kappa=8.0 if kappa is None else kappa)
    A = Structured(IdentityMap(len(data.pixels)))
    return data.solve(A, data.pixels, False, regularizer, isotropic, **options)


def deblur(
    image: ArrayLike,
    kernel: ArrayLike,
    *,
    lam: float | None = None,
    kappa: float | None = None,
    regularizer: Regularizer = _L1,
    isotropic: bool = True,
    channel_axis: int | None = None,
    **options: Any,
) -> Result:
    """Undo a periodic convolution with `kernel`, which is used as given, by total variation.

    `kappa` is by default a quarter of the square of the kernel's sum. The rest is as in `denoise`.
    """
    data, weights = _Image(image, channel_axis), _checks.array("kernel", kernel)
    A = Convolution(weights, data.grid)
    if abs(weights.sum()) <= 1e-12 * abs(weights).sum():
        raise ValueError("kernel sums to zero, so the image's mean cannot be recovered")
    options.update(lam=lam, kappa=abs(weights.sum()) ** 2 / 4 if kappa is None else kappa)
    return data.solve(A, data.pixels, True, regularizer, isotropic, **options)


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

    The mask has the image's shape without its channels. Points that are not observed may hold
    anything, NaN too. `kappa` is 0.25 by default. The rest is as in `denoise`.
    """
    data, mask = _Image(image, channel_axis), _checks.mask("observed", observed)
    if mask.shape != data.grid:
        raise ValueError(
            f"observed has shape {mask.shape}, but the image's points have {data.grid}"
        )
    options.update(lam=lam, kappa=0.25 if kappa is None else kappa)
    return data.solve(
        Mask(mask), data.pixels[mask.ravel()], False, regularizer, isotropic, **options
    )
