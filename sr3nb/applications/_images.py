"""Total variation, for signals, images and volumes."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs import checks
from .._models.imaging import blur, by_channel, tuning
from .._models.imaging.blur import cropped
from .._models.imaging.problem import Image, Job, by_the_loop
from .._models.options import ROW_OPTIONS, names_entries, refuse, refuse_noise, without_defaults
from ..regularizers.base import Regularizer, penalty_of
from ..regularizers.penalties import L1
from ..result import Result

_L1 = L1()


def _squares(values: np.ndarray) -> float:
    """Their sum, with no copy of a real array, whatever its layout."""
    axes = list(range(values.ndim))
    return float(
        abs(np.einsum(values, axes, values.conj() if np.iscomplexobj(values) else values, axes, []))
    )


def _restore(job: Job, image: Image, lam: Any, noise: Any, options: dict[str, Any]) -> Result:
    checks.number("kappa", job.kappa, strict=True)
    job = job._replace(kappa=float(job.kappa), isotropic=checks.flag("isotropic", job.isotropic))
    seen = image.values if job.observed is None else image.values[:, job.observed]
    checks.squares("image", _squares(seen), seen)
    options = without_defaults(options)
    refuse(options, ROW_OPTIONS, "an image")
    is_constraint = penalty_of("regularizer", job.regularizer).is_constraint
    refuse_noise(noise, lam is None and not is_constraint)
    lams = None
    if lam is None and not is_constraint:
        lam, lams = tuning.choose(job, image, noise, options)
    if (
        lam is not None
        and checks.number("lam", lam) > 0
        and by_channel.suits(job, image.values, options)
    ):
        return by_channel.restore(job, image, float(lam), lams, **options)
    return by_the_loop(job, image, lam, lams, **options)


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
        Stein's estimate of that, and ``result.lam`` tells it.
    kappa : float, optional
        8 by default. Differences below ``lam / kappa`` are smoothed rather than flattened.
    regularizer
        Acts on the differences; if `isotropic`, on the length of each point's gradient.
    isotropic : bool
        Whether to treat all directions alike.
    channel_axis : int, optional
        The axis of the colours, each of which is treated on its own. A given `lam` serves them all.
        Otherwise colours that need different lams get them, and ``result.lam`` is their geometric
        mean.
    noise : float, optional
        The noise's standard deviation, for choosing `lam`. By default it is estimated.

    Returns
    -------
    Result
        ``x`` has the shape of `image`, and ``w[i]`` holds the differences along the i-th axis.

    Warns
    -----
    UserWarning
        If the noise is to be estimated and none is found, or colours seem to lack `channel_axis`.
    """
    job = Job(regularizer, isotropic, 8.0 if kappa is None else kappa)
    return _restore(job, Image(image, channel_axis), lam, noise, options)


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
    """Undo a convolution with `kernel`, which is not normalised, by total variation.

    `kappa` is by default a quarter of the square of the kernel's sum. With ``boundary="free"``, the
    scene beyond the frame is unknown too: the objective covers it, but x and w show the frame.
    With "periodic", the blur wraps round. "auto" takes that where the opposite edges join. The
    kernel's centre is at ``length // 2``, and zeros or negligible tails round it do not enlarge the
    scene. The rest is as in `denoise`.
    """
    data = Image(image, channel_axis)
    weights = checks.kernel(kernel, data.grid)
    if abs(weights.sum()) <= 1e-12 * abs(weights).sum():
        raise ValueError("kernel sums to zero, so the image's mean cannot be recovered")
    free = checks.choice("boundary", boundary, ("auto", "periodic", "free")) == "free"
    if boundary == "auto":
        with np.errstate(all="ignore"):  # entries that are not finite are named below
            free = not all(blur.join(channel, weights) for channel in data.values)
    kappa = abs(weights.sum()) ** 2 / 4 if kappa is None else kappa
    job = Job(regularizer, isotropic, kappa, weights, free)
    # Weights and constraints for single entries are laid out for the scene of the whole kernel.
    by_entry = penalty_of("regularizer", regularizer).tells_entries_apart
    if free and not (by_entry or names_entries(options.get("constraints"))):
        core, centre = cropped(weights)
        job = job._replace(kernel=core, centre=centre)
    return _restore(job, data, lam, noise, options)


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
    anything, NaN too. `kappa` is 0.25 by default. For `L1`, `lam` is by default a fiftieth of the
    observed points' standard deviation. The rest is as in `denoise`.
    """
    data, mask = Image(image, channel_axis), checks.mask("observed", observed)
    if mask.shape != data.grid:
        raise ValueError(
            f"observed has shape {mask.shape}, but the image's points have {data.grid}"
        )
    job = Job(regularizer, isotropic, 0.25 if kappa is None else kappa, observed=mask)
    return _restore(job, data, lam, None, options)
