"""Every named loss, with data that it accepts. A new loss is found here unasked."""

import numpy as np

import sr3nb
from sr3nb._losses.base import Loss

NAMES = sorted(Loss.named)


def survival(u, rng):
    """Times with many ties, of which a third are censored."""
    times = np.ceil(10 * rng.exponential(np.exp(-u)))
    return np.column_stack([times, rng.random(u.shape) < 2 / 3])


def efron(cp, u, b):
    total, (times, events) = 0, b.T
    for time in np.unique(times[events > 0]):
        at_risk = np.flatnonzero(times >= time)
        tied = (times == time) & (events > 0)
        total -= cp.sum(u[np.flatnonzero(tied)])
        for share in np.arange(tied.sum()) / tied.sum():
            total += cp.log_sum_exp(u[at_risk] + np.log(1 - share * tied[at_risk]))
    return total


def targets(loss, u, rng):
    """The first kind of response to the predictions u that the loss takes."""
    kinds = (
        u + 0.5 * rng.standard_t(3, u.shape),
        1.0 * rng.poisson(np.exp(u)),
        1.0 * (rng.random(u.shape) < 1 / (1 + np.exp(-u))),
        rng.gamma(4, np.exp(u) / 4),
    )
    special = {
        "multinomial": lambda: np.argmax([u, -u, 0 * u] + rng.gumbel(size=(3, *u.shape)), axis=0),
        "cox": lambda: survival(u, rng),
    }
    if loss in special:
        return special[loss]()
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
            "gamma": lambda: u + cp.multiply(b, cp.exp(-u)),
            "poisson": lambda: cp.exp(u) - cp.multiply(b, u),
        }[loss]()
        return cp.sum(cp.multiply(np.reshape(weights, (-1,) + (1,) * (b.ndim - 1)), entries))

    return total


WITH_FORMULA = ["least_squares", "huber", "logistic", "poisson", "gamma"]
