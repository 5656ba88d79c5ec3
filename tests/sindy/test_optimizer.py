import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

pysindy = pytest.importorskip("pysindy")

import sr3nb
from perf.data.dynamics import LORENZ, SYSTEMS, System, record
from perf.data.dynamics import rates as true_rates
from sr3nb._inputs.memory import TooLarge
from sr3nb._runtime import limits
from sr3nb.sindy import SR3Optimizer, StableOptimizer

from ..helpers import l1, name_of, optimum, regression

TIGHT = {"tol": 1e-12, "max_iter": 10_000}
shrunk = pytest.mark.filterwarnings("ignore:.* over twice the squared error")


def lorenz(_, s):
    return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]


@pytest.fixture(scope="module")
def trajectory():
    t = np.arange(0, 10, 0.005)
    x = solve_ivp(lorenz, (0, 10), [-8, 8, 27], t_eval=t, rtol=1e-10, atol=1e-10).y.T
    return t, x, np.array(lorenz(0, x.T)).T


@pytest.mark.parametrize("regularizer", ["L0", sr3nb.CAD(0.1), sr3nb.MCP(0.1)], ids=name_of)
def test_lorenz_is_recovered_printed_and_simulated(trajectory, regularizer, capsys):
    t, x, rates = trajectory
    model = pysindy.SINDy(optimizer=SR3Optimizer(0.05, regularizer)).fit(x, t=t, x_dot=rates)
    assert_array_equal(model.coefficients() != 0, LORENZ != 0)
    assert_allclose(model.coefficients(), LORENZ, atol=1e-6)
    model.print()
    assert "28.000 x0" in capsys.readouterr().out
    assert model.complexity == 7
    assert_allclose(model.predict(x), rates, atol=1e-4)
    assert_allclose(model.simulate(x[0], t[:100]), x[:100], atol=1e-4)


@pytest.mark.parametrize("where", ["rates", "states", "both"])
@pytest.mark.parametrize("size", [1, 30])
def test_lorenz_is_recovered_with_a_tenth_of_the_rows_corrupted(trajectory, where, size):
    t, x, rates = (array.copy() for array in trajectory)
    rng = np.random.default_rng(0)
    bad = rng.permutation(len(t)) < len(t) // 10
    x[bad] += (where != "rates") * size * rng.standard_normal((bad.sum(), 3))
    rates[bad] += (where != "states") * 10 * size * rng.standard_normal((bad.sum(), 3))
    optimizer = SR3Optimizer(0.05, trimming_fraction=0.1)
    pysindy.SINDy(optimizer=optimizer).fit(x, t=t, x_dot=rates)
    assert_array_equal(optimizer.trimming_array == 0, bad)
    assert_allclose(optimizer.coef_, LORENZ, atol=1e-6)


def test_the_optimizer_works_inside_an_ensemble(trajectory):
    t, x, _ = trajectory
    ensemble = pysindy.EnsembleOptimizer(SR3Optimizer(0.05), bagging=True, n_models=3)
    assert_allclose(pysindy.SINDy(optimizer=ensemble).fit(x, t=t).coefficients(), LORENZ, atol=0.2)


@pytest.mark.parametrize("name", ["l1", "L2", "weighted_l1", "weighted_l2"])
@pytest.mark.parametrize(("m", "normalize"), [(40, False), (40, True), (9000, False)])
@shrunk
def test_the_optimum_is_pysindys(name, m, normalize):
    A, b, _ = regression(m, k=2)
    lam = np.arange(24).reshape(2, 12) / 20 if "weighted" in name else 0.3
    options = {"relax_coeff_nu": 0.4, "normalize_columns": normalize}
    theirs = pysindy.SR3(lam, name, **options, **TIGHT).fit(A, b)
    ours = SR3Optimizer(lam, name, **options).fit(A, b)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert_allclose(ours.coef_full_, theirs.coef_full_, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_with_l0_the_objective_is_no_worse(seed):
    A, b, _ = regression(16, k=2, noise=1, seed=seed)

    def objective(fit):
        x, w = fit.coef_full_.T, fit.coef_.T
        return ((A @ x - b) ** 2).sum() / 2 + 0.2 * np.count_nonzero(w) + ((x - w) ** 2).sum() / 2

    theirs = objective(pysindy.SR3(0.2, **TIGHT).fit(A, b))
    assert objective(SR3Optimizer(0.2).fit(A, b)) <= theirs * (1 + 1e-9)


@pytest.mark.filterwarnings("ignore:Target format")
@pytest.mark.parametrize("order", ["target", "feature"])
def test_equalities_give_pysindys_x_and_hold_for_the_sparse_coefficients(order):
    A, b, _ = regression(k=2)
    E, e = regression(3, 24, seed=1)[:2]
    options = {"constraint_rhs": e, "constraint_order": order, "equality_constraints": True}
    theirs = pysindy.ConstrainedSR3(0.5, "l1", constraint_lhs=E.copy(), **options, **TIGHT).fit(
        A, b
    )
    ours = SR3Optimizer(0.5, "l1", constraint_lhs=E, **options).fit(A, b)
    assert_allclose(ours.coef_full_, theirs.coef_full_, atol=1e-6)
    assert abs(E @ ours.coef_.ravel("C" if order == "target" else "F") - e).max() < 1e-10
    assert not ours.ind_.all()


@shrunk
def test_mixed_constraints_reach_cvxpys_optimum():
    A, b, _ = regression(k=2)
    E, e = regression(5, 24, seed=1)[:2]
    kinds = {"equality_constraints": True, "inequality_constraints": True}
    ours = SR3Optimizer(
        0.5, sr3nb.L1(), constraint_lhs=E, constraint_rhs=e, constraint_separation_index=4, **kinds
    ).fit(A, b)

    def rules(x):
        return [E[:4] @ x.flatten(order="F") <= e[:4], E[4:] @ x.flatten(order="F") == e[4:]]

    assert ours.result_.objective == pytest.approx(
        optimum(A, b, None, 1, l1(0.5), constraints=rules)
    )
    assert (E @ ours.coef_.ravel() <= e + 1e-10).all()


def test_every_argument_of_pysindys_optimizers_is_accepted():
    theirs = {*pysindy.SR3().get_params(), *pysindy.ConstrainedSR3().get_params()}
    assert theirs == set(SR3Optimizer().get_params())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraint_lhs": np.ones((2, 12)), "constraint_rhs": [0, 1]}, "contradict"),
        ({"constraint_lhs": np.ones((1, 5)), "constraint_rhs": [0]}, "constraint_lhs has shape"),
        ({"constraint_lhs": np.ones((1, 12))}, "constraint_rhs"),
        ({"regularizer": "l3"}, "regularizer"),
        ({"reg_weight_lam": -1}, "reg_weight_lam"),
        ({"reg_weight_lam": np.ones(5)}, r"reg_weight_lam has shape \(5,\)"),
        ({"reg_weight_lam": np.ones((1, 1))}, r"reg_weight_lam has shape \(1, 1\)"),
        ({"trimming_fraction": 1}, "trimming_fraction"),
        ({"initial_guess": np.ones(3)}, "initial_guess"),
        ({"regularizer": sr3nb.Spectral((3, 4)), "unbias": True}, "not supported"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        SR3Optimizer(**options).fit(*regression()[:2])


@pytest.mark.parametrize("name", ["l1", "l2", "weighted_l1", "weighted_l2"])
@pytest.mark.parametrize("normalize", [False, True])
@shrunk
def test_inequalities_with_a_named_penalty_solve_pysindys_unrelaxed_problem(name, normalize):
    import cvxpy as cp

    A, b, _ = regression(k=2)
    A, (E, e) = A * np.geomspace(0.1, 300, 12), regression(5, 24, seed=1)[:2]
    lam = 1 + np.arange(24).reshape(2, 12) / 4 if "weighted" in name else 6.0
    kinds = {"equality_constraints": True, "inequality_constraints": True}
    options = {"constraint_separation_index": 4, "normalize_columns": normalize, **kinds}
    ours = SR3Optimizer(lam, name, constraint_lhs=E, constraint_rhs=e, **options).fit(A, b)
    x = cp.Variable((2, 12))
    sizes = cp.multiply(x, np.linalg.norm(A, axis=0)[None]) if normalize else x
    penalty = cp.sum(cp.multiply(lam, cp.abs(sizes) if "l1" in name else sizes**2))
    rules = [E[:4] @ x.flatten("C") <= e[:4], E[4:] @ x.flatten("C") == e[4:]]
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x.T - b) + penalty), rules).solve("CLARABEL", **tight)
    assert_allclose(ours.coef_, x.value, atol=1e-5)
    assert_array_equal(ours.ind_, abs(x.value) > 1e-8)
    assert (E @ ours.coef_.ravel() <= e + 1e-10).all()


def test_inequalities_give_lorenz_as_they_do_in_pysindy(trajectory):
    t, x, rates = trajectory
    lhs = np.zeros((3, 30))
    lhs[0, [1, 2]], lhs[1, [1, 2]], lhs[2, 11] = 1, -1, 1
    options = {"constraint_rhs": np.array([1e-5, 1e-5, 28]), "inequality_constraints": True}
    ours, theirs = (
        pysindy.SINDy(
            optimizer=cls(10, "l1", tol=1e-7, max_iter=10**5, constraint_lhs=lhs.copy(), **options)
        )
        .fit(x, t=t, x_dot=rates)
        .coefficients()
        for cls in (SR3Optimizer, pysindy.ConstrainedSR3)
    )
    assert_allclose(ours, theirs, atol=1e-4)
    assert_allclose(ours, LORENZ, atol=0.1)


@pytest.mark.parametrize("m", [60, 30_000])
@pytest.mark.parametrize("complex_library", [False, True])
def test_complex_data_give_the_same_model_at_any_length(m, complex_library):
    A, _, truth = regression(m, complex_=complex_library)
    coefficients = truth * (1 - 0.5j)
    fitted = SR3Optimizer(0.1).fit(A, A @ coefficients).coef_[0]
    assert_allclose(fitted, coefficients, atol=1e-7)


@shrunk
def test_whole_weights_are_repeated_rows():
    (A, b, _), weights = regression(k=2), np.arange(40) % 3
    weighted = SR3Optimizer(2, "l1", normalize_columns=True).fit(A, b, weights)
    repeated = SR3Optimizer(2, "l1", normalize_columns=True).fit(
        A.repeat(weights, 0), b.repeat(weights, 0)
    )
    assert_allclose(weighted.coef_, repeated.coef_, atol=1e-7)


def test_tiny_tolerances_are_quiet_and_warnings_are_of_pysindys_class():
    from sklearn.exceptions import ConvergenceWarning

    A, b, _ = regression(200)
    with warnings.catch_warnings(action="error"):
        for name in "l0", "l1":
            SR3Optimizer(0.1, name, tol=1e-30).fit(A, b)
    A, b, _ = regression(60, 300)
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        SR3Optimizer(1e-4, "l1", relax_coeff_nu=1e-9, max_iter=1).fit(A, b)
    assert caught[0].filename == __file__


@shrunk
def test_a_ridge_keeps_its_weight_under_equalities():
    A, b, _ = regression()
    options = {
        "constraint_lhs": np.eye(1, 12),
        "constraint_rhs": np.ones(1),
        "equality_constraints": True,
    }
    theirs = pysindy.ConstrainedSR3(50, "l2", 0.01, constraint_order="feature", **options, **TIGHT)
    ours = SR3Optimizer(50, "l2", 0.01, **options).fit(A, b)
    assert_allclose(ours.coef_, theirs.fit(A, b).coef_full_, atol=1e-6)


@pytest.mark.parametrize("degree", [5, 7])
def test_lorenz_is_recovered_from_a_library_of_high_degree(trajectory, degree):
    t, x, rates = trajectory
    library = pysindy.PolynomialLibrary(degree)
    for given in {"x_dot": rates}, {}:
        model = pysindy.SINDy(optimizer=SR3Optimizer(), feature_library=library).fit(
            x, t=t, **given
        )
        assert_array_equal(model.coefficients()[:, :10] != 0, LORENZ != 0)
        assert model.complexity == 7


OSCILLATOR = System(np.array([[0, -0.3, -2, 0, 0, 0], [0, 2, -0.3, 0, 0, 0]]), (1, 0), 10)
NO_CONSTANT = {"constraint_lhs": np.eye(1, 12), "constraint_rhs": [0]}


def fitted(optimizer, t, x):
    """Return the model, and whether a warning said that it fits poorly."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = pysindy.SINDy(optimizer).fit(x, t=t)
    return model, any(each.category is UserWarning for each in caught)


@pytest.mark.parametrize("unit", [0.03, 1e-6])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"unbias": True},
        {"trimming_fraction": 0.05},
        {"reg_weight_lam": np.full((2, 6), 0.005), "regularizer": "weighted_l0"},
        NO_CONSTANT,
        NO_CONSTANT | {"inequality_constraints": True},
    ],
    ids=lambda options: "-".join(options),
)
def test_small_states_keep_their_terms(unit, options):
    t, x = record(OSCILLATOR, 0.001, 0)
    model, warned = fitted(SR3Optimizer(**options), t, unit * x)
    assert_allclose(model.coefficients(), OSCILLATOR.coefficients, rtol=0.01)
    assert not warned


def test_outliers_among_small_states_are_the_rows_set_aside(trajectory):
    t, x, rates = trajectory
    bad = np.arange(len(t)) % 10 == 0
    spoilt = rates + bad[:, None] * 10 * np.random.default_rng(0).standard_normal(x.shape)
    optimizer = SR3Optimizer(trimming_fraction=0.1)
    pysindy.SINDy(optimizer).fit(1e-5 * x, t=t, x_dot=1e-5 * spoilt)
    assert_array_equal(optimizer.trimming_array == 0, bad)
    assert_allclose(optimizer.coef_, LORENZ * np.repeat([1, 1e5], [4, 6]), rtol=1e-6)


def test_each_threshold_holds_for_small_states():
    (t, x), sizes = record(OSCILLATOR, 0, 0), np.full((2, 6), 0.1)
    sizes[0, 1], sizes[1, 0] = 0.4, 0
    optimizer = SR3Optimizer(SR3Optimizer.calculate_l0_weight(sizes, 1), "weighted_l0")
    assert fitted(optimizer, t, 1e-3 * x)[1]
    assert_array_equal(optimizer.ind_, [[0, 0, 1, 0, 0, 0], [1, 1, 1, 0, 0, 0]])


@pytest.mark.parametrize("options", [{"normalize_columns": True}, {"regularizer": "l1"}])
def test_a_penalty_that_outweighs_small_states_is_warned_of(options):
    t, x = record(OSCILLATOR, 0.01, 0)
    with pytest.warns(UserWarning, match="equations 0, 1 .* Lower reg_weight_lam"):
        pysindy.SINDy(SR3Optimizer(**options)).fit(1e-4 * x, t=t)


@pytest.mark.parametrize("optimizer", [SR3Optimizer, StableOptimizer])
@pytest.mark.parametrize("system", [OSCILLATOR, SYSTEMS["Lorenz"]], ids=["oscillator", "Lorenz"])
@pytest.mark.parametrize("seed", range(3))
def test_the_model_follows_the_states_units_and_shift_or_warns(optimizer, system, seed):
    rng, (t, x) = np.random.default_rng(seed), record(system._replace(duration=5), 0.001, seed)
    n, unit = x.shape[1], 10 ** rng.uniform(-6, -1)
    truth = true_rates(system.coefficients, x.T).T

    model, warned = fitted(optimizer(), t, unit * x)  # no coefficient falls, so none may be lost
    quadratic = np.arange(system.coefficients.shape[1]) > n
    assert_allclose(model.coefficients() * unit**quadratic, system.coefficients, rtol=0.1)
    assert not warned

    mixed, level = 10 ** rng.uniform(-4, 0, n), rng.uniform(1, 20, n)
    for units, levels in (mixed, 0), (0.1, level), (unit, unit * level):
        model, warned = fitted(optimizer(), t, units * x + levels)
        errors = np.asarray(model.predict(units * x + levels)) / units - truth
        assert (
            warned or (np.linalg.norm(errors, axis=0) < 0.06 * np.linalg.norm(truth, axis=0)).all()
        )


def test_a_large_shift_of_the_states_does_not_hide_the_linear_terms():
    t, x = record(OSCILLATOR, 0.01, 0)
    model, warned = fitted(SR3Optimizer(), t, x + 1000)
    expected = OSCILLATOR.coefficients.copy()
    expected[:, 0] = -1000 * expected.sum(axis=1)
    assert_allclose(model.coefficients(), expected, rtol=0.02)
    assert not warned


@pytest.mark.parametrize("optimizer", [SR3Optimizer, StableOptimizer])
@pytest.mark.parametrize("name", ["x_", "y", "sample_weight"])
def test_masked_entries_are_refused(optimizer, name):
    x = regression(40, 3)[0]
    given = {"x_": x, "y": -x, "sample_weight": np.arange(40.0)}
    given[name] = np.ma.masked_greater(given[name], 1)
    with pytest.raises(ValueError, match=f"{name} has masked entries"):
        optimizer().fit(**given)


def test_too_many_states_for_constraints_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 1e9)
    rules = {"constraint_lhs": sp.eye_array(5000, 40 * 861), "constraint_rhs": np.zeros(5000)}
    with pytest.raises(TooLarge, match="40 states with a library of 861 terms .* fewer"):
        SR3Optimizer(**rules).fit(np.ones((5, 861)), np.ones((5, 40)))


def test_the_trimming_array_has_an_entry_for_each_row_even_if_some_have_nan():
    A, b, _ = regression(100, 4, noise=0.01)
    b[50:55] += 20
    A[:10, 1] = np.nan
    kept = SR3Optimizer(trimming_fraction=5 / 90).fit(A, b).trimming_array
    assert kept.size == 100 and np.flatnonzero(kept == 0).tolist() == [50, 51, 52, 53, 54]
