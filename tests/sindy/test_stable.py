import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

pysindy = pytest.importorskip("pysindy")

import cvxpy as cp

import sr3nb
from perf.data.dynamics import LORENZ, MEAN_FIELD, SYSTEMS, System, escapes, rates, record
from perf.harness import peak_bytes
from sr3nb._inputs.memory import TooLarge
from sr3nb._models.dynamics import stable_fit
from sr3nb._models.dynamics.library import Library
from sr3nb._models.dynamics.stability import LyapunovBarrier, TrappingBarrier
from sr3nb._runtime import limits
from sr3nb.sindy import SR3Optimizer, StableOptimizer

from ..helpers import name_of

T, X = record(SYSTEMS["Lorenz"], 0.01, 0)
STATES = np.random.default_rng(0).standard_normal((200, 3))
THETA = rates(np.eye(10), STATES.T).T
unfit = pytest.mark.filterwarnings("ignore:the model is stable")


def fitted(optimizer, t=T, x=X, library=None):
    return pysindy.SINDy(optimizer, library).fit(x, t=t)


def jacobian(model, state):
    """By central differences, which are exact for a quadratic."""
    steps = np.eye(len(state))
    return np.asarray(model.predict(state + steps) - model.predict(state - steps)).T / 2


def assert_trapped(model):
    optimizer, n = model.optimizer, len(model.optimizer.coef_)
    linear = jacobian(model, np.zeros(n))
    bends = np.array([jacobian(model, e) - linear for e in np.eye(n)])
    assert_allclose(
        sum(bends.transpose(order) for order in itertools.permutations(range(3))), 0, atol=1e-8
    )
    A = jacobian(model, optimizer.centre_)
    assert_allclose(np.linalg.eigvalsh(A + A.T) / 2, optimizer.eigenvalues_, atol=1e-8)
    assert optimizer.eigenvalues_.max() <= optimizer.gamma + 1e-8
    centre = cp.Variable(n)
    A = linear + sum(centre[j] * bends[j] for j in range(n))
    assert (
        cp.Problem(cp.Minimize(cp.lambda_max((A + A.T) / 2)), [cp.norm(centre) <= 1e4]).solve(
            cp.CLARABEL
        )
        <= optimizer.gamma + 1e-5
    )
    outward = np.random.default_rng(0).standard_normal((500, n))
    outward *= (1.001 * optimizer.radius_ + 1e-3) / np.linalg.norm(outward, axis=1, keepdims=True)
    assert (
        np.einsum("ij,ij->i", outward, np.asarray(model.predict(optimizer.centre_ + outward))) < 0
    ).all()


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_terms_come_back_exactly_under_noise(name):
    model, truth = (
        fitted(StableOptimizer(), *record(SYSTEMS[name], 0.01, 7)),
        SYSTEMS[name].coefficients,
    )
    assert_array_equal(model.coefficients() != 0, truth != 0)
    assert_allclose(model.coefficients(), truth, rtol=0.15)
    assert_trapped(model)
    assert pickle.loads(pickle.dumps(model.optimizer)).radius_ == model.optimizer.radius_


@pytest.mark.parametrize(("growth", "lam"), [(0.1, 0.005), (0.05, 1e-4)])
def test_a_slow_growth_keeps_its_limit_cycle_even_on_the_threshold(growth, lam):
    truth = np.where(MEAN_FIELD == 0.3, growth, MEAN_FIELD)
    t, x = record(System(truth, (0.01, -0.01, 1e-4), 10 / growth), 0.01, 0)
    assert_array_equal(fitted(StableOptimizer(lam), t, x).coefficients() != 0, truth != 0)


def test_a_warning_says_when_gamma_is_too_strict():
    y = STATES[:, :2] @ [[-0.02, 5], [-5, -0.02]]
    with pytest.warns(UserWarning, match="more slowly than gamma"):
        StableOptimizer(1e-6).fit(STATES[:, :2], y)
    assert_allclose(
        StableOptimizer(1e-6, gamma=-0.01).fit(STATES[:, :2], y).eigenvalues_.real, -0.02
    )


@unfit
def test_states_at_rest_get_a_stable_model():
    assert fitted(StableOptimizer(), T, 1 + 0 * X).optimizer.eigenvalues_.max() <= -0.1


@pytest.mark.parametrize(
    ("lam", "regularizer"),
    [
        (0.1, "l1"),
        (0.1, sr3nb.CAD(0.1)),
        (0, sr3nb.TopK(3)),
        (np.full((3, 10), 0.01), "weighted_l0"),
    ],
    ids=name_of,
)
def test_other_regularizers_find_the_lorenz_terms(lam, regularizer):
    assert_array_equal(fitted(StableOptimizer(lam, regularizer)).coefficients() != 0, LORENZ != 0)


@unfit
def test_lam_and_weights_take_effect():
    assert fitted(StableOptimizer(0)).complexity == 27  # x^2 in x' and the like cannot be
    assert_array_equal(fitted(StableOptimizer(1e9)).coefficients() != 0, np.eye(3, 10, 1))
    lams = np.full((3, 10), 0.005)
    lams[0, 0] = 0
    assert fitted(StableOptimizer(lams, "weighted_l0")).coefficients()[0, 0] != 0
    y = THETA @ LORENZ.T
    y[:50] += 100
    assert_allclose(StableOptimizer().fit(THETA, y, np.arange(200) >= 50).coef_, LORENZ, atol=1e-9)


@pytest.mark.parametrize("options", [{"include_bias": False}, {"interaction_only": True}])
def test_a_library_without_the_constant_or_the_squares_gives_a_trapped_model(options):
    model = fitted(StableOptimizer(), library=pysindy.PolynomialLibrary(2, **options))
    assert model.complexity == 7
    assert_trapped(model)


@unfit
@pytest.mark.parametrize("seed", range(3))
def test_a_short_noisy_record_stays_bounded_where_the_plain_fit_blows_up(seed):
    t, x = record(SYSTEMS["Lorenz"]._replace(duration=0.5), 0.05, seed)
    starts = 100 * np.random.default_rng(0).standard_normal((100 if seed == 0 else 5, 3))
    plain, model = fitted(SR3Optimizer(), t, x), fitted(StableOptimizer(), t, x)
    assert any(escapes(plain.coefficients(), start, 1, 1e5) for start in starts)
    assert_trapped(model)
    centre, radius = model.optimizer.centre_, model.optimizer.radius_
    for start in starts:
        bound = max(np.linalg.norm(start - centre), radius) + np.linalg.norm(centre)
        assert not escapes(model.coefficients(), start, 0.2, 1.001 * bound)


@unfit
@pytest.mark.parametrize("gamma", [-0.1, -3])
def test_at_its_centre_the_fit_is_the_best_stable_one(gamma):
    y = THETA @ np.random.default_rng(1).standard_normal((10, 3))
    optimizer, library = StableOptimizer(0, gamma=gamma).fit(THETA, y), Library(THETA, 3)
    W = cp.Variable((3, 10))
    A = W @ library.jacobian(optimizer.centre_)
    rules = [
        library.energy_constraints() @ W.flatten("C") == 0,
        cp.lambda_max((A + A.T) / 2) <= gamma,
    ]
    least = cp.Problem(cp.Minimize(cp.sum_squares(THETA @ W.T - y)), rules).solve(cp.CLARABEL)
    assert ((THETA @ optimizer.coef_.T - y) ** 2).sum() == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("kind", [TrappingBarrier, LyapunovBarrier])
def test_the_barriers_derivatives_match_finite_differences(kind):
    rng, library = np.random.default_rng(0), Library(THETA, 3)
    W, moves = rng.standard_normal((3, 10)) - 9 * library.diagonal, rng.standard_normal((4, 3, 10))
    barrier = kind(library, -0.1)

    def at(v):
        return W + np.tensordot(v[:4], moves, 1), 0.3 + v[4:]

    gradient, hessian = barrier.derivatives(*at(np.zeros(7)), moves)
    for i, h in enumerate(1e-6 * np.eye(7)):
        assert (barrier.value(*at(h)) - barrier.value(*at(-h))) / 2e-6 == pytest.approx(
            gradient[i], abs=1e-7
        )
        slopes = [barrier.derivatives(*at(each), moves)[0] for each in (h, -h)]
        assert_allclose((slopes[0] - slopes[1]) / 2e-6, hessian[i], atol=1e-7)


def test_a_stable_linear_model_is_left_alone_however_far_from_normal():
    W = np.array([[2.0, -1, 30, 0], [0, 0, -0.5, 0], [0, 4, 0, -2]])
    optimizer = StableOptimizer().fit(THETA[:, :4], THETA[:, :4] @ W.T)
    assert_allclose(optimizer.coef_, W, atol=1e-9)
    assert_allclose(optimizer.eigenvalues_, [-2, -1, -0.5])
    assert_allclose(W @ np.r_[1, optimizer.centre_], 0, atol=1e-9)


def test_a_model_that_could_not_be_made_stable_is_refused(monkeypatch):
    def unchanged(misfit, barrier, support, W):
        return stable_fit.CentredModel(W, np.zeros(len(W)))

    monkeypatch.setattr(stable_fit, "_stabilized", unchanged)
    with pytest.raises(ValueError, match="no stable model was found: an eigenvalue of 0.5"):
        StableOptimizer().fit(STATES, 0.5 * STATES)


@pytest.mark.parametrize("L", [[[0.5, 3], [-1, 0.2]], [[1, 4], [0.5, -3]], [[0.5, 1], [0.3, 0.6]]])
def test_an_unstable_linear_model_gives_way_to_the_nearest_stable_one(L):
    x = STATES[:, :2]
    y = x @ np.transpose(L)

    def squares(w):
        return ((x @ w.reshape(2, 2).T - y) ** 2).mean()

    def hurwitz(w):
        M = w.reshape(2, 2) + 0.1 * np.eye(2)
        return -np.trace(M), np.linalg.det(M)

    starts, rules = (
        np.random.default_rng(0).standard_normal((10, 4)),
        {"type": "ineq", "fun": hurwitz},
    )
    least = min(fit.fun for w in starts if (fit := minimize(squares, w, constraints=rules)).success)
    with pytest.warns(UserWarning, match="the model is stable, but"):
        W = StableOptimizer().fit(x, y).coef_
    assert np.linalg.eigvals(W).real.max() <= -0.1 + 1e-8
    assert squares(W) == pytest.approx(least, rel=1e-3)


@unfit
def test_only_the_damping_that_is_needed_is_added():
    L = np.array([[0, 10.0, 0], [-10, 0, 0], [0, 0, 0]])
    optimizer = StableOptimizer().fit(STATES, STATES @ L.T + STATES[::-1])
    assert optimizer.complexity == 4
    assert_allclose(optimizer.eigenvalues_.real, -0.1, atol=1e-4)
    with pytest.warns(UserWarning, match="needs more terms than TopK"):
        StableOptimizer(regularizer=sr3nb.TopK(1)).fit(STATES, STATES @ L.T)


@unfit
@pytest.mark.parametrize("rows", [1, 4, 12])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_the_model_is_stable_and_conserves_energy_on_any_data(rows, unit):
    rng = np.random.default_rng(rows)
    x, y = unit * (2 + rng.standard_normal((2, rows, 3)))
    for library in Library(theta := rates(np.eye(10), x.T).T, 3), Library(x, 3):
        optimizer = StableOptimizer().fit(theta if library.pairs else x, y)
        A = optimizer.coef_ @ library.jacobian(optimizer.centre_)
        assert np.linalg.eigvals((A + A.T) / 2 if library.pairs else A).real.max() <= -0.1 + 1e-8
        assert_allclose(library.energy_constraints() @ optimizer.coef_.ravel(), 0, atol=1e-8)


def test_what_is_not_supported_is_named():
    for library in (
        pysindy.PolynomialLibrary(3),
        pysindy.FourierLibrary(),
        pysindy.PolynomialLibrary(1) + pysindy.FourierLibrary(),
    ):
        with pytest.raises(ValueError, match="PolynomialLibrary of degree 1 or 2"):
            fitted(StableOptimizer(), library=library)
    with pytest.raises(ValueError, match="no control input"):
        pysindy.SINDy(StableOptimizer(), pysindy.PolynomialLibrary(1)).fit(X, t=T, u=np.sin(T))
    for gamma in 0, np.nan:
        with pytest.raises(ValueError, match="gamma must be"):
            StableOptimizer(gamma=gamma)
    with pytest.raises(ValueError, match="regularizer must only choose"):
        StableOptimizer(regularizer="l2")
    with pytest.raises(ValueError, match=r"reg_weight_lam has shape \(10, 3\)"):
        fitted(StableOptimizer(np.ones((10, 3)), "weighted_l0"))
    with pytest.raises(TypeError, match="y must be real"):
        StableOptimizer().fit(STATES, 1j * STATES)


@pytest.mark.parametrize(("states", "terms"), [(60, 1891), (500, 501)])
def test_too_many_states_are_refused(monkeypatch, states, terms):
    monkeypatch.setattr(limits, "memory_limit", lambda: 64e9)
    with pytest.raises(TooLarge, match=f"{states} states with a library of {terms:,} .* fewer"):
        StableOptimizer().fit(np.ones((5, terms)), np.ones((5, states)))


@pytest.mark.parametrize(("states", "degree"), [(8, 2), (20, 1)])
def test_the_memory_estimate_is_a_little_above_the_peak(monkeypatch, states, degree):
    x = np.random.default_rng(0).standard_normal((100, states))
    theta = np.asarray(pysindy.PolynomialLibrary(degree).fit_transform(x))
    StableOptimizer().fit(theta, -x)  # loads the kernels
    peak = peak_bytes(lambda: StableOptimizer().fit(theta, -x))
    monkeypatch.setattr(limits, "memory_limit", lambda: 2 * peak)
    assert StableOptimizer().fit(theta, -x).complexity == states
    monkeypatch.setattr(limits, "memory_limit", lambda: peak)
    with pytest.raises(TooLarge):
        StableOptimizer().fit(theta, -x)
