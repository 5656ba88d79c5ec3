"""The compiled losses against their textbook formulas, in decimal arithmetic."""

import decimal
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sr3nb
from sr3nb._losses.glm import Move
from sr3nb._losses.rowwise import RowwiseLoss
from sr3nb._runtime import costs
from sr3nb._solvers.build import build_task

from .losses import NAMES, targets

GLM_NAMES = [name for name in NAMES if name != "least_squares"]
PREDICTORS = [-1400, -740, -700, -40, -3, -1e-9, 0, 0.4, 2, 37, 700, 720, 1500]


@pytest.fixture(autouse=True)
def many_digits():
    with decimal.localcontext(prec=400):  # enough for 1 + exp(-740)
        yield


def bound(loss, b, **options):
    return build_task(np.ones((len(b), 1)), b, loss=loss, **options).loss


def tweedie(p):
    """The half deviance and its slope, for 1 < p < 2 or p > 2."""
    q2, q1 = 2 - Decimal(p), 1 - Decimal(p)

    def exact(u, b):
        high, low = (q2 * u).exp(), b * (q1 * u).exp()
        least = (q2 * b.ln()).exp() * (1 / q2 - 1 / q1) if b else 0
        return high / q2 - low / q1 - least, high - low

    return exact


def logistic(u, b):
    entropy = -sum(p * p.ln() for p in (b, 1 - b) if p)
    return (1 + u.exp()).ln() - b * u - entropy, 1 / (1 + (-u).exp()) - b


def poisson(u, b):
    return u.exp() - b * u - (b - b * b.ln() if b else 0), u.exp() - b


def negative_binomial(theta):
    def exact(u, b):
        mean = u.exp()
        value = (b + theta) * ((mean + theta) / (b + theta)).ln() - (b * (u - b.ln()) if b else 0)
        return value, theta * (mean - b) / (mean + theta)

    return exact


def gamma(u, b):
    return u + b * (-u).exp() - 1 - b.ln(), 1 - b * (-u).exp()


def huber(u, b):
    r, delta = u - b, Decimal.from_float(1.35)
    if abs(r) <= delta:
        return r * r / 2, r
    return delta * (abs(r) - delta / 2), delta.copy_sign(r)


@pytest.mark.parametrize(
    ("loss", "exact", "responses"),
    [
        ("logistic", logistic, [0, 1e-9, 0.3, 1]),
        ("poisson", poisson, [0, 3, 1e9]),
        ("gamma", gamma, [1e-30, 0.5, 1e9]),
        (sr3nb.Tweedie(1.5), tweedie(1.5), [0, 1e-30, 0.5, 1e9]),
        (sr3nb.Tweedie(3), tweedie(3), [1e-30, 0.5, 1e9]),
        ("huber", huber, [-1e20, 0.5]),
        (sr3nb.NegativeBinomial(2), negative_binomial(2), [0, 3, 1e3]),
    ],
    ids=["logistic", "poisson", "gamma", "tweedie 1.5", "tweedie 3", "huber", "negative binomial"],
)
def test_values_and_slopes_are_exact_even_where_exp_overflows_or_underflows(loss, exact, responses):
    u, b = (part.ravel().astype(float) for part in np.meshgrid(PREDICTORS, responses))
    wanted = np.array([exact(Decimal(p), Decimal(q)) for p, q in zip(u, b, strict=True)], float)
    compiled = bound(loss, b)
    found = compiled.half_deviances(u[None]), compiled.at(u[None]).derivatives.slopes[0]
    assert_allclose(np.transpose(found), wanted, rtol=1e-12, atol=1e-320)


def test_the_multinomial_loss_keeps_the_digits_of_a_confident_row():
    u = np.array([[0, 0, 0], [50, 0, 1], [0, 700, 0], [2000, 0, 2000], [-800, 3, 0], [1, 0, 2.0]])
    labels = np.array([0, 0, 1, 2, 0, 1])
    values, slopes = [], []
    for row, label in zip(u, labels, strict=True):
        odds = [Decimal(entry).exp() for entry in row]
        values.append((sum(odds) / odds[label]).ln())
        slopes.append([each / sum(odds) - int(k == label) for k, each in enumerate(odds)])
    loss = bound("multinomial", labels)
    assert_allclose(loss.half_deviances(u.T), np.array(values, float), rtol=1e-13)
    assert_allclose(loss.at(u.T).derivatives.slopes.T, np.array(slopes, float), rtol=1e-13)


@pytest.mark.parametrize("name", GLM_NAMES)
@pytest.mark.parametrize("threads", [1, 3])
def test_the_sums_of_one_pass_are_those_of_its_arrays(name, threads, monkeypatch):
    monkeypatch.setattr(costs, "LOSS_ENTRIES_PER_THREAD", 1)
    rng, m = np.random.default_rng(0), 1001
    weights = rng.integers(3, size=m) * 0.7
    b = targets(name, rng.standard_normal(m), rng)
    loss = bound(name, b, sample_weight=weights, n_threads=threads).regularized()
    u, du = rng.standard_normal((2, loss.data.width, m))
    shifts = rng.standard_normal(len(u)) * (not loss.is_shift_invariant)
    point, h = loss.after(Move(u, shifts, 0.3, du)), 1e-6
    slopes, curvatures, _ = point.derivatives
    assert_allclose(point.u, u + 0.3 * du + shifts[:, None], atol=1e-14)
    assert_allclose(point.slope_sums, slopes.sum(axis=1), atol=1e-10)
    assert_allclose(point.slope_sizes, abs(slopes).sum(axis=1))
    assert_allclose(point.curvature_sums, curvatures.sum(axis=1))
    assert point.slope_along == pytest.approx((slopes * du).sum())
    change = loss.at(point.u + h * du).value - loss.at(point.u - h * du).value
    assert point.slope_along == pytest.approx(change / (2 * h), rel=1e-6)
    if loss.sums_over_rows:
        assert loss.half_deviance(point) == pytest.approx(loss.half_deviances(point.u) @ weights)


@pytest.mark.parametrize("name", ["logistic", "poisson", "gamma", "huber"])
@pytest.mark.parametrize(("fit_intercept", "most"), [(False, 1.4), (True, 2)])
def test_a_step_mostly_evaluates_the_loss_once(name, fit_intercept, most, monkeypatch):
    """With an intercept, the count includes the searches for it at the start and at the end."""
    rng, moves, after = np.random.default_rng(0), [], RowwiseLoss.after
    A = rng.standard_normal((400, 60)) + 0.9 * rng.standard_normal((400, 1))
    A += np.roll(A, 1, axis=1)
    b = targets(name, A[:, 0] / 4 - 1, rng)
    options = {"loss": name, "fit_intercept": fit_intercept, "linear_solver": "cg"}
    problem = sr3nb.Problem(A, b, kappa=1, **options)
    monkeypatch.setattr(RowwiseLoss, "after", lambda *given: moves.append(0) or after(*given))
    steps = problem.solve(lam=1, tol=1e-7).n_iter
    assert steps > 40
    assert len(moves) < most * steps


@pytest.mark.parametrize("seed", [0, 3, 7])
def test_a_line_search_far_from_the_quadratic_model_takes_few_steps(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((120, 12))
    b = 1e-6 * rng.gamma(2, np.exp(0.7 * A[:, :3].sum(axis=1)) / 2)
    problem = sr3nb.Problem(A, b, loss="gamma")
    assert problem.solve(lam=problem.lam_max() / 10).n_iter < 100
