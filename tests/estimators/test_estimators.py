import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("sklearn")

from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Lasso, LassoCV, LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

import sr3nb
from perf.data import datasets
from sr3nb.estimators import SR3Classifier, SR3ClassifierCV, SR3Regressor, SR3RegressorCV, SR3Subset

from ..helpers import differences, name_of, regression


def shifted(k=None):
    X, y, truth = regression(60, k=k, density=0.4)
    X[:, 1] += 1e7
    X[:, 2], X[:, 3] = 5.0, 30 * X[:, 3]
    return X, y + 10, truth


@pytest.mark.slow
@parametrize_with_checks(
    [
        SR3Regressor(),
        SR3RegressorCV(),
        SR3Classifier(),
        SR3ClassifierCV(),
        SR3Subset(),
        SR3Regressor(0.1, loss="gamma"),
        SR3RegressorCV(loss="poisson"),
        SR3Subset(loss="poisson"),
    ]
)
def test_the_estimators_pass_scikit_learns_checks(estimator, check):
    tags = get_tags(estimator).target_tags
    if tags.positive_only and "check_regressor_multioutput" in repr(check):
        with pytest.raises(ValueError, match="y must"):  # this one check ignores the tag
            check(estimator)
    else:
        check(estimator)


def test_alpha_is_scaled_as_in_lasso():
    X, y, _ = regression()
    weights = np.arange(40) % 3 + 0.5
    ours = SR3Regressor(0.2, kappa=1e6, refit=False).fit(X, y + 3, weights)
    theirs = Lasso(0.2, tol=1e-12).fit(X, y + 3, weights)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    assert ours.intercept_ == pytest.approx(theirs.intercept_, abs=1e-4)


@pytest.mark.parametrize("cls", [SR3Regressor, SR3Classifier])
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("refit", [False, True])
def test_sparse_dense_weighted_and_repeated_rows_agree(cls, standardize, refit):
    X, y, _ = shifted()
    y = y if cls is SR3Regressor else y + np.sin(np.arange(60)) * 2 > 10
    weights, options = np.arange(60) % 3, {"standardize": standardize, "refit": refit, "tol": 1e-9}
    expected = cls(0.03, **options).fit(X.repeat(weights, axis=0), y.repeat(weights))
    assert 0 < np.count_nonzero(expected.coef_) < 11
    for form in np.asarray, sp.csc_array:
        model = cls(0.03, **options).fit(form(X), y, weights)
        assert_allclose(model.coef_, expected.coef_, atol=1e-6)
        assert_allclose(model._decision(form(X)), expected._decision(X), atol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_refit_is_least_norm_with_collinear_columns_and_few_rows(form):
    X, y, _ = regression(8, 30)
    X[:, 1] = X[:, 0]
    model = SR3Regressor(0.0).fit(form(X), y)
    assert_allclose(model.coef_, LinearRegression().fit(X, y).coef_, atol=1e-9)


@pytest.mark.parametrize(
    "R",
    [
        sr3nb.L0(),
        sr3nb.MCP(1.0),
        sr3nb.L2Squared(),
        sr3nb.TopK(3),
        sr3nb.Box(-3, 3),
        sr3nb.Group(np.arange(12)),
        sr3nb.Spectral((12, 2)),
    ],
    ids=name_of,
)
def test_the_search_takes_any_regularizer_and_several_targets(R):
    X, y, _ = regression(60, k=2)
    model = SR3RegressorCV(regularizer=R, alphas=10, cv=3).fit(X, y)
    assert model.coef_.shape == model.w_.shape == (2, 12)
    assert model.score(X, y) > 0.99


def test_with_c_the_coefficients_are_piecewise_constant():
    X, truth = regression(60)[0], np.repeat([1.0, -2, 0.5], 4)
    model = SR3RegressorCV(C=differences(12), cv=3).fit(X, X @ truth + 0.1 * np.sin(np.arange(60)))
    assert np.flatnonzero(model.w_).tolist() == [3, 7]
    assert_allclose(model.coef_, truth, atol=0.03)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_search_scores_as_separate_fits_do(form):
    X, y, _ = shifted()
    search = SR3RegressorCV(alphas=[0.01, 0.3], kappas=[0.5, 4], standardize=True, cv=KFold(3))
    search.fit(form(X), y)
    for i, j in np.ndindex(2, 2):
        single = SR3Regressor(search.alphas_[i, j], kappa=search.kappas_[i], standardize=True)
        single.set_params(refit=True if search.refit_ == "subset" else search.refit_)
        scores = cross_val_score(single, X, y, cv=3, scoring="neg_mean_squared_error")
        assert_allclose(search.mse_path_[i, j], -scores, rtol=1e-6)


def test_held_out_rows_do_not_reach_a_folds_models():
    X, y, _ = regression(60)
    split = [(np.arange(40), np.arange(40, 50))]
    before = SR3RegressorCV(cv=split, standardize=True).fit(X, y).mse_path_
    X[50:], y[50:] = 100 * X[50:] + 7, -1000
    assert_array_equal(SR3RegressorCV(cv=split, standardize=True).fit(X, y).mse_path_, before)


def test_the_search_beats_lassocv_stops_early_and_scales_with_the_data():
    X, y, truth = datasets.planted("correlated", 0)
    model = SR3RegressorCV().fit(X, y)
    assert datasets.f1(model.coef_ != 0, truth) >= 0.95
    assert datasets.f1(LassoCV().fit(X, y).coef_ != 0, truth) < 0.65
    assert np.isnan(model.mse_path_[:, -1]).all()
    assert_allclose(SR3RegressorCV().fit(X * 1e3, y / 50).coef_ * 5e4, model.coef_, atol=1e-8)
    same = SR3Regressor(model.alpha_, kappa=model.kappa_, refit=model.refit_)
    assert_allclose(same.fit(X, y).coef_, model.coef_)


def test_each_rule_is_at_least_as_sparse_as_the_one_before():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 30))
    y = X @ 0.8 ** np.arange(30) + rng.standard_normal(400)
    counts = [
        np.count_nonzero(SR3RegressorCV(rule=r).fit(X, y).coef_) for r in ("min", "capped", "1se")
    ]
    assert counts == sorted(counts, reverse=True)
    assert counts[0] > counts[2]


def test_little_of_the_refit_is_taken_where_many_weak_effects_need_shrinking():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, 200))
    y = X @ rng.standard_normal(200) + 17 * rng.standard_normal(600)
    free, forced = (SR3RegressorCV(refit=refit).fit(X, y) for refit in ("auto", True))
    assert free.refit_ <= 0.25 and forced.refit_ is True
    assert np.nanmin(free.mse_path_.mean(axis=2)) < np.nanmin(forced.mse_path_.mean(axis=2))


def test_the_estimators_work_inside_scikit_learns_meta_estimators(capsys):
    import pandas as pd

    X, y, truth = regression(60)
    frame = pd.DataFrame(X).add_prefix("c")
    grid = {"sr3regressor__regularizer": [sr3nb.L0(), sr3nb.L1()], "sr3regressor__alpha": [0.05, 9]}
    search = GridSearchCV(make_pipeline(StandardScaler(), SR3Regressor()), grid).fit(frame, y)
    assert pickle.loads(pickle.dumps(search)).score(frame, y) > 0.99
    model = SR3RegressorCV(cv=KFold(3), progress=True)
    selector = SelectFromModel(model, threshold=1e-9).fit(frame, y)
    assert_array_equal(selector.get_feature_names_out(), frame.columns[truth != 0])
    assert "3/3" in capsys.readouterr().err


@pytest.mark.slow
def test_sparse_x_is_never_made_dense():
    rng = np.random.default_rng(0)
    X = sp.random_array((8000, 6000), density=1e-3, random_state=rng, format="csr")
    model, y = SR3Regressor(0.05, standardize=True), 5 + X[:, :10].sum(axis=1) * 20
    model.fit(X, y)  # compiles
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000 * 6000 / 10
    assert model.intercept_ == pytest.approx(5, abs=0.01)


@pytest.mark.filterwarnings("default::sr3nb.ConvergenceWarning")
def test_a_convergence_warning_is_of_scikit_learns_class():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        SR3Regressor(0.1, max_iter=1).fit(*regression()[:2])


def test_the_classifier_refits_as_plain_logistic_regression():
    X, y, truth = regression(400, noise=3)
    model = SR3Classifier(0.07).fit(X, np.where(y > 1, "yes", "no"))
    assert_array_equal(model.coef_[0] != 0, truth != 0)
    plain = LogisticRegression(C=1e12, tol=1e-10).fit(X[:, truth != 0], y > 1)
    assert_allclose(model.predict_proba(X), plain.predict_proba(X[:, truth != 0]), atol=1e-4)


@pytest.mark.parametrize(
    "R", [sr3nb.L1(), sr3nb.L0(), sr3nb.TopK(3), sr3nb.L1(positive=True)], ids=name_of
)
@pytest.mark.parametrize("refit", [False, True])
def test_the_classifier_copes_with_separable_classes(R, refit):
    X = regression(80)[0]
    X[:, 0] += np.sign(X[:, 0])
    model = SR3Classifier(regularizer=R, refit=refit).fit(X, X[:, 0] > 0)
    assert model.score(X, X[:, 0] > 0) == 1
    assert 0 < model.coef_[0, 0] < 1e3
