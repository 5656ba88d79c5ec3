"""An image with its channels, and the description of its restoration.

A blur mixes each point with its neighbours, so it needs a rule at the image's edges. With a
periodic boundary, the blur wraps round. With a free boundary, the image is a frame cut from a
larger scene, which reaches as far beyond it as the kernel does. Nothing is assumed of the scene
outside the frame: its points are unknowns like the rest, and are cut away from the result.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._inputs import checks
from ...regularizers.base import Regularizer

Array = np.ndarray


class Image:
    """The user's image, with its channels moved to the front.

    Attributes
    ----------
    values : ndarray
        The channels, along the first axis. There is one if the user named no axis for them.
    grid : tuple of int
        The shape of one channel.
    channel_axis : int or None
        The axis of the channels in the user's array, counted from the front.
    """

    def __init__(self, image: ArrayLike, channel_axis: int | None) -> None:
        values = checks.numeric("image", image)
        if channel_axis is not None:
            if checks.integer("channel_axis", channel_axis, low=-values.ndim) >= values.ndim:
                raise ValueError(
                    f"channel_axis is {channel_axis}, but image has {values.ndim} axes"
                )
            channel_axis %= values.ndim
        self.channel_axis = channel_axis
        self.values = self.channels_first(values)
        self.grid = self.values.shape[1:]
        if not self.grid or values.size == 0:
            raise ValueError(f"image must have points along at least one axis, got {values.shape}")

    def channels_first(self, array: Array, leading: int = 0) -> Array:
        """Return a view, channels first, of an array in the user's layout after `leading` axes."""
        if self.channel_axis is None:
            return array[None]
        return np.moveaxis(array, self.channel_axis + leading, 0)

    def as_given(self, array: Array, leading: int = 0) -> Array:
        """Return a view in the user's layout. This undoes `channels_first`."""
        if self.channel_axis is None:
            return array[0]
        return np.moveaxis(array, 0, self.channel_axis + leading)


class Restoration(NamedTuple):
    """The problem to solve, apart from the image and lam.

    With a `kernel` it is deblurring, with an `observed` mask inpainting, and with neither
    denoising. With a free boundary, `centre` may move the kernel's centre from ``length // 2``.
    """

    regularizer: Regularizer
    isotropic: bool
    kappa: float
    kernel: Array | None = None
    free_boundary: bool = False
    centre: tuple[int, ...] | None = None
    observed: Array | None = None

    @property
    def periodic(self) -> bool:
        return self.kernel is not None and not self.free_boundary

    def observed_values(self, image: Image) -> Array:
        """Return the values that count as data, with the channels along the first axis."""
        return image.values if self.observed is None else image.values[:, self.observed]

    def frame(self, grid: tuple[int, ...]) -> list[Array]:
        """Return, for each axis, where the image's points lie in the scene of a free boundary.

        They lie beyond the scene's ends if the kernel's centre is outside the kernel.
        """
        assert self.kernel is not None
        centre = self.centre or [taps // 2 for taps in self.kernel.shape]
        sides = zip(grid, self.kernel.shape, centre, strict=True)
        return [np.arange(n) + taps - 1 - middle for n, taps, middle in sides]


def cut_to_frame(frame: list[Array], x: Array, w: Array) -> tuple[Array, Array]:
    """Cut the frame from a scene's x and w. Points beyond the scene repeat the nearest in it."""
    for axis, places in enumerate(frame, -len(frame)):
        x, w = x.take(places, axis, mode="clip"), w.take(places, axis, mode="clip")
        # Repeated points do not differ. Those after the scene already copy its last, zero, entry.
        differences = np.moveaxis(w, -len(frame) - 1, 0)[axis]
        np.moveaxis(differences, axis, 0)[places < 0] = 0
    return x, w
