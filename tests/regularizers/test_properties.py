"""Properties that every exported regularizer must have."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sr3nb
from sr3nb.regularizers.base import Regularizer

from ..helpers import name_of

S = sr3nb


def _huber_value(w):
    return float(np.where(abs(w) < 1, abs(w) ** 2 / 2, abs(w) - 0.5).sum())


def _huber_prox(z, alpha):
    return z * (1 - alpha / np.maximum(abs(z), 1 + alpha))


def _scad(t, rho, a):
    middle = (2 * a * rho * t - t * t - rho**2) / (2 * (a - 1) * rho)
    return np.where(t <= rho, t, np.where(t <= a * rho, middle, (a + 1) * rho / 2))


def _within(ok):
    return np.where(ok, 0.0, np.inf)


def _norm(u):
    return np.linalg.norm(u, axis=-1)


def _sum(r):
    return lambda u: r(abs(u)).sum(axis=-1)


WEIGHTS = np.array([0.0, 1.7])
PENALTIES = [
    (S.L1, (), lambda t: t),
    (S.L0, (), lambda t: 1.0 * (t > 0)),
    (S.L2Squared, (), lambda t: t * t / 2),
    *[(S.Lp, (p,), lambda t, p=p: t**p) for p in (0.1, 0.5, 2 / 3, 0.9)],
    (S.CAD, (0.7,), lambda t: np.minimum(t, 0.7)),
    (S.MCP, (1.3,), lambda t: np.where(t < 1.3, t - t * t / 2.6, 0.65)),
    (S.SCAD, (0.5, 3.7), lambda t: _scad(t, 0.5, 3.7)),
    (S.Mixed, (0, 0.5, 2), lambda t: 0.5 * t + t * t),
    (S.Mixed, (0.3, 0.5, 2), lambda t: 0.3 * (t > 0) + 0.5 * t + t * t),
]
# Each regularizer on two entries, with its value written out for a batch of points.
CASES = [
    *[(cls(*args), _sum(r)) for cls, args, r in PENALTIES],
    *[
        (
            cls(*args, weights=WEIGHTS, positive=True),
            lambda u, r=r: r(abs(u)) @ WEIGHTS + _within((u >= 0).all(-1)),
        )
        for cls, args, r in PENALTIES
    ],
    (S.Group([3, 3]), _norm),
    (S.Group([5, 1], weights=[2, 0.5]), lambda u: abs(u) @ [0.5, 2]),
    (S.Group([0, 0], S.CAD(1.0)), lambda u: np.minimum(_norm(u), 1)),
    (S.Group([0, 0], positive=True), lambda u: _norm(u) + _within((u >= 0).all(-1))),
    (S.Group([0, 0], S.Box(1, 2)), lambda u: _within(abs(_norm(u) - 1.5) <= 0.5 + 1e-12)),
    (S.Spectral((1, 2)), _norm),
    (S.Spectral((2, 1), S.L0()), lambda u: 1.0 * (_norm(u) > 0)),
    (S.NonNegative(), lambda u: _within((u >= 0).all(-1))),
    (
        S.Box([-1, 0.5], [np.inf, 2]),
        lambda u: _within(((u >= [-1, 0.5]) & (u <= [np.inf, 2])).all(-1)),
    ),
    (S.Ball(1.5), lambda u: _within(_norm(u) <= 1.5 + 1e-12)),
    (S.Sphere(2.5), lambda u: _within(abs(_norm(u) - 2.5) <= 1e-12)),
    (S.TopK(1), lambda u: _within((u == 0).any(-1))),
    (S.FiniteSet([-1, 0, 2]), lambda u: _within(np.isin(u, [-1, 0, 2]).all(-1))),
    (
        S.Union(S.Ball(1), S.Box(2, 3)),
        lambda u: _within((_norm(u) <= 1 + 1e-12) | (abs(u - 2.5) <= 0.5).all(-1)),
    ),
    (
        S.Custom(_huber_value, _huber_prox, convex=True),
        _sum(lambda t: np.where(t < 1, t * t / 2, t - 0.5)),
    ),
]
REGULARIZERS = [case[0] for case in CASES]
AXIS = np.arange(-160, 161) / 40
ANGLES = np.linspace(0, 2 * np.pi, 2000)
POINTS = np.vstack(
    [list(itertools.product(AXIS, AXIS)), 2.5 * np.c_[np.cos(ANGLES), np.sin(ANGLES)]]
)
pairs = st.lists(st.floats(-3.9, 3.9).map(lambda t: round(t, 6)), min_size=2, max_size=2).map(
    np.array
)
alphas = st.floats(0.01, 6)


def test_every_exported_regularizer_has_a_case():
    exported = {getattr(sr3nb, name) for name in sr3nb.__all__}
    classes = {c for c in exported if isinstance(c, type) and issubclass(c, Regularizer)}
    assert classes == {type(R) for R in REGULARIZERS}


@pytest.mark.parametrize(("R", "formula"), CASES, ids=map(name_of, REGULARIZERS))
def test_prox_is_a_global_minimiser_of_the_written_value(R, formula):
    values = formula(POINTS)

    @given(pairs, alphas)
    def check(z, alpha):
        u = R.prox(z, alpha)
        assert R.value(u) == pytest.approx(formula(u), rel=1e-12)
        assert R.value(z) == pytest.approx(formula(z), rel=1e-12)
        brute = (alpha * values + ((POINTS - z) ** 2).sum(axis=1) / 2).min()
        assert alpha * formula(u) + ((u - z) ** 2).sum() / 2 <= brute + 1e-12

    check()


@pytest.mark.parametrize("R", [R for R in REGULARIZERS if R.convex], ids=name_of)
@given(pairs, pairs, alphas)
def test_convex_prox_is_firmly_nonexpansive(R, y, z, alpha):
    step = R.prox(y, alpha) - R.prox(z, alpha)
    assert step @ step <= step @ (y - z) + 1e-12


@pytest.mark.parametrize("R", [R for R in REGULARIZERS if R._penalty.is_constraint], ids=name_of)
@given(pairs)
def test_projection_is_idempotent(R, z):
    once = R.prox(z, 1.0)
    np.testing.assert_allclose(R.prox(once, 3.0), once, atol=1e-14)


@pytest.mark.parametrize("R", REGULARIZERS, ids=name_of)
def test_a_regularizer_is_an_immutable_picklable_value(R):
    copy = pickle.loads(pickle.dumps(R))
    assert copy == R
    assert hash(copy) == hash(R)
    assert sum(other == R for other in REGULARIZERS) == 1
    with pytest.raises(AttributeError, match="immutable"):
        R.weights = 2


def test_only_the_unweighted_norm_and_count_are_l1_and_l0():
    lookalikes = [S.Mixed(l1=1), S.Mixed(l0=1), S.Mixed(l1=2), S.L1(positive=True)]
    candidates = [*REGULARIZERS, *lookalikes, S.L0(weights=[1, 2])]
    assert [R for R in candidates if R._penalty.is_l1] == [S.L1(), S.Mixed(l1=1)]
    assert [R for R in candidates if R._penalty.is_l0] == [S.L0(), S.Mixed(l0=1)]


@pytest.mark.parametrize(("cls", "args"), [case[:2] for case in PENALTIES])
def test_penalties_act_on_the_modulus(cls, args):
    z = np.linspace(0, 4, 30)
    phase = np.exp(1j * np.arange(30))
    np.testing.assert_allclose(
        cls(*args).prox(z * phase, 0.7), cls(*args).prox(z, 0.7) * phase, atol=1e-12
    )
    assert cls(*args).value(z * phase) == pytest.approx(cls(*args).value(z))


@pytest.mark.parametrize("p", [0.3, 0.5, 2 / 3])
@pytest.mark.parametrize("unit", [1e-40, 1.0, 1e40])
def test_lp_prox_is_stationary_in_any_units(p, unit):
    z, alpha = unit * np.geomspace(2, 1e12, 50), unit ** (2 - p)
    u = S.Lp(p).prox(z, alpha)
    np.testing.assert_allclose(u + alpha * p * u ** (p - 1), z, rtol=1e-13)


def test_spectral_shrinks_singular_values_and_bounds_rank():
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((5, 4)) + 1j * rng.standard_normal((5, 4))
    U, s, V = np.linalg.svd(Z, full_matrices=False)
    np.testing.assert_allclose(
        S.Spectral((5, 4)).prox(Z.ravel(), 2), (U * np.maximum(s - 2, 0) @ V).ravel()
    )
    bound = S.Spectral((5, 4), S.TopK(2))
    low = bound.prox(Z, 1)
    np.testing.assert_allclose(low, U[:, :2] * s[:2] @ V[:2])
    assert (bound.value(low), bound.value(Z), S.Spectral((5, 4), S.L0()).value(low)) == (
        0,
        np.inf,
        2,
    )


def test_weights_and_groups_span_targets_but_topk_counts_within_each():
    Z = np.array([[3.0, 4.0], [1.0, -5.0], [2.0, 0.0]])
    np.testing.assert_allclose(S.L1(weights=[0, 1, 3]).prox(Z, 1), [[3, 4], [0, -4], [0, 0]])
    np.testing.assert_allclose(S.Group([0, 1, 2]).prox(Z, 1)[0], [2.4, 3.2])
    np.testing.assert_array_equal(S.TopK(1).prox(Z, 1), [[3, 0], [0, -5], [0, 0]])
    assert np.count_nonzero(S.TopK(2).prox(np.ones(5) * (1 + 2j), 1)) == 2


def test_later_changes_to_an_argument_do_not_reach_the_regularizer():
    weights = np.ones(2)
    R = S.L1(weights=weights)
    weights[:] = 5
    assert R.value([1, 1]) == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: S.Lp(1), "p must"),
        (lambda: S.CAD(0), "rho"),
        (lambda: S.SCAD(1, a=1), "a must"),
        (lambda: S.Mixed(l1=-1), "l1"),
        (lambda: S.L1(weights=[-1]), "weights"),
        (lambda: S.L1(weights=[np.nan]), "weights contains NaN"),
        (lambda: S.L1(weights=[1, 2]).value([1, 2, 3]), "weights has shape"),
        (lambda: S.L1().prox([1.0], -1), "alpha"),
        (lambda: S.Group([0.5]), "groups"),
        (lambda: S.Group([0, 1], weights=[1]), "2 groups"),
        (lambda: S.Spectral((2, 2), S.L1(weights=[1, 2])), "outer"),
        (lambda: S.Spectral((2, 2)).value([1, 2, 3]), "shape"),
        (lambda: S.Box(1, 0), "lower"),
        (lambda: S.Ball(-1), "radius"),
        (lambda: S.TopK(1.5), "k must"),
        (lambda: S.FiniteSet([]), "values"),
        (lambda: S.Union(S.L1()), "constraint"),
        (lambda: S.Custom(1, 2), "value"),
    ],
)
def test_a_bad_parameter_is_refused_by_name(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
