"""An image with its channels, and its restoration by the loop in x."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._maps.convert import Structured
from .._maps.identity import IdentityMap
from .._maps.structured import DifferenceMap, FramedConvolutionMap
from ..operators import Convolution, Mask
from ..problem import solve
from ..regularizers.base import Regularizer, penalty_of
from ..regularizers.composite import Group
from ..result import Result

Array = np.ndarray


class Image:
    """`values` has the channels along its first axis; there is one if the user named none."""

    def __init__(self, image: ArrayLike, channel_axis: int | None) -> None:
        values = _checks.numeric("image", image)
        self.axis = channel_axis
        if channel_axis is not None:
            if _checks.integer("channel_axis", channel_axis, low=-values.ndim) >= values.ndim:
                raise ValueError(
                    f"channel_axis is {channel_axis}, but image has {values.ndim} axes"
                )
            self.axis = channel_axis % values.ndim
        self.values = self.by_channel(values)
        self.grid = self.values.shape[1:]
        if not self.grid or values.size == 0:
            raise ValueError(f"image must have points along at least one axis, got {values.shape}")

    def by_channel(self, array: Array, leading: int = 0) -> Array:
        """A view of an array in the user's layout after some leading axes, with channels first."""
        return array[None] if self.axis is None else np.moveaxis(array, self.axis + leading, 0)

    def as_given(self, array: Array, leading: int = 0) -> Array:
        """The reverse."""
        return array[0] if self.axis is None else np.moveaxis(array, 0, self.axis + leading)


class Job(NamedTuple):
    """With a `kernel` it is deblurring, with `observed` inpainting, and with neither denoising."""

    regularizer: Regularizer
    isotropic: bool
    kappa: float
    kernel: Array | None = None
    free: bool = False
    observed: Array | None = None

    @property
    def periodic(self) -> bool:
        return self.kernel is not None and not self.free


class Loop:
    """Restores all the channels at once. Its arrays have them first, and cover the whole scene."""

    def __init__(self, job: Job, values: Array, has_channels: bool) -> None:
        grid, self._job = values.shape[1:], job
        self._channels = values.shape[:1] if has_channels else ()
        self.scene, self.frame = grid, tuple(slice(0, n) for n in grid)
        self._b = np.moveaxis(values, 0, -1).reshape(math.prod(grid), *self._channels)
        self.A: Any = Structured(IdentityMap(len(self._b)))
        if job.observed is not None:
            self.A, self._b = Mask(job.observed), self._b[job.observed.ravel()]
        elif job.kernel is not None and job.free:
            blur = FramedConvolutionMap(job.kernel, grid)
            self.A, self.scene, self.frame = Structured(blur), blur.scene, blur.frame
        elif job.kernel is not None:
            self.A = Convolution(job.kernel, grid)

    def flat(self, array: Array) -> Array:
        return np.moveaxis(array, 0, -1).reshape(-1, *self._channels)

    def shaped(self, flat: Array, *shape: int) -> Array:
        return np.moveaxis(flat.reshape(*shape, -1), -1, 0)

    def solve(self, **options: Any) -> Result:
        job, scene, R = self._job, self.scene, self._job.regularizer
        C = Structured(DifferenceMap(scene, tuple(range(len(scene))), job.periodic, padded=True))
        if job.isotropic and len(scene) > 1:
            points = np.arange(math.prod(scene + self._channels)).reshape(-1, *self._channels)
            R = Group(
                np.concatenate([points] * len(scene)),
                R,
                positive=penalty_of("regularizer", R).positive,
            )
        return solve(self.A, self._b, R, C=C, kappa=job.kappa, **options)


def by_the_loop(job: Job, image: Image, **options: Any) -> Result:
    loop, axes = Loop(job, image.values, image.axis is not None), len(image.grid)
    if np.shape(options.get("w0", 0))[:1] == (axes,):  # the w of an earlier result
        w0 = image.by_channel(np.asarray(options["w0"]), 1)
        if job.free and w0.shape[2:] == image.grid:
            beyond = [
                (part.start, n - part.stop) for part, n in zip(loop.frame, loop.scene, strict=True)
            ]
            w0 = np.pad(w0, [(0, 0), (0, 0), *beyond])
        options["w0"] = loop.flat(w0)
    result = loop.solve(**options)
    x, w = loop.shaped(result.x, *loop.scene), loop.shaped(result.w, axes, *loop.scene)
    frame: Any = ..., *loop.frame
    return replace(result, x=image.as_given(x[frame]), w=image.as_given(w[frame], 1))
