"""Tweedie's losses with the log link, for amounts whose variance is a power of their mean."""

import numpy as np

from .._runtime.lazy import lazy
from .base import Array, Data
from .glm import LONGEST_STEP, Evaluation, Pointwise
from .rowwise import RowwiseLoss


def _box_cox(rate: float, t: Array) -> Array:
    """Return ``(exp(rate t) - 1) / rate``, or its limit t at a rate of 0."""
    return np.expm1(rate * t) / rate if rate else t


def _log_sum_exp(exponents: Array, factors: Array) -> Array:
    """Return each target's log sum(factors exp(exponents)). A factor of 0 hides any exponent."""
    exponents = np.where(factors > 0, exponents, -np.inf)
    top = exponents.max(axis=1, keepdims=True)
    return top[:, 0] + np.log((factors * np.exp(exponents - top)).sum(axis=1))


def pearson_dispersion(loss: RowwiseLoss, u: Array, power: float) -> float:
    """Return the weighted mean of ``(b - mean)^2 / mean^power``, with ``mean = exp(u)``.

    The mean deviance, the other usual estimate, would be far too low where most of b is zero.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        pearson_terms = (loss.data.b * np.exp(-u) - 1) ** 2 * np.exp((2 - power) * u)
    return float(loss.weigh(pearson_terms).sum()) / (loss.data.total_weight * len(u))


class TweedieLoss(RowwiseLoss):
    """loss(u, b) = mean^(2 - p) / (2 - p) - b mean^(1 - p) / (1 - p), with mean = exp(u).

    p is the `power`. Where an exponent q is 0, u takes the place of mean^q / q. `evaluate` gives
    the half deviance in a form that is continuous in p: with t = u - log b, it is

        b^(2 - p) (box_cox(2 - p, t) - box_cox(1 - p, t)),

    or mean^(2 - p) / (2 - p) where b is 0.
    """

    has_nonnegative_target = True

    def __init__(self, data: Data, power: float) -> None:
        super().__init__(data, power=power)
        self._power = power
        self.convex = power <= 2

    @property
    def _display_name(self) -> str:
        return f"Tweedie({self._power:g})"

    def check(self) -> None:
        name = self.data.name
        least = self.data.b.real.min()
        if least < 0 and self._power < 2:
            raise ValueError(
                f"{name} must not be negative for loss={self._display_name}, got {least:g}"
            )
        if least <= 0 and self._power >= 2:
            hint = "; Tweedie(1.5) allows zeros" if least == 0 else ""
            raise ValueError(
                f"{name} must be above zero for loss={self._display_name}, got {least:g}{hint}"
            )
        super().check()

    def _one_sided(self) -> tuple[Array, str]:
        return self.weigh(self.data.b).sum(axis=1) <= 0, "no value above zero"

    @lazy
    def _functions_of_b(self) -> tuple[Array, Array, Array]:
        """The indicator of b > 0, log(b) and b^(2 - p). The last two take 1 in place of a zero."""
        positive = self.data.b > 0
        log_b = np.log(np.where(positive, self.data.b, 1))
        return positive.astype(float), log_b, np.exp((2 - self._power) * log_b)

    def evaluate(self, u: Array) -> Pointwise:
        positive, log_b, b_power = self._functions_of_b
        q2, q1 = 2 - self._power, 1 - self._power
        t = u - log_b
        first, second = _box_cox(q2, t), _box_cox(q1, t * positive)
        expected = b_power * (np.exp(q2 * t) if q2 else 1)  # mean^(2 - p)
        observed = positive * b_power * (1 + q1 * second)  # b mean^(1 - p)
        values = b_power * np.maximum(first - second, 0)
        if q2 > 0:  # Only these powers allow b = 0.
            values = np.where(positive, values, expected / q2)
        slopes = expected - observed
        curvatures = np.maximum(q2 * expected - q1 * observed, abs(slopes) / LONGEST_STEP)
        return Pointwise(values, slopes, curvatures)

    def best_shift(self, u: Array, known: Evaluation | None) -> tuple[Array, Evaluation]:
        """Use the closed form exp(c) = sum(weights b mean^(1 - p)) / sum(weights mean^(2 - p)).

        A `known` evaluation comes from a step that has nearly kept the best intercept, and
        Newton's method starts from there instead.
        """
        if known is not None or self._one_sided()[0].any():
            return super().best_shift(u, known)
        positive, log_b, _ = self._functions_of_b
        weights = self.data.all_weights
        shift = _log_sum_exp(log_b + (1 - self._power) * u, positive * weights)
        shift -= _log_sum_exp((2 - self._power) * u, weights[None])
        return shift, self.at(u + shift[:, None])

    def constant(self) -> float:
        positive, log_b, b_power = self._functions_of_b
        q2, q1 = 2 - self._power, 1 - self._power
        factors = (1 / q2 if q2 else log_b) - (1 / q1 if q1 else log_b)
        return float(self.weigh(positive * b_power * factors).sum())

    @staticmethod
    def mean(u: Array) -> Array:
        return np.exp(u)

    def dispersion(self, u: Array) -> float:
        return pearson_dispersion(self, u, self._power)


class GammaLoss(TweedieLoss, name="gamma"):
    """loss(u, b) = u + b exp(-u), for b > 0: Tweedie's loss at the power 2."""

    _display_name = "'gamma'"

    def __init__(self, data: Data, power: float = 2.0) -> None:
        super().__init__(data, power)
