"""The search's routes, its subset and its dense fit, judged by separate fits and by peers."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("sklearn")

from sklearn.linear_model import LassoCV, LinearRegression, Ridge, RidgeCV
from sklearn.model_selection import KFold, ShuffleSplit, cross_val_score

import sr3nb
from perf.data import datasets
from sr3nb.estimators import SR3Regressor, SR3RegressorCV, SR3Subset

from ..helpers import differences, regression


def planted(m, d, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X = datasets.correlated(rng, m, d, 0.7) + rng.choice([0, 0, 50], d)
    truth = np.arange(d) % (d // 5) == 0
    return X, X @ truth + noise * rng.standard_normal(m), truth


@pytest.mark.parametrize("shape", [(90, 20), (45, 130)])
@pytest.mark.parametrize("refit", [True, False, 0.25, "dense", "subset"])
@pytest.mark.parametrize(
    "cv", [KFold(3), ShuffleSplit(3, test_size=0.2, random_state=0)], ids=["folds", "shuffled"]
)
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"fit_intercept": False}], ids=str)
def test_each_held_out_error_is_that_of_a_separate_fit(shape, refit, cv, options):
    X, y, _ = planted(*shape)
    X = X - 48 * (X > 25) if "fit_intercept" in options else X
    search = SR3RegressorCV(alphas=[0.3, 0.03], kappas=[2, 0.3], refit=refit, cv=cv, **options).fit(
        X, y
    )
    scored = np.argwhere(np.isfinite(search.mse_path_).all(axis=2))
    assert len(scored) == (1 if refit == "subset" else 4)
    for i, j in scored:
        single = SR3Regressor(
            search.alphas_[i, j], kappa=search.kappas_[i], refit=refit, tol=1e-8, **options
        )
        errors = -cross_val_score(single, X, y, cv=cv, scoring="neg_mean_squared_error")
        assert_allclose(search.mse_path_[i, j], errors, rtol=1e-5)


@pytest.mark.parametrize("shape", [(90, 20), (45, 130)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("refit", ["auto", "dense"])
def test_a_search_is_reproduced_by_its_choice_and_weights_are_repeated_rows(shape, form, refit):
    (X, y, _), counts = planted(*shape), 1 + np.arange(shape[0]) % 2
    search = SR3RegressorCV(refit=refit, cv=3, alphas=15).fit(form(X), y, counts)
    single = SR3Regressor(
        search.alpha_, kappa=search.kappa_, refit=search.refit_, standardize=search.standardize_
    )
    assert_allclose(
        single.fit(form(X.repeat(counts, axis=0)), y.repeat(counts)).predict(X),
        search.predict(X),
        atol=1e-4,
    )


@pytest.mark.parametrize("shape", [(90, 20), (45, 130)])
@pytest.mark.parametrize("refit", ["subset", "dense"])
def test_other_rows_do_not_reach_a_folds_models(shape, refit):
    X, y, _ = planted(*shape)
    model = SR3RegressorCV(cv=[(np.arange(30), np.arange(30, 40))], refit=refit)
    before = model.fit(X, y).mse_path_
    X[40:], y[40:] = 100 * X[40:] + 7, -1000
    assert_allclose(model.fit(X, y).mse_path_, before, rtol=1e-6)


def test_repeated_and_constant_columns_do_not_derail_the_exact_path():
    X, y, _ = planted(90, 20)
    X = np.c_[X, X[:, :4], np.ones(90), X[:, 0] - X[:, 1]]
    grid = {"alphas": np.geomspace(1, 1e-3, 10), "kappas": [0.1, 10], "refit": False, "tol": 1e-8}
    exact, stepped = (
        SR3RegressorCV(linear_solver=name, **grid).fit(X, y) for name in ("auto", "cg")
    )
    assert_allclose(exact.mse_path_, stepped.mse_path_, rtol=1e-5, equal_nan=False)


@pytest.mark.parametrize("R", [None, sr3nb.L0()], ids=repr)
def test_auto_takes_the_subset_among_correlated_columns(R):
    X, y, truth = datasets.hard("Gaussian, 0.9", 3)
    model = SR3RegressorCV(regularizer=R).fit(X, y)
    assert datasets.f1(model.coef_ != 0, truth) >= 0.95
    assert R or model.refit_ == "subset"


def test_the_dense_fit_reaches_both_the_ridge_and_the_lasso():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4300, 150))
    weak, few = 0.1 * rng.standard_normal(150), 1.0 * (np.arange(150) < 4)
    for truth, lead in (weak, -0.015), (few, -0.015), (weak + few, 0.005):
        y = X @ truth + rng.standard_normal(4300)
        models = SR3RegressorCV(refit="dense"), RidgeCV(np.geomspace(0.1, 1e4, 30)), LassoCV()
        ours, *theirs = (model.fit(X[:300], y[:300]).score(X[300:], y[300:]) for model in models)
        assert ours > max(theirs) + lead
        assert_array_equal(models[0].coef_, models[0].x_)


def test_above_the_largest_alpha_the_dense_fit_is_a_ridge():
    X, y, _ = regression()
    model = SR3Regressor(1e3, kappa=0.5, refit="dense").fit(X, y + 4)
    assert_allclose(model.predict(X), Ridge(0.5 * 40).fit(X, y + 4).predict(X), atol=1e-6)


@pytest.mark.parametrize("kind", ["few", "weak"])
def test_with_plenty_of_rows_a_few_points_give_the_whole_grids_model(kind):
    rng = np.random.default_rng(0)
    X = sp.random_array((15_000, 1500), density=0.004, format="csr", random_state=rng)
    truth = 3.0 * (np.arange(1500) < 30) if kind == "few" else rng.standard_normal(1500) / 3
    y = X @ truth + rng.standard_normal(15_000)
    pruned = SR3RegressorCV().fit(X[:12_000], y[:12_000])
    grid = {"alphas": pruned.alphas_[0, :24], "kappas": pruned.kappas_, "search_tol": 3e-3}
    whole = SR3RegressorCV(**grid).fit(X[:12_000], y[:12_000])
    assert pruned.score(X[12_000:], y[12_000:]) > whole.score(X[12_000:], y[12_000:]) - 0.003
    assert np.count_nonzero(pruned.coef_) <= 1.3 * np.count_nonzero(whole.coef_)
    assert np.isfinite(pruned.mse_path_).sum() < 60


def test_the_folds_in_use_fall_by_degrees_as_the_rows_grow():
    used = []
    for m in 100, 2000, 3000, 40_000:
        rng = np.random.default_rng(0)
        X = rng.standard_normal((m, 20))
        y = X[:, :3].sum(axis=1) + rng.standard_normal(m)
        used.append(SR3RegressorCV().fit(X, y).mse_path_.shape[2])
    assert used == sorted(used, reverse=True)
    assert (used[0], used[-1]) == (5, 1) and len(set(used)) > 2


@pytest.mark.parametrize(
    "options", [{"cv": 5}, {"rule": "1se"}, {"alphas": [9, 1, 0.1]}, {"kappas": [0.1, 10]}], ids=str
)
def test_what_the_user_gives_is_scored_on_every_fold_however_many_the_rows(options):
    X, y, _ = planted(40_000, 10)
    model = SR3RegressorCV(refit=False, **options).fit(X, y)
    is_complete = np.isfinite(model.mse_path_).all(axis=2)
    assert model.mse_path_.shape[2] == 5
    assert is_complete[model.alphas_ == model.alpha_].all()
    if "alphas" in options:
        assert is_complete.all()
    if "kappas" in options:
        assert is_complete.any(axis=1).tolist() == [True, True]


@pytest.mark.parametrize("cv", [None, 5])
@pytest.mark.parametrize("order", ["no signal at first", "by size", "by group"])
def test_a_first_fold_that_is_unlike_the_rest_does_not_decide_the_search(order, cv):
    rng = np.random.default_rng(1)
    groups = np.eye(5)[np.arange(5000) // 1000]
    X = np.c_[rng.standard_normal((5000, 5)), groups]
    y = X[:, :2] @ [2, 1] + rng.standard_normal(5000)
    if order == "no signal at first":
        X, y[:1000] = X[:, :5], rng.standard_normal(1000)
    elif order == "by size":
        X, y = X[np.argsort(abs(y)), :5], y[np.argsort(abs(y))]
    else:
        X = np.c_[X, groups * X[:, 2:3]]
        y += X[:, -5:] @ [1, -1, 1, -1, 1]
    model = SR3RegressorCV(cv=cv).fit(X, y)
    assert model.score(X, y) > LassoCV().fit(X, y).score(X, y) - 0.02


@pytest.mark.parametrize("share", [0.25, 0.5, 0.6])
def test_a_search_keeps_the_share_that_it_is_given(share):
    assert SR3RegressorCV(refit=share).fit(*regression()[:2]).refit_ == share


def test_min_and_1se_choose_from_the_errors_that_the_search_shows():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 30))
    y = X @ 0.8 ** np.arange(30) + rng.standard_normal(200)
    grid = {"alphas": np.geomspace(1, 0.003, 25), "kappas": [100], "refit": False}
    least, sparse = (SR3RegressorCV(rule=rule, **grid).fit(X, y) for rule in ("min", "1se"))
    errors = least.mse_path_[0]
    best = errors.mean(axis=1).argmin()
    close = errors.mean(axis=1) <= errors[best].mean() + errors[best].std(ddof=1) / np.sqrt(5)
    assert least.alpha_ == grid["alphas"][best]
    assert sparse.alpha_ == grid["alphas"][close].max() > least.alpha_


@pytest.mark.parametrize("spread", [0.02, 0.1, 3])
def test_kappa_goes_as_far_as_the_variance_of_gaussian_effects_asks(spread):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 200))
    y = X @ (spread * rng.standard_normal(200)) + rng.standard_normal(3000)
    model = SR3RegressorCV(refit="dense", alphas=[1e9]).fit(X, y)
    ridges = [Ridge(each).fit(X, y).predict(X) for each in (3000 * model.kappa_, spread**-2)]
    assert np.var(ridges[0] - ridges[1]) < 0.003 * y.var()


@pytest.mark.parametrize("loss", ["least_squares", "poisson"])
def test_a_blend_has_its_share_of_the_refit_and_the_rest_of_w(loss):
    X, y, _ = regression(200)
    y = y if loss == "least_squares" else np.random.default_rng(0).poisson(np.exp(y / 6))
    w, blend, refit = (SR3Regressor(0.1, refit=each, loss=loss).fit(X, y) for each in (0, 0.3, 1))
    assert_array_equal(w.coef_, w.w_)
    assert abs(refit.coef_ - w.coef_).max() > 0.05
    assert_allclose(blend.coef_, 0.3 * refit.coef_ + 0.7 * w.coef_, atol=1e-9)
    assert blend.intercept_ == pytest.approx(0.3 * refit.intercept_ + 0.7 * w.intercept_)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("units", [1e-7, 1, 3, 1e9])
def test_a_refit_keeps_independent_columns_whatever_the_units_of_y(form, units):
    rng = np.random.default_rng(0)
    levels = np.eye(3)[rng.integers(3, size=200)]
    numbers = rng.standard_normal((200, 4))
    X = np.c_[numbers, numbers[:, 0], levels]
    y = numbers[:, :2] @ [2, 1] + levels @ [-3, 0, 3] + 0.3 * rng.standard_normal(200)
    model = SR3Regressor(1e-3 * units).fit(form(X), units * y)
    kept = np.c_[np.ones(200), X[:, model.coef_ != 0]]
    assert np.linalg.matrix_rank(kept) == kept.shape[1]
    assert model.coef_[0] != 0 == model.coef_[4]
    assert_allclose(model.predict(X) / units, kept @ np.linalg.lstsq(kept, y, rcond=None)[0])
    searches = (SR3RegressorCV().fit(form(X), each * y).coef_ / each for each in (1, units))
    assert_allclose(*searches, atol=1e-8)


def test_the_subset_does_not_take_outliers_of_skewed_noise_for_rare_effects():
    false = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = 1.0 * (rng.random((600, 200)) < 0.005)
        X[:, 0] = rng.standard_normal(600)
        X[:, 1] = np.arange(600) < 6
        support = SR3Subset().fit(X, X[:, :2] @ [2, 12] + rng.lognormal(size=600)).support_
        assert support[:2].all()
        false += support[2:].sum()
    assert false <= 3


def test_the_subset_does_not_separate_two_events():
    X = np.random.default_rng(0).standard_normal((200, 300))
    y = 1.0 * (np.arange(200) < 2)
    assert_allclose(SR3Subset(loss="logistic").fit(X, y).predict(X), 0.01, rtol=1e-4)


def test_the_subset_estimator_predicts_and_selects_by_name():
    pd, (X, y, truth) = pytest.importorskip("pandas"), planted(200, 20)
    frame = pd.DataFrame(X).add_prefix("c")
    model = SR3Subset(keep=["c3"]).fit(frame, y)
    assert model.get_feature_names_out().tolist() == ["c0", "c3", "c4", "c8", "c12", "c16"]
    kept = model.transform(frame)
    assert_allclose(model.predict(frame), LinearRegression().fit(kept, y).predict(kept))
    assert_array_equal(SR3Subset(5).fit(sp.csr_array(X), np.c_[y, -y]).coef_ != 0, [truth, truth])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (SR3Subset(13), "n_nonzero must lie between"),
        (SR3Subset(keep=["age"]), "keep names 'age'"),
        (SR3Regressor(refit="auto"), "refit must be True, False, a number.*'subset', 'dense';"),
        (SR3Regressor(refit=1.5), "refit must lie between 0 and 1"),
        (SR3RegressorCV(refit=-0.1), "refit"),
        (SR3RegressorCV(refit="subset", C=differences(12)), "refit='subset'.*not supported with C"),
        (
            SR3Regressor(refit="subset", regularizer=sr3nb.L1(positive=True)),
            "refit='subset'.*positive",
        ),
    ],
)
def test_bad_options_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*regression()[:2])


def test_a_search_from_coarse_to_fine_copes_with_a_long_run_of_equal_fits():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((10_000, 30))
    model = SR3RegressorCV().fit(X, X[:, :3].sum(axis=1) + 0.1 * rng.standard_normal(len(X)))
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2]


def test_a_subset_does_not_override_alphas_that_allow_no_column():
    X = np.random.default_rng(0).standard_normal((60, 20))
    assert not SR3RegressorCV(alphas=[1e9]).fit(X, X[:, :3].sum(axis=1)).coef_.any()


def test_a_shared_subset_refuses_a_count_for_each_target():
    X = np.random.default_rng(0).standard_normal((60, 20))
    with pytest.raises(ValueError, match="TopK"):
        SR3Regressor(regularizer=sr3nb.TopK(2), refit="subset").fit(X, X[:, :2])
