"""Each option of the estimators takes effect, and they fit into scikit-learn's tools."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

sklearn = pytest.importorskip("sklearn")

from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Ridge
from sklearn.metrics import make_scorer
from sklearn.model_selection import GroupKFold, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline

import sr3nb
from sr3nb.estimators import SR3Classifier, SR3Regressor, SR3RegressorCV

from ..helpers import differences, regression

RIDGES = [sr3nb.L2Squared(), sr3nb.Mixed(l2=1), sr3nb.Group(np.arange(12) // 3, sr3nb.L2Squared())]


@pytest.mark.parametrize("R", RIDGES, ids=repr)
def test_a_ridge_keeps_its_alpha(R):
    X, y, _ = regression()
    model = SR3Regressor(2.0, kappa=1e7, regularizer=R).fit(X, y)
    assert_allclose(model.coef_, Ridge(2.0 * 40).fit(X, y).coef_, atol=1e-5)
    classifier = SR3Classifier(2.0, regularizer=R).fit(X, y > 0)
    assert_array_equal(classifier.coef_, classifier.w_)
    search = SR3RegressorCV(regularizer=R, alphas=8).fit(X, y)
    assert not search.refit_ and np.nanmean(search.mse_path_[0, 0]) > 10 * np.nanmin(
        search.mse_path_
    )


@pytest.mark.parametrize("cls", [SR3Regressor, SR3Classifier])
def test_single_groups_refit_as_their_outer_does(cls):
    X, y, _ = regression(300, noise=3)
    alone, grouped = (
        cls(regularizer=R).fit(X, y > 0)
        for R in (sr3nb.TopK(3), sr3nb.Group(np.arange(12), sr3nb.TopK(3)))
    )
    assert_allclose(grouped.coef_, alone.coef_, atol=1e-6)
    assert abs(grouped.coef_ - grouped.w_).max() > 1e-4


def test_the_classifier_refits_within_a_ball():
    X, y, _ = regression(300, noise=3)
    model = SR3Classifier(regularizer=sr3nb.Ball(0.5)).fit(X, y > 0)
    pull = X.T @ ((y > 0) - model.predict_proba(X)[:, 1])
    assert_allclose(model.coef_[0], 0.5 * pull / np.linalg.norm(pull), atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("filling", [0.0, 7.0])
def test_c_and_bounds_reach_an_empty_or_constant_column(form, standardize, filling):
    X = regression(200, 8)[0]
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    X[:, 2] = filling
    y, options = X @ np.repeat([2.0, 4.0], 4) + 1, {"standardize": standardize}
    fused = SR3Regressor(0.02, C=differences(8), **options).fit(form(X), y)
    assert_allclose(fused.coef_, np.repeat([2, 4], 4), atol=1e-6)
    assert_allclose(fused.predict(X), y, atol=1e-6)
    for model, target in (SR3Regressor(), y), (SR3Classifier(), y > y.mean()):
        model.set_params(regularizer=sr3nb.Box(1, 5), **options).fit(form(X), target)
        assert model.coef_.min() >= 1 - 1e-9 and model.score(X, target) > 0.9


@pytest.mark.parametrize("model", [SR3Regressor(0.02), SR3RegressorCV(), SR3Classifier()], ids=repr)
def test_a_selector_keeps_the_whole_support(model):
    X = regression(300)[0]
    y = X[:, :4] @ [8, 1, 1, 1]
    selector = SelectFromModel(model).fit(X, y > 0 if isinstance(model, SR3Classifier) else y)
    assert selector.get_support()[:4].all()
    assert_array_equal(selector.get_support(), selector.estimator_.coef_.ravel() != 0)


def test_metadata_is_routed_to_the_splitter():
    X, y, _ = regression(60)
    groups, weights = np.arange(60) % 6, 1 + np.arange(60) % 2
    model = SR3RegressorCV(cv=GroupKFold(3), alphas=8)
    expected = model.fit(X, y, weights, groups).mse_path_
    with pytest.raises(TypeError, match="'season' only under"):
        model.fit(X, y, season=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        assert_array_equal(model.fit(X, y, weights, groups).mse_path_, expected)
        model.set_fit_request(sample_weight=True).set_score_request(sample_weight=False)
        params = {"groups": groups, "sample_weight": weights}
        assert cross_validate(model, X, y, cv=KFold(2), params=params)["test_score"].min() > 0.9


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


class PlainSplitter:
    """A splitter that uses groups, and knows nothing of routing."""

    def split(self, X, y, groups):
        return GroupKFold(3).split(X, y, groups)


@pytest.mark.parametrize(
    ("cv", "wish"),
    [(GroupKFold(3), {}), (PlainSplitter(), {"groups": True})]
    + [(GroupKFold(3), {"groups": alias}) for alias in (True, "site")],
)
def test_the_search_itself_may_request_the_groups(cv, wish, routing):
    (X, y, _), groups = regression(60), np.arange(60) % 6
    expected = SR3RegressorCV(alphas=4, cv=list(GroupKFold(3).split(X, y, groups))).fit(X, y)
    model = SR3RegressorCV(alphas=4, cv=cv).set_fit_request(**wish)
    make_pipeline(model).fit(X, y, **{"site" if "site" in wish.values() else "groups": groups})
    assert_array_equal(model.mse_path_, expected.mse_path_)


WEIGHTS = 1.0 + np.arange(40)


@pytest.mark.parametrize(
    ("wish", "given", "expected"),
    [
        ({}, {}, {"sample_weight": WEIGHTS}),
        ({"sample_weight": True}, {}, {"sample_weight": WEIGHTS}),
        ({"sample_weight": False}, {}, {}),
        ({"sample_weight": "other"}, {"other": 2 * WEIGHTS}, {"sample_weight": 2 * WEIGHTS}),
        ({"cost": True}, {"cost": list(-WEIGHTS)}, {"cost": -WEIGHTS}),
        ({"cost": "groups"}, {"groups": -WEIGHTS}, {"cost": -WEIGHTS}),
    ],
)
def test_a_scorer_gets_its_folds_rows_of_what_it_requests(wish, given, expected, routing):
    X, y, _ = regression()
    calls = []

    def metric(true, predicted, sample_weight=None, cost=None):
        calls.append((np.isin(y, true), {"sample_weight": sample_weight, "cost": cost}))
        return -np.mean((true - predicted) ** 2)

    scorer = make_scorer(metric).set_score_request(**wish) if wish else make_scorer(metric)
    model = SR3RegressorCV(alphas=2, cv=2, scoring=scorer).set_fit_request(sample_weight=True)
    make_pipeline(model).fit(X, y, sample_weight=WEIGHTS, **given)
    assert calls
    for rows, got in calls:
        assert {name for name, value in got.items() if value is not None} == expected.keys()
        for name, value in expected.items():
            assert_array_equal(got[name], value[rows])


def test_weights_that_only_the_scorer_requests_stay_out_of_the_fits(routing):
    X, y, _ = regression()
    scorer = make_scorer(sklearn.metrics.r2_score).set_score_request(sample_weight=True)
    model = SR3RegressorCV(alphas=[0.1], kappas=[1.0], refit=False, scoring=scorer)
    make_pipeline(model.set_fit_request(sample_weight=False)).fit(X, y, sample_weight=WEIGHTS)
    assert_allclose(model.coef_, SR3Regressor(0.1, kappa=1, refit=False).fit(X, y).coef_, atol=1e-5)


def test_a_score_that_takes_no_weights_is_named_or_routed_around():
    (X, y, _), model = regression(), SR3RegressorCV(alphas=3, scoring="neg_max_error")
    with pytest.raises(TypeError, match="scoring must take the argument sample_weight"):
        model.fit(X, y, WEIGHTS)
    with sklearn.config_context(enable_metadata_routing=True):
        assert model.fit(X, y, WEIGHTS).score(X, y) > 0.9


@pytest.mark.parametrize("model", [SR3Regressor(0.1), SR3RegressorCV(alphas=8)], ids=repr)
def test_a_column_shaped_y_is_one_of_several_targets(model):
    X, y, _ = regression()
    model.fit(X, y[:, None])
    assert (model.coef_.shape, model.intercept_.shape, model.predict(X).shape) == (
        (1, 12),
        (1,),
        (40, 1),
    )
    assert np.ndim(model.fit(X, y).intercept_) == 0


@pytest.mark.parametrize("options", [{"tol": 1e-9}, {"search_tol": 1e-9}])
def test_a_search_keeps_the_tolerance_that_it_is_given(options):
    X, y, _ = regression(150, 600, noise=2)
    X = np.cumsum(X, axis=1) / np.sqrt(np.arange(1, 601))
    grid = {"alphas": [0.03], "kappas": [1.0], "cv": KFold(3), "linear_solver": "cg"}
    search = SR3RegressorCV(**grid, **options).fit(X, y)
    single = SR3Regressor(0.03, kappa=1.0, refit=search.refit_, tol=1e-9)
    scores = cross_val_score(single, X, y, cv=3, scoring="neg_mean_squared_error")
    assert_allclose(search.mse_path_[0, 0], -scores, rtol=1e-5)


@pytest.mark.parametrize(("tol", "search_tol"), [(1e-6, 3e-3), (1e-5, 3e-3), (1e-2, 1e-2)])
def test_the_folds_use_the_looser_of_tol_and_the_support_tolerance(tol, search_tol):
    X, y, _ = regression(noise=2)

    def errors(**options):
        grid = {"alphas": [0.1, 0.03], "kappas": [1.0], "cv": 2, "refit": False}
        return SR3RegressorCV(loss="huber", **grid, **options).fit(X, y).mse_path_

    assert_array_equal(errors(tol=tol), errors(search_tol=search_tol))
    assert not np.array_equal(errors(tol=tol), errors(search_tol=1e-5))


def test_generators_of_splits_and_strings_of_numbers_work_as_in_scikit_learn():
    pd, (X, y, _) = pytest.importorskip("pandas"), regression()
    expected = SR3RegressorCV(cv=3, alphas=8).fit(X, y).coef_
    with sklearn.config_context(enable_metadata_routing=True):
        model = SR3RegressorCV(cv=KFold(3).split(X), alphas=8)
        model.fit(pd.DataFrame(X).astype(str), pd.Series(y).astype(str))
    assert_allclose(model.coef_, expected)
