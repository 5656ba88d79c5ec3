"""An image with its channels, and its restoration by the loop in x."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._inputs import checks
from ..._operators.base import IdentityOperator
from ..._operators.convert import WrappedOperator
from ..._operators.structured import DifferenceOperator, FramedConvolutionOperator
from ...operators import Convolution, Mask
from ...problem import solve
from ...regularizers.base import Regularizer, penalty_of
from ...regularizers.composite import Group
from ...result import Result

Array = np.ndarray


class Image:
    """`values` has the channels along its first axis; there is one if the user named none."""

    def __init__(self, image: ArrayLike, channel_axis: int | None) -> None:
        values = checks.numeric("image", image)
        self.axis = channel_axis
        if channel_axis is not None:
            if checks.integer("channel_axis", channel_axis, low=-values.ndim) >= values.ndim:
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
    """With a `kernel` it is deblurring, with `observed` inpainting, and with neither denoising.

    With `free` edges, `centre` may move the kernel's centre from the index ``length // 2``.
    """

    regularizer: Regularizer
    isotropic: bool
    kappa: float
    kernel: Array | None = None
    free: bool = False
    observed: Array | None = None
    centre: tuple[int, ...] | None = None

    @property
    def periodic(self) -> bool:
        return self.kernel is not None and not self.free

    def frame(self, grid: tuple[int, ...]) -> list[Array]:
        """Return, for each axis, where the image's points lie in the scene of a free blur.

        They lie beyond the scene's ends if the kernel's centre is outside the kernel.
        """
        assert self.kernel is not None
        centre = self.centre or [taps // 2 for taps in self.kernel.shape]
        sides = zip(grid, self.kernel.shape, centre, strict=True)
        return [np.arange(n) + taps - 1 - middle for n, taps, middle in sides]


def framed(frame: list[Array], x: Array, w: Array) -> tuple[Array, Array]:
    """Cut the frame from a scene's x and w. Points beyond the scene repeat the nearest in it."""
    for axis, places in enumerate(frame, -len(frame)):
        x, w = x.take(places, axis, mode="clip"), w.take(places, axis, mode="clip")
        differences = np.moveaxis(w, -len(frame) - 1, 0)[axis]
        np.moveaxis(differences, axis, 0)[places < 0] = 0
    return x, w


class Loop:
    """Restores all the channels at once. Its arrays have them first, and cover the whole scene."""

    def __init__(self, job: Job, values: Array, has_channels: bool) -> None:
        grid, self._job = values.shape[1:], job
        self._channels = values.shape[:1] if has_channels else ()
        self.scene = grid
        self._b = np.moveaxis(values, 0, -1).reshape(math.prod(grid), *self._channels)
        self.A: Any = WrappedOperator(IdentityOperator(len(self._b)))
        if job.observed is not None:
            self.A, self._b = Mask(job.observed), self._b[job.observed.ravel()]
        elif job.kernel is not None and job.free:
            blur = FramedConvolutionOperator(job.kernel, grid)
            self.A, self.scene = WrappedOperator(blur), blur.scene
        elif job.kernel is not None:
            self.A = Convolution(job.kernel, grid)

    def flat(self, array: Array) -> Array:
        return np.moveaxis(array, 0, -1).reshape(-1, *self._channels)

    def shaped(self, flat: Array, *shape: int) -> Array:
        return np.moveaxis(flat.reshape(*shape, -1), -1, 0)

    def solve(self, **options: Any) -> Result:
        job, scene, R = self._job, self.scene, self._job.regularizer
        C = WrappedOperator(
            DifferenceOperator(scene, tuple(range(len(scene))), job.periodic, padded=True)
        )
        if job.isotropic and len(scene) > 1:
            points = np.arange(math.prod(scene + self._channels)).reshape(-1, *self._channels)
            R = Group(
                np.concatenate([points] * len(scene)),
                R,
                positive=penalty_of("regularizer", R).positive,
            )
        # The differences ignore the image's mean, but the solver's starts and rounding do not.
        sees_mean = options.keys() & {"constraints", "loss", "callback"}
        mean = 0.0 if sees_mean else self._b.mean(axis=0)
        result = solve(self.A, self._b - mean, R, C=C, kappa=job.kappa, **options)
        return replace(result, x=result.x + mean / (1 if job.kernel is None else job.kernel.sum()))


def _channel_by_channel(job: Job, image: Image, lams: Array, **options: Any) -> Result:
    """Solve for each channel at its own lam, and join the results as those of one solve."""
    starts: Any = [None] * len(lams)
    if "w0" in options:
        w0 = np.asarray(options.pop("w0"))
        if w0.shape[1:] != lams.shape:
            raise ValueError(f"w0 must have the shape of an earlier result's w, got {w0.shape}")
        starts = w0.T
    results = [
        Loop(job, values[None], False).solve(lam=lam, w0=start, **options)
        for values, lam, start in zip(image.values, lams, starts, strict=True)
    ]
    gaps = [each.gap for each in results if each.gap is not None]
    return replace(
        results[0],
        x=np.column_stack([each.x for each in results]),
        w=np.column_stack([each.w for each in results]),
        objective=sum(each.objective for each in results),
        residual=max(each.residual for each in results),
        gap=sum(gaps) if len(gaps) == len(results) else None,
        converged=all(each.converged for each in results),
        n_iter=max(each.n_iter for each in results),
    )


def by_the_loop(job: Job, image: Image, lam: Any, lams: Array | None, **options: Any) -> Result:
    """Restore the image at `lam`, or each channel at its entry of `lams` if there are any."""
    loop, axes = Loop(job, image.values, image.axis is not None), len(image.grid)
    if np.shape(options.get("w0", 0))[:1] == (axes,):  # the w of an earlier result
        w0 = image.by_channel(np.asarray(options["w0"]), 1)
        if job.free and w0.shape[2:] == image.grid:
            sides = zip(job.frame(image.grid), loop.scene, strict=True)
            shown, w0 = w0, np.zeros((*w0.shape[:2], *loop.scene), w0.dtype)
            frame: Any = ..., *np.ix_(*(places.clip(0, n - 1) for places, n in sides))
            w0[frame] = shown
        options["w0"] = loop.flat(w0)
    if lams is None:
        result = loop.solve(lam=lam, **options)
    else:
        result = replace(_channel_by_channel(job, image, lams, **options), lam=lam)
    x, w = loop.shaped(result.x, *loop.scene), loop.shaped(result.w, axes, *loop.scene)
    if job.free:
        x, w = framed(job.frame(image.grid), x, w)
    return replace(result, x=image.as_given(x), w=image.as_given(w, 1))
