"""The negative binomial loss with the log link, for counts of variance mean + mean^2 / theta."""

import numpy as np

from .._kernels.elementary import exp, expm1, log1p
from .base import Array, Data
from .glm import LONGEST_STEP
from .rowwise import RowwiseLoss
from .tweedie import log_or_zero

_REACH = 300.0  # Farther than this from log b, the loss is continued as a line in u.
_ABOVE_MINUS_ONE = 2.0**-53 - 1  # The least argument of `log1p`, which rounding could pass.


class NegativeBinomialLoss(RowwiseLoss):
    """loss(u, b) = (b + theta) log(1 + mean / theta) - b u, with mean = exp(u) and b >= 0.

    theta is the `parameter`. `formula` gives the half deviance, in a form that keeps its digits
    whether b is far below theta or far above it:

        b log(b (mean + theta) / (mean (b + theta))) + theta log((mean + theta) / (b + theta)).
    """

    has_nonnegative_target = True
    has_variance_function = True
    may_be_overdispersed = True

    def __init__(self, data: Data, theta: float) -> None:
        super().__init__(data, theta=theta)
        self.parameter = theta

    def check(self) -> None:
        if (least := self.data.b.real.min()) < 0:
            raise ValueError(
                f"{self.data.name} must not be negative for loss=NegativeBinomial, got {least:g}"
            )
        super().check()

    def _one_sided(self) -> tuple[Array, str]:
        return self.weigh(self.data.b).sum(axis=1) <= 0, "no count above zero"

    def prepare(self) -> Array:
        return log_or_zero(self.data.b)

    @staticmethod
    def formula(u: float, b: float, log_b: float, theta: float) -> tuple[float, float, float]:
        near = min(max(u, log_b - _REACH) if b > 0 else u, log_b + _REACH)
        mean = exp(near)
        share = theta / (mean + theta)
        slope = share * (mean - b)
        of_count = log1p(max(theta / (b + theta) * expm1(log_b - near), _ABOVE_MINUS_ONE))
        of_theta = log1p(max((mean - b) / (b + theta), _ABOVE_MINUS_ONE))
        value = (b * of_count if b > 0 else 0.0) + theta * of_theta + slope * (u - near)
        curvature = share * (b + theta) * (mean / (mean + theta))
        # The curvature has a floor, so that a Newton step in u is at most `LONGEST_STEP`.
        return 0.0 if value < 0 else value, slope, max(curvature, abs(slope) * (1 / LONGEST_STEP))

    def information(self, u: Array, observed: bool) -> Array:
        theta, mean = self.parameter, np.exp(u)
        return theta * mean * ((self.data.b if observed else mean) + theta) / (mean + theta) ** 2

    @staticmethod
    def mean(u: Array) -> Array:
        return np.exp(u)

    def constant(self) -> float:
        b, theta = self.data.b, self.parameter
        return float(self.weigh((b + theta) * np.log1p(b / theta) - b * self.prepare()).sum())
