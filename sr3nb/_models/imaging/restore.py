"""The restoration of an image from start to end: the boundary, lam, and the choice of solver."""

from typing import Any

import numpy as np

from ..._inputs import checks
from ...regularizers.base import penalty_of
from ...result import Result
from ..options import ROW_OPTIONS, depend_on_layout, refuse, refuse_noise, without_defaults
from . import blur, by_channel, general, tuning
from .problem import Array, Image, Restoration

_LEAST_SIDE = 16  # points, for a slice of a volume to count as a picture


def with_blur(
    restoration: Restoration, image: Image, kernel: Array, boundary: str, constraints: Any
) -> Restoration:
    """Add a blur to a restoration. The boundary "auto" is periodic if the image wraps round."""
    is_free = boundary == "free"
    if boundary == "auto":
        with np.errstate(all="ignore"):  # `restore` names the entries that are not finite
            is_free = not all(blur.wraps_round(channel, kernel) for channel in image.values)
    # Weights and constraints for single entries are laid out for the scene of the whole kernel.
    has_weights = penalty_of("regularizer", restoration.regularizer).tells_entries_apart
    centre = None
    if is_free and not (has_weights or depend_on_layout(constraints)):
        kernel, centre = blur.cropped(kernel)
    return restoration._replace(kernel=kernel, free_boundary=is_free, centre=centre)


def _sum_of_squares(values: Array) -> float:
    """Return the sum of the squared moduli, with no copy of a real array, whatever its layout."""
    axes = list(range(values.ndim))
    conjugates = values.conj() if np.iscomplexobj(values) else values
    return float(abs(np.einsum(values, axes, conjugates, axes, [])))


def _require_channel_axis(restoration: Restoration, image: Image) -> None:
    """Refuse what looks like a colour picture, which as a volume would have its colours mixed."""
    if image.channel_axis is not None or len(image.grid) != 3 or restoration.observed is not None:
        return
    for axis in -1, 0:
        colours = np.moveaxis(image.values[0], axis, 0)
        is_blurred_across = restoration.kernel is not None and restoration.kernel.shape[axis] > 1
        has_that_shape = len(colours) in (3, 4) and min(colours.shape[1:]) >= _LEAST_SIDE
        if has_that_shape and not is_blurred_across and (colours != colours[0]).any():
            raise ValueError(
                f"image has shape {image.grid}, like a colour picture; give channel_axis={axis}. "
                "If it is a volume, make its short axis the middle one"
            )


def restore(
    restoration: Restoration, image: Image, lam: Any, noise: Any, options: dict[str, Any]
) -> Result:
    """Choose lam if there is none, and restore the image by the fastest solver that suits it."""
    observed = restoration.observed_values(image)
    checks.sum_of_squares("image", _sum_of_squares(observed), observed)
    _require_channel_axis(restoration, image)
    options = without_defaults(options)
    refuse(options, ROW_OPTIONS, "an image")
    is_constraint = penalty_of("regularizer", restoration.regularizer).is_constraint
    chooses_lam = lam is None and not is_constraint
    refuse_noise(noise, chooses_lam)
    lams = None
    if chooses_lam:
        lam, lams = tuning.choose(restoration, image, noise, options)
    is_positive = lam is not None and checks.number("lam", lam) > 0
    if is_positive and by_channel.suits(restoration, image.values, options):
        return by_channel.restore(restoration, image, float(lam), lams, **options)
    return general.restore(restoration, image, lam, lams, **options)
