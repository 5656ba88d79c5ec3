"""Restoration by `sr3nb.solve`, which takes any dimension, regularizer and option.

A is the identity, a mask or a blur, and C takes the differences along each axis. The channels are
the columns of b, so one solve restores them all.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._operators.base import IdentityOperator
from ..._operators.convert import WrappedOperator
from ..._operators.structured import DifferenceOperator, FramedConvolutionOperator
from ...operators import Convolution, Mask
from ...problem import solve
from ...regularizers.base import Regularizer, penalty_of
from ...regularizers.composite import Group
from ...result import Result
from .problem import Array, Image, Restoration, cut_to_frame

_OPTIONS_THAT_SEE_THE_MEAN = {"constraints", "loss", "callback"}


class ImageProblem:
    """The operators and data of a restoration, for values with the channels first.

    Attributes
    ----------
    A : operator
        The operator from x to the data.
    scene : tuple of int
        The shape of one channel of x, which exceeds the image's under a free boundary.
    """

    def __init__(self, restoration: Restoration, values: Array, has_channels: bool) -> None:
        grid = values.shape[1:]
        self._restoration = restoration
        self._channels = values.shape[:1] if has_channels else ()
        self._b = self.to_columns(values)
        self.scene = grid
        self.A: Any
        if restoration.observed is not None:
            self.A = Mask(restoration.observed)
            self._b = self._b[restoration.observed.ravel()]
        elif restoration.kernel is None:
            self.A = WrappedOperator(IdentityOperator(len(self._b)))
        elif restoration.free_boundary:
            blur = FramedConvolutionOperator(restoration.kernel, grid)
            self.A = WrappedOperator(blur)
            self.scene = blur.scene
        else:
            self.A = Convolution(restoration.kernel, grid)

    def to_columns(self, array: Array) -> Array:
        """Return an array with the channels first in the solver's layout: a column for each."""
        return np.moveaxis(array, 0, -1).reshape(-1, *self._channels)

    def from_columns(self, columns: Array, shape: tuple[int, ...]) -> Array:
        """Return the solver's columns as channels of this shape. This undoes `to_columns`."""
        return np.moveaxis(columns.reshape(*shape, -1), -1, 0)

    def _regularizer(self) -> Regularizer:
        """Return R, which acts on the length of each point's gradient if it is isotropic."""
        R = self._restoration.regularizer
        if not self._restoration.isotropic or len(self.scene) == 1:
            return R
        points = np.arange(math.prod(self.scene + self._channels)).reshape(-1, *self._channels)
        groups = np.concatenate([points] * len(self.scene))
        return Group(groups, R, positive=penalty_of("regularizer", R).positive)

    def solve(self, **options: Any) -> Result:
        """Return the result in the solver's layout, over the whole scene."""
        restoration = self._restoration
        axes = tuple(range(len(self.scene)))
        C = WrappedOperator(DifferenceOperator(self.scene, axes, restoration.periodic, padded=True))
        # The differences ignore the image's mean, but the solver's starts and rounding do not.
        mean = 0.0 if options.keys() & _OPTIONS_THAT_SEE_THE_MEAN else self._b.mean(axis=0)
        R = self._regularizer()
        result = solve(self.A, self._b - mean, R, C=C, kappa=restoration.kappa, **options)
        gain = 1 if restoration.kernel is None else restoration.kernel.sum()
        return replace(result, x=result.x + mean / gain)


def _solve_each_channel(
    restoration: Restoration, image: Image, lams: Array, **options: Any
) -> Result:
    """Solve for each channel at its own lam, and join the results as those of one solve."""
    starts: Any = [None] * len(lams)
    if "w0" in options:
        w0 = np.asarray(options.pop("w0"))
        if w0.shape[1:] != lams.shape:
            raise ValueError(f"w0 must have the shape of an earlier result's w, got {w0.shape}")
        starts = w0.T
    results = [
        ImageProblem(restoration, values[None], False).solve(lam=lam, w0=start, **options)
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


def _padded_to_scene(w: Array, frame: list[Array], scene: tuple[int, ...]) -> Array:
    """Return the differences of a scene: `w` within the frame, and zero beyond it."""
    padded = np.zeros((*w.shape[:2], *scene), w.dtype)
    inside = (places.clip(0, n - 1) for places, n in zip(frame, scene, strict=True))
    index: Any = ..., *np.ix_(*inside)
    padded[index] = w
    return padded


def restore(
    restoration: Restoration, image: Image, lam: Any, lams: Array | None, **options: Any
) -> Result:
    """Restore the image at `lam`, or each channel at its entry of `lams` if there are any."""
    problem = ImageProblem(restoration, image.values, image.channel_axis is not None)
    n_axes = len(image.grid)
    if np.shape(options.get("w0", 0))[:1] == (n_axes,):  # the w of an earlier result
        w0 = image.channels_first(np.asarray(options["w0"]), 1)
        if restoration.free_boundary and w0.shape[2:] == image.grid:
            w0 = _padded_to_scene(w0, restoration.frame(image.grid), problem.scene)
        options["w0"] = problem.to_columns(w0)
    if lams is None:
        result = problem.solve(lam=lam, **options)
    else:
        result = replace(_solve_each_channel(restoration, image, lams, **options), lam=lam)
    x = problem.from_columns(result.x, problem.scene)
    w = problem.from_columns(result.w, (n_axes, *problem.scene))
    if restoration.free_boundary:
        x, w = cut_to_frame(restoration.frame(image.grid), x, w)
    return replace(result, x=image.as_given(x), w=image.as_given(w, 1))
