"""Every named loss, with data that it accepts. A new loss is found here unasked."""

import numpy as np

import sr3nb
from sr3nb._terms.base import DataTerm

NAMES = sorted(DataTerm.named)


def targets(loss, u, rng):
    """The first kind of response to the predictions u that the loss takes."""
    kinds = (
        u + 0.5 * rng.standard_t(3, u.shape),
        1.0 * rng.poisson(np.exp(u)),
        1.0 * (rng.random(u.shape) < 1 / (1 + np.exp(-u))),
        rng.gamma(4, np.exp(u) / 4),
    )
    for b in kinds:
        try:
            sr3nb.Problem(np.ones((len(b), 1)), b, loss=loss)
        except ValueError:
            continue
        return b
    raise AssertionError(f"loss={loss!r} takes none of the kinds of response; add its kind")


def formula(loss, b, weights=1.0):
    """The loss for CVXPY, written out."""

    def total(cp, u):
        entries = {
            "least_squares": lambda: cp.square(u - b) / 2,
            "huber": lambda: cp.huber(u - b, 1.35) / 2,
            "logistic": lambda: cp.logistic(u) - cp.multiply(b, u),
            "poisson": lambda: cp.exp(u) - cp.multiply(b, u),
        }[loss]()
        return cp.sum(cp.multiply(np.reshape(weights, (-1,) + (1,) * (b.ndim - 1)), entries))

    return total


WITH_FORMULA = ["least_squares", "huber", "logistic", "poisson"]
