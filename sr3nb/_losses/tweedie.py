"""Tweedie's losses with the log link, for amounts whose variance is a power of their mean."""

import numpy as np

from .._runtime.lazy import lazy
from .base import Array, Data
from .glm import LONGEST_STEP, Evaluation, Pointwise
from .rowwise import RowwiseLoss


def _growth(rate: float, t: Array) -> Array:
    """``(exp(rate t) - 1) / rate``, which is t at a rate of 0."""
    return np.expm1(rate * t) / rate if rate else t


def pearson_dispersion(loss: RowwiseLoss, u: Array, power: float) -> float:
    """The weighted mean of ``(b - mean)^2 / mean^power``, with ``mean = exp(u)``.

    The mean deviance would be far too low where most of b is zero.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        squares = (loss.data.b * np.exp(-u) - 1) ** 2 * np.exp((2 - power) * u)
    return float(loss.weigh(squares).sum()) / (loss.data.total_weight * len(u))


class Tweedie(RowwiseLoss):
    """``mean^(2 - p) / (2 - p) - b mean^(1 - p) / (1 - p)``, with ``mean = exp(u)``.

    A term whose exponent is 0 is its limit, u, instead.
    """

    is_positive = True

    def __init__(self, data: Data, power: float) -> None:
        super().__init__(data, power=power)
        self._power, self.convex = power, power <= 2

    @property
    def _shown(self) -> str:
        return f"Tweedie({self._power:g})"

    def check(self) -> None:
        least, name = self.data.b.real.min(), self.data.name
        if least < 0 and self._power < 2:
            raise ValueError(f"{name} must not be negative for loss={self._shown}, got {least:g}")
        if least <= 0 and self._power >= 2:
            zeros = "; Tweedie(1.5) allows zeros" * bool(least == 0)
            raise ValueError(
                f"{name} must be above zero for loss={self._shown}, got {least:g}{zeros}"
            )
        super().check()

    def _one_sided(self) -> tuple[Array, str]:
        return self.weigh(self.data.b).sum(axis=1) <= 0, "no value above zero"

    @lazy
    def _sizes(self) -> tuple[Array, Array, Array]:
        """1 where b is above zero; and log(b) and b^(2 - p), with 1 in the place of a zero."""
        logs = np.log(np.where(self.data.b > 0, self.data.b, 1))
        return 1.0 * (self.data.b > 0), logs, np.exp((2 - self._power) * logs)

    def evaluate(self, u: Array) -> Pointwise:
        (present, logs, sizes), up, down = self._sizes, 2 - self._power, 1 - self._power
        t = u - logs
        rising, falling = _growth(up, t), _growth(down, t * present)
        mean, seen = sizes * (np.exp(up * t) if up else 1), present * sizes * (1 + down * falling)
        values = sizes * np.maximum(rising - falling, 0)
        slopes = mean - seen
        bends = np.maximum(up * mean - down * seen, abs(slopes) / LONGEST_STEP)
        return Pointwise(np.where(present, values, mean / up) if up > 0 else values, slopes, bends)

    def best_shift(self, u: Array, known: Evaluation | None) -> tuple[Array, Evaluation]:
        """It scales every mean alike, so it has a formula."""
        if known is not None or self._one_sided()[0].any():
            return super().best_shift(u, known)
        present, logs, _ = self._sizes

        def log_sum(exponents: Array, factors: Array) -> Array:
            exponents = np.where(factors > 0, exponents, -np.inf)
            top = exponents.max(axis=1, keepdims=True)
            return top[:, 0] + np.log((factors * np.exp(exponents - top)).sum(axis=1))

        weights = self.data.all_weights
        shift = log_sum(logs + (1 - self._power) * u, present * weights)
        shift -= log_sum((2 - self._power) * u, weights[None])
        return shift, self.at(u + shift[:, None])

    def constant(self) -> float:
        (present, logs, sizes), up, down = self._sizes, 2 - self._power, 1 - self._power
        each = (1 / up if up else logs) - (1 / down if down else logs)
        return float(self.weigh(present * sizes * each).sum())

    @staticmethod
    def mean(u: Array) -> Array:
        return np.exp(u)

    def dispersion(self, u: Array) -> float:
        return pearson_dispersion(self, u, self._power)


class Gamma(Tweedie, name="gamma"):
    """``u + b exp(-u)``, for b > 0."""

    _shown = "'gamma'"

    def __init__(self, data: Data, power: float = 2.0) -> None:
        super().__init__(data, power)
