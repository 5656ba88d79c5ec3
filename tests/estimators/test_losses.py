"""The estimators for labels, counts, amounts and survival times."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_softmax

pytest.importorskip("sklearn")

from sklearn import metrics
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.model_selection import KFold, PredefinedSplit, cross_val_score

import sr3nb
from sr3nb.estimators import SR3Classifier, SR3ClassifierCV, SR3Regressor, SR3RegressorCV, SR3Subset

from ..losses.test_peers import FORMS, LOSSES, planted


def columns(model):
    return np.flatnonzero(np.atleast_2d(model.coef_).any(axis=0)).tolist()


@pytest.mark.parametrize("loss", LOSSES, ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_the_search_finds_the_planted_columns_and_can_be_reproduced(loss, form):
    X, y = planted(loss, 1000, 40)
    search = SR3RegressorCV(loss=loss).fit(form(X), y)
    assert columns(search) == columns(SR3Subset(loss=loss).fit(form(X), y)) == [0, 3]
    same = SR3Regressor(search.alpha_, kappa=search.kappa_, refit=search.refit_, loss=loss)
    assert_allclose(same.fit(X, y).coef_, search.coef_, atol=1e-5)
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


DEVIANCES = {
    "poisson": metrics.mean_poisson_deviance,
    "gamma": metrics.mean_gamma_deviance,
    "logistic": lambda y, p, **options: 2 * metrics.log_loss(y, p, **options),
    "multinomial": lambda y, p, **options: 2 * metrics.log_loss(y, p, **options),
}


@pytest.mark.parametrize("loss", DEVIANCES)
@pytest.mark.parametrize("refit", [True, False, "dense"])
@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
def test_the_search_scores_the_deviance_of_separate_fits(loss, refit, linear_solver):
    (X, y), weights = planted(loss, 150), 0.5 + np.arange(150) % 3
    offset, options = np.cos(np.arange(150)) / 4, {"loss": loss, "refit": refit}
    options.update(standardize=True, linear_solver=linear_solver)
    search = SR3RegressorCV(alphas=[0.08, 0.01], kappas=[0.3, 30], cv=KFold(2), tol=1e-8, **options)
    search.fit(X + 1, y, weights, offset=offset)
    for (i, j), (fold, (a, b)) in itertools.product(np.ndindex(2, 2), enumerate(KFold(2).split(X))):
        single = SR3Regressor(search.alphas_[i, j], kappa=search.kappas_[i], tol=1e-8, **options)
        predicted = single.fit(X[a], y[a], weights[a], offset[a]).predict(X[b], offset[b])
        expected = DEVIANCES[loss](y[b], predicted, sample_weight=weights[b])
        assert search.mse_path_[i, j, fold] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("model", [SR3Regressor(0.02), SR3RegressorCV(), SR3Subset()], ids=repr)
def test_an_offset_is_an_exposure(model):
    (X, _), rng = planted("poisson", 600), np.random.default_rng(1)
    years = rng.uniform(0.2, 5, 600)
    y = rng.poisson(years * np.exp(X[:, 0] - 1))
    model.set_params(loss="poisson").fit(X, y, offset=np.log(years))
    rates = PoissonRegressor(alpha=0, tol=1e-10).fit(X[:, columns(model)], y / years, years)
    expected = years * rates.predict(X[:, columns(model)])
    assert_allclose(model.predict(X, offset=np.log(years)), expected, rtol=1e-5)
    assert_allclose(model.predict(X, offset=0), expected / years, rtol=1e-5)
    assert 0.5 < model.score(X, y, offset=np.log(years)) < 1
    for call in model.predict, lambda X: model.score(X, y):
        with pytest.raises(ValueError, match="offset was given to fit"):
            call(X)


def test_an_offset_is_taken_off_the_target_of_least_squares():
    (X, y), offset = planted("huber"), np.arange(300.0)
    for model in SR3RegressorCV(), SR3Subset():
        expected = model.fit(X, y).predict(X) + offset
        assert_allclose(model.fit(X, y + offset, offset=offset).predict(X, offset), expected)


def test_the_score_is_d2_or_the_concordance():
    (X, y), weights = planted("gamma"), 1 + np.arange(300) % 3
    model = SR3Regressor(0.05, loss="gamma").fit(X, y)
    expected = metrics.d2_tweedie_score(y, model.predict(X), power=2, sample_weight=weights)
    assert model.score(X, y, weights) == pytest.approx(expected)
    X, y = planted("cox")
    model, (times, events) = SR3Regressor(0.05, loss="cox").fit(X, y), y.T
    u = model.predict(X)
    assert_allclose(u, X @ model.coef_)
    outlasts = (times > times[:, None]) | ((times == times[:, None]) & (events == 0))
    pairs = outlasts * (events * weights)[:, None] * weights
    expected = (pairs * (1 + np.sign(u[:, None] - u)) / 2).sum() / pairs.sum()
    assert model.score(X, y, weights) == pytest.approx(expected)


def test_the_multinomial_is_scikit_learns_and_each_class_against_the_rest_is_not():
    X, y = planted("multinomial")
    labels, plain = np.array(["a", "b", "c"])[y], LogisticRegression(C=1e12, tol=1e-10).fit(X, y)
    model = SR3Classifier(0.0, multi_class="multinomial").fit(X, labels)
    assert_allclose(model.predict_log_proba(X), plain.predict_log_proba(X), atol=1e-3)
    assert_allclose(model.coef_, plain.coef_, atol=1e-3)
    assert abs(SR3Classifier(0.0).fit(X, labels).coef_ - plain.coef_).max() > 0.1
    for multi_class in "ovr", "multinomial":
        search = SR3ClassifierCV(multi_class=multi_class).fit(X, labels)
        assert {0, 3} <= set(columns(search)) and search.score(X, labels) > 0.5
        options = {"kappa": search.kappa_, "refit": search.refit_, "multi_class": multi_class}
        same = SR3Classifier(search.alpha_, standardize=search.standardize_, **options).fit(
            X, labels
        )
        assert_allclose(same.predict_proba(X), search.predict_proba(X), atol=1e-4)
    shared = SR3ClassifierCV(regularizer=sr3nb.Group(np.arange(8)), alphas=8, cv=3).fit(X, y)
    assert_array_equal(shared.coef_.all(axis=0), shared.coef_.any(axis=0))


def test_the_folds_are_stratified_and_a_lone_row_of_a_class_does_no_harm():
    X, y = planted("multinomial")
    X, y = X[np.argsort(y)], np.sort(y)
    counts = []
    SR3ClassifierCV(
        alphas=[0.1],
        kappas=[1],
        refit=False,
        scoring=lambda _, X, y: counts.append(np.bincount(y)) or 0,
    ).fit(X, y)
    assert len(counts) == 5 and np.ptp(counts, axis=0).max() <= 1
    y[-1] = 3
    model = SR3ClassifierCV().fit(X, y)
    assert {0, 3} <= set(columns(model)) and model.predict_proba(X).shape == (300, 4)


@pytest.mark.parametrize("cls", [SR3Classifier, SR3ClassifierCV])
def test_class_weights_multiply_sample_weights(cls):
    (X, y), weights = planted("multinomial"), 0.5 + np.arange(300) % 2
    totals = np.bincount(y, weights)
    for given, each in ({0: 3}, [3, 1, 1]), ("balanced", totals.mean() / totals):
        expected = cls().fit(X, y, weights * np.take(each, y)).coef_
        assert_allclose(cls(class_weight=given).fit(X, y, weights).coef_, expected, atol=1e-6)
    with pytest.raises(ValueError, match="class_weight names 7"):
        cls(class_weight={7: 2}).fit(X, y)


@pytest.mark.parametrize("class_weight", ["balanced", {0: 0.5}])
@pytest.mark.parametrize(
    ("classes", "options"),
    [(2, {}), (2, {"refit": "subset", "standardize": True}), (3, {"multi_class": "multinomial"})],
)
def test_whole_weights_repeat_rows_beside_class_weights(classes, options, class_weight):
    rng = np.random.default_rng(0)
    X, y, counts = rng.random((16, 30)), np.arange(16) % 3 % classes, rng.integers(5, size=16)
    model = SR3Classifier(class_weight=class_weight, **options)
    expected = model.fit(X.repeat(counts, 0), y.repeat(counts)).predict_proba(X)
    assert_allclose(model.fit(X, y, counts).predict_proba(X), expected, atol=1e-4)


def test_whole_weights_repeat_rows_in_a_balanced_search():
    rng = np.random.default_rng(0)
    X, y, counts = rng.random((24, 30)), np.arange(24) % 3 == 0, rng.integers(1, 5, 24)
    X[:, 0] += y
    found = []
    for rows, weights in (np.arange(24), counts), (np.arange(24).repeat(counts), None):
        model = SR3ClassifierCV(alphas=4, cv=PredefinedSplit(rows % 2), class_weight="balanced")
        model.set_params(refit=True, tol=1e-8).fit(X[rows], y[rows], weights)
        found.append(np.r_[model.mse_path_.ravel(), model.predict_proba(X)[:, 1]])
    assert_allclose(*found, atol=1e-4)


ONE_POINT = {"alphas": [0.02], "kappas": [1.0], "refit": False, "tol": 1e-8}


def mean_over_present(metric):
    return lambda y, p: np.mean([metric(y == k, p[:, k]) for k in np.unique(y)])


@pytest.mark.parametrize("lacking", ["test", "train"])
@pytest.mark.parametrize(
    ("scoring", "formula"),
    [
        ("neg_log_loss", lambda y, p: np.log(p[np.arange(len(y)), y].clip(2.0**-52)).mean()),
        ("roc_auc_ovr", mean_over_present(metrics.roc_auc_score)),
        ("average_precision", mean_over_present(metrics.average_precision_score)),
        (None, lambda y, p: 2 * np.log(p[np.arange(len(y)), y][p.any(axis=0)[y]]).mean()),
    ],
)
def test_a_fold_may_lack_a_class(scoring, formula, lacking):
    X, y = planted("multinomial")
    y[:4] = 3
    train, test = np.split(np.arange(300), 2)[:: 1 if lacking == "test" else -1]
    search = SR3ClassifierCV(cv=[(train, test)], scoring=scoring, **ONE_POINT).fit(X, y)
    single = SR3Classifier(0.02, kappa=1.0, refit=False, tol=1e-8, multi_class="multinomial")
    single.fit(X[train], y[train])
    found = np.zeros((150, 4))
    found[:, single.classes_] = single.predict_proba(X[test])
    if scoring == "average_precision":  # scikit-learn ranks by `decision_function` here
        found[:, single.classes_] = single.decision_function(X[test])
    assert_allclose(-search.mse_path_.item(), formula(y[test], found), rtol=1e-3)


def test_test_rows_of_one_class_have_a_brier_score_but_no_auc():
    X, y = planted("logistic")
    y = 1 + y.astype(int)
    train, test = np.arange(200), 200 + np.flatnonzero(y[200:] == 1)
    search = SR3ClassifierCV(cv=[(train, test)], scoring="neg_brier_score", **ONE_POINT).fit(X, y)
    single = SR3Classifier(0.02, kappa=1.0, refit=False, tol=1e-8).fit(X[train], y[train])
    expected = np.mean(single.predict_proba(X[test])[:, 1] ** 2)
    assert_allclose(search.mse_path_.item(), expected, rtol=1e-4)
    with pytest.raises(ValueError, match="scoring is undefined on every fold"):
        search.set_params(scoring="roc_auc").fit(X, y)
    with pytest.warns(UserWarning, match="leaves out 1 of 2 folds"):
        search.set_params(cv=[(train, test), (train, np.arange(200, 300))]).fit(X, y)
    expected = metrics.roc_auc_score(y[200:], single.decision_function(X[200:]))
    assert_allclose(-search.mse_path_.item(), expected, rtol=1e-3)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("refit", ["auto", True, "subset"])
def test_probabilities_stay_calibrated_where_the_columns_separate_the_classes(classes, refit):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((2060, 20)), np.arange(2060) % classes
    X[:, 0] += 5 * y
    assert all(X[:60, 0][y[:60] == k].min() > X[:60, 0][y[:60] < k].max() for k in y[1:classes])
    model = SR3ClassifierCV(refit=refit).fit(X[:60], y[:60])
    assert model.score(X[:60], y[:60]) == 1
    logs = model.predict_log_proba(X[60:])[np.arange(2000), y[60:]]
    truth = log_softmax(-((X[60:, :1] - 5 * np.arange(classes)) ** 2) / 2, axis=1)
    assert -logs.mean() < 0.12 and logs.min() > 2 * truth[np.arange(2000), y[60:]].min()
    assert np.isfinite(model.predict_log_proba(1e4 * X)).all()


def test_a_constant_offset_leaves_a_separating_fit_alone():
    X = planted("logistic", 40)[0]
    y, model = X[:, 0] + X[:, 1] > 0.01, SR3Classifier(0.05)
    expected = model.fit(X, y).predict_proba(X)
    assert model.score(X, y) == 1
    assert_allclose(model.fit(X, y, offset=5).predict_proba(X, offset=5), expected, atol=1e-6)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_flag_on_rows_of_zeros_gets_firths_effect(loss, form):
    """That adds half an event, and for labels half a row of the other class, to the four rows."""
    flag, y = np.arange(300) < 4, np.arange(300) % 2 * (np.arange(300) >= 4)
    model = SR3Regressor(0.0, loss=loss).fit(form(np.c_[1.0 * flag]), y)
    expected = [0.5, 0.5 / 5 if loss == "logistic" else 0.5 / 4]
    assert_allclose(model.predict([[0], [1]]), expected, rtol=0.02)


def test_the_order_of_the_rows_does_not_change_coxs_search():
    X, y = planted("cox")
    y[:, 0] += np.linspace(0, 0.5, 300)
    order, model = np.argsort(y[:, 0]), SR3RegressorCV(loss="cox")
    assert_allclose(model.fit(X[order], y[order]).coef_, model.fit(X, y).coef_, atol=1e-6)
    assert columns(model) == [0, 3]


def test_a_grid_that_ends_too_soon_is_named():
    with pytest.warns(UserWarning, match="lower eps"):
        SR3ClassifierCV(eps=0.5, alphas=6, refit=False).fit(*planted("logistic"))


@pytest.mark.parametrize(
    ("search", "single", "loss", "scoring"),
    [
        (SR3RegressorCV, SR3Regressor, "huber", "neg_mean_absolute_error"),
        (SR3ClassifierCV, SR3Classifier, "logistic", "roc_auc"),
    ],
)
def test_scoring_takes_the_place_of_the_error(search, single, loss, scoring):
    X, y = planted(loss)
    y = np.array(["no", "yes"])[y.astype(int)] if loss == "logistic" else y
    grid = {"alphas": [0.5, 0.02], "kappas": [1.0], "cv": KFold(3), "refit": True, "tol": 1e-8}
    model = search(scoring=scoring, **grid).fit(X, y)
    for j, alpha in enumerate(grid["alphas"]):
        expected = cross_val_score(single(alpha, kappa=1.0), X, y, cv=KFold(3), scoring=scoring)
        assert_allclose(-model.mse_path_[0, j], expected, rtol=1e-5)
    assert {0, 3} <= set(columns(search(scoring=scoring).fit(X, y)))
    sparsest = search(scoring=lambda model, X, y: -np.count_nonzero(model.coef_)).fit(X, y)
    assert not columns(sparsest)


def test_the_common_arguments_take_effect(capsys):
    X, y = planted("huber", 100, 200)
    model = SR3RegressorCV(cv=5, random_state=0, eps=0.05, alphas=10, verbose=1).fit(X, y)
    assert model.alphas_[0, -1] / model.alphas_[0, 0] == pytest.approx(0.05)
    assert "chosen: alpha=" in capsys.readouterr().err
    for model in SR3RegressorCV(positive=True), SR3Regressor(0.1, positive=True, loss="huber"):
        assert model.fit(X, y).coef_.min() == 0 < model.coef_[0]
    warm = SR3Regressor(0.02, warm_start=True, standardize=True, linear_solver="cg").fit(X, y)
    steps, coef = warm.n_iter_, warm.coef_
    assert warm.fit(X, y).n_iter_ < steps / 2
    assert_allclose(warm.coef_, coef)
    assert warm.fit(X[:, :50], y).coef_.shape == (50,)


def test_folds_in_other_processes_give_the_same_search():
    X, y = planted("logistic")
    expected = SR3ClassifierCV(scoring="roc_auc").fit(X, y).mse_path_
    with pytest.importorskip("joblib").parallel_config("threading"):
        assert_array_equal(
            SR3ClassifierCV(scoring="roc_auc", n_jobs=2).fit(X, y).mse_path_, expected
        )


def test_a_large_sparse_search_drops_the_refit_where_effects_are_many_and_weak():
    rng = np.random.default_rng(0)
    X = sp.random_array((4000, 1500), density=0.02, random_state=rng, format="csr")
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)  # for liblinear
    truth = rng.standard_normal(1500)
    y = rng.logistic(size=4000) < X @ truth - np.median(X @ truth)
    model = SR3ClassifierCV().fit(X[:3000], y[:3000])
    lassos = [
        LogisticRegression(C=C, solver="liblinear", **LASSO).fit(X[:3000], y[:3000])
        for C in (0.5, 1, 2, 4)
    ]
    losses = [metrics.log_loss(y[3000:], each.predict_proba(X[3000:])) for each in (model, *lassos)]
    assert model.refit_ is False and losses[0] < 1.02 * min(losses[1:])


LASSO = {"penalty": "l1"} if LogisticRegression().penalty == "l2" else {"l1_ratio": 1}


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (SR3RegressorCV(loss="poisson"), np.arange(20) - 1, "y must not be negative"),
        (SR3Subset(loss="gamma"), np.arange(20), "y must be above zero"),
        (SR3ClassifierCV(), np.ones(20), "one class"),
        (SR3Regressor(loss="cox"), np.c_[np.arange(20), np.zeros(20)], "y has no events"),
        (SR3Regressor(loss="cox"), np.full((20, 2), np.inf), "y must have finite times"),
        (SR3RegressorCV(loss="cox", cv=20), np.c_[np.arange(20), np.ones(20)], "no fold.*at risk"),
        (SR3Regressor(loss=sr3nb.CustomLoss(sum, abs)), np.ones(20), "CustomLoss"),
        (SR3Regressor(positive=True, regularizer=sr3nb.Ball(1)), np.ones(20), "positive=True"),
        (SR3Regressor(positive=True, refit="dense"), np.ones(20), "positive=True"),
        (SR3RegressorCV(eps=0.1, alphas=[1.0]), np.ones(20), "eps"),
        (SR3ClassifierCV(multi_class="auto"), np.arange(20) % 3, "multi_class"),
    ],
)
def test_bad_input_is_named(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(np.eye(20), y)
