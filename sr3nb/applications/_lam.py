"""The lam of an image, where the user gives none."""

import math
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._maps import transforms
from .._warnings import held_back
from ..regularizers.base import penalty_of
from . import _noise, _pictures
from ._image import Array, Job, Loop
from ._options import require_squares
from ._risk import Fitter, least_risk

_SAMPLE_POINTS = 300_000  # of a larger picture, some tiles with so many in all stand for it
_TILE = 128
_LEAST_NOISE = 1e-4  # of the image's deviation; with none, no lam above zero would be best
_INPAINTING_PULL = 1 / 50  # lam for `L1`, over the observed points' deviation
# Where a search starts, over the noise, and its steps. A blur flattens the error's minimum.
_DENOISING_PULL, _DENOISING_RATIO, _DEBLURRING_PULL, _DEBLURRING_RATIO = 0.7, 1.4, 0.3, 2.0
_DENOISING_STEPS, _DEBLURRING_STEPS = 20, 16  # for each lam; the error has then settled
_UNDONE = 1e-2  # the squared gain of a blur down to which the error is measured as if unblurred


def _lam_for(job: Job, threshold: float) -> float:
    """That at which the prox flattens the differences below this threshold."""
    R = penalty_of("regularizer", job.regularizer).for_grid()
    if R.limit() is None or R.tells_entries_apart:
        raise TypeError(f"lam is required for {job.regularizer!r}")
    return job.kappa * R.alpha_to_zero(np.array([threshold]))


def _deviation(values: Array) -> float:
    return math.sqrt(np.mean([each.var() for each in values]))


def _sample(job: Job, values: Array) -> tuple[Job, Array]:
    """Tiles from all over a large image, as if they were its channels."""
    grid = values.shape[1:]
    reach = np.zeros(len(grid), int) if job.kernel is None else np.array(job.kernel.shape)
    tile = np.minimum(grid, np.maximum(round(_TILE ** (2 / len(grid))), 8 * reach))
    count = max(_SAMPLE_POINTS // math.prod(tile), 1)
    if values.size <= 2 * count * math.prod(tile):
        return job, values
    places = (
        0.5 + np.outer(np.arange(count), np.sqrt([2, 3, 5, 7, 11, 13])[np.arange(len(grid)) % 6])
    ) % 1
    corners = (places * (grid - tile + 1)).astype(int)
    tiles = [
        values[n % len(values)][tuple(map(slice, at, at + tile))] for n, at in enumerate(corners)
    ]
    return job._replace(free=job.kernel is not None), np.array(tiles)


def _by_pictures(job: Job, threads: int, values: Array) -> Fitter:
    channels = [_pictures.Channel(job, each, threads) for each in values]
    steps = _DEBLURRING_STEPS
    if job.kernel is None:
        steps = math.ceil(_DENOISING_STEPS * math.sqrt(max(job.kappa / 8, 0.1)))

    def fit(lam: float) -> Array:
        for channel in channels:
            channel.minimize(lam, 1e-6, steps)  # the same count for both fits keeps them alike
        return np.array([channel.fitted() for channel in channels])

    return fit


def _by_the_loop(job: Job, options: dict[str, Any], values: Array) -> Fitter:
    loop, is_convex = Loop(job, values, True), job.regularizer.convex
    last: dict[str, Array] = {}

    def fit(lam: float) -> Array:
        with held_back():
            result = loop.solve(lam=lam, tol=2e-3, n_starts=1, **options, **last)
        last.update({"w0": result.w} if is_convex else {})
        return loop.shaped(loop.A @ result.x, *values.shape[1:])

    return fit


def _sharpening(kernel: Array, grid: tuple[int, ...]) -> Any:
    """Errors in the blurred image understate those of fine detail. This undoes the blur in part."""
    padded = np.zeros(grid, kernel.dtype)
    padded[*map(slice, kernel.shape)] = kernel / kernel.sum()
    gains = abs(transforms.fourier(padded))
    weights = gains / (gains**2 + _UNDONE)
    return lambda values: transforms.multiply("fourier", weights, values.reshape(len(values), -1))


def choose(job: Job, values: Array, noise: float | None, options: dict[str, Any]) -> float:
    if job.observed is not None:  # where all that is seen is the same, any lam fills in that
        return _lam_for(
            job, _INPAINTING_PULL * (_deviation(values[:, job.observed]) or 1.0) / job.kappa
        )
    require_squares(options)
    noise = _noise.estimate(values, job.kernel) if noise is None else _checks.number("noise", noise)
    job, sample = _sample(job, values)
    if not (deviation := _deviation(sample)):
        return _lam_for(job, 0.0)
    noise, is_convex = max(noise, _LEAST_NOISE * deviation), job.regularizer.convex
    threads = _checks.threads(options.get("n_threads"))
    fitter: Any = partial(_by_the_loop, job, {"n_threads": threads})
    if _pictures.suits(job, sample, {}):
        fitter = partial(_by_pictures, job, threads)
    pull, ratio, weigh, gain = _DENOISING_PULL * noise, _DENOISING_RATIO, np.asarray, 1.0
    if job.kernel is not None:
        gain = abs(job.kernel.sum())
        pull, ratio = _DEBLURRING_PULL * noise * math.sqrt(noise / deviation), _DEBLURRING_RATIO
        weigh = _sharpening(job.kernel, sample.shape[1:])
    # `L1` pulls with lam; a hard threshold acts on differences of about the noise's size.
    threshold = pull * gain / job.kappa if is_convex else math.sqrt(pull * noise / job.kappa)
    nudge = 0.1 if is_convex else 1.0  # a smaller one seldom meets a nonconvex fit's jumps
    return least_risk(
        fitter, sample, noise, lambda s: _lam_for(job, s * threshold), ratio, weigh, nudge
    )
