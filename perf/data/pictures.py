"""Pictures from scikit-image, their blurs, and the measures of a restoration's quality."""

import numpy as np
from scipy import ndimage, signal

# The paper's settings for deblurring.
DEBLUR_LAM = 0.075
DEBLUR_KAPPA = 0.25

NAMES = [
    "camera",
    "astronaut",
    "coffee",
    "chelsea",
    "coins",
    "moon",
    "text",
    "brick",
    "gravel",
    "rocket",
]


def grey(name: str, side: int = 256) -> np.ndarray:
    """Return the centre of a picture, in greys from 0 to 255."""
    from skimage import color, data

    picture = getattr(data, name)()
    picture = 255 * color.rgb2gray(picture) if picture.ndim == 3 else picture.astype(float)
    return picture[tuple(slice(max((n - side) // 2, 0), (n + side) // 2) for n in picture.shape)]


def camera(scale: float = 1.0) -> np.ndarray:
    """Return the 512 x 512 photograph `camera`, or its centre if `scale` is below 1."""
    return grey("camera", 512 - 2 * int(256 * (1 - scale)))


def gaussian_kernel() -> np.ndarray:
    """Return the paper's blur, 7 x 7 with standard deviation 2, scaled to sum to 1."""
    line = np.exp(-(np.arange(-3, 4) ** 2) / 8)
    return np.outer(line, line) / line.sum() ** 2


def blurred(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Return the periodic blur of an image, under noise of standard deviation 2."""
    noise = 2 * np.random.default_rng(0).standard_normal(image.shape)
    return ndimage.convolve(image, kernel, mode="wrap") + noise


def kernels() -> dict[str, np.ndarray]:
    """Return three kinds of blur by name, each scaled to sum to 1."""
    line = np.exp(-(np.arange(-5, 6) ** 2) / (2 * 1.6**2))
    streak = np.zeros((7, 11))
    streak[np.round(np.arange(11) * 0.6).astype(int), np.arange(11)] = 1
    found = {"Gaussian": np.outer(line, line), "box": np.ones((9, 9)), "motion": streak}
    return {name: kernel / kernel.sum() for name, kernel in found.items()}


def framed(scene: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the part of a scene's blur that a camera would frame, and that part of the scene."""
    frame = signal.fftconvolve(scene, kernel, "valid")
    inside = (
        slice((k - 1) // 2, (k - 1) // 2 + n)
        for k, n in zip(kernel.shape, frame.shape, strict=True)
    )
    return frame, scene[tuple(inside)]


def psnr(x: np.ndarray, truth: np.ndarray) -> float:
    """Return the peak signal-to-noise ratio in dB, for a peak of 255."""
    return float(10 * np.log10(255**2 / np.mean((x - truth) ** 2)))


def snr(x: np.ndarray, truth: np.ndarray) -> float:
    """Return the signal-to-noise ratio in dB, which is the paper's measure."""
    return float(20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(x - truth)))
