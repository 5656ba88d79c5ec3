"""Tweedie's losses with the log link, for amounts whose variance is a power of their mean."""

import numpy as np

from .._kernels.elementary import exp, expm1
from .._kernels.jit import inlined
from .base import Array, Data
from .glm import LONGEST_STEP, Evaluation
from .rowwise import RowwiseLoss


def log_or_zero(b: Array) -> Array:
    """Return log(b), with 0 where b is 0."""
    return np.log(np.where(b > 0, b, 1))


@inlined
def _box_cox(rate: float, t: float, factor: float, grown: float) -> float:
    """Return ``factor (exp(rate t) - 1) / rate``, or its limit at a rate of 0.

    `grown` is ``factor exp(rate t)``, which may be finite where the exponential alone is not.
    """
    change = grown - factor if rate * t > 1 else factor * expm1(rate * t)
    return change * (1 / rate) if rate else factor * t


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

    p is the `parameter`. Where an exponent q is 0, u takes the place of mean^q / q. `formula` gives
    the half deviance in a form continuous in p: with t = u - log b, it is

        b^(2 - p) (box_cox(2 - p, t) - box_cox(1 - p, t)),

    where box_cox(q, t) = (exp(q t) - 1) / q. Where b is 0, it is mean^(2 - p) / (2 - p).
    """

    has_nonnegative_target = True
    has_variance_function = True

    def __init__(self, data: Data, power: float) -> None:
        super().__init__(data, power=power)
        self.parameter = power
        self.convex = power <= 2

    @property
    def _display_name(self) -> str:
        return f"Tweedie({self.parameter:g})"

    def check(self) -> None:
        name = self.data.name
        least = self.data.b.real.min()
        if least < 0 and self.parameter < 2:
            raise ValueError(
                f"{name} must not be negative for loss={self._display_name}, got {least:g}"
            )
        if least <= 0 and self.parameter >= 2:
            hint = "; Tweedie(1.5) allows zeros" if least == 0 else ""
            raise ValueError(
                f"{name} must be above zero for loss={self._display_name}, got {least:g}{hint}"
            )
        super().check()

    def _one_sided(self) -> tuple[Array, str]:
        return self.weigh(self.data.b).sum(axis=1) <= 0, "no value above zero"

    def prepare(self) -> Array:
        return log_or_zero(self.data.b)

    @staticmethod
    def formula(u: float, b: float, log_b: float, power: float) -> tuple[float, float, float]:
        q2, q1 = 2 - power, 1 - power
        t = u - log_b
        b_power = exp(q2 * log_b)
        expected = exp(q2 * u)  # mean^(2 - p)
        observed = exp(log_b + q1 * u) if b > 0 else 0.0  # b mean^(1 - p)
        if observed == np.inf:  # It outgrows `expected`, and inf - inf would be NaN.
            return np.inf, -np.inf, np.inf
        value = _box_cox(q2, t, b_power, expected) - _box_cox(q1, t, b_power, observed)
        value = value if b > 0 else expected * (1 / q2)
        slope = expected - observed
        curvature = max(q2 * expected - q1 * observed, abs(slope) * (1 / LONGEST_STEP))
        return 0.0 if value < 0 else value, slope, curvature

    def best_shift(self, u: Array, known: Evaluation | None) -> tuple[Array, Evaluation]:
        """Use the closed form exp(c) = sum(weights b mean^(1 - p)) / sum(weights mean^(2 - p)).

        A `known` evaluation comes from a step that has nearly kept the best intercept, and
        Newton's method starts from there instead.
        """
        if known is not None or self._one_sided()[0].any():
            return super().best_shift(u, known)
        positive, log_b = self.data.b > 0, self.prepare()
        weights = self.data.all_weights
        shift = _log_sum_exp(log_b + (1 - self.parameter) * u, positive * weights)
        shift -= _log_sum_exp((2 - self.parameter) * u, weights[None])
        return shift, self.at(u, shift)

    def constant(self) -> float:
        positive, log_b = self.data.b > 0, self.prepare()
        q2, q1 = 2 - self.parameter, 1 - self.parameter
        factors = (1 / q2 if q2 else log_b) - (1 / q1 if q1 else log_b)
        return float(self.weigh(positive * np.exp(q2 * log_b) * factors).sum())

    def information(self, u: Array, observed: bool) -> Array:
        p, ratios = self.parameter, self.data.b * np.exp(-u) if observed and self.convex else 1
        return np.exp((2 - p) * u) * (2 - p + (p - 1) * ratios)

    @staticmethod
    def mean(u: Array) -> Array:
        return np.exp(u)

    def dispersion(self, u: Array) -> float:
        return pearson_dispersion(self, u, self.parameter)


class GammaLoss(TweedieLoss, name="gamma"):
    """loss(u, b) = u + b exp(-u), for b > 0: Tweedie's loss at the power 2."""

    _display_name = "'gamma'"

    def __init__(self, data: Data, power: float = 2.0) -> None:
        super().__init__(data, power)

    @staticmethod
    def formula(u: float, b: float, log_b: float, power: float) -> tuple[float, float, float]:
        """Return Tweedie's formula at the power 2, where it takes one exponential and not five."""
        slope = -expm1(log_b - u)
        return u - log_b - slope, slope, max(1 - slope, slope * (1 / LONGEST_STEP))
