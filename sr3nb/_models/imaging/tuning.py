"""The choice of lam by Stein's unbiased estimate of the squared error.

The estimate needs the fit's response to noise. A second fit, to data with a little known noise
added, measures that (Ramani, Blu and Unser, 2008). Both are rough, and each starts from the last.

The lam of each channel of an image, where the user gives none.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ..._inputs import checks
from ..._operators import structured
from ..._runtime.warnings import held_back, listed, warn
from ...regularizers.base import penalty_of
from ..options import names_entries, require_squares
from . import by_channel, noise_level
from .blur import cropped
from .problem import Array, Image, Job, Loop

Fitter = Callable[[float], Array]  # from lam to the fitted data
_MOST_RUNGS = 12


def white_probe(like: Array) -> Array:
    """Return seeded random signs of unit variance, in the shape and field of an array."""
    rng = np.random.default_rng(0)
    probe = rng.choice([-1.0, 1.0], like.shape)
    if np.iscomplexobj(like):
        return (probe + 1j * rng.choice([-1.0, 1.0], like.shape)) / math.sqrt(2)
    return probe


def least_risk(
    fitter_of: Callable[[Array], Fitter],
    b: Array,
    noise: float,
    probe: Array,
    lam_at: Callable[[float], float],
    ratio: float,
    weigh: Callable[[Array], Array],
    nudge: float,
) -> float:
    """The best lam, sought in steps of this `ratio` from ``lam_at(1)``.

    The error is measured after `weigh`. The added noise is ``nudge * noise * probe``, where `probe`
    has unit variance and is correlated as the noise in b is.
    """
    fit, nudged = fitter_of(b), fitter_of(b + nudge * noise * probe)
    weighed = weigh(probe).conj()

    def risk(rung: int) -> float:
        lam = lam_at(ratio**rung)
        fitted = fit(lam)
        misfit, response = weigh(fitted - b), weigh(nudged(lam) - fitted)
        return float((abs(misfit) ** 2).sum() + 2 * noise / nudge * (weighed * response).real.sum())

    # A nonconvex fit, which gets a large nudge, may have a second valley at a small lam.
    risks = {rung: risk(rung) for rung in ((0,) if nudge < 1 else (0, -4))}
    for step in 1, -1:
        while (best := min(risks, key=risks.__getitem__)) + step not in risks and len(
            risks
        ) < _MOST_RUNGS:
            risks[best + step] = risk(best + step)
    below, here, above = (risks.get(best + step, math.inf) for step in (-1, 0, 1))
    bend = below + above - 2 * here
    return lam_at(ratio ** (best + ((below - above) / bend / 2 if 0 < bend < math.inf else 0)))


_SAMPLE_POINTS = 300_000  # of a larger picture, some tiles with so many in all stand for it
_LEAST_SAMPLE_POINTS = 100_000  # for each channel, where several share the number above
_TILE = 128
_LEAST_NOISE = 1e-4  # of the image's deviation; with none, no lam above zero would be best
_INPAINTING_PULL = 1 / 50  # lam for `L1`, over the observed points' deviation
# Where a search starts, over the noise, and its steps. A blur flattens the error's minimum.
_DENOISING_PULL, _DENOISING_RATIO, _DEBLURRING_PULL, _DEBLURRING_RATIO = 0.7, 1.4, 0.3, 2.0
_DENOISING_STEPS, _DEBLURRING_STEPS = 20, 16  # for each lam; the error has then settled
_UNDONE = 1e-2  # the squared gain of a blur down to which the error is measured as if unblurred
_ALIKE = 1.5  # lams within this ratio share their mean, since the error is flat near its minimum
# Many short channels are judged together if their noise is alike, since each alone tells little.
_SHORT_POINTS, _MANY_CHANNELS, _ALIKE_NOISE = 1000, 8, 2.0
_CORRELATED = 10  # the factor by which skipping every other point must raise the noise's estimate
_LEAST_SIDE = 16  # points, for a slice of a volume to count as a picture
_MOST_COLOURS = 4  # an end axis no longer than this may hold colours, as in RGBA
_UNEVEN_NOISE = 2.0  # the ratio of one colour's noise to the whole volume's that earns a warning


def _lam_for(job: Job, threshold: float) -> float:
    """That at which the prox flattens the differences below this threshold."""
    R = penalty_of("regularizer", job.regularizer).for_grid()
    if R.limit() is None or R.tells_entries_apart:
        raise TypeError(f"lam is required for {job.regularizer!r}")
    return job.kappa * R.tau_to_zero(np.array([threshold]))


def _tiles(job: Job, grid: tuple[int, ...], points: int) -> list[tuple[slice, ...]]:
    """Return tiles with about so many points from all over a large grid, or a small grid whole."""
    reach = np.zeros(len(grid), int) if job.kernel is None else np.array(job.kernel.shape)
    tile = np.minimum(grid, np.maximum(round(_TILE ** (2 / len(grid))), 8 * reach))
    count = max(points // math.prod(tile), 1)
    if math.prod(grid) <= 2 * count * math.prod(tile):
        return [tuple(slice(0, n) for n in grid)]
    places = (
        0.5 + np.outer(np.arange(count), np.sqrt([2, 3, 5, 7, 11, 13])[np.arange(len(grid)) % 6])
    ) % 1
    corners = (places * (grid - tile + 1)).astype(int)
    return [tuple(map(slice, at, at + tile)) for at in corners]


def _probe(group: list[Array], tiles: list[tuple[slice, ...]], sample: Array) -> Array:
    """Return random signs for each channel's tiles, copied wherever the channel's values are."""
    probe = white_probe(sample)
    for signs, (sources, tile) in zip(
        probe, product(map(noise_level.originals, group), tiles), strict=True
    ):
        pairs = zip(sources, tile, strict=True)
        signs[:] = signs[np.ix_(*(np.maximum(of[part] - part.start, 0) for of, part in pairs))]
    return probe


def _by_pictures(job: Job, threads: int, values: Array) -> Fitter:
    channels = [by_channel.Channel(job, each, threads) for each in values]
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
    gains = abs(structured.fourier(padded))
    weights = gains / (gains**2 + _UNDONE)
    return lambda values: structured.multiply("fourier", weights, values.reshape(len(values), -1))


def _noise_in(values: Array, kernel: Array | None) -> float:
    """Estimate a channel's noise from those of its values that are not copies."""
    distinct = noise_level.without_copies(values)
    fits = kernel is not None and np.less_equal(kernel.shape, distinct.shape).all()
    return noise_level.estimate(distinct, kernel if fits else None)


def _by_risk(job: Job, group: list[Array], noise: float, points: int, threads: int) -> float:
    """Return the lam of least estimated error for some channels, judged on about so many points."""
    tiles = _tiles(job, group[0].shape, points)
    group = group[:: max(len(group) * group[0].size // points, 1)]
    sample = np.array([values[tile] for values, tile in product(group, tiles)])
    if sample.shape[1:] != group[0].shape:
        job = job._replace(free=job.kernel is not None)
    deviation = math.sqrt(np.mean([each.var() for each in sample])) or float(group[0].std())
    noise, is_convex = max(noise, _LEAST_NOISE * deviation), job.regularizer.convex
    fitter: Any = partial(_by_the_loop, job, {"n_threads": threads})
    if by_channel.suits(job, sample, {}):
        fitter = partial(_by_pictures, job, threads)
    pull, ratio, weigh, gain = _DENOISING_PULL * noise, _DENOISING_RATIO, np.asarray, 1.0
    if job.kernel is not None:
        gain = abs(job.kernel.sum())
        pull, ratio = _DEBLURRING_PULL * noise * math.sqrt(noise / deviation), _DEBLURRING_RATIO
        weigh = _sharpening(job.kernel, sample.shape[1:])
    # `L1` pulls with lam; a hard threshold acts on differences of about the noise's size.
    threshold = pull * gain / job.kappa if is_convex else math.sqrt(pull * noise / job.kappa)
    nudge = 0.1 if is_convex else 1.0  # a smaller one seldom meets a nonconvex fit's jumps
    probe = _probe(group, tiles, sample)
    return least_risk(
        fitter, sample, noise, probe, lambda s: _lam_for(job, s * threshold), ratio, weigh, nudge
    )


def _finds_no_noise(values: Array, noise: float) -> bool:
    """Whether the estimate is next to zero, or as far too low as interpolation would leave it."""
    if noise <= _LEAST_NOISE * values.std():
        return True
    return _noise_in(values[(slice(None, None, 2),) * values.ndim], None) > _CORRELATED * noise


def _colour_axis(values: Array, noise: float) -> int | None:
    """Return a short end axis of a volume along which the noise is not even and independent."""
    for axis in (2, 0) if values.ndim == 3 else ():
        colours = np.moveaxis(values, axis, 0)
        if 1 < len(colours) <= _MOST_COLOURS and min(colours.shape[1:]) >= _LEAST_SIDE:
            noises = [_noise_in(each, None) for each in colours]
            if max(noises) > _UNEVEN_NOISE * min(noise, *noises):
                return axis
    return None


def _doubt(job: Job, image: Image, noises: dict[int, float]) -> str | None:
    """Return the reason, if there is one, to distrust these estimates of the channels' noise."""
    if image.axis is None and (axis := _colour_axis(image.values[0], noises[0])) is not None:
        return (
            f"the noise is uneven or shared along axis {axis} of image, so lam may be poor; "
            f"if that axis holds colours, give channel_axis={axis}"
        )
    if job.kernel is not None:  # deblurring is of use without noise too
        blurred = [axis for axis, taps in enumerate(job.kernel.shape) if taps > 1]
        if any(
            noise_level.is_staircase(image.values[n], axis) for n, axis in product(noises, blurred)
        ):
            return (
                "image repeats its values, which hides its noise and does not fit a blur; if it "
                "was enlarged, deblur it at its original size, or else give lam"
            )
    elif quiet := [n for n, noise in noises.items() if _finds_no_noise(image.values[n], noise)]:
        where = "image" if image.axis is None else f"{listed('channel', np.array(quiet))} of image"
        return (
            f"no noise was found in {where}, so next to none is removed; if its values were "
            "repeated or interpolated, pass the original ones, or give lam"
        )
    return None


def _groups(noises: dict[int, float], points: int) -> list[list[int]]:
    """Split channels of so many points each into the groups that are judged together."""
    pools = points < _SHORT_POINTS and len(noises) > _MANY_CHANNELS
    groups: list[list[int]] = []
    for number in sorted(noises, key=noises.__getitem__):
        if pools and groups and noises[number] <= _ALIKE_NOISE * noises[groups[-1][0]]:
            groups[-1].append(number)
        else:
            groups.append([number])
    return groups


def _for_each(job: Job, image: Image, channels: Array, noise: Any, threads: int) -> list[float]:
    """Return the lam of each of these channels."""
    if job.observed is not None:
        deviations = (image.values[number][job.observed].std() for number in channels)
        return [_lam_for(job, _INPAINTING_PULL * each / job.kappa) for each in deviations]
    if job.kernel is not None:  # the fitted data depend neither on its padding nor on its centre
        job = job._replace(kernel=cropped(job.kernel)[0], centre=None)
    noises = dict.fromkeys(channels.tolist(), noise)
    if noise is None:
        noises = {number: _noise_in(image.values[number], job.kernel) for number in noises}
        if doubt := _doubt(job, image, noises):
            warn(doubt, UserWarning)
    groups = _groups(noises, math.prod(image.grid))
    lams: dict[int, float] = {}
    points = max(_SAMPLE_POINTS // len(groups), _LEAST_SAMPLE_POINTS)
    for group in groups:
        pooled = math.sqrt(np.mean([noises[number] ** 2 for number in group]))
        lam = _by_risk(job, [image.values[number] for number in group], pooled, points, threads)
        lams |= dict.fromkeys(group, lam)
    return [lams[number] for number in noises]


def _tying_option(options: dict[str, Any]) -> str | None:
    """Return the name of an option that needs all the channels in one solve, if there is one."""
    if names_entries(options.get("constraints")):
        return "constraints"
    return next((name for name in ("trim", "loss", "callback") if name in options), None)


def choose(
    job: Job, image: Image, noise: Any, options: dict[str, Any]
) -> tuple[float, Array | None]:
    """Return the geometric mean of the channels' lams, and those lams if one will not serve all.

    A constant channel is restored exactly at any lam, so it has no say.
    """
    if job.observed is None:
        require_squares(options)
        noise = None if noise is None else checks.number("noise", noise)
    seen = image.values if job.observed is None else image.values[:, job.observed]
    channels = np.flatnonzero([(each != each.flat[0]).any() for each in seen])
    if not channels.size:  # a gap is filled only if lam is above zero
        return _lam_for(job, 0.0 if job.observed is None else _INPAINTING_PULL / job.kappa), None
    own = _for_each(job, image, channels, noise, checks.threads(options.get("n_threads")))
    mean = math.prod(lam ** (1 / len(own)) for lam in own)
    if max(own) <= _ALIKE * min(own):
        return mean, None
    if name := _tying_option(options):
        warn(
            f"the channels need lams from {min(own):.3g} to {max(own):.3g}, but with {name} they "
            f"share lam = {mean:.3g}; restore each channel on its own",
            UserWarning,
        )
        return mean, None
    lams = np.full(len(seen), mean)
    lams[channels] = own
    return mean, lams
